"""Checks and plots along a function of the state."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from matplotlib.figure import Figure

import structmdp as sm
from checks.examples import Pair, sensor, valued
from structmdp import verify

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")
POINTS = [Pair(*p) for p in product(range(3), repeat=2)]


def belief(s):
    return 1 - 0.9**s.age


def total(s):
    return s.x + s.y


def offering(offers):
    def step(s, a):
        return [(1, s, int(a not in offers[s]))]

    return sm.solve(sm.build(POINTS[0], list("abc"), step, states=POINTS), discount=0)


def test_threshold_in_a_belief_is_the_belief_at_the_threshold_age():
    verdict = verify.threshold(sensor(), "send", belief)

    assert verdict.threshold == 1 - 0.9**3 and len(verdict.caps) == 3
    assert "threshold in belief upwards" in verdict.statement
    assert verify.threshold(sensor(), "send", lambda s: 0.9**s.age).fails
    assert verify.threshold(sensor(), "send", lambda s: 0.9**s.age, direction="decreasing")
    assert verify.persists(sensor(), "send", belief) and verify.submodular(sensor(), belief)


def test_variables_that_the_quantity_ignores_are_held():
    net = sm.solve(sm.Coupled([sensor(0.7, 0, 6), sensor(0.5, 0, 6)], [sm.Budget(["send"], 1)]))
    plain = verify.threshold(net, "send", "age_1", truncation=False)
    doubled = verify.threshold(net, "send", lambda s: 2 * s.age_1, truncation=False)

    assert dict(doubled.thresholds) == {k: 2 * t for k, t in plain.thresholds.items()}
    assert verify.monotone_cost(net, lambda s: -s.age_1, direction="decreasing")
    assert verify.stochastically_monotone(net, lambda s: 2 * s.age_0)
    with pytest.raises(sm.InputError, match="whose action"):
        verify.threshold(net, "send", lambda s: s.age_0 - s.age_1)


def runs(word):
    return "".join(a for k, a in enumerate(word) if not k or word[k - 1] != a)


@pytest.mark.parametrize(
    "check, fits",
    [
        (lambda x: verify.threshold(x, "c", total), lambda w: "c" not in w.rstrip("c")),
        (lambda x: verify.monotone_policy(x, total), lambda w: list(w) == sorted(w)),
        (lambda x: verify.multi_threshold(x, total), lambda w: len(runs(w)) == len(set(w))),
    ],
)
def test_states_with_equal_values_must_act_alike(check, fits):
    random, seen = np.random.default_rng(1), set()
    for _ in range(60):
        rule = sorted(random.choice(list("abc"), 5))
        offers = {s: {rule[total(s)], *random.choice(list("abc"), 1)} for s in POINTS}
        offers[POINTS[random.integers(9)]] = {random.choice(list("abc"))}
        verdict = check(offering(offers))
        alike = {"a": "ab", "b": "ab", "c": "c"} if "'c' from" in verdict.statement else {}
        words = map("".join, product("abc", repeat=5))
        possible = any(
            fits(w) and all(offers[s] & set(alike.get(w[total(s)], w[total(s)])) for s in POINTS)
            for w in words
        )
        seen.add(possible)

        assert verdict.holds == possible
    assert seen == {True, False}


def test_a_value_with_a_shape_in_a_quantity_is_a_function_of_it():
    square = valued([total(s) ** 2 for s in POINTS], POINTS)
    uneven = valued([10 * total(s) ** 2 + s.x for s in POINTS], POINTS)

    assert verify.monotone_value(square, total) and verify.convex_value(square, total)
    assert verify.concave_value(square, total).fails
    for check in (verify.monotone_value, verify.convex_value):
        assert len({total(s) for s in check(uneven, total).counterexample.states}) == 1


def test_rounding_in_the_quantity_does_not_bend_a_straight_line():
    line = valued([1 - Fraction(9, 10) ** k for k in range(30)])

    for check in (verify.convex_value, verify.concave_value):
        assert check(line, lambda s: 1 - 0.9**s).outcome.startswith("holds within")
        assert check(line, lambda s: 1 - Fraction(9, 10) ** s).outcome == "holds (exact)"
    assert verify.convex_value(line, lambda s: 1 - 0.91**s).fails


def test_a_quantity_must_be_a_number():
    with pytest.raises(sm.InputError, match=r"In Age\(age=1\) the derived quantity is 'x'"):
        verify.monotone_value(sensor(), lambda s: "x")


def test_plots_take_a_derived_axis():
    grid = sm.figures.policy_grid(sm.solve(sensor(cap=5)), belief)
    shared = sm.figures.policy_grid(offering({s: "b" if s.x == 2 else "a" for s in POINTS}), total)
    square = valued([total(s) ** 2 for s in POINTS], POINTS)
    ax = sm.figures.value_surface(square, total, ax=Figure().add_subplot())

    assert grid.xlabel == "belief" and grid.xs == [1 - 0.9**age for age in range(1, 6)]
    assert [grid.actions[a] for a in grid.cells[0]] == ["wait"] * 2 + ["send"] * 3
    assert "".join(shared.actions[a][0] for a in shared.cells[0]) == "aaddb"
    assert list(ax.lines[0].get_ydata()) == [0, 1, 4, 9, 16]


def test_failed_equality_shows_digits_that_differ():
    verdict = verify.equal(Fraction(10**12 + 25, 3 * 10**12), Fraction(1, 3))

    assert "is 0.3333333333417, not 0.3333333333333." in str(verdict)
