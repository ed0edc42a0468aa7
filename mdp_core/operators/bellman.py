"""The Bellman operator: all that the methods see of a model. A new kind of model is one more."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property, reduce, singledispatch
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model import MDP, Coupled, Initial, Model
from mdp_core.model.budgets import USE_INDICES
from mdp_core.model.counts import Counts
from mdp_core.model.factored.model import Factored
from mdp_core.model.mdp import among, by_action
from mdp_core.operators.banded_rows import Runs
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.operators.counts import CountsBackup
from mdp_core.operators.events import EventSweep
from mdp_core.operators.factored import FactoredBackup
from mdp_core.operators.graph import joint_reachable
from mdp_core.operators.shared_state import SharedSweep
from mdp_core.operators.sparse_rows import Choices, OneBlock, backup
from mdp_core.operators.tensor_product import AxisSweep, suits_waves
from mdp_core.operators.transient_states import Core
from mdp_core.runtime.limits import count_text, fits_in_memory, require_memory
from mdp_core.runtime.numbers import EPS, Ints, Vector, action_type
from mdp_core.runtime.vectors import Vectors

_BLOCK = 2**19  # (state, action) pairs that are written out at a time
_BLOCK_BYTES = 2**28  # and what they may take
_KEPT_FLAT_BYTES = 2**28
_FEW_FOR_EACH_VALUE = 1000  # states, below which a kernel costs less than calling it. Tuned
_FEW_STATES = 1000  # whose action values come quicker one by one than from a sweep. Tuned


class Bellman(ABC):
    n_states: int
    discount: Discount
    rows: Choices | None = None  # if they are at hand already
    in_place: AxisSweep | None = None  # if Gauss–Seidel sweeps suit the model
    diameter = 0  # the sweeps that a change may need to cross the model, where that is known
    span = 1  # action values come cheapest for whole runs of this many states
    can_be_whole = True

    # The initial distribution and the actions are listed only once the model is known to fit.
    initial: Initial
    n_actions: int
    relative_error: float  # of an action's value in a backup, against the sum of its terms' sizes
    cancelling: tuple[float, float]  # the most that a cost's negative and positive terms add up to

    @abstractmethod
    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        """Write Th − h into `out`, and return bounds on its entries.

        The upper bound holds for the policy that `greedy` then gives.
        """

    @abstractmethod
    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        """The first best action in each state, just after `backup(h, out=residual)`.

        `ties` are each state's rounding, where that of the largest h would be too coarse.
        """

    @abstractmethod
    def action_values(self, h: Vector, at: ArrayLike | None) -> Vector:
        """c + γPh as (states, actions), for all states or the numbers `at`; inf if not allowed."""

    @abstractmethod
    def cost_range(self, extreme: np.ufunc) -> Vector:
        """For each state, a bound on its costs: `np.minimum` or `np.maximum`."""

    @abstractmethod
    def blocks(self) -> Iterable[Choices]: ...

    @abstractmethod
    def follow(self, policy: Ints) -> tuple[sp.csr_array, Vector]:
        """The policy's transition matrix and costs."""

    @abstractmethod
    def whole(self) -> "SparseBellman | None":
        """The operator with all its rows written out, if they fit in memory."""

    @cached_property
    def vectors(self) -> Vectors:
        return Vectors(self.n_states)

    def reachable_part(self) -> "tuple[SparseBellman, Ints] | None":
        """Where the whole does not fit: the states that the start can reach, if they do."""
        return None

    def core(self) -> Core | None:
        """Where most states are only passed through: the rest, and how to go on from there."""
        return None

    def require_room(self, method: str) -> None:  # noqa: B027
        """Refuse a method that cannot fit, before anything is allocated."""


