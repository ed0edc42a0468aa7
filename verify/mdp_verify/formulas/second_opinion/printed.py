"""A formula as the text that is printed, and what that text says when it is read back."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import islice
from numbers import Real
from random import Random
from typing import Any, NamedTuple

import numpy as np

from mdp_core.runtime.numbers import short_fraction
from mdp_core.second_opinion.parameters import spread_out
from mdp_core.second_opinion.reading import Names, parsed
from mdp_verify.formulas.second_opinion.series import read

THRESHOLD = "threshold"
Point = dict[str, Any]
"""A value for each parameter that is a symbol, and an example of each unknown function."""
GAIN_ONLY = "In a state that it leaves for good, another action may be better."
RISES = "The index does not fall as {} grows."
_THRESHOLDS = range(-64, 256)  # tuned: searched for the one that a piece's condition defines


def plain(value: object) -> int | Fraction | str | None:
    """A value as printed text has it: an exact number, None, or a label's name."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, Real | Decimal) and math.isfinite(value):
        exact = value if isinstance(value, Fraction) else short_fraction(value)
        return int(exact) if exact.denominator == 1 else exact
    return None if value is None else str(getattr(value, "name", value))


class Range(NamedTuple):
    """The values of a variable: its `labels`, or else the whole numbers from `low` to `high`.

    In the place of `high`, `cap` may name a parameter.
    """

    name: str
    low: int = 0
    high: int | None = None
    labels: tuple[Any, ...] = ()
    cap: str | None = None

    def values(self, most: int) -> Sequence[object]:
        """All of them, or so many if they have no end."""
        return self.labels or range(
            self.low, self.low + most if self.high is None else self.high + 1
        )

    def __contains__(self, value: object) -> bool:
        if self.labels:
            return value in self.labels
        if not isinstance(value, int | Fraction) or value % 1:
            return False
        return self.low <= value and (self.high is None or value <= self.high)

    def __str__(self) -> str:
        if self.labels:
            shown = (repr(x) if isinstance(x, str) else str(x) for x in self.labels)
            return f"{self.name} in [{', '.join(shown)}]"
        if self.high is None and not self.cap:
            return f"whole {self.name} >= {self.low}"
        return f"whole {self.name} from {self.low} to {self.cap or self.high}"


class Said(NamedTuple):
    """What a piece gives at some parameters and state. `names` adds its threshold, if any."""

    piece: int
    value: Any  # nan where it has none
    names: Names


@dataclass(frozen=True)
class Printed:
    """Each piece is a condition and a formula; each gap, a condition."""

    of: str
    pieces: tuple[tuple[str, str], ...]
    gaps: tuple[str, ...]
    assumptions: tuple[str, ...]
    ranges: tuple[Range, ...]
    notes: tuple[str, ...]

    def unmet(self, names: Names) -> str | None:
        """An assumption that these values break. One that needs other values is passed over."""
        known = {"whole": lambda x: x % 1 == 0, **names}
        for assumption in self.assumptions:
            with suppress(KeyError):
                if not read(assumption)(known):
                    return assumption
        return None

    def said(self, names: Names) -> Iterator[Said]:
        if any(own.cap and names[own.name] > names[own.cap] for own in self.ranges):
            return
        for k, (where, shown) in enumerate(self.pieces):
            tried: Iterator[Names] = iter([names])
            if k in self.implicit:
                tried = ({**names, THRESHOLD: t} for t in _THRESHOLDS)
            for own in islice((own for own in tried if holds(where, own)), 1):
                formula, _, closed = shown.partition(f", with {THRESHOLD} = ")
                try:
                    if closed:
                        own = {**own, THRESHOLD: int(read(closed)(own))}
                    value = read(formula)({"inf": math.inf, **own})
                except (ZeroDivisionError, TypeError):  # the second, of a complex root
                    value = math.nan
                yield Said(k, value, own)

    def is_too_high(self, names: Names) -> bool:
        """Whether some piece's threshold may lie above those that are searched."""
        top = {**names, THRESHOLD: _THRESHOLDS[-1]}
        return any(
            holds(ast.unparse(node), top)
            for k in self.implicit
            for node in ast.walk(parsed(self.pieces[k][0]))
            if isinstance(node, ast.Compare)
            and isinstance(node.ops[0], ast.Lt)
            and THRESHOLD in _names(node)
        )

    @cached_property
    def implicit(self) -> set[int]:
        """The pieces whose condition says which number the threshold is."""
        if self.of not in ("gain", "threshold"):
            return set()
        return {k for k, (where, _) in enumerate(self.pieces) if THRESHOLD in _names(parsed(where))}


