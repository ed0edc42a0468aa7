"""A question as something to minimise, and bounds on its answer over a set of states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP, Initial, ListedStates
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import AVERAGE
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector
from mdp_core.solvers import finite
from mdp_core.solvers.criteria.finite_horizon import require_horizon
from mdp_core.solvers.methods.backward_induction import from_start
from mdp_core.solvers.methods.stochastic_shortest_path import least_totals
from mdp_core.solvers.unconstrained import warn_unless_converged

if TYPE_CHECKING:
    from mdp_core.solvers.results.solution import Solution


class Bounds(NamedTuple):
    value: float
    lower: float
    upper: float
    converged: bool = True

    @classmethod
    def exactly(cls, value: float) -> Bounds:
        return cls(float(value), float(value), float(value))

    @classmethod
    def of(cls, solution: Solution) -> Bounds:
        return cls(solution.objective, solution.lower, solution.upper, solution.converged)

    def times(self, factor: float) -> Bounds:
        lower, upper = sorted((factor * self.lower + 0.0, factor * self.upper + 0.0))
        scaled = Bounds(factor * self.value + 0.0, lower, upper, self.converged)
        return scaled if abs(factor) == 1 else scaled.rounded()

    def rounded(self) -> Bounds:
        """Widened by two roundings of each end."""
        if np.isinf(self.value):
            return self
        lower, upper = self.lower - EPS * abs(self.lower), self.upper + EPS * abs(self.upper)
        return self._replace(lower=lower, upper=upper)

    def judged(self, tol: float) -> Bounds:
        """Converged if it is narrow, wherever its ends came from."""
        narrow = self.lower == self.upper or self.upper - self.lower <= tol * abs(self.value)
        return self._replace(converged=bool(narrow))


@dataclass(frozen=True)
class Task:
    """The least average cost of `model`, or with a `goal` the least total, plus `settled`."""

    model: MDP
    tol: float
    settled: Vector
    goal: Mask | None = None

    def mean(self, states: Ints) -> Bounds:
        with np.errstate(invalid="ignore"):
            offset = float(self.settled[states].mean())
        if not np.isfinite(offset):
            return Bounds.exactly(offset)
        found = Bounds.exactly(0)
        if self.goal is None:
            found = Bounds.of(self._solved(states))
        elif not self.goal[states].all():  # the graph has been searched already
            model, stopping = (
                replace(self.model, initial=_equally(states)),
                Stopping(AVERAGE, self.tol),
            )
            total = least_totals(model, self.goal, stopping)
            (lower, upper, _), (start, weights) = total.bracket, _equally(states)
            value = float(np.clip(weights @ total.h[start], lower, upper))
            found = Bounds(value, lower, upper, total.stop is Stop.CONVERGED)
        value, lower, upper, converged = found
        moved = Bounds(value + offset, lower + offset, upper + offset, converged)
        return moved.rounded() if offset and len(states) > 1 else moved

    def least(self, states: Ints) -> Bounds:
        settled = self.settled[states]
        if np.isinf(settled.min()) or self._all_settled(states):
            return Bounds.exactly(settled.min())
        states = states[settled < np.inf]
        if len(states) == 1:
            return self.mean(states)
        return self._choosing(states).mean(np.array([self.model.n_states]))

    def greatest(self, states: Ints) -> Bounds:
        """No optimum passes the worst that one policy pays, and the worst is at least any one."""
        settled, model = self.settled[states], self.model
        if np.isinf(settled.max()) or self._all_settled(states):
            return Bounds.exactly(settled.max())
        states = states[settled > -np.inf]
        if len(model.cost) == model.n_states:
            return self._opposed(np.arange(model.n_states)).least(states).times(-1)
        found = self._solved(states)
        rows = model.row(np.arange(model.n_states), found.policy.table)
        above = self._opposed(rows).least(states).times(-1)
        values = (found.gains if self.goal is None else found.h) + self.settled
        worst = self.mean(states[[np.argmax(values[states])]])
        whole = Bounds(min(worst.value, above.upper), worst.lower, above.upper, worst.converged)
        return whole if above.upper <= worst.upper else whole.judged(2 * self.tol)  # two brackets

    def _all_settled(self, states: Ints) -> bool:
        return self.goal is not None and bool(self.goal[states].all())

    def _solved(self, states: Ints) -> Solution:
        model = replace(self.model, initial=_equally(states), typed=None)
        return warn_unless_converged(finite.optimum(model, until=self.goal, tol=self.tol))

    def _opposed(self, rows: Ints) -> Self:
        """One row for each state, with every cost negated."""
        model = self.model
        first_row = np.arange(model.n_states + 1, dtype=model.first_row.dtype)
        chain = _plain(model, first_row, model.row_action[rows], model.transitions[rows])
        return replace(self, model=_costing(chain, -model.cost[rows]), settled=-self.settled)

    def _choosing(self, states: Ints) -> Self:
        """With a binary tree of new states, whose root may choose any of `states` to start in."""
        model, n, nodes = self.model, self.model.n_states, len(states) - 1
        # As in a heap, node k has the children 2k + 1 and 2k + 2, and the leaves come last.
        children = np.concatenate((n + np.arange(1, nodes), states))
        p = model.transitions
        steps = np.arange(1, 2 * nodes + 1)
        indices = np.concatenate((p.indices, children)).astype(p.indices.dtype)
        indptr = np.concatenate((p.indptr, p.nnz + steps)).astype(p.indptr.dtype)
        moves = sp.csr_array(
            (np.concatenate((p.data, np.ones(2 * nodes))), indices, indptr),
            shape=(len(indptr) - 1, n + nodes),
        )
        first_row = np.concatenate((model.first_row, len(model.cost) + steps[1::2]))
        actions = np.concatenate((model.row_action, (steps - 1) % 2)).astype(np.int32)
        tree = _plain(model, first_row.astype(indptr.dtype), actions, moves)
        cost = np.concatenate((model.cost, np.zeros(nodes - 1), self.settled[states]))
        settled = np.concatenate((self.settled, np.zeros(nodes)))
        goal = None if self.goal is None else np.concatenate((self.goal, np.zeros(nodes, bool)))
        return replace(self, model=_costing(tree, cost), settled=settled, goal=goal)


@dataclass(frozen=True)
class BoundedTask:
    """The least total over `steps` stages and then `terminal`. Each state has its own bounds."""

    model: MDP
    tol: float
    steps: int
    terminal: Vector

    def mean(self, states: Ints) -> Bounds:
        if self.steps:
            operator = bellman(replace(self.model, initial=_equally(states)), AVERAGE)
            quick = from_start(operator, self.terminal, require_horizon(self.steps))
            if quick.meets(self.tol):
                return Bounds(quick.middle, quick.lower, quick.upper)
            return Bounds.of(self._solved(states))
        found = Bounds.exactly(self.terminal[states].mean())
        return found.rounded() if len(states) > 1 else found

    def least(self, states: Ints) -> Bounds:
        return self._extreme(states, np.argmin)

    def greatest(self, states: Ints) -> Bounds:
        return self._extreme(states, np.argmax)

    def _extreme(self, states: Ints, pick: Callable[[Vector], np.intp]) -> Bounds:
        if not self.steps:
            return Bounds.exactly(self.terminal[states[pick(self.terminal[states])]])
        solution = self._solved(states)
        for last in (False, True):
            assert solution.h_errors is not None
            h, errors = solution.h[states], solution.h_errors[states]
            value, lower, upper = (float(x[pick(x)]) for x in (h, h - errors, h + errors))
            found = Bounds(value, lower, upper).rounded().judged(self.tol)
            if found.converged or last:
                break
            solution = self._solved(states[[pick(h)]])  # it takes more care over a small value
        return found

    def _solved(self, states: Ints) -> Solution:
        model = replace(self.model, initial=_equally(states), typed=None)
        return warn_unless_converged(
            finite.optimum(model, horizon=self.steps, terminal=self.terminal, tol=self.tol)
        )


def _equally(states: Ints) -> Initial:
    return Initial(states, np.full(len(states), 1 / len(states)))


def _plain(like: MDP, first_row: Ints, row_action: Ints, transitions: sp.csr_array) -> MDP:
    states = ListedStates(range(transitions.shape[1]))
    actions, cost = range(max(like.n_actions, 2)), np.zeros(len(row_action))
    return MDP(states, actions, first_row, row_action, transitions, cost, {}, like.initial)


def _costing(model: MDP, cost: Vector) -> MDP:
    return replace(model, cost=cost, cost_parts={"cost": cost})
