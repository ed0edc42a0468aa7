"""Total cost until a goal: the stochastic shortest path.

Bertsekas, Dynamic Programming and Optimal Control. The optimum is over the policies that reach
the goal with probability 1, so a cycle that costs nothing is no excuse for never arriving.
"""

import time
import warnings
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.errors import AccuracyWarning, InputError, ModelError
from mdp_core.extensions.missing import note_left_out
from mdp_core.formats.export import as_mdp
from mdp_core.formats.params import parse_value
from mdp_core.model import MDP, Ints, Mask, Model, StateSpace, Vector
from mdp_core.model.numbers import EPS
from mdp_core.solvers import Solution
from mdp_core.solvers.bracket import AVERAGE, Bracket, Estimate, Stop
from mdp_core.solvers.graph import end_components, nearing
from mdp_core.solvers.poisson import Chain
from mdp_core.solvers.rows import Choices, residuals

_MOST_ITERATIONS = 10_000


@dataclass(eq=False, repr=False)
class TotalCost(Solution):
    """`value` and `h` are expected totals: infinite where no policy is sure to reach the goal."""

    goal: Any = None

    @property
    def is_average(self) -> bool:
        return False

    def polish(self) -> "TotalCost":
        return self

    @cached_property
    def _tie(self) -> float:
        return 1e-10 * float(np.abs(self.h[np.isfinite(self.h)]).max())

    def optimal(self, at: Any = None, tol: float | None = None) -> Mask:
        """In the goal, and where it is out of reach, every allowed action is as good as another."""
        at = np.arange(self.model.n_states) if at is None else np.asarray(at)
        idle = self.goal[at] | np.isinf(self.h[at])
        return np.where(idle[:, None], self.model.costs(at) < np.inf, super().optimal(at, tol))


def solve_until(model: Model, goal: Any, *, tol: float = 1e-8) -> TotalCost:
    """Optimise the expected total cost until the goal is first reached.

    `goal` is a state, a list of states, a predicate, a PRISM label, or text such as "jobs=0".
    """
    began, mdp = time.perf_counter(), as_mdp(model)
    reached = goal_states(mdp.states, goal)
    safe, first = _sure_to_reach(mdp, reached)
    if (lost := mdp.initial.states[(first < 0)[mdp.initial.states]]).size:
        raise ModelError(
            f"From {mdp.states.describe(lost[0])}, no policy reaches the goal with probability 1, "
            "so the total is infinite. Add the dead ends to the goal, or use a discount."
        )
    open_ = (first >= 0) & ~reached
    problem = _Problem(mdp, open_, safe & open_[mdp.row_state])
    rows, values, iterations = problem.improve(mdp.cost, first.clip(min=mdp.first_row[:-1]))
    note_left_out(mdp, reached, first < 0, lambda: _cycles(mdp, ~reached[mdp.row_state])[0] >= 0)
    weights = np.bincount(mdp.initial.states, mdp.initial.weights, mdp.n_states)
    below, above = problem.bound_below(rows, values), problem.bound_above(rows, values)
    slack = 4 * EPS * len(mdp.initial.states) * float(weights @ np.abs(values))
    bracket = Bracket(float(weights @ below) - slack, float(weights @ above) + slack)
    if np.isnan(bracket.lower):
        bracket = bracket._replace(lower=-np.inf)
    if np.isnan(bracket.upper):
        bracket = bracket._replace(upper=np.inf)
    is_zero = bracket.lower <= 0 <= bracket.upper and bracket.width <= tol * np.abs(mdp.cost).max()
    stop = Stop.CONVERGED if bracket.meets(tol) or is_zero else Stop.ROUNDING
    values = np.where(first >= 0, values, np.inf)
    estimate = Estimate(values, mdp.row_action[rows], bracket, iterations, stop, "policy-iteration")
    solution = TotalCost(mdp, None, estimate, time.perf_counter() - began, reached)
    if not solution.converged:
        warnings.warn(
            f"The total lies in [{solution.lower:.10g}, {solution.upper:.10g}]; rounding, or a "
            "cycle whose costs cancel, allows no narrower bracket.",
            AccuracyWarning,
            stacklevel=2,
        )
    return solution


def goal_states(space: StateSpace, goal: Any) -> Mask:
    chosen = np.zeros(space.size, dtype=bool)
    if callable(goal):
        chosen[:] = [bool(goal(state)) for state in space]
    elif goal in space:
        chosen[space.index(goal)] = True
    elif isinstance(goal, list | set):
        for one in goal:
            chosen |= goal_states(space, one)
    elif isinstance(goal, str) and goal in getattr(space, "sets", {}):
        chosen[space.sets[goal]] = True  # type: ignore[attr-defined]
    elif isinstance(goal, str) and "=" in goal:
        chosen[:] = True
        for name, _, text in (condition.partition("=") for condition in goal.split(",")):
            column, value = space.column(name.strip()), parse_value(text)
            chosen &= [item in (value, text.strip()) for item in column.tolist()]
    elif isinstance(goal, str):
        chosen[:] = [space.text(number) == goal for number in range(space.size)]
    if not chosen.any():
        raise InputError(
            f"No state is in the goal {goal!r:.80}. Name a state, such as {space.text(0)!r}, "
            f"or values, as in {space.variables[0]}={space.column(space.variables[0], [0])[0]}."
        )
    return chosen