def holds(condition: str, names: Names) -> bool:
    try:
        return bool(read(condition)(names))
    except ZeroDivisionError:
        return False


class Points:
    """Where to try a formula. `starts` are proposals, and count only where the text admits them."""

    def __init__(self, printed: Printed, starts: Sequence[Point]):
        self.printed, self._rng = printed, Random(0)
        self.starts = [start for start in starts if not printed.unmet(start)]
        self.symbols = [n for n, x in starts[0].items() if not callable(x)] if starts else []
        self.whole = [name for name in self.symbols if f"whole({name})" in printed.assumptions]
        self.conditions = [self._of_parameters(parsed(where)) for where, _ in printed.pieces]

    def chosen(self) -> list[Point]:
        """Two in each piece, one at each closed end of a range, and the lowest and the highest."""
        found, assumed = [], [end for text in self.printed.assumptions for end in _closed(text)]
        for condition in dict.fromkeys(self.conditions):
            for start in (start for start in self.starts if holds(condition, start)):
                found += [start, next(self.within(condition, start))]
                for end in (*_closed(condition), *assumed):
                    if (point := self._at_end(end, condition, start)) is not None:
                        found.append(point)
                        assumed = [other for other in assumed if other != end]
        for start in self.starts[:1]:
            found += islice(self.within("True", start), 1, 3)
        return list({tuple(point.items()): point for point in found}.values())

    def scattered(self) -> Iterator[Point]:
        """More, for checks that cost little: beside each start, and anywhere."""
        for start in self.starts:
            steps = (Fraction(k, 2) for k in (-2, -1, 1, 2))
            near = ({**start, n: start[n] + step} for step in steps for n in self.symbols)
            yield from (point for point in near if not self.printed.unmet(point))
            yield from islice(self.within("True", start), 3)

    def within(self, condition: str, start: Point) -> Iterator[Point]:
        def allowed(point: Names) -> bool:
            return not self.printed.unmet(point) and holds(condition, point)

        return spread_out(start, self.symbols, self.whole, allowed, self._rng)

    def _at_end(self, difference: str, condition: str, start: Point) -> Point | None:
        """The start, with one symbol moved to where the difference is 0, if it is linear in one."""
        gap = read(difference)
        for name in self.symbols:
            if slope := gap({**start, name: start[name] + 1}) - gap(start):
                point = {**start, name: start[name] - gap(start) / Fraction(slope)}
                if not gap(point) and not self.printed.unmet(point) and holds(condition, point):
                    return point
        return None

    def _of_parameters(self, node: ast.expr) -> str:
        """The condition, with what it says of the state or the threshold taken as true."""
        if isinstance(node, ast.BoolOp):
            word = " and " if isinstance(node.op, ast.And) else " or "
            parts = list(dict.fromkeys(map(self._of_parameters, node.values)))
            return f"({word.join(parts)})" if parts[1:] else parts[0]
        symbols = {name.partition("[")[0] for name in self.symbols}
        return ast.unparse(node) if _names(node) <= symbols else "True"


def _names(node: ast.expr) -> set[str]:
    return {own.id for own in ast.walk(node) if isinstance(own, ast.Name)}


def _closed(condition: str) -> list[str]:
    """The difference between the two sides of each `<=` and `>=`."""
    return [
        ast.unparse(ast.BinOp(node.left, ast.Sub(), node.comparators[0]))
        for node in ast.walk(parsed(condition))
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.LtE | ast.GtE)
    ]