class SparseBellman(OneBlock, Bellman):
    rows: Choices

    def __init__(self, rows: Choices, n_actions: int, initial: Initial, discount: Discount):
        super().__init__(rows)
        self.n_states, self.initial, self.discount = rows.n_states, initial, discount
        self.n_actions = n_actions

    @cached_property
    def chosen(self) -> Ints:
        return self.rows.argmin(self.rows.cost)

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        return backup(self.rows, self.discount, h, out, self.chosen, self.n_actions)

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        return self.rows.row_action[self.chosen].astype(action_type(self.n_actions))

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.rows)

    def whole(self) -> "SparseBellman":
        return self

    def action_values(self, h: Vector, at: ArrayLike | None) -> Vector:
        rows = self.rows

        def values(own: Any) -> Vector:
            p = rows.transitions if at is None else rows.transitions[own]
            return rows.cost[own] + self.discount.factor * (p @ h)

        return by_action(rows.first_row, rows.row_action, self.n_actions, values, at, np.inf)

    @cached_property
    def relative_error(self) -> float:  # type: ignore[override]
        return EPS * (4 + int(np.diff(self.rows.transitions.indptr).max()) / 2)  # as in `rows`

    def cost_range(self, extreme: np.ufunc) -> Vector:
        return extreme.reduceat(self.rows.cost, self.rows.first_row[:-1])

    @cached_property
    def cancelling(self) -> tuple[float, float]:  # type: ignore[override]
        return max(-self.rows.cost.min(), 0), max(self.rows.cost.max(), 0)


