"""Decide whether a printed formula equals a derived one, for all parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import product

import sympy

from mdp_core.runtime.deadline import OutOfTime, time_limited
from mdp_core.runtime.errors import InputError, withdrawn
from mdp_core.second_opinion.reading import Names
from mdp_core.symbolic import Case
from mdp_core.symbolic.exponential_polynomials import LEVEL
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.logic import Inequality
from mdp_core.symbolic.rational_functions import NoFormula, Ratio
from mdp_core.symbolic.signs import ParameterRegion
from mdp_verify.formulas.case_splitting import TIME_RAN_OUT, ParameterCase, Span, SpanFormula, split
from mdp_verify.formulas.quasi_birth_death import MOST_LEVELS
from mdp_verify.formulas.results import Formula
from mdp_verify.formulas.second_opinion.cross_check import compared
from mdp_verify.formulas.second_opinion.examples import MonotoneExample, examples
from mdp_verify.formulas.second_opinion.printed import THRESHOLD, Point, Range
from mdp_verify.formulas.second_opinion.series import read
from mdp_verify.formulas.simplification import conditions, python, written
from mdp_verify.formulas.typed_formulas import (
    ROOM,
    Given,
    Need,
    Typed,
    called,
    constant,
    decided,
    is_function,
    is_label,
    is_unknown,
    needs_of,
    number_of,
    ratio_of,
    terms_of,
    typed,
)
from mdp_verify.state_regions import sentence
from mdp_verify.verdict import Counterexample, Verdict, apart

_ROUND = (1, Fraction(1, 2), 2, Fraction(1, 4), Fraction(3, 4), 3)  # tried first, to be readable
_SAMPLES = 8  # tuned: a rational function that is not 0 is seldom 0 at even one
_LEVELS = (0, 1, 2, 3, 5, 8, 13, 21)  # above the lowest
_SUMMED_LEVELS = 3  # tuned: of those, where each takes a sum with no end
_ON_NUMBERS = {name: getattr(math, name) for name in ("sqrt", "log", "exp", "floor", "ceil")}
_MOST_TERMS = 10_000  # tuned: one step of the algebra cannot be stopped, and takes a second at this
_DIGITS = 40  # to which an irrational difference is evaluated
_ROUNDING = 1e-7  # relative, of a sum with no end


@dataclass
class _Finding:
    """How the two formulas compare in one region and one span of states."""

    counterexample: Counterexample | None = None
    agreeing: list[str] = field(default_factory=list)  # where they are equal all the same
    doubt: str = ""


def unsettled(found: Formula, printed: Given, where: Given | None, name: str | None) -> Verdict:
    """What `equal` says where no formula was derived."""
    statement = f"{sentence(name or found.statement.removesuffix('.'))} equals the formula."
    return Verdict("inconclusive", statement, reason=found.gaps[0].reason)


@dataclass
class DerivedFormula:
    case: Case
    names: Sequence[str]
    parts: list[ParameterCase]
    known: dict[str, sympy.Basic]  # what each name in a printed formula stands for
    subject: str
    starts: Sequence[Point]  # for the second opinion
    remarks: Sequence[str]  # on what that did not confirm
    time_limit: float

    @interruptible()
    def settle(
        self, found: Formula, printed: Given, where: Given | None, name: str | None
    ) -> Verdict:
        formula = typed(printed, self.known)
        if not isinstance(formula.expression, sympy.Expr):
            raise InputError(f"{printed!r} is a condition. Give a formula.")
        parts = [formula.expression, *(need.part for need in formula.needs)]
        own = (terms_of(piece.formula)[1] for piece in found.pieces)
        if max(terms_of(part)[1] for part in parts) > (most := max([_MOST_TERMS, *own])):
            raise InputError(
                f"Multiplied out, the formula may have over {most:,} terms. Lower its powers."
            )
        among, needs = typed(True if where is None else where, self.known)
        if varying := [
            need
            for need in self._binding(found, needs)
            if not (need.part.is_number and need.part > 0)
        ]:
            raise InputError(f"`where` has no value if {_broken(varying[0])}. Multiply it out.")
        among = sympy.Ne(among, 0) if isinstance(among, sympy.Expr) else among
        if named := sorted({s.name for s in among.free_symbols} & {*self.names}):
            raise InputError(f"`where` is about states. Put {named[0]} in the assumptions.")
        capless = " with no cap" * found.statement.endswith(" with no cap.")
        place = (
            "" if where is None else f" where {where if isinstance(where, str) else python(among)}"
        )
        statement = f"{sentence(name or self.subject + capless)} equals the formula{place}."
        statement = " ".join([statement, *found.scope.sentences])
        try:
            with time_limited(self.time_limit):
                findings = list(
                    self._findings(found, formula.expression, among, name or self.subject)
                )
                if failed := [own.counterexample for own in findings if own.counterexample]:
                    notes = (f"The right formula is {_right(found)}.", *self._agreement(findings))
                    wrong = Verdict("fails", statement, counterexample=failed[0], notes=notes)
                    if found.scope.series:
                        return replace(wrong, evidence="within", tolerance=_ROUNDING)
                    return replace(wrong, evidence="exact")
                reason = (
                    self._undefined(found, formula, among)
                    or self._doubt(found, findings)
                    or self._second_opinion(found, printed, where)
                )
        except OutOfTime:
            reason = str(TIME_RAN_OUT)
        if reason:
            return Verdict("inconclusive", statement, reason=reason)
        return Verdict("holds", statement, "proved", notes=tuple(self.remarks))

    def _doubt(self, found: Formula, findings: list[_Finding]) -> str:
        doubts = [f.doubt for f in findings if f.doubt] + [
            f"The derived formula is fitted: it is not proved that {doubt}."
            for doubt in found.unproved
        ]
        gaps = [part for part in self.parts if part.reason]
        if doubts or not findings:
            return [*doubts, *(gap.reason for gap in gaps), "No state meets `where`. Widen it."][0]
        if not gaps:
            return ""
        place = self._text(ParameterRegion(self.case, self.names), gaps[0].facts, Span())
        reason = f"They are equal wherever a formula was derived, but not where {place}."
        return f"{reason} {gaps[0].reason}"

    def _binding(self, found: Formula, needs: Sequence[Need]) -> list[Need]:
        """Less those on the base of a power whose exponent is whole."""
        fixed = {name for name, own in self.known.items() if own.is_Integer}
        states = (own for own in found.scope.ranges if all(type(x) is int for x in own.labels))
        whole = {THRESHOLD, *fixed, *(own.name for own in states)}
        whole |= self.case.logic.whole.intersection(self.names)
        return [
            need
            for need in dict.fromkeys(needs)
            if not (need.unless_whole and need.unless_whole <= whole)
        ]

    def _undefined(self, found: Formula, formula: Typed, among: sympy.Basic) -> str:
        """Where the formula, as it was typed, may have no value."""
        places = []
        for need, part in product(self._binding(found, formula.needs), self.parts):
            guarded = sympy.Piecewise((need.part, need.guard), (1, True))
            for entry in part.entries:
                if need._replace(guard=sympy.true) in needs_of(entry.formula + entry.whole):
                    continue  # the derived formula needs it too, and has a value
                for own, narrowed in _narrowed(entry, guarded, among, found.scope.ranges):
                    work = partial(self._lacking, span=own.span, part=narrowed, need=need)
                    for _, lacks in split(self.case.given(*part.facts), self.names, work):
                        if lacks is TIME_RAN_OUT:
                            raise OutOfTime
                        places += [_broken(need)] if isinstance(lacks, NoFormula) else lacks
        if not places:
            return ""
        return (
            f"The formula may have no value where {' or '.join(dict.fromkeys(places))}. "
            "Cancel that, or treat it apart with `if`."
        )

    def _lacking(
        self, region: ParameterRegion, span: Span, part: sympy.Basic, need: Need
    ) -> list[str]:
        with suppress(NoFormula):  # a test that the sign makes needless is left unsettled
            if self._meets(region, span, _first_branch(part), need):
                return []
        if self._meets(region, span, _branch(region, part), need):
            return []
        facts = [fact for fact in region.case.facts if fact not in self.case.facts]
        here = self._text(region, facts, span)
        return [_broken(need) + f" and {here}" * (here != "True")]

    def _meets(self, region: ParameterRegion, span: Span, part: sympy.Basic, need: Need) -> bool:
        own = region.field.at(ratio_of(region, part, *span[1:], []), (1, 0, span.low))
        if need.kind == "nonzero":
            return bool(region.fixed_sign(own))
        return region.shows(own, strict=need.kind == "positive")

    def _second_opinion(self, found: Formula, printed: Given, where: Given | None) -> str:
        fixed = {
            name: read(own.name)({}) if is_label(own) else number_of(own)
            for name, own in self.known.items()
            if is_label(own) or (own.is_number and not is_unknown(own))
        }
        ours, among = (
            _evaluator(given, fixed) for given in (printed, True if where is None else where)
        )
        agreed, undefined, disagreement = compared(found.printed, self.starts, ours, among)
        if disagreement:
            return withdrawn(f"The formula was evaluated as typed. {disagreement}")
        if undefined:
            return f"The formula was evaluated as typed. {undefined} Treat that case apart."
        return "" if agreed else "The formula could not be evaluated at any point. Give it as text."

    def _agreement(self, findings: list[_Finding]) -> list[str]:
        places = "; or ".join(dict.fromkeys(place for f in findings for place in f.agreeing))
        if any(f.doubt for f in findings) or any(part.reason for part in self.parts):
            return [f"The two agree where {places}, and perhaps elsewhere."] * bool(places)
        return [f"The two agree only where {places}." if places else "The two agree nowhere."]

    def _findings(
        self, found: Formula, formula: sympy.Basic, among: sympy.Basic, name: str
    ) -> Iterator[_Finding]:
        for part in self.parts:
            for entry in part.entries:
                for own, printed in _narrowed(entry, formula, among, found.scope.ranges):
                    work = partial(
                        self._compare,
                        entry=own,
                        printed=printed,
                        name=name,
                        unknown=found.scope.unknown,
                    )
                    for _, each in split(self.case.given(*part.facts), self.names, work):
                        yield _Finding(doubt=str(each)) if isinstance(each, NoFormula) else each

    def _compare(
        self,
        region: ParameterRegion,
        entry: SpanFormula,
        printed: sympy.Basic,
        name: str,
        unknown: Mapping[str, Sequence[str]],
    ) -> _Finding:
        span, algebra = entry.span, region.field
        printed = _branch(region, printed)
        facts = [fact for fact in region.case.facts if fact not in self.case.facts]
        here = self._text(region, facts, span)
        gap = None
        for derived in (entry.whole, entry.formula)[: 1 + (entry.threshold is not None)]:
            if printed == derived:
                return _Finding(agreeing=[here])
            try:
                gap = -ratio_of(region, derived, *span[1:], [])
                series = _series(region)
                gap += ratio_of(region, printed, *span[1:], [])
                gap = gap if _series(region) == series else None  # another may diverge
            except NoFormula:
                gap = None
        upwards = partial(algebra.at, level=(1, 0, span.low))
        if gap is not None and (not gap or all(region.shows(upwards(gap) * s) for s in (1, -1))):
            return _Finding(agreeing=[here])
        found = _Finding(self._counterexample(region, entry, printed, name, unknown))
        if gap is not None and found.counterexample and not unknown:
            found.agreeing = self._zeros(region, gap, span, here)
        else:
            found.doubt = (
                "They agree at every point tried at which the formula has a value, but could not "
                "be shown to be equal. Write it with + - * / and whole powers alone."
            )
        return found

    def _zeros(self, region: ParameterRegion, ratio: Ratio, span: Span, here: str) -> list[str]:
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

    def _text(self, region: ParameterRegion, facts: list[Inequality], span: Span) -> str:
        floor = min((e.span.low for part in self.parts for e in part.entries), default=0)
        return python(sympy.And(*conditions(region, facts), *span.conditions(floor)))

    def _counterexample(
        self,
        region: ParameterRegion,
        entry: SpanFormula,
        printed: sympy.Basic,
        name: str,
        unknown: Mapping[str, Sequence[str]],
    ) -> Counterexample | None:
        span = entry.span
        # A formula is often right at 1 and wrong beside it.
        simple = [region.case.sample(dict.fromkeys(self.names, _ROUND[k:])) for k in (0, 1)]
        top = math.inf if span.high is None else span.high
        steps: Sequence[int] = _LEVELS if entry.where == sympy.true else range(MOST_LEVELS)
        steps = steps[: _SUMMED_LEVELS if unknown else None]
        levels = [span.low + k for k in steps if span.low + k <= top] if span.variable else [0]
        for point in filter(
            lambda point: point is not None, [*simple, *region.fresh(1 if unknown else _SAMPLES)]
        ):
            assert point is not None
            for level, functions in product(levels, _tried(unknown)):
                state = dict(span.pins) | ({span.variable: level} if span.variable else {})
                given = {sympy.Symbol(span.variable or ""): sympy.Integer(level), ROOM: sympy.S.One}
                if entry.cap:
                    point[entry.cap] = Fraction(int(sympy.S(state.pop(entry.cap)).xreplace(given)))
                if unknown and not _allows(region.case, point | functions):
                    continue
                given |= {sympy.Symbol(n): constant(x) for n, x in point.items()}
                if entry.threshold is not None:
                    given[sympy.Symbol("threshold")] = entry.threshold.xreplace(given)
                ours, theirs = (
                    _valued(side, given, functions) for side in (entry.formula, printed)
                )
                if entry.where.xreplace(given) != sympy.true or not _differ(ours, theirs):
                    continue
                at = " at " * bool(state) + ", ".join(f"{n}={x}" for n, x in state.items())
                shown = apart(*(number_of(side) for side in (ours, theirs)))
                text = f"{sentence(name)}{at} is {shown[0]}, not {shown[1]}."
                return Counterexample(
                    text, variables=(state,) * bool(state), parameters=point | functions
                )
        return None


def _series(region: ParameterRegion) -> int:
    return sum(own.line is None for own in region.field.sums.values())


def _tried(unknown: Mapping[str, Sequence[str]]) -> list[dict[str, MonotoneExample]]:
    each = product(*map(examples, unknown.values()))
    return [dict(zip(unknown, own, strict=True)) for own in each]


def _allows(case: Case, point: Names) -> bool:
    clauses = [*zip(case.facts), *case.logic.clauses]
    return all(any(fact.holds(point) for fact in clause) for clause in clauses)


def _valued(
    formula: sympy.Basic, given: Mapping[sympy.Basic, sympy.Basic], functions: Names
) -> sympy.Basic:
    """At these values of its symbols, and with these in the place of the unknown functions."""
    if not (functions and isinstance(formula, sympy.Expr)):
        return formula.xreplace(given)
    names = {str(s.name): number_of(x) for s, x in given.items() if x.is_number}
    try:
        value = read(python(formula))({**_ON_NUMBERS, **names, **functions})
    except (ArithmeticError, ValueError, TypeError, KeyError):
        return sympy.nan
    return sympy.Float(value) if isinstance(value, float) else sympy.sympify(value)


def _branch(region: ParameterRegion, formula: sympy.Basic) -> sympy.Basic:
    """With each test of the parameters settled, as it is throughout the region."""
    for test in formula.atoms(sympy.Rel):
        if {symbol.name for symbol in test.free_symbols} <= {*region.values}:
            with suppress(NoFormula):
                sign = region.sign(ratio_of(region, test.lhs - test.rhs, None, 0, 0, []))
                formula = formula.xreplace({test: test.func(sign, 0)})
    return formula


def _first_branch(formula: sympy.Basic) -> sympy.Basic:
    """What a need is about, whatever its guard."""
    if not isinstance(formula, sympy.Piecewise):
        return formula
    others = {own for own, _ in formula.args} - {sympy.S.One}
    return others.pop() if len(others) == 1 else formula


def _broken(need: Need) -> str:
    sign = {"nonzero": "==", "nonnegative": "<", "positive": "<="}[need.kind]
    return f"{python(need.part)} {sign} 0"


def _right(found: Formula) -> str:
    pieces = found.printed.pieces
    return "; ".join(shown + f" where {where}" * (where != "True") for where, shown in pieces)


def _evaluator(given: Given, fixed: Mapping[str, object]) -> Callable[[Names], object]:
    """The formula at numbers, step by step as it was typed, with no algebra."""

    def value(names: Names) -> object:
        names = {**fixed, **names}
        if isinstance(given, str):
            return read(given)({**_ON_NUMBERS, **names})
        found = given
        functions = {name: own for name, own in names.items() if callable(own)}
        if is_function(given):
            # sympy's numbers stay exact under any operation, as the symbols did.
            numbers = {name: constant(own) for name, own in names.items()}
            found = called(given, numbers | {name: sympy.Function(name) for name in functions})
        if not isinstance(found, sympy.Basic):
            return found
        symbols = (symbol for symbol in found.free_symbols if not is_label(symbol))
        at = {symbol: constant(names[symbol.name]) for symbol in symbols}
        found = _valued(found, at, functions) if functions else decided(found, at).doit()
        return number_of(found) if isinstance(found, sympy.Expr) else bool(found)

    return value


def _differ(ours: sympy.Basic, theirs: sympy.Basic) -> bool:
    if ours == theirs or not (theirs.is_number and theirs.is_extended_real):
        return False
    gap = ours - theirs
    if gap.is_Float or ours.is_Float or theirs.is_Float:
        return bool(ours.is_finite and abs(gap) > _ROUNDING * (1 + abs(ours)))
    return bool(gap.is_Rational or abs(gap.evalf(_DIGITS)) > 10 ** -(_DIGITS // 2))


def _narrowed(
    entry: SpanFormula, formula: sympy.Basic, among: sympy.Basic, ranges: Sequence[Range]
) -> Iterator[tuple[SpanFormula, sympy.Basic]]:
    """Spans of the entry within `among`, in each of which the formula's tests are settled."""
    used = {symbol.name for symbol in formula.free_symbols | among.free_symbols}
    used -= {entry.span.variable, *dict(entry.span.pins)}
    free = [[(own.name, constant(x)) for x in own.values(0)] for own in ranges if own.name in used]
    for pins, cap in product(product(*free), entry.caps()):
        span = entry.span._replace(pins=entry.span.pins + pins + cap)
        own = entry._replace(span=span, formula=_capped(entry.formula, cap))
        yield from _by_level(own, _capped(formula, cap), among)


