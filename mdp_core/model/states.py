"""State spaces: states by number, by label and by named variable."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.limits import count_text, require_memory
from mdp_core.runtime.numbers import Ints, Number

Column = NDArray[Any]
State: TypeAlias = Hashable
Action: TypeAlias = Hashable
"""The user's own values, as they are passed in. One that is handed back is `Any`, so that
the user's code can read its fields."""
InitialLike: TypeAlias = State | Mapping[Any, Number]
"""A state, or a mapping from states to their probabilities."""


class StateSpace(ABC):
    """The states of a model, in the order that its arrays use."""

    size: int

    @cached_property
    def owners(self) -> dict[str, tuple[int, str]]:
        """For each variable, its component and that component's own name for it."""
        return {name: (0, name) for name in self.variables}

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """Names of the state variables. Plain labels have one, called "state"."""

    @abstractmethod
    def _label(self, number: int) -> Any: ...

    @abstractmethod
    def _find(self, state: State) -> int | None: ...

    @abstractmethod
    def _column(self, name: str, at: Ints | None) -> Column: ...

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, number: int | np.integer[Any]) -> Any:
        if not -self.size <= int(number) < self.size:
            raise IndexError(f"There is no state number {number}.")
        return self._label(int(number) % self.size)

    def __iter__(self) -> Iterator[Any]:
        return map(self._label, range(self.size))

    def __contains__(self, state: State) -> bool:
        return self._find(state) is not None

    def __repr__(self) -> str:
        return f"<{self.size:,} states over {', '.join(self.variables)}>"

    def index(self, state: State) -> int:
        """The number of a state."""
        if (number := self._find(state)) is None:
            raise InputError(f"{state!r} is not a state of this model; one is {self[0]!r}.")
        return number

    def places_of(self, other: "StateSpace") -> Ints:
        """The number here of each state of `other`, or -1."""
        found = map(self._find, other)
        return np.fromiter((-1 if k is None else k for k in found), np.int64, other.size)

    def column(self, name: str, at: ArrayLike | None = None) -> Column:
        """One variable's value in every state, or in the states numbered `at`."""
        if name not in self.variables:
            raise InputError(
                f"There is no state variable {name!r}. The model has: {', '.join(self.variables)}."
            )
        if at is None:
            require_memory(8 * self.size, f"Listing {name} in {count_text(self.size)} states")
        return self._column(name, None if at is None else np.asarray(at, dtype=np.int64))

    def text(self, number: int | np.integer[Any]) -> str:
        """The state's values joined by commas."""
        return ",".join(map(str, leaves(self[number])))

    def describe(self, number: int | np.integer[Any]) -> str:
        """The state as a message names it."""
        state = self[number]
        return repr(state) if named_values(state).keys() != {"state"} else f"state {state!r}"


def is_record(value: object) -> bool:
    return isinstance(value, tuple) or dataclasses.is_dataclass(value)


def filled(
    template: object,
    values: Iterator[Any],
    depth: int = -1,
    kind: Callable[[type], Any] | None = None,
) -> Any:
    """A state like `template`, with these leaves; or these fields, at a `depth` of 1.

    `kind` gives each record's class from the template's.
    """
    if not depth or not is_record(template):
        return next(values)
    fields = {key: filled(v, values, depth - 1, kind) for key, v in named_values(template).items()}
    made: Any = type(template) if kind is None else kind(type(template))
    if isinstance(template, tuple):
        return getattr(made, "_make", tuple)(fields.values())
    return made(**fields)


def leaves(state: State) -> Iterator[Any]:
    if is_record(state):
        for value in named_values(state).values():
            yield from leaves(value)
    else:
        yield state


def named_values(state: Any) -> dict[str, Any]:
    """A state's fields by name."""
    if isinstance(state, tuple):
        names = getattr(state, "_fields", None) or [f"x{k}" for k in range(len(state))]
        return dict(zip(names, state, strict=True))
    if dataclasses.is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    return {"state": state}


def _as_column(values: Sequence[Any]) -> Column:
    kinds = set(map(type, values))
    if all(issubclass(kind, int | np.integer | np.bool_) for kind in kinds):
        return np.array(values, dtype=np.int64 if max(map(abs, values)) < 2**63 else object)
    if all(issubclass(kind, Real) for kind in kinds):
        return np.array(values, dtype=np.float64)
    return np.fromiter(values, dtype=object, count=len(values))


def columns_of(values: Sequence[Any], name: str = "") -> dict[str, Column]:
    """Split like-shaped records into columns; a field that is a record splits in turn."""
    first = values[0]
    fields: Any = None
    if isinstance(first, tuple):
        tuples = all(issubclass(kind, tuple) for kind in set(map(type, values)))
        if tuples and len(set(map(len, values))) == 1:
            fields = [list(map(itemgetter(k), values)) for k in range(len(first))]
    elif dataclasses.is_dataclass(first) and len(set(map(type, values))) == 1:
        fields = [[getattr(value, key) for value in values] for key in named_values(first)]
    if not fields:
        return {name or "state": _as_column(values)}
    keys = list(named_values(first))
    if name:
        keys = [f"{name}_{k if type(first) is tuple else key}" for k, key in enumerate(keys)]
    columns: dict[str, Column] = {}
    for key, field in zip(keys, fields, strict=True):
        columns |= columns_of(field, key)
    return columns


