"""A chain as rates between states, and the smaller chain that merging neighbours makes of it.

States pair up along their heaviest flows (Notay, "An aggregation-based algebraic multigrid
method"). Within a group, each counts by its visits, so that the smaller chain keeps the flows, and
with them the drift (Horton and Leutenegger, "A multi-level solution algorithm for steady-state
Markov chains").
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint32, uint64

from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Vector

_WEAK = 0.25  # of a state's strongest tie: a weaker one makes no pair. Tuned


class Generator(NamedTuple):
    """State s has the entries `start[s]:start[s + 1]`; those before `middle[s]` are for earlier
    states. None is for s itself, and `total[s]` is their sum."""

    start: Ints
    middle: Ints
    other: Ints
    rate: Vector
    total: Vector

    @classmethod
    def empty(cls, n: int, entries: int) -> "Generator":
        start, middle, other = (np.empty(size, np.uint32) for size in (n + 1, n, entries + 1))
        return cls(start, middle, other, np.empty(entries + 1), np.empty(n))

    @classmethod
    def of(cls, p: sp.csr_array, factor: float) -> "Generator":
        rates = cls.empty(p.shape[0], p.nnz)
        _copy(p.indptr, p.indices, p.data, factor, rates)
        return rates

    def matrix(self) -> sp.csr_array:
        n, places = len(self.total), (self.other[: self.entries], self.start)
        return sp.csr_array(
            (self.rate[: self.entries], *(x.astype(np.int32) for x in places)), (n, n)
        )

    @property
    def entries(self) -> int:
        return int(self.start[-1])

    def reversed(self) -> "Generator":
        """The moves into each state. `total` stays that of the moves out."""
        into = Generator.empty(len(self.total), self.entries)._replace(total=self.total)
        _transpose(self, into)
        return into

    def paired(self, into: "Generator", visits: Vector) -> tuple[Ints, int]:
        """Each state's group, of two states or a few more, and the number of groups."""
        group = np.empty(len(visits), np.uint32)
        return group, _pair(self, into, visits, np.zeros(len(visits)), group)

    def merged(self, group: Ints, count: int, visits: Vector) -> "tuple[Generator, Vector]":
        """The chain of the groups, and their visits."""
        coarse, total = Generator.empty(count, self.entries), np.zeros(count)
        _merge(self, group, visits, coarse, total)
        return coarse, total


@njit(nogil=True)
def _copy(indptr: Ints, successor: Ints, chance: Vector, factor: float, rates: Generator) -> None:
    start, middle, other, rate, total = rates
    used = start[0] = uint64(0)
    for s in range(len(total)):
        first, stop, away = uint64(indptr[s]), uint64(indptr[s + 1]), 0.0
        for e in range(first, stop):
            other[used], rate[used] = successor[e], factor * chance[e]
            used += uint64(successor[e] < s)
        middle[s] = used
        for e in range(first, stop):
            other[used], rate[used] = successor[e], factor * chance[e]
            used += uint64(successor[e] > s)
            away += chance[e] * (successor[e] != s)
        start[s + 1], total[s] = used, factor * away


@njit(nogil=True)
def _transpose(rates: Generator, into: Generator) -> None:
    n, free = len(rates.total), into.start[1:]
    into.start[:] = 0
    for e in range(rates.start[n]):
        free[rates.other[e]] += 1
    used = uint32(0)
    for s in range(n):
        free[s], used = used, uint32(used + free[s])
    for s in range(n):
        into.middle[s] = free[s]
        for e in range(rates.start[s], rates.start[s + 1]):
            at = free[rates.other[e]]
            into.other[at], into.rate[at], free[rates.other[e]] = s, rates.rate[e], at + 1


@njit(nogil=True, error_model="numpy")
def _pair(out: Generator, into: Generator, visits: Vector, flow: Vector, group: Ints) -> int:
    n, count = len(visits), 0
    group[:] = n
    for s in range(n):
        if group[s] != n:
            continue
        for e in range(into.start[s], into.start[s + 1]):
            flow[into.other[e]] += visits[into.other[e]] * into.rate[e]
        for e in range(out.start[s], out.start[s + 1]):
            flow[out.other[e]] += visits[s] * out.rate[e]
        strongest, free_tie, nearest, partner = 0.0, 0.0, uint32(s), uint32(s)
        own = 1 / (visits[s] * out.total[s] + 1e-300)
        for side in (out, into):
            for e in range(side.start[s], side.start[s + 1]):
                j = side.other[e]
                tie = flow[j] * (own + 1 / (visits[j] * out.total[j] + 1e-300))
                flow[j] = 0.0
                if tie > strongest:
                    strongest, nearest = tie, j
                if tie > free_tie and group[j] == n:
                    free_tie, partner = tie, j
        if free_tie >= _WEAK * strongest:
            group[s] = group[partner] = count
            count += 1
        else:
            group[s] = group[nearest]
    return count


@njit(nogil=True, error_model="numpy")
def _merge(fine: Generator, group: Ints, visits: Vector, coarse: Generator, total: Vector) -> None:
    n, count = len(group), len(total)
    head, following = np.full(count, n, np.uint32), np.empty(n, np.uint32)
    for s in range(n - 1, -1, -1):
        following[s], head[group[s]] = head[group[s]], s
        total[group[s]] += visits[s]
    flow, met, seen = np.zeros(count), np.empty(count + 1, np.uint32), np.full(count, n, np.uint32)
    used = coarse.start[0] = uint64(0)
    for g in range(count):
        s, size, seen[g] = head[g], uint64(0), g
        while s != n:
            for e in range(fine.start[s], fine.start[s + 1]):
                j = met[size] = group[fine.other[e]]
                size += uint64(seen[j] != g)
                flow[j], seen[j] = flow[j] + visits[s] * fine.rate[e], g
            s = following[s]
        flow[g], away, share = 0.0, 0.0, 1 / total[g]
        for k in range(size):
            coarse.other[used], coarse.rate[used] = met[k], flow[met[k]] * share
            used += uint64(met[k] < g)
        coarse.middle[g] = used
        for k in range(size):
            coarse.other[used], coarse.rate[used] = met[k], flow[met[k]] * share
            used += uint64(met[k] > g)
            away, flow[met[k]] = away + flow[met[k]], 0.0
        coarse.start[g + 1], coarse.total[g] = used, away * share
