"""The Lagrangian subproblems: every block of the decomposition solved alone, at given prices.

An occupancy has a line for each stage, or else one line, and a column for each row of the blocks.
Without a horizon it sums to 1 over each block, so a discounted total appears as a mean.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from mdp_core.bandits.decomposition import Decomposition
from mdp_core.bandits.relaxation import batch_policy_iteration
from mdp_core.bandits.sparsity_pattern import SparsityPattern, analyse
from mdp_core.model import MDP
from mdp_core.operators.bracket import Discount
from mdp_core.operators.sparse_rows import Choices, residuals
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import EPS, Ints, Vector
from mdp_core.runtime.threads import in_parallel
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria import Average, Discounted
from mdp_core.solvers.results.solution import Solution

# All tuned.
_MOST_FILL = 2**20  # entries in an arm's factors, past which the general solver does better
_MOST_WORK = 2e7  # and operations to find them
_TIGHT = 2e-10  # of what is paid: an arm with a lower floor is left to the general solver
_TOLERANCE = 1e-10  # of that solver


class BestResponse(NamedTuple):
    """A best policy for each block: its `Separated.totals`, and how to find its occupancy."""

    totals: Vector
    sizes: Vector
    occupancy: Callable[[], Vector]


class Subproblems(ABC):
    """Prices are by stage and then by column of the uses, in one line."""

    stages = 1
    steps = 1.0  # the sum of one block's occupancy

    def __init__(self, system: Decomposition) -> None:
        self.system: Decomposition = system
        self.exact = np.tile(system.exact, self.stages)

    @abstractmethod
    def best(self, prices: Vector, weight: float = 1.0) -> BestResponse:
        """With the costs counted `weight` times."""

    @abstractmethod
    def floors(self, prices: Vector) -> Vector:
        """For each block, a proved lower bound on what it pays under any policy."""

    @abstractmethod
    def values(self, block: int, stage: int) -> tuple[Vector, Vector]:
        """At the prices of the last floors: the block's h after this stage, and its gains."""

    @abstractmethod
    def actions(self, block: int, stage: int) -> Ints:
        """At those prices, the best of the block's rows in each of its states."""


def solver(system: Decomposition) -> Subproblems:
    return (
        InfiniteHorizonSubproblems
        if system.arm_criterion.horizon is None
        else FiniteHorizonSubproblems
    )(system)


def _patterns(blocks: list[MDP]) -> list[tuple[SparsityPattern, float] | None]:
    @cache
    def plan(first: bytes, successor: bytes) -> tuple[SparsityPattern, float] | None:
        starts, targets = (np.frombuffer(x, np.uint32).copy() for x in (first, successor))
        found = analyse(starts, targets, _MOST_FILL)
        return found if found and found[1] <= _MOST_WORK else None

    graphs = ((b.transitions.indptr[b.first_row], b.transitions.indices) for b in blocks)
    return [plan(*(x.astype(np.uint32).tobytes() for x in graph)) for graph in graphs]


def _factors(system: Decomposition, plans: list[Any]) -> batch_policy_iteration.Factors:
    n, used = system.first_state[-1], 0
    order, (begin, middle, end) = np.arange(n, dtype=np.uint32), np.zeros((3, n), np.uint32)
    entries = sum(len(plan[0].column) for plan in plans if plan)
    require_memory(12 * entries, "Eliminating the states of every arm", "Lower the caps")
    column = np.empty(entries, np.uint32)
    for k, plan in enumerate(plans):
        if plan:
            own, shift = plan[0], int(system.first_state[k])
            states = order[system.states(k)] = own.order + shift
            begin[states], end[states] = own.start[:-1] + used, own.start[1:] + used
            middle[states] = own.middle + used
            column[used : used + len(own.column)] = own.column + shift
            used += len(own.column)
    return batch_policy_iteration.Factors(
        order, begin, middle, end, column, np.zeros(used), *np.zeros((3, n))
    )


def _spread(rows: Ints, shares: Vector, size: int) -> Vector:
    return np.asarray(np.bincount(rows, shares, size), float)[None]


