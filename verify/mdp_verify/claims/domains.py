"""The ranges of a claim's parameters: how to draw from them, and what counts as simpler."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from random import Random
from typing import Any, Protocol, SupportsIndex

from mdp_core.runtime.errors import InputError

Parameters = dict[str, Any]
End = Callable[[], int | None]  # which end of its range a value takes: 0, 1, or None for anywhere


class Unknowns(Protocol):
    """A source of symbols, with what is known of them."""

    def number(self, low: float, high: float, *, whole: bool = False) -> Any: ...
    def ascending(self, values: Sequence[object]) -> None: ...


class Domain(ABC):
    """The range of one parameter of a claim."""

    @abstractmethod
    def draw(self, random: Random, end: End, earlier: Parameters) -> object:
        """A random value, or the `end` of the range if that names one."""

    @abstractmethod
    def simpler(self, value: Any) -> Iterator[Any]:
        """Values strictly simpler than this one, the simplest first, so that shrinking ends."""

    def fit(self, value: Any, earlier: Parameters) -> Any:
        """The value, adjusted to the parameters it depends on."""
        return value

    def in_symbols(self, unknowns: Unknowns, earlier: Parameters) -> object:
        """Any value at all, made of symbols from `unknowns`, to hold against a theorem."""
        raise InputError(f"{self} cannot be written in symbols.")

    def grid(self, points: int) -> list[object]:
        """Up to `points` values, evenly spread."""
        raise InputError(f"{self} cannot be laid along an axis. Use Between, Integers or OneOf.")


@dataclass(frozen=True)
class Between(Domain):
    """The real numbers from `low` to `high`, both included. Draws are short decimals."""

    low: float
    high: float

    def __post_init__(self) -> None:
        ends = (self.low, self.high)
        if not all(isinstance(x, Real) and math.isfinite(x) for x in ends) or self.low > self.high:
            raise InputError(f"{self}: give two finite numbers, the smaller first.")

    def draw(self, random: Random, end: End, earlier: Parameters) -> float:
        side = end()
        if side is not None or self.low == self.high:
            return self.high if side else self.low
        x = round(random.uniform(self.low, self.high), self._digits)
        return min(max(x, self.low), self.high)

    def in_symbols(self, unknowns: Unknowns, earlier: Parameters) -> object:
        return unknowns.number(self.low, self.high)

    def grid(self, points: int) -> list[object]:
        if self.low == self.high:
            return [self.low]
        step = (self.high - self.low) / (points - 1)
        inner = [round(self.low + k * step, self._digits + 1) for k in range(1, points - 1)]
        return [self.low, *inner, self.high]

    @property
    def _digits(self) -> int:
        """Enough decimals for at least 50 different draws; more would slow exact arithmetic."""
        return math.ceil(math.log10(50 / (self.high - self.low)))

    def simpler(self, value: float) -> Iterator[float]:
        if self.low == self.high:
            return
        near = [round(float(value), d) for d in range(self._digits - 3, self._digits + 1)]
        steps = [math.floor(value), math.ceil(value), math.floor(value) - 1, round(value / 2)]
        tenths = [k / 10 for k in range(1, 10)] if abs(value) < 1 else []
        pool = [0, 1, -1, 2, 3, 5, 10, self.low, self.high, *near, *steps, *tenths]
        inside = {int(x) if x == int(x) else x for x in pool if self.low <= x <= self.high}
        yield from sorted((x for x in inside if _roundness(x) < _roundness(value)), key=_roundness)


def _roundness(x: float) -> tuple[float, float, bool]:
    """Whole numbers are simplest, then halves, then fewer decimals; then the smaller in size."""
    decimals = max(0, -int(Decimal(repr(float(x))).normalize().as_tuple().exponent))
    return (0.5 if decimals == 1 and 2 * x == int(2 * x) else decimals), abs(x), x < 0


@dataclass(frozen=True)
class Integers(Domain):
    """The whole numbers from `low` to `high`, both included."""

    low: int
    high: int

    def __post_init__(self) -> None:
        if not all(isinstance(x, Integral) for x in (self.low, self.high)) or self.low > self.high:
            raise InputError(f"{self}: give two whole numbers, the smaller first.")

    def draw(self, random: Random, end: End, earlier: Parameters) -> int:
        side = end()
        return random.randint(self.low, self.high) if side is None else (self.low, self.high)[side]

    def in_symbols(self, unknowns: Unknowns, earlier: Parameters) -> SupportsIndex:
        return unknowns.number(self.low, self.high, whole=True)

    def grid(self, points: int) -> list[object]:
        step = max(math.ceil((self.high - self.low) / (points - 1)), 1)
        return list(range(self.low, self.high + 1, step))

    def simpler(self, value: int) -> Iterator[int]:
        target = min(max(0, self.low), self.high)
        step = 1 if value > target else -1
        pool = {target, target + step, target + int((value - target) / 2), value - step}
        closer = [x for x in pool if abs(x - target) < abs(value - target)]
        yield from sorted((x for x in closer if self.low <= x <= self.high), key=abs)


class OneOf(Domain):
    """One of the listed values. Earlier ones count as simpler."""

    def __init__(self, *values: object) -> None:
        if not values:
            raise InputError("OneOf() needs at least one value.")
        self.values = values

    def __repr__(self) -> str:
        return f"OneOf({', '.join(map(repr, self.values))})"

    def draw(self, random: Random, end: End, earlier: Parameters) -> object:
        side = end()
        return random.choice(self.values) if side is None else self.values[-side]

    def in_symbols(self, unknowns: Unknowns, earlier: Parameters) -> object:
        return self.values[unknowns.number(0, len(self.values) - 1, whole=True)]

    def grid(self, points: int) -> list[object]:
        return list(self.values)

    def simpler(self, value: Any) -> Iterator[Any]:
        for candidate in self.values:
            if candidate is value or (len(self.values) > 1 and candidate == value):
                return
            yield candidate


@dataclass(frozen=True)
class Lists(Domain):
    """Lists of values from `element`, in nondecreasing order if `ascending`.

    `length` is a number, an `Integers`, or the name of an earlier parameter: a whole number, or
    a list whose length this one shares.
    """

    element: Domain
    length: int | Integers | str
    ascending: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.element, Domain):
            raise InputError(f"Lists(element={self.element!r}): give a domain, such as Between.")
        if not isinstance(self.length, int | Integers | str):
            raise InputError(f"Lists(length={self.length!r}): give a number, Integers or a name.")

    def draw(self, random: Random, end: End, earlier: Parameters) -> list[object]:
        if isinstance(self.length, Integers):
            length = self.length.draw(random, end, earlier)
        else:
            length = self._fixed_length(earlier)
        return self._ordered([self.element.draw(random, end, earlier) for _ in range(length)])

    def in_symbols(self, unknowns: Unknowns, earlier: Parameters) -> object:
        if isinstance(self.length, Integers):
            length = self.length.in_symbols(unknowns, earlier)
        else:
            length = self._fixed_length(earlier)
        values = [self.element.in_symbols(unknowns, earlier) for _ in range(length)]
        unknowns.ascending(values if self.ascending else ())
        return values

    def _fixed_length(self, earlier: Parameters) -> int:
        if isinstance(self.length, int):
            return self.length
        if self.length not in earlier:
            raise InputError(f"Lists(length={self.length!r}): name a parameter listed before it.")
        other = earlier[str(self.length)]
        return len(other) if isinstance(other, Sequence) else other

    def _ordered(self, values: list[object]) -> list[Any]:
        return sorted(values) if self.ascending else values

    def fit(self, value: list[Any], earlier: Parameters) -> list[Any]:
        if isinstance(self.length, str):
            value = value[: self._fixed_length(earlier)]
        return self._ordered([self.element.fit(item, earlier) for item in value])

    def simpler(self, value: list[Any]) -> Iterator[list[Any]]:
        value = list(value)
        if isinstance(self.length, Integers):
            yield from (value[:n] for n in self.length.simpler(len(value)))
            if len(value) > self.length.low:
                yield from (value[:i] + value[i + 1 :] for i in range(len(value) - 1))
        for i, item in enumerate(value):
            for simple in self.element.simpler(item):
                yield self._ordered([*value[:i], simple, *value[i + 1 :]])


def as_domains(domain: Mapping[str, object]) -> dict[str, Domain]:
    """Anything that is not a domain is a constant."""
    return {name: d if isinstance(d, Domain) else OneOf(d) for name, d in domain.items()}


def draws(domains: Mapping[str, Domain], seed: int, corners: int) -> Iterator[Parameters]:
    """The lowest corner, the highest, other corners, then inner points and points on faces."""
    random = Random(seed)

    def point(end: End) -> Parameters:
        parameters: Parameters = {}
        for name, domain in domains.items():
            parameters[name] = domain.draw(random, end, parameters)
        return parameters

    yield point(lambda: 0)
    yield point(lambda: 1)
    for _ in range(corners - 2):
        yield point(lambda: random.randrange(2))
    while True:
        yield point(lambda: None)
        yield point(lambda: random.randrange(2) if random.random() < 0.2 else None)


def refit(domains: Mapping[str, Domain], parameters: Parameters) -> Parameters:
    fitted: Parameters = {}
    for name, value in parameters.items():
        fitted[name] = domains[name].fit(value, fitted) if name in domains else value
    return fitted
