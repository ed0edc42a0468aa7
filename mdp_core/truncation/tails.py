"""The share of the cost that lies in the cut tails of a model's laws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdp_core.model import MDP, Model
from mdp_core.model.cuts import listing_of
from mdp_core.model.occupancy import Visits
from mdp_core.runtime.numbers import Vector

_STEPS = 8  # tuned: a value that is drawn may be paid for only later, as after a lead time


def cost_share_of_tails(
    model: Model, occupancy: Sequence[Visits], beyond: float, larger: Any
) -> float:
    """An estimate, which is large where a cost grows as fast as a tail falls.

    The tail, of probability `beyond`, is taken to cost what the dearest outcome of each state does.
    With the `larger` model, it is at least the change in the cost of the next few steps.
    """
    share = beyond
    wider = larger.components if larger is not None else ()
    for part, k in {part: k for k, part in enumerate(model.components)}.items():
        peaks = listing_of(part).peaks
        if peaks is None and not wider:
            continue
        weights = _weights(model, k, occupancy)
        if peaks is not None and len(peaks) == part.n_states:
            sizes = np.maximum.reduceat(np.abs(part.cost), part.first_row[:-1])
            share = max(share, _ratio(beyond * (weights @ peaks), weights @ sizes))
        if len(wider) == len(model.components):
            share = max(share, _change(part, wider[k], weights))
    return min(share, 1.0)


def _ratio(part: Any, whole: Any) -> float:
    return float(part / whole) if whole else float(part > 0)


def _weights(model: Model, k: int, occupancy: Sequence[Visits]) -> Vector:
    """The time in each state of component k; the same in all, where the measure does not tell."""
    part = model.components[k]
    weights = np.zeros(part.n_states)
    for visits in occupancy:
        if visits.model.states is part.states:
            weights += np.bincount(visits.states, visits.mass, part.n_states)
        elif visits.model is model and model.shape[k] == part.n_states:
            own = np.unravel_index(visits.states, model.shape)[k]
            weights += np.bincount(own, visits.mass, part.n_states)
    return weights if weights.any() else np.ones(part.n_states)


def _near_costs(model: MDP) -> Vector:
    """By state and action, the least absolute cost of `_STEPS` steps; nan where not allowed."""
    sizes = np.abs(model.costs())
    total = np.where(np.isfinite(sizes), sizes, np.nan)
    for _ in range(_STEPS - 1):
        total = sizes + model.expect(np.nanmin(total, axis=1))
    return total


def _change(model: MDP, larger: MDP, weights: Vector) -> float:
    """Relatively, under the action that changes most."""
    places = larger.states.places_of(model.states)
    numbers = {action: k for k, action in enumerate(larger.actions)}
    columns = np.array([numbers.get(action, -1) for action in model.actions])
    own = _near_costs(model)
    change = np.abs(_near_costs(larger)[np.ix_(places, columns)] - own)
    is_shared = np.outer(places >= 0, columns >= 0) & np.isfinite(change)
    most = change.max(axis=1, where=is_shared, initial=0)
    return _ratio(weights @ most, weights @ np.nanmin(own, axis=1))
