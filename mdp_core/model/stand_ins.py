"""Run a model's own code with a `range` that lists nothing, and with another law in its loop.

Only a copy of the function sees these. A trace of the copy is audited against the original.
"""

from __future__ import annotations

import builtins
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from numbers import Real
from types import FunctionType
from typing import Any

import numpy as np

Pairs = Sequence[tuple[Any, Any]]
"""The values of a law, each with its probability."""
law_in_place: ContextVar[Callable[[Pairs, bool], Pairs | None] | None] = ContextVar(
    "law_in_place", default=None
)
"""Given a law's pairs, and whether they are the user's own numbers: those to loop over instead."""
_SUM = 1e-9  # as in `build`


class _LikeRange(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return type(instance) in (cls, range)


class Interval(metaclass=_LikeRange):
    """`range`. One with an end that is a symbol takes that end's values only if it is listed."""

    start: Any
    stop: Any
    step = 1
    _list: Callable[..., range]

    def __new__(cls, *ends: Any) -> Any:
        if len(ends) not in (1, 2) or not any(hasattr(end, "poly") for end in ends):
            return range(*ends)
        own = super().__new__(cls)
        own.start, own.stop = (0, *ends)[-2:]
        caller = sys._getframe(1)  # so that a refusal to list it names the line that made it
        place = {"co_filename": caller.f_code.co_filename, "co_firstlineno": caller.f_lineno}
        own._list = FunctionType((lambda *ends: range(*ends)).__code__.replace(**place), {})  # type: ignore[arg-type]
        return own

    @property
    def _listed(self) -> range:
        return self._list(self.start, self.stop)

    def __iter__(self) -> Iterator[int]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)

    def __getitem__(self, place: Any) -> Any:
        return self._listed[place]

    def __eq__(self, other: object) -> bool:
        return self._listed == getattr(other, "_listed", other)

    def __getattr__(self, name: str) -> object:
        if name not in ("index", "count"):
            raise AttributeError(f"a range has no attribute {name!r}")
        return getattr(self._listed, name)


def _enumerate(iterable: Iterable[Any], start: int = 0) -> Iterator[tuple[Any, Any]]:
    """A list of probabilities is the law of its places."""
    replace = law_in_place.get()
    if replace and type(start) is int and isinstance(iterable, list | tuple | np.ndarray):
        entries = list(iterable)
        if all(
            isinstance(p, Real) and getattr(getattr(p, "poly", 0), "is_constant", 1)
            for p in entries
        ):
            chances = [*map(float, entries)]
            is_law = min(chances, default=0) >= 0 and abs(math.fsum(chances) - 1) <= _SUM
            if is_law and (own := replace([*enumerate(chances, start)], True)) is not None:
                return iter(own)
    return enumerate(iterable, start)


def is_same_law(a: Pairs, b: Pairs) -> bool:
    return a is b or a == b or (len(a) == len(b) and np.allclose(a, b, rtol=1e-12, atol=0))


def with_stand_ins(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy in which, as in the functions of its module, `range` and `enumerate` are ours."""
    if not isinstance(function, FunctionType):
        return function
    names = dict(function.__globals__)
    names["__builtins__"] = vars(builtins) | {"range": Interval, "enumerate": _enumerate}

    def copied(own: FunctionType) -> FunctionType:
        copy = FunctionType(own.__code__, names, own.__name__, own.__defaults__, own.__closure__)
        copy.__kwdefaults__ = own.__kwdefaults__
        vars(copy).update(vars(own))
        return copy

    for name, own in function.__globals__.items():
        if isinstance(own, FunctionType) and own.__globals__ is function.__globals__:
            names[name] = copied(own)
    return copied(function)
