"""What the relaxation says that the future is worth, for a policy that looks one slot ahead."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.bandits.decomposition import drift
from mdp_core.bandits.relaxation.subproblems import Subproblems
from mdp_core.operators.bracket import Discount
from mdp_core.runtime.numbers import Vector

_UNSEEN = 1e-9  # tuned: the weight of a guess, which counts only where the relaxation never goes
_RARE = 1e-4  # tuned: a use this seldom, beside the commonest, is the solver's noise
_DETERRENT = 1e3  # tuned: times the range of the costs ahead


class Lookahead:
    """From the end of one stage. `moves` is the chain of the shared value under the relaxed use."""

    def __init__(self, subproblems: Subproblems, occupancy: Vector, stage: int) -> None:
        self.subproblems, self.stage = subproblems, stage
        self.system = subproblems.system
        self.last = len(self.system.blocks) - 1
        self.mass = occupancy[stage] / (occupancy[stage, self.system.rows(self.last)].sum() or 1)
        self.moves = drift(self.system.model)
        if self.system.is_action_dependent:
            supplier, mass = self.system.supplier, self.mass[self.system.rows(self.last)] + _UNSEEN
            mass /= np.bincount(supplier.row_state, mass)[supplier.row_state]
            mixed = sp.csr_array((mass, np.arange(len(mass)), supplier.first_row))
            self.moves = mixed @ supplier.transitions

    def values(self, block: int) -> tuple[Vector, Vector]:
        """The block's h, discounted by a step, and its gains."""
        h, gains = self.subproblems.values(block, self.stage)
        if self.system.pooled and block != self.last:
            h, gains = (np.tile(x, self.system.model.n_values) for x in (h, gains))
        return Discount.of(self.system.discounts[block]).factor * h, gains

    def worth_of_uses(self) -> Vector | None:
        """By row of the supplier, what the next shared value saves, if the use has a say in it.

        The arms are taken to be where the relaxation has them at the present value. Pooled arms
        set one price at every value, at which a policy would hoard: it does better without.
        """
        system, model = self.system, self.system.model
        if not system.is_action_dependent or system.pooled:
            return None
        supplier, values = system.supplier, model.n_values
        costs = np.tile(self.values(self.last)[0], (values, 1))  # by present and next value
        for kind, block in enumerate(system.blocks[:-1]):
            n, entries = block.n_states // values, sp.coo_array(block.transitions)
            mass = self.mass[system.rows(kind)][entries.row] * entries.data
            place = block.row_state[entries.row] // n * n + entries.col % n
            next_own: Any = np.bincount(place, mass, values * n).reshape(values, n)
            next_own += _UNSEEN * (next_own.sum(axis=0) + _UNSEEN)
            next_own /= next_own.sum(axis=1, keepdims=True)
            costs += system.counts[kind] * next_own @ self.values(kind)[0].reshape(values, n).T
        entries = sp.coo_array(supplier.transitions)
        ahead = entries.data * costs[supplier.row_state[entries.row], entries.col]
        paid: Any = np.bincount(entries.row, ahead)
        worth = paid[supplier.first_row[supplier.row_state]] - paid
        if not system.arm_criterion.horizon:
            return worth
        # A horizon's few paths leave the duals of other uses loose, so the policy keeps to its own.
        mass = self.mass[system.rows(self.last)]
        most = np.maximum.reduceat(mass, supplier.first_row[:-1])[supplier.row_state]
        return worth - _DETERRENT * (np.ptp(costs) + np.ptp(system.cost)) * (mass < _RARE * most)
