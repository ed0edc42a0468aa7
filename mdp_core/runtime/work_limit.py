"""A limit on arithmetic in long numbers that nobody asked for. It counts work and not time, so
that a verdict does not depend on the machine."""

from contextlib import AbstractContextManager
from contextvars import ContextVar

from mdp_core.runtime.context import setting
from mdp_core.runtime.errors import TooLargeError

# Tuned: a multiplication and an addition of rationals take about (bits^1.5 + overhead) units.
_OVERHEAD, _UNITS_A_SECOND = 25_000, 2.5e10
_left = ContextVar[list[float] | None]("left", default=None)


def allowance(seconds: float) -> AbstractContextManager[None]:
    """Within this, `spend` raises `TooLargeError` after about so many seconds' work."""
    return setting(_left, [seconds * _UNITS_A_SECOND])


def spend(operations: float, number: object, times_as_long: int = 1) -> None:
    """Count operations on rationals like this one, or on balls."""
    if (left := _left.get()) is not None:
        bits = number.height_bits() if hasattr(number, "height_bits") else 0
        left[0] -= operations * ((times_as_long * bits) ** 1.5 + _OVERHEAD)
        if left[0] < 0:
            raise TooLargeError("The numbers grow too long for exact arithmetic.")
