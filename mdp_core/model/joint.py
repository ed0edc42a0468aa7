"""Joint transitions of independent components, for chosen (state, action) pairs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.base.jit import njit
from mdp_core.base.limits import require_memory
from mdp_core.base.numbers import Ints, Vector, index_type
from mdp_core.model.mdp import MDP


class Stack(NamedTuple):
    """The components' rows in one set of arrays, so that kernels serve any number of them.

    Component k in state s under action a has row `row[first_state[k] + s, a]`, or -1.
    """

    shape: Ints
    first_state: Ints
    row: Ints
    indptr: Ints
    successor: Ints
    probability: Vector


def stack(components: Sequence[MDP]) -> Stack:
    shape = np.array([part.n_states for part in components], dtype=np.int64)
    first_state = np.cumsum(shape) - shape
    row = np.full((shape.sum(), max(part.n_actions for part in components)), -1, dtype=np.int64)
    done = 0
    for part, first in zip(components, first_state, strict=True):
        row[first + part.row_state, part.row_action] = done + np.arange(len(part.cost))
        done += len(part.cost)
    matrices = [part.transitions for part in components]
    lengths = np.concatenate([[0], *(np.diff(p.indptr) for p in matrices)])
    successor = np.concatenate([p.indices for p in matrices]).astype(np.int64)
    probability = np.concatenate([p.data for p in matrices])
    return Stack(shape, first_state, row, np.cumsum(lengths), successor, probability)


@njit(inline="always")
def _find_rows(parts: Stack, state: int, choice: Ints, rows: Ints) -> int:
    """Fill in each component's row; return the number of joint outcomes, 0 if not allowed."""
    count = 1
    for k in range(len(rows) - 1, -1, -1):
        rest = state // parts.shape[k]
        row = parts.row[parts.first_state[k] + state - rest * parts.shape[k], choice[k]]
        if row < 0:
            return 0
        state, rows[k] = rest, row
        count *= parts.indptr[row + 1] - parts.indptr[row]
    return count


@njit
def _measure(
    parts: Stack, table: Ints, states: Ints, actions: Ints, cost: Vector, counts: Ints, out: Vector
) -> None:
    rows = np.empty(len(parts.shape), dtype=np.int64)
    for pair in range(len(states)):
        counts[pair] = _find_rows(parts, states[pair], table[actions[pair]], rows)
        total = np.inf
        if counts[pair]:
            total = 0.0
            for row in rows:
                total += cost[row]
        out[pair] = total


@njit
def _fill(
    parts: Stack, table: Ints, states: Ints, actions: Ints, target: Ints, chance: Vector
) -> None:
    rows = np.empty(len(parts.shape), dtype=np.int64)
    start = 0
    for pair in range(len(states)):
        if not _find_rows(parts, states[pair], table[actions[pair]], rows):
            continue
        target[start], chance[start], count = 0, 1.0, 1
        for k in range(len(rows)):
            first = parts.indptr[rows[k]]
            width = parts.indptr[rows[k] + 1] - first
            for j in range(count - 1, -1, -1):  # backwards, so that it can expand in place
                base, weight = target[start + j] * parts.shape[k], chance[start + j]
                for e in range(width):
                    target[start + j * width + e] = base + parts.successor[first + e]
                    chance[start + j * width + e] = weight * parts.probability[first + e]
            count *= width
        start += count


def measure(
    parts: Stack, table: Ints, states: Ints, actions: Ints, cost: Vector
) -> tuple[Ints, Vector]:
    """For each pair, its number of outcomes and its summed `cost`; 0 and inf if not allowed."""
    counts, total = np.empty(len(states), dtype=np.int64), np.empty(len(states))
    _measure(parts, table, _wide(states), _wide(actions), cost, counts, total)
    return counts, total


def transitions(parts: Stack, table: Ints, states: Ints, actions: Ints) -> sp.csr_array:
    """A row of joint transition probabilities for each pair; empty if it is not allowed."""
    counts, _ = measure(parts, table, states, actions, np.zeros(len(parts.indptr)))
    size, n = int(counts.sum(dtype=np.float64)), math.prod(parts.shape.tolist())
    require_memory(20 * size, f"A matrix of {size:,} joint transitions")
    target, chance = np.empty(size, dtype=np.int64), np.empty(size)
    _fill(parts, table, _wide(states), _wide(actions), target, chance)
    index = index_type(max(size, n))
    indptr = np.concatenate(([0], np.cumsum(counts))).astype(index)
    return sp.csr_array((chance, target.astype(index), indptr), shape=(len(states), n))


def _wide(numbers: Ints) -> Ints:
    return np.ascontiguousarray(numbers, dtype=np.int64)
