"""Files that a release wrote must open in every later one. Add to `data/stored`; never rewrite."""

from fractions import Fraction
from pathlib import Path

import pytest

import structmdp as sm

STORED = Path(__file__).parents[1] / "data/stored"


def test_version_1_of_a_multichain_model_keeps_its_gains_and_fractions():
    solution = sm.load_solution(STORED / "version-1-multichain.npz")

    assert solution.converged and solution.lower <= 3.75 <= solution.upper
    assert solution.gains[solution.model.states.index("high")] == 9
    assert sm.solve_exact(solution.model).gain == Fraction(15, 4)


def test_version_1_of_a_coupled_model_keeps_its_labels_policy_and_values():
    solution = sm.load_solution(STORED / "version-1-coupled.npz")
    model = sm.builtin("costly-channels")(users=2, ages=4, channel_cost=[1, 2])
    fresh = sm.solve(model, discount=0.9)

    assert (solution.discount, solution.model.budgets) == (0.9, model.budgets)
    assert dict(solution.policy) == dict(fresh.policy)
    assert solution.h == pytest.approx(fresh.h)
    assert solution.average("channel") == pytest.approx(fresh.average("channel"))
