"""Linear inequalities on a value function."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mdp_core.symbolic import Inequality, Point, Poly
from mdp_core.symbolic.polynomials import ZERO


@dataclass(frozen=True)
class At:
    """In an offset, a variable that is held at this value wherever x is."""

    value: int

    def __add__(self, step: int) -> At:
        return self

    __radd__ = __add__


Offset = tuple[Any, ...]  # whole numbers, or `At`
Terms = tuple[tuple[Poly, Offset], ...]


def plus(*offsets: Offset) -> Offset:
    return tuple(map(sum, zip(*offsets, strict=True)))


def times(k: int, offset: Offset) -> Offset:
    return tuple(k * x for x in offset)


def unit(width: int, k: int) -> Offset:
    return tuple(int(j == k) for j in range(width))


def is_held(offset: Offset) -> bool:
    return At in map(type, offset)


def values(offset: Offset) -> Offset:
    return tuple(k.value if type(k) is At else k for k in offset)


def shifted(point: Iterable[str | Poly], offset: Offset) -> Point:
    pairs = zip(point, offset, strict=True)
    return tuple(Poly.of(k.value) if type(k) is At else Poly.of(x) + k for x, k in pairs)


def collected(terms: Iterable[tuple[Poly | int, Offset]]) -> Terms:
    summed: dict[Offset, Poly] = {}
    for coefficient, offset in terms:
        summed[offset] = summed.get(offset, ZERO) + coefficient
    order = sorted(summed, key=lambda offset: (is_held(offset), values(offset)))
    return tuple((summed[offset], offset) for offset in order if summed[offset])


def difference(terms: Iterable[tuple[Poly | int, Offset]], along: Offset) -> Terms:
    """G(x + along) − G(x), for the G with these terms."""
    return collected(pair for c, at in terms for pair in ((c, plus(at, along)), (-c, at)))


def slope(along: Offset, coefficient: Poly | int = 1) -> Terms:
    return difference([(coefficient, times(0, along))], along)


@dataclass(frozen=True)
class Lemma:
    """Σ coefficient × V(x + offset) + constant ≥ 0, if x meets `where` and all are states."""

    terms: Terms
    constant: Poly = ZERO
    where: tuple[Inequality, ...] = ()

    @staticmethod
    def of(terms: Iterable[tuple[Poly | int, Offset]], constant: Poly = ZERO) -> Lemma:
        """The same wherever it is placed: each variable's least offset is 0."""
        own = collected(terms)
        least = times(-1, tuple(map(min, zip(*(offset for _, offset in own), strict=True))))
        return Lemma(tuple((c, plus(offset, least)) for c, offset in own), constant)

    @cached_property
    def differences(self) -> list[tuple[Offset, Terms]]:
        """Each way to read it as "G rises along u", so that it can be summed over many steps."""
        if self.constant or is_held(self.terms[-1][1]):
            return []
        ways = []
        for _, end in self.terms[1:]:
            along = plus(end, times(-1, self.terms[0][1]))
            left, found = dict(map(reversed, self.terms)), []  # type: ignore[arg-type,var-annotated]
            for _, offset in self.terms[:-1]:  # in rising order, each carried on to the next
                if (c := left.pop(offset)) and plus(offset, along) in left:
                    left[plus(offset, along)] += c
                    found.append((-c, offset))
            if difference(found, along) == self.terms:
                ways.append((along, tuple(found)))
        return ways

    @cached_property
    def size(self) -> float:
        """How hard it is to read."""
        scaled = any(abs(c.constant) not in (1, 2) or not c.is_constant for c, _ in self.terms)
        spread = len({k for _, offset in self.terms for k, x in enumerate(offset) if x})
        return len(self.terms) + spread / 2 + 2 * scaled + bool(self.constant)
