"""A step as tables, one for each stage, over numbered axes.

The state's variables are the first axes, and the action is the next. Whatever a stage sets is a
new axis, so an axis is written once, and the last one for each variable is the next state.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector

Axes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class StageTable:
    """`moves` has a row for each combination of `reads`, and a column for each of `writes`. The
    row of a combination that cannot occur may be empty."""

    reads: Axes
    writes: Axes
    moves: sp.csr_array

    @cached_property
    def longest_row(self) -> int:
        return int(np.diff(self.moves.indptr).max())


@dataclass(frozen=True, eq=False)
class Dynamics:
    sizes: tuple[int, ...]  # of every axis
    stages: tuple[StageTable, ...]
    final: Axes
    offer_reads: Axes  # the variables on which the actions depend, and then the action
    offered: Mask  # for each combination of those

    @property
    def action(self) -> int:
        return len(self.final)

    @cached_property
    def live(self) -> list[Axes]:
        """Before each stage and after the last, the axes on which the rest of the step depends."""
        live = [self.final]
        for stage in reversed(self.stages):
            kept = [axis for axis in live[0] if axis not in (*stage.writes, *stage.reads)]
            live.insert(0, (*stage.reads, *kept))
        return live

    @property
    def relative_error(self) -> float:
        """Of a backup. A stage's sum rounds once for each term, and so may the sum that normalised
        its row. The rest is for its cost, the discount and the numbers as stored."""
        return EPS * sum(stage.longest_row + 4 for stage in self.stages)

    def strides(self, axes: Axes) -> dict[int, int]:
        return strides(axes, self.sizes)

    def renumbered(self, numbers: Ints, axes: Axes, to: Mapping[int, int]) -> Ints:
        """From combinations of `axes` to the sum of their coordinates times the strides `to`."""
        own, total = self.strides(axes), np.zeros(np.shape(numbers), dtype=np.int64)
        for axis in axes:
            if to.get(axis):
                place = numbers // own[axis] if own[axis] > 1 else numbers
                total += (place if axis == axes[0] else place % self.sizes[axis]) * np.int64(
                    to[axis]
                )
        return total

    def of_pairs(self, states: Ints, actions: Ints, to: Mapping[int, int]) -> Ints:
        """`renumbered`, for states and actions that broadcast against each other."""
        by_state = self.renumbered(states, tuple(range(self.action)), to)
        return by_state + np.asarray(actions, dtype=np.int64) * to.get(self.action, 0)

    def allows(self, states: Ints, actions: Ints) -> Mask:
        return self.offered[self.of_pairs(states, actions, self.strides(self.offer_reads))]


def strides(axes: Axes, sizes: Sequence[int]) -> dict[int, int]:
    return {axis: math.prod(sizes[a] for a in axes[k + 1 :]) for k, axis in enumerate(axes)}


Costs = tuple[Vector, ...]
"""For each stage, the expected cost of each row."""
