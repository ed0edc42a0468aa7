"""The sparse MDP: one row for each allowed (state, action) pair."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from mdp_core.model.clock import Clock
from mdp_core.model.family import Origin
from mdp_core.model.states import Action, StateSpace
from mdp_core.runtime.display import Facts, listed, model_html
from mdp_core.runtime.errors import ForbiddenAction, InputError
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Number, Vector, as_fraction, index_type

if TYPE_CHECKING:
    import sparse

PolicyArray: TypeAlias = Ints | sp.csr_array
"""An action number for each state, or a sparse (states, actions) array of probabilities."""


class Initial(NamedTuple):
    """The initial distribution: state numbers and their probabilities."""

    states: Ints
    weights: Vector


class Fractions(NamedTuple):
    """An MDP's numbers as fractions, aligned with `transitions.data`, `cost` and `initial`."""

    probability: list[Fraction]
    cost: list[Fraction]
    initial: list[Fraction]
    time: list[Fraction] | None = None  # by row, where the model's clock does not say


@dataclass(eq=False, repr=False)
class MDP:
    """A finite MDP. Make one with `build`, `build_vectorised` or `from_arrays`."""

    # State s owns rows `first_row[s]` to `first_row[s + 1]`, in the order of `actions`. `cost` is
    # always minimised: it is `sign` (-1 for rewards) times the sum of the `cost_parts`.
    states: StateSpace
    actions: Sequence[Any]
    first_row: Ints
    row_action: Ints
    transitions: sp.csr_array
    cost: Vector
    cost_parts: Mapping[str, Vector]
    initial: Initial
    sign: int = 1
    origin: Origin | None = None
    typed: Callable[[], Fractions] | None = None
    clock: Clock | None = None
    system: Any = None  # what it approximates, if its author has said
    beliefs: Any = None  # if its states are beliefs, its `BeliefModel`
    interpolated: bool = False  # those are a grid, which stands for more of them
    cost_error: float = 0.0  # of any cost, where it is what is left of far larger terms

    # An MDP is a system of one component, so that other code need not ask which kind it holds.
    is_joint = is_matrix_free = False
    budgets = ()

    @property
    def components(self) -> tuple["MDP", ...]:
        return (self,)

    @property
    def factors(self) -> tuple["MDP", ...]:
        """What `states.owners` counts: the components, then any shared state."""
        return (self,)

    def with_components(self, components: Iterable["MDP"]) -> "MDP":
        return next(iter(components))

    def flatten(self) -> "MDP":
        return self

    def approximating(self, system: object) -> "MDP":
        """The same model, which takes its indices and bound from `system.decoupled()`."""
        return replace(self, system=system)

    def flat_bytes(self, n_states: int | None = None) -> int:
        """About how much memory the rows take; or those of so many states."""
        whole = 20 * self.n_transitions + 64 * self.n_pairs
        return whole if n_states is None else whole * n_states // self.n_states

    @property
    def n_pairs(self) -> int:
        return len(self.cost)

    @property
    def n_transitions(self) -> int:
        return self.transitions.nnz

    @property
    def cost_terms(self) -> tuple[Vector, ...]:
        """Arrays from each of which a step's cost takes one entry, or a mean of several."""
        return (self.cost,)

    def with_cost_terms(self, terms: Sequence[Vector]) -> "MDP":
        return replace(self, cost=terms[0], origin=None, typed=None)

    def weighted(self, weights: Mapping[str, float]) -> tuple[Vector, ...]:
        """The terms of a weighted sum of the cost parts."""
        own = (weights[name] * self.cost_parts[name] for name in self.parts if name in weights)
        return (sum(own, np.zeros(len(self.cost))),)

    @property
    def n_states(self) -> int:
        return self.states.size

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_states,)

    @property
    def n_actions(self) -> int:
        return len(self.actions)

    @property
    def parts(self) -> tuple[str, ...]:
        """Names of the cost parts."""
        return tuple(self.cost_parts)

    @cached_property
    def row_state(self) -> Ints:
        numbers = np.arange(self.n_states, dtype=self.first_row.dtype)
        return np.repeat(numbers, np.diff(self.first_row))

    @cached_property
    def fingerprint(self) -> str:
        """Equal for models with the same labels and numbers, wherever they start."""
        digest = hashlib.sha256(repr((list(self.states), list(self.actions), self.sign)).encode())
        p = self.transitions
        for numbers in (self.first_row, self.row_action, p.indptr, p.indices):
            digest.update(numbers.astype(np.int64).tobytes())
        digest.update(repr(self.parts).encode())
        for values in (p.data, self.cost, *self.cost_parts.values()):
            digest.update((values + 0.0).tobytes())
        return digest.hexdigest()

    def _repr_html_(self) -> str:
        return model_html(self)

    def outline(self) -> Facts:
        return [("actions", listed(self.actions)), ("transitions", f"{self.transitions.nnz:,}")]

    def __repr__(self) -> str:
        return (
            f"<MDP: {self.n_states:,} states ({', '.join(self.states.variables)}), "
            f"{self.n_actions:,} actions, {self.transitions.nnz:,} transitions>"
        )

    def action_number(self, action: Action) -> int:
        if action not in self.actions:
            raise InputError(f"There is no action {action!r}; {some_actions(self.actions)}.")
        return self.actions.index(action)

    @cached_property
    def _row_keys(self) -> Ints:
        return self.row_state.astype(np.int64) * self.n_actions + self.row_action

    def row(self, state: ArrayLike, action: ArrayLike) -> Any:
        """The rows of state and action numbers (or arrays of them), and -1 where not allowed."""
        key = np.asarray(state, dtype=np.int64) * self.n_actions + np.asarray(action)
        if self.n_pairs == self.n_states * self.n_actions:
            return key[()]
        row = np.searchsorted(self._row_keys, key).clip(max=self.n_pairs - 1)
        return np.where(self._row_keys[row] == key, row, -1)[()]

    def pair_transitions(self, states: Ints, actions: Ints) -> sp.csr_array:
        """A row of transition probabilities for each allowed pair of numbers."""
        return self.transitions[self.row(states, actions)]

    def transition_tensor(self) -> "sparse.COO":
        """The probabilities as a (state, action, next state) array of the `sparse` package.

        An action that is not allowed has no entries, and an infinite cost in `costs()`. So
        `from_arrays(model.transition_tensor(), model.costs())` has the same transitions and costs;
        but not the start, and rewards come back negated.
        """
        import sparse  # not at start-up, which it would slow

        p = self.transitions
        require_memory(48 * p.nnz, "The transition tensor")
        row = np.repeat(np.arange(p.shape[0]), np.diff(p.indptr))
        places = np.array([self.row_state[row], self.row_action[row], p.indices], dtype=np.intp)
        shape, tidy = (self.n_states, self.n_actions, self.n_states), p.has_canonical_format
        return sparse.COO(places, p.data.copy(), shape, has_duplicates=not tidy, sorted=tidy)

    def rows_of(self, at: Ints) -> tuple[Ints, Ints]:
        """The rows of the states `at`, and for each row its state's place in `at`."""
        return gathered(self.first_row, at)

    def by_action(
        self, per_row: NDArray[Any], at: ArrayLike | None, missing: object
    ) -> NDArray[Any]:
        """Lay out a value per row as a (states, actions) table."""
        return self._table(lambda rows: per_row[rows], at, missing)

    def _table(
        self, values: Callable[[Any], Any], at: ArrayLike | None, missing: object
    ) -> np.ndarray:
        return by_action(self.first_row, self.row_action, self.n_actions, values, at, missing)

    def expect(self, h: Vector, at: ArrayLike | None = None) -> Vector:
        """E[h(next state)] by state and action; nan where the action is not allowed."""
        p = self.transitions
        return self._table(lambda rows: (p if at is None else p[rows]) @ h, at, np.nan)

    def part(self, name: str | None) -> Vector:
        """A named cost part by row, in the user's sign; the minimised total if None."""
        require_part(name, self.parts)
        return self.cost if name is None else self.cost_parts[name]

    def costs(self, at: ArrayLike | None = None, part: str | None = None) -> Vector:
        """One step's expected cost by state and action; inf where the action is not allowed."""
        return self.by_action(self.part(part), at, np.inf)

    def pair_costs(self, states: Ints, actions: Ints, part: str | None = None) -> Vector:
        return self.part(part)[self.row(states, actions)]

    def by_time(self, policy: PolicyArray, power: int = 1) -> PolicyArray:
        """A policy's chances per decision as shares of time; with a `power` of -1, the reverse.

        They differ where decisions hold for different times, as in a semi-Markov model.
        """
        if policy.ndim == 1 or self.clock is None or self.clock.durations is None:
            return policy
        state, action, weight = policy_entries(policy)
        weight = weight * self.clock.durations[self.row(state, action)] ** float(power)
        weight /= np.bincount(state, weight)[state]
        return sp.csr_array((weight, (state, action)), shape=policy.shape)

    def selection(self, policy: PolicyArray, *, by_time: bool = True) -> sp.csr_array:
        """The (states, rows) matrix of a policy's probabilities of taking each row in a step."""
        state, action, weight = policy_entries(self.by_time(policy) if by_time else policy)
        rows = self.row(state, action)
        if (rows < 0).any():
            k = int(np.argmin(rows))
            raise forbidden(self, state[k], action[k])
        return sp.csr_array((weight, (state, rows)), shape=(self.n_states, self.n_pairs))

    def chain(self, policy: PolicyArray) -> sp.csr_array:
        """The transition matrix under action numbers, or a (states, actions) array of chances."""
        selection = self.selection(policy)
        if policy.ndim == 1:
            return self.transitions[selection.indices]
        return sp.csr_array(selection @ self.transitions)

    def policy_cost(self, policy: PolicyArray, part: str | None = None) -> Vector:
        """One step's expected cost in each state, under a policy as `chain` takes it."""
        return self.selection(policy) @ self.part(part)

    def with_cost(self, cost: ArrayLike) -> "MDP":
        """The same dynamics, minimising another cost by row. The named parts stay as measures."""
        cost = np.array(cost, dtype=np.float64)
        if cost.shape != (self.n_pairs,) or not np.isfinite(cost).all():
            raise InputError(f"cost needs a finite number for each of {self.n_pairs} rows.")
        return self._with_cost(cost)

    def _with_cost(self, cost: Vector) -> "MDP":
        return replace(self, cost=cost, sign=1, origin=None, typed=_Recosted(self, cost))

    def rational(self) -> Fractions:
        """The model's numbers as they were typed. For a family, use `from_fractions` first."""
        if self.typed is not None:
            return self.typed()
        p = self.transitions
        probability: list[Fraction] = []
        for start, stop in zip(p.indptr[:-1], p.indptr[1:], strict=True):
            probability += normalised(p.data[start:stop])
        cost = [as_fraction(value) for value in self.cost]
        return Fractions(probability, cost, normalised(self.initial.weights))


