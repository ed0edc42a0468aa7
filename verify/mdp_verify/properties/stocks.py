"""Which variables hold the stock that an action orders, as far as the model's moves show it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from mdp_core.model import Ints, Model, Vector
from mdp_core.runtime.numbers import Number
from mdp_core.solvers.structured.lines import positions
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.properties.inventory import amounts
from mdp_verify.properties.orders import by_amount, spread
from mdp_verify.stock_levels import StockLevels

_WHOLE = 0.9  # tuned: the share of a unit that must arrive, in the state where most of it does
_NAMED = re.compile(r"stock|inventory|on_?hand", re.IGNORECASE)


def stock_variables(numbers: Numbers, variables: Sequence[str], field: str | None) -> list[str]:
    """Those to which an order adds, unit for unit, and those to which they pass it on in turn.

    To make one unit or none has the same form as to admit a job. So there the variable's name must
    say that it is a stock, and it must be unable to rise without an order.
    """
    model = numbers.model
    amount = amounts(model, None, field).astype(float)

    def ahead(variable: str, at: Ints) -> Vector:
        return model.expect(positions(model.states, variable).astype(float), at)

    if len(np.unique(amount)) <= 2:
        return [v for v in variables if _NAMED.search(v) and _only_orders_raise(model, v, amount)]
    sample = spread(np.arange(model.n_states))
    found = [v for v in variables if _WHOLE < _gain(ahead(v, sample), amount) < 2 - _WHOLE]
    for source in found:  # it grows on the way
        low, high = map(spread, numbers.lines(source).runs(2))
        step = positions(model.states, source, high) - positions(model.states, source, low)
        for variable in [v for v in variables if v not in found]:
            before, after = np.split(ahead(variable, np.append(low, high)), 2)
            if (after - before > _WHOLE * step[:, None]).any():
                found.append(variable)
    return [v for v in variables if v in found]


def _only_orders_raise(model: Model, variable: str, amount: Vector) -> bool:
    stock = positions(model.states, variable)
    low = int(np.argsort(stock)[len(stock) // 4])  # clear of the ends, where choices are forced
    (rises,) = model.expect((stock > stock[low]).astype(float), [low])
    idle, busy = (np.fmax.reduce(rises[amount == a]) for a in (amount.min(), amount.max()))
    return bool(idle == 0 < busy)


def _gain(ahead: Vector, amount: Vector) -> float:
    """The most that a unit more of the order adds in any state, whatever the other fields."""
    distinct, best = np.unique(amount), by_amount(ahead, amount)
    return float(np.fmax.reduce(np.diff(best) / np.diff(distinct), axis=None, initial=0))


def fixed_cost(numbers: Numbers, along: str, levels: StockLevels) -> Number | None:
    """What an order costs beyond its units, if the values say so and it is a round number.

    Below s the value is linear in the stock, and the line passes that far above the value at S.
    """
    if levels.modified or not numbers.usable or len(numbers.levels) > 1:
        return None
    lines = numbers.lines(along).within(numbers.deciding)
    k, (s, S) = max(enumerate(levels.values()), key=lambda line: line[1])
    line = lines.line_of(int(np.flatnonzero(lines.starts)[k]))
    x, v = positions(numbers.model.states, along, line), numbers.levels[-1][line]
    below, top = np.flatnonzero(x <= s), np.flatnonzero(x == S)
    if len(below) < 2 or not top.size:
        return None
    a, b = below[-2:]
    cost = abs(float(numbers.scale)) * (
        v[b] + (S - x[b]) * (v[b] - v[a]) / (x[b] - x[a]) - v[top[0]]
    )
    short = Fraction(cost).limit_denominator(100)
    if not short > 0 or abs(short - cost) > 1e-8 * cost:
        return None
    return int(short) if short.denominator == 1 else short
