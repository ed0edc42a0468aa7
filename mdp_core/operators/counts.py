"""The backup of identical arms as counts: two dense products for each number of arms that act."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model.counts import Counts
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import EPS, Ints, Vector


@njit(nogil=True)
def _least(
    ahead: Vector,
    resting: Vector,
    acting: Vector,
    state: Ints,
    first: int,
    least: Vector,
    best: Ints,
) -> None:
    for u in range(len(resting)):
        for v in range(len(acting)):
            value, s = resting[u] + acting[v] + ahead[u, v], state[u, v]
            if value < least[s]:
                least[s], best[s] = value, first + v


class CountsBackup:
    span = 1

    def __init__(self, model: Counts, discount: Discount):
        self.model, self.discount = model, discount
        self.best = np.zeros(model.n_states, np.int64)
        self.costs = {
            k: (model.paid(split.resting, False), model.paid(split.acting, True))
            for k, split in model.splits.items()
        }
        # Each product sums over its counts, and each of its entries was found an arm at a time.
        terms = max(sum(split.state.shape) for split in model.splits.values())
        self.relative_error = EPS * (terms + (model.n_arms + 2) * (2 * model.arm.n_states + 2))
        (cost,) = model.cost_terms
        self.cancelling = max(-cost.min(), 0), max(cost.max(), 0)

    @staticmethod
    def scratch_bytes(model: Counts) -> int:
        return 24 * max(split.state.size for split in model.splits.values())

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        model, later = self.model, self.discount.factor * h
        out[:] = np.inf
        for k, split in model.splits.items():
            ahead = model.ahead(later, k)
            _least(ahead, *self.costs[k], split.state, split.first_action, out, self.best)
        out -= h
        rounding = self.relative_error * (2 * float(np.abs(h).max()) + sum(self.cancelling))
        return Bracket(float(out.min()) - rounding, float(out.max()) + rounding, rounding)

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        return self.best.copy()

    def table(self, h: Vector, at: ArrayLike | None) -> Vector:
        cost = self.model.costs(at)
        later = self.discount.factor * self.model.expect(h, at)
        return np.where(cost < np.inf, cost + later, np.inf)
