"""How hard the checks inside a claim should try. The claim's runner sets it; checks read it."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from enum import Enum

from mdp_core.runtime.context import setting


class Effort(Enum):
    FULL = "decide, and explain a failure"
    BRIEF = "decide, but do not price a failure: the model is large, and the checks many"
    SEARCH = "decide only: the instance is one of many"
    SURVEY = "decide only, and stop at the first violation: the property is one of many"
    CONFIRM = "use rationals even where floats would decide, and explain a failure"


_EFFORT = ContextVar("effort", default=Effort.FULL)
_FRUGAL = ContextVar("frugal", default=False)


def current_effort() -> Effort:
    return _EFFORT.get()


def is_frugal() -> bool:
    return _FRUGAL.get()


def effort(level: Effort) -> AbstractContextManager[None]:
    return setting(_EFFORT, level)


def frugally() -> AbstractContextManager[None]:
    """Among many checks, what holds within rounding is not worth seconds of rationals."""
    return setting(_FRUGAL, True)
