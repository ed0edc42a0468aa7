"""Values of the parameters at which to try a statement, and the arguments that they give."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import chain
from random import Random
from typing import Any

import numpy as np

from mdp_core.second_opinion.reading import Names, parsed

# Floats hold these exactly. The ends are there to break an assumption that was not printed.
_REALS = [Fraction(k, 16) for k in (-40, -16, -3, 0, 1, 3, 5, 7, 8, 11, 13, 16, 22, 44, 100, 600)]
_WHOLES = [Fraction(k) for k in (-2, 0, 1, 2, 3, 4, 6)]
_STEPS = [Fraction(1, 2**k) for k in range(1, 45)]


def spread_out(
    start: Names,
    symbols: Sequence[str],
    whole: Collection[str],
    allowed: Callable[[Names], bool],
    rng: Random,
) -> Iterator[dict[str, object]]:
    """Allowed points, from one that is: at random, all low, all high, and then at random again.

    One symbol moves at a time, so those that an equation ties together stay where they start. A
    random point is kept off the ends, since no other listed value may fit a narrow range.
    """

    def walked(order: Callable[[list[Fraction]], list[Fraction]]) -> dict[str, object]:
        point = dict(start)
        for name in 2 * rng.sample(list(symbols), len(symbols)):  # one may make room for another
            tried = ({**point, name: x} for x in order(_WHOLES if name in whole else _REALS))
            point = next(filter(allowed, tried), point)
        return point

    def shuffled(values: list[Fraction]) -> list[Fraction]:
        return rng.sample(values, len(values))

    reals = [name for name in symbols if name not in whole]
    yield off_the_ends(walked(shuffled), reals, allowed)
    yield walked(list)
    yield walked(lambda values: values[::-1])
    while True:
        yield off_the_ends(walked(shuffled), reals, allowed)


def off_the_ends(
    start: Names, reals: Sequence[str], allowed: Callable[[Names], bool]
) -> dict[str, object]:
    """An allowed point near one that is, with each of these symbols inside its range.

    One that cannot move alone, as in p + q == 1, moves with another.
    """
    point = dict(start)

    def moved(way: Mapping[str, int], step: Fraction) -> dict[str, object]:
        return point | {name: point[name] + sign * step for name, sign in way.items()}

    for name in reals:
        pairs = ({name: 1, other: k} for other in reals if other != name for k in (-1, 1))
        for way in chain([{name: 1}], pairs):
            free = [sign for sign in (1, -1) if allowed(moved(way, sign * _STEPS[-1]))]
            if len(free) == 1:
                step = next(free[0] * x for x in _STEPS if allowed(moved(way, free[0] * x)))
                point = next(filter(allowed, [moved(way, step / 2)]), point)
            if free:
                break
    return point


def arguments_at(
    values: Mapping[str, object], point: Names, variables: Collection[str] = ()
) -> dict[str, object]:
    """The `values` with the point's put in: as ints and floats, unless a float would be rounded.

    A parameter that shares its name with one of the state's `variables` is printed as `name_`.
    """
    numbers = [x for x in point.values() if isinstance(x, Fraction)]
    lossless = all(float(x) == x for x in numbers)

    def put(old: Any, keys: list[Hashable], new: object) -> Any:
        if not keys:
            if not isinstance(new, Fraction):
                return new
            if new.denominator == 1 and not isinstance(old, float):
                return int(new)
            return float(new) if lossless else new
        key, *rest = keys
        if isinstance(old, dict):
            return old | {key: put(old.get(key), rest, new)}
        entries = [put(own, rest, new) if k == key else own for k, own in enumerate(old)]
        make: Any = np.array if isinstance(old, np.ndarray) else getattr(old, "_make", type(old))
        return make(entries)

    found = dict(values)
    for name, value in point.items():
        stem, *keys = _path(parsed(name))
        renamed = stem not in values and stem.removesuffix("_") in variables
        found = put(found, [stem.removesuffix("_") if renamed else stem, *keys], value)
    return found


def _path(node: ast.expr) -> list[Any]:
    """`rates[0]` as ["rates", 0]."""
    if isinstance(node, ast.Subscript):
        return [*_path(node.value), ast.literal_eval(node.slice)]
    return [ast.unparse(node)]
