"""The variables of a factored model: the values of each, and the states that they make together."""

from __future__ import annotations

import math
from collections import namedtuple
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mdp_core.model.states import (
    Column,
    State,
    StateSpace,
    along_axis,
    columns_of,
    places_in_product,
)
from mdp_core.runtime.numbers import Ints

KEPT, OUTSIDE = -1, -2  # in place of a value's number: it was not set, or is not declared


class VariableValues:
    """A variable's values, numbered in order. A temporary's `grows` as values are met."""

    def __init__(self, name: str, values: Iterable[State] = (), *, grows: bool = False):
        self.name, self.values, self.grows = name, list[Any](values), grows

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def numbers(self) -> dict[State, int]:
        return dict(zip(self.values, range(len(self)), strict=True))

    def number(self, value: State) -> int:
        """-1 for a value that is not among the declared ones."""
        found = self.numbers.get(value, -1)
        if found < 0 and self.grows:
            found = self.numbers[value] = len(self.values)
            self.values.append(value)
        return found

    @cached_property
    def columns(self) -> dict[str, Column]:
        """Once all values are known. A tuple `due` gives `due_0`, `due_1`, …"""
        return columns_of(self.values, self.name)

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "values": self.values, "grows": self.grows}


class FactoredStates(StateSpace):
    """Every combination of the variables' values, as a named tuple. The last varies fastest."""

    def __init__(self, domains: Sequence[VariableValues]):
        self.domains, self.shape = tuple(domains), tuple(map(len, domains))
        self.size = math.prod(self.shape)

    @cached_property
    def record(self) -> Any:
        return namedtuple("State", [domain.name for domain in self.domains])

    def __getstate__(self) -> dict[str, object]:  # a class made on the way cannot be pickled
        return {name: x for name, x in vars(self).items() if name != "record"}

    @cached_property
    def _axes(self) -> dict[str, int]:
        return {name: k for k, domain in enumerate(self.domains) for name in domain.columns}

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self._axes)

    def _label(self, number: int) -> Any:
        values = []
        for domain in reversed(self.domains):
            number, place = divmod(number, len(domain))
            values.append(domain.values[place])
        return self.record._make(reversed(values))

    def _find(self, state: object) -> int | None:
        if not isinstance(state, tuple) or len(state) != len(self.domains):
            return None
        number = 0
        for domain, value in zip(self.domains, state, strict=True):
            try:
                number = number * len(domain) + domain.numbers[value]
            except (KeyError, TypeError):
                return None
        return number

    def with_values(self, values: Mapping[str, State]) -> tuple[State, ...]:
        """The state with these values, and the first of each other variable."""
        return tuple(values.get(domain.name, domain.values[0]) for domain in self.domains)

    def _column(self, name: str, at: Ints | None) -> Column:
        k = self._axes[name]
        return along_axis(self.domains[k].columns[name], self.shape, k, at)

    def places_of(self, other: StateSpace) -> Ints:
        if not isinstance(other, FactoredStates) or len(other.domains) != len(self.domains):
            return super().places_of(other)
        return places_in_product(
            (np.array([*map(own.number, theirs.values)]), len(own))
            for own, theirs in zip(self.domains, other.domains, strict=True)
        )
