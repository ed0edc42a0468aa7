"""What an order does to the stock, as the model's transitions show it."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from mdp_core.model import Ints, Vector
from mdp_core.runtime.errors import InputError
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.properties.walk import allowed_actions

_SAMPLE = 64  # states
_MOST, _NONE = 0.5, 0.1  # tuned: shares of a unit that count as most of it, and as none of it
_ROUNDING = 1e-9  # tuned: of an expected stock, relatively


def spread(states: Ints) -> Ints:
    """A sample, at the same places of any two arrays of one length."""
    if len(states) <= _SAMPLE:
        return states
    return states[np.random.default_rng(0).choice(len(states), _SAMPLE, replace=False)]


def by_amount(ahead: Vector, amount: np.ndarray) -> Vector:
    """From a column for each action to one for each amount: the most, whatever the other fields."""
    columns = [np.fmax.reduce(ahead[:, amount == a], axis=1) for a in np.unique(amount)]
    return np.column_stack(columns)


def acts_as_level(
    numbers: Numbers, variables: Iterable[str], stock: Ints, amount: Ints
) -> bool | None:
    """True of a level, False of a quantity, and None if the transitions show neither.

    Where a larger order raises the next stock, a larger stock does so too if the order is a
    quantity, and does not if it is a level. A level that disposes of stock cannot be told from a
    quantity in a store that is always sold out.
    """
    distinct, kept = np.unique(amount), list[float]()
    if numbers.interpolated or len(distinct) < 2:
        return None
    # One unit or none may arrive only at some rate.
    least = _MOST if len(distinct) > 2 else _ROUNDING * np.abs(stock).max()
    for variable in variables:
        with suppress(InputError):  # it does not order the states
            low, high = numbers.lines(variable).runs(2)
            low, high = (spread(own[stock[low] != stock[high]]) for own in (low, high))
            if not len(low):
                continue
            ahead = numbers.model.expect(stock.astype(float), np.append(low, high))
            before, after = np.split(by_amount(ahead, amount), 2)
            arrives = np.minimum(np.diff(before), np.diff(after)) / np.diff(distinct) > least
            slope = (after - before) / (stock[high] - stock[low])[:, None]
            kept += np.minimum(slope[:, :-1], slope[:, 1:])[arrives].tolist()
    if not kept or max(kept) > _NONE:
        return False if max(kept, default=0) > _MOST else None
    return low_levels_order_nothing(numbers, stock, amount) or None


def low_levels_order_nothing(numbers: Numbers, stock: Ints, level: Ints) -> bool:
    """Whether all levels up to the stock act alike, as in max(stock, level), or else dispose."""
    distinct, slack = np.unique(level), _ROUNDING * np.abs(stock).max()
    for at, allowed in allowed_actions(numbers, np.arange(len(stock))):
        if len(at := at[(allowed & (level <= stock[at, None])).sum(axis=1) > 1]):
            ahead = by_amount(numbers.model.expect(stock.astype(float), at), level)
            ahead[distinct > stock[at, None]] = np.nan
            if (np.fmax.reduce(ahead, axis=1) - np.fmin.reduce(ahead, axis=1) > slack).any():
                return False
    return True
