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

# The first generators. Powers follow, then sums, and then parameters.
LEVEL, THRESHOLD, CHARGE, INDEX, _POWERS = range(5)  # INDEX is a third whole variable, as of a sum
_MOST_BASES = 10  # tuned: each base takes two generators, and papers' formulas have one or two
_MOST_SUMS = 64  # tuned: an arm with two phases takes about 40

FEWER_SYMBOLS = "Narrow the assumptions, or leave some parameters out of them."

Line = tuple[int, ...]
"""(a, b, c) stands for a × level + b × threshold + c. A fourth number multiplies the index."""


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
    """coefficient × n ** degree × power, where `power` is base ** n, perhaps times a `Sum`."""

    power: Ratio
    base: Ratio
    degree: int
    coefficient: Ratio


class Sum(NamedTuple):
    """Σ base ** k × function(k), for k from 0 to below the line, or with no line for ever.

    With no base, it is the function's value at the line.
    """

    function: str
    base: Ratio | None
    line: Line | None


class Field:
    """Gives each `base ** level` and `base ** threshold` a generator of its own.

    Bases may depend on each other, as 2 and 4 do. So what is zero here is zero, and the converse
    is left to `Region`, which decides signs. The first base is −1, and the others are positive.

    Each value and `Sum` of an unknown function has a generator too. `monotone` names these
    functions, with 1 for one that is nondecreasing and −1 for one that is nonincreasing.
    """

    def __init__(self, parameters: Iterable[str], monotone: Mapping[str, int] | None = None):
        self.parameters, self.monotone = list(parameters), dict(monotone or {})
        self.variables = (LEVEL, THRESHOLD, INDEX)[: 2 + bool(monotone)]
        self._sums = _POWERS + len(self.variables) * _MOST_BASES  # where their generators begin
        self._parameters = self._sums + _MOST_SUMS * bool(monotone)
        self.context = fmpq_mpoly_ctx.get(("v", self._parameters + len(self.parameters)), "lex")
        self._generators = self.context.gens()
        self.zero, self.one = self.number(0), self.number(1)
        self.bases = [-self.one]
        self.sums: dict[int, Sum] = {}  # by generator

    def number(self, value: int | Fraction) -> Ratio:
        return RationalFunction(self.context.constant(fmpq(value.numerator, value.denominator)))

    def generator(self, k: int) -> Ratio:
        return RationalFunction(self._generators[k])

    def place(self, name: str) -> int:
        return self._parameters + self.parameters.index(name)

    def name(self, k: int) -> str:
        return self.parameters[k - self._parameters]

    def powers(self, variable: int) -> list[int]:
        """The generators that are powers to this variable, in order of base."""
        first, width = _POWERS + self.variables.index(variable), len(self.variables)
        return [first + width * k for k in range(len(self.bases))]

    def _moving(self, variable: int) -> list[int]:
        return [k for k, own in self.sums.items() if own.line and own.line[variable]]

    def varies(self, ratio: Ratio, variable: int) -> bool:
        return not ratio.generators.isdisjoint(
            [variable, *self.powers(variable), *self._moving(variable)]
        )

    def is_fixed(self, ratio: Ratio) -> bool:
        """Whether it depends on the parameters alone."""
        return all(k >= self._parameters for k in ratio.generators)

    def has_sums(self, ratio: Ratio) -> bool:
        return bool(self.sums) and not ratio.generators.isdisjoint(self.sums)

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

    def power_at(self, base: Ratio, line: Line) -> Ratio:
        return self.at(self.power(base), line)

    def sum(self, function: str, base: Ratio | None, line: Line | None) -> Ratio:
        """A `Sum`. Those to lines that differ by a number are written in one of them."""
        if line is not None:
            a, b, c, d = line = (*line, 0)[:4]
            if base is not None and c:
                steps = [(a, b, k, d) for k in range(min(c, 0), max(c, 0))]
                terms = (self.power_at(base, x) * self.sum(function, None, x) for x in steps)
                rest = sum(terms, self.zero) * (1 if c > 0 else -1)
                return self.sum(function, base, (a, b, 0, d)) + rest
            if base is not None and not any(line):
                return self.zero
        wanted = Sum(function, base, line)
        known = (k for k, own in self.sums.items() if own == wanted)
        if (k := next(known, self._sums + len(self.sums))) == self._parameters:
            raise NoFormula(f"The solution has over {_MOST_SUMS} values and sums of {function}.")
        self.sums[k] = wanted
        return self.generator(k)

    def in_sums(self, ratio: Ratio) -> tuple[Ratio, dict[Sum, Ratio]]:
        """The part with no unknown function, and the coefficient of each `Sum`."""
        if not self.has_sums(ratio):
            return ratio, {}
        own = sorted(ratio.generators.intersection(self.sums))
        parts = collect(ratio.above, own)
        if self.has_sums(RationalFunction(ratio.below)) or max(map(sum, parts)) > 1:
            raise NoFormula(f"A quantity is not linear in {self.sums[own[0]].function}.")
        known = parts.pop((0,) * len(own), self.zero.above)
        return RationalFunction(known, ratio.below), {
            self.sums[own[key.index(1)]]: RationalFunction(part, ratio.below)
            for key, part in parts.items()
        }

    def line(self, ratio: Ratio) -> Line:
        """It as a line, in whole numbers."""
        found = [0] * 4
        for exponents, number in ratio.above.terms():
            used = [k for k, power in enumerate(exponents) for _ in range(power)]
            if (
                ratio.below != 1
                or number.q != 1
                or used not in ([], *map(list, zip(self.variables)))
            ):
                raise NoFormula("An unknown function is called at a place that is not whole.")
            found[used[0] if used else 2] = int(number.p)
        return tuple(found)

    def at(
        self,
        ratio: Ratio,
        level: Line = (1, 0, 0),
        threshold: Line = (0, 1, 0),
        index: Line = (0, 0, 0, 1),
    ) -> Ratio:
        """With a line in the place of the level, and another in that of the threshold."""
        if self.is_fixed(ratio):
            return ratio
        given = [(*line, 0)[:4] for line in (level, threshold, (0, 0, 1), index)]

        def composed(line: Sequence[int]) -> Line:
            return tuple(
                sum(m * own[k] for m, own in zip(line, given, strict=True)) for k in range(4)
            )

        if self.has_sums(ratio):
            known, sums = self.in_sums(ratio)
            terms = (
                self.at(times, level, threshold, index) * self.sum(f, base, line and composed(line))
                for (f, base, line), times in sums.items()
            )
            return sum(terms, self.at(known, level, threshold, index))
        x, t, charge, j, *rest = self._generators
        first, second, _, last = (a * x + b * t + c + d * j for a, b, c, d in given)
        powers = [self.powers(variable) for variable in self.variables]
        count = len(self.bases)

        def moved(poly: fmpq_mpoly) -> Ratio:
            result = self.zero
            for exponents, part in collect(poly, [k for own in powers for k in own]).items():
                term = RationalFunction(part.compose(first, second, charge, last, *rest))
                for k, base in enumerate(self.bases):
                    m, n, i = (*exponents[k::count], 0)[:3]
                    if m or n or i:
                        line = composed((m, n, 0, i))
                        term *= base ** line[2]
                        for variable, own in zip(self.variables, powers, strict=True):
                            times = line[variable] if k else line[variable] % 2
                            term *= self.generator(own[k]) ** times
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
        sums = self._moving(variable)
        places = [variable, *self.powers(variable), *sums]
        bases = self.bases + [self.one] * len(sums)
        (lowest, below), *others = collect(ratio.below, places).items()
        if others or lowest[0]:
            raise NoFormula("A cost is not a sum of terms such as n**2 or n*b**n, in the level n.")
        found = []
        for (degree, *exponents), above in collect(ratio.above, places).items() if ratio else ():
            power = base = self.one
            for k, own, m, n in zip(places[1:], bases, exponents, lowest[1:], strict=True):
                power, base = power * self.generator(k) ** (m - n), base * own ** (m - n)
            found.append(Term(power, base, degree, RationalFunction(above, below)))
        return found

    def arguments(
        self, point: Mapping[str, Fraction], level: int, threshold: int, index: int = 0
    ) -> list[fmpq]:
        """A number for each generator, with no charge, and with ±k for an unknown function of k."""
        whole = (level, threshold, 1, index)
        values = [*map(fmpq, (level, threshold, 0, index))]
        values += [fmpq(0)] * (self._parameters - _POWERS)
        values += [fmpq(point[name].numerator, point[name].denominator) for name in self.parameters]

        def number(ratio: Ratio) -> fmpq:
            return ratio.above(*values) / ratio.below(*values)

        for variable in self.variables:
            for k, base in zip(self.powers(variable), self.bases, strict=True):
                values[k] = number(base) ** whole[variable]
        for k, (function, given, line) in self.sums.items():
            r = None if given is None else number(given)
            if line is None:
                assert r is not None
                value = r / (1 - r) ** 2
            else:
                end = sum(a * b for a, b in zip(line, whole, strict=True))
                value = fmpq(end) if r is None else sum((i * r**i for i in range(end)), fmpq(0))
            values[k] = value * self.monotone[function]
        return values