class ListedStates(StateSpace):
    """States given one by one. `columns` names their variables, if the labels do not."""

    def __init__(self, labels: Sequence[Any], columns: Mapping[str, ArrayLike] | None = None):
        self.labels = labels
        self.size = len(labels)
        if columns:
            self._columns = {name: np.asarray(values) for name, values in columns.items()}

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return columns_of(self.labels)

    @cached_property
    def _numbers(self) -> dict[Any, int]:
        return dict(zip(self.labels, range(self.size), strict=True))

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self._columns)

    def _label(self, number: int) -> Any:
        return self.labels[number]

    def _find(self, state: State) -> int | None:
        try:
            return self._numbers.get(state)
        except TypeError:  # not hashable
            return None

    def _column(self, name: str, at: Ints | None) -> Column:
        return self._columns[name].copy() if at is None else self._columns[name][at]


class GridStates(StateSpace):
    """Points of a grid, given as a named tuple of sorted axes; all of them, or the `kept` ones."""

    def __init__(self, axes: Any, kept: Ints | None = None):
        self.axes, self.kept = axes, kept
        self.shape = tuple(len(axis) for axis in axes)
        self.size = math.prod(self.shape) if kept is None else len(kept)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.axes._fields)

    def numbers(self, values: Sequence[Any]) -> Ints:
        """The numbers of the states with these values (arrays), and -1 where there is none."""
        point, found = np.zeros((), dtype=np.int64), np.ones((), dtype=bool)
        for axis, value in zip(self.axes, map(np.asarray, values), strict=True):
            if axis.dtype.kind == value.dtype.kind == "i" and np.ptp(axis) == len(axis) - 1:
                place = value - axis[0]
                found = found & (place >= 0) & (place < len(axis))
            else:
                place = np.searchsorted(axis, value).clip(max=len(axis) - 1)
                found = found & (axis[place] == value)
            point = point * len(axis) + place
        if self.kept is not None:
            place = np.searchsorted(self.kept, point).clip(max=self.size - 1)
            point, found = place, found & (self.kept[place] == point)
        return np.where(found, point, -1)

    def places_of(self, other: StateSpace) -> Ints:
        if not isinstance(other, GridStates) or other.variables != self.variables:
            return super().places_of(other)
        return self.numbers([other.column(name) for name in self.variables])

    def _label(self, number: int) -> Any:
        places = np.unravel_index(number if self.kept is None else self.kept[number], self.shape)
        return self.axes._make(axis[k].item() for axis, k in zip(self.axes, places, strict=True))

    def _find(self, state: Any) -> int | None:
        if not isinstance(state, tuple) or len(state) != len(self.axes):
            return None
        number = int(self.numbers(state))
        return number if number >= 0 else None

    def _column(self, name: str, at: Ints | None) -> Column:
        k = self.variables.index(name)
        if self.kept is not None:
            at = self.kept if at is None else self.kept[at]
        return along_axis(self.axes[k], self.shape, k, at)


def places_in_product(factors: Iterable[tuple[Ints, int]]) -> Ints:
    """The number of each combination, from each factor's places and size; -1 if any place is."""
    places = np.zeros((), dtype=np.int64)
    for more, size in factors:
        before = places[..., None]
        places = np.where((before < 0) | (more < 0), -1, before * size + more)
    return places.ravel()


def along_axis(values: Column, shape: tuple[int, ...], axis: int, at: Ints | None) -> Column:
    stride = math.prod(shape[axis + 1 :])
    if at is None:
        return np.tile(np.repeat(values, stride), math.prod(shape[:axis]))
    return values[at // stride % shape[axis]]


class ProductStates(StateSpace):
    """Tuples of one state per component; component k's `age` is called `age_k`.

    A `shared` state comes last, and its variables keep their names.
    """

    def __init__(self, own: Sequence[StateSpace], shared: StateSpace | None = None):
        self.shared, self.factors = shared, (*own, *([] if shared is None else [shared]))
        self.shape = tuple(factor.size for factor in self.factors)
        self.size = math.prod(self.shape)

    @cached_property
    def owners(self) -> dict[str, tuple[int, str]]:
        """For each variable, its component and its name there."""
        found: dict[str, tuple[int, str]] = {}
        for k, factor in enumerate(self.factors):
            is_shared = self.shared is not None and k == len(self.factors) - 1
            for name in factor.variables:
                whole = name if is_shared else f"{name}_{k}"
                found[f"shared_{whole}" if whole in found else whole] = k, name
        return found

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.owners)

    def places_of(self, other: StateSpace) -> Ints:
        if not isinstance(other, ProductStates) or len(other.factors) != len(self.factors):
            return super().places_of(other)
        pairs = zip(self.factors, other.factors, strict=True)
        return places_in_product((own.places_of(theirs), own.size) for own, theirs in pairs)

    def _label(self, number: int) -> Any:
        parts = []
        for factor in reversed(self.factors):
            number, place = divmod(number, factor.size)
            parts.append(factor[place])
        return tuple(reversed(parts))

    def _find(self, state: State) -> int | None:
        if not isinstance(state, tuple | list) or len(state) != len(self.factors):
            return None
        number = 0
        for factor, part in zip(self.factors, state, strict=True):
            if (place := factor._find(part)) is None:
                return None
            number = number * factor.size + place
        return number

    def _column(self, name: str, at: Ints | None) -> Column:
        k, own_name = self.owners[name]
        return along_axis(self.factors[k].column(own_name), self.shape, k, at)


def same_states(first: Any, second: Any) -> bool:
    """Whether two state spaces list the same states in the same order."""
    if first is second or first.size != second.size:
        return first is second
    if hasattr(first, "groups") and hasattr(second, "groups"):
        return first.groups == second.groups and same_states(
            first.model.states, second.model.states
        )
    if hasattr(first, "factors") and hasattr(second, "factors"):
        return first.shape == second.shape and all(map(same_states, first.factors, second.factors))
    return first.variables == second.variables and all(
        np.array_equal(first.column(name), second.column(name)) for name in first.variables
    )
