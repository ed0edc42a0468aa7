"""The average cost on unbounded states: where it is proved, what it lacks, and what is refused."""

import json
from copy import deepcopy
from functools import cache
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_models.channel_aware.model import sensor as aware
from mdp_verify.proofs import certification, report
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.checker.average import SennottConditions
from mdp_verify.proofs.criteria import criteria_paragraphs
from mdp_verify.proofs.statements import Words
from proofs.families import SENSOR, Age, sensor, sensor_with
from structmdp.verify import prove, recheck


class Shelf(NamedTuple):
    stock: int


@sm.family(caps={"stock": "cap"})
def make_to_stock(demand=0.6, rate=1.0, holding=1.0, backlog=4.0, cap=30):
    def events(s, action):
        yield demand, Shelf(max(s.stock - 1, -cap)), 0
        yield rate * (action == "make"), Shelf(min(s.stock + 1, cap)), 0

    def cost(s, action):
        return holding * max(s.stock, 0) + backlog * max(-s.stock, 0)

    return sm.ContinuousTime(Shelf(0), ["make", "rest"], events, cost)


MODELS = {
    "sensor": (sensor, ["success", "0 <= success <= 1", "price"], "threshold(send)"),
    "cubic": (sensor_with(lambda age, _: age**3), SENSOR, "threshold(send)"),
    "battery": (
        sm.builtin("energy-harvesting"),
        ["harvest", "success", "capacity"],
        "monotone_value(age)",
    ),
    "admission": (
        sm.builtin("admission"),
        ["arrival", "service", "reward", "holding >= 0"],
        "threshold(reject)",
    ),
    "speeds": (
        sm.builtin("service-rate"),
        ["arrival", "nondecreasing(rates)", "effort"],
        "monotone_policy",
    ),
    "routing": (sm.builtin("routing"), ["arrival > 0", "service > 0"], "monotone_value(first)"),
    "tandem": (sm.builtin("tandem"), ["arrival > 0", "service > 0"], "monotone_value(second)"),
    "backlog": (make_to_stock, ["demand > 0", "rate > 0", "holding > 0", "backlog >= 0"], "convex"),
    "two servers": (
        sm.builtin("slow-server"),
        ["0 < slow <= fast", "arrival < fast + slow"],
        "threshold(use slow, jobs)",
    ),
    "seen": (
        aware(csi=True),
        ["weight > 0", "0 < p <= 1", "charge"],
        "threshold(send, age)",
    ),
}


@cache
def proved(name, *more):
    family, assume, stated = MODELS[name]
    proofs = prove(family, [*assume, *more], stated)
    assert proofs and not proofs.notes
    return proofs


@pytest.mark.parametrize(
    ("name", "lacking"),
    [
        ("sensor", "success > 0"),
        ("battery", "harvest > 0 and success > 0 and capacity > 0"),
        ("admission", "service > 0"),
        ("speeds", "arrival < rates[2]"),
        ("routing", "arrival < service[0] + service[1]"),
        ("tandem", "arrival < service[0] and arrival < service[1]"),
        ("backlog", "backlog > 0 and demand < rate"),
    ],
)
def test_the_missing_condition_is_named_and_is_then_enough(name, lacking):
    assert proved(name).average == lacking and "which is not assumed" in proved(name).criteria
    assert proved(name, lacking).average == "proved"
    assert "assum" not in proved(name, lacking).criteria


@pytest.mark.parametrize("name", ["cubic", "seen", "two servers"])
def test_nothing_is_lacking_and_a_recheck_agrees(name):
    certificate = json.loads(json.dumps(proved(name).certificate))

    assert proved(name).to_list()[0]["average"] == "proved"
    assert recheck(certificate).average == recheck(certificate, MODELS[name][0]).average == "proved"


@pytest.mark.parametrize(
    ("name", "overload"),
    [
        ("speeds", "arrival == rates[2]"),
        ("routing", "arrival >= service[0] + service[1]"),
        ("sensor", "success == 0"),
        ("battery", "capacity == 0"),
    ],
)
def test_an_unstable_model_keeps_its_theorem_and_never_gets_the_average(name, overload):
    found = proved(name, overload)

    assert found.average.startswith("Sennott's conditions, which are not shown here: no polynomial")
    assert "may be unstable" in str(found) and "fail if the system is unstable" in found.criteria


def test_a_queue_on_the_edge_of_stability_is_told_so():
    assert proved("speeds", "arrival <= rates[2]").average == "arrival < rates[2]"


