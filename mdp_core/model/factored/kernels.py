"""The compiled passes of a backward contraction, which `contraction` explains and plans."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from mdp_core.runtime.jit import NO_ALLOCATION, njit
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.simd import WIDTH, greater, lesser, load, multiply_add, splat, store

TILE = 4 * WIDTH  # lanes whose sums stay in registers
GROUP = 8 * TILE  # tuned: lanes that are packed at once, in runs long enough to be prefetched
_VECTOR = 8 * WIDTH  # bytes


class Index(NamedTuple):
    """Entry (i, j) of a tensor, under action a, has `outer[i] + inner[j] + a * by_action`."""

    outer: Ints
    inner: Ints
    by_action: int


@njit(nogil=True, **NO_ALLOCATION)
def expect_singly(
    start: int, stop: int, rows: Ints, indptr: Ints, line: Ints, probability: Vector, cost: Vector,
    scale: float, lanes: int, shift: int, later: Vector, out: Vector,
) -> None:  # fmt: skip
    """Line i of `out` is the cost of `rows[i]`, plus the scaled mean of its lines of `later`."""
    for i in range(start, stop):
        row = rows[i]
        for lane in range(lanes):
            total = 0.0
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                total += probability[k] * later[uint64((line[k] + shift) * lanes + lane)]
            out[i * lanes + lane] = cost[row] + scale * total


@njit(inline="always")
def _tile(
    first: int, last: int, line: Ints, probability: Vector, cost: float, scale: float, source: int,
    step: int, target: int,
) -> None:  # fmt: skip
    a = b = c = d = splat(0.0)
    for k in range(uint64(first), uint64(last)):
        p, at = splat(probability[k]), source + line[k] * step
        a = multiply_add(p, load(at), a)
        b = multiply_add(p, load(at + _VECTOR), b)
        c = multiply_add(p, load(at + 2 * _VECTOR), c)
        d = multiply_add(p, load(at + 3 * _VECTOR), d)
    by, paid = splat(scale), splat(cost)
    store(target, multiply_add(by, a, paid))
    store(target + _VECTOR, multiply_add(by, b, paid))
    store(target + 2 * _VECTOR, multiply_add(by, c, paid))
    store(target + 3 * _VECTOR, multiply_add(by, d, paid))


@njit(nogil=True, **NO_ALLOCATION)
def expect_by_rows(
    start: int, stop: int, rows: Ints, indptr: Ints, line: Ints, probability: Vector, cost: Vector,
    scale: float, lanes: int, shift: int, later: Vector, out: Vector,
) -> None:  # fmt: skip
    """The same, in vectors, of which the last may overlap the one before. It needs WIDTH lanes."""
    step = 8 * lanes
    source = np.int64(later.ctypes.data) + shift * step
    for i in range(start, stop):
        row, target = rows[i], np.int64(out.ctypes.data) + i * step
        first, last = indptr[row], indptr[row + 1]
        if lanes >= TILE:
            for lane in range(0, lanes, TILE):
                at = 8 * min(lane, lanes - TILE)
                _tile(
                    first, last, line, probability, cost[row], scale, source + at, step, target + at
                )
            continue
        for lane in range(0, lanes, WIDTH):
            at, total = 8 * min(lane, lanes - WIDTH), splat(0.0)
            for k in range(uint64(first), uint64(last)):
                total = multiply_add(
                    splat(probability[k]), load(source + at + line[k] * step), total
                )
            store(target + at, multiply_add(splat(scale), total, splat(cost[row])))


@njit(nogil=True, **NO_ALLOCATION)
def expect_by_tiles(
    start: int, stop: int, rows: Ints, indptr: Ints, line: Ints, probability: Vector, cost: Vector,
    scale: float, lanes: int, shift: int, later: Vector, out: Vector, low: int, packed: Vector,
) -> None:  # fmt: skip
    """The same for some groups of long lines. The lines from `low` on are first `packed` side by
    side: at their own distances they would compete for a few sets of the cache."""
    step, own = 8 * lanes, np.int64(packed.ctypes.data)
    source = np.int64(later.ctypes.data) + (low + shift) * step
    count = len(packed) // GROUP
    for group in range(start, stop):
        at = 8 * min(group * GROUP, lanes - GROUP)
        for k in range(count):
            for tile in range(0, 8 * GROUP, 8 * TILE):
                for part in range(0, 8 * TILE, _VECTOR):
                    value = load(source + k * step + at + tile + part)
                    store(own + tile * count + 8 * TILE * k + part, value)
        for tile in range(0, 8 * GROUP, 8 * TILE):
            near = own + tile * count - 8 * TILE * low
            for i in range(len(rows)):
                row, target = rows[i], np.int64(out.ctypes.data) + i * step + at + tile
                first, last = indptr[row], indptr[row + 1]
                _tile(first, last, line, probability, cost[row], scale, near, 8 * TILE, target)


@njit(nogil=True, **NO_ALLOCATION)
def gather(
    start: int, stop: int, row: Index, kept: Index, place: Ints, cost: Vector, scale: float,
    row_shift: int, later: Vector, out: Vector,
) -> None:  # fmt: skip
    """A stage with one outcome in each row: entries `start` to `stop` of `out`."""
    width = len(row.inner)
    for i in range(start // width, (stop + width - 1) // width):
        first_row, base = row.outer[i] + row_shift, kept.outer[i]
        for j in range(uint64(max(start - i * width, 0)), uint64(min(stop - i * width, width))):
            r = uint64(first_row + row.inner[j])
            value = later[uint64(place[r] + base + kept.inner[j])]
            out[uint64(i * width) + j] = cost[r] + scale * value


@njit(nogil=True, **NO_ALLOCATION)
def minimise(
    start: int, stop: int, row: Index, kept: Index, offer: Index, state: Index, place: Ints,
    cost: Vector, barrier: Vector, scale: float, shifts: tuple[int, int, int, int], actions: int,
    later: Vector, is_first: bool, least: Vector,
) -> None:  # fmt: skip
    """`gather` for each action, keeping the `least`; after the first block of actions, if lower."""
    width = len(row.inner)
    for i in range(start // width, (stop + width - 1) // width):
        r0, k0 = row.outer[i] + shifts[0], kept.outer[i] + shifts[1]
        o0, s0 = offer.outer[i] + shifts[2], state.outer[i] + shifts[3]
        for j in range(uint64(max(start - i * width, 0)), uint64(min(stop - i * width, width))):
            r, k, o = r0 + row.inner[j], k0 + kept.inner[j], o0 + offer.inner[j]
            s = uint64(s0 + state.inner[j])
            best = np.inf if is_first else least[s]
            for _ in range(actions):
                value = cost[uint64(r)] + scale * later[uint64(place[uint64(r)] + k)]
                best = lesser(best, value + barrier[uint64(o)])
                r, k, o = r + row.by_action, k + kept.by_action, o + 1
            least[s] = best


@njit(nogil=True, **NO_ALLOCATION)
def subtract(start: int, stop: int, h: Vector, out: Vector) -> tuple[float, float, float]:
    low, high, size = np.inf, -np.inf, 0.0
    for s in range(uint64(start), uint64(stop)):
        out[s] -= h[s]
        low, high, size = lesser(low, out[s]), greater(high, out[s]), greater(size, abs(h[s]))
    return low, high, size


@njit(nogil=True, **NO_ALLOCATION)
def choose(
    start: int, stop: int, row: Index, kept: Index, offer: Index, state: Index, place: Ints,
    cost: Vector, barrier: Vector, scale: float, shifts: tuple[int, int, int, int], actions: int,
    later: Vector, h: Vector, most: Vector, first_action: int, policy: Ints,
) -> None:  # fmt: skip
    """Where `policy` is still negative, the first action that changes h by no more than `most`."""
    width = len(row.inner)
    for i in range(start // width, (stop + width - 1) // width):
        for j in range(max(start - i * width, 0), min(stop - i * width, width)):
            r, k = (
                row.outer[i] + row.inner[j] + shifts[0],
                kept.outer[i] + kept.inner[j] + shifts[1],
            )
            o = offer.outer[i] + offer.inner[j] + shifts[2]
            s = state.outer[i] + state.inner[j] + shifts[3]
            for a in range(actions if policy[s] < 0 else 0):
                if cost[r] + scale * later[place[r] + k] + barrier[o] - h[s] <= most[s]:
                    policy[s] = first_action + a
                    break
                r, k, o = r + row.by_action, k + kept.by_action, o + 1
