"""Theorems about an arm in any system, and those that are true only of the arm alone."""

import json
from functools import partial

import pytest

import structmdp as sm
from mdp_verify.proofs import certification, houdini
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.checker.systems import Systems
from proofs.families import SENSOR, Age, Queue, sensor
from structmdp.verify import prove, recheck

in_any_system = partial(prove, in_any_system=True)
SURE = {"values": {"success": 1}}


def queue(arrival=0.3, service=0.6, size: int = 4):
    """An empty queue cannot be served, so it must rest where a longer one is served."""

    def step(s, action):
        leaves = service * (action == "serve")
        for chance, comes in ((arrival, 1), (1 - arrival, 0)):
            yield chance * leaves, Queue(min(s.jobs - 1 + comes, size)), s.jobs
            yield chance * (1 - leaves), Queue(min(s.jobs + comes, size)), s.jobs

    return sm.build(Queue(0), lambda s: ["rest", "serve"] if s.jobs else ["rest"], step)


def queues(arrival=0.3, service=0.6, size: int = 4, exact=False):
    budget = sm.Budget(["serve"], **{"exactly" if exact else "at_most": 1})
    return sm.Coupled([queue(arrival, service, size), sensor_that_serves()], [budget])


def sensor_that_serves():
    return sm.build(0, ["rest", "serve"], lambda s, action: [(1, 0, action == "serve")])


QUEUE = ["0 <= arrival <= 1", "0 <= service <= 1", "size >= 1"]


@sm.family(caps={"jobs": "cap"})
def squared(arrival=0.3, price=2.0, cap=20):
    def step(s, action):
        leaves, cost = (action == "serve") / 2, s.jobs**2 + price * (action == "serve")
        yield arrival, Queue(min(s.jobs + 1, cap)), cost
        yield leaves, Queue(max(s.jobs - 1, 0)), cost
        yield 1 - arrival - leaves, s, cost

    return sm.build(Queue(0), ["rest", "serve"], step)


def stale(price=1.0):
    """A fresh sensor must send. Alone that is no loss, but it takes a channel from the others."""

    def step(s, action):
        yield 1, Age(min(s.age + 1, 2)), s.age * price

    return sm.build(Age(1), lambda s: ["wait", "send"] if s.age > 1 else ["send"], step)


def test_the_value_rises_with_the_age_in_any_system(cli):
    asked = ["--assume", *SENSOR, "--property", "monotone_value(age)", "--in-any-system", "--json"]
    (row,) = cli("prove", "models/examples/sensor.py:sensor", *asked).json

    assert row["verdict"] == "proved" and "any system" in row["scope"]
    assert "any budgets" in row["criteria"] and "for the system" in row["average"]


def test_a_reliable_sensor_has_a_threshold_in_any_system(tmp_path):
    proofs = in_any_system(
        sensor, ["price", "cap >= 2"], ["persists(send)", "threshold(send)"], **SURE
    )
    again = recheck(json.loads(json.dumps(proofs.certificate)), sensor)
    proofs.save(tmp_path / "proof.md")

    assert proofs and proofs.average == "proved" and again.criteria == proofs.criteria
    assert "any number of other components" in (tmp_path / "proof.md").read_text(encoding="utf-8")


def test_a_threshold_for_two_actions_does_not_say_that_either_stays_optimal():
    def machine(top: int = 8):  # repairs give way to replacements
        def step(wear, action):
            cost = {"keep": 2 * wear, "repair": wear + 1, "replace": 4}[action]
            yield 1, min(wear + 1, top) * (action == "keep"), cost

        return sm.build(0, ["keep", "repair", "replace"], step)

    proofs = in_any_system(machine, "top >= 1", "threshold([repair, replace])")

    assert proofs and "stay" not in proofs[0].statement
    assert "Where an action is said to stay optimal, the whole joint" in proofs.criteria


def test_zhou_and_saad_for_any_number_of_devices():
    assume = ["packets >= 2", "0 < success <= 1", "device_age_cap >= 1", "receiver_age_cap >= 1"]
    stated = ["monotone_value(device_age, receiver_age)", "persists(restart, device_age)"]

    proofs = in_any_system(sm.builtin("packet-sizes"), assume, stated, arm=1)

    assert proofs and proofs.average == "proved" and "Arm 1 is part of any system" in proofs.scope


def test_another_action_is_taken_only_where_the_budgets_are_known_to_allow_it():
    spare = in_any_system(queues, QUEUE, "monotone_value", arm=0)

    assert spare and "stay met when this model takes 'rest' for 'serve'" in spare.criteria
    assert not in_any_system(queues, QUEUE, "monotone_value", arm=0, values={"exact": True})
    assert not in_any_system(queue, QUEUE, "monotone_value")


def test_a_least_of_concave_values_is_concave_in_any_system():
    assert in_any_system(sensor, SENSOR, "concave_value")


ALONE = [
    (squared, ["0 <= arrival <= 1/2", "price >= 0"], "convex_value", {}, "two joint actions"),
    (stale, ["price >= 0"], "monotone_value", {}, "may be barred"),
    (sensor, ["price >= 0"], "V(age) <= V(1) + price + age", SURE, "may be barred"),
    (sensor, ["price < 0"], "dominated(wait)", SURE, "no property of a system"),
]


@pytest.mark.parametrize(
    ("family", "assume", "stated", "more", "words"),
    [*ALONE, (sensor, SENSOR, "threshold(send)", {}, "moves depend on the state")],
)
def test_what_needs_the_arm_to_be_alone_is_not_proved(
    family, assume, stated, more, words, monkeypatch
):
    monkeypatch.setattr(houdini, "events_of", lambda trace: [])
    certificate = prove(family, assume, stated, **more).certificate
    certificate.pop("average", None)

    assert in_any_system(family, assume, stated, **more)[0].verdict == "unproved"
    with pytest.raises(Invalid, match=f"In the passage to any system: .*{words}"):
        recheck(certificate | {"system": {"instead": []}})


@pytest.mark.parametrize(("family", "assume", "stated", "more"), [own[:4] for own in ALONE[1:]])
def test_the_second_opinion_finds_a_system_in_which_it_fails(
    family, assume, stated, more, monkeypatch
):
    certificate = prove(family, assume, stated, **more).certificate
    monkeypatch.setattr(Systems, "check_system", lambda self, system: ())

    with pytest.raises(certification.Withdrawn, match="beside two other arms"):
        recheck(certificate | {"system": {"instead": []}}, family)


@pytest.mark.parametrize(("part", "words"), [("lemmas", "at one point"), ("theorems", "is left")])
def test_a_comparison_that_is_idle_for_the_arm_alone_is_refused(part, words):
    certificate = in_any_system(sensor, "price", "persists(send)", **SURE).certificate
    (own,) = certificate[part]
    node = own["proof"] if part == "lemmas" else own["proofs"][0]
    leaf = node["cases"][1] if part == "lemmas" else node["cases"][1]["cases"][0]
    leaf["sum"].append({"minimum": [node["best"], 1], "weight": [[]]})

    assert recheck({key: own for key, own in certificate.items() if key != "system"})
    with pytest.raises(Invalid, match=words):
        recheck(certificate | {"system": {"instead": [[0, 1]]}})


def test_what_fails_of_the_arm_alone_fails():
    assert in_any_system(sensor, SENSOR, "threshold(wait)")[0].verdict == "fails"


def test_continuous_time_is_refused():
    with pytest.raises(sm.InputError, match="needs discrete time"):
        in_any_system(sm.builtin("admission"), "arrival", "monotone_value")
