"""A theorem says something, and its sentence says what was checked."""

import re
from pathlib import Path
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_verify.proofs.checker import Invalid
from proofs import pitfalls
from proofs.families import SENSOR, Age, buffer, sensor, sensor_with
from proofs.pitfalls import FADING, LOSS, Link
from structmdp.verify import prove, recheck

RELEASED = Path(__file__).parents[1] / "data/stored/proofs-f76cfb4"


def starting_late(price=1.0):
    def offered(s):
        return ["wait", "send"] if s.age > 3 else ["wait"]

    def step(s, action):
        return [
            (
                1,
                Age(1 if action == "send" else min(s.age + 1, 9)),
                s.age + price * (action == "send"),
            )
        ]

    return sm.build(Age(1), offered, step)


@pytest.mark.parametrize(
    ("family", "assume", "stated", "words"),
    [
        (pitfalls.pool, LOSS, "threshold(admit, busy)", r"busy \+ free == 5.*Drop a variable"),
        (pitfalls.pool, LOSS, "threshold(reject, busy)", "Drop a variable"),
        (pitfalls.pool, LOSS, "V(busy + 1, free) >= V(busy, free)", "Drop a variable"),
        (pitfalls.boxed_pool, LOSS, "dominated(admit) where busy + free >= 10", "reaches no"),
        (pitfalls.boxed_pool, ["high == 0", "low == 0"], "convex_value(busy)", "determine busy"),
        (sensor, SENSOR, "V(age) <= V(0) - 1000", r"V\(0\) is never at a state.*age >= 1"),
        (sensor, SENSOR, "monotone_value(decreasing) where age == 3", "Widen the region"),
        (pitfalls.linked(False, True), [], "convex_value(age, link)", "Leave out a variable"),
        (starting_late, ["price"], "persists(send) where age <= 3", "none that offer 'send'"),
        (starting_late, ["price"], "dominated(send) where age <= 3", "never available"),
    ],
)  # fmt: skip
def test_what_says_nothing_is_vacuous_with_the_cause(family, assume, stated, words):
    proofs = prove(family, assume, stated)

    assert proofs[0].verdict == "vacuous" and re.search(words, proofs[0].reason)
    assert not proofs and proofs.certificate is None


def test_a_vacuous_property_leaves_the_others_proved(cli):
    named = ["--property", "monotone_value", "--property", "V(age) <= V(0)"]
    model = f"{Path(__file__).parents[2]}/models/examples/sensor.py:sensor"

    run = cli("prove", model, "--assume", *SENSOR, *named, "--json")

    assert run.exit_code == 1 and [own["verdict"] for own in run.json] == ["proved", "vacuous"]
    low, high = (own["age"] for own in run.json[0]["witness"]["states"])
    assert high == low + 1 > 1


@pytest.mark.parametrize(
    ("family", "stated", "verdict"),
    [
        (sensor, "V(age) <= V(1) + price where age >= 2", "fails"),  # V(age) = age at horizon 1
        (sensor, "V(age + 1) <= V(age) where age == 3", "fails"),
        (pitfalls.warm, "V(age) >= V(age - 1) where age >= 2", "fails"),  # age 1 pays the set-up
        (pitfalls.warm, "V(age) >= V(age - 1) where age >= 3", "proved"),
        (pitfalls.warm, "V(age + 2) >= V(age + 1)", "fails"),  # at age = 0, both are states
        (pitfalls.warm, "V(age + 2) >= V(age + 1) where age >= 1", "proved"),
        (sensor, "V(age) >= V(4000) where age >= 5000", "proved"),  # beyond any search
    ],
)
def test_the_region_of_an_inequality_binds_the_state_alone(family, stated, verdict):
    (proof,) = prove(family, SENSOR, stated)

    assert proof.verdict == verdict and "wherever each of its points is a state" in proof.statement


def test_a_variable_that_every_point_fixes_is_not_also_free():
    with pytest.raises(sm.InputError, match="age has a value in every V"):
        prove(sensor, SENSOR, "V(2) + 5 - age >= V(1)")


def test_an_inequality_brings_no_power_of_its_own():
    with pytest.raises(sm.InputError, match="a power that the model lacks"):
        prove(sensor, SENSOR, "V(age + 1) + 2**age >= V(age)")


def test_the_sentences_leave_nothing_out():
    separately = prove(pitfalls.product, "0 <= p <= 1", "convex_value(x, y)")
    either = prove(sensor, ["price <= 1 or price >= 5", *SENSOR], "threshold(send) where age <= 9")
    power = prove(sensor_with(lambda age, _: 2**age), SENSOR, "V(age + 1) + 2**age >= V(age)")

    assert separately[0].statement == "The value is convex in each of x and y separately."
    assert "(price <= 1 or price >= 5)" in either.scope and "A threshold may lie" in either.scope
    assert either[0].statement.startswith("Among the states with age <= 9, ")
    assert power and "2 ** age" in power[0].statement


def test_under_rewards_the_written_theorem_has_the_sign_of_its_proof(tmp_path):
    proofs = prove(pitfalls.seats, ["0 <= p <= 1", "fare >= 0"], "V(state + 1) >= V(state)")
    proofs.save(tmp_path / "proof.md")
    text = (tmp_path / "proof.md").read_text().replace(r"\textit{state}", "x")

    assert r"\max_a Q(x; a)" in text and r"L_{1}(x) := V(x + 1) - V(x) \ge 0" in text
    assert r"$V(x + 1) \ge V(x)$" in text and "cost" not in text.split("**Criteria")[0]


