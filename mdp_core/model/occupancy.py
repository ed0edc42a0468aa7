"""Occupancy measures."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mdp_core.model.mdp import PolicyArray, policy_entries
from mdp_core.runtime.numbers import Ints, Vector


class Visits(NamedTuple):
    """Part of an occupancy measure: how much weight some (state, action) pairs have."""

    model: Any
    states: Ints
    actions: Ints
    mass: Vector
    component: int | None = None  # of the system, if `model` is only that

    @classmethod
    def of(cls, model: Any, table: PolicyArray, mass: np.ndarray) -> Visits:
        """From a policy, and a weight for each state."""
        states = np.flatnonzero(mass != 0)  # many times quicker than on floats
        place, actions, chances = policy_entries(model.by_time(table)[states])
        return cls(model, states[place], actions, mass[states][place] * chances)

    def costs(self, part: str | None = None) -> Vector:
        return self.model.pair_costs(self.states, self.actions, part)
