"""Modified policy iteration: between backups, cheap sweeps under the greedy policy alone."""

import numpy as np
from numba import njit, uint64

from mdp_core.model.numbers import Ints, Vector
from mdp_core.solvers.bellman import SparseBellman
from mdp_core.solvers.bracket import Bracket, Estimate, Goal
from mdp_core.solvers.iteration import iterate
from mdp_core.threads import in_parallel

METHOD = "modified policy iteration"
_DAMPING = 0.75  # once sweeps prove slow, which is mostly because the chain is nearly periodic
_MOST_SWEEPS = 30
_REDUCTION = 0.03  # of the residual's span, before the policy is looked at again


@njit(cache=True, nogil=True)
def _gather(
    chosen: Ints, indptr: Ints, successor: Ints, probability: Vector, own_indptr: Ints,
    own_successor: Ints, own_probability: Vector,
) -> None:  # fmt: skip
    end = uint64(0)
    for s in range(len(chosen)):
        for k in range(uint64(indptr[chosen[s]]), uint64(indptr[chosen[s] + 1])):
            own_successor[end], own_probability[end] = successor[k], probability[k]
            end += uint64(1)
        own_indptr[s + 1] = end


@njit(cache=True, nogil=True)
def _advance(
    start: int, stop: int, indptr: Ints, successor: Ints, probability: Vector, factor: float,
    damping: float, centre: float, residual: Vector, after: Vector, h: Vector,
) -> tuple[float, float]:  # fmt: skip
    """Move h along the centred residual, and write the residual that this leaves."""
    lower, upper = np.inf, -np.inf
    for s in range(uint64(start), uint64(stop)):
        mean = -centre
        for k in range(uint64(indptr[s]), uint64(indptr[s + uint64(1)])):
            mean += probability[k] * residual[uint64(successor[k])]
        move = residual[s] - centre
        h[s] += damping * move
        after[s] = left = move + damping * (factor * mean - move)
        lower, upper = min(lower, left), max(upper, left)
    return lower, upper


class PolicySweeps:
    """A step of `iterate`."""

    def __init__(self, model: SparseBellman, tol: float):
        self.model = model
        self.enough = 0.0 if model.criterion.leak else tol / 4
        p = model.rows.transitions
        most = -model.rows.least(-np.diff(p.indptr)).sum()
        indptr = np.zeros(model.n_states + 1, dtype=p.indptr.dtype)
        self.chain = indptr, np.empty(most, dtype=p.indices.dtype), np.empty(most)
        self.spare = np.empty(model.n_states)
        self.rows = np.full(model.n_states, -1)
        self.damping = 1.0

    def __call__(self, h: Vector, residual: Vector, bounds: Bracket) -> None:
        model = self.model
        changed = np.count_nonzero(self.rows != model.chosen) / len(h)
        if changed:
            self.rows[:] = model.chosen
            _gather(self.rows, *model.rows.flat()[1:], *self.chain)
        # The fewer states change their action, the further it pays to evaluate.
        width = bounds.width
        target = max(width * min(_REDUCTION, changed), self.enough * abs(bounds.middle))
        after = self.spare
        for sweep in range(_MOST_SWEEPS):
            if sweep == _MOST_SWEEPS // 3 and bounds.width > _REDUCTION * width:
                self.damping = _DAMPING
            arrays = (
                *self.chain,
                model.criterion.factor,
                self.damping,
                bounds.middle,
                residual,
                after,
                h,
            )
            parts = in_parallel(lambda *run: _advance(*run, *arrays), len(h), self.chain[0][-1])  # noqa: B023
            bounds = Bracket(min(low for low, _ in parts), max(high for _, high in parts))
            residual, after = after, residual
            if bounds.width <= target:
                break


def modified_policy_iteration(model: SparseBellman, h: Vector, goal: Goal) -> Estimate:
    """Quick where states mix quickly; elsewhere it soon stops, as STALLED."""
    step = PolicySweeps(model, goal.tol)
    return iterate(model, h, step, goal, method=METHOD, first_look=6, patience=40)