@pytest.mark.parametrize(
    ("down", "up", "typed"),
    [
        (False, True, ("False", "True")),
        ("off", "on, 'up'", ("'off'", "\"on, 'up'\"")),
        (*Link, ("'DOWN'", "'UP'")),
    ],
)
def test_an_inequality_takes_labels(down, up, typed):
    better = "V(age, {}) >= V(age, {})".format(*typed)
    stated = ["V(age=age + 1) >= V()", better, f"threshold(send, age) where link == {typed[1]}"]

    proofs = prove(pitfalls.linked(down, up), "0 < p < 1", [*stated, better.replace(">=", "<=")])

    assert [proof.verdict for proof in proofs] == ["proved"] * 3 + ["fails"]
    assert recheck(proofs.certificate)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ("V(age, 'UP') >= V(age, 1)", "never 1"),
        ("V(age + 1, link) >= V() + (link == 'UP')", "holds labels"),
    ],
)
def test_a_label_is_no_number(stated, words):
    with pytest.raises(sm.InputError, match=words):
        prove(pitfalls.linked(*Link), "0 < p < 1", stated)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("enum-equals", pitfalls.fading_with_equals),
        ("table", pitfalls.tariff),
        ("region", pitfalls.warm),
        ("rates", buffer),
        ("rewards", pitfalls.seats),
        ("power", sensor_with(lambda age, _: age**1.5)),
    ],
)
def test_a_valid_certificate_of_the_release_stays_valid(name, family):
    assert recheck(RELEASED / f"{name}.json.gz") and recheck(RELEASED / f"{name}.json.gz", family)


@pytest.mark.parametrize(
    ("name", "family", "words"),
    [
        ("enum-is", pitfalls.fading, "about another model"),
        ("sentinel", pitfalls.house, "Compare states with =="),
        ("conserved", None, "vacuous"),
        ("no-state", None, "vacuous"),
        ("region-edge", None, "region must bind the state alone"),
        ("region-point", None, "region must bind the state alone"),
    ],
)
def test_a_false_certificate_of_the_release_opens_and_is_rejected(name, family, words):
    with pytest.raises(Invalid, match=words):
        recheck(RELEASED / f"{name}.json.gz", family)


def assuming(old, new):
    return lambda c: c["model"].update(
        assumptions=[a.replace(old, new) for a in c["model"]["assumptions"]]
    )


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (assuming("holding >= 0", "holding >= 0 # Lambda"), "has a comment"),
        (assuming("holding >= 0", "holding >= 0 or Lambda < 0"), "hides an assumption"),
        (assuming("holding >= 0", "holding*Lambda >= 0"), "hides an assumption"),
        (lambda c: c["model"]["assumptions"].append("Lambda <= holding"), "hides an assumption"),
        (lambda c: c["model"]["states"].append("Lambda >= 0"), "depends on the rate"),
        (lambda c: c["theorems"][0]["property"].update(where=["Lambda >= 9"]), "names the rate"),
    ],
)
def test_the_uniformisation_rate_hides_nothing(forge, words):
    certificate = prove(pitfalls.queue, "holding >= 0", "monotone_value(jobs)").certificate
    forge(certificate)

    with pytest.raises(Invalid, match=words):
        recheck(certificate)


def test_a_power_has_only_the_shapes_of_its_formula():
    certificate = prove(sensor_with(lambda age, _: age**1.5), SENSOR, "monotone_value").certificate
    (function,) = certificate["model"]["functions"].values()
    function["formula"] = "t**(1/2)"

    with pytest.raises(Invalid, match="need not be convex"):
        recheck(certificate)


def test_a_certificate_keeps_what_the_family_itself_demands():
    def guarded(holding=1.0):
        assert holding <= 5
        return pitfalls.queue(holding)

    certificate = prove(guarded, "holding >= 0", "monotone_value").certificate
    certificate["model"]["assumptions"].remove("holding <= 5")

    with pytest.raises(Invalid, match="assumptions differ"):
        recheck(certificate, guarded)


def test_an_enum_is_traced_as_its_members():
    stated = [
        "threshold(send, channel, decreasing)",
        "monotone_value(channel)",
        "threshold(send, age)",
    ]

    proofs = prove(pitfalls.fading, FADING, stated)

    assert [proof.verdict for proof in proofs] == ["fails", "fails", "proved"]


@pytest.mark.parametrize(
    ("name", "values", "stated"),
    [
        ("admission", {"arrival": 2e9, "service": 3e9}, "threshold(reject, jobs)"),
        ("admission", {"holding": 1e-10}, "threshold(reject, jobs)"),
        ("admission", {"reward": 1e16}, "threshold(reject, jobs)"),
        ("routing", {"arrival": 1.37e9, "service": [1.01e9, 0.77e9]}, "threshold(second, first)"),
    ],
)
def test_a_change_of_units_leaves_a_theorem_proved(name, values, stated):
    assert prove(sm.builtin(name), ["cap >= 1"] * (name == "admission"), stated, values=values)


class Service(NamedTuple):
    fix: bool
    replace: bool


def test_a_field_persists_though_the_action_that_has_it_changes():
    def machine(top: int = 8):
        def step(wear, action):
            mending = 3.5 if action.replace else wear + 1
            cost = mending if action.fix else 3 * wear + action.replace
            yield 1, 0 if action.fix else min(wear + 1, top), cost

        return sm.build(0, [Service(a, b) for a in (False, True) for b in (False, True)], step)

    stated = ["persists(fix)", "persists(fix=False)", "threshold(fix)"]
    fixing, leaving, threshold = prove(machine, "top >= 1", stated)

    assert sm.verify.persists(machine(), "fix", "state").holds
    assert fixing.verdict == "unproved" and "gives way to another" in fixing.reason
    assert leaving.verdict == "fails" and threshold
