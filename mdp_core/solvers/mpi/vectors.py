"""Vectors over the states, of which each rank holds a part."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from mdp_core.runtime.limits import count_text, fits_in_memory, require_memory
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.vectors import Vectors
from mdp_core.solvers.mpi.partition import Partition
from mdp_core.solvers.mpi.ranks import Ranks

PIECE = 2**20  # states that pass through one rank at a time, to or from a file
_GAP = 256  # tuned: entries that are cheaper to fetch than to skip


def _locate(layout: Partition, states: Ints) -> tuple[Ints, Ints]:
    block, offset = np.divmod(states, layout.span)
    rank, place = layout.locate(block)
    return rank, place * layout.span + offset


class SplitVectors(Vectors):
    """Sums are taken in the same order on any number of ranks, so they give the same answer."""

    most_spare = np.inf  # the job has been given its memory

    def __init__(self, layout: Partition, ranks: Ranks):
        self.layout, self.ranks, self.n_states = layout, ranks, layout.n_states
        self.cuts, self._groups = layout.chunks(ranks.rank)
        self.held = int(self.cuts[-1])

    def total(self, by_chunk: Vector) -> Vector:
        by_group = np.zeros((self.layout.waves * self.layout.groups, *by_chunk.shape[1:]))
        np.add.at(by_group, self._groups, by_chunk)
        return self.ranks.merged(by_group).sum(axis=0)

    def mean(self, vector: Vector) -> float:
        return float(self.total(np.add.reduceat(vector, self.cuts[:-1]))) / self.n_states

    def whole(self, vector: Vector) -> Any:
        return _Collective(self, vector)

    def fit(self, needed: float) -> bool:
        return not self.ranks.greatest(not fits_in_memory(needed * self.ranks.on_node))[0]


class _Collective:
    """Entries that all ranks ask for at once."""

    def __init__(self, vectors: SplitVectors, own: Vector):
        self.vectors, self.own = vectors, own

    def __getitem__(self, states: Any) -> Any:
        ranks = self.vectors.ranks
        rank, place = _locate(self.vectors.layout, np.atleast_1d(states))
        found = np.zeros(len(rank))
        found[rank == ranks.rank] = self.own[place[rank == ranks.rank]]
        return ranks.merged(found).reshape(np.shape(states))[()]


class Spread(NDArrayOperatorsMixin):
    """An array whose entries any one rank can ask for, without the others asking too.

    Arithmetic and an array's other methods work on a gathered copy.
    """

    ndim = 1

    def __init__(self, vectors: SplitVectors, own: np.ndarray):
        self.layout, self.ranks, self.own = vectors.layout, vectors.ranks, own
        self.dtype, self.size, self.shape = own.dtype, vectors.n_states, (vectors.n_states,)
        self._window: Any = self.ranks.expose(own, self) if self.ranks.size > 1 else None

    def __len__(self) -> int:
        return self.size

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, states: Any) -> Any:
        numbers = np.arange(*states.indices(len(self))) if isinstance(states, slice) else states
        flat = np.asarray(numbers, dtype=np.int64).reshape(-1)
        if len(flat) and not -len(self) <= flat.min() <= flat.max() < len(self):
            raise IndexError(f"The states are numbered from 0 to {len(self) - 1}.")
        found = np.empty(len(flat), dtype=self.dtype)
        for rank, first, at, offsets in self._runs(flat % len(self)):
            run = self.own[first : first + offsets[-1] + 1]
            if rank != self.ranks.rank:
                run = np.empty(offsets[-1] + 1, dtype=self.dtype)
                self.ranks.wait(self._window.Rget(run, rank, target=first))
            found[at] = run[offsets]
        return found.reshape(np.shape(numbers))[()]

    def _runs(self, states: Ints) -> Iterator[tuple[int, int, Ints, Ints]]:
        """Near entries of one rank: the rank, its first place, which of `states`, their offsets."""
        rank, place = _locate(self.layout, states)
        order = np.lexsort((place, rank))
        rank, place = rank[order], place[order]
        cuts = np.flatnonzero((np.diff(rank) != 0) | (np.diff(place) > _GAP)) + 1
        for a, b in pairwise([0, *cuts.tolist(), len(states)]) if len(states) else ():
            yield int(rank[a]), int(place[a]), order[a:b], place[a:b] - place[a]

    def pieces(self) -> Iterator[np.ndarray]:
        return (self[start : start + PIECE] for start in range(0, len(self), PIECE))

    def fill(self, pieces: Iterable[np.ndarray]) -> None:
        """Set all entries, in order, from this one rank."""
        done = 0
        for piece in pieces:
            for rank, first, at, _ in self._runs(np.arange(done, done + len(piece))):
                run = piece[at]
                if rank == self.ranks.rank:
                    self.own[first : first + len(run)] = run
                else:
                    self.ranks.wait(self._window.Rput(run, rank, target=first))
                    self._window.Flush(rank)
            done += len(piece)

    def __array_ufunc__(self, ufunc: object, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, Spread) for out in options.get("out", ())):
            return NotImplemented
        gathered = (np.asarray(x) if isinstance(x, Spread) else x for x in inputs)
        return getattr(ufunc, method)(*gathered, **options)

    def __array__(self, dtype: Any = None, copy: object = None) -> Any:
        what = f"An array over {count_text(len(self))} states, on one rank,"
        require_memory(self.dtype.itemsize * len(self), what, "Ask for single states or a slice")
        whole = np.empty(len(self), dtype=dtype or self.dtype)
        for k, piece in enumerate(self.pieces()):
            whole[k * PIECE : (k + 1) * PIECE] = piece
        return whole
