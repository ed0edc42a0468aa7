"""Real algebraic numbers, isolated by Descartes' rule of signs and compared exactly."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from flint import fmpq, fmpq_poly

_SHIFT = fmpq_poly([1, 1]).numer()
_BITS = 12  # of a root that bounds a search, so that few other polynomials need a second look


class Root:
    """The one root of `poly` between `low` and `high`; or, if they are equal, that rational."""

    def __init__(self, poly: Any, low: Any, high: Any):
        self.poly, self.low, self.high = poly, low, high

    @staticmethod
    def rational(x: Any) -> Root:
        return Root(fmpq_poly([-x, 1]), x, x)

    def halve(self) -> None:
        if self.low != self.high:
            middle = (self.low + self.high) / 2
            value = self.poly(middle)
            if not value:
                self.low = self.high = middle
            elif (value > 0) == (self.poly(self.high) > 0):
                self.high = middle
            else:
                self.low = middle

    def refined(self, bits: int, against: Any = None) -> Root:
        """Known to so many bits of its distance from a number, or of its own size."""
        if self.low < 0 < self.high and not self.poly(0):
            self.low = self.high = fmpq(0)
        while (self.high - self.low) * 2**bits > abs(self.low - (against or 0)):
            self.halve()
        return self

    def __float__(self) -> float:
        return float(Root(self.poly, self.low, self.high).refined(60).low)

    def __lt__(self, other: Root) -> bool:
        if self.high < other.low or other.high < self.low:
            return bool(self.high < other.low)
        common, low, high = (
            self.poly.gcd(other.poly),
            max(self.low, other.low),
            min(self.high, other.high),
        )
        if common.degree() > 0 and common(low) * common(high) <= 0:
            return False  # they are the same number
        while not (self.high < other.low or other.high < self.low):
            self.halve()
            other.halve()
        return bool(self.high < other.low)

    def minimal(self) -> Any:
        """The irreducible polynomial, with whole coefficients, that it is a root of."""
        factors = (factor for factor, _ in self.poly.numer().factor()[1])
        return next(f for f in factors if f(self.low) * f(self.high) <= 0)


def _sign_changes(poly: Any, a: Any, b: Any) -> int:
    """A bound on the roots strictly between a and b, which is exact if it is 0 or 1."""
    on_unit = poly(fmpq_poly([a, b - a])).numer()
    signs = [c > 0 for c in type(on_unit)(on_unit.coeffs()[::-1])(_SHIFT).coeffs() if c]
    return sum(left != right for left, right in pairwise(signs))


def first_root(poly: Any, a: Any, b: Any) -> Root | None:
    """The root nearest to a, strictly between a and b."""
    if poly.degree() < 1 or not _sign_changes(poly, a, b):
        return None
    simple = poly // poly.gcd(poly.derivative())
    waiting = [(a, b)]
    while waiting:
        near, far = waiting.pop()
        if near == far:
            return Root.rational(near)
        changes = _sign_changes(simple, near, far)
        if changes == 1 and simple(near) and simple(far):
            return Root(simple, min(near, far), max(near, far))
        if changes:
            middle = (near + far) / 2
            waiting += [(middle, far), *[(middle, middle)] * (not simple(middle)), (near, middle)]
    return None


def around(polys: Iterable[Any], x: Any, low: Root, high: Root) -> tuple[Root, Root]:
    """The widest interval about x, within these ends, in which no polynomial has a root."""
    for poly in sorted({str(p): p for p in polys}.values(), key=lambda p: p.degree()):
        if _sign_changes(poly, low.low, high.high):
            if (root := first_root(poly, x, high.high)) and root < high:
                high = root.refined(_BITS, x)
            if (root := first_root(poly, x, low.low)) and low < root:
                low = root.refined(_BITS, x)
    return low, high


def samples(low: Root, high: Root) -> Iterable[Any]:
    """Ever more short dyadic numbers near the middle of two distinct roots."""
    while (
        high.low - low.high < max(low.high - low.low, high.high - high.low) or low.high >= high.low
    ):
        low.halve()
        high.halve()
    gap, middle, step = high.low - low.high, (low.high + high.low) / 2, fmpq(1)
    while step > gap / 4:
        step /= 2
    while step < gap / 8:
        step *= 2
    while True:
        yield (middle / step).floor() * step + step / 2
        step /= 2
