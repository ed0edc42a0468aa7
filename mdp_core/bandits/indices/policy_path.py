"""Parametric policy iteration: the optimal policy of an arm at every value of a charge."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mdp_core.bandits.indices import sparse_path
from mdp_core.bandits.indices.sparse_path import (
    HYSTERESIS,
    UNDECIDED,
    ArmNumbers,
    ArmRows,
    Log,
    Work,
)
from mdp_core.bandits.sparsity_pattern import SparsityPattern, analyse
from mdp_core.model import MDP, Number, as_fraction, require_memory
from mdp_core.reductions.cost_offset import common_part
from mdp_core.runtime.errors import InputError

NOISE = 2.0**-44
FLOAT_TERMS = 4  # of the Laurent series; rounding drowns later ones
OPERATIONS_PER_CALL = 2e7  # the kernel returns this often, so that Ctrl-C works
QUICK_OPERATIONS = 2e5  # tuned: one evaluation in rationals then takes about a second
EXTREME = 1e7  # derived: the square of a ratio this large passes 1 / NOISE


class Lost(InputError):
    """Floating point cannot follow the path."""


class TooSlow(Exception):
    """Rationals, which nobody asked for, would take too long."""


@dataclass(frozen=True)
class Path:
    """From the policy `start`, `row[i]` replaces its state's row at `charge[i]`, in order."""

    start: np.ndarray
    charge: list[Any]
    row: list[int]
    error: list[Any]  # how far rounding may have moved each charge
    start_error: float = 0.0  # and how near the first charge a switch may have been missed
    blurred: bool = False  # a tie may hide a rare event, or a small cost beside a large one


