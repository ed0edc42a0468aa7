"""An elimination order, and the fill it causes, that serve every policy of one arm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mdp_core.runtime.jit import NO_ALLOCATION, njit


class SparsityPattern(NamedTuple):
    """Step i eliminates `order[i]`. Its entries are `column[start[i]:start[i + 1]]`.

    Those before `middle[i]` name states already eliminated, in their order.
    """

    order: np.ndarray
    start: np.ndarray
    middle: np.ndarray
    column: np.ndarray
    position: np.ndarray  # the inverse of `order`


@njit(**NO_ALLOCATION)
def _fill(
    order: np.ndarray,
    first: np.ndarray,
    successor: np.ndarray,
    start: np.ndarray,
    middle: np.ndarray,
    column: np.ndarray,
    work: np.ndarray,
) -> float:
    """Write the pattern; return the operations of one elimination, or -1 if it overflows."""
    n = order.size
    position, seen, found = work[0], work[1], work[2]
    for i in range(n):
        position[order[i]], seen[i] = i, -1
    used, operations = 0, 0.0
    for i in range(n):
        seen[i], count = i, 0
        for e in range(first[order[i]], first[order[i] + 1]):
            j = position[successor[e]]
            if seen[j] != i:
                seen[j], found[count] = i, j
                count += 1
        done = 0
        while done < count:
            k = found[done]
            done += 1
            if k < i:
                operations += start[k + 1] - middle[k]
                for e in range(middle[k], start[k + 1]):
                    j = position[column[e]]
                    if seen[j] != i:
                        seen[j], found[count] = i, j
                        count += 1
        if used + count > column.size:
            return -1.0
        for j in range(i if count else 0):
            if seen[j] == i:
                column[used] = order[j]
                used += 1
        middle[i] = used
        for e in range(count):
            if found[e] > i:
                column[used] = order[found[e]]
                used += 1
        start[i + 1] = used
    return operations + used


def _minimum_degree(first: np.ndarray, successor: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import spilu

    n = first.size - 1
    links = sparse.csr_array(
        (np.ones(successor.size), successor.astype(np.int32), first.astype(np.int32)), (n, n)
    )
    dominant = sparse.csc_array(links + sparse.eye_array(n) * (successor.size + 1.0))
    # Only the ordering is wanted, so the factors may drop everything.
    factors = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A")
    return np.argsort(factors.perm_c)


def analyse(
    first: np.ndarray, successor: np.ndarray, room: int
) -> tuple[SparsityPattern, float] | None:
    """Plan for a graph in CSR form: the pattern and its operation count, if it fits in `room`."""
    n = first.size - 1

    def attempt(order: np.ndarray, size: int) -> tuple[SparsityPattern, float] | None:
        order = order.astype(np.uint32)
        start, middle = np.zeros(n + 1, np.uint32), np.zeros(n, np.uint32)
        column = np.empty(min(size, n * n), np.uint32)
        operations = _fill(order, first, successor, start, middle, column, np.empty((3, n), int))
        if operations < 0:
            return None
        position = np.argsort(order).astype(np.uint32)
        return SparsityPattern(
            order, start, middle, column[: start[-1]].copy(), position
        ), operations

    # Leaving the states that many others enter to the end is enough for ages and queues.
    hubs_last = np.argsort(np.bincount(successor, minlength=n), kind="stable")
    cheap = attempt(hubs_last, min(room, 2 * successor.size + 1000))
    return cheap or attempt(_minimum_degree(first, successor), room)
