"""The Bellman operator of either kind of model: all that the methods see of it."""

from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from mdp_core.base.numbers import EPS, Ints, Vector, action_type
from mdp_core.methods.howard import Decisions, OneBlock
from mdp_core.model import MDP, Coupled, Initial, Model, fits_in_memory
from mdp_core.operators import rows as row_kernels
from mdp_core.operators.bracket import Bracket, Criterion
from mdp_core.operators.rows import Choices

_BLOCK = 2**19  # (state, action) pairs of a Coupled that are written out at a time
_KEPT_FLAT_BYTES = 2**28


class Bellman(Decisions, Protocol):
    n_states: int
    n_actions: int
    initial: Initial
    criterion: Criterion

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        """Write Th − h into `out`, and return bounds on its entries.

        The upper bound holds for the policy that `greedy` then gives.
        """

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        """The first best action in each state, just after `backup(h, out=residual)`.

        `ties` are each state's rounding, where that of the largest h would be too coarse.
        """

    def flat(self) -> Choices | None:
        """All rows at once, if they fit in memory."""

    def action_values(self, h: Vector, at: Ints) -> Vector:
        """c + γPh as (states, actions), for a run of states; inf where not allowed."""

    @property
    def relative_error(self) -> float:
        """Of one action's value in a backup, against the sum of its terms' sizes."""

    def cost_range(self, extreme: np.ufunc) -> Vector:
        """For each state, a bound on its costs: `np.minimum` or `np.maximum`."""

    @property
    def cancelling(self) -> tuple[float, float]:
        """The most that the negative terms of a cost add up to, and the positive ones."""


class SparseBellman(OneBlock):
    def __init__(self, rows: Choices, n_actions: int, initial: Initial, criterion: Criterion):
        super().__init__(rows)
        self.n_states, self.initial, self.criterion = rows.n_states, initial, criterion
        self.chosen = rows.argmin(rows.cost)
        self.n_actions = n_actions

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        return row_kernels.backup(self.rows, self.criterion, h, out, self.chosen, self.n_actions)

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        return self.rows.row_action[self.chosen].astype(action_type(self.n_actions))

    def flat(self) -> Choices:
        return self.rows

    def action_values(self, h: Vector, at: Ints) -> Vector:
        rows, table = self.rows, np.full((len(at), self.n_actions), np.inf)
        own = slice(rows.first_row[at[0]], rows.first_row[at[-1] + 1])
        place = np.repeat(np.arange(len(at)), np.diff(rows.first_row[at[0] : at[-1] + 2]))
        later = self.criterion.factor * (rows.transitions[own] @ h)
        table[place, rows.row_action[own]] = rows.cost[own] + later
        return table

    @cached_property
    def relative_error(self) -> float:
        return EPS * (4 + int(np.diff(self.rows.transitions.indptr).max()) / 2)

    def cost_range(self, extreme: np.ufunc) -> Vector:
        return extreme.reduceat(self.rows.cost, self.rows.first_row[:-1])

    @cached_property
    def cancelling(self) -> tuple[float, float]:
        return max(-self.rows.cost.min(), 0), max(self.rows.cost.max(), 0)


class CoupledBellman:
    def __init__(self, model: Coupled, criterion: Criterion):
        from mdp_core.operators.axes import AxisSweep

        self.model, self.criterion = model, criterion
        self.n_states, self.initial = model.n_states, model.initial
        self.sweep = AxisSweep(model, criterion)
        self.backup, self.greedy = self.sweep.backup, self.sweep.greedy
        self.n_actions = model.n_actions
        self.relative_error, self.cancelling = self.sweep.relative_error, self.sweep.cancelling

    def action_values(self, h: Vector, at: Ints) -> Vector:
        return self.sweep.table(h, at)

    def cost_range(self, extreme: np.ufunc) -> Vector:
        own = [extreme.reduceat(part.cost, part.first_row[:-1]) for part in self.model.components]
        return reduce(np.add.outer, own).reshape(-1)

    def follow(self, policy: Ints) -> tuple[sp.csr_array, Vector]:
        return self.model.chain(policy), self.model.policy_cost(policy)

    def _rows(self, start: int, stop: int) -> Choices:
        place, action = np.nonzero(np.isfinite(costs := self.model.costs(np.arange(start, stop))))
        first_row = np.searchsorted(place, np.arange(stop - start + 1))
        transitions = self.model.pair_transitions(start + place, action)
        return Choices(first_row, action, transitions, costs[place, action], start)

    def _in_blocks(self) -> Iterator[Choices]:
        step = max(_BLOCK // self.model.n_actions, 1)
        for start in range(0, self.n_states, step):
            yield self._rows(start, min(start + step, self.n_states))

    @cached_property
    def _kept(self) -> list[Choices] | None:
        return list(self._in_blocks()) if self.model.flat_bytes() < _KEPT_FLAT_BYTES else None

    def blocks(self) -> Iterable[Choices]:
        return self._kept or self._in_blocks()

    def flat(self) -> Choices | None:
        return self._rows(0, self.n_states) if can_flatten(self.model) else None


def can_flatten(model: Coupled, n_states: int | None = None) -> bool:
    """Whether the flat model fits, with room for policy iteration on it."""
    return fits_in_memory(4 * model.flat_bytes(n_states))


def bellman(model: Model, criterion: Criterion) -> Bellman:
    if isinstance(model, MDP):
        return SparseBellman(Choices.of(model), model.n_actions, model.initial, criterion)
    return CoupledBellman(model, criterion)