class ChargedArm:
    """An arm, or some of its rows, prepared once for any number of paths.

    In floats, `cost` lacks any large part that all costs share: no index depends on that.
    """

    def __init__(
        self,
        arm: MDP,
        *,
        discount: Number | None,
        exact: bool,
        keep: np.ndarray | None = None,
        patience: float = math.inf,
    ) -> None:
        if discount is not None and not 0 <= discount < 1:
            raise InputError(f"discount must lie in [0, 1), not {discount}.")
        self.exact, self.discount = exact, 1 if discount is None else discount
        self.kept = np.arange(arm.cost.size) if keep is None else np.flatnonzero(keep)
        self.transitions = arm.transitions if keep is None else arm.transitions[self.kept]
        self.state, self.action = arm.row_state[self.kept], arm.row_action[self.kept]
        self.first_row = np.searchsorted(self.state, np.arange(arm.n_states + 1))
        self.n_states = arm.n_states
        self.probability, self.cost = self.transitions.data, arm.cost[self.kept]
        self.initial_row = self.first_row[arm.initial.states[0]]
        self.cost = self.cost - common_part(self.cost, self.cost[self.initial_row])
        self._rounded_cost = self.cost
        self.deadline = time.thread_time() + patience
        if exact:
            probability, cost = (np.array(x, dtype=object) for x in arm.rational()[:2])
            entries = np.diff(arm.transitions.indptr)
            kept = slice(None) if keep is None else np.repeat(keep, entries)
            self.probability = self.numbers(probability[kept])
            self.cost = self.numbers(cost[self.kept])

    def number(self, x: Number) -> Any:
        if not self.exact:
            return float(x)
        from flint import fmpq

        return fmpq(*as_fraction(x).as_integer_ratio())

    def numbers(self, values: object) -> np.ndarray:
        if not self.exact:
            return np.asarray(values, dtype=float)
        return np.array([self.number(x) for x in np.asarray(values).tolist()], dtype=object)

    def plain(self, x: Any) -> Number:
        return Fraction(int(x.p), int(x.q)) if self.exact else x

    @cached_property
    def cost_steps(self) -> np.ndarray:
        """For each state, a small step in the cost: the scale of an index near 0."""
        p, cost = self.transitions, self._rounded_cost
        least = cost[self._cheapest]
        change = np.abs(least[p.indices] - np.repeat(cost, np.diff(p.indptr))) * p.data
        steps = np.add.reduceat(change, p.indptr[self.first_row[:-1]])
        small = np.quantile(steps[steps > 0], 0.1, method="lower") if steps.any() else math.inf
        return np.where(steps > 0, np.minimum(steps, small), small)

    @cached_property
    def _extreme(self) -> bool:
        sizes = np.abs(self._rounded_cost[self._rounded_cost != 0])
        spread = sizes.size and sizes.max() > EXTREME * np.quantile(sizes, 0.1, method="lower")
        return bool(spread or self.transitions.data.min() * EXTREME < 1)

    @cached_property
    def dense(self) -> bool:
        """Whether paths are tried on the tableau first."""
        return not self.exact and not self._sparse_plan and self.cost.size > self.n_states

    def require_few_operations(self, share: float) -> None:
        most = share * QUICK_OPERATIONS
        if self.transitions.nnz < most:
            plan = self._plan(int(most))
            if plan and plan[1] < most:
                return
        raise TooSlow

    def _plan(self, room: int) -> tuple[SparsityPattern, float] | None:
        first = self.transitions.indptr[self.first_row].astype(np.uint32)
        return analyse(first, self.transitions.indices.astype(np.uint32), room)

    @cached_property
    def _sparse_plan(self) -> tuple[SparsityPattern, float] | None:
        """The plan, if eliminating afresh at each step beats updating a dense tableau."""
        n = self.n_states
        most = 40_000 + n * n // 40
        if self.transitions.nnz > most:
            return None
        plan = self._plan(min(most, 10**8))
        return plan if plan and plan[1] <= most else None

    @cached_property
    def _any_plan(self) -> tuple[SparsityPattern, float]:
        if self._sparse_plan:
            return self._sparse_plan
        require_memory(12 * self.n_states**2, f"Eliminating {self.n_states:,} states")
        plan = self._plan(self.n_states**2)
        assert plan is not None
        return plan

    @cached_property
    def _dynamics(self) -> tuple[Any, Any, Any, Any, Any]:
        p = self.transitions
        a, b, c, d = (
            x.astype(np.uint32) for x in (self.first_row, self.state, p.indptr, p.indices)
        )
        return a, b, c, d, self.probability * self.number(self.discount)

    def follow(self, paid: Any, charged: np.ndarray, start: Number = -math.inf) -> Path:
        """Raise the charge on the rows `charged` from `start` to infinity.

        Each row also costs its entry of `paid`.
        """
        if self.dense:
            from mdp_core.bandits.indices.dense_path import Degenerate

            with suppress(Degenerate):
                return self._follow_dense(self.cost + paid, charged, float(start))
        walk = _Walk(self, paid, charged, start)
        walk.run(rise=False)
        first = np.array(walk.work.policy, np.int64)
        path = Path(first, *walk.run(rise=True), blurred=walk.work.blurred[0] and self._extreme)
        if self.discount < 1 and charged[walk.work.policy][self.state[~charged]].any():
            raise walk.lost()  # under a discount every index is finite
        return path

    def advantages(self, paid: np.ndarray) -> np.ndarray:
        """How much worse each row is than the best, by the optimal bias; inf if it loses gain."""
        walk = _Walk(self, paid, np.zeros(paid.size, bool), 0)
        walk.run(rise=False)
        level, value = walk.work.level, walk.work.advantage[:, 0]
        value = np.where(level == 0, value, self.number(0))
        if self.exact:
            value = np.array([self.plain(x) for x in value], dtype=object)
        return np.where(level < 0, math.inf, value)

    @cached_property
    def _cheapest(self) -> np.ndarray:
        return np.lexsort((self._rounded_cost, self.state))[self.first_row[:-1]]

    def guess(self, charged: np.ndarray) -> np.ndarray:
        """In each state the charged row, or else the cheapest."""
        policy = self._cheapest.copy()
        policy[self.state[charged]] = charged.nonzero()[0]
        return policy

    def _follow_dense(self, cost: np.ndarray, charged: np.ndarray, charge: float) -> Path:
        from mdp_core.bandits.indices.dense_path import Degenerate, Tableau

        require_memory(20 * cost.size * self.n_states, f"Indexing {self.n_states:,} dense states")
        table = Tableau(
            self.transitions,
            self.state,
            cost,
            charged.astype(float),
            self.guess(charged),
            float(self.discount),
        )
        table.settle(charge, NOISE)
        missed = NOISE * table.size * table.cost_size / HYSTERESIS
        path, stalled = Path(table.policy.copy(), [], [], [], missed), 0
        while found := table.next_root(NOISE):
            r, root, error = found
            stalled = 0 if root > charge + error else stalled + 1
            if stalled > 10 * cost.size:
                raise Degenerate
            if not stalled:
                charge = root if abs(root) > error else max(charge, 0.0)
            path.charge.append(charge)
            path.row.append(table.switch(r))
            path.error.append(error / HYSTERESIS)
        return path


