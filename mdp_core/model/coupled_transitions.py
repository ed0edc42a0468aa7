"""Joint transitions of components, for chosen (state, action) pairs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import MDP
from mdp_core.runtime.jit import njit
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Number, Vector, index_type


class Stack(NamedTuple):
    """The factors' rows in one set of arrays, so that kernels serve any number of them.

    Factor k in state s under action a has row `row[first_state[k] + given[k] * z + s, a]`, or -1,
    where z is the last factor's state. If `timed`, one factor moves at a time, and the rows hold
    only the moves away, as chances in one joint step.
    """

    shape: Ints
    first_state: Ints
    given: Ints
    row: Ints
    indptr: Ints
    successor: Ints
    probability: Vector
    timed: bool


def stack(factors: Sequence[MDP], shape: Sequence[int], rate: Any = None) -> Stack:
    """A factor with more states than its `shape` has them for each shared value. With a `rate`,
    the joint system takes so many steps in a unit of time."""
    sizes = np.array([part.n_states for part in factors], dtype=np.int64)
    own, first_state = np.array(shape, dtype=np.int64), np.cumsum(sizes) - sizes
    row = np.full((sizes.sum(), max(part.n_actions for part in factors)), -1, dtype=np.int64)
    done = 0
    for part, first in zip(factors, first_state, strict=True):
        row[first + part.row_state, part.row_action] = done + np.arange(len(part.cost))
        done += len(part.cost)
    matrices = [part.transitions if rate is None else moves_away(part, rate) for part in factors]
    ends = np.cumsum(np.concatenate([[0], *(np.diff(p.indptr) for p in matrices)]))
    successor = np.concatenate([p.indices % n for p, n in zip(matrices, own, strict=True)])
    probability = np.concatenate([p.data for p in matrices])
    given = np.where(sizes > own, own, 0)
    return Stack(own, first_state, given, row, ends, _wide(successor), probability, bool(rate))


def moves_away(part: MDP, rate: Number = 1) -> sp.csr_array:
    """A uniformised model's rates to other states, by row, in units of `rate`."""
    assert part.clock is not None
    p = part.transitions.copy()
    p.data *= float(part.clock.rate / rate)
    p.data[p.indices == np.repeat(part.row_state, np.diff(p.indptr))] = 0
    p.eliminate_zeros()
    return p


@njit(inline="always")
def _find_rows(parts: Stack, state: int, choice: Ints, rows: Ints) -> int:
    """Fill in each factor's row; return the number of joint outcomes, 0 if not allowed."""
    count, value = 1, state % parts.shape[-1]
    for k in range(len(rows) - 1, -1, -1):
        rest = state // parts.shape[k]
        place = parts.first_state[k] + parts.given[k] * value + state - rest * parts.shape[k]
        row = parts.row[place, choice[k]]
        if row < 0:
            return 0
        state, rows[k] = rest, row
        width = parts.indptr[row + 1] - parts.indptr[row]
        count = count + width if parts.timed else count * width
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


@njit
def _fill_events(
    parts: Stack, table: Ints, states: Ints, actions: Ints, target: Ints, chance: Vector
) -> None:
    rows = np.empty(len(parts.shape), dtype=np.int64)
    end = 0
    for pair in range(len(states)):
        state = states[pair]
        if not _find_rows(parts, state, table[actions[pair]], rows):
            continue
        stride, away = 1, 0.0
        for k in range(len(rows) - 1, -1, -1):
            here = state // stride % parts.shape[k]
            for e in range(parts.indptr[rows[k]], parts.indptr[rows[k] + 1]):
                target[end] = state + (parts.successor[e] - here) * stride
                chance[end] = parts.probability[e]
                away, end = away + chance[end], end + 1
            stride *= parts.shape[k]
        target[end], chance[end] = state, 1 - away
        end += 1


def measure(
    parts: Stack, table: Ints, states: Ints, actions: Ints, cost: Vector
) -> tuple[Ints, Vector]:
    """For each pair, its number of outcomes and its summed `cost`; 0 and inf if not allowed."""
    counts, total = np.empty(len(states), dtype=np.int64), np.empty(len(states))
    _measure(parts, table, _wide(states), _wide(actions), cost, counts, total)
    return counts, total


def outcomes(parts: Stack, table: Ints, states: Ints, actions: Ints) -> tuple[Ints, Ints, Vector]:
    """Each pair's number of outcomes; and all their states and chances, pair after pair."""
    counts, _ = measure(parts, table, states, actions, np.zeros(len(parts.indptr)))
    size = int(counts.sum(dtype=np.float64))
    require_memory(20 * size, f"A matrix of {size:,} joint transitions")
    target, chance = np.empty(size, dtype=np.int64), np.empty(size)
    fill = _fill_events if parts.timed else _fill
    fill(parts, table, _wide(states), _wide(actions), target, chance)
    return counts, target, chance


def transitions(parts: Stack, table: Ints, states: Ints, actions: Ints) -> sp.csr_array:
    """A row of joint transition probabilities for each pair; empty if it is not allowed."""
    counts, target, chance = outcomes(parts, table, states, actions)
    size, n = len(target), math.prod(parts.shape.tolist())
    index = index_type(max(size, n))
    indptr = np.concatenate(([0], np.cumsum(counts))).astype(index)
    matrix = sp.csr_array((chance, target.astype(index), indptr), shape=(len(states), n))
    if parts.timed:
        matrix.sort_indices()
    return matrix


def _wide(numbers: Ints) -> Ints:
    return np.ascontiguousarray(numbers, dtype=np.int64)
