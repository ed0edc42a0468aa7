"""Checks of a family's parameters, which refuse a bad one under the name that its user gave.

Each test is plain comparisons, and converts nothing: it works on any kind of number.
"""

from collections.abc import Callable, Sized
from numbers import Integral, Number
from typing import Any, NamedTuple

from mdp_core.runtime.errors import ModelError

__all__ = [
    "NUMBER", "POSITIVE", "POSITIVE_PROBABILITY", "PROBABILITY", "RATE", "Kind", "integer",
    "is_list", "require", "require_each", "require_one_each", "require_rows", "whole",
]  # fmt: skip


class Kind(NamedTuple):
    """What a parameter must be, in words that follow "give", and as a test."""

    words: str
    admits: Callable[[Any], Any]


NUMBER = Kind("a number", lambda x: True)
POSITIVE = Kind("a number above 0", lambda x: x > 0)
RATE = Kind("a rate of 0 or more", lambda x: x >= 0)
PROBABILITY = Kind("a probability from 0 to 1", lambda x: 0 <= x <= 1)
POSITIVE_PROBABILITY = Kind("a probability above 0, and at most 1", lambda x: 0 < x <= 1)


def whole(least: int) -> Kind:
    """An integer from `least` up, for which 30.0 does as well as 30."""
    return Kind(
        f"a whole number, {least} or more",
        lambda x: x >= least and (isinstance(x, Integral) or x % 1 == 0),
    )


def integer(least: int) -> Kind:
    """An `int` from `least` up, as `range` needs: 30.0 is refused."""
    return Kind(
        f"a whole number, {least} or more, with no decimal point",
        lambda x: x >= least and isinstance(x, Integral),
    )


def is_list(value: Any) -> bool:
    """Whether a parameter is a list or an array."""
    return isinstance(value, Sized) and not isinstance(value, str) and not _is_number(value)


def require(kind: Kind, /, **parameters: Any) -> None:
    """Refuse the first parameter that is not of this kind."""
    for name, value in parameters.items():
        if not (_is_number(value) and value == value and kind.admits(value)):  # nan != nan
            raise ModelError(f"{name}={value!r:.80}: give {kind.words}.")


def require_each(kind: Kind, /, **lists: Any) -> None:
    """Refuse the first entry of these lists that is not of this kind."""
    _require_lists(lists)
    for name, values in lists.items():
        require(kind, **{f"{name}[{k}]": value for k, value in enumerate(values)})


def require_rows(kind: Kind, /, **tables: Any) -> None:
    """Refuse the first entry of these lists of lists that is not of this kind."""
    _require_lists(tables)
    for name, rows in tables.items():
        require_each(kind, **{f"{name}[{k}]": row for k, row in enumerate(rows)})


def require_one_each(thing: str, /, *, least: int = 1, **lists: Any) -> None:
    """Refuse lists that do not all have one entry for each `thing`, of which there are `least`."""
    _require_lists(lists)
    lengths = {len(values) for values in lists.values()}
    if len(lengths) > 1 or min(lengths, default=least) < least:
        found = ", ".join(f"{name} has {len(values)}" for name, values in lists.items())
        enough = f", and at least {least}" if least else ""
        raise ModelError(f"Give one entry per {thing}{enough}: {found}.")


def _require_lists(lists: dict[str, Any]) -> None:
    for name, values in lists.items():
        if not is_list(values):
            raise ModelError(f"{name}={values!r:.80}: give a list.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Number) or getattr(value, "ndim", None) == 0  # as NumPy's bool is
