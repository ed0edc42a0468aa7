"""Multifrontal GTH elimination, on the dense fronts of a nested dissection.

Each cut is eliminated in a small dense matrix, and hands the moves that this leaves among its
border to the cut above (Duff and Reid, "The multifrontal solution of indefinite sparse symmetric
linear equations"). The kernel works by address, so without numba `gth` does its job.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from mdp_core.linalg.gth import FAINT, LEAST_TERMINATION, NO_ROOM
from mdp_core.linalg.nested_dissection import Dissection
from mdp_core.operators.bracket import Discount
from mdp_core.runtime.jit import NO_ALLOCATION, njit
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector, aligned_zeros
from mdp_core.runtime.simd import WIDTH, floats, load, multiply_add, splat, store
from mdp_core.runtime.threads import in_parallel

_ROWS = 4  # that are updated side by side
_TILE = 8 * WIDTH  # bytes
_SLICE = 2e9  # multiplications between looks at Ctrl-C
_SPEED = 10  # how many times quicker they are than those of a sparse sweep. Measured


class _Moves(NamedTuple):
    start: Ints
    other: Ints
    chance: Vector


class _Scratch(NamedTuple):
    front: Vector  # row by row; after a row's moves comes its chance of an exit
    pivot_rows: Vector  # WIDTH columns at a time
    handed: Vector  # a stack of what cuts hand up
    below: Ints  # the cuts on that stack; first their number, and the stack's height
    place: Ints  # by step, in the front
    places: Ints

    @classmethod
    def empty(cls, front: int, pivot_rows: int, stack: int, plan: Dissection) -> "_Scratch":
        dense = aligned_zeros(front), aligned_zeros(pivot_rows + WIDTH), np.empty(stack)
        below = np.zeros(len(plan.children) + 2, np.int64)
        return cls(*dense, below, *np.zeros((2, len(plan.order)), np.uint32))

    def take_over(self, other: "_Scratch") -> None:
        """Put the other's stack on this one."""
        (count, height), (more, higher) = self.below[:2], other.below[:2]
        self.handed[height : height + higher] = other.handed[:higher]
        self.below[2 + count : 2 + count + more] = other.below[2 : 2 + more]
        self.below[:2] += more, higher


class Fronts(NamedTuple):
    """Solves x = b + γPx on the `inner` states, where x is 0 on the others.

    From `start[k]`, `value` has the rows of cut k, with each pivot on the diagonal, and then the
    border's moves into the cut.
    """

    plan: Dissection
    inner: Mask
    start: Ints
    value: Vector

    def solve(self, b: Vector, *, transposed: bool = False) -> Vector:
        own = np.where(self.inner, b, 0.0)[self.plan.order]
        substitute = _substitute_transposed if transposed else _substitute
        substitute(self.plan, self.start, self.value, own, np.empty(len(b)))
        return own[self.plan.step_of]

    @property
    def entries(self) -> int:
        return int(np.count_nonzero(self.value)) + len(self.plan.border) + 1

    @property
    def relative_error(self) -> float:
        """As for `GTH`, where a pivot's sum takes 3 more roundings."""
        return 20 * EPS * self.entries


