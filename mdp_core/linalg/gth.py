"""GTH: Gaussian elimination that never subtracts (Grassmann, Taksar and Heyman, "Regenerative
analysis and steady state distributions for Markov chains").

A pivot is the chance of leaving a state, summed from the moves that remain. For a right-hand side
of one sign, every entry of the solution then has a small relative error, however rare the moves
and however wide the costs.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint32, uint64

from mdp_core.operators.bracket import Discount
from mdp_core.runtime.jit import NO_ALLOCATION, njit
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector

LEAST_TERMINATION = 1e-200  # added to every row, so that no stay overflows
FAINT = 1e-290  # a smaller entry is dropped: below it, floats are slow and lose digits
NO_ROOM = "Lower the caps, or use a discount, which needs only sweeps"
_SLICE = 1e9  # operations between looks at Ctrl-C
_SHORT = 4  # entries, up to which rows gain nothing from running side by side
_HUB = 10  # times the root of the size: with more neighbours, a state would slow the ordering


class _Factors(NamedTuple):
    """Step i has the entries `start[i]:start[i + 1]`: before `middle[i]` its moves to earlier
    steps, and after it the chances of the later steps that it leaves for. It is `nested` if the
    step before leaves for it and for the same ones."""

    start: Ints
    middle: Ints
    pivot: Vector
    exit: Vector
    nested: Mask
    column: Ints
    value: Vector


@njit(forceinline=True)
def _push(heap: Ints, size: int, item: int) -> int:
    at = size
    while at and heap[(at - 1) >> 1] > item:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = item
    return size + 1


@njit(forceinline=True)
def _pop(heap: Ints, size: int) -> int:
    """Take the least of `size` + 1 items."""
    least, item, at = heap[0], heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= item:
            break
        heap[at], at = heap[child], child
    heap[at] = item
    return least


@njit(fastmath={"contract"})
def _add_multiple(target: Vector, weight: float, source: Vector) -> None:
    for e in range(len(target)):
        target[e] += weight * source[e]


@njit(nogil=True, **NO_ALLOCATION)
def _eliminate(
    first: int, budget: float, indptr: Ints, successor: Ints, probability: Vector, factor: float,
    termination: float, order: Ints, step_of: Ints, factors: _Factors,
    work: tuple[Vector, Vector, Ints, Ints],
) -> tuple[int, float]:  # fmt: skip
    """Go on from step `first` while the budget and the room last; return the next step and the
    operations spent."""
    start, middle, pivot, exit_, nested, column, value = factors
    n, spent = len(order), 0.0
    row, packed, seen, heap = work  # `heap` has the steps that this one leads to, least first
    for i in range(first, n):
        used, waiting, out = start[i], 0, termination
        if spent > budget or used + n > len(column):
            return i, spent
        seen[i] = i  # a return to the state itself only delays it
        for e in range(indptr[order[i]], indptr[order[i] + 1]):
            j = step_of[successor[e]]
            if j < 0:
                out += factor * probability[e]
                continue
            row[j] += factor * probability[e]
            if seen[j] != i:
                seen[j] = i
                waiting = _push(heap, waiting, j)
        while waiting and heap[0] < i:
            waiting -= 1
            k = _pop(heap, waiting)
            chance, row[k], last = row[k], 0.0, k
            if chance < FAINT:
                continue
            while nested[last + 1]:
                last += 1
            # The steps from k to last share their targets, so their updates run side by side.
            targets, base = middle[k], middle[k] + last - k
            size = start[k + 1] - targets
            for e in range(size):
                j = uint32(column[uint64(targets + e)])
                packed[e], row[j] = row[j], 0.0
            for t in range(k, last + 1):
                chance = chance if t == k else packed[t - k - 1]
                if chance >= FAINT:
                    column[used], value[used] = t, chance
                    used, out, spent = used + 1, out + chance * exit_[t], spent + size
                    _add_multiple(packed[t - k : size], chance, value[middle[t] : start[t + 1]])
            for entry in range(uint64(base), uint64(start[k + 1])):
                j = uint32(column[entry])
                row[j] = packed[entry - uint64(targets)]
                if seen[j] != i:
                    seen[j] = i
                    waiting = _push(heap, waiting, j)
        row[i], middle[i], total, lost = 0.0, used, out, 0.0
        for e in range(waiting):  # Kahan's sum, so that a long row errs no more than a short one
            term = row[heap[e]] - lost
            lost = (total + term) - total - term
            total += term
        pivot[i], exit_[i] = total, out / total
        while waiting:
            waiting -= 1
            j = _pop(heap, waiting)
            column[used], value[used], row[j] = j, row[j] / total, 0.0
            used += value[used] >= FAINT
        start[i + 1], size = used, used - middle[i]
        if i and size > _SHORT and start[i] - middle[i - 1] == size + 1:
            nested[i] = column[middle[i - 1]] == i
            for e in range(size):
                nested[i] &= column[middle[i] + e] == column[middle[i - 1] + 1 + e]
    return n, spent


@njit(nogil=True, **NO_ALLOCATION)
def _substitute(factors: _Factors, x: Vector) -> None:
    start, middle, pivot, _, _, column, value = factors
    for i in range(len(x)):
        total = x[i]
        for e in range(uint64(start[i]), uint64(middle[i])):
            total += value[e] * x[uint32(column[e])]
        x[i] = total / pivot[i] if abs(total) >= FAINT else 0.0
    for i in range(len(x) - 1, -1, -1):
        total = x[i]
        for e in range(uint64(middle[i]), uint64(start[i + 1])):
            total += value[e] * x[uint32(column[e])]
        x[i] = total if abs(total) >= FAINT else 0.0


@njit(nogil=True, **NO_ALLOCATION)
def _substitute_transposed(factors: _Factors, x: Vector) -> None:
    start, middle, pivot, _, _, column, value = factors
    for i in range(len(x)):
        here = x[i] = x[i] if abs(x[i]) >= FAINT else 0.0
        for e in range(uint64(middle[i]), uint64(start[i + 1])):
            x[uint32(column[e])] += value[e] * here
    for i in range(len(x) - 1, -1, -1):
        here = x[i] = x[i] / pivot[i] if abs(x[i]) >= FAINT else 0.0
        for e in range(uint64(start[i]), uint64(middle[i])):
            x[uint32(column[e])] += value[e] * here


class GTH(NamedTuple):
    """Solves x = b + γPx on the states in `order`, where x is 0 on the others."""

    order: Ints
    factors: _Factors

    def solve(self, b: Vector, *, transposed: bool = False) -> Vector:
        own, x = b[self.order].astype(np.float64), np.zeros(len(b))
        (_substitute_transposed if transposed else _substitute)(self.factors, own)
        x[self.order] = own
        return x

    @property
    def entries(self) -> int:
        return int(self.factors.start[-1]) + len(self.order) + 1

    @property
    def relative_error(self) -> float:
        """A bound on that of a total or a share, for costs of one sign.

        Each is a ratio of sums over spanning forests, which take one move from each row. So a
        relative error ε in one row moves it by 2ε at most. Every entry of the factors stands for
        one update of one row, with under 4 roundings; a substitution adds 2, and the model's own
        numbers 1. A rounding is EPS/2, and a gain is a ratio of two totals: 14 EPS in all.
        """
        return 16 * EPS * self.entries


def eliminate(p: sp.csr_array, discount: Discount, order: Ints, budget: float) -> GTH | None:
    """None if it takes more than `budget` operations."""
    n = len(order)
    step_of = np.full(p.shape[0], -1, dtype=np.int32)
    step_of[order] = np.arange(n)
    steps = np.zeros(n + 1, np.int64), np.zeros(n, np.int64), np.empty(n), np.empty(n)
    factors = _Factors(*steps, np.zeros(n + 1, bool), np.empty(0, np.int32), np.empty(0))
    rows = p.indptr, p.indices, p.data, discount.factor, discount.termination + LEAST_TERMINATION
    work = np.zeros(n), np.empty(n), np.full(n, -1, np.int32), np.empty(n + 1, np.int32)
    done = 0
    while done < n:
        if budget < 0:
            return None
        if (used := int(factors.start[done])) + n > len(factors.column):
            factors = _with_room(factors, used, max(3 * used // 2, 2 * p.nnz) + 2 * n)
        some = float(min(budget, _SLICE))
        done, spent = _eliminate(done, some, *rows, order, step_of, factors, work)
        budget -= spent
    return GTH(order, factors)


def _with_room(factors: _Factors, used: int, room: int) -> _Factors:
    what = f"Eliminating the {len(factors.pivot):,} states of a policy's chain"
    require_memory(12 * room, what, NO_ROOM)
    column, value = np.empty(room, np.int32), np.empty(room)
    column[:used], value[:used] = factors.column[:used], factors.value[:used]
    return factors._replace(column=column, value=value)


def hubs(p: sp.csr_array) -> Mask:
    """The states with very many neighbours, such as the target of a reset."""
    n = p.shape[0]
    return np.bincount(p.indices, minlength=n) + np.diff(p.indptr) > _HUB * np.sqrt(n)


def minimum_degree(p: sp.csr_array) -> Ints:
    """An order of the states that spares fill-in, with hubs last: SuperLU's multiple minimum degree
    (Liu, "Modification of the minimum-degree algorithm by multiple elimination")."""
    from scipy.sparse.linalg import spilu

    n = p.shape[0]
    require_memory(100 * p.nnz + 200 * n, f"Ordering the {n:,} states of a policy's chain")
    is_hub = hubs(p)
    plain = np.flatnonzero(~is_hub)
    links = sp.csr_array((np.ones(p.nnz), p.indices, p.indptr), (n, n))[plain][:, plain]
    dominant = sp.csc_array(links + sp.eye_array(len(plain)) * (p.nnz + 1.0))
    # Only the order is wanted, so the factors may drop everything.
    options = {"drop_tol": 1, "fill_factor": 1, "relax": 1, "panel_size": 1}
    first = spilu(dominant, permc_spec="MMD_AT_PLUS_A", **options).perm_c if len(plain) else []
    return np.concatenate((plain[np.argsort(first)], np.flatnonzero(is_hub)))
