"""A time limit for a stretch of work, which its inner loops can ask about."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mdp_core.runtime.context import setting

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The limit that `time_limited` set has passed."""


@contextmanager
def time_limited(seconds: float) -> Iterator[None]:
    """Within it, `on_time` raises after so many seconds. An outer limit still holds."""
    with setting(_deadline, min(_deadline.get(), time.monotonic() + seconds)):
        yield


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def on_time() -> None:
    if seconds_left() < 0:
        raise OutOfTime
