"""A region of the parameters, and the signs that functions keep in it.

A function here is taken at every whole level and threshold from 0 up, and for every unknown
function of the shape that is assumed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from fractions import Fraction
from itertools import product
from random import Random

from flint import fmpq

from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.rationals import to_fraction
from mdp_core.symbolic import Case, Inequality, Poly
from mdp_core.symbolic.bernstein import Bound, keeps_sign
from mdp_core.symbolic.exponential_polynomials import (
    FEWER_SYMBOLS,
    LEVEL,
    THRESHOLD,
    Field,
    Sum,
    collect,
)
from mdp_core.symbolic.logic import Logic
from mdp_core.symbolic.polynomials import Call
from mdp_core.symbolic.rational_functions import NoFormula, Ratio, RationalFunction
from mdp_core.symbolic.step_functions import at_steps

Sample = dict[str, Fraction]
UNKNOWN_KIND = "The known kinds of formula"
_SAMPLES, _FRESH_SAMPLES = 3, 12  # tuned: to steer the search, and to confirm what is not proved
_NEAR, _FAR = (0, 1, 4), (0, 1, 2, 3, 5, 8, 13, 21, 55)  # the levels and thresholds for each
_DRAWS = 10  # tuned: values to try for a symbol before z3 picks one
_PRIME = 101  # the denominator of a draw, so that it is seldom a special value
_UNROLLED = 2  # tuned: how many first terms an induction may take one by one
_MOST_STEPS = 1_500  # tuned: for one inequality; those that end at all take under 200


class UndecidedSign(Exception):
    """The answer depends on this polynomial's sign; if `weak`, only on whether it is negative."""

    def __init__(self, poly: Poly, weak: bool = False):
        self.poly, self.weak = poly, weak


class Refuted(NoFormula):
    """An inequality that the formula needs is false."""


def draw(case: Case, names: Sequence[str], rng: Random) -> Sample | None:
    def wish(name: str) -> Fraction:
        if name in case.logic.whole:
            return Fraction(rng.randint(1, 9))
        return Fraction(rng.randint(1, _PRIME - 1), _PRIME) * rng.choice((1, 1, 1, 4, 16, -1))

    order = rng.sample(list(names), len(names))
    return case.sample({name: [wish(name) for _ in range(_DRAWS)] for name in order})


def monotone_functions(logic: Logic) -> dict[str, int]:
    """The unknown functions that are nondecreasing, with 1, or nonincreasing, with −1."""
    return {
        name: direction
        for name, function in logic.functions.items()
        for shape, direction in (("nonincreasing", -1), ("nondecreasing", 1))
        if shape in function.shapes and not function.formula
    }


