"""The one clock of components in continuous time."""

import math
from fractions import Fraction
from operator import add
from typing import Any

from mdp_core.model.clock import Clock
from mdp_core.model.continuous_time import require_discount_rate
from mdp_core.model.coupled_transitions import moves_away
from mdp_core.runtime.numbers import Number, as_fraction

_MOST_LISTED = 64  # components; a system of more is never solved whole, so any rate will do


def shared_clock(model: Any) -> Clock:
    """Just above a `Coupled`'s greatest total rate: a short decimal, so that it is the same in
    floats and in fractions, and every state may stay."""
    fastest = {
        part: part.by_action(moves_away(part).sum(axis=1), None, 0.0).max(axis=0)
        for part in set(model.components)
    }
    rates = [fastest[part] for part in model.components]
    if len(rates) > _MOST_LISTED:
        most = sum(own.max() for own in rates)
    else:
        most = max(model.fold_actions(rates, 0.0, add, max).values())
    most = (most or 1) * (1 + 1e-9)
    unit = Fraction(10) ** (math.floor(math.log10(most)) - 2)
    return Clock(math.ceil(most / unit) * unit, real_time=True)


def stepped(clock: Clock, discount_rate: Number | None) -> tuple[Clock, Fraction]:
    """The clock of a total, discounted or not, and the time for which a step's cost rate counts."""
    rate = as_fraction(clock.rate)
    if discount_rate is None:
        return Clock(rate), 1 / rate
    step = 1 / (rate + as_fraction(require_discount_rate(discount_rate)))
    return Clock(rate, rate * step), step
