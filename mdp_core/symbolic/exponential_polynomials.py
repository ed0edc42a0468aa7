"""Exponential polynomials in a level and a threshold, and their quotients.

These are sums of polynomials times powers, such as n * b**n, whose coefficients and bases are
rational in the parameters. They are the solutions of recurrences with constant coefficients.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from mdp_core.symbolic.rational_functions import NoFormula, Ratio, RationalFunction

LEVEL, THRESHOLD, CHARGE = range(3)  # the first generators; powers follow, and then parameters
_MOST_BASES = 10  # tuned: each base takes two generators, and papers' formulas have one or two
_PARAMETERS = 3 + 2 * _MOST_BASES

FEWER_SYMBOLS = "Narrow the assumptions, or leave some parameters out of them."

Line = tuple[int, int, int]
"""(a, b, c) stands for a × level + b × threshold + c."""


def collect(poly: fmpq_mpoly, generators: Sequence[int]) -> dict[tuple[int, ...], fmpq_mpoly]:
    """The coefficient of each product of powers of these generators."""
    degrees = poly.degrees()
    if all(degrees[k] <= 0 for k in generators):
        return {(0,) * len(generators): poly}
    groups: dict[tuple[int, ...], dict[tuple[int, ...], Any]] = defaultdict(dict)
    for exponents, coefficient in poly.terms():
        rest = list(exponents)
        for k in generators:
            rest[k] = 0
        groups[tuple(int(exponents[k]) for k in generators)][tuple(rest)] = coefficient
    return {key: poly.context().from_dict(terms) for key, terms in groups.items()}


class Term(NamedTuple):
    """coefficient × n ** degree × power, where `power` is base ** n."""

    power: Ratio
    base: Ratio
    degree: int
    coefficient: Ratio


class Field:
    """Gives each `base ** level` and `base ** threshold` a generator of its own.

    Bases may depend on each other, as 2 and 4 do. So what is zero here is zero, and the converse
    is left to `Region`, which decides signs. The first base is −1, and the others are positive.
    """

    def __init__(self, parameters: Iterable[str]):
        self.parameters = list(parameters)
        self.context = fmpq_mpoly_ctx.get(("v", _PARAMETERS + len(self.parameters)), "lex")
        self._generators = self.context.gens()
        self.zero, self.one = self.number(0), self.number(1)
        self.bases = [-self.one]

    def number(self, value: int | Fraction) -> Ratio:
        return RationalFunction(self.context.constant(fmpq(value.numerator, value.denominator)))

    def generator(self, k: int) -> Ratio:
        return RationalFunction(self._generators[k])

    def place(self, name: str) -> int:
        return _PARAMETERS + self.parameters.index(name)

    def name(self, k: int) -> str:
        return self.parameters[k - _PARAMETERS]

    def powers(self, variable: int) -> list[int]:
        """The generators that are powers to the level, or to the threshold, in order of base."""
        return [3 + 2 * k + variable for k in range(len(self.bases))]

    def varies(self, ratio: Ratio, variable: int) -> bool:
        return not ratio.generators.isdisjoint([variable, *self.powers(variable)])

    def is_fixed(self, ratio: Ratio) -> bool:
        """Whether it depends on the parameters alone."""
        return all(k >= _PARAMETERS for k in ratio.generators)

    def power(self, base: Ratio, variable: int = LEVEL) -> Ratio:
        if base == self.one:
            return self.one
        if base not in self.bases:
            if base**-1 in self.bases:
                return self.power(base**-1, variable) ** -1
            if len(self.bases) == _MOST_BASES:
                raise NoFormula(
                    f"The solution has powers of {_MOST_BASES} or more bases.", FEWER_SYMBOLS
                )
            self.bases.append(base)
        return self.generator(self.powers(variable)[self.bases.index(base)])

    def at(self, ratio: Ratio, level: Line = (1, 0, 0), threshold: Line = (0, 1, 0)) -> Ratio:
        """With a line in the place of the level, and another in that of the threshold."""
        if self.is_fixed(ratio):
            return ratio
        x, t, *rest = self._generators
        lines = [a * x + b * t + c for a, b, c in (level, threshold)]
        levels, thresholds = self.powers(LEVEL), self.powers(THRESHOLD)

        def moved(poly: fmpq_mpoly) -> Ratio:
            result = self.zero
            for exponents, coefficient in collect(poly, levels + thresholds).items():
                term = RationalFunction(coefficient.compose(*lines, *rest))
                for k, base in enumerate(self.bases):
                    m, n = exponents[k], exponents[k + len(levels)]
                    if m or n:
                        a, b, c = (m * u + n * v for u, v in zip(level, threshold, strict=True))
                        a, b = (a, b) if k else (a % 2, b % 2)
                        term *= self.generator(levels[k]) ** a * base**c
                        term *= self.generator(thresholds[k]) ** b
                result += term
            return result

        return moved(ratio.above) / moved(ratio.below)

    def substitute(self, ratio: Ratio, generator: int, value: Ratio) -> Ratio:
        def put(poly: fmpq_mpoly) -> Ratio:
            parts = collect(poly, [generator]).items()
            return sum((RationalFunction(own) * value**k for (k,), own in parts), self.zero)

        return put(ratio.above) / put(ratio.below)

    def in_charge(self, ratio: Ratio) -> tuple[Ratio, Ratio]:
        """The value at no charge, and the slope. Whatever holds the charge is affine in it."""
        parts = ratio.above.subs({CHARGE: 0}), ratio.above.derivative(CHARGE)
        return RationalFunction(parts[0], ratio.below), RationalFunction(parts[1], ratio.below)

    def terms(self, ratio: Ratio, variable: int = LEVEL) -> list[Term]:
        """It as a sum of polynomials times powers, in the level or in the threshold."""
        places = [variable, *self.powers(variable)]
        (lowest, below), *others = collect(ratio.below, places).items()
        if others or lowest[0]:
            raise NoFormula("A cost is not a sum of terms such as n**2 or n*b**n, in the level n.")
        found = []
        for (degree, *exponents), above in collect(ratio.above, places).items() if ratio else ():
            power = base = self.one
            for k, own, m, n in zip(places[1:], self.bases, exponents, lowest[1:], strict=True):
                power, base = power * self.generator(k) ** (m - n), base * own ** (m - n)
            found.append(Term(power, base, degree, RationalFunction(above, below)))
        return found

    def arguments(self, point: Mapping[str, Fraction], level: int, threshold: int) -> list[fmpq]:
        """A number for each generator, with no charge."""
        values = [fmpq(level), fmpq(threshold)] + [fmpq(0)] * (_PARAMETERS - 2)
        values += [fmpq(point[name].numerator, point[name].denominator) for name in self.parameters]
        for k, base in zip(self.powers(LEVEL), self.bases, strict=True):
            number = base.above(*values) / base.below(*values)
            values[k], values[k + 1] = number**level, number**threshold
        return values
