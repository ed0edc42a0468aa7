"""Linear inequalities on a value function."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, product
from typing import Any

from mdp_core.symbolic import Inequality, Point, Poly, Trace
from mdp_core.symbolic.polynomials import ZERO
from mdp_verify.proofs.checker.arithmetic import STEPS

_SIZES = (1, 2, 4)  # tuned: of a step, in the examples of a lemma


@dataclass(frozen=True)
class At:
    """In an offset, a variable that is held at this value wherever x is."""

    value: int

    def __add__(self, step: int) -> At:
        return self

    __radd__ = __add__


@dataclass(frozen=True)
class To:
    """In an offset, a variable that is set to a polynomial in x and in the `STEPS`."""

    poly: Poly


Offset = tuple[Any, ...]  # whole numbers, `At` or `To`
Terms = tuple[tuple[Poly, Offset], ...]


def plus(*offsets: Offset) -> Offset:
    return tuple(map(sum, zip(*offsets, strict=True)))


def times(k: int, offset: Offset) -> Offset:
    return tuple(k * x for x in offset)


def unit(width: int, k: int) -> Offset:
    return tuple(int(j == k) for j in range(width))


def is_held(offset: Offset) -> bool:
    return At in map(type, offset)


def is_mapped(offset: Offset) -> bool:
    return To in map(type, offset)


def offset_of(variables: Sequence[str], point: Point) -> Offset:
    """The plainest way to write a point."""
    gaps = (y - Poly.of(x) for x, y in zip(variables, point, strict=True))
    return tuple(
        int(gap.constant) if gap.is_constant else At(int(y.constant)) if y.is_constant else To(y)
        for gap, y in zip(gaps, point, strict=True)
    )


def values(offset: Offset) -> Offset:
    return tuple(k.value if type(k) is At else k for k in offset)


def shifted(point: Iterable[str | Poly], offset: Offset) -> Point:
    """Where the offset has a `To`, the point is x itself."""
    return tuple(
        k.poly if type(k) is To else Poly.of(k.value) if type(k) is At else Poly.of(x) + k
        for x, k in zip(point, offset, strict=True)
    )


def collected(terms: Iterable[tuple[Poly | int, Offset]]) -> Terms:
    summed: dict[Offset, Poly] = {}
    for coefficient, offset in terms:
        summed[offset] = summed.get(offset, ZERO) + coefficient
    plain = (offset for offset in summed if not is_mapped(offset))
    order = sorted(plain, key=lambda offset: (is_held(offset), values(offset)))
    order += filter(is_mapped, summed)
    return tuple((summed[offset], offset) for offset in order if summed[offset])


def difference(terms: Iterable[tuple[Poly | int, Offset]], along: Offset) -> Terms:
    """G(x + along) − G(x), for the G with these terms."""
    return collected(pair for c, at in terms for pair in ((c, plus(at, along)), (-c, at)))


def slope(along: Offset, coefficient: Poly | int = 1) -> Terms:
    return difference([(coefficient, times(0, along))], along)


@dataclass(frozen=True)
class Lemma:
    """Σ coefficient × V(x + offset) + constant ≥ 0, if x meets `where` and all are states.

    If it names the `STEPS`, it holds for all whole values of them.
    """

    terms: Terms
    constant: Poly = ZERO
    where: tuple[Inequality, ...] = ()
    after: bool = False  # it is about the value after the decision

    @staticmethod
    def of(terms: Iterable[tuple[Poly | int, Offset]], constant: Poly = ZERO) -> Lemma:
        """The same wherever it is placed: each variable's least offset is 0."""
        own = collected(terms)
        least = times(-1, tuple(map(min, zip(*(offset for _, offset in own), strict=True))))
        return Lemma(tuple((c, plus(offset, least)) for c, offset in own), constant)

    @property
    def is_mapped(self) -> bool:
        return is_mapped(self.terms[-1][1])

    @cached_property
    def steps(self) -> list[str]:
        polys = [k.poly for _, offset in self.terms for k in offset if type(k) is To]
        return [name for name in STEPS if any(name in poly.names for poly in polys)]

    def examples(self, trace: Trace) -> Iterator[Lemma]:
        """With small numbers for its steps; itself, if it has none."""
        if not self.steps:
            yield self
        for sizes in product(_SIZES, repeat=len(self.steps)) if self.steps else ():
            at = dict(zip(self.steps, map(Poly.of, sizes), strict=True))
            points = (shifted(trace.variables, offset) for _, offset in self.terms)
            offsets = (
                offset_of(trace.variables, tuple(x.substitute(at) for x in p)) for p in points
            )
            terms = zip((c.substitute(at) for c, _ in self.terms), offsets, strict=True)
            where = tuple(trace.logic.moved(fact, at) for fact in self.where)
            if own := collected(terms):
                yield Lemma(own, self.constant.substitute(at), where, self.after)

    @cached_property
    def differences(self) -> list[tuple[Offset, Terms]]:
        """Each way to read it as "G rises along u", so that it can be summed over many steps."""
        if self.constant or is_held(self.terms[-1][1]) or self.is_mapped:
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


def keeps_congruences(trace: Trace, along: Offset) -> bool:
    at = dict(zip(trace.variables, shifted(trace.variables, along), strict=True))
    congruences = (f for f in trace.inside if any(call.modulus for call in f.body.calls))
    return all(trace.logic.moved(fact, at) == fact for fact in congruences)


def strides(trace: Trace) -> list[Offset]:
    """Along each variable, the step from one state to the next."""
    axes = (unit(len(trace.variables), k) for k in range(len(trace.variables)))
    steps = ((times(size, axis) for size in count(1)) for axis in axes)
    return [next(step for step in own if keeps_congruences(trace, step)) for own in steps]


def chord(trace: Trace, k: int, constant: Poly) -> Lemma:
    """K-convexity along a variable: V lies below each chord whose far end is raised by K."""
    x, (a, b), origin = (
        Poly.of(trace.variables[k]),
        map(Poly.of, STEPS),
        (0,) * len(trace.variables),
    )
    middle, end = ((*origin[:k], To(y), *origin[k + 1 :]) for y in (x + a, x + a + b))
    where = trace.logic.inequality(a - 1), trace.logic.inequality(b - 1)
    return Lemma(((b, origin), (-a - b, middle), (a, end)), a * constant, where)
