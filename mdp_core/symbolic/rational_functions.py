"""Quotients of FLINT's polynomials, in one variable or several.

Sums and products cancel as they go, by Henrici's method (Knuth, The Art of Computer Programming,
section 4.5.1). They are numbers that the rational solvers can work in.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Generic, Self, TypeAlias, TypeVar

from flint import fmpq, fmpq_mpoly, fmpq_poly

from mdp_core.runtime.rationals import to_fraction

P = TypeVar("P", fmpq_poly, fmpq_mpoly)


class NoFormula(Exception):
    """There is no formula of a known kind. The message says why, and what to do."""

    def __init__(self, cause: str, remedy: str = "For numbers, use `solve` or `index` instead."):
        super().__init__(f"{cause} {remedy}")


class RationalFunction(Generic[P]):
    """`above / below` in lowest terms, with `below` monic."""

    __slots__ = ("above", "below")
    above: P
    below: P

    def __init__(self, above: P, below: P | None = None):
        if below is None or above.is_zero():
            below = above**0
        elif not below.is_one():
            common = above.gcd(below) * below.leading_coefficient()
            above, below = above / common, below / common
        self.above, self.below = above, below

    def _reduced(self, above: P, below: P) -> Self:
        """Of a pair that is known to be in lowest terms, unless it is 0."""
        found = object.__new__(type(self))
        found.above, found.below = above, below if above else below**0
        return found

    def __add__(self, other: Self | int | fmpq) -> Self:
        if not isinstance(other, RationalFunction):
            return self._reduced(self.above + self.below * other, self.below)
        if self.below == other.below:
            common, above, below = self.below, self.above + other.above, self.below
        else:  # only the denominators' common factor can cancel
            common = self.below.gcd(other.below)
            own, theirs = self.below / common, other.below / common
            above, below = self.above * theirs + other.above * own, self.below * theirs
        if common.is_one() or (factor := above.gcd(common)).is_one():
            return self._reduced(above, below)
        return self._reduced(above / factor, below / factor)

    def __mul__(self, other: Self | int | fmpq) -> Self:
        if not isinstance(other, RationalFunction):
            return self._reduced(self.above * other, self.below)
        a, b = self.above.gcd(other.below), other.above.gcd(self.below)
        return self._reduced(
            (self.above / a) * (other.above / b), (self.below / b) * (other.below / a)
        )

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, power: int) -> Self:
        if power >= 0:
            return self._reduced(self.above**power, self.below**power)
        if not self:
            raise NoFormula("The solution divides by zero.", "Narrow the assumptions.")
        lead = self.above.leading_coefficient()
        return self._reduced((self.below / lead) ** -power, (self.above / lead) ** -power)

    def __neg__(self) -> Self:
        return self._reduced(-self.above, self.below)

    def __sub__(self, other: Self | int | fmpq) -> Self:
        return self + -other

    def __rsub__(self, other: int | fmpq) -> Self:
        return -self + other

    def __truediv__(self, other: Self | int | fmpq) -> Self:
        return self * (other**-1 if isinstance(other, RationalFunction) else 1 / fmpq(other))

    def __rtruediv__(self, other: int | fmpq) -> Self:
        return self**-1 * other

    def __bool__(self) -> bool:
        return not self.above.is_zero()

    def __eq__(self, other: object) -> bool:
        if isinstance(other, RationalFunction):
            return self.above == other.above and self.below == other.below
        return self.below.is_one() and self.above == other

    def __hash__(self) -> int:
        if isinstance(self.above, fmpq_poly):
            return hash(self.above[0])
        return hash((len(self.above), self.above.degrees(), self.below.degrees()))

    @property
    def size(self) -> int:
        return len(self.above) + len(self.below)

    # In one variable

    def height_bits(self: Univariate) -> int:
        """About its length, by which work on it is counted."""
        return sum(p.length() * p.numer().height_bits() for p in (self.above, self.below))

    # In several

    @property
    def generators(self: Ratio) -> set[int]:
        return {k for p in (self.above, self.below) for k, d in enumerate(p.degrees()) if d > 0}

    def factors(self: Ratio) -> tuple[Fraction, list[tuple[Ratio, int]]]:
        """A number, and irreducible polynomials with their powers, negative in the denominator."""
        return _factors(self.above, self.below)


def _factors(above: fmpq_mpoly, below: fmpq_mpoly) -> tuple[Fraction, list[tuple[Ratio, int]]]:
    (top, upper), (bottom, lower) = above.factor(), below.factor()
    found = [*((f, int(k)) for f, k in upper), *((f, -int(k)) for f, k in lower)]
    return to_fraction(top / bottom), [(RationalFunction(f), k) for f, k in found]


Ratio: TypeAlias = RationalFunction[fmpq_mpoly]
Univariate: TypeAlias = RationalFunction[fmpq_poly]
Parametrised: TypeAlias = Univariate | fmpq
"""An entry of a model in one parameter. A constant is kept as a rational, which is far quicker."""

VARIABLE = RationalFunction(fmpq_poly([0, 1]))


def as_function(number: Parametrised | int) -> Univariate:
    return number if isinstance(number, RationalFunction) else RationalFunction(fmpq_poly([number]))


def at(number: Parametrised, x: fmpq) -> fmpq:
    return number.above(x) / number.below(x) if isinstance(number, RationalFunction) else number
