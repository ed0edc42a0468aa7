"""Lines through the state space: the states that differ only in one variable, in its order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask, StateSpace
from mdp_core.model.states import ProductStates
from mdp_core.runtime.errors import InputError


@dataclass(frozen=True)
class Lines:
    """`order` lists state numbers line by line; `starts` marks the first of each line.

    Along a derived quantity, neighbours may have the same value: their `level` is then equal.
    """

    order: Ints
    starts: Mask
    level: Ints | None = None  # by state number

    @cached_property
    def firsts(self) -> Ints:
        """The first state of each line."""
        return self.order[self.starts]

    @cached_property
    def fresh(self) -> Mask:
        """Marks the first state of each level."""
        if self.level is None:
            return np.ones(self.order.size, dtype=bool)
        return np.diff(self.level[self.order], prepend=-1) != 0

    def distinct(self) -> Lines:
        """The lines with one state for each level."""
        if self.level is None:
            return self
        return Lines(self.order[self.fresh], self.starts[self.fresh])

    def twins(self) -> tuple[Ints, Ints]:
        """The pairs of neighbours on one level."""
        later = np.flatnonzero(~self.fresh)
        return self.order[later - 1], self.order[later]

    def looped(self) -> Lines:
        """Each level's first state comes again at its end, so what never falls is equal on it."""
        if self.level is None:
            return self
        begins = np.flatnonzero(self.fresh)
        ends = np.append(begins[1:], self.order.size)[: begins.size]
        begins, ends = begins[ends > begins + 1], ends[ends > begins + 1]
        order = np.insert(self.order, ends, self.order[begins])
        return Lines(order, np.insert(self.starts, ends, False))

    def reversed(self) -> Lines:
        return Lines(self.order[::-1].copy(), np.roll(self.starts[::-1], 1), self.level)

    def within(self, region: Mask | None) -> Lines:
        """The same lines, stepping over the states outside the region."""
        if region is None:
            return self
        kept = region[self.order]
        return Lines(
            self.order[kept], np.diff(np.cumsum(self.starts)[kept], prepend=0) > 0, self.level
        )

    def runs(self, length: int) -> list[Ints]:
        """Every `length` consecutive states of a line, as one array for each position."""
        size = max(self.order.size - length + 1, 0)
        whole = np.ones(size, dtype=bool)
        for k in range(1, length):
            whole &= ~self.starts[k : size + k]
        return [self.order[k : size + k][whole] for k in range(length)]

    def blocks(self, length: int, size: int) -> Iterator[list[Ints]]:
        """The same as `runs`, some `size` at a time; fewer at first, where a search often ends."""
        ends = [0, *range(size // 16 + 1, self.order.size, size), self.order.size]
        for start, end in pairwise(ends):
            part = slice(start, end + length - 1)
            yield Lines(self.order[part], self.starts[part]).runs(length)

    def line_of(self, place: int) -> Ints:
        """The line that holds `order[place]`."""
        begin = int(np.flatnonzero(self.starts[: place + 1])[-1])
        later = self.starts[place + 1 :]
        return self.order[begin : place + 1 + int(np.argmax(later)) if later.any() else None]


def lines_along(states: StateSpace, variable: str) -> Lines:
    states.column(variable, [0])  # refuses an unknown name
    if isinstance(states, ProductStates):
        k, own_name = states.owners[variable]
        own = lines_along(states.factors[k], own_name)
        outer, size, inner = math.prod(states.shape[:k]), states.shape[k], states.shape[k + 1 :]
        stride = math.prod(inner)
        bases = (np.arange(outer)[:, None] * size * stride + np.arange(stride)).reshape(-1, 1)
        return Lines((bases + own.order * stride).ravel(), np.tile(own.starts, bases.size))
    position = positions(states, variable)
    others = [codes(states.column(name)) for name in states.variables if name != variable]
    order = np.lexsort([position, *others[::-1]])
    starts = np.zeros(states.size, dtype=bool)
    starts[0] = True
    for column in others:
        starts[1:] |= np.diff(column[order]) != 0
    if (twins := (np.diff(position[order]) == 0) & ~starts[1:]).any():
        a, b = order[np.argmax(twins) :][:2]
        raise InputError(
            f"{states.describe(a)} and {states.describe(b)} agree in every variable, so "
            f"{variable!r} does not order them. Add a variable that tells them apart."
        )
    return Lines(order, starts)


def positions(states: StateSpace, variable: str, at: Ints | None = None) -> np.ndarray:
    """A variable's values as numbers. Labels that read as numbers, as in a CSV, count as such."""
    column = states.column(variable, at)
    if column.dtype.kind in "iuf":
        return column
    for kind in (np.int64, np.float64):
        try:
            return (column if column.dtype.kind == "b" else column.astype(str)).astype(kind)
        except (ValueError, OverflowError):
            continue
    raise InputError(
        f"The variable {variable!r} has values such as {column[0]!r}, which have no order. "
        "Choose a variable whose values are numbers."
    )


def codes(column: np.ndarray) -> np.ndarray:
    """Numbers that are equal where the column's values are."""
    if column.dtype.kind in "iuf":
        return column
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(value, len(seen)) for value in column.tolist()])