def require_part(name: str | None, parts: Sequence[str]) -> None:
    if name is not None and name not in parts:
        raise InputError(f"There is no cost part {name!r}; there are: {', '.join(parts)}.")


def among(moves: sp.csr_array, kept: Ints) -> sp.csr_array:
    """The same rows, with their successors numbered by their places in the rising `kept`."""
    index = index_type(max(moves.nnz, len(kept)))
    places = np.searchsorted(kept, moves.indices).astype(index)
    shape = moves.shape[0], len(kept)
    return sp.csr_array((moves.data, places, moves.indptr.astype(index)), shape)


def gathered(first_row: Ints, at: Ints) -> tuple[Ints, Ints]:
    """The ranges of `first_row` that are numbered `at`, and each member's place in `at`."""
    counts = first_row[at + 1] - first_row[at]
    place = np.repeat(np.arange(len(at)), counts)
    shift = first_row[at] - (np.cumsum(counts) - counts)
    return np.arange(len(place)) + shift[place], place


def by_action(
    first_row: Ints, row_action: Ints, n_actions: int, values: Callable[[Any], Any],
    at: ArrayLike | None, missing: object,
) -> np.ndarray:  # fmt: skip
    """The `values` of some states' rows, as a (states, actions) table."""
    size = len(first_row) - 1 if at is None else np.size(at)
    require_memory(8 * size * n_actions, "A table of states by actions", "Ask for fewer")
    rows: Any
    place: Ints
    if at is None:
        rows, place = slice(None), np.repeat(np.arange(size), np.diff(first_row))
    else:
        rows, place = gathered(first_row, np.asarray(at, dtype=np.int64))
    table = np.full((size, n_actions), missing)
    table[place, row_action[rows]] = values(rows)
    return table


