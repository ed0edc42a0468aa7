"""Bellman sweeps that skip the minimisations which a declared structure settles.

Both write Th − h to `out`, and return the least and greatest of it. State s compares only its rows
from `compared[s, 0]` to `compared[s, 1]`.
"""

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Mask, Vector


class StructuredRows(NamedTuple):
    first_row: Ints
    indptr: Ints
    successor: Ints
    probability: Vector
    action: Ints
    cost: Vector
    factor: float


@njit(inline="always")
def _change(
    indptr: Ints, successor: Ints, probability: Vector, row: int, h: Vector, here: float
) -> float:
    change = 0.0
    for k in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
        change += probability[k] * (h[uint64(successor[k])] - here)
    return change


@njit(nogil=True, fastmath={"contract"})
def settle(
    rows: StructuredRows, order: Ints, before: Ints, persists: Mask, h: Vector,
    compared: Ints, chosen: Ints,
    out: Vector,
) -> tuple[float, float]:  # fmt: skip
    """Find which rows need comparing, and write each state's action to `chosen`.

    `before[s, r]` is the state that precedes s under rule r, or −1, and comes earlier in `order`.
    If its action is one that `persists[r]` marks, s takes that action without a comparison.
    """
    first_row, indptr, successor, probability, row_action, cost, factor = rows
    lower, upper = np.inf, -np.inf
    for at in range(len(order)):
        s = uint64(order[at])
        low, high, here = uint64(first_row[s]), uint64(first_row[s + uint64(1)]), h[s]
        for rule in range(persists.shape[0]):
            if before[s, rule] < 0:
                continue
            action = uint32(chosen[uint64(before[s, rule])])
            if persists[rule, action]:
                row = low
                while row < high and row_action[row] != action:
                    row += uint64(1)
                if row < high:
                    low, high = row, row + uint64(1)
                    break
        best, best_row = np.inf, low
        for row in range(low, high):
            q = cost[row] + factor * _change(indptr, successor, probability, row, h, here)
            best, best_row = min(best, q), row if q < best else best_row
        compared[s, 0], compared[s, 1], chosen[s] = low, high, row_action[best_row]
        out[s] = best - (1 - factor) * here
        lower, upper = min(lower, out[s]), max(upper, out[s])
    return lower, upper


@njit(nogil=True, fastmath={"contract"})
def repeat(
    start: int, stop: int, rows: StructuredRows, h: Vector, compared: Ints, out: Vector
) -> tuple[float, float]:
    """Compare the same rows again. No state waits for another, so threads can share them out."""
    _, indptr, successor, probability, _, cost, factor = rows
    lower, upper = np.inf, -np.inf
    for s in range(uint64(start), uint64(stop)):
        best, here = np.inf, h[s]
        for row in range(uint64(compared[s, 0]), uint64(compared[s, 1])):
            q = cost[row] + factor * _change(indptr, successor, probability, row, h, here)
            best = min(best, q)
        out[s] = best - (1 - factor) * here
        lower, upper = min(lower, out[s]), max(upper, out[s])
    return lower, upper