def eliminate_fronts(
    p: sp.csr_array, discount: Discount, plan: Dissection, inner: Mask
) -> Fronts | None:
    """None if the chain has a move that the plan, made for another, has no place for."""
    own, border = plan.sizes
    size, start = own + border, np.append(0, np.cumsum(own * (own + 2 * border)))
    width, n = _padded(size + 1, WIDTH), len(inner)
    front, stack = int((_padded(size, _ROWS) * width).max()), _height(plan.children, border)
    what = f"Eliminating the {n:,} states of a policy's chain"
    require_memory(8 * (int(start[-1]) + 4 * front + 2 * stack) + 12 * p.nnz, what, NO_ROOM)
    fronts = Fronts(plan, inner, start, np.empty(start[-1]))
    out, into = (_Moves(m.indptr, m.indices, m.data) for m in (p, p.tocsc()))
    rows = out, into, discount.factor, discount.termination + LEAST_TERMINATION
    work = np.cumsum(own * size.astype(float) ** 2)
    pauses = np.flatnonzero(np.diff(work // _SLICE))

    def eliminate(begin: int, end: int, scratch: _Scratch) -> bool:
        marks = [begin, *pauses[(begin < pauses) & (pauses < end)].tolist(), end]
        return all(_eliminate(*cuts, *rows, fronts, scratch) for cuts in pairwise(marks))

    # The two sides of the first cut have nothing in common. Above them are it and the hubs.
    top = len(own) - 2
    depth = np.cumsum(1 - plan.children[:top])
    ends = 0, int(np.flatnonzero(depth == 1).max(initial=-1)) + 1, top
    sides = [_Scratch.empty(front, int((own * width).max()), stack, plan) for _ in range(2)]

    def eliminate_sides(first: int, stop: int) -> bool:
        return all(eliminate(ends[k], ends[k + 1], sides[k]) for k in range(first, stop))

    if not all(in_parallel(eliminate_sides, 2, work[-1] / _SPEED)):
        return None
    sides[0].take_over(sides[1])
    return fronts if eliminate(top, len(own), sides[0]) else None


def _padded(size: Ints, unit: int) -> Ints:
    return -(-size // unit) * unit


@njit
def _height(children: Ints, border: Ints) -> int:
    """The most that the stack of handed moves holds."""
    heights, depth, most = np.zeros(len(border) + 1, np.int64), 0, 0
    for k in range(len(border)):
        depth -= children[k] - 1
        heights[depth] = heights[depth - 1] + border[k] * (border[k] + 1)
        most = max(most, heights[depth])
    return most


@njit(nogil=True, **NO_ALLOCATION)
def _eliminate(
    begin: int, end: int, out: _Moves, into: _Moves, factor: float, termination: float,
    fronts: Fronts, scratch: _Scratch,
) -> bool:  # fmt: skip
    (order, step_of, first, children, border_start, border), inner, start, value = fronts
    _, pivot_rows, _, below, place, places = scratch
    front = floats(np.int64(scratch.front.ctypes.data))
    handed = floats(np.int64(scratch.handed.ctypes.data))
    stored = floats(np.int64(value.ctypes.data))
    for k in range(begin, end):
        low, own = first[k], first[k + 1] - first[k]
        edge = border[border_start[k] : border_start[k + 1]]
        size = own + len(edge)
        width = (size + WIDTH) // WIDTH * WIDTH
        for e in range((size + _ROWS - 1) // _ROWS * _ROWS * width):
            front[e] = 0.0
        for i in range(size):
            step = low + i if i < own else np.int64(edge[i - own])
            place[step], places[i] = i, step
        for i in range(own):
            s = order[low + i]
            front[i * width + size] = termination if inner[s] else 1.0
            if not inner[s]:
                continue
            for e in range(out.start[s], out.start[s + 1]):
                j = step_of[out.other[e]]
                if not inner[out.other[e]]:
                    front[i * width + size] += factor * out.chance[e]
                elif j >= low:
                    if place[j] >= size or places[place[j]] != j:
                        return False
                    front[i * width + place[j]] += factor * out.chance[e]
            for e in range(into.start[s], into.start[s + 1]):
                j = step_of[into.other[e]]
                if j >= low + own and inner[into.other[e]]:
                    if place[j] >= size or places[place[j]] != j:
                        return False
                    front[place[j] * width + i] += factor * into.chance[e]
        for _ in range(children[k]):
            child = below[below[0] + 1]
            count = border_start[child + 1] - border_start[child]
            below[0], below[1] = below[0] - 1, below[1] - count * (count + 1)
            for i in range(count):
                places[i] = place[border[border_start[child] + i]]
            places[count], at = size, below[1]
            for i in range(count):
                row = places[i] * width
                for e in range(count + 1):
                    front[row + places[uint64(e)]] += handed[at + e]
                at += count + 1
        addresses = np.int64(scratch.front.ctypes.data), np.int64(pivot_rows.ctypes.data)
        _eliminate_front(*addresses, own, size, width)
        at, top = start[k], below[1]
        for i in range(size):
            kept = size if i < own else own
            for e in range(kept):
                stored[at + e] = front[i * width + e]
            at += kept
            if i >= own:
                for e in range(size + 1 - own):
                    handed[top + e] = front[i * width + own + e]
                top += size + 1 - own
        below[0], below[1] = below[0] + 1, top
        below[below[0] + 1] = k
    return True


@njit(nogil=True, error_model="numpy", **NO_ALLOCATION)
def _eliminate_front(front: int, pivot_rows: int, own: int, size: int, width: int) -> None:
    """Eliminate the first `own` states. Both arrays are given by address."""
    line, tiles = 8 * width, width // WIDTH
    for block in range(0, size, _ROWS):
        base, done = front + block * line, min(block, own)
        weights = floats(base)
        for tile in range(tiles):
            at, pivots = base + tile * _TILE, pivot_rows + tile * own * _TILE
            a, b, c, d = load(at), load(at + line), load(at + 2 * line), load(at + 3 * line)
            for p in range(min(done, (tile + 1) * WIDTH)):
                if p >= tile * WIDTH:  # the weights are in this very tile
                    store(at, a), store(at + line, b)
                    store(at + 2 * line, c), store(at + 3 * line, d)
                onward = load(pivots + p * _TILE)
                a = multiply_add(splat(weights[p]), onward, a)
                b = multiply_add(splat(weights[width + p]), onward, b)
                c = multiply_add(splat(weights[2 * width + p]), onward, c)
                d = multiply_add(splat(weights[3 * width + p]), onward, d)
            store(at, a), store(at + line, b), store(at + 2 * line, c), store(at + 3 * line, d)
        for p in range(block, min(block + _ROWS, own)):
            _make_pivot(front + p * line, pivot_rows + p * _TILE, own * _TILE, p, tiles)
            for i in range(p + 1, block + _ROWS):
                weight = splat(floats(front + i * line)[p])
                for tile in range(p // WIDTH, tiles):
                    at = front + i * line + tile * _TILE
                    onward = load(pivot_rows + (tile * own + p) * _TILE)
                    store(at, multiply_add(weight, onward, load(at)))


@njit(nogil=True, error_model="numpy", **NO_ALLOCATION)
def _make_pivot(address: int, copy: int, stride: int, p: int, tiles: int) -> None:
    """Turn the moves after place p into chances of leaving for there, and copy those alone."""
    row, near = floats(address), p // WIDTH
    lanes, plus, minus = floats(copy + near * stride), splat(1.0), splat(-1.0)
    for e in range(WIDTH):
        lanes[e] = row[near * WIDTH + e] if near * WIDTH + e > p else 0.0
    total, lost = load(copy + near * stride), splat(0.0)
    for tile in range(near + 1, tiles):  # Kahan's sum, in each lane
        term = multiply_add(minus, lost, load(address + tile * _TILE))
        before, total = total, multiply_add(plus, term, total)
        lost = multiply_add(minus, term, multiply_add(minus, before, total))
    store(copy + near * stride, total)
    pivot = ((lanes[0] + lanes[1]) + (lanes[2] + lanes[3])) + (
        (lanes[4] + lanes[5]) + (lanes[6] + lanes[7])
    )
    row[p] = pivot
    for e in range(p + 1, tiles * WIDTH):
        chance = row[e] / pivot
        row[e] = chance if chance >= FAINT else 0.0
    for tile in range(near, tiles):
        store(copy + tile * stride, load(address + tile * _TILE))
    for e in range(p % WIDTH + 1):
        lanes[e] = 0.0


@njit(inline="always")
def _clean(x: float) -> float:
    return x if abs(x) >= FAINT else 0.0


@njit(fastmath={"reassoc", "contract"}, **NO_ALLOCATION)
def _dot(value: Vector, at: int, x: Vector, start: int, count: int) -> float:
    total = 0.0
    for e in range(uint64(count)):
        total += value[uint64(at) + e] * x[uint64(start) + e]
    return total


@njit(fastmath={"contract"}, **NO_ALLOCATION)
def _add(value: Vector, at: int, weight: float, x: Vector, start: int, count: int) -> None:
    for e in range(uint64(count)):
        x[uint64(start) + e] += weight * value[uint64(at) + e]


@njit(nogil=True, error_model="numpy", **NO_ALLOCATION)
def _substitute(plan: Dissection, start: Ints, value: Vector, x: Vector, near: Vector) -> None:
    _, _, first, _, border_start, border = plan
    for k in range(len(start) - 1):
        low, own = first[k], first[k + 1] - first[k]
        size = own + border_start[k + 1] - border_start[k]
        for i in range(own):
            at = start[k] + i * size
            x[low + i] = _clean(x[low + i] + _dot(value, at, x, low, i)) / value[at + i]
        for i in range(size - own):
            at = start[k] + own * (size + i)
            x[border[border_start[k] + i]] += _dot(value, at, x, low, own)
    for k in range(len(start) - 2, -1, -1):
        low, own = first[k], first[k + 1] - first[k]
        size = own + border_start[k + 1] - border_start[k]
        for i in range(own, size):
            near[i] = x[border[border_start[k] + i - own]]
        for i in range(own - 1, -1, -1):
            later = _dot(value, start[k] + i * size + i + 1, near, i + 1, size - i - 1)
            near[i] = x[low + i] = _clean(x[low + i] + later)


@njit(nogil=True, error_model="numpy", **NO_ALLOCATION)
def _substitute_transposed(
    plan: Dissection, start: Ints, value: Vector, x: Vector, near: Vector
) -> None:
    _, _, first, _, border_start, border = plan
    for k in range(len(start) - 1):
        low, own = first[k], first[k + 1] - first[k]
        size = own + border_start[k + 1] - border_start[k]
        for i in range(size):
            near[i] = x[low + i] if i < own else 0.0
        for i in range(own):
            here = x[low + i] = _clean(near[i])
            _add(value, start[k] + i * size + i + 1, here, near, i + 1, size - i - 1)
        for i in range(own, size):
            x[border[border_start[k] + i - own]] += near[i]
    for k in range(len(start) - 2, -1, -1):
        low, own = first[k], first[k + 1] - first[k]
        size = own + border_start[k + 1] - border_start[k]
        for i in range(size - own):
            _add(value, start[k] + own * (size + i), x[border[border_start[k] + i]], x, low, own)
        for i in range(own - 1, -1, -1):
            at = start[k] + i * size
            here = x[low + i] = _clean(x[low + i]) / value[at + i]
            _add(value, at, here, x, low, i)
