"""The likelihood of the unknowns, from counts of transitions, on grids that close in on it."""

from __future__ import annotations

import math

import numpy as np

from mdp_core.experiments.learning.unknowns import TiedUnknowns, UnknownParameters
from mdp_core.runtime.numbers import Vector

_CELLS = {1: 256, 2: 64, 3: 24, 4: 12}  # tuned: along each axis, by the number of axes
_NEGLIGIBLE = 16.0  # tuned: a log-likelihood ratio past which a cell is left out
_MOST_ZOOMS = 8


class _LikelihoodGrid:
    """The log-likelihood of one block at the middles of equal cells, less its greatest."""

    def __init__(self, block: TiedUnknowns, counts: Vector, reach: float) -> None:
        seen, cells = counts > 0, _CELLS[len(block.unknowns)]
        box = np.tile([0.0, 1.0], (len(block.unknowns), 1))
        for _ in range(_MOST_ZOOMS):
            self.width = np.diff(box)[:, 0] / cells
            self.axes = box[:, :1] + self.width[:, None] * (np.arange(cells) + 0.5)
            chances = block.on_grid(seen, list(self.axes)).clip(min=1e-300)
            self.log = np.tensordot(counts[seen], np.log(chances), 1)
            self.log -= self.log.max()
            # A narrow ridge can pass between the middles, so the best few cells stay anyway.
            few = -np.partition(self.log.ravel(), -cells // 4)[-cells // 4]
            inner = self.within(max(reach, few)) + 1.5 * self.width[:, None] * [-1, 1]
            inner = inner.clip(0, 1)
            if (np.diff(inner) > 0.5 * np.diff(box)).all():
                break
            box = inner
        self.weights = np.exp(self.log).ravel() / np.exp(self.log).sum()

    def _at(self, cells: np.ndarray) -> np.ndarray:
        places = np.unravel_index(cells, self.log.shape)
        return np.array([axis[own] for axis, own in zip(self.axes, places, strict=True)])

    def within(self, drop: float) -> np.ndarray:
        near = self._at(np.flatnonzero(self.log >= -drop))
        return np.column_stack([near.min(axis=1), near.max(axis=1)])

    def mean(self) -> Vector:
        return np.asarray(self._at(np.arange(self.log.size)) @ self.weights)

    def sample(self, rng: np.random.Generator) -> Vector:
        return self._at(np.asarray(rng.choice(self.log.size, p=self.weights)))


class Posterior:
    """From a uniform prior on the ranges. Blocks of unknowns are independent."""

    def __init__(self, unknowns: UnknownParameters, counts: Vector, slots: int) -> None:
        self.drop = math.log(slots + 2)
        reach = max(_NEGLIGIBLE, self.drop)
        self.grids = [
            _LikelihoodGrid(own, counts[own.polynomials], reach) for own in unknowns.blocks
        ]
        self.order = np.argsort(np.concatenate([own.unknowns for own in unknowns.blocks]))

    def mean(self) -> Vector:
        return np.concatenate([grid.mean() for grid in self.grids])[self.order]

    def sample(self, rng: np.random.Generator) -> Vector:
        return np.concatenate([grid.sample(rng) for grid in self.grids])[self.order]

    def intervals(self) -> np.ndarray:
        """Where the profile log-likelihood is within log t of its greatest, as in KL-UCB."""
        return np.concatenate([grid.within(self.drop) for grid in self.grids])[self.order]