class _Timed(np.ndarray):
    """A policy that looks at the clock when it is read, as the kernel does for each state: in
    rationals, one evaluation may take minutes."""

    deadline = math.inf

    def __getitem__(self, key: Any) -> Any:
        if time.thread_time() > self.deadline:
            raise TooSlow
        return super().__getitem__(key)


class _Walk:
    """The elimination kernel's arrays for one path."""

    def __init__(self, arm: ChargedArm, paid: Any, charged: np.ndarray, start: Number) -> None:
        self.arm, n, matrix = arm, arm.n_states, arm.transitions
        self.pattern, operations = arm._any_plan
        self.operations = operations + matrix.nnz  # of a step
        zero, discount = arm.number(0), arm.number(arm.discount)
        noise, tiny = (zero, zero) if arm.exact else (NOISE * max(1, n / 500) ** 0.5, 1e-290)
        self.numbers = ArmNumbers(zero, 1 - discount, noise, tiny)
        self.finite = start > -math.inf
        self.charge = arm.number(start) if self.finite else zero

        def zeros(*shape: int) -> np.ndarray:
            return np.full(shape, zero, dtype=object) if arm.exact else np.zeros(shape)

        cost, parts = arm.cost + paid, np.array([arm.cost, 0 * arm.cost + paid])
        self.rows = ArmRows(*arm._dynamics, cost, parts, arm.numbers(charged.astype(int)))
        policy: Any = arm.guess(charged).astype(np.uint32)
        if arm.deadline < math.inf:
            policy = policy.view(_Timed)
            policy.deadline = arm.deadline
        self.work = Work(
            policy,
            np.zeros(n, bool),
            zeros(self.pattern.column.size),
            zeros(n),
            zeros(n),
            zeros(n),
            np.ones(n, bool),
            np.zeros((2, n), np.int64),
            zeros(6, n, 4),
            zeros(cost.size, 4),
            np.full(cost.size, UNDECIDED),
            np.full(1, -1),
            zeros(1),
            np.zeros(1),
            np.zeros(1),
            np.zeros(1, bool),
        )
        self.log = Log(zeros(4 * n), np.zeros(4 * n, np.int64), np.zeros(4 * n))

    def _kernel(self) -> tuple[Any, int]:
        """How to advance, and by how many steps in a call."""
        if self.arm.exact:
            return sparse_path.advance.py_func, 1
        return sparse_path.advance, 1 + int(OPERATIONS_PER_CALL / self.operations)

    def run(self, *, rise: bool) -> tuple[list[Any], list[int], list[Any]]:
        arm, log = self.arm, self.log
        depth = arm.n_states if arm.exact else FLOAT_TERMS
        charges: list[Any] = []
        rows: list[int] = []
        errors: list[Any] = []
        seen: set[tuple[Any, int]] = set()
        while True:
            advance, steps = self._kernel()
            status, logged, self.charge = advance(
                self.rows,
                self.pattern,
                self.work,
                self.numbers,
                log,
                self.charge,
                self.finite,
                rise,
                depth,
                steps,
            )
            self.finite |= rise and logged > 0
            charges += log.charge[:logged].tolist()
            rows += log.row[:logged].tolist()
            errors += log.error[:logged].tolist()
            if status == sparse_path.FINISHED:
                return (list(map(arm.plain, charges)) if arm.exact else charges), rows, errors
            place = (self.charge, hash(self.work.policy.tobytes()))
            if status == sparse_path.STUCK or place in seen:
                raise self.lost()
            seen.add(place)

    def lost(self) -> Lost:
        return Lost(
            "Floating point cannot tell this arm's policies apart near the charge "
            f"{float(self.charge):.6g}: some of its states are almost never left or reached. "
            "Use exact=True (--exact), or a discount further from 1."
        )
