"""Which rank owns which states, and which blocks of them each must be sent before a backup."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.vectors import CHUNK

_LEAST_GROUPS = 64  # into which even a small model is cut


@dataclass(frozen=True)
class Partition:
    """States lie in blocks of `span`, and blocks in `waves`. Each rank owns the same places in
    every wave, so that all have work while Gauss–Seidel sweeps pass through one wave."""

    n_states: int
    span: int
    waves: int
    ranks: int

    @property
    def per_wave(self) -> int:
        return self.n_states // self.span // self.waves

    @property
    def group(self) -> int:
        """Blocks that stay together. Sums go by groups, whatever the number of ranks."""
        return max(min(CHUNK // self.span, self.per_wave // _LEAST_GROUPS), 1)

    @property
    def groups(self) -> int:
        return -(-self.per_wave // self.group)

    @property
    def bounds(self) -> Ints:
        """Rank r owns the places from `bounds[r]` to `bounds[r + 1]`."""
        first_groups = np.arange(self.ranks + 1) * self.groups // self.ranks
        return (first_groups * self.group).clip(max=self.per_wave)

    def own(self, rank: int) -> Ints:
        places = np.arange(*self.bounds[rank : rank + 2])
        return np.add.outer(np.arange(self.waves) * self.per_wave, places).reshape(-1)

    def locate(self, blocks: Ints) -> tuple[Ints, Ints]:
        """Each block's owner, and its place among the owner's blocks."""
        (wave, place), bounds = np.divmod(blocks, self.per_wave), self.bounds
        rank = np.searchsorted(bounds, place, "right") - 1
        return rank, wave * np.diff(bounds)[rank] + place - bounds[rank]

    def borrowed(self, rank: int, reads: Callable[[Ints], Ints]) -> Ints:
        """The other ranks' blocks that this one `reads`, rising: so by wave, and then by owner."""
        blocks = reads(self.own(rank))
        return blocks[self.locate(blocks)[0] != rank]

    def chunks(self, rank: int) -> tuple[Ints, Ints]:
        """The cuts between a rank's chunks of states, and for each chunk its group's number."""
        first, stop = self.bounds[rank : rank + 2]
        width = (stop - first) * self.span
        groups = np.arange(0, width, self.group * self.span)
        within = np.arange(0, self.group * self.span, CHUNK)
        starts = np.add.outer(np.arange(self.waves) * width, np.add.outer(groups, within))
        numbers = np.arange(self.waves)[:, None] * self.groups + first // self.group
        numbers = np.repeat(numbers + np.arange(len(groups)), len(within))
        return np.append(starts, self.waves * width), numbers


class _Message(NamedTuple):
    rank: int
    blocks: Any  # places in this rank's vector


class Halo:
    """A rank's vector holds its own blocks, and then copies of those that it borrows."""

    def __init__(self, layout: Partition, ranks: Any, reads: Callable[[Ints], Ints]):
        self.ranks, self.span = ranks, layout.span
        self.own, borrowed = layout.own(ranks.rank), layout.borrowed(ranks.rank, reads)
        self.held = np.concatenate((self.own, borrowed))
        owner, place = layout.locate(borrowed)
        self.receives: list[list[_Message]] = [[] for _ in range(layout.waves)]
        self.sends: list[list[_Message]] = [[] for _ in range(layout.waves)]
        wanted: list[list[Any]] = [[] for _ in range(ranks.size)]
        keys = borrowed // layout.per_wave * ranks.size + owner
        for key, first, count in zip(*np.unique(keys, True, False, True), strict=True):
            (wave, rank), start = divmod(int(key), ranks.size), len(self.own) + first
            self.receives[wave].append(_Message(rank, slice(start, start + count)))
            wanted[rank].append((wave, place[first : first + count]))
        ranks.meet()
        for rank, requests in enumerate(ranks.comm.alltoall(wanted)):
            for wave, places in requests:
                is_run = places[-1] - places[0] == len(places) - 1  # so it is sent with no copy
                blocks = slice(places[0], places[-1] + 1) if is_run else places
                self.sends[wave].append(_Message(rank, blocks))

    def refresh(self, vector: Vector, wave: int) -> None:
        blocks, comm = vector.reshape(-1, self.span), self.ranks.comm
        requests = [comm.Irecv(blocks[own], rank) for rank, own in self.receives[wave]]
        packed = [(blocks[own], rank) for rank, own in self.sends[wave]]
        self.ranks.wait(*requests, *(comm.Isend(*message) for message in packed))
