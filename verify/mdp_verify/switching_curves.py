"""Switching curves: a threshold for each value of the other variables."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model import Ints
from mdp_core.solvers.results.natural_order import levels
from mdp_core.solvers.structured.quantities import Quantity

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class SwitchingCurve(Mapping[Any, float]):
    """Maps the other variables to the first value of `along` at which `action` starts.

    A key is a tuple in the order of `variables`, or a plain value if there is just one. The
    threshold is infinite where the action never starts; ties make it start as late as they can.
    """

    action: str
    increasing: bool
    _along: Quantity
    _lines: Ints  # a state of each line
    _switches: Ints  # the state at which each line switches, or −1

    @property
    def along(self) -> str:
        """The variable that the threshold is in."""
        return self._along.name

    @property
    def variables(self) -> tuple[str, ...]:
        """The other variables, which the threshold may depend on."""
        return self._along.held

    @cached_property
    def _order(self) -> Ints:
        """Of the lines, by the other variables."""
        keys = [levels(self._along.states.column(v, self._lines))[1] for v in self.variables]
        return np.lexsort(keys[::-1]) if keys else np.arange(len(self))

    @cached_property
    def _table(self) -> dict[Hashable, float]:
        keys, switches = (
            self._along.line_keys(self._lines[self._order]),
            self._switches[self._order],
        )
        at = self._along.positions(np.maximum(switches, 0)).tolist()
        never = math.inf if self.increasing else -math.inf
        found = zip(keys, at, switches.tolist(), strict=True)
        return {key: value if s >= 0 else never for key, value, s in found}

    def __getitem__(self, key: Hashable) -> float:
        return self._table[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._lines)

    def __repr__(self) -> str:
        return f"<SwitchingCurve of {self.action} in {self.along}. {self.summary()}>"

    @property
    def ever(self) -> bool:
        """Whether any line switches."""
        return bool((self._switches >= 0).any())

    def summary(self) -> str:
        """The range of the thresholds, in a sentence."""
        taken = self._switches[self._switches >= 0]
        if not taken.size:
            return f"It never switches to {self.action}."
        at = self._along.positions(taken)
        low, high = at.min(), at.max()
        span = f"is {low:g}" if low == high else f"runs from {low:g} to {high:g}"
        if taken.size == len(self):
            return f"The threshold {span}."
        return (
            f"The threshold {span}; for {len(self) - taken.size:,} of the {len(self):,} values of "
            "the other variables there is no switch."
        )

    def to_frame(self) -> pd.DataFrame:
        """A pandas table with the other variables and the threshold."""
        import pandas as pd

        columns = {
            v: self._along.states.column(v, self._lines[self._order]) for v in self.variables
        }
        return pd.DataFrame({**columns, "threshold": list(self.values())})
