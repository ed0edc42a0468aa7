"""Split the parameters until every sign that matters is known, and join the parts that agree."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple, TypeVar

import sympy

from mdp_core.runtime.deadline import OutOfTime
from mdp_core.symbolic import Case, Inequality
from mdp_core.symbolic.exponential_polynomials import FEWER_SYMBOLS
from mdp_core.symbolic.rational_functions import NoFormula, Ratio
from mdp_core.symbolic.signs import ParameterRegion, UndecidedSign
from mdp_verify.formulas.typed_formulas import ROOM, ratio_of

T = TypeVar("T")
TIME_RAN_OUT = NoFormula("The time ran out.", "Raise the time limit, or use fewer symbols.")
_MOST_REGIONS = 150  # tuned: those that end at all take under 60


class Span(NamedTuple):
    """States: the finite variables' values, and a range of one more variable."""

    pins: tuple[tuple[str, sympy.Basic], ...] = ()
    variable: str | None = None
    low: int = 0
    high: int | None = None

    def conditions(self, floor: int | None) -> list[sympy.Basic]:
        """In sympy. That the variable is at least `floor` goes without saying."""
        found = [sympy.Eq(sympy.Symbol(name), value) for name, value in self.pins]
        if self.variable is not None:
            level = sympy.Symbol(self.variable)
            if self.low == self.high:
                return [*found, sympy.Eq(level, self.low)]
            found += [level >= self.low] * (self.low != floor)
            found += [] if self.high is None else [level <= self.high]
        return found


class SpanFormula(NamedTuple):
    span: Span
    formula: sympy.Basic
    where: sympy.Basic = sympy.true  # what the threshold must meet, where it is left as a symbol
    threshold: sympy.Basic | None = (
        None  # the closed form that the symbol `threshold` stands for in `formula`
    )

    cap: str | None = None  # the parameter that bounds the span's variable, if any

    def caps(self) -> list[tuple[tuple[str, sympy.Basic], ...]]:
        """The cases of the cap, as pins: at the level, one above it, or any higher."""
        if self.cap is None:
            return [()]
        level = sympy.Symbol(str(self.span.variable))
        return [((self.cap, level + room),) for room in (0, 1, ROOM + 2)]

    @property
    def whole(self) -> sympy.Basic:
        """The formula with the threshold's closed form put in."""
        if self.threshold is None:
            return self.formula
        return self.formula.xreplace({sympy.Symbol("threshold"): self.threshold})


@dataclass(eq=False)
class ParameterCase:
    """The parameters that meet `facts`, with their formulas, or the reason why there are none."""

    facts: list[Inequality]
    entries: list[SpanFormula] = field(default_factory=list)
    doubts: tuple[str, ...] = ()
    reason: str = ""
    policy: str = ""  # in words, the one that a threshold stands for
    series: tuple[sympy.Basic, ...] = ()  # that must converge
    rising: str | None = None  # the variable along which the index is shown not to fall


def split(
    case: Case, names: Sequence[str], work: Callable[[ParameterRegion], T]
) -> Iterator[tuple[list[Inequality], T | NoFormula]]:
    """Regions that make up the case, each with what the work gives there."""
    waiting: list[list[Inequality]] = [[]]
    reason = NoFormula("There are too many cases.", FEWER_SYMBOLS)
    for _ in range(_MOST_REGIONS):
        if not waiting:
            return
        facts, here = waiting[0], case.given(*waiting[0])
        try:
            try:
                yield facts, work(ParameterRegion(here, names))
            except UndecidedSign as open_:
                waiting += [facts + side for side in _sides(here, open_)]
        except NoFormula as error:
            yield facts, error
        except OutOfTime:
            reason = TIME_RAN_OUT
            break
        del waiting[0]
    for facts in waiting:
        yield facts, reason


def _sides(case: Case, open_: UndecidedSign) -> list[list[Inequality]]:
    logic = case.logic
    above, below = (logic.inequality(open_.poly * side, strict=True) for side in (1, -1))
    sides = [[above], [below], [logic.negation(above), logic.negation(below)]]
    if open_.weak:
        sides = [[logic.negation(below)], [below]]
    sides = [side for side in sides if case.given(*side).possible]
    if len(sides) == 1 and all(fact in case.facts for fact in sides[0]):
        raise NoFormula(f"The sign of {open_.poly} could not be decided.", "Assume its sign.")
    return sides


def joined(case: Case, names: Sequence[str], parts: list[ParameterCase]) -> list[ParameterCase]:
    """Each part widened over its neighbours that have the same formulas, which are dropped."""

    @cache
    def region(part: ParameterCase) -> ParameterRegion:
        return ParameterRegion(case.given(*part.facts), names)

    def equations(part: ParameterCase) -> int:
        return sum(case.given(*part.facts).zero(fact.poly) for fact in part.facts)

    @cache
    def same(wide: ParameterCase, part: ParameterCase) -> bool:
        return _same(wide, part, region)

    def contains(wide: list[Inequality], facts: list[Inequality]) -> bool:
        return all(map(case.given(*facts).implies, wide))

    kept: dict[ParameterCase, list[Inequality]] = {}
    for part in sorted(parts, key=equations):
        if any(same(wide, part) and contains(own, part.facts) for wide, own in kept.items()):
            continue
        others = [other for other in parts if not same(part, other)]
        facts = list(part.facts)
        for fact in reversed(part.facts):
            rest = [other for other in facts if other != fact]
            for wider in (rest, [*rest, case.logic.inequality(fact.poly)]):
                meets = (case.given(*wider, *other.facts).possible for other in others)
                if not any(meets):
                    facts = wider
                    break
        facts = case.without_repeats(facts)
        kept = {w: own for w, own in kept.items() if not (same(part, w) and contains(facts, own))}
        kept[part] = facts

    def form(part: ParameterCase) -> list[SpanFormula]:
        """One way to write it, for all the parts that have the same formulas."""
        alike = [other for other in parts if same(part, other)]
        return next(w for w in kept if all(same(w, other) for other in alike)).entries

    return [replace(part, facts=facts, entries=form(part)) for part, facts in kept.items()]


def _same(
    wide: ParameterCase, part: ParameterCase, region_of: Callable[[ParameterCase], ParameterRegion]
) -> bool:
    """Whether the wide part's formulas are those of the other, on the other's parameters."""
    if (wide.reason, wide.doubts) != (part.reason, part.doubts):
        return False
    if wide.entries == part.entries:
        return True
    covered = {entry.span.pins for entry in wide.entries} == {e.span.pins for e in part.entries}
    try:
        return covered and all(
            any(_includes(ours, theirs, region_of(part)) for ours in wide.entries)
            for theirs in part.entries
        )
    except (NoFormula, UndecidedSign):
        return False


def _includes(ours: SpanFormula, theirs: SpanFormula, region: ParameterRegion) -> bool:
    (pins, _, low, high), span = ours.span, theirs.span
    inside = low <= span.low and (high is None or (span.high is not None and span.high <= high))
    if (pins, ours.where) != (span.pins, theirs.where) or not inside:
        return False
    poles: list[Ratio] = []
    for pin in theirs.caps():
        put = {sympy.Symbol(name): value for name, value in pin}
        sides = (own.whole.xreplace(put) for own in (ours, theirs))
        first, second = (ratio_of(region, side, *span[1:], poles) for side in sides)
        if first != second:
            return False
    upwards = (region.field.at(pole, (1, 0, span.low)) for pole in poles)
    return all(map(region.fixed_sign, upwards))
