"""A `Coupled` with many transient states is swept on its core alone."""

import numpy as np
import pytest

import structmdp as sm
from mdp_core.solvers.criteria.polishing import POLISHING


def funnel(rng, size, core, closed=False):
    """States from `core` on lead only to lower ones. It starts among them."""
    p = np.zeros((size, 3, size))
    for s, a in np.ndindex(size, 3):
        targets = [s] if closed and s < core else rng.choice(max(s, core), 3, replace=False)
        p[s, a, targets] = rng.dirichlet(np.ones(len(targets)))
    allowed = (rng.random((size, 3)) < 0.8) | (np.arange(3) == 0)
    costs, actions = rng.uniform(0, 9, (size, 3)), ["rest", "a", "b"]
    return sm.from_arrays(p, costs, allowed=allowed, actions=actions, initial=size // 3)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("shape", [(150, 160), (30, 24, 40)])
def test_one_pass_gives_the_values_and_the_policy_of_all_states(shape, discount):
    rng = np.random.default_rng(0)
    model = sm.Coupled([funnel(rng, n, 8) for n in shape], [sm.Budget(["a", "b"], 1)])
    reported = []

    solution = sm.solve(model, discount=discount, tol=1e-10, progress=reported.append)

    expected = sm.solve(model.flatten(), discount=discount, method="rvi", tol=1e-11)
    assert "then one pass" in solution.method and solution.converged
    assert max(solution.lower, expected.lower) <= min(solution.upper, expected.upper)
    np.testing.assert_allclose(solution.state_values, expected.state_values, atol=1e-6)
    assert (solution.policy.table == expected.policy.table).all()
    assert all(len(now.h) == model.n_states for now in reported)
    assert all(now.lower <= expected.answer + 1e-9 <= now.upper + 2e-9 for now in reported)


def test_a_core_whose_gains_differ_is_finished_on_the_whole():
    rng = np.random.default_rng(1)
    model = sm.Coupled(
        [funnel(rng, n, 4, closed=True) for n in (150, 140)], [sm.Budget(["a", "b"], 1)]
    )

    solution, expected = sm.solve(model), sm.solve(model.flatten(), method="policy-iteration")

    assert solution.converged and solution.gains_differ
    assert solution.gain == pytest.approx(expected.gain, rel=1e-8)


def ages(users):
    holding = [[(n + 1) * s**1.5 / 4 for s in range(1, 9)] for n in range(users)]
    return sm.builtin("costly-channels")(holding=holding)


@pytest.mark.parametrize("discount", [None, 0.95])
@pytest.mark.parametrize("how", ["by sweeps", "on the core"])
def test_a_polish_without_the_joint_matrix_bounds_the_optimal_bias(how, discount):
    rng, budget = np.random.default_rng(0), sm.Budget(["a", "b"], 1)
    model = (
        ages(4)
        if how == "by sweeps"
        else sm.Coupled([funnel(rng, n, 8) for n in (150, 160)], budget)
    )
    expected = sm.solve(model.flatten(), discount=discount, check_caps=False).polish()
    method = "sweeps" if how == "by sweeps" else "core first"

    with POLISHING.forced(method) as tried:
        found = sm.solve(model, discount=discount, tol=1e-4, check_caps=False).polish()

    # The core is small, and has policy iteration.
    assert tried == [method] + [method, "policy-iteration"] * (method == "core first")
    assert found.converged and 0 < found.h_error < 1e-7
    assert (np.abs(found.h - expected.h) <= found.h_errors + expected.h_errors).all()
    assert (found.optimal() == expected.optimal()).all()


def test_ties_between_visited_states_are_left_to_policy_iteration(during):
    tried = during(POLISHING.forced("sweeps"))
    arms = ages(4).components
    twins = sm.Coupled([arms[1], arms[3], arms[3]], ages(4).budgets)

    assert sm.solve(twins, check_caps=False).polish().method == "policy-iteration"
    assert "sweeps" in tried
