"""The best long-run cost under limits on the averages of named cost parts.

The linear program is solved by column generation (Dantzig and Wolfe): a small master program
mixes deterministic policies, and policy iteration at its dual prices proposes the next. So the
last policy is optimal at the final prices in every state, however rarely that state is visited.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.constrained.pricing import Corner, Pricing
from mdp_core.errors import AccuracyWarning, InputError
from mdp_core.model import Model
from mdp_core.solvers import Evaluation, evaluate

TOLERANCE = 1e-9
ATTAINED = 1e-7
MAX_COLUMNS = 500
RARE = 1e-11


@dataclass(frozen=True, eq=False)
class ConstrainedSolution:
    """`gain` is the average of the `objective` parts, and `averages` that of each limited part.

    `prices` says by how much the gain improves per unit added to each limit. Drawing one policy
    of `mixture` at the start always attains the gain; so does `policy`, where there is one.
    """

    model: Model = field(repr=False)
    objective: tuple[str, ...]
    gain: float
    lower: float
    upper: float
    converged: bool
    iterations: int
    averages: dict[str, float]
    prices: dict[str, float]
    mixture: list[tuple[float, Any]] = field(repr=False)
    evaluation: Evaluation | None = field(repr=False)

    @property
    def policy(self) -> Any:
        """A stationary randomised policy, defined in every state."""
        if self.evaluation is None:
            raise InputError(
                "No stationary policy was found that attains this optimum: it shares time "
                "between parts of the model that do not meet. Use .mixture, and draw one of its "
                "policies at the start."
            )
        return self.evaluation.policy


def _master(
    corners: Sequence[Corner], limits: np.ndarray, units: np.ndarray, *, seek_feasible: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """The best mix, its prices and its value. To seek feasibility is to minimise the excess."""
    from scipy.optimize import linprog

    excess = (np.array([corner.used for corner in corners]) - limits).T / units[:, None]
    cost = np.array([corner.objective for corner in corners])
    scale, total = float(np.abs(cost).min()) or 1.0, np.ones(len(corners))
    if seek_feasible:
        excess, total = np.column_stack((excess, -np.ones(len(limits)))), np.append(total, 0)
        cost, scale = 1 - total, 1.0
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(cost / scale, excess, 0 * limits, total[None], [1], options=tight)
    if not found.success:
        raise InputError(f"The limits are too tight to solve for: {found.message}")
    prices = np.maximum(-found.ineqlin.marginals, 0) * scale / units
    return found.x[: len(corners)].clip(min=0), prices, found.fun * scale


def _is_new(corner: Corner, corners: Sequence[Corner]) -> bool:
    taken = corner.solution.policy.actions_taken
    return not any(np.array_equal(taken, old.solution.policy.actions_taken) for old in corners)


def _early_visits(pricing: Pricing, corner: Corner) -> np.ndarray:
    """Visits to each state, discounted just enough to be finite."""
    from scipy.sparse.linalg import spsolve

    model = pricing.model
    chain = model.chain(corner.solution.policy.actions_taken)
    start = np.bincount(model.initial.states, model.initial.weights, model.n_states)
    return spsolve(sparse.csc_array(sparse.eye_array(model.n_states) - (1 - RARE) * chain.T), start)


def _stationary(
    pricing: Pricing, mix: Sequence[tuple[float, Corner]], last: Corner, *, early: bool
) -> sparse.csr_array:
    """Act as the mix does where it spends time, and elsewhere as is best at the final prices."""
    n, states = pricing.model.n_states, np.arange(pricing.model.n_states)

    def table(corner: Corner, weight: np.ndarray) -> sparse.csr_array:
        where = (states, corner.solution.policy.actions_taken)
        return sparse.csr_array((weight, where), shape=(n, pricing.model.n_actions))

    shares = [w * (_early_visits(pricing, c) if early else c.shares).clip(min=0) for w, c in mix]
    total = np.sum(shares, axis=0)
    visited = total > RARE
    policy = table(last, 1.0 * ~visited)
    for (_, corner), share in zip(mix, shares, strict=True):
        policy += table(corner, visited * share / np.where(visited, total, 1))
    return policy


def solve_constrained(
    model: Model, subject_to: Mapping[str, float], *, objective: str | None = None
) -> ConstrainedSolution:
    """Optimise the long-run average of `objective`, with each part's average at most its limit.

    By default the objective is the sum of the parts that have no limit.
    """
    if not isinstance(subject_to, Mapping) or not subject_to:
        raise InputError('subject_to maps cost parts to limits, such as {"energy": 0.3}.')
    for name, limit in subject_to.items():
        if not isinstance(limit, Real) or not math.isfinite(limit):
            raise InputError(f"The limit on {name} is {limit!r}; give a finite number.")
    names, limits = list(subject_to), np.array(list(subject_to.values()), dtype=float)
    pricing = Pricing(model, names, objective)
    corners = [pricing.best(0 * limits)]
    units = np.maximum(np.abs(limits), 1e-3 * np.abs(corners[0].used))
    units[units == 0] = 1

    while True:
        weights, prices, excess = _master(corners, limits, units, seek_feasible=True)
        if excess <= TOLERANCE / 10:
            break
        corner = pricing.best(prices, weight=0)
        if not _is_new(corner, corners) or len(corners) > MAX_COLUMNS:
            nearest = weights @ np.array([c.used for c in corners])
            closest = ", ".join(f"{n} = {x:.8g}" for n, x in zip(names, nearest, strict=True))
            raise InputError(f"No policy meets the limits. The closest has {closest}.")
        corners.append(corner)

    while True:
        weights, prices, upper = _master(corners, limits, units, seek_feasible=False)
        last = pricing.best(prices)
        lower, size = last.solution.lower - prices @ limits, abs(upper) + prices @ np.abs(limits)
        if upper - lower <= TOLERANCE * size or not _is_new(last, corners):
            break
        if len(corners) > MAX_COLUMNS:
            break
        corners.append(last)
    converged = bool(upper - lower <= ATTAINED * size + 1e-12 * np.abs(pricing.cost).max())
    if not converged:
        warnings.warn(
            f"The constrained optimum is known only to within {upper - lower:.3g}.",
            AccuracyWarning,
            stacklevel=2,
        )

    mix = [(float(w), corner) for w, corner in zip(weights, corners, strict=True) if w > 0]
    used = np.sum([w * corner.used for w, corner in mix], axis=0)
    evaluation = None
    for early in (False, True):
        trial = evaluate(model, _stationary(pricing, mix, last, early=early))
        reached = np.array([trial.average(name) for name in names])
        cost = model.sign * sum(trial.average(name) for name in pricing.names)
        if (reached <= limits + ATTAINED * units).all() and cost <= upper + ATTAINED * size + RARE:
            evaluation, used = trial, reached
            break
    margin = TOLERANCE * size / 1000  # for rounding in the averages
    ends = sorted(float(model.sign * x) for x in (min(lower, upper) - margin, upper + margin))
    return ConstrainedSolution(
        model,
        tuple(pricing.names),
        model.sign * upper,
        ends[0],
        ends[1],
        converged,
        len(corners),
        dict(zip(names, used.tolist(), strict=True)),
        dict(zip(names, prices.tolist(), strict=True)),
        [(w, corner.solution.policy) for w, corner in mix],
        evaluation,
    )