class ParameterRegion:
    """The parameters that meet `case`. One that an equation fixes is replaced by its value.

    `doubts` gathers what was confirmed at fresh points, but not proved, and `series`
    the sums with no end that must converge.
    """

    def __init__(self, case: Case, names: Sequence[str]):
        self.case, self.field = case, Field(names, monotone_functions(case.logic))
        self.values = {name: self.field.generator(self.field.place(name)) for name in names}
        self.doubts: list[str] = []
        self.series: list[Sum] = []
        on_time()
        self._rng = Random(0)
        self.samples = self.fresh(_SAMPLES)
        self._fresh: list[Sample] = []
        self._arguments: dict[tuple[int, ...], tuple[Sample, list[fmpq]]] = {}
        self._known: dict[tuple[Ratio, bool], bool] = {}
        self._steps = 0
        self._bounds: list[Bound] = []
        for fact in case.facts:
            if not fact.strict and not fact.body.calls and case.zero(fact.poly):
                self._eliminate(self.ratio(fact.poly))
        self._bounds = list(self._read_bounds())

    def _read_bounds(self) -> Iterator[Bound]:
        """Each fact, solved for each parameter in which it is linear."""
        for fact in self.case.facts:
            if fact.body.calls or (own := self.ratio(fact.poly)).below != 1:
                continue
            for k in sorted(own.generators):
                parts = collect(own.above, [k])
                if max(parts) == (1,) and (sign := self.fixed_sign(RationalFunction(parts[1,]))):
                    above = -sign * parts.get((0,), self.field.zero.above)
                    yield Bound(k, sign < 0, above, sign * parts[1,], fact.strict)

    @property
    def has_symbols(self) -> bool:
        return any(value.generators for value in self.values.values())

    def within(self, facts: Sequence[Inequality]) -> ParameterRegion:
        """A part of the region, with the same field and the same list of doubts."""
        if not facts:
            return self
        part = copy(self)
        part.case, part._known, part._fresh = self.case.given(*facts), {}, []
        part.samples = part.fresh(_SAMPLES)
        return part

    def fresh(self, count: int) -> list[Sample]:
        drawn = (draw(self.case, self.field.parameters, self._rng) for _ in range(count))
        if not (found := [point for point in drawn if point is not None]):
            raise NoFormula("No rational values of the parameters were found here.", FEWER_SYMBOLS)
        return found

    def _eliminate(self, zero: Ratio) -> None:
        field = self.field
        for k in sorted(zero.generators, reverse=True):
            parts = collect(zero.above, [k])
            if max(parts) == (1,) and self.fixed_sign(slope := RationalFunction(parts[1,])):
                value = field.generator(k) - RationalFunction(zero.above) / slope
                self.values = {n: field.substitute(v, k, value) for n, v in self.values.items()}
                return

    def ratio(self, poly: Poly, state: Mapping[str, Ratio] | None = None, lowest: int = 0) -> Ratio:
        """A trace's polynomial, with `state` for the state's variables, from a level upwards."""
        values = {**self.values, **(state or {})}
        return poly.mapped(
            self.field.number,
            lambda name: (
                self._call(name, state, lowest) if isinstance(name, Call) else values[name]
            ),
        )

    def _call(self, call: Call, state: Mapping[str, Ratio] | None, lowest: int) -> Ratio:
        function = self.case.logic.functions[call.function]
        argument = self.ratio(call.argument, state, lowest)
        if function.exponent is not None:
            return self.raised(argument, self.ratio(function.exponent))
        if call.function in self.field.monotone:
            return self.field.sum(call.function, None, self.field.line(argument))
        if function.base is None:
            raise NoFormula(
                f"{call.function} is an unknown function.",
                "Assume that it is nondecreasing or nonincreasing, or give it as a formula.",
            )
        return self.raised(self.ratio(function.base), argument, lowest)

    def raised(self, base: Ratio, exponent: Ratio, lowest: int = 0) -> Ratio:
        """A power whose exponent is a whole number, or whole multiples of level and threshold."""
        field, result = self.field, self.field.one
        if not base and self.shows(field.at(exponent, (1, 0, lowest)), strict=True):
            return base
        for degrees, part in collect(exponent.above, field.variables).items():
            times = self.number(RationalFunction(part, exponent.below))
            varying = any(degrees) and not field.is_fixed(base)
            if times is None or times.denominator != 1 or sum(degrees) > 1 or varying:
                raise NoFormula(
                    "An exponent is a parameter, or is not whole.", "Give it a whole value."
                )
            own = self.power(base, field.variables[degrees.index(1)]) if any(degrees) else base
            result *= own ** int(times)
        return result

    def power(self, base: Ratio, variable: int = LEVEL) -> Ratio:
        if not (sign := self.sign(base)):
            raise NoFormula(
                "The base of a power is 0.", "Assume that it is not, or derive that case apart."
            )
        field = self.field
        return field.power(field.number(sign), variable) * field.power(base * sign, variable)

    def number(self, ratio: Ratio) -> Fraction | None:
        return None if ratio.generators else self.value(ratio)

    def value(
        self,
        ratio: Ratio,
        point: Sample | None = None,
        level: int = 0,
        threshold: int = 0,
        index: int = 0,
    ) -> Fraction | None:
        """At a sample, by default the first. None at a pole."""
        point = self.samples[0] if point is None else point
        key = (id(point), level, threshold, index, len(self.field.bases), len(self.field.sums))
        if key not in self._arguments:  # the point is kept, so that its id stays its own
            self._arguments[key] = point, self.field.arguments(point, level, threshold, index)
        arguments = self._arguments[key][1]
        below = ratio.below(*arguments)
        return to_fraction(ratio.above(*arguments) / below) if below else None

    def poly(self, ratio: Ratio) -> Poly:
        """The numerator of a function of the parameters, for z3."""
        name = self.field.name
        return Poly(
            {
                tuple(sorted(name(k) for k, d in enumerate(exponents) for _ in range(d))): (
                    to_fraction(coefficient)
                )
                for exponents, coefficient in ratio.above.terms()
            }
        )

    def sign(self, ratio: Ratio) -> int:
        """The one sign of a function of the parameters; `UndecidedSign` if it has several."""
        if not ratio:
            return 0
        self._require_known(ratio)
        number, factors = ratio.factors()
        result = 1 if number > 0 else -1
        for factor, power in factors:
            if not (own := self.fixed_sign(factor)):
                if self.case.zero(self.poly(factor)):
                    raise NoFormula(
                        "The parameters meet an equation that cannot be solved.", FEWER_SYMBOLS
                    )
                raise UndecidedSign(self.poly(factor))
            result *= own ** abs(power)
        return result

    def _require_known(self, ratio: Ratio) -> None:
        for own in self.field.in_sums(ratio)[1]:
            raise NoFormula(
                f"The answer depends on the values of {own.function}.",
                "Ask for the index or a threshold's cost, or give it as a formula.",
            )

    def fixed_sign(self, ratio: Ratio) -> int:
        """1 or −1 if it is shown to have that sign throughout, and else 0."""
        return next((sign for sign in (1, -1) if self.shows(ratio * sign, strict=True)), 0)

    def essential(self, ratio: Ratio) -> Ratio:
        """A polynomial with the same sign, without the factors whose own sign is known."""
        if not ratio:
            return ratio
        number, factors = ratio.factors()
        result = self.field.number(1 if number > 0 else -1)
        for factor, power in factors:
            own = self.fixed_sign(factor)
            if not own and power < 0 and self.field.is_fixed(factor):
                own = self.sign(factor)
            result *= own ** abs(power) if own else factor ** abs(power)
        return result

    def condition(self, ratio: Ratio, strict: bool = False) -> Inequality:
        """That a function of the parameters is not negative, or is positive."""
        self._require_known(ratio)
        return self.case.logic.inequality(self.poly(self.essential(ratio)), strict)

    def require(self, ratio: Ratio, what: str, strict: bool = False) -> None:
        """Prove that it is not negative; or else confirm that at fresh points, and note a doubt."""
        if self.shows(ratio, strict):
            return
        if self.field.has_sums(ratio):
            self.require(self.field.in_sums(ratio)[0], what, strict)
            for part in at_steps(self.field, ratio):
                self.require(part, what)
            return
        corner = self.field.at(ratio, (0, 0, 0), (0, 0, 0), (0, 0, 0))
        first = self.condition(corner, strict)
        if (known := self.case.decides(first)) is None:
            raise UndecidedSign(first.poly, weak=not strict)
        self._fresh = self._fresh or self.fresh(_FRESH_SAMPLES)
        if not known or not self._plausible(ratio, strict, self._fresh, _FAR):
            raise Refuted(f"{UNKNOWN_KIND} need that {what}, and that is false.")
        self.doubts.append(what)

    def require_nonzero(self, ratio: Ratio, what: str) -> None:
        for factor, _ in ratio.factors()[1]:
            if not self.fixed_sign(factor):
                sign = self.sign(self.field.at(factor, (0, 0, 0), (0, 0, 0)))
                self.require(factor * sign, what, strict=True)

    def shows(self, ratio: Ratio, strict: bool = False) -> bool:
        """Whether it is proved to be non-negative, or positive."""
        if self.field.has_sums(ratio):
            try:
                known = self.field.in_sums(ratio)[0]
                return self.shows(known, strict) and all(
                    map(self.shows, at_steps(self.field, ratio))
                )
            except NoFormula:
                return False
        self._steps = 0
        return self._shows(ratio, strict, _UNROLLED)

    def _plausible(
        self, ratio: Ratio, strict: bool, points: Sequence[Sample], grid: Sequence[int]
    ) -> bool:
        axes = [grid if self.field.varies(ratio, v) else (0,) for v in self.field.variables]
        values = (self.value(ratio, p, *own) for p in points for own in product(*axes))
        return all(v is not None and (v > 0 if strict else v >= 0) for v in values)

    def _shows(self, ratio: Ratio, strict: bool, unroll: int) -> bool:
        if (ratio, strict) not in self._known:
            on_time()
            self._steps += 1
            if self._steps > _MOST_STEPS or not self._plausible(ratio, strict, self.samples, _NEAR):
                return False
            shown = not ratio.generators or self._by_factors(ratio, strict, unroll)
            if not shown and (unroll < _UNROLLED or self._steps > _MOST_STEPS):
                return False  # more effort might show it
            self._known[ratio, strict] = shown
        return self._known[ratio, strict]

    def _by_factors(self, ratio: Ratio, strict: bool, unroll: int) -> bool:
        field = self.field
        for variable in field.variables:
            if field.powers(variable)[0] in ratio.generators:  # (−1) ** n: take even and odd apart
                halves = (self._along(ratio, variable, 2, odd) for odd in (0, 1))
                return all(self._shows(half, strict, unroll) for half in halves)
        number, factors = ratio.factors()
        if len(factors) == 1 and factors[0][1] == 1:
            return self._irreducible(ratio, strict, unroll)
        rest = field.number(1 if number > 0 else -1)  # the factors that change sign
        for factor, power in factors:
            sharp = strict or power < 0
            if sharp or power % 2:
                sign = next((s for s in (1, -1) if self._shows(factor * s, sharp, unroll)), 0)
                if not sign and power < 0:
                    return False
                rest *= sign ** abs(power) if sign else factor**power
        if not rest.generators:
            return rest == field.one
        return self._plausible(rest, strict, self.samples, _NEAR) and self._irreducible(
            rest, strict, unroll
        )

    def _irreducible(self, poly: Ratio, strict: bool, unroll: int) -> bool:
        """By induction: f(0) ≥ 0 and f(n + 1) ≥ base × f(n), which has one term fewer."""
        field = self.field
        if field.is_fixed(poly):
            nonlinear = poly.above.total_degree() > 1
            if nonlinear and keeps_sign(field, poly, strict, self._bounds, self.value):
                return True
            return self.case.implies(self.case.logic.inequality(self.poly(poly), strict))
        for variable in field.variables:
            if not field.varies(poly, variable):
                continue
            if not self._shows(self._along(poly, variable, 0, 0), strict, unroll):
                return False
            later = self._along(poly, variable, 1, 1)
            for base in self._bases(poly, variable):
                if self._shows(later - poly * base, False, unroll):
                    return True
            if unroll and self._shows(later, strict, unroll - 1):
                return True
        return False

    def _bases(self, poly: Ratio, variable: int) -> Iterator[Ratio]:
        bases = dict.fromkeys(term.base for term in self.field.terms(poly, variable))
        return iter(sorted(bases, key=lambda base: self.value(base) or 0))

    def _along(self, ratio: Ratio, variable: int, times: int, plus: int) -> Ratio:
        if variable == LEVEL:
            return self.field.at(ratio, level=(times, 0, plus))
        if variable == THRESHOLD:
            return self.field.at(ratio, threshold=(0, times, plus))
        return self.field.at(ratio, index=(0, 0, plus, times))
