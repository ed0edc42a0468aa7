"""Whittle's relaxation: the budgets need only hold on average."""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mdp_core.bandits.kinds import kinds, require_coupled
from mdp_core.errors import AccuracyWarning, InputError
from mdp_core.model import MDP, Coupled
from mdp_core.solvers import Solution, solve

AGREEMENT = 1e-6
LP_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Relaxation:
    """No policy beats `bound`: it lies below every cost, or above every reward.

    `prices` and `usage` have an entry per budget. The bound is the value of the arms, each solved
    by itself at those prices, so it holds however well the linear program was solved.
    """

    model: Coupled = field(repr=False)
    bound: float
    prices: tuple[float, ...]
    usage: tuple[float, ...]
    _solutions: list[Solution] = field(repr=False)
    _occupancy: list[np.ndarray] = field(repr=False)

    def action_prices(self, k: int = 0) -> dict[Hashable, float]:
        """What each budgeted action costs arm k, as `partial_indices` takes it."""
        arm, usage = self.model.components[k], self.model.usage[k]
        return {
            action: float(uses @ self.prices)
            for action, uses in zip(arm.actions, usage, strict=True)
            if uses.any()
        }

    def solution(self, k: int) -> Solution:
        """Arm k solved alone, paying the prices."""
        return self._solutions[kinds(self.model).of_arm[k]]

    def occupancy(self, k: int) -> np.ndarray:
        """The share of time that arm k spends in each state and action."""
        return self.model.components[k].by_action(
            self._occupancy[kinds(self.model).of_arm[k]], None, 0.0
        )

    def policy(self, k: int) -> np.ndarray:
        """Arm k's chance of each action in each state; where it never goes, its best action."""
        share, best = self.occupancy(k), self.solution(k).optimal(np.arange(self.model.shape[k]))
        share = np.where(share > 100 * LP_TOLERANCE, share, 0)
        blank = np.flatnonzero(share.sum(axis=1) == 0)
        share[blank, best[blank].argmax(axis=1)] = 1
        return share / share.sum(axis=1, keepdims=True)


def _balance(arm: MDP) -> tuple[sparse.csr_array, np.ndarray]:
    """Equations on the long-run shares of the rows; any later unknowns are transient visits."""
    rows = np.arange(arm.cost.size)
    owner = sparse.csr_array((np.ones(rows.size), (arm.row_state, rows)))
    flow, nothing = owner - arm.transitions.T, np.zeros(arm.n_states)
    if connected_components(owner @ arm.transitions, connection="strong")[0] == 1:
        return sparse.vstack([flow, np.ones((1, rows.size))]), np.append(nothing, 1)
    # Hordijk and Kallenberg's program: only what can be reached from the start counts.
    start = np.bincount(arm.initial.states, arm.initial.weights, arm.n_states)
    return sparse.block_array([[flow, None], [owner, flow]]), np.append(nothing, start)


def relaxed_bound(model: Coupled) -> Relaxation:
    """Bound the optimal gain by letting each budget hold only on average."""
    import cvxpy as cp

    require_coupled(model, "The relaxed bound")
    first, _, counts = kinds(model)
    arms = [model.components[k] for k in first]
    draws = [model.usage[k][arm.row_action] for k, arm in zip(first, arms, strict=True)]
    blocks, sides = zip(*map(_balance, arms), strict=True)
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    shares = [slice(at, at + arm.cost.size) for at, arm in zip(starts, arms, strict=False)]
    cost, use = np.zeros(starts[-1]), np.zeros((len(model.budgets), starts[-1]))
    for own, count, arm, draw in zip(shares, counts, arms, draws, strict=True):
        cost[own], use[:, own] = count * arm.cost, count * draw.T
    scale = float(np.median(np.abs(cost[cost != 0]))) if cost.any() else 1.0

    x = cp.Variable(cost.size, nonneg=True)
    budgets = [sparse.csr_array(use) @ x <= model.capacity] if model.budgets else []
    balance = sparse.block_diag(blocks, format="csr") @ x == np.concatenate(sides)
    problem = cp.Problem(cp.Minimize(cost / scale @ x), [balance, *budgets])
    # HiGHS can give up on tight tolerances where shares fall geometrically.
    for tolerance in (LP_TOLERANCE, 1e-7, None):
        try:
            if tolerance is None:
                problem.solve(solver=cp.CLARABEL)
            else:
                problem.solve(
                    solver=cp.HIGHS,
                    primal_feasibility_tolerance=tolerance,
                    dual_feasibility_tolerance=tolerance,
                )
        except (cp.SolverError, ValueError):
            continue
        if problem.status == cp.OPTIMAL:
            break
    else:
        raise InputError("The relaxation's linear program failed. Lower the caps of the arms.")

    prices = np.maximum(budgets[0].dual_value, 0) * scale if budgets else np.zeros(0)
    solutions = [
        solve(arm.with_cost(arm.cost + draw @ prices), method="policy-iteration")
        for arm, draw in zip(arms, draws, strict=True)
    ]
    charges = float(prices @ model.capacity)
    bound = float(counts @ [solution.lower for solution in solutions]) - charges
    if (primal := problem.value * scale) - bound > AGREEMENT * max(
        abs(primal), charges, 1e-3 * scale
    ):
        warnings.warn(
            f"The bound {model.sign * bound:.8g} holds, but the best one may be as tight as "
            f"{model.sign * primal:.8g}: the linear program was solved only roughly.",
            AccuracyWarning,
            stacklevel=2,
        )
    occupancy = [np.maximum(x.value[own], 0) for own in shares]
    usage = tuple((use @ x.value).tolist())
    return Relaxation(
        model, model.sign * bound, tuple(prices.tolist()), usage, solutions, occupancy
    )
