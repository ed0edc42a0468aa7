"""The kinds of number and array that models are written in."""

from collections.abc import Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Number: TypeAlias = int | float | Fraction
Cost: TypeAlias = Number | Mapping[str, Number]
Vector: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

_State = TypeVar("_State")
Outcomes: TypeAlias = Iterable[tuple[Number, _State, Cost]]
"""What a step function yields: (probability, next state, cost)."""

EPS = float(np.finfo(np.float64).eps)


def as_fraction(number: Any) -> Fraction:
    """The number as it was typed: 0.7 is 7/10, not the binary fraction nearest to it."""
    if isinstance(number, Fraction):
        return number
    if isinstance(number, int | np.integer | np.bool_):
        return Fraction(int(number))
    return Fraction(number if isinstance(number, Decimal | str) else repr(float(number)))


def short_fraction(number: Any) -> Fraction:
    """A number that was kept as a float: 0.3333333333333333 is 1/3, and 1 − 0.7 is 3/10."""
    typed = as_fraction(number)
    short = typed.limit_denominator(10**6)
    return short if abs(short - typed) <= 4 * EPS * abs(typed) else typed


def precision_of(*kinds: object) -> float:
    """The spacing at 1 of the coarsest among these types of number, or of arrays' entries."""
    types = {getattr(kind, "type", kind) for kind in kinds}
    return max(
        (float(np.finfo(t).eps) for t in (np.float16, np.float32) if t in types), default=EPS
    )


def least_size(costs: Vector) -> float:
    """The least absolute cost other than 0, if any: the measure where nothing at all is paid."""
    sizes = np.abs(costs)
    return float(sizes.min(where=sizes > 0, initial=sizes.max()))


def aligned_zeros(size: int) -> Vector:
    """A vector that starts on a cache line, so that vector instructions do not straddle two."""
    room = np.zeros(size + 7)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def index_type(largest: int) -> type[np.signedinteger]:
    return np.int32 if largest < 2**31 else np.int64


def action_type(n_actions: int) -> np.dtype[np.signedinteger]:
    """The smallest signed type that numbers the actions."""
    return np.min_scalar_type(-max(n_actions, 2))
