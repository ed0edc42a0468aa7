"""How hard the checks inside a claim should try. The claim's runner sets it; checks read it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum


class Effort(Enum):
    FULL = "decide, and explain a failure"
    BRIEF = "decide, but do not price a failure: the model is large, and the checks many"
    SEARCH = "decide only: the instance is one of many"
    SURVEY = "decide only, and stop at the first violation: the property is one of many"
    CONFIRM = "use rationals even where floats would decide, and explain a failure"


_EFFORT = ContextVar("effort", default=Effort.FULL)


def current_effort() -> Effort:
    return _EFFORT.get()


@contextmanager
def effort(level: Effort) -> Iterator[None]:
    token = _EFFORT.set(level)
    try:
        yield
    finally:
        _EFFORT.reset(token)
