"""The order in which states are listed to the user: by their variables, not by their numbers."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from mdp_core.model.states import ProductStates, StateSpace
from mdp_core.runtime.numbers import Ints

_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?(?:[eE][-+]\d+)?)")
_MOST_SORTED = 2_000_000  # tuned: states that are sorted, in a second, only to show the first few


def levels(column: np.ndarray) -> tuple[list[Any], Ints]:
    """A variable's distinct values in order, and each state's place among them.

    Words such as "new" and "worn" keep the model's order. Those that differ only in their numbers,
    as "node 2" and "node 10" do, go by these.
    """
    if column.dtype.kind in "biuf":
        values, places = np.unique(column, return_inverse=True)
        return values.tolist(), places
    items = column.tolist()
    distinct = list(dict.fromkeys(items))
    if any(isinstance(item, str) for item in distinct):
        seen: dict[tuple[str, ...], int] = {}

        def key(item: object) -> tuple[int, list[float]]:
            parts = _NUMBER.split(str(item))
            return seen.setdefault(tuple(parts[::2]), len(seen)), [*map(float, parts[1::2])]

        distinct.sort(key=key)
    else:
        with suppress(TypeError):
            distinct = sorted(distinct)
    place = {item: i for i, item in enumerate(distinct)}
    return distinct, np.array([place[item] for item in items], dtype=int)


def natural_order(states: StateSpace, first: int | None = None) -> Ints:
    """The states' numbers, sorted by the first variable, then the second, and so on.

    With `first`, only so many; of millions that are no product, those with the least numbers.
    """
    count = states.size if first is None else min(first, states.size)
    if isinstance(states, ProductStates):
        rest, stride, numbers = np.arange(count), 1, np.zeros(count, dtype=np.int64)
        for factor in reversed(states.factors):
            rest, place = np.divmod(rest, factor.size)
            if (own := natural_order(factor, first)[place]).any():
                numbers += stride * own
            stride *= factor.size
        return numbers
    if first is not None and states.size > _MOST_SORTED:
        return np.arange(count)
    return np.lexsort([levels(states.column(name))[1] for name in states.variables[::-1]])[:count]
