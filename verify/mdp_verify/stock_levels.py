"""The levels s and S of an inventory policy, for each value of the other variables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model import Ints, Mask
from mdp_core.solvers.structured.quantities import Quantity

_MOST_LISTED = 6  # lines whose levels are spelt out


class Levels(NamedTuple):
    """Order up to S when the stock is s or less. Both are −∞ where nothing is ever ordered."""

    s: float
    S: float


@dataclass(frozen=True, eq=False, repr=False)
class StockLevels(Mapping[Any, Levels]):
    """Maps the other variables to their `Levels`. Ties make s, and then S, as low as they can be.

    A key is a tuple in the order of `variables`, or a plain value if there is just one. `modified`
    says that some state does not allow an order as large as S asks for, and orders all that it can.
    """

    modified: bool
    _along: Quantity
    _lines: Ints  # a state of each line
    _orders: Mask  # whether the line ever orders
    _levels: Ints  # s and S of each line, in units
    _unit: Fraction

    @property
    def variables(self) -> tuple[str, ...]:
        """The other variables, which the levels may depend on."""
        return self._along.held

    def _number(self, units: int) -> float:
        return int(units) if self._unit == 1 else float(int(units) * self._unit)

    @cached_property
    def _table(self) -> dict[Hashable, Levels]:
        keys = self._along.line_keys(self._lines)
        return {
            key: Levels(*map(self._number, own)) if orders else Levels(-math.inf, -math.inf)
            for key, orders, own in zip(keys, self._orders, self._levels, strict=True)
        }

    def __getitem__(self, key: Hashable) -> Levels:
        return self._table[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"<StockLevels. {self.summary()}>"

    def agrees_with(self, other: StockLevels) -> bool:
        """Whether the levels are the same on every line that both have."""
        return all(other.get(key, own) == own for key, own in self.items())

    def on_lines_of(self, other: StockLevels) -> StockLevels:
        """Without the lines that the other lacks."""
        kept = np.array([key in other for key in self])
        return replace(
            self, _lines=self._lines[kept], _orders=self._orders[kept], _levels=self._levels[kept]
        )

    def _span(self, name: str) -> str:
        own = self._levels[self._orders, "sS".index(name)]
        low, high = self._number(own.min()), self._number(own.max())
        return f"{name} = {low}" if low == high else f"{name} from {low} to {high}"

    @property
    def spans(self) -> str:
        """The ranges of s and of S, in words."""
        return " and ".join(map(self._span, "sS")) if self._orders.any() else "no order"

    def summary(self, base_stock: bool = False) -> str:
        """The rule and its levels, in a sentence or two."""
        if not self._orders.any():
            return "It never orders."
        near = ", or as near as is allowed," * self.modified
        when, levels = ("< S", self._span("S")) if base_stock else ("≤ s", self.spans)
        text = f"With {levels}, it orders up to S{near} when {self._along.name} {when}"
        text += ", and otherwise nothing."
        if self._orders.all() and not np.ptp(self._levels[:, int(base_stock) :], axis=0).any():
            return text
        if len(self) <= _MOST_LISTED:
            keys = (key if len(self.variables) == 1 else ", ".join(map(str, key)) for key in self)
            pairs = (f"S = {S}" if base_stock else f"({s}, {S})" for s, S in self.values())
            each = zip(keys, pairs, self._orders, strict=True)
            listed = "; ".join(f"at {key}, {own if on else 'no order'}" for key, own, on in each)
            return f"{text} By {', '.join(self.variables)}: {listed}."
        idle = int((~self._orders).sum())
        never = f"; for {idle:,} of their {len(self):,} values it never orders" * bool(idle)
        return f"{text} The levels depend on {', '.join(self.variables)}{never}."

    def rows(self) -> list[dict[str, object]]:
        """For each value of the other variables, those and s and S."""
        keys = ([key] if len(self.variables) == 1 else key for key in self)
        return [
            {"at": dict(zip(self.variables, key, strict=True)), **levels._asdict()}
            for key, levels in zip(keys, self.values(), strict=True)
        ]