class InfiniteHorizonSubproblems(Subproblems):
    """The compiled policy iteration. A block with several classes, a large one, and one whose
    costs span too many digits for a plain residual to prove its floor, go to the general solver."""

    def __init__(self, system: Decomposition) -> None:
        super().__init__(system)
        whole, plans = system.whole, _patterns(system.blocks)
        self.discounts = list(map(cache(Discount.of), system.discounts))
        p, n = whole.transitions, whole.n_states
        self.rows = batch_policy_iteration.BatchRows(
            system.first_state,
            *(x.astype(np.uint32) for x in (whole.first_row, p.indptr, p.indices)),  # type: ignore[call-arg]
            p.data,
            system.start,
            *np.array(self.discounts).T.copy(),
        )
        self.factors = _factors(system, plans)
        self.quick = np.flatnonzero([plan is not None for plan in plans])
        self.work = sum(plan[1] for plan in plans if plan) + p.nnz
        homes = self.factors.order[system.first_state[1:] - 1].astype(np.int64)
        first = whole.first_row[:-1].astype(np.int64)
        self.now = batch_policy_iteration.Policies(
            first, *np.zeros((3, n)), homes, np.zeros(len(plans), bool)
        )  # type: ignore[call-arg]
        self.general: dict[int, Solution] = {}
        self._earlier: dict[int, Solution] = {}

    def _optimise(self, cost: Vector, warm: bool = True) -> None:
        def run(start: int, stop: int) -> None:
            batch_policy_iteration.optimise(
                self.rows, self.factors, self.now, cost, self.quick[start:stop]
            )

        in_parallel(run, len(self.quick), self.work)
        self.general = {}
        for k in np.flatnonzero(~self.now.settled).tolist():
            self._in_general(k, cost, warm)

    def _in_general(self, k: int, cost: Vector, warm: bool = True) -> Solution:
        system, discount = self.system, self.system.discounts[k]
        paying = system.blocks[k].with_cost(cost[system.rows(k)])
        criterion = Average() if discount is None else Discounted(discount)
        start = self._earlier.get(k) if warm else None
        found = unconstrained.optimum(
            paying, criterion, "policy-iteration", _TOLERANCE, start=start
        )
        if found.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        self.general[k] = found
        if warm:
            self._earlier[k] = found
        return found

    def best(self, prices: Vector, weight: float = 1.0) -> BestResponse:
        system = self.system
        self._optimise(system.paying(prices, weight), bool(weight))
        rows, shares = self.now.row.astype(np.uint32), self.now.shares.copy()
        for k, found in self.general.items():
            (visits,), own = found.visits(), system.states(k)
            rows[own] = system.first_row[k] + self.actions(k, 0)
            mass = np.bincount(visits.states, visits.mass, found.model.n_states)
            shares[own] = mass * (self.discounts[k].termination or 1)
        occupancy = partial(_spread, rows, shares, len(system.cost))
        return BestResponse(*system.totals(occupancy()), occupancy)

    def floors(self, prices: Vector) -> Vector:
        system, now, cost = self.system, self.now, self.system.paying_less(prices)
        self._optimise(cost)
        first_state, first_row = system.first_state[:-1], system.first_row[:-1]
        h = np.where(np.repeat(now.settled, np.diff(system.first_state)), now.h, 0)
        least = np.minimum.reduceat(self._shaped(cost, h), first_row)
        # Any h gives: mean cost >= (1 - discount) × h(start) + the least of c + discount × Ph - h.
        begun, size = (
            self.rows.termination * np.add.reduceat(system.start * x, first_state)
            for x in (h, np.abs(h))
        )
        starts = np.add.reduceat(system.start > 0, first_state)
        floors = begun + least - 4 * EPS * (starts * size + np.abs(least))
        paid, size = (
            np.add.reduceat(now.shares * x[now.row], first_state) for x in (cost, np.abs(cost))
        )
        # An arm that pays next to nothing is judged against what the others do.
        size += np.average(size, weights=system.counts * now.settled) if now.settled.any() else 0
        for k in np.flatnonzero(~(now.settled & (paid - floors <= _TIGHT * size))).tolist():
            found = self.general.get(k) or self._in_general(k, cost)
            lower = found.lower * (self.discounts[k].termination or 1)
            floors[k] = max(
                floors[k], lower - 2 * EPS * abs(lower) * bool(self.rows.termination[k])
            )
        return np.maximum(floors, np.minimum.reduceat(cost, first_row))

    def _shaped(self, cost: Vector, h: Vector) -> Vector:
        """By row, no more than c + discount × Ph - h."""
        system = self.system
        if len(set(self.discounts)) == 1:
            rows = Choices.of(system.whole)._replace(cost=cost)
            return np.subtract(*residuals(rows, self.discounts[0], h))
        found = (
            residuals(Choices.of(block)._replace(cost=cost[system.rows(k)]), discount, own)
            for k, (block, discount) in enumerate(zip(system.blocks, self.discounts, strict=True))
            for own in [h[system.states(k)]]
        )
        return np.concatenate([value - allowance for value, allowance in found])

    def values(self, block: int, stage: int) -> tuple[Vector, Vector]:
        h = self.now.h[self.system.states(block)]
        if block not in self.general:
            return h, np.zeros(len(h))
        found = self.general[block].polish()
        return found.h, np.zeros(len(h)) if self.discounts[block].termination else found.gains

    def actions(self, block: int, stage: int) -> Ints:
        if block not in self.general:
            return self.now.row[self.system.states(block)] - self.system.first_row[block]
        own = self.system.blocks[block]
        return own.row(np.arange(own.n_states), self.general[block].policy.actions_taken)


