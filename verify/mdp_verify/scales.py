"""What an error is small against: not a model's largest cost, nor a constant in all of them."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from mdp_core.model import MDP, Coupled, Model

_DROWNING = 2.0**20  # tuned: a constant this many times the costs' steps takes six of their digits
_SPARE_BITS = 8  # tuned: a cost that was rounded ends in so many zeros once in 256 times


def _parts(model: Model) -> list[MDP]:
    return list(model.components) if isinstance(model, Coupled) else [model]


def nearest_zero(values: np.ndarray) -> float:
    return float(values[np.argmin(np.abs(values))])


def base_cost(model: Model) -> float:
    """The cost nearest to 0, which every step pays at least if the costs have one sign."""
    return sum(nearest_zero(part.cost) for part in _parts(model))


def _step(part: MDP) -> float:
    gaps = np.abs(part.cost - nearest_zero(part.cost))
    return float(gaps.min(where=gaps > 0, initial=np.inf))


def cost_step(model: Model) -> float:
    """How far the next cost lies from the base; the base's own size if there is no other."""
    step = min(map(_step, _parts(model)))
    return step if np.isfinite(step) else abs(base_cost(model)) or 1.0


def without_base(model: Model) -> tuple[Model, Fraction]:
    """The model less a constant that would drown its costs' differences, and that constant.

    Costs that the constant has already rounded keep it, so that their error stays in the bounds.
    """
    bases = [_drowning_base(part) for part in _parts(model)]
    if not any(bases):
        return model, Fraction(0)
    parts = [
        replace(part, cost=part.cost - base, origin=None, typed=None)
        for part, base in zip(_parts(model), bases, strict=True)
    ]
    lowered = Coupled(parts, model.budgets) if isinstance(model, Coupled) else parts[0]
    return lowered, sum(map(Fraction, bases), Fraction(0))


def _drowning_base(part: MDP) -> float:
    base, step = nearest_zero(part.cost), _step(part)
    if abs(base) < _DROWNING * (step if np.isfinite(step) else 1):
        return 0.0
    # Farther costs lose no more to the subtraction than to their own rounding.
    near = part.cost[np.abs(part.cost - base) <= abs(base)]
    whole = (np.fmod(near, np.spacing(np.abs(near)) * 2**_SPARE_BITS) == 0).all()
    return base if whole or not np.isfinite(step) else 0.0
