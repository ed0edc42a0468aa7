"""A formula, piece by piece."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import count, islice
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy

from mdp_core.base.console import printable
from mdp_core.base.errors import InputError
from mdp_verify.formulas.reading import constant
from mdp_verify.formulas.writing import python
from mdp_verify.verdict import Verdict

_THRESHOLD = sympy.Symbol("threshold")
_HIGHEST_THRESHOLD = 5_000  # tuned: the search for one takes a few seconds to get there


class Piece(NamedTuple):
    """Two sympy expressions. `shown` is the formula as it is printed."""

    where: Any
    formula: Any
    shown: str


class Gap(NamedTuple):
    """Parameters at which no formula was found."""

    where: Any
    reason: str


@printable
@dataclass(frozen=True, repr=False)
class Formula:
    """A closed form. It is true only when it is proved.

    `verdict` is "proved", "fitted" (confirmed exactly at fresh points, with `unproved` left open)
    or "none". It is about the `pieces`; `gaps` has the parameters that they leave out.
    """

    of: str
    verdict: Literal["proved", "fitted", "none"]
    pieces: tuple[Piece, ...]
    gaps: tuple[Gap, ...]
    assumptions: tuple[str, ...]
    unproved: tuple[str, ...]
    statement: str
    notes: tuple[str, ...]
    settle: Callable[[Any, Any, str | None], Verdict] = field(compare=False)  # serves `equal`

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    @property
    def expression(self) -> Any:
        """One sympy expression: a `Piecewise`, unless one piece holds everywhere."""
        if not self.pieces:
            raise InputError(f"There is no formula. {self.gaps[0].reason}")
        return sympy.Piecewise(*((piece.formula, piece.where) for piece in self.pieces))

    def at(self, values: dict[str, Any] | None = None, /, **named: Any) -> Fraction | float:
        """The exact value at these parameters and this state. A list gives each of its entries."""
        given = {sympy.Symbol(n): v for n, v in spread({**(values or {}), **named}).items()}
        for piece in self.pieces:
            where = decided(piece.where, given)
            needed = (piece.formula.free_symbols | where.free_symbols) - set(given)
            if where == sympy.false:
                continue
            if self.of != "threshold_cost" and _THRESHOLD in needed:
                needed.remove(_THRESHOLD)
                if not needed:
                    given[_THRESHOLD] = _search(where)
            if missing := sorted(s.name for s in needed if s.name.isidentifier() or "[" in s.name):
                raise InputError(f"Give a value for {', '.join(missing)}.")
            value = piece.formula.xreplace(given)
            return Fraction(value.p, value.q) if value.is_Rational else float(value)
        reasons = (gap.reason for gap in self.gaps if decided(gap.where, given) != sympy.false)
        raise InputError(
            f"No piece holds there. {next(reasons, 'It is not a state with a choice.')}"
        )

    def latex(self) -> str:
        return str(sympy.latex(self.expression))

    def _repr_latex_(self) -> str | None:
        return f"$\\displaystyle {self.latex()}$" if self.pieces else None

    def __str__(self) -> str:
        lines = [f"{'no formula' if self.verdict == 'none' else self.verdict}: {self.statement}"]
        for piece in self.pieces:
            everywhere = piece.where == sympy.true
            lines += (
                [piece.shown]
                if everywhere
                else [f"where {python(piece.where)}:", f"  {piece.shown}"]
            )
        for gap in self.gaps:
            place = "" if gap.where == sympy.true else f"No formula where {python(gap.where)}. "
            lines.append(place + gap.reason)
        lines += [f"Not proved: that {what}." for what in self.unproved]
        lines += self.notes
        if self.assumptions:
            lines.append(f"Assuming {', '.join(self.assumptions)}.")
        return "\n  ".join(lines)

    __repr__ = __str__

    def to_dict(self) -> dict[str, Any]:
        return {
            "of": self.of,
            "verdict": self.verdict,
            "pieces": [
                {
                    "where": python(p.where),
                    "formula": python(p.formula),
                    "latex": sympy.latex(p.formula),
                }
                for p in self.pieces
            ],
            "gaps": [{"where": python(gap.where), "reason": gap.reason} for gap in self.gaps],
            "assumptions": list(self.assumptions),
            "unproved": list(self.unproved),
            "notes": list(self.notes),
        }


def spread(values: dict[str, Any]) -> dict[str, Any]:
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


def decided(formula: Any, given: dict[Any, Any]) -> Any:
    """With the values put in, and two labels equal only if they are the same."""

    def between_labels(part: Any) -> bool:
        equation = isinstance(part, sympy.Eq | sympy.Ne)
        return equation and all(side.is_Symbol and side.name[0] in "'\"" for side in part.args)

    return formula.xreplace(given).replace(between_labels, lambda e: sympy.S(type(e) is sympy.Ne))


def _search(where: Any) -> Any:
    for threshold in map(sympy.Integer, islice(count(), _HIGHEST_THRESHOLD)):
        if where.xreplace({_THRESHOLD: threshold}) == sympy.true:
            return threshold
    raise InputError(f"The optimal threshold is above {_HIGHEST_THRESHOLD:,}.")
