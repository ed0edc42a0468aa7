"""Value iteration for costs of many magnitudes, where the rounding of far states hides the gain.

For λ > 0, T(λh) − λh lies between λ(Th − h) + (1 − λ)c for the state's least and greatest cost c.
So λ = 1 ∓ δ gives each state room in proportion to its own cost, and moves the bracket by only δ
of the answer. Plain sweeps from h = 0 add terms of one sign, and keep every state's own digits.
"""

import numpy as np

from mdp_core.operators.bellman import Bellman
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stopping
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import EPS, Ints, Vector, aligned_zeros
from mdp_core.solvers.methods.value_iteration import DAMPING, iterate

METHOD = "weighted rvi"
_SHARE = 1 / 8  # δ, as a share of the tolerance


@njit(nogil=True)
def _bounds(
    h: Vector, residual: Vector, cost: Vector, delta: float, error: float, cancelling: float
) -> tuple[float, float]:
    lower, upper = np.inf, -np.inf
    for s in range(len(h)):
        r, room = residual[s], delta * cost[s]
        allowance = error * (2 * abs(h[s]) + abs(r) + cancelling) + 4 * EPS * abs(room)
        lower = min(lower, (1 - delta) * (r - allowance) + room)
        upper = max(upper, (1 + delta) * (r + allowance) - room)
    return lower, upper


def cancelling(model: Bellman, h: Vector) -> float:
    """By how much the sizes of an action value's terms can exceed the size of their sum."""
    credit, charge = model.cancelling
    return 2 * float(min(credit - min(h.min(), 0), charge + max(h.max(), 0)))


class WeightedBracket:
    """An operator whose backups bound the answer through (1 ± δ)h. δ < 0 suits large rewards."""

    def __init__(self, model: Bellman, tol: float):
        self.model, self.initial = model, model.initial
        self.cost, self.delta = model.cost_range(np.minimum), _SHARE * tol
        if -self.cost.min() > self.cost.max():
            self.cost, self.delta = model.cost_range(np.maximum), -self.delta
        self.reference = int(np.argmin(np.abs(self.cost)))

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        model, start = self.model, self.initial
        model.backup(h, out=out)
        # The action that `greedy` takes may be three roundings worse than the best.
        error, lost = 4 * model.relative_error, cancelling(model, h)
        lower, upper = _bounds(h, out, self.cost, self.delta, error, lost)
        scaled = self.delta * model.discount.termination * float(start.weights @ h[start.states])
        return Bracket(lower - scaled, upper + scaled, error * (lost + abs(out[self.reference])))

    def greedy(self, h: Vector, residual: Vector) -> Ints:
        size = 2 * np.abs(h) + np.abs(residual) + cancelling(self.model, h)
        return self.model.greedy(h, residual, 2 * self.model.relative_error * size)

    def step(self, h: Vector, residual: Vector, bounds: Bracket) -> None:
        residual -= residual[self.reference]
        residual *= DAMPING
        h += residual


def weighted_value_iteration(
    model: Bellman, stopping: Stopping, first_look: int, patience: int
) -> Estimate:
    graded, h = WeightedBracket(model, stopping.tol), aligned_zeros(model.n_states)
    return iterate(
        graded,
        h,
        graded.step,
        stopping,
        method=METHOD,
        first_look=first_look,
        patience=patience,
        finest=0,
    )
