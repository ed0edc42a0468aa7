"""A large constant in every cost takes digits from the differences, which alone decide."""

import numpy as np

from mdp_core.base.numbers import Vector

_DIGITS = 2.0**10  # tuned: a loss of fewer bits than this is not worth mending, nor harmful


def common_part(costs: Vector, typical: float) -> float:
    """A constant worth subtracting from all the costs, or 0. No cost loses digits by it.

    It is the cost nearest to zero, or else `typical`, such as a cost in the initial state.
    """
    sizes = np.abs(costs)
    for base in filter(None, dict.fromkeys((float(costs[sizes.argmin()]), float(typical)))):
        rest = np.abs(costs - base)
        step = rest.min(where=rest > 0, initial=np.inf)
        if (abs(base) > _DIGITS * step or step == np.inf) and (rest <= _DIGITS * sizes).all():
            return base
    return 0.0