class FiniteHorizonSubproblems(Subproblems):
    """Backward induction on all the blocks at once. A price is in the money of its own stage."""

    def __init__(self, system: Decomposition) -> None:
        assert system.arm_criterion.horizon is not None
        self.stages, self.factor = (
            system.arm_criterion.horizon,
            Discount.of(system.arm_criterion.discount).factor,
        )
        super().__init__(system)
        what = f"A price for each of {self.stages:,} stages"
        require_memory(64 * self.stages * len(system.cost), what, "Shorten the horizon")
        self.steps = float((self.factor ** np.arange(self.stages)).sum())
        self.rows, self.forward = Choices.of(system.whole), system.whole.transitions.T
        self.h = np.zeros((self.stages + 1, self.rows.n_states))
        self.taken = np.zeros((self.stages, self.rows.n_states), np.int64)

    def _induce(self, paying: Callable[[Vector], Vector], prices: Vector, proving: bool) -> None:
        p = self.rows.transitions
        # Derived, as for any backup: a sum's own roundings, and those of the model's numbers.
        rounding = EPS * (6 + 0.5 * np.diff(p.indptr))
        for t, own in reversed(list(enumerate(prices.reshape(self.stages, -1)))):
            cost, later = paying(own), self.factor * self.h[t + 1]
            q = cost + p @ later
            if proving:
                q -= rounding * (np.abs(cost) + p @ np.abs(later))
            self.taken[t] = self.rows.argmin(q)
            self.h[t] = q[self.taken[t]]

    def _occupancy(self, choices: Ints) -> Vector:
        occupancy, mass = np.zeros((self.stages, len(self.rows.cost))), self.system.start
        for line, own in zip(occupancy, choices, strict=True):
            line[self.rows.first_row[:-1] + own] = mass
            mass = self.factor * (self.forward @ line)
        return occupancy

    def best(self, prices: Vector, weight: float = 1.0) -> BestResponse:
        self._induce(partial(self.system.paying, weight=weight), prices, False)
        small = np.min_scalar_type(self.system.whole.n_actions)
        occupancy = partial(self._occupancy, (self.taken - self.rows.first_row[:-1]).astype(small))
        return BestResponse(*self.system.totals(occupancy()), occupancy)

    def floors(self, prices: Vector) -> Vector:
        self._induce(self.system.paying_less, prices, True)
        start, first = self.system.start, self.system.first_state[:-1]
        value, size, terms = (
            np.add.reduceat(x, first)
            for x in (start * self.h[0], start * abs(self.h[0]), start > 0)
        )
        return value - 2 * EPS * terms * size

    def values(self, block: int, stage: int) -> tuple[Vector, Vector]:
        h = self.h[stage + 1, self.system.states(block)]
        return h, np.zeros(len(h))

    def actions(self, block: int, stage: int) -> Ints:
        return self.taken[stage, self.system.states(block)] - self.system.first_row[block]
