"""Column generation over independent blocks that share some constraints.

The master mixes the policies found so far. Each block, solved alone at the master's prices,
proposes the next. So the last policies are optimal at the final prices in every state, however
rarely that state is visited.

Dantzig and Wolfe, "Decomposition principle for linear programs".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mdp_core.runtime.numbers import EPS
from mdp_core.solvers.constrained.master import AT_LIMIT, Master, Mix
from mdp_core.solvers.constrained.pricing import Corner, Pricing

# All tuned, and relative to what the mix itself pays or uses.
SETTLED = 1e-11  # a smaller improvement ends the search
MET = 1e-10  # a smaller excess over a limit is rounding
NARROW = 1e-7  # the width of a bracket that has converged
MOST_ROUNDS = 500
_TIGHTENINGS = 3


class Blend(NamedTuple):
    """For each block, (chance, corner) pairs; with their totals and sizes over all blocks."""

    blocks: list[list[tuple[float, Corner]]]
    totals: np.ndarray
    sizes: np.ndarray
    prices: np.ndarray
    limits: np.ndarray  # those asked for, or the closest that a mix comes to them
    feasible: bool


def sum_below(terms: np.ndarray) -> float:
    """No more than the sum of the products that `terms` rounds."""
    return math.fsum(terms) - 2 * EPS * float(np.abs(terms).sum())


class ColumnGeneration:
    """There are `counts[k]` copies of block k. Totals and limits lack their `offsets`."""

    tol = NARROW
    goes_on: Callable[[Blend], bool] | None = (
        None  # is told each round's mix, and may end the search
    )

    def __init__(self, blocks: Sequence[Pricing], counts: Sequence[int]) -> None:
        self.blocks, self.counts = blocks, np.asarray(counts, dtype=float)
        self.offsets = self.counts @ [block.offsets for block in blocks]
        self.least_steps = np.min([block.least_steps for block in blocks], axis=0)
        self.rounds: list[list[Corner]] = []
        self._begin(len(blocks))

    def _begin(self, blocks: int) -> None:
        self._cuts: list[tuple[float, np.ndarray, float]] = []  # weight, prices, least cost
        self._totals = self._sizes = np.zeros((blocks, 0, len(self.offsets)))
        self.ask(np.zeros(len(self.offsets) - 1))
        self._free = self.scale(self._sizes[:, 0].sum(axis=0))
        # With exponential costs the first mix holds a ruinous policy, and its prices are as
        # ruinous. It is far quicker to come at the right ones from below, ever faster.
        self._reach, self._growth = 4 * self._free[0] / self._free[1:], 4.0

    def scale(self, sizes: np.ndarray) -> np.ndarray:
        """What a total is judged against: its size, or if nothing is paid, the least step."""
        return np.where(sizes > 0, sizes, self.least_steps)

    def ask(self, prices: np.ndarray, weight: float = 1.0) -> float:
        """Solve every block at these prices. Return by how much that beats the known policies."""
        corners, floors = zip(*(block.best(prices, weight) for block in self.blocks), strict=True)
        self.rounds.append(list(corners))
        totals = self.counts[:, None] * [corner.totals for corner in corners]
        sizes = self.counts[:, None] * [corner.sizes for corner in corners]
        return self._record(prices, weight, sum_below(self.counts * floors), totals, sizes)

    def _record(
        self, prices: np.ndarray, weight: float, floor: float, totals: np.ndarray, sizes: np.ndarray
    ) -> float:
        self._cuts.append((weight, prices, floor))
        totals, sizes, factors = totals[:, None], sizes[:, None], np.append(weight, prices)
        gained = ((self._totals - totals) @ factors).min(axis=1, initial=np.inf)
        self._totals = np.concatenate((self._totals, totals), axis=1)
        self._sizes = np.concatenate((self._sizes, sizes), axis=1)
        return float(gained.clip(min=0).sum())

    def _blend(self, mix: Mix, limits: np.ndarray) -> Blend:
        blocks: list[dict[Corner, float]] = [{} for _ in self.blocks]
        for weight, choice in zip(mix.weights, mix.choices, strict=True):
            for k, (own, j) in enumerate(zip(blocks, choice, strict=True)):
                own[self.rounds[j][k]] = own.get(self.rounds[j][k], 0) + weight
        chosen = np.arange(len(blocks)), np.array(mix.choices)
        totals, sizes = (mix.weights @ x[chosen].sum(axis=1) for x in (self._totals, self._sizes))
        pairs = [[(weight, corner) for corner, weight in own.items()] for own in blocks]
        feasible = bool((mix.excess <= MET * sizes[1:]).all())
        return Blend(pairs, totals, sizes, mix.prices, limits + mix.excess, feasible)

    def _ends(self, blend: Blend) -> bool:
        return self.goes_on is not None and not self.goes_on(blend)

    def optimum(self, limits: np.ndarray) -> Blend:
        """The best mix within the limits; or, if there is none, the closest."""

        def master() -> Master:
            units = np.where(limits != 0, np.abs(limits), self._free[1:])
            return Master(self._totals, self._sizes, limits, units)

        for _ in range(MOST_ROUNDS):
            blend = self._blend(master().closest(), limits)
            if (blend.limits == limits).all() or self._ends(blend):
                break
            if self.ask(blend.prices, weight=0) <= 0:
                break
        if not blend.feasible:
            return blend
        for _ in range(MOST_ROUNDS):
            blend = self._blend(master().best(), limits)
            if self._ends(blend):
                break
            if (blend.prices > self._reach).any():
                self.ask(np.minimum(blend.prices, self._reach))
                self._growth *= 2
                self._reach = self._reach * self._growth
                continue
            weight, latest, _ = self._cuts[-1]
            asked = weight and np.array_equal(blend.prices, latest)
            if asked or self.ask(blend.prices) <= SETTLED * blend.sizes[0]:
                break
        return blend

    def floor(self, limits: np.ndarray, weight: float = 1.0) -> float:
        """No policy within the limits costs less: the best Lagrangian bound of the solves made.

        With a weight of 0, a floor above 0 proves that no policy is within them.
        """
        return max(
            sum_below(np.append(-prices * limits, least))
            for own, prices, least in self._cuts
            if own == weight
        )

    def _ceilings(self, blend: Blend) -> np.ndarray:
        terms = np.array(
            [
                count * weight * block.corner_ceilings(corner)
                for count, block, own in zip(self.counts, self.blocks, blend.blocks, strict=True)
                for weight, corner in own
            ]
        )
        return np.array([-sum_below(-column) for column in terms.T])

    def ceiling(self, blend: Blend) -> float:
        """The optimum is at most this: the cost of a mix that is proved to be within the limits.

        A mix on a limit cannot be proved so, and one a little inside it is found. Where nothing
        lies inside, the limits are met only to within rounding, which is paid for at the prices.
        """
        inside, margin = blend, np.zeros(len(blend.limits))
        for _ in range(_TIGHTENINGS):
            ends = self._ceilings(inside)
            if (excess := ends[1:] - blend.limits).max() <= 0:
                return float(ends[0])
            if not np.isfinite(excess).all():
                return math.inf
            margin += (excess > 0) * (2 * excess + 4 * AT_LIMIT * blend.sizes[1:])
            inside = self.optimum(blend.limits - margin)
            if (inside.limits > blend.limits - margin).any():
                break
        ends = self._ceilings(blend)
        excess = (ends[1:] - blend.limits).clip(min=0)
        met = (excess <= 10 * MET * self.scale(blend.sizes)[1:]).all()
        return float(ends[0] + blend.prices @ excess) if met else math.inf

    def narrow(self, lower: float, upper: float, sizes: np.ndarray) -> bool:
        """Whether a bracket is narrow against the costs paid, as far as floats can hold them."""
        return bool(upper - lower <= self.tol * self.scale(sizes)[0] + EPS * abs(self.offsets[0]))

    def restored(self, lower: float, upper: float, sign: int) -> tuple[float, float]:
        """A bracket on the objective, with its offset put back and in the user's sign."""
        offsets = self.counts * [block.offsets[0] for block in self.blocks]
        if offsets.any():
            lower = sum_below(np.append(offsets, lower))
            upper = -sum_below(-np.append(offsets, upper))
        return (lower + 0.0, upper + 0.0) if sign > 0 else (0.0 - upper, 0.0 - lower)
