"""What states are ordered by: a variable, or a quantity derived from them, such as a belief."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.model import Ints, StateSpace
from mdp_core.model.states import ProductStates, State, along_axis
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import short_fraction
from mdp_core.solvers.structured.lines import Lines, codes, lines_along, positions

Along = str | Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Quantity:
    """A variable or a derived quantity, in the states of one model.

    A line is the states that agree in the `held` variables: those that the quantity leaves free.
    """

    states: StateSpace
    name: str
    uses: tuple[str, ...]
    held: tuple[str, ...]
    distinct: Any = None  # of a derived quantity: its values as they were given, rising,
    ranks: Ints | None = None  # and each state's place among them

    @staticmethod
    def of(states: StateSpace, along: str | Derived) -> Quantity:
        if isinstance(along, Derived):
            return along.on(states)
        if along not in states.variables:
            states.column(along)  # refuses it, and lists the others
        return Quantity(states, along, (along,), tuple(v for v in states.variables if v != along))

    def column(self, at: Ints | list[int] | None = None) -> np.ndarray:
        if self.ranks is None:
            return self.states.column(self.name, at)
        values = self.distinct.astype(float) if self.distinct.dtype == object else self.distinct
        return values[self.ranks if at is None else self.ranks[at]]

    def positions(self, at: Ints | None = None) -> np.ndarray:
        """The values as numbers."""
        return positions(self.states, self.name, at) if self.ranks is None else self.column(at)

    def ranked(self) -> tuple[np.ndarray, Ints]:
        """The distinct values, rising, and each state's place among them."""
        if self.ranks is not None:
            return self.distinct, self.ranks
        return _ranked_variable(self.states, self.name, positions)

    def line_keys(self, at: Ints) -> list[Hashable]:
        """The held variables in these states: a tuple each, or a plain value if there is one."""
        columns = [self.states.column(name, at).tolist() for name in self.held]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True)) or [()]

    def lines(self) -> Lines:
        if self.ranks is None:
            return lines_along(self.states, self.name)
        line = joint_codes(self.states, self.held)
        level = line * len(self.distinct) + self.ranks
        order = np.argsort(level, kind="stable")
        shared = (np.diff(level[order]) == 0).any()
        return Lines(order, np.diff(line[order], prepend=-1) != 0, level if shared else None)


class Derived:
    """A function of the state. It is read anew in each model, so it outlasts a change of caps."""

    def __init__(self, function: Callable[[Any], Any], states: StateSpace, letter: str = "f"):
        self.function, self._read = function, dict[StateSpace, Quantity]()
        name = getattr(function, "__name__", "")
        self._name, self._letter = name if name.isidentifier() else "", letter
        self._name = self.on(states).name

    def __str__(self) -> str:
        return self._name

    def on(self, states: StateSpace) -> Quantity:
        if states not in self._read:
            values = [self._value(state) for state in named_states(states)]
            distinct = sorted(set(values))
            rank = {value: k for k, value in enumerate(distinct)}
            ranks = np.array([rank[value] for value in values], dtype=np.int64)
            uses = _deciding_variables(states, ranks)
            key = joint_codes(states, uses)
            held = [v for v in states.variables if not _decides(key, joint_codes(states, [v]))]
            name = self._name or f"{self._letter}({', '.join(uses)})"
            self._read[states] = Quantity(
                states, name, uses, tuple(held), np.array(distinct), ranks
            )
        return self._read[states]

    def _value(self, state: State) -> Any:
        try:
            value = self.function(state)
        except Exception as error:
            error.add_note(f"While finding the derived quantity in {state!r}.")
            raise
        value = value.item() if isinstance(value, np.generic) else value
        if not isinstance(value, Real) or not -math.inf < float(value) < math.inf:
            raise InputError(
                f"In {state!r} the derived quantity is {value!r}. Return a finite number."
            )
        return int(value) if isinstance(value, bool) else value


