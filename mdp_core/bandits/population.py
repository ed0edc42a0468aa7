"""A system's arms as a population, with the states and rows of each kind of arm in turn."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from mdp_core.bandits.identical_arms import kinds, require_coupled
from mdp_core.model import Coupled
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector


class Population:
    """`moves` leads from rows to states, and `offset` has each arm's first state."""

    def __init__(self, model: Coupled, what: str):
        require_coupled(model, what)
        if model.shared is not None or model.timed or any(x.beliefs for x in model.components):
            raise InputError(
                f"{what} is for arms in discrete time, with no shared or hidden state. Use the lp "
                "policy and the relaxed bound."
            )
        self.first, of_arm, self.counts = kinds(model)
        self.arms = arms = [model.components[k] for k in self.first]
        self.starts = np.cumsum([0, *(arm.n_states for arm in arms)])
        self.size, self.offset = int(self.starts[-1]), self.starts[of_arm]
        self.moves = sp.csr_array(sp.block_diag([arm.transitions for arm in arms]))
        self.state = np.concatenate(
            [x.row_state + at for x, at in zip(arms, self.starts, strict=False)]
        )
        self.action = np.concatenate([arm.row_action for arm in arms])
        self.cost = np.concatenate([arm.cost for arm in arms])
        self.uses = np.concatenate(
            [model.usage[k][model.components[k].row_action] for k in self.first]
        )
        self.is_free: np.ndarray = self.uses.sum(axis=1) == 0
        self.kind = np.repeat(np.arange(len(arms)), np.diff(self.starts))

    def part(self, name: str) -> Vector:
        return np.concatenate([x.cost_parts.get(name, np.zeros(len(x.cost))) for x in self.arms])

    def best_rows(self, value: Vector, among: np.ndarray) -> Ints:
        """In each state, the first row of least value among these; any row, if it has none."""
        order = np.lexsort((np.where(among, value, np.inf), self.state))
        return order[np.searchsorted(self.state[order], np.arange(self.size))]
