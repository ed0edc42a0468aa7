"""Whether costs are heavy-tailed, judged from their own extremes alone."""

import math

import numpy as np

from mdp_core.runtime.numbers import Vector

# All tuned.
_TOP, _RATIO = 8, 15
DEEPEST = _TOP * _RATIO**2  # the least extreme rank that is looked at
_HEAVY = 0.4  # an extreme value index; the variance is infinite from 0.5
_DOMINANT = 0.15  # of the sum of squares, in the `_TOP` costs


def is_heavy(deviations: Vector, counts: Vector) -> bool:
    """By Pickands's estimator, on either side: whether the gaps between ever rarer quantiles grow
    as fast as they do where the variance is about infinite."""
    ratio = min(_RATIO, math.sqrt(counts.sum() / 2 / _TOP))
    if ratio < 3 or not (scale := np.abs(deviations).max()):
        return False
    for side in (deviations / scale, -deviations / scale):
        order = np.argsort(-side)
        values, above = side[order], counts[order].cumsum()
        far, middle, near = values[above.searchsorted(_TOP * ratio ** np.arange(3))]
        top = np.diff(above.clip(max=_TOP), prepend=0) @ values**2
        if (
            top > _DOMINANT * (counts @ side**2)
            and 0 < (middle - near) * ratio**_HEAVY < far - middle
        ):
            return True
    return False
