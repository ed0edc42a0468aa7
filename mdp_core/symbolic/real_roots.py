"""Real algebraic numbers, isolated by Descartes' rule of signs and compared exactly.

Collins and Akritas, Polynomial Real Root Isolation Using Descartes' Rule of Signs.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from itertools import accumulate, pairwise, repeat
from operator import mul
from typing import Any

from flint import fmpq, fmpq_poly, fmpz, fmpz_poly

from mdp_core.runtime.work_limit import spend
from mdp_core.symbolic.rational_functions import RationalFunction

_SHIFT = fmpz_poly([1, 1])
_BITS = 12  # of a root that bounds a search, so that few other polynomials need a second look


class Root:
    """The one root of `poly` between `low` and `high`; or, if they are equal, that rational."""

    def __init__(self, poly: fmpq_poly, low: fmpq, high: fmpq):
        self.poly, self.low, self.high = poly, low, high

    @staticmethod
    def rational(x: fmpq) -> Root:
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

    def refined(self, bits: int, against: fmpq | None = None) -> Root:
        """Known to so many bits of its distance from a number, or of its own size."""
        if self.low < 0 < self.high and not self.poly(0):
            self.low = self.high = fmpq(0)
        while (self.high - self.low) * 2**bits > abs(self.low - (against or 0)):
            self.halve()
        return self

    @cached_property
    def _nearest(self) -> float:
        return float(Root(self.poly, self.low, self.high).refined(60).low)

    def __float__(self) -> float:
        return self._nearest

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

    def minimal(self) -> fmpz_poly:
        """The irreducible polynomial, with whole coefficients, that it is a root of."""
        factors = (factor for factor, _ in self.poly.numer().factor()[1])
        return next(f for f in factors if f(self.low) * f(self.high) <= 0)


def _stretched(coefficients: list[fmpz], factor: fmpz) -> list[fmpz]:
    """Those of p(factor × t)."""
    powers = accumulate(repeat(factor), mul, initial=1)
    return [c * power for c, power in zip(coefficients, powers, strict=False)]


def _sign_changes(poly: fmpq_poly, a: fmpq, b: fmpq) -> int:
    """A bound on the roots strictly between a and b, which is exact if it is 0 or 1."""
    spend(1, RationalFunction(poly))
    # In whole numbers, which spares the search for common factors.
    scale = a.q * b.q // a.q.gcd(b.q)
    start, width = (a * scale).p, ((b - a) * scale).p
    whole = _stretched(poly.numer().coeffs()[::-1], scale)[::-1]
    on_unit = _stretched(fmpz_poly(whole)(fmpz_poly([start, 1])).coeffs(), width)
    signs = [c > 0 for c in fmpz_poly(on_unit[::-1])(_SHIFT).coeffs() if c]
    return sum(left != right for left, right in pairwise(signs))


def first_root(poly: fmpq_poly, a: fmpq, b: fmpq) -> Root | None:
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


def distinct(polys: Iterable[fmpq_poly]) -> list[fmpq_poly]:
    """Polynomials cannot be hashed, and long ones are slow to print."""
    alike: dict[Any, list[Any]] = {}
    for poly in polys:
        if poly not in (own := alike.setdefault((poly.degree(), poly.numer()(1)), [])):
            own.append(poly)
    return [poly for own in alike.values() for poly in own]


def _widened(a: fmpq, b: fmpq) -> tuple[fmpq, fmpq]:
    """A little, to short dyadic ends: the work grows with their digits times the degree."""
    step = fmpq(2) ** ((b - a).p.bit_length() - (b - a).q.bit_length() - 3)
    return (a / step).floor() * step, (b / step).ceil() * step


def around(polys: Iterable[fmpq_poly], x: fmpq, low: Root, high: Root) -> tuple[Root, Root]:
    """The widest interval about x, within these ends, in which no polynomial has a root."""
    for poly in sorted(distinct(polys), key=lambda p: p.degree()):
        if _sign_changes(poly, *_widened(low.low, high.high)):
            if (root := first_root(poly, x, high.high)) and root < high:
                high = root.refined(_BITS, x)
            if (root := first_root(poly, x, low.low)) and low < root:
                low = root.refined(_BITS, x)
    return low, high


def samples(low: Root, high: Root) -> Iterable[fmpq]:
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