class MatrixFreeBellman(Bellman):
    """It backs up by its `kind` of `Backup`, and writes rows out only for policy iteration."""

    kind: Any
    way_out: str  # for a model that is too large

    def __init__(self, model: Any, discount: Discount):
        self.model, self.discount, self.n_states = model, discount, model.n_states

    def __getattr__(self, name: str) -> Any:
        if name in ("initial", "n_actions"):
            return getattr(self.model, name)
        if name in ("relative_error", "cancelling"):
            return getattr(self.sweep, name)
        raise AttributeError(name)

    @cached_property
    def sweep(self) -> Any:
        return self.kind(self.model, self.discount)

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        return self.sweep.backup(h, out=out)

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        return self.sweep.greedy(h, residual, ties)

    @property
    def span(self) -> int:  # type: ignore[override]
        return self.sweep.span

    def action_values(self, h: Vector, at: ArrayLike | None) -> Vector:
        return self.sweep.table(h, at)

    def follow(self, policy: Ints) -> tuple[sp.csr_array, Vector]:
        return self.model.chain(policy), self.model.policy_cost(policy)

    def _in_blocks(self) -> Iterator[Choices]:
        step = max(min(_BLOCK // self.n_actions, _BLOCK_BYTES // (self.model.flat_bytes(1) + 1)), 1)
        for start in range(0, self.n_states, step):
            yield rows_between(self.model, start, min(start + step, self.n_states))

    @cached_property
    def _kept(self) -> list[Choices] | None:
        return list(self._in_blocks()) if self.model.flat_bytes() < _KEPT_FLAT_BYTES else None

    def blocks(self) -> Iterable[Choices]:
        return self._kept or self._in_blocks()

    def _fits(self, n_states: int) -> bool:
        """Whether so many states fit when written out, with room for policy iteration on them."""
        return fits_in_memory(4 * self.model.flat_bytes(n_states))

    @property
    def can_be_whole(self) -> bool:  # type: ignore[override]
        return self._fits(self.n_states)

    def whole(self) -> SparseBellman | None:
        if not self.can_be_whole:
            return None
        rows = rows_between(self.model, 0, self.n_states)
        return SparseBellman(rows, self.n_actions, self.initial, self.discount)

    def reachable_part(self) -> tuple[SparseBellman, Ints] | None:
        most = self.n_states
        while most and not self._fits(most):
            most //= 2
        kept = joint_reachable(self.model, most)
        if kept is None:
            return None
        rows, start = rows_of(self.model, kept), self.initial
        rows = rows._replace(transitions=among(rows.transitions, kept))
        start = Initial(np.searchsorted(kept, start.states), start.weights)
        return SparseBellman(rows, self.n_actions, start, self.discount), kept

    def require_room(self, method: str) -> None:
        model = self.model
        what = f"Solving {count_text(model.n_states)} states"
        require_memory(18 * model.n_states, what, self.way_out)
        needed = 18 * model.n_states + self.kind.scratch_bytes(model)
        if method == "lp":
            needed = 20 * model.flat_bytes()
        elif method == "policy-iteration":
            needed += 400 * model.n_states + 8 * model.flat_bytes() // model.n_actions
        way_out = self.way_out if method in ("auto", "rvi") else "The default method needs far less"
        require_memory(needed, what, way_out)


class CoupledBellman(MatrixFreeBellman):
    model: Coupled
    way_out = USE_INDICES

    def __init__(self, model: Coupled, discount: Discount):
        super().__init__(model, discount)
        self.diameter = max(model.shape)
        if model.timed:  # a step moves one component; and on two, policy iteration is quick
            self.diameter = sum(model.shape) * len(model.shape) * (len(model.shape) > 2)
        self.kind = EventSweep if model.timed else SharedSweep if model.shared else AxisSweep

    @property
    def in_place(self) -> AxisSweep | None:  # type: ignore[override]
        waves = isinstance(self.sweep, AxisSweep) and self.sweep.wave > 0
        return self.sweep if waves and suits_waves(self.model) else None

    def action_values(self, h: Vector, at: ArrayLike | None) -> Vector:
        if at is None or np.size(at) > _FEW_STATES:
            return self.sweep.table(h, at)
        cost = self.model.costs(at)
        later = self.discount.factor * self.model.expect(h, at)
        return np.where(cost < np.inf, cost + later, np.inf)

    def cost_range(self, extreme: np.ufunc) -> Vector:
        own = [extreme.reduceat(part.cost, part.first_row[:-1]) for part in self.model.components]
        by_value = zip(*(cost.reshape(self.model.n_values, -1) for cost in own), strict=True)
        return np.stack([reduce(np.add.outer, costs) for costs in by_value], axis=-1).reshape(-1)

    def core(self) -> Core | None:
        return Core.of(self.model, keep_start=bool(self.discount.termination))


class FactoredBellman(MatrixFreeBellman):
    model: Factored
    kind, way_out = FactoredBackup, "Lower the caps"

    def cost_range(self, extreme: np.ufunc) -> Vector:
        sign, model = -1 if extreme is np.maximum else 1, self.model
        costs, least = tuple(sign * own for own in model.stage_costs), np.empty(self.n_states)
        model.contraction.least(np.zeros(self.n_states), 0, costs, least)
        return sign * least


class CountsBellman(MatrixFreeBellman):
    model: Counts
    kind, way_out = CountsBackup, USE_INDICES

    def cost_range(self, extreme: np.ufunc) -> Vector:
        return np.full(self.n_states, extreme.reduce(self.model.cost_terms[0]))

    def reachable_part(self) -> None:
        return None


def rows_of(model: Model, states: Ints) -> Choices:
    place, action = np.nonzero(np.isfinite(costs := model.costs(states)))
    first_row = np.searchsorted(place, np.arange(len(states) + 1))
    transitions = model.pair_transitions(states[place], action)
    return Choices(first_row, action, transitions, costs[place, action])


def rows_between(model: Model, start: int, stop: int) -> Choices:
    """The rows of a run of states."""
    return rows_of(model, np.arange(start, stop))._replace(first_state=start)


def _sparse(model: MDP, discount: Discount) -> SparseBellman:
    return SparseBellman(Choices.of(model), model.n_actions, model.initial, discount)


@singledispatch
def bellman(model: object, discount: Discount) -> Bellman:
    """A model's operator. Each kind of model registers its own."""
    raise TypeError(f"{type(model).__name__} has no Bellman operator.")


@bellman.register
def _coupled(model: Coupled, discount: Discount) -> Bellman:
    few = model.shared and model.n_states < _FEW_FOR_EACH_VALUE * model.n_values
    if few and model.flat_bytes() < _KEPT_FLAT_BYTES:
        return _sparse(model.flatten(), discount)
    return CoupledBellman(model, discount)


bellman.register(Counts, CountsBellman)
bellman.register(Factored, FactoredBellman)
bellman.register(MDP, _sparse)
