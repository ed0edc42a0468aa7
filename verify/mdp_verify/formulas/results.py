"""A formula, piece by piece."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import count, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.evidence import Evidence
from mdp_verify.formulas.latex import latex
from mdp_verify.formulas.second_opinion.printed import THRESHOLD, Printed, Range
from mdp_verify.formulas.second_opinion.series import MOST_TERMS, DivergentSeries, read
from mdp_verify.formulas.simplification import python
from mdp_verify.formulas.typed_formulas import Given, constant, decided, is_label, number_of
from mdp_verify.verdict import Verdict, plain, show_parameters

_THRESHOLD = sympy.Symbol(THRESHOLD)
_HIGHEST_THRESHOLD = 5_000  # tuned: the search for one takes a few seconds to get there


class Piece(NamedTuple):
    """Two sympy expressions. `shown` is the formula as it is printed."""

    where: sympy.Basic
    formula: sympy.Basic
    shown: str


class Gap(NamedTuple):
    """Parameters at which no formula was found."""

    where: sympy.Basic
    reason: str


@dataclass(frozen=True)
class FormulaScope:
    """All that a formula is about: what is `assumed`, in sympy, and the values of the rest."""

    assumed: tuple[sympy.Basic, ...] = ()
    fixed: Mapping[str, object] = field(default_factory=dict)
    ranges: tuple[Range, ...] = ()  # of the state, or of the threshold
    offering: str = ""  # the actions that a state must offer
    unknown: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # functions' shapes
    series: tuple[sympy.Basic, ...] = ()  # that must converge

    @property
    def assumptions(self) -> tuple[str, ...]:
        return tuple(
            f"({python(a)})" if isinstance(a, sympy.Or) else python(a) for a in self.assumed
        )

    @property
    def provisos(self) -> list[str]:
        return [f"Provided that {python(own)} converges." for own in self.series]

    @property
    def sentences(self) -> list[str]:
        ranges = ", ".join(map(str, self.ranges))
        states = f"In each state that offers {self.offering}, for" if self.offering else "For"
        return [
            *[f"{states} {ranges}."] * bool(ranges),
            *[f"Assuming {', '.join(self.assumptions)}."] * bool(self.assumed),
            *self.provisos,
            *[f"With {show_parameters(self.fixed)}."] * bool(self.fixed),
        ]


@dataclass(frozen=True, repr=False)
class Formula:
    """A closed form. It is true only when it is proved.

    `verdict` is "proved", "fitted" (confirmed exactly at fresh points, with `unproved` left open)
    or "none". It is about the `pieces`; `gaps` has the parameters that they leave out.
    """

    of: str
    evidence: Evidence | None
    pieces: tuple[Piece, ...]
    gaps: tuple[Gap, ...]
    scope: FormulaScope
    unproved: tuple[str, ...]
    statement: str
    notes: tuple[str, ...]
    settler: Callable[[Formula, Given, Given | None, str | None], Verdict] = field(compare=False)

    @property
    def verdict(self) -> str:
        """The `evidence`, or "none" if there is no formula."""
        return self.evidence or "none"

    def __bool__(self) -> bool:
        return self.evidence == "proved"

    def settle(self, printed: Given, where: Given | None, name: str | None) -> Verdict:
        """What `equal` says of it."""
        return self.settler(self, printed, where, name)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What is assumed of the parameters, as Python text."""
        return self.scope.assumptions

    @property
    def printed(self) -> Printed:
        """The text, which is all that the second opinion sees."""
        pieces = tuple((python(piece.where), piece.shown) for piece in self.pieces)
        gaps = tuple(python(gap.where) for gap in self.gaps)
        return Printed(self.of, pieces, gaps, self.assumptions, self.scope.ranges, self.notes)

    @property
    def expression(self) -> sympy.Expr:
        """One sympy expression: a `Piecewise`, unless one piece holds everywhere."""
        if not self.pieces:
            raise InputError(f"There is no formula. {self.gaps[0].reason}")
        return sympy.Piecewise(*((piece.formula, piece.where) for piece in self.pieces))

    def at(
        self, values: Mapping[str, object] | None = None, /, **named: object
    ) -> Fraction | float:
        """The value at these parameters and this state. A list gives each of its entries.

        It is exact, unless it has a sum with no end or an unknown function gives floats.
        """
        named = {**(values or {}), **named}
        functions = {name: named.pop(name, None) for name in self.scope.unknown}
        point = spread(named)
        self._require_in_scope(point)
        given = {sympy.Symbol(name): value for name, value in point.items()}
        for piece in self.pieces:
            where = decided(piece.where, given)
            needed = (piece.formula.free_symbols | where.free_symbols) - set(given)
            if where == sympy.false:
                continue
            if self.of != "threshold_cost" and _THRESHOLD in needed:
                needed.remove(_THRESHOLD)
                if not needed:
                    given[_THRESHOLD] = _search(piece.where, where)
            if missing := sorted(s.name for s in needed if not is_label(s)):
                raise InputError(f"Give a value for {', '.join(missing)}.")
            if functions:
                return self._summed(piece.formula, point, functions)
            value = piece.formula.xreplace(given)
            if not value.is_extended_real:  # only where a parameter was left out
                raise InputError("The formula has no value there. Give every parameter.")
            return number_of(value)
        reasons = (gap.reason for gap in self.gaps if decided(gap.where, given) != sympy.false)
        raise InputError(
            f"No piece holds there. {next(reasons, 'It is not a state with a choice.')}"
        )

    def _summed(
        self, formula: sympy.Basic, point: Mapping[str, sympy.Basic], functions: Mapping[str, Any]
    ) -> Fraction | float:
        if missing := [name for name, own in functions.items() if not callable(own)]:
            raise InputError(f"Give a function for {', '.join(missing)}, such as `lambda n: n**2`.")
        seen: dict[str, dict[int, Any]] = {name: {} for name in functions}

        def call(name: str, at: Fraction) -> Any:
            seen[name][int(at)] = value = functions[name](int(at))
            return value.item() if isinstance(value, np.generic) else value

        names: dict[str, Any] = {n: number_of(x) for n, x in point.items() if x.is_number}
        names |= {name: partial(call, name) for name in functions}
        for own in (*self.scope.series, formula):
            if missing := sorted({symbol.name for symbol in own.free_symbols} - {*names}):
                raise InputError(f"Give a value for {', '.join(missing)}.")
            try:
                value = read(python(own))(names)
            except DivergentSeries:
                raise InputError(
                    f"{python(own)} diverges there, or does not settle in floats within "
                    f"{MOST_TERMS:,} terms. Give a function that grows more slowly."
                ) from None
        for assumed, text in zip(self.scope.assumed, self.assumptions, strict=True):
            calls = {own.name for own in assumed.atoms(AppliedUndef)}
            if calls & {*functions} and replace(self.printed, assumptions=(text,)).unmet(names):
                raise InputError(f"The formula assumes {text}. Derive it under other assumptions.")
        for name, shapes in self.scope.unknown.items():
            for (m, x), (n, y) in pairwise(sorted(seen[name].items())):
                if ("nondecreasing" in shapes and x > y) or ("nonincreasing" in shapes and x < y):
                    raise InputError(
                        f"The formula assumes that {name} is {' and '.join(shapes)}, but "
                        f"{name}({m}) is {x} and {name}({n}) is {y}."
                    )
        return value if isinstance(value, float) else Fraction(value)

    def _require_in_scope(self, point: Mapping[str, sympy.Basic]) -> None:
        given = {sympy.Symbol(name): value for name, value in point.items()}
        for assumed, text in zip(self.scope.assumed, self.assumptions, strict=True):
            if decided(assumed, given) == sympy.false:
                raise InputError(f"The formula assumes {text}. Derive it under other assumptions.")
        for own in self.scope.ranges:
            value, cap = point.get(own.name), point.get(own.cap or "", sympy.oo)
            if value is not None and not (admits(own, value) and (not own.cap or value <= cap)):
                raise InputError(f"The formula is for {own}, not {own.name}={point[own.name]}.")
        states = {own.name for own in self.scope.ranges}
        for name, value in spread(dict(self.scope.fixed)).items():
            if name not in states and point.get(name, value) != value:
                raise InputError(
                    f"The formula was derived with {name}={value}. To vary that, derive it with "
                    f"{name} as a symbol."
                )

    def latex(self) -> str:
        """With its pieces' conditions, the level's range and the assumptions. A fit says so."""
        levels = [own for own in self.scope.ranges if own.high is None and not own.labels]
        limits = [sympy.Ge(sympy.Symbol(own.name), own.low) for own in levels if self.of == "index"]
        limits += [
            sympy.Le(*sympy.symbols([own.name, own.cap], cls=sympy.Symbol))
            for own in levels
            if own.cap
        ]
        finite = [
            sympy.Lt(sympy.Abs(own, evaluate=False), sympy.oo, evaluate=False)
            for own in self.scope.series
        ]
        write = partial(latex, beside=[*self._parts, *limits])
        shown = ", \\; ".join(
            f"({write(own)})" if isinstance(own, sympy.Or) else write(own)
            for own in (*limits, *self.scope.assumed, *finite)
        )
        fitted = " \\qquad \\text{(fitted, not proved)}" * (self.evidence == "fitted")
        return write(self.expression) + f" \\qquad \\text{{for }} {shown}" * bool(shown) + fitted

    @property
    def _parts(self) -> list[sympy.Basic]:
        return [*self.scope.assumed, *(part for piece in self.pieces for part in piece[:2])]

    def _repr_latex_(self) -> str | None:
        return f"$\\displaystyle {self.latex()}$" if self.pieces else None

    def __str__(self) -> str:
        lines = [f"{self.evidence or 'no formula'}: {self.statement}"]
        printed = self.printed
        for where, shown in printed.pieces:
            lines += [shown] if where == "True" else [f"where {where}:", f"  {shown}"]
        for where, gap in zip(printed.gaps, self.gaps, strict=True):
            lines.append(f"No formula where {where}. " * (where != "True") + gap.reason)
        lines += [f"Not proved: that {what}." for what in self.unproved]
        return "\n  ".join([*lines, *self.notes, *self.scope.sentences])

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        """In the types of strict JSON, as `--json` prints it."""
        return {
            "of": self.of,
            "verdict": self.verdict,
            "statement": self.statement,
            "pieces": [
                {
                    "where": python(p.where),
                    "formula": python(p.formula),
                    "latex": latex(p.formula, self._parts),
                }
                for p in self.pieces
            ],
            "gaps": [{"where": python(gap.where), "reason": gap.reason} for gap in self.gaps],
            "assumptions": list(self.assumptions),
            "series": [python(own) for own in self.scope.series],
            "ranges": [str(own) for own in self.scope.ranges],
            "fixed": plain(self.scope.fixed),
            "unproved": list(self.unproved),
            "notes": list(self.notes),
        }


