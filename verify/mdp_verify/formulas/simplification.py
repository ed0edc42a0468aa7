"""Rational functions as a person would write them, in sympy and as Python text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import combinations

import sympy
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.str import StrPrinter

from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.rationals import to_fraction
from mdp_core.symbolic import Inequality, Poly
from mdp_core.symbolic.exponential_polynomials import LEVEL, THRESHOLD, collect
from mdp_core.symbolic.rational_functions import Ratio, RationalFunction
from mdp_core.symbolic.signs import ParameterRegion
from mdp_verify.formulas.sums import LevelRange, in_sympy

_DEPTH = 3  # tuned: how often a sum is split by a variable, in search of a shorter form
_MOST_TERMS = 80  # tuned: a longer sum is split by the state alone, to keep the search short
_WORTH = 1.25  # tuned: how much longer a form may be that gives each weight its own term
_EXPONENTIAL = 3  # tuned: so that powers of one base are gathered
_SUM_LENGTH = 30  # tuned: so long that a sum is written once, if it can be


def written(
    region: ParameterRegion,
    ratio: Ratio,
    names: Mapping[int, str] | None = None,
    levels: LevelRange | None = None,
) -> sympy.Expr:
    """The shortest form found. `names` has those of the level and the threshold."""
    field = region.field
    symbols = {k: sympy.Symbol(name) for k, name in (names or {}).items()}
    symbols |= {field.place(name): sympy.Symbol(name) for name in field.parameters}
    meanings: dict[int, sympy.Expr] = {}
    if field.has_sums(ratio):
        level, write = symbols.get(LEVEL), partial(written, region)
        ratio, meanings = in_sympy(field, ratio, level, levels or LevelRange(), write)
    symbols |= meanings
    powers = field.powers(LEVEL) + field.powers(THRESHOLD)

    @cache
    def monomial(exponents: tuple[int, ...]) -> sympy.Expr:
        result = sympy.Mul(*(symbols[k] ** int(exponents[k]) for k in symbols))
        for variable in (LEVEL, THRESHOLD):
            base = field.one
            for own, k in zip(field.bases, field.powers(variable), strict=True):
                base *= own ** int(exponents[k])
            if base != field.one:
                result *= _raised(shortest(base, 1), symbols[variable])
        return sympy.powsimp(result, combine="exp")

    def expanded(poly: Ratio) -> sympy.Expr:
        return sympy.Add(
            *(sympy.Rational(to_fraction(c)) * monomial(tuple(e)) for e, c in poly.above.terms())
        )

    def split(ratio: Ratio, depth: int) -> list[sympy.Expr]:
        """As a sum by the powers of one variable, or by the exponentials."""
        free = ratio.generators - RationalFunction(ratio.below).generators
        if len(collect(ratio.below, powers)) == 1:  # a power below is one of the inverse base
            free |= ratio.generators & {*powers}
        ways = [[k] for k in sorted(free - {*powers})] + [sorted(free & {*powers})]
        if ratio.size > _MOST_TERMS:
            ways = [sorted(free & {LEVEL, THRESHOLD, *powers})]
        elif LEVEL in free:  # as in (c + d*n)*b**n + e
            ways.append(sorted(free & {LEVEL, *powers}))
        useful = (way for way in ways if 1 < len(collect(ratio.above, way)) < len(ratio.above))
        return [summed(ratio, way, depth - 1) for way in useful] if depth else []

    def summed(ratio: Ratio, generators: list[int], depth: int) -> sympy.Expr:
        terms = []
        for exponents, part in collect(ratio.above, generators).items():
            for k, exponent in zip(generators, exponents, strict=True):
                part = part * field.generator(k).above ** exponent
            terms.append(shortest(RationalFunction(part, ratio.below), depth))
        return sympy.Add(*terms)

    def changes_sign(factor: Ratio) -> bool:
        return field.has_sums(factor) or (field.is_fixed(factor) and not region.shows(factor))

    @cache
    def shortest(ratio: Ratio, depth: int) -> sympy.Expr:
        on_time()
        if not ratio:
            return sympy.S.Zero
        number, factors = ratio.factors()
        parts, exponents = [], [0] * field.context.nvars()
        sums = []
        for factor, power in factors:
            if len(factor.above) == 1:
                exponents[min(factor.generators)] += power
                continue
            if (region.value(factor, level=9, threshold=9) or 0) < 0:  # write 1 - p, and not p - 1
                factor, number = -factor, number * (-1) ** abs(power)
            sums.append((factor, power))
        for factor, power in _multiplied(sums):
            if number < 0 and power == 1 and changes_sign(factor):
                factor, number = -factor, -number
            parts.append(min([expanded(factor), *split(factor, depth)], key=_length) ** power)
        product = _times(sympy.Rational(number), sympy.Mul(monomial(tuple(exponents)), *parts))
        return min([product, *split(ratio, depth)], key=_length)

    # A person gives each weight and price of an index a term of its own.
    free = ratio.generators - RationalFunction(ratio.below).generators
    linear = [k for k in map(field.place, field.parameters) if k in free]
    linear = [k for k in linear if ratio.above.degrees()[k] == 1]
    parts = collect(ratio.above, linear)
    if len(linear) > 1 and LEVEL in free and all(sum(exponents) <= 1 for exponents in parts):
        apart = summed(ratio, linear, _DEPTH)
        if _length(apart) <= _WORTH * _length(shortest(ratio, _DEPTH)):
            return apart
    return shortest(ratio, _DEPTH)


def _multiplied(factors: list[tuple[Ratio, int]]) -> list[tuple[Ratio, int]]:
    """With a**2 - 1 for (a - 1)*(a + 1), and the like."""
    for (j, (a, m)), (k, (b, n)) in combinations(enumerate(factors), 2):
        if m == n and len((a * b).above) == 2:
            return _multiplied([*(f for i, f in enumerate(factors) if i not in (j, k)), (a * b, m)])
    return factors


def _raised(base: sympy.Expr, whole: sympy.Symbol) -> sympy.Expr:
    root, power = base.as_base_exp()
    return root ** (power * whole) if power.is_Integer and power > 1 else base**whole


def _times(number: sympy.Rational, rest: sympy.Expr) -> sympy.Expr:
    """sympy would multiply a sum out."""
    if rest.is_Add and abs(number) != 1:
        return sympy.Mul(number, rest, evaluate=False)
    return number * rest


def _length(expression: sympy.Expr) -> int:
    """Its symbols and numbers, with a quotient counted twice, and an exponential as several."""
    if isinstance(expression, sympy.Sum):
        return _SUM_LENGTH
    if expression.is_Atom:
        return 2 if expression.is_Rational and not expression.is_Integer else int(expression != -1)
    own = expression.is_Pow and (expression.exp == -1) + _EXPONENTIAL * (
        not expression.exp.is_number
    )
    return sum(map(_length, expression.args)) + int(own)


def conditions(region: ParameterRegion, facts: Sequence[Inequality]) -> list[sympy.Basic]:
    """Relations in the parameters; two that make an equation are written as one."""
    found, field = [], region.field
    symbols = {name: field.generator(field.place(name)) for name in field.parameters}
    for k, fact in enumerate(facts):
        if any(other.poly == -fact.poly for other in facts[:k]):
            continue
        equation = not fact.strict and region.case.given(*facts).zero(fact.poly)
        left, right, turned = fact.body, Poly.of(-fact.constant), False
        if all(c < 0 for c in left.terms.values()) or (
            fact.constant > 0 and any(c < 0 for c in left.terms.values())
        ):
            left, right, turned = -left, -right, True
        elif not fact.constant:
            left = Poly({m: c for m, c in left.terms.items() if c > 0})
            right = left - fact.body
        sign = "==" if equation else "><"[turned] + "=" * (not fact.strict)
        sides = [written(region, region.ratio(side, symbols)) for side in (left, right)]
        found.append(sympy.Rel(*sides, sign))
    return found


class _Python(StrPrinter):
    """It calls only built-in functions and the user's; and `count`, in a sum with no end."""

    def _print_Sum(self, expr: sympy.Basic) -> str:
        text = self._print(expr.function)
        for k, first, last in expr.limits:
            ends = ", ".join(map(self._print, (first, last + 1)))
            among = f"count({self._print(first)})" if last == sympy.oo else f"range({ends})"
            text = f"sum({text} for {self._print(k)} in {among})"
        return str(text)

    def _print_Dummy(self, expr: sympy.Basic) -> str:
        return str(expr.name)

    def _print_Min(self, expr: sympy.Basic) -> str:
        return f"min({self.stringify(sorted(expr.args, key=str), ', ')})"

    def _print_Max(self, expr: sympy.Basic) -> str:
        return f"max({self.stringify(sorted(expr.args, key=str), ', ')})"

    def _print_Piecewise(self, expr: sympy.Basic) -> str:
        *first, (last, otherwise) = expr.args
        if otherwise != sympy.true:
            return str(self._print_Function(expr))
        branches = (f"{self._print(own)} if {self._print(test)} else " for own, test in first)
        return f"({''.join(branches)}{self._print(last)})"

    def _print_And(self, expr: sympy.Basic) -> str:
        return self.stringify(sorted(expr.args, key=str), " and ", PRECEDENCE["Or"])

    def _print_Or(self, expr: sympy.Basic) -> str:
        return self.stringify(sorted(expr.args, key=str), " or ", PRECEDENCE["And"])

    def _print_Relational(self, expr: sympy.Basic) -> str:
        return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"

    def _print_Contains(self, expr: sympy.Basic) -> str:
        return f"whole({self._print(expr.args[0])})"

    def _print_Infinity(self, expr: sympy.Basic) -> str:
        return "inf"

    def _print_floor(self, expr: sympy.Basic) -> str:
        return f"(({self._print(expr.args[0])})//1)"

    def _print_Pow(self, expr: sympy.Basic, rational: bool = False) -> str:
        return str(super()._print_Pow(expr, rational=True))

    def _as_ordered_terms(self, expr: sympy.Basic, order: str | None = None) -> list[sympy.Expr]:
        terms = expr.as_ordered_terms()
        if len(expr.free_symbols) == 1 and len(terms) > 2:
            return list(terms)  # by degree
        return sorted(terms, key=lambda term: term.could_extract_minus_sign())


def python(expression: sympy.Basic) -> str:
    return str(_Python().doprint(expression))
