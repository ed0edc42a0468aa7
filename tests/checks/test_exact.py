"""Answers in rationals."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
from checks.examples import Age, sensor

CASES = Path(__file__).parents[1] / "data" / "cases"
SOLVED = [
    case
    for case in json.loads((CASES / "expected.json").read_text())
    if case["task"] == "solve" and "cause" not in case
]


@pytest.mark.parametrize("case", SOLVED, ids=lambda case: case["file"])
def test_hard_cases(case):
    solution = sm.solve_exact(sm.read_model(CASES / case["file"]), discount=case.get("discount"))

    if "gain_exact" in case:
        assert solution.gain == Fraction(case["gain_exact"])
    else:
        assert float(solution.value) == pytest.approx(case["value"], rel=1e-12)
    for state, gain in case.get("gains", {}).items():
        assert float(solution.gains[state]) == gain


def test_two_thousand_ages_match_the_closed_form():
    p, cap = Fraction(7, 10), 2000

    assert sm.solve_exact(sensor(0.7, price=0, cap=cap)).gain == (1 - (1 - p) ** cap) / p


def test_answer_of_many_digits_prints():
    assert "digits" in repr(sm.solve_exact(sensor(0.123456789, price=0, cap=600)))


def test_coupled_model_of_free_components_adds_their_gains():
    parts = [sensor(0.7, cap=6), sensor(0.9, cap=5)]

    assert sm.solve_exact(sm.Coupled(parts)).gain == sum(sm.solve_exact(p).gain for p in parts)


def test_dense_chain_has_its_uniform_law():
    random, n = np.random.default_rng(0), 40
    shuffles = [random.permutation(n) for _ in range(30)]  # so the matrix is doubly stochastic
    model = sm.build(0, ["go"], lambda s, a: [(Fraction(1, 30), int(t[s]), s) for t in shuffles])

    assert sm.solve_exact(model).gain == Fraction(n - 1, 2)


def test_horizon():
    solution = sm.solve_exact(sensor(success=0.5, price=0), horizon=3)

    assert solution.value == 1 + Fraction(3, 2) + Fraction(7, 4)
    assert solution.policy[Age(1)] == "send"


def test_randomised_policy():
    third = sm.evaluate_exact(sensor(1, price=3, cap=2), lambda s: {"send": 1 / 3, "wait": 2 / 3})

    assert third.gain == Fraction(1, 3) + 2 * Fraction(2, 3) + 1


def test_wrong_requests_are_refused():
    with pytest.raises(sm.InputError, match="discount"):
        sm.solve_exact(sensor(), discount=1)
    with pytest.raises(sm.InputError, match="gain"):
        _ = sm.solve_exact(sensor()).value
    with pytest.raises(sm.TooLargeError, match="Lower the caps"):
        sm.solve_exact(sm.Coupled([sensor()] * 9))
