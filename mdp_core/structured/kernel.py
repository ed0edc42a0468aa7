"""A Bellman sweep that skips the minimisations which a declared structure settles."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mdp_core.base.jit import njit

Array = NDArray[Any]


@njit
def sweep(
    order: Array,
    before: Array,
    persists: Array,
    first_row: Array,
    row_action: Array,
    indptr: Array,
    successor: Array,
    probability: Array,
    cost: Array,
    discount: float,
    h: Array,
    chosen: Array,
    out: Array,
) -> int:
    """Write Th − h to `out` and its actions to `chosen`; return the action values computed.

    `before[s, r]` is the state that precedes s under rule r, or −1, and comes earlier in `order`.
    If its action is one that `persists[r]` marks, s takes that action without a comparison.
    """
    evaluations = 0
    for s in order:
        low, high = first_row[s], first_row[s + 1]
        for rule in range(persists.shape[0]):
            previous = before[s, rule]
            if previous < 0 or not persists[rule, chosen[previous]]:
                continue
            for row in range(low, high):
                if row_action[row] == chosen[previous]:
                    low, high = row, row + 1
                    break
            if high - low == 1:
                break
        best = np.inf
        for row in range(low, high):
            change = 0.0
            for k in range(indptr[row], indptr[row + 1]):
                change += probability[k] * (h[successor[k]] - h[s])
            q = cost[row] + discount * change
            if q < best:
                best, chosen[s] = q, row_action[row]
        out[s] = best - (1 - discount) * h[s]
        evaluations += high - low
    return evaluations
