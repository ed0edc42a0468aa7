"""Between a variable's values and the arrays that a stage `on_arrays` reads and yields."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from mdp_core.model.factored.states import KEPT, OUTSIDE, VariableValues
from mdp_core.model.states import filled, leaves
from mdp_core.runtime.numbers import Ints

_DENSE_KEYS = 2**24
_COUNTING = np.add, np.subtract, np.negative


class _Booleans(np.ndarray):
    """Booleans that `~` negates, as in NumPy; and that add up, as in Python."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        kind = np.int64 if ufunc in _COUNTING else None
        plain = (np.asarray(x, kind) if isinstance(x, _Booleans) else x for x in inputs)
        return getattr(ufunc, method)(*plain, **options)


def as_arrays(values: Sequence[Any], places: Ints) -> Any:
    """The values at these places: an array, or for tuples of one length a tuple of arrays."""
    kinds, first = set(map(type, values)), values[0]
    if all(issubclass(kind, tuple) for kind in kinds) and len(set(map(len, values))) == 1:
        fields = (as_arrays([*map(itemgetter(k), values)], places) for k in range(len(first)))
        return getattr(first, "_make", tuple)(fields)
    if any(issubclass(kind, bool | np.bool_) for kind in kinds) and set(values) <= {0, 1}:
        found: np.ndarray = np.array(values, dtype=bool)[places].view(_Booleans)
    elif all(issubclass(kind, int | np.integer) for kind in kinds):
        found = np.array(values, dtype=np.int64)[places]
    elif all(issubclass(kind, int | float | np.integer | np.floating) for kind in kinds):
        found = np.array(values, dtype=np.float64)[places]
    else:  # fractions stay fractions
        found = np.fromiter(values, object, len(values))[places]
    found.flags.writeable = False  # `x -= 1` would change it for the later outcomes too
    return found


def taken(value: Any, size: int, at: Ints | slice) -> Any:
    """Some entries of an array, or of a tuple of arrays."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(taken(own, size, at) for own in value)
    return np.broadcast_to(value, size)[at]


def labels(value: Any, size: int) -> Iterable[Any]:
    if not isinstance(value, tuple):
        return list(value.tolist())
    fields = zip(*(labels(own, size) for own in value), strict=True) if value else [()] * size
    return map(value._make, fields) if hasattr(value, "_make") else fields


class Coder:
    """From arrays of a variable's values to their numbers. Whole values are looked up in a table
    over their ranges, so that Python meets each only once."""

    def __init__(self, domain: VariableValues):
        self.domain, self.table = domain, np.zeros(0, dtype=np.int64)
        self.ranges: list[tuple[int, int]] = []
        self.form: object = None

    def _numbers(self, value: Any, size: int) -> Ints:
        found = np.fromiter(map(self.domain.number, labels(value, size)), np.int64, size)
        return np.where(found < 0, OUTSIDE, found)

    def __call__(self, value: Any, size: int) -> Ints:
        columns = list(leaves(value))
        if not columns or any(own.dtype.kind not in "bi" for own in columns):
            return self._numbers(value, size)
        ranges = [(int(own.min()), int(own.max())) for own in columns]
        if (form := filled(value, itertools.repeat(0))) == self.form:
            both = zip(ranges, self.ranges, strict=True)
            ranges = [(min(a, c), max(b, d)) for (a, b), (c, d) in both]
        if (count := math.prod(high - low + 1 for low, high in ranges)) > _DENSE_KEYS:
            return self._numbers(value, size)
        if (ranges, form) != (self.ranges, self.form):
            self.ranges, self.form, self.table = ranges, form, np.full(count, KEPT)
        key = np.zeros(size, dtype=np.int64)
        for own, (low, high) in zip(columns, ranges, strict=True):
            key *= high - low + 1
            key += own
            key -= low
        if len(unknown := np.flatnonzero(self.table[key] == KEPT)):
            new, first = np.unique(key[unknown], return_index=True)
            self.table[new] = self._numbers(taken(value, size, unknown[first]), len(new))
        return self.table[key]