def _capped(formula: sympy.Basic, cap: Sequence[tuple[str, sympy.Basic]]) -> sympy.Basic:
    """With the cap written in the level, and the tests that this settles."""
    if not cap:
        return formula
    formula = formula.xreplace({sympy.Symbol(name): value for name, value in cap})
    return formula.replace(
        lambda part: part.is_Relational,
        lambda test: test.func(sympy.expand(test.lhs - test.rhs), 0),
    )


def _by_level(
    entry: SpanFormula, formula: sympy.Basic, among: sympy.Basic
) -> Iterator[tuple[SpanFormula, sympy.Basic]]:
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
                f"Cannot settle `{python(test)}`. Compare {level} itself with a number of at most "
                f"{span.low + MOST_LEVELS}."
            )
        edge = max(edge, math.floor(number_of(line.root(0))) + 1)
    ranges: list[tuple[int, int | None]] = [(k, k) for k in range(span.low, edge)]
    for low, high in [*ranges, (edge, span.high)]:
        settled = {test: test.xreplace({level: sympy.Integer(low)}) for test in tests}
        inside = among.xreplace(settled)
        if inside not in (sympy.true, sympy.false):
            raise InputError(
                f"Cannot settle `{python(inside)}` in `where`. Compare a variable with a number."
            )
        if inside == sympy.true and (span.high is None or low <= span.high):
            yield entry._replace(span=span._replace(low=low, high=high)), formula.xreplace(settled)
