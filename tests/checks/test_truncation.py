"""Caps: the mass at them, growing them, and the violations that they fake or hide."""

from typing import NamedTuple

import pytest

import structmdp as sm
from checks.examples import Age, sensor

verify = sm.verify
pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")


@sm.family(caps={"age": "cap"})
def ring(wanted, cap=10):
    def step(s, action):
        yield 1, Age((s.age + 1) % (cap + 1)), action != ("b" if wanted(s.age, cap) else "a")

    return sm.build(Age(0), ["a", "b"], step)


def test_mass_at_the_cap_is_the_geometric_tail():
    found = sm.solve(sensor(success=0.5, price=0, cap=5)).truncation

    assert found.mass == pytest.approx({"age": 0.5**4})
    assert "Raise cap" in found.warning
    assert sm.solve(sensor(cap=40)).truncation.warning is None


def test_components_own_caps_count():
    solution = sm.solve(sm.Coupled([sensor(0.5, 0, cap=3), sensor(0.5, 0, cap=4)]))

    assert solution.truncation.mass == pytest.approx({"age_0": 1 / 4, "age_1": 1 / 8})
    assert verify.monotone_value(solution, "age_0").caps[-1] == {"cap": [7, 8]}


def test_solve_warns_when_the_cap_matters():
    with pytest.warns(sm.TruncationWarning, match="age is at its cap of 3"):
        sm.solve(sensor(cap=3, price=0))


def test_cap_on_a_tuple_of_ages_covers_each():
    class Ages(NamedTuple):
        age: tuple

    @sm.family(caps={"age": "cap"})
    def pair(cap=3):
        def step(s, action):
            yield 1, Ages((min(s.age[0] + 1, cap), 1)), 0

        return sm.build(Ages((1, 1)), ["wait"], step)

    assert sm.solve(pair()).truncation.mass == {"age_0": 1, "age_1": 0}


def test_growing_the_cap_rescues_an_abandoned_sensor():
    model = sensor(success=1, price=50, cap=4)
    grown = sm.grow_caps(model)

    assert "for ever" in sm.solve(model).truncation.warning
    assert grown.gain == pytest.approx(11 / 2 + 50 / 10)
    assert verify.threshold(grown, "send").threshold == 10


def test_growth_that_never_settles_warns():
    with pytest.warns(sm.TruncationWarning, match="not settled"):
        sm.grow_caps(sensor(success=0, cap=4), max_states=100)


def test_violation_that_moves_with_the_cap_is_an_artefact():
    for edge in (lambda cap: cap - 2, lambda cap: cap // 2):
        model = ring(lambda age, cap, edge=edge: 2 <= age < edge(cap))
        verdict = verify.threshold(model, "b")

        assert (verdict.status, verdict.artefact) == ("inconclusive", True)
        assert "cap artefact" in str(verdict)
        assert verify.threshold(model, "b", truncation=False).fails


def test_violation_that_fades_with_the_cap_is_an_artefact():
    # Without a cap the value of a squared age is convex; the cap bends it at every age.
    verdict = verify.convex_value(sensor(success=0.3, price=0, cap=12))

    assert verdict.artefact
    assert "fades" in verdict.reason


def test_violation_that_stays_fails():
    assert verify.threshold(ring(lambda age, cap: age in (2, 3)), "b").fails
    assert verify.convex_value(sensor(price=30, cap=30)).fails


def test_counterexample_shown_is_the_one_that_outlasts_the_cap():
    @sm.family(caps={"age": "cap"})
    def ramp(cap=10):  # a true dip at 3, and a deeper one at the cap
        costs = [age - 2 * (age == 3) - 9 * (age == cap) for age in range(cap + 1)]
        return sm.build(Age(0), ["go"], lambda s, a: [(1, Age(min(s.age + 1, cap)), costs[s.age])])

    verdict = verify.monotone_value(sm.solve(ramp(), discount=0))

    assert verdict.fails
    assert verdict.counterexample.states == (Age(2), Age(3))


def test_violation_that_the_cap_hides_fails():
    verdict = verify.threshold(ring(lambda age, cap: 2 <= age < 13), "b")

    assert verdict.fails
    assert verdict.counterexample.states == (Age(2), Age(13))
    assert "hides" in str(verdict)


def test_actions_may_grow_with_the_cap():
    @sm.family(caps={"age": "cap"})
    def echo(cap=4):
        def step(s, action):
            yield 1, Age((s.age + 1) % (cap + 1)), abs(action - s.age)

        return sm.build(Age(0), range(cap + 1), step)

    assert verify.discover(echo())[0].caps[-1] == {"cap": 8}
    assert "not checked" in str(verify.monotone_policy(echo(), order=range(5)))


def test_model_without_a_family_says_that_truncation_was_not_checked():
    assert "not checked" in str(verify.threshold(sensor.function(), "send"))
    with pytest.raises(sm.InputError, match="declares no caps"):
        sm.grow_caps(sensor.function())