def test_a_cost_that_may_outgrow_every_policy_is_not_covered():
    @sm.family(caps={"age": "cap"})
    def family(success=0.7, penalty=lambda age: age, cap=20):
        def step(s, action):
            yield success, Age(1), penalty(s.age)
            yield 1 - success, Age(min(s.age + 1, cap)), penalty(s.age)

        return sm.build(Age(1), ["send"], step)

    proofs = prove(family, [SENSOR[0], "nondecreasing(penalty)"], "monotone_value")

    assert proofs and "not shown" in proofs.average


def test_the_command_prints_what_is_lacking(cli):
    asked = ["prove", "service-rate", "--property", "monotone_value", "--json", "--assume"]

    assert cli(*asked, "arrival").json[0]["average"] == "arrival < 3"
    assert cli(*asked, "arrival", "cap >= 1").json[0]["average"] == "proved"


FORGERIES = [
    ("routing", {"given": []}, "drift may be positive"),
    ("routing", {"given": ["arrival <= service[0] + service[1]"]}, "drift may vanish"),
    ("routing", {"policy": [[0, None]]}, "drift may be positive"),
    ("routing", {"lyapunov": ["(first + second)**2"]}, "drift may be positive"),
    ("routing", {"lyapunov": ["first + second"]}, "drift may vanish"),
    ("sensor", {"lyapunov": ["-age"], "policy": [[0, None]]}, "may be negative"),
    ("cubic", {"lyapunov": ["age"], "degree": 1}, "grows too fast"),
    ("routing", {"reference": ["1", "0"]}, "both sides"),
    ("battery", {"given": ["harvest > 0", "success > 0"]}, "drift may be positive|may vanish"),
    ("battery", {"reference": ["1", "0"]}, "no move"),
    ("battery", {"monotone": {"age": 1}}, "no move"),
    ("seen", {"reference": ["0", "0"]}, "no move"),
    ("backlog", {"monotone": {"stock": 1}, "reference": ["-1000"]}, "both sides"),
    ("backlog", {"given": ["demand < rate"]}, "need not grow"),
]


def forged(name, change):
    certificate = deepcopy(proved(name).certificate)
    certificate["average"] |= change
    return certificate


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        *FORGERIES,
        ("sensor", {"given": ["success > 1"]}, "cannot be met"),
        ("two servers", {"proofs": {}}, "no lemma"),
        ("two servers", {"proofs": {"slow_busy": [{"holds": "no state"}]}}, "not empty"),
    ],
)
def test_the_checker_refuses_a_forged_condition(name, change, words):
    with pytest.raises(Invalid, match=f"In the average cost: .*({words})"):
        recheck(forged(name, change))


@pytest.mark.parametrize(
    ("name", "change"), [own[:2] for own in FORGERIES if own is not FORGERIES[1]]
)
def test_the_second_opinion_refuses_it_too(name, change, monkeypatch):
    certificate = forged(name, change)
    monkeypatch.setattr(
        SennottConditions, "check_average", lambda self, proof: tuple(proof["given"])
    )

    with pytest.raises(certification.Withdrawn):
        recheck(certificate, MODELS[name][0])


def test_a_wrong_or_slow_search_loses_only_the_average(monkeypatch):
    wrong = proved("cubic").certificate["average"] | {"policy": [[0, None]]}
    with monkeypatch.context() as patched:
        patched.setattr(report, "with_average", lambda plain, _: plain | {"average": wrong})
        refused = prove(sensor, SENSOR, "threshold(send)")
        patched.setattr(report, "with_average", lambda *_: 1 / 0)
        assert prove(sensor, SENSOR, "monotone_value")
    monkeypatch.setattr(report, "_AVERAGE_SECONDS", 0)
    late = prove(sensor, SENSOR, "threshold(send)")

    assert refused and "not shown" in refused.average and "checker refused" in refused.notes[0]
    assert late and "not shown" in late.average and "average" not in late.certificate


def test_the_written_proof_gives_the_drift_in_each_case():
    proofs = proved("tandem")
    words = Words(proofs.certificate["model"])

    _, (_, text, cases), (_, limit, _) = criteria_paragraphs(
        proofs.certificate, proofs.theorems[0], words
    )

    assert "Assume also that arrival < service[0] and" in text and "takes 'serve'," in text
    assert len(cases) == 3 and cases[2].startswith("0, then 2 * second * (arrival - service[1])")
    assert "Theorem 7.2.3" in limit
