"""Modified policy iteration: between backups, cheap sweeps under the greedy policy alone.

Puterman and Shin, "Modified policy iteration algorithms for discounted Markov decision problems".
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from mdp_core.operators.bellman import SparseBellman
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stopping
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numba_compiler import Kernel
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.threads import in_parallel
from mdp_core.solvers.methods.value_iteration import iterate

Singles = NDArray[np.float32]
METHOD = "modified policy iteration"
_DAMPING = 0.75  # once sweeps prove slow, which is mostly because the chain is nearly periodic
_MOST_SWEEPS = 30
_SINGLE_PRECISION = 1e-6
_REDUCTION = 0.03  # of the residual's span, before the policy is looked at again


class _Chain(NamedTuple):
    """The policy's rows, side by side. State s has room from `start[s]` and uses it to `end[s]`."""

    row: Ints
    start: Ints
    end: Ints
    successor: Ints
    probability: Singles


@njit
def _make_room(first_row: Ints, indptr: Ints, start: Ints) -> int:
    """Give each state room for its longest row; return the room of all."""
    size = 0
    for s in range(len(start)):
        start[s], longest = size, 0
        for row in range(uint64(first_row[s]), uint64(first_row[s + 1])):
            longest = max(longest, indptr[row + uint64(1)] - indptr[row])
        size += longest
    return size


@njit(nogil=True)
def _follow(
    first: int, stop: int, chosen: Ints, indptr: Ints, successor: Ints, probability: Vector,
    chain: _Chain,
) -> int:  # fmt: skip
    """Copy in the rows that have changed, and count them."""
    changed = 0
    for s in range(uint64(first), uint64(stop)):
        if chosen[s] != chain.row[s]:
            end = uint64(chain.start[s])
            for k in range(uint64(indptr[chosen[s]]), uint64(indptr[chosen[s] + 1])):
                chain.successor[end], chain.probability[end] = successor[k], probability[k]
                end += uint64(1)
            chain.row[s], chain.end[s] = chosen[s], end
            changed += 1
    return changed


@njit(nogil=True)
def _advance(
    first: int, stop: int, chain: _Chain, factor: float, damping: float, centre: float,
    residual: Singles, after: Singles, moved: Singles,
) -> tuple[float, float]:  # fmt: skip
    """Move along the centred residual, and write the residual that this leaves."""
    lower, upper = np.inf, -np.inf
    for s in range(uint64(first), uint64(stop)):
        mean = np.float32(0)
        for k in range(uint64(chain.start[s]), uint64(chain.end[s])):
            mean += chain.probability[k] * residual[uint64(chain.successor[k])]
        move = residual[s] - centre
        moved[s] += damping * move
        after[s] = left = move + damping * (factor * (mean - centre) - move)
        lower, upper = min(lower, left), max(upper, left)
    return lower, upper


class PolicySweeps:
    """A step of `iterate`. It works on the residual, scaled to a span of 1, in single precision."""

    def __init__(self, model: SparseBellman, tol: float):
        self.model, self.tol, self.damping = model, tol, 1.0
        p, n = model.rows.transitions, model.n_states
        start = np.empty(n, dtype=p.indptr.dtype)
        self.size = _make_room(*model.rows.flat()[:2], start)
        entries = np.empty(self.size, p.indices.dtype), np.empty(self.size, np.float32)
        self.chain = _Chain(np.full(n, -1), start, start.copy(), *entries)
        self.vectors = np.empty((3, n), dtype=np.float32)

    def _in_parallel(self, kernel: Kernel, *arguments: Any) -> list[Any]:
        return in_parallel(lambda *run: kernel(*run, *arguments), self.model.n_states, self.size)

    def __call__(self, h: Vector, residual: Vector, bounds: Bracket) -> None:
        model, (left, after, moved) = self.model, self.vectors
        changed = sum(self._in_parallel(_follow, model.chosen, *model.rows.flat()[1:], self.chain))
        # The fewer states change their action, the further it pays to evaluate.
        needed = self.tol * abs(bounds.middle) / bounds.width / 4
        target = max(min(_REDUCTION, changed / len(h)), needed, _SINGLE_PRECISION)
        residual -= bounds.middle
        np.divide(residual, bounds.width, out=left, casting="same_kind")
        moved[:], span = 0, Bracket(-0.5, 0.5)
        for sweep in range(_MOST_SWEEPS):
            if sweep == _MOST_SWEEPS // 3 and span.width > _REDUCTION:
                self.damping = _DAMPING
            step = model.discount.factor, self.damping, span.middle
            parts = self._in_parallel(_advance, self.chain, *step, left, after, moved)
            span = Bracket(min(low for low, _ in parts), max(high for _, high in parts))
            left, after = after, left
            if span.width <= target:
                break
        h += np.multiply(moved, bounds.width, out=residual, dtype=np.float64)


def modified_policy_iteration(model: SparseBellman, h: Vector, stopping: Stopping) -> Estimate:
    """Quick where states mix quickly; elsewhere it soon stops, as STALLED."""
    step = PolicySweeps(model, stopping.tol)
    return iterate(model, h, step, stopping, method=METHOD, first_look=6, patience=40)
