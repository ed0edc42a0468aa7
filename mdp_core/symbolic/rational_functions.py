"""Rational functions of one variable, as numbers that the rational solvers can work in."""

from __future__ import annotations

from typing import Any

from flint import fmpq, fmpq_poly

_ONE = fmpq_poly([1])


class RationalFunction:
    """`above / below` in lowest terms, with `below` monic."""

    __slots__ = ("above", "below")

    def __init__(self, above: Any, below: Any = _ONE):
        self.above, self.below = above, below

    @staticmethod
    def of(number: Any) -> RationalFunction:
        return number if type(number) is RationalFunction else RationalFunction(fmpq_poly([number]))

    def __add__(self, other: Any) -> RationalFunction:
        if type(other) is not RationalFunction:
            return RationalFunction(self.above + other * self.below, self.below)
        if self.below == other.below:
            common, above, below = self.below, self.above + other.above, self.below
        else:  # Henrici's sum: only the denominators' common factor can cancel
            common = self.below.gcd(other.below)
            own, theirs = self.below // common, other.below // common
            above, below = self.above * theirs + other.above * own, self.below * theirs
        if above.is_zero():
            return RationalFunction(above)
        factor = above.gcd(common) if common.degree() else _ONE
        return (
            RationalFunction(above // factor, below // factor)
            if factor.degree()
            else RationalFunction(above, below)
        )

    def __mul__(self, other: Any) -> RationalFunction:
        if type(other) is not RationalFunction:
            return RationalFunction(self.above * other, self.below if other else _ONE)
        if self.above.is_zero() or other.above.is_zero():
            return RationalFunction.of(0)
        a, b = self.above.gcd(other.below), other.above.gcd(self.below)
        return RationalFunction(
            (self.above // a) * (other.above // b), (self.below // b) * (other.below // a)
        )

    def inverse(self) -> RationalFunction:
        lead = self.above.leading_coefficient()
        return RationalFunction(self.below / lead, self.above / lead)

    def __neg__(self) -> RationalFunction:
        return RationalFunction(-self.above, self.below)

    def __sub__(self, other: Any) -> RationalFunction:
        return self + -other

    def __rsub__(self, other: Any) -> RationalFunction:
        return -self + other

    def __truediv__(self, other: Any) -> RationalFunction:
        return self * RationalFunction.of(other).inverse()

    def __rtruediv__(self, other: Any) -> RationalFunction:
        return self.inverse() * other

    def __pow__(self, power: int) -> RationalFunction:
        own = self if power >= 0 else self.inverse()
        return RationalFunction(own.above ** abs(power), own.below ** abs(power))

    __radd__, __rmul__ = __add__, __mul__

    def __eq__(self, other: object) -> bool:
        other = RationalFunction.of(other)
        return bool(self.above == other.above and self.below == other.below)

    def __hash__(self) -> int:
        return hash(self.above[0])

    def __bool__(self) -> bool:
        return not self.above.is_zero()

    def __call__(self, x: Any) -> Any:
        return self.above(x) / self.below(x)

    def height_bits(self) -> int:
        """About its length, by which work on it is counted."""
        return length_bits(self.above) + length_bits(self.below)

    def plain(self) -> Any:
        """A constant as a rational, which is far quicker to work with."""
        return fmpq(self.above[0]) if self.above.degree() < 1 and not self.below.degree() else self


def length_bits(poly: Any) -> int:
    return int(poly.length() * poly.numer().height_bits())


VARIABLE = RationalFunction(fmpq_poly([0, 1]))


def at(number: Any, x: Any) -> Any:
    return number(x) if type(number) is RationalFunction else number
