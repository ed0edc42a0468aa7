"""K-convexity, against Scarf's inequality tried on every triple in fractions."""

import time
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

import structmdp as sm
from checks.examples import Pair, valued
from structmdp.verify import k_convex


def excess(value, w, x, z):
    return value[x] + (z - x) * Fraction(value[x] - value[w], x - w) - value[z]


@pytest.mark.parametrize("rewards", [False, True])
def test_the_least_k_is_that_of_the_worst_triple(rewards, either_arithmetic):
    for seed in range(60):
        random = np.random.default_rng(seed)
        at = sorted(random.choice(14, 3 + seed % 8, replace=False).tolist())
        value = {x: seed % 3 * (x - 6) ** 2 + int(random.integers(9)) for x in at}
        least = max(0, *(excess(value, *triple) for triple in combinations(at, 3)))
        solution = valued([-v if rewards else v for v in value.values()], at, rewards=rewards)

        verdict = k_convex(solution, least)

        assert verdict.holds, (seed, verdict)
        assert verdict.least_k == pytest.approx(least, rel=1e-5)
        assert ("K-concave" in verdict.statement) == rewards
        if least:
            short = k_convex(solution, least - Fraction(1, 1000))
            assert excess(value, *short.counterexample.states) == least, (seed, short)


def test_rationals_see_a_violation_below_rounding():
    for seed in range(40):
        value = dict(enumerate(np.random.default_rng(seed).integers(20, size=9).tolist()))
        least = max(excess(value, *triple) for triple in combinations(value, 3))

        verdict = k_convex(valued([*value.values()]), least - Fraction(1, 10**20))

        assert (verdict.status, verdict.evidence) == ("fails", "exact"), seed


def test_a_counterexample_names_its_line_and_its_states():
    at = [Pair(x, y) for y in (0, 1) for x in range(3)]

    verdict = k_convex(valued([0, 0, 0, 0, 5, 3], at), 6, "x")

    assert str(verdict.counterexample) == (
        "At y=1: the line through the values at x=0 and x=1 passes 7 above the value at x=2, "
        "which is more than 6."
    )


def test_along_a_sum_the_value_must_be_a_function_of_it():
    at = [Pair(0, 0), Pair(0, 1), Pair(1, 0), Pair(1, 1)]

    assert k_convex(valued([0, 1, 1, 0], at), 2, ["x", "y"]).least_k == 2
    assert k_convex(valued([0, 1, 2, 0], at), 100, ["x", "y"]).fails


def test_k_is_in_the_users_units_in_continuous_time():
    def events(x, action):
        yield 5, (x + 1) % 3, 0

    model = sm.ContinuousTime(0, ["stay"], events, lambda x, a: [0, 3, 0][x], states=[0, 1, 2])

    # The gain is 1, and a stay lasts 1/5, so the bias rises by 1/5 and then falls by 2/5.
    assert k_convex(model, 0.6).holds
    assert k_convex(model, 0.59).fails
    assert k_convex(model, 1).least_k == 0.6


def test_gains_that_differ_leave_it_open():
    model = sm.build(0, ["stay"], lambda x, a: [(1, x, x % 2)], states=[0, 1, 2])

    assert k_convex(model, 100).status == "inconclusive"


def test_a_line_of_a_thousand_states_is_quick_even_at_a_tie():
    solution = valued(
        [min((x - 600) ** 2, 10_000) if x < 600 else (x - 600) ** 2 for x in range(1000)]
    )
    k_convex(valued([0, 1, 0]), 1)  # compiles
    start = time.process_time()

    verdict = k_convex(solution, 10_000)

    assert (verdict.status, verdict.evidence) == ("holds", "exact")
    assert time.process_time() - start < 5


@pytest.mark.parametrize("k", [-1, "stock", float("nan")])
def test_k_must_be_a_cost(k):
    with pytest.raises(sm.InputError, match="give a number, 0 or more"):
        k_convex(valued([0, 1, 0]), k)


@pytest.mark.parametrize("peak", [Fraction(1, 6), Fraction(1, 2) + Fraction(1, 10**15)])
def test_the_least_k_will_do(peak):
    solution = valued([0, peak, 0])

    assert k_convex(solution, k_convex(solution, 2).least_k).holds