class SumOfVariables(Derived):
    """The sum of some variables, such as an inventory position."""

    def __init__(self, variables: Sequence[str], states: StateSpace):
        if len({*variables}) < max(len(variables), 1):
            raise InputError(f"along={list(variables)}: name some variables to add, each once.")
        self.variables, self._read = tuple(variables), {}
        self._name = " + ".join(variables)
        self.on(states)

    def on(self, states: StateSpace) -> Quantity:
        if states not in self._read:
            columns, unit = whole_multiples(*(positions(states, v) for v in self.variables))
            distinct, ranks = ranked(np.sum(columns, axis=0))
            if unit != 1:
                distinct = np.array([k * unit for k in distinct.tolist()])
            held = tuple(v for v in states.variables if v not in self.variables)
            self._read[states] = Quantity(states, self._name, self.variables, held, distinct, ranks)
        return self._read[states]


def whole_multiples(*columns: np.ndarray) -> tuple[list[Ints], Fraction]:
    """The numbers as multiples of one unit, in which they add without rounding; and that unit."""
    if all(column.dtype.kind in "iub" for column in columns):
        return [column.astype(np.int64) for column in columns], Fraction(1)
    parts = [np.unique(column, return_inverse=True) for column in columns]
    exact = [[*map(short_fraction, distinct.tolist())] for distinct, _ in parts]
    every = [value for values in exact for value in values]
    parts_of_one = math.lcm(*(value.denominator for value in every))
    if any(parts_of_one * (1 + abs(value)) > 2**45 for value in every):
        odd = max(every, key=lambda value: value.denominator)
        raise InputError(
            f"Amounts such as {float(odd)!r} have no common unit in which to add them exactly. "
            "Count in whole numbers, or in short fractions."
        )
    wholes = (np.array([int(value * parts_of_one) for value in values]) for values in exact)
    return [own[at] for own, (_, at) in zip(wholes, parts, strict=True)], Fraction(1, parts_of_one)


def ranked(column: np.ndarray) -> tuple[np.ndarray, Ints]:
    if column.dtype.kind == "i" and int(column.max()) - int(column.min()) < 4 * len(column):
        above = column.astype(np.int64) - column.min()  # counting is quicker than sorting
        seen = np.bincount(above) > 0
        return np.flatnonzero(seen) + column.min(), (np.cumsum(seen) - 1)[above]
    return np.unique(column, return_inverse=True)


def joint_codes(states: StateSpace, variables: Any) -> Ints:
    """Numbers from 0 that are equal where the states agree in these variables."""
    key = None
    for name in variables:
        distinct, own = _ranked_variable(states, name, lambda s, name: codes(s.column(name)))
        key = own if key is None else ranked(key * len(distinct) + own)[1]
    return np.zeros(states.size, dtype=np.int64) if key is None else key


def _ranked_variable(states: StateSpace, name: str, read: Any) -> tuple[np.ndarray, Ints]:
    """In a product of states, only the variable's own factor is ranked."""
    if not isinstance(states, ProductStates) or name not in states.owners:
        return ranked(read(states, name))
    k, own_name = states.owners[name]
    distinct, own = ranked(read(states.factors[k], own_name))
    return distinct, along_axis(own, states.shape, k, None)


def _decides(key: Ints, values: Ints) -> bool:
    """Whether states with equal keys have equal values."""
    one = np.zeros(key.max() + 1, dtype=values.dtype)
    one[key] = values
    return np.array_equal(one[key], values)


def _deciding_variables(states: StateSpace, values: Ints) -> tuple[str, ...]:
    """Variables of which the values are a function, none of them spare; earlier ones by choice."""
    kept = states.variables
    for name in reversed(states.variables):
        rest = tuple(v for v in kept if v != name)
        if _decides(joint_codes(states, rest), values):
            kept = rest
    return kept


def named_states(states: StateSpace) -> Any:
    """The states, wrapped where their own labels lack the variables' names (`s.age_0`)."""
    first = states[0]
    if not isinstance(first, tuple | str) or all(hasattr(first, v) for v in states.variables):
        return iter(states)
    columns = {name: states.column(name).tolist() for name in states.variables}
    base: Any = type(first)

    class State(base):
        def __getattr__(self, name: str) -> Any:
            if name in columns:
                return columns[name][self._number]
            raise AttributeError(f"There is no state variable {name!r}: {', '.join(columns)}.")

    def wrap(number: int, label: object) -> Any:
        state = State._make(label) if hasattr(base, "_make") else State(label)
        state._number = number
        return state

    return (wrap(number, label) for number, label in enumerate(states))