@dataclass(frozen=True)
class _Recosted:
    model: MDP
    cost: Vector

    def __call__(self) -> Fractions:
        return self.model.rational()._replace(cost=[as_fraction(value) for value in self.cost])


def with_costs_times(model: MDP, factor: Fraction) -> MDP:
    parts = {name: float(factor) * cost for name, cost in model.cost_parts.items()}
    typed = _Multiple(model, factor)
    return replace(model, cost=float(factor) * model.cost, cost_parts=parts, typed=typed)


@dataclass(frozen=True)
class _Multiple:
    model: MDP
    factor: Fraction

    def __call__(self) -> Fractions:
        numbers = self.model.rational()
        return numbers._replace(cost=[self.factor * cost for cost in numbers.cost])


def normalised(weights: Iterable[Number]) -> list[Fraction]:
    fractions = [as_fraction(weight) for weight in weights]
    total = sum(fractions)
    return fractions if total == 1 else [weight / total for weight in fractions]


def policy_entries(policy: PolicyArray) -> tuple[Ints, Ints, Vector]:
    """A policy's (state, action, probability) triples of positive probability, state by state."""
    if policy.ndim == 1:
        return np.arange(len(policy)), policy, np.ones(len(policy))
    entries = sp.coo_array(sp.csr_array(policy))
    return entries.row, entries.col, entries.data.astype(np.float64)


def some_actions(actions: Sequence[Any]) -> str:
    more = ", …" if len(actions) > 8 else ""
    return f"the model has {', '.join(map(repr, actions[:8]))}{more}"


def forbidden(model: Any, state: int, action: int) -> InputError:
    return ForbiddenAction(
        f"The policy takes {model.actions[action]!r} in {model.states.describe(state)}, "
        "where the model does not allow it."
    )
