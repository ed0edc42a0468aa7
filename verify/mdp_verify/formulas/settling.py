"""Settle a printed formula against a derived one, for all parameters."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial
from typing import Any

import sympy

from mdp_core.base.errors import InputError
from mdp_core.tracing import Case
from mdp_verify.formulas.algebra import LEVEL, NoFormula, Ratio
from mdp_verify.formulas.cases import Entry, Part, Span, split
from mdp_verify.formulas.ladder import MOST_LEVELS
from mdp_verify.formulas.reading import constant, expression, ratio_of
from mdp_verify.formulas.results import Piece, decided
from mdp_verify.formulas.signs import Region
from mdp_verify.formulas.writing import conditions, python, written
from mdp_verify.regions import sentence
from mdp_verify.verdict import Counterexample, Verdict, apart

_ROUND = (1, Fraction(1, 2), 2, Fraction(1, 4), Fraction(3, 4), 3)  # tried first, to be readable
_SAMPLES = 8  # tuned: a rational function that is not 0 is seldom 0 at even one
_LEVELS = (0, 1, 2, 3, 5, 8, 13, 21)  # above the lowest
_DIGITS = 40  # to which an irrational difference is evaluated


@dataclass
class _Finding:
    """How the two formulas compare in one region and one span of states."""

    counterexample: Counterexample | None = None
    agreeing: list[str] = field(default_factory=list)  # where they are equal all the same
    doubt: str = ""
    poles: list[str] = field(default_factory=list)


@dataclass
class Derived:
    case: Case
    names: Sequence[str]
    parts: list[Part]
    known: dict[str, Any]  # what each name in a printed formula stands for
    subject: str
    pieces: tuple[Piece, ...]
    time_limit: float

    def settle(self, printed: Any, where: Any, name: str | None) -> Verdict:
        name = name or self.subject
        statement = f"{sentence(name)} equals the formula."
        formula = expression(printed, self.known)
        if not isinstance(formula, sympy.Expr):
            raise InputError(f"{printed!r} is a condition. Give a formula.")
        among = sympy.true if where is None else expression(where, self.known)
        among = sympy.Ne(among, 0) if isinstance(among, sympy.Expr) else among
        if named := sorted({s.name for s in among.free_symbols} & {*self.names}):
            raise InputError(f"`where` is about states. Put {named[0]} in the assumptions.")
        findings = list(self._findings(formula, among, name))
        if failed := [finding.counterexample for finding in findings if finding.counterexample]:
            notes = (f"The right formula is {self._right()}.", *self._agreement(findings))
            return Verdict("fails", statement, "exact", counterexample=failed[0], notes=notes)
        doubts = [f.doubt for f in findings if f.doubt] + [
            f"The derived formula is fitted: it is not proved that {doubt}."
            for part in self.parts
            for doubt in part.doubts
        ]
        gaps = [part for part in self.parts if part.reason]
        if doubts or not findings:
            reason = [*doubts, *(gap.reason for gap in gaps), "No state meets `where`."][0]
            return Verdict("inconclusive", statement, reason=reason)
        if gaps:
            place = self._text(Region(self.case, self.names), gaps[0].facts, Span())
            reason = f"They are equal wherever a formula was derived, but not where {place}."
            return Verdict("inconclusive", statement, reason=f"{reason} {gaps[0].reason}")
        if poles := list(dict.fromkeys(pole for f in findings for pole in f.poles)):
            reason = f"They are equal, but the formula has no value where {' or '.join(poles)}."
            return Verdict("inconclusive", statement, reason=reason)
        return Verdict("holds", statement, "proved")

    def _agreement(self, findings: list[_Finding]) -> list[str]:
        places = "; or ".join(dict.fromkeys(place for f in findings for place in f.agreeing))
        if any(f.doubt for f in findings) or any(part.reason for part in self.parts):
            return [f"The two agree where {places}, and perhaps elsewhere."] * bool(places)
        return [f"The two agree only where {places}." if places else "The two agree nowhere."]

    def _right(self) -> str:
        return "; ".join(
            piece.shown + f" where {python(piece.where)}" * (piece.where != sympy.true)
            for piece in self.pieces
        )

    def _findings(self, formula: Any, among: Any, name: str) -> Iterator[_Finding]:
        deadline = time.monotonic() + self.time_limit
        for part in self.parts:
            for entry in part.entries:
                for own, printed in _narrowed(entry, formula, among):
                    work = partial(self._compare, entry=own, printed=printed, name=name)
                    for _, found in split(self.case.given(*part.facts), self.names, work, deadline):
                        yield _Finding(doubt=str(found)) if isinstance(found, NoFormula) else found

    def _compare(self, region: Region, entry: Entry, printed: Any, name: str) -> _Finding:
        span, algebra = entry.span, region.field
        printed = _branch(region, printed)
        facts = [fact for fact in region.case.facts if fact not in self.case.facts]
        here = self._text(region, facts, span)
        poles: list[Ratio] = []
        gap = None
        for derived in (entry.whole, entry.formula)[: 1 + (entry.threshold is not None)]:
            if printed == derived:
                return _Finding(agreeing=[here])
            try:
                gap = ratio_of(region, printed, *span[1:], poles)
                gap -= ratio_of(region, derived, *span[1:], [])
            except NoFormula:
                gap = None
        upwards = partial(algebra.at, level=(1, 0, span.low))
        if gap is not None and (not gap or all(region.shows(upwards(gap) * s) for s in (1, -1))):
            zeros = [zero for pole in poles for zero in self._zeros(region, pole, span, here)]
            return _Finding(agreeing=[here], poles=zeros)
        found = _Finding(self._counterexample(region, entry, printed, name))
        if gap is not None and found.counterexample:
            found.agreeing = self._zeros(region, gap, span, here)
        else:
            found.doubt = "They agree at every point tried, but could not be shown to be equal."
        return found

    def _zeros(self, region: Region, ratio: Ratio, span: Span, here: str) -> list[str]:
        """The equations under which it can vanish."""
        found = []
        for factor, power in ratio.factors()[1]:
            if power < 0 or region.fixed_sign(region.field.at(factor, (1, 0, span.low))):
                continue
            if region.field.is_fixed(factor):
                both = [region.case.logic.inequality(region.poly(factor) * s) for s in (1, -1)]
                equation = conditions(region, both)[0]
            else:
                own = written(region, factor, {LEVEL: str(span.variable)})
                number, rest = own.as_coeff_Add()
                equation = sympy.Eq(rest, -number)
            found.append(python(equation) + f" and {here}" * (here != "True"))
        return found

    def _text(self, region: Region, facts: list[Any], span: Span) -> str:
        floor = min((e.span.low for part in self.parts for e in part.entries), default=0)
        return python(sympy.And(*conditions(region, facts), *span.conditions(floor)))

    def _counterexample(
        self, region: Region, entry: Entry, printed: Any, name: str
    ) -> Counterexample | None:
        span = entry.span
        # A formula is often right at 1 and wrong beside it.
        simple = [region.case.sample(dict.fromkeys(self.names, _ROUND[k:])) for k in (0, 1)]
        top = math.inf if span.high is None else span.high
        steps = _LEVELS if entry.where == sympy.true else range(MOST_LEVELS)
        levels = [span.low + k for k in steps if span.low + k <= top] if span.variable else [0]
        for point in filter(lambda point: point is not None, [*simple, *region.fresh(_SAMPLES)]):
            assert point is not None
            for level in levels:
                state = dict(span.pins) | ({span.variable: level} if span.variable else {})
                given = {sympy.Symbol(n): constant(x) for n, x in point.items()}
                given[sympy.Symbol(span.variable or "")] = sympy.Integer(level)
                if entry.threshold is not None:
                    given[sympy.Symbol("threshold")] = entry.threshold.xreplace(given)
                ours, theirs = (side.xreplace(given) for side in (entry.formula, printed))
                if entry.where.xreplace(given) != sympy.true or not _differ(ours, theirs):
                    continue
                at = " at " * bool(state) + ", ".join(f"{n}={x}" for n, x in state.items())
                shown = apart(*(_number(side) for side in (ours, theirs)))
                text = f"{sentence(name)}{at} is {shown[0]}, not {shown[1]}."
                return Counterexample(text, variables=(state,) * bool(state), parameters=point)
        return None


def _branch(region: Region, formula: Any) -> Any:
    """With each test of the parameters settled, as it is throughout the region."""
    for test in formula.atoms(sympy.Rel):
        if {symbol.name for symbol in test.free_symbols} <= {*region.values}:
            with suppress(NoFormula):
                sign = region.sign(ratio_of(region, test.lhs - test.rhs, None, 0, 0, []))
                formula = formula.xreplace({test: test.func(sign, 0)})
    return formula


def _number(value: Any) -> Fraction | float:
    return Fraction(value.p, value.q) if value.is_Rational else float(value)


def _differ(ours: Any, theirs: Any) -> bool:
    if ours == theirs or not (theirs.is_number and theirs.is_extended_real):
        return False
    gap = ours - theirs
    return bool(gap.is_Rational or abs(gap.evalf(_DIGITS)) > 10 ** -(_DIGITS // 2))


def _narrowed(entry: Entry, formula: Any, among: Any) -> Iterator[tuple[Entry, Any]]:
    """Spans of the entry within `among`, in each of which the formula's tests are settled."""
    span = entry.span
    pins = {sympy.Symbol(name): value for name, value in span.pins}
    formula, among = decided(formula, pins), decided(among, pins)
    level = sympy.Symbol(span.variable or "")
    tests = {
        t for own in (formula, among) for t in own.atoms(sympy.Rel) if t.free_symbols == {level}
    }
    edge = span.low
    for test in tests:
        line = (test.lhs - test.rhs).as_poly(level)
        if line is None or line.degree() != 1 or line.root(0) > span.low + MOST_LEVELS:
            raise InputError(
                f"Cannot settle `{python(test)}`. Compare {level} with a small number."
            )
        edge = max(edge, math.floor(_number(line.root(0))) + 1)
    ranges: list[tuple[int, int | None]] = [(k, k) for k in range(span.low, edge)]
    for low, high in [*ranges, (edge, span.high)]:
        settled = {test: test.xreplace({level: sympy.Integer(low)}) for test in tests}
        inside = among.xreplace(settled)
        if inside not in (sympy.true, sympy.false):
            raise InputError(f"`where` cannot be settled: {python(inside)} is left.")
        if inside == sympy.true and (span.high is None or low <= span.high):
            yield entry._replace(span=span._replace(low=low, high=high)), formula.xreplace(settled)