def _sure_to_reach(mdp: MDP, goal: Mask) -> tuple[Mask, Ints]:
    """The rows that keep the goal certain, and for each state one that nears it (or −1)."""
    rows, hopeless = Choices.of(mdp), np.zeros(mdp.n_states, dtype=bool)
    while True:
        safe = (mdp.transitions @ hopeless == 0) & ~hopeless[mdp.row_state]
        steps, nearer = nearing(rows, safe, np.flatnonzero(goal))
        if np.array_equal(np.isinf(steps), hopeless):
            return safe, np.where(hopeless, -1, nearer)
        hopeless = np.isinf(steps)


@dataclass(frozen=True)
class _Problem:
    """Costs run while in an `open` state, by the `usable` rows. Elsewhere values are 0."""

    mdp: MDP
    open: Mask
    usable: Mask

    def totals(self, rows: Ints, cost: Vector) -> Vector:
        moves = sp.diags_array(self.open * 1.0) @ self.mdp.transitions[rows]
        stopped = sp.csr_array(moves + sp.diags_array(~self.open * 1.0))
        stopped.eliminate_zeros()
        chain = Chain(stopped)
        if (stuck := np.flatnonzero(self.open & (chain.classes >= 0))).size:
            better = "reward" if self.mdp.sign < 0 else "negative cost"
            raise ModelError(
                f"A cycle through {self.mdp.states.describe(stuck[0])} gathers {better} for as "
                "long as one likes, so the total has no optimum. Use a discount or the average."
            )
        return np.where(self.open, chain.solve(np.where(self.open, cost[rows], 0))[1], 0)

    def slack(self, cost: Vector, values: Vector) -> tuple[Vector, Vector]:
        """c + Pv − v for each row, and a bound on its rounding error."""
        return residuals(Choices.of(self.mdp)._replace(cost=cost), AVERAGE, values)

    def improve(self, cost: Vector, rows: Ints) -> tuple[Ints, Vector, int]:
        """Policy iteration. It changes a row only for a clear gain, and so keeps arriving."""
        for iteration in range(1, _MOST_ITERATIONS + 1):  # noqa: B007
            values = self.totals(rows, cost)
            slack, error = self.slack(cost, values)
            noise = 8 * error + 64 * EPS * (self.mdp.transitions @ np.abs(values))
            gain = np.where(self.usable, slack + noise, np.inf)
            best = Choices.of(self.mdp).argmin(gain)
            better = gain[best] < np.minimum(slack[rows], 0)
            if not better.any():
                break
            rows = np.where(better, best, rows)
        return rows, values, iteration

    def bound_above(self, rows: Ints, values: Vector) -> Vector:
        """Any u with c + Pu ≤ u along the policy lies above its cost; nan if none is found."""
        taken = np.zeros(self.usable.size, dtype=bool)
        taken[rows[self.open]] = True
        return self._shifted(values, self.totals(rows, np.ones(taken.size)), taken, taken, 1)

    def bound_below(self, rows: Ints, values: Vector) -> Vector:
        """Any l with l ≤ c + Pl in every row lies below the optimum; nan if none is found.

        l is the values less a multiple of the longest that an optimal policy can take. Time in a
        cycle of optimal rows does not count: l is level there, and their costs are not negative.
        """
        mdp = self.mdp
        size = np.abs(mdp.cost) + mdp.transitions @ np.abs(values)
        tight = self.usable & (self.slack(mdp.cost, values)[0] <= 1e-9 * size)
        tight[rows[self.open]] = True
        cycle, inside = _cycles(mdp, tight)
        time_ = _Problem(mdp, self.open, tight).improve(np.where(inside, 0.0, -1.0), rows)[1]
        level, longest = (_levelled(x, cycle) for x in (values, time_))
        return self._shifted(level, -longest, tight & ~inside, self.usable, -1)

    def _shifted(self, values: Vector, steps: Vector, tight: Mask, held: Mask, side: int) -> Vector:
        """Move the values by a multiple of `steps`, until the `held` rows' inequalities hold."""
        slack, error = self.slack(self.mdp.cost, values)
        shift = 2 * (side * slack + error)[tight].max(initial=0)
        for attempt in range(6):
            bound = values + side * shift * steps
            slack, error = self.slack(self.mdp.cost, bound)
            if (side * slack + error <= 0)[held].all():
                return bound
            shift = max(4 * shift, 4**attempt * EPS * np.abs(values).max())
        return np.full(values.size, np.nan)


def _cycles(mdp: MDP, kept: Mask) -> tuple[Ints, Mask]:
    """The end components of the `kept` rows, found by sending every other row to an added sink."""
    p, n = mdp.transitions, mdp.n_states
    rerouted = sp.hstack([sp.diags_array(kept * 1.0) @ p, sp.csr_array(~kept[:, None] * 1.0)])
    matrix = sp.csr_array(sp.vstack([rerouted, sp.eye_array(1, n + 1, k=n)]))
    matrix.eliminate_zeros()
    rows: Any = SimpleNamespace(
        transitions=matrix, first_row=np.append(mdp.first_row, kept.size + 1)
    )
    component, inside = end_components(rows)
    return component[:-1], inside[:-1]


def _levelled(values: Vector, cycle: Ints) -> Vector:
    least = np.full(cycle.max() + 2, np.inf)
    np.minimum.at(least, cycle, values)
    return np.where(cycle >= 0, least[cycle], values)
