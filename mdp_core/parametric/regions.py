"""The exact values of a parameter at which the optimal actions change.

A fixed policy's values are rational functions of the parameter, and the policy is optimal where
finitely many polynomials keep their sign. So each solve settles a whole interval, and the gaps
between intervals are solved in turn until none is left.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, zip_longest
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

from mdp_core.model.kinds import BuiltModel
from mdp_core.model.states import Action, State
from mdp_core.runtime.display import Table, Tabled, listed
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number, as_fraction

if TYPE_CHECKING:
    from mdp_core.parametric.cells import Cell
    from mdp_core.parametric.second_opinion import Probe

_CELLS_PER_PROBE = 6  # tuned: so that the solves take well under half the time


class Region(NamedTuple):
    """An open interval, a simple value `inside` it, and every optimal action in each state."""

    low: float
    high: float
    inside: Fraction
    actions: dict[State, tuple[Action, ...]]


class Breakpoint(NamedTuple):
    """`changes` maps a state to its optimal actions before and after. `polynomial` has the whole
    coefficients, lowest power first, of the least polynomial that the value is a root of."""

    value: float
    polynomial: tuple[int, ...]
    changes: dict[State, tuple[tuple[Action, ...], tuple[Action, ...]]]

    @property
    def exact(self) -> Fraction | None:
        """The value, if it is rational."""
        return (
            Fraction(-self.polynomial[0], self.polynomial[1]) if len(self.polynomial) == 2 else None
        )

    def __str__(self) -> str:
        def words(actions: tuple[Action, ...]) -> str:
            return " or ".join(map(repr, actions))

        return listed([f"{s!r}: {words(a)} to {words(b)}" for s, (a, b) in self.changes.items()])


@dataclass(frozen=True)
class Regions(Tabled):
    """The intervals of a parameter in which the optimal actions stay, and the `changes` between."""

    parameter: str
    regions: list[Region]
    changes: list[Breakpoint]

    @property
    def breakpoints(self) -> list[float]:
        """The values of the parameter at which an optimal action changes, in rising order."""
        return [change.value for change in self.changes]

    def facts(self) -> list[tuple[str, object]]:
        ends = f"from {self.regions[0].low:.10g} to {self.regions[-1].high:.10g}"
        return [(self.parameter, ends), ("breakpoints", len(self.changes))]

    def table(self) -> Table | None:
        def exactly(change: Breakpoint) -> str:
            if change.exact is None:
                return f"of degree {len(change.polynomial) - 1}"
            return str(change.exact) if change.exact.denominator < 10**9 else "a long fraction"

        rows: Any = [(f"{c.value:.15g}", exactly(c), str(c)) for c in self.changes]
        return Table([self.parameter, "exactly", "what changes"], rows) if rows else None


def regions(
    family: Callable[..., BuiltModel],
    parameter: str,
    low: Number,
    high: Number,
    *,
    values: Mapping[str, object] | None = None,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    progress: Callable[[float], None] | None = None,
) -> Regions:
    """Every value of `parameter`, between `low` and `high`, at which an optimal action changes.

    The other parameters have their `values`, or their defaults, and the caps are kept. An entry of
    a list is named as "rates[0]". The parameter must enter by arithmetic and comparisons.
    """
    from mdp_core.parametric.cells import cover
    from mdp_core.parametric.rows import SYMBOL, Parametric
    from mdp_core.parametric.second_opinion import confirm
    from mdp_core.runtime.rationals import to_fraction, to_rational
    from mdp_core.symbolic.interrupts import interruptible

    if not (all(isinstance(x, Real) and math.isfinite(x) for x in (low, high)) and low < high):
        raise InputError(f"{parameter} runs from {low!r} to {high!r}; give two rising numbers.")
    within = [f"{as_fraction(low)} < {SYMBOL} < {as_fraction(high)}"]
    with interruptible():
        model = Parametric(
            family, parameter, values or {}, discount, discount_rate, float(low + high) / 2, within
        )
    cells, done = [], 0.0
    for cell in cover(model, to_rational(low), to_rational(high)):
        if isinstance(cell.actions, str):
            raise InputError(
                f"At {parameter} = {float(cell.inside):.6g} there is no model: {cell.actions}. "
                "Narrow the range."
            )
        cells.append(cell)
        if progress is not None:
            progress(done := done + float(cell.high.low - cell.low.low) / float(high - low))
    cells.sort(key=lambda cell: cell.inside)
    confirm(model.made, parameter, _probes(cells), discount=discount, discount_rate=discount_rate)
    found, changes, first = [], [], cells[0]
    for cell, after in zip_longest(cells, cells[1:]):
        assert not isinstance(cell.actions, str)
        moved = {} if after is None else _changes(cell, after)
        if moved or after is None:
            found.append(
                Region(float(first.low), float(cell.high), to_fraction(cell.inside), cell.actions)
            )
        if moved and after is not None:
            polynomial = tuple(map(int, cell.high.minimal().coeffs()))
            changes.append(Breakpoint(found[-1].high, polynomial, moved))
            first = after
    return Regions(parameter, found, changes)


def _probes(cells: list[Cell]) -> list[Probe]:
    """Each side of some breakpoints, and the middle of some regions."""
    from mdp_core.parametric.second_opinion import spread

    probes, more = [], len(cells) // _CELLS_PER_PROBE
    moving = [pair for pair in pairwise(cells) if _changes(*pair)]
    for before, after in spread(moving, 2 + more // 2):
        probes += before.claimed.near(float(before.high)) + after.claimed.near(float(after.low))
    for cell in spread(cells, 1 + more):
        probes += cell.claimed.middle()
    return probes


def _changes(
    before: Cell, after: Cell
) -> dict[State, tuple[tuple[Action, ...], tuple[Action, ...]]]:
    old, new = (cell.actions for cell in (before, after))
    assert not isinstance(old, str) and not isinstance(new, str)
    return {s: (old[s], new[s]) for s in old if s in new and set(old[s]) != set(new[s])}
