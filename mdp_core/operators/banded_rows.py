"""Backups without a bracket, several times quicker where neighbouring states move alike.

A *run* is consecutive states whose rows have the same probabilities, to states at the same
distances. Inside a grid of queues, each line is one. A run is backed up in vectors, by address.
"""

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from mdp_core.operators.sparse_rows import Choices
from mdp_core.runtime.jit import NO_ALLOCATION, njit
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.simd import WIDTH, load, minimum, multiply_add, splat, store
from mdp_core.runtime.threads import in_parallel

_LANES = 2 * WIDTH  # states that are backed up at once
_VECTOR_SPEED = 6  # how many times quicker they go than one by one. Measured


class _Layout(NamedTuple):
    """Block k is `size[k]` states of one run, from `first[k]`; the last of a run overlaps the one
    before. A size of 1 is a lone state. `cost` goes by block, then row, then state."""

    first: Ints
    size: Ints
    cost_start: Ints
    model: Ints  # the first state of the run, whose rows stand for all
    cost: Vector


class Runs:
    def __init__(self, rows: Choices):
        self.rows, n = rows.flat(), rows.n_states
        first, size, model = (np.empty(n, self.rows[0].dtype) for _ in range(3))
        count = _find_blocks(*self.rows, first, size, model)
        first, size, model = (part[:count].copy() for part in (first, size, model))
        cost_start = np.append(0, np.cumsum(size * np.diff(rows.first_row)[first]))
        self.layout = _Layout(first, size, cost_start, model, np.empty(cost_start[-1]))
        _lay_out(self.rows[0], rows.cost, self.layout)
        lone = (size == 1).sum() / n
        # The time of a sweep, as a number of transitions that go one by one.
        self.work = rows.transitions.nnz * (lone + (1 - lone) / _VECTOR_SPEED)

    def sweep(
        self, factor: float, damping: float, gain: float, h: Vector, out: Vector, stop: int = 0
    ) -> None:
        """Write h + damping·(Th − h − gain) into `out`; with a `stop`, at least up to there."""
        arguments, first = (
            (*self.rows, self.layout, factor, damping, gain, h, out),
            self.layout.first,
        )
        blocks = int(first.searchsorted(first.dtype.type(stop))) if stop else len(first)
        in_parallel(lambda *run: _sweep(*run, *arguments), blocks, self.work * blocks / len(first))


@njit(inline="always")
def _like_next(first_row: Ints, indptr: Ints, successor: Ints, probability: Vector, s: int) -> bool:
    rows = first_row[s + 1] - first_row[s]
    entries = indptr[first_row[s + 1]] - indptr[first_row[s]]
    alike = first_row[s + 2] - first_row[s + 1] == rows
    for row in range(first_row[s], first_row[s + 1]):
        alike = alike and indptr[row + rows + 1] - indptr[row + 1] == entries
    for e in range(indptr[first_row[s]], indptr[first_row[s + 1]]):
        alike = alike and successor[e + entries] == successor[e] + 1
        alike = alike and probability[e + entries] == probability[e]
    return alike


@njit(nogil=True)
def _find_blocks(
    first_row: Ints, indptr: Ints, successor: Ints, probability: Vector, first: Ints, size: Ints,
    model: Ints,
) -> int:  # fmt: skip
    n, begin, count = len(first), 0, 0
    for s in range(n):
        if s + 1 < n and _like_next(first_row, indptr, successor, probability, s):
            continue
        length = s + 1 - begin
        lanes = _LANES if length >= _LANES else WIDTH if length >= WIDTH else 1
        for start in range(begin, s + 1, lanes):
            first[count], size[count], model[count] = min(start, s + 1 - lanes), lanes, begin
            count += 1
        begin = s + 1
    return count


@njit(nogil=True)
def _lay_out(first_row: Ints, cost: Vector, layout: _Layout) -> None:
    for k in range(len(layout.first)):
        s, at = layout.first[k], layout.cost_start[k]
        for row in range(first_row[s + 1] - first_row[s]):
            for lane in range(layout.size[k]):
                layout.cost[at] = cost[first_row[s + lane] + row]
                at += 1


@njit(nogil=True, fastmath={"contract", "nnan", "nsz"}, **NO_ALLOCATION)
def _sweep(
    start: int, stop: int, first_row: Ints, indptr: Ints, successor: Ints, probability: Vector,
    layout: _Layout, factor: float, damping: float, gain: float, h: Vector, out: Vector,
) -> None:  # fmt: skip
    first, size, cost_start, model, cost = layout
    source, target = np.int64(h.ctypes.data), np.int64(out.ctypes.data)
    moved, kept, shift = splat(damping), splat(1 - damping), splat(-damping * gain)
    for k in range(uint64(start), uint64(stop)):
        s, like, at = uint64(first[k]), uint64(model[k]), cost_start[k]
        rows = range(uint64(first_row[like]), uint64(first_row[like + uint64(1)]))
        if size[k] == 1:
            least, offset = np.inf, uint32(s - like)
            for row in rows:
                mean = 0.0
                for e in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
                    mean += probability[e] * h[uint32(successor[e]) + offset]
                least, at = min(least, cost[uint64(at)] + factor * mean), at + 1
            out[s] = damping * (least - gain) + (1 - damping) * h[s]
            continue
        half, paid = 8 * (size[k] - WIDTH), np.int64(cost.ctypes.data) + 8 * at
        origin, low, high = source + 8 * np.int64(s - like), splat(np.inf), splat(np.inf)
        for row in rows:
            a, b = load(paid), load(paid + half)
            for e in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
                chance, there = splat(factor * probability[e]), origin + 8 * np.int64(successor[e])
                a = multiply_add(chance, load(there), a)
                b = multiply_add(chance, load(there + half), b)
            low, high, paid = minimum(low, a), minimum(high, b), paid + 8 * size[k]
        for best, place in ((low, 8 * first[k]), (high, 8 * first[k] + half)):
            staying = multiply_add(kept, load(source + place), shift)
            store(target + place, multiply_add(moved, best, staying))
