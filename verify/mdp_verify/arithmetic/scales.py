"""What an error is small against: not a model's largest cost, nor a constant in all of them."""

from __future__ import annotations

from fractions import Fraction
from functools import lru_cache

import numpy as np

from mdp_core.model import MDP, Model
from mdp_core.reductions.cost_offset import without_offset
from mdp_core.runtime.numbers import EPS
from mdp_core.runtime.rationals import exact_discount, to_fraction
from mdp_core.solvers.criteria.finite_horizon import Horizon
from mdp_core.solvers.results.evaluation import Evaluation

_SPARE_BITS = 8  # tuned: a cost that was rounded ends in so many zeros once in 256 times


def nearest_zero(values: np.ndarray) -> float:
    return float(values[np.argmin(np.abs(values))])


def base_cost(model: Model) -> float:
    """The cost nearest to 0, which every step pays at least if the costs have one sign."""
    return sum(nearest_zero(part.cost) for part in model.components)


def _step(part: MDP) -> float:
    gaps = np.abs(part.cost - nearest_zero(part.cost))
    return float(gaps.min(where=gaps > 0, initial=np.inf))


def cost_step(model: Model) -> float:
    """How far the next cost lies from the base; the base's own size if there is no other."""
    step = min(map(_step, model.components))
    return step if np.isfinite(step) else abs(base_cost(model)) or 1.0


def level_rounding(model: Model) -> float:
    """How far a large constant in the costs may have rounded a step's cost, when it was added."""
    return sum(map(_level_rounding, model.components))


def _level_rounding(part: MDP) -> float:
    level = without_offset(part)[1]
    # Farther costs lose no more to the constant than to their own rounding.
    near = part.cost[np.abs(part.cost - level) <= abs(level)]
    if not level or not np.ptp(near):
        return 0.0
    whole = (np.fmod(near, np.spacing(np.abs(near)) * 2**_SPARE_BITS) == 0).all()
    return 0.0 if whole else 2 * EPS * abs(level)


def level_total(result: Evaluation) -> Fraction:
    """What the constant that a result's `excess` leaves out adds to its gain or values, exactly."""
    criterion = result.criterion
    if result.is_average:
        return _level(result.model)
    factor = 1 if criterion.discount is None else to_fraction(exact_discount(criterion.discount))
    if not isinstance(criterion, Horizon):
        return _level(result.model) / (1 - factor)
    total, level = Fraction(0), lru_cache(maxsize=1)(_level)
    for stage in reversed(range(criterion.stage, criterion.horizon)):
        total = level(criterion.model_at(stage)) + factor * total
    return total


def _level(model: Model) -> Fraction:
    return sum((Fraction(without_offset(part)[1]) for part in model.components), Fraction(0))