def spread(values: Mapping[str, object]) -> dict[str, sympy.Basic]:
    """In sympy, with each entry of a list or a mapping under its own name."""
    found: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, dict):
            found |= spread({f"{name}[{key!r}]": item for key, item in value.items()})
        elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            found |= spread({f"{name}[{k}]": item for k, item in enumerate(value)})
        else:
            found[name] = value if isinstance(value, sympy.Basic) else constant(value)
    return found


def admits(own: Range, value: sympy.Basic) -> bool:
    if own.labels:
        return value in map(constant, own.labels)
    return bool(value.is_Integer and int(value) in own)


def _search(condition: sympy.Basic, where: sympy.Basic) -> sympy.Integer:
    """The threshold that meets `where`, which is the piece's `condition` at the parameters."""
    lows = (own.rhs for own in condition.atoms(sympy.Ge) if own.lhs == _THRESHOLD)
    lowest = min((int(low) for low in lows if low.is_Integer), default=0)
    for threshold in map(sympy.Integer, islice(count(lowest), _HIGHEST_THRESHOLD)):
        if where.xreplace({_THRESHOLD: threshold}) == sympy.true:
            return threshold
    raise InputError(f"The optimal threshold is above {_HIGHEST_THRESHOLD:,}. Give `threshold=`.")
