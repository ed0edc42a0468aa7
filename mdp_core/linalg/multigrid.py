"""Aggregation multigrid (Notay, "An aggregation-based algebraic multigrid method"), for a large
chain that is too wide to eliminate, such as three queues.

Gauss–Seidel sweeps settle what differs between neighbours, and ever smaller chains of merged states
settle the rest. Its answers are proposals: whoever uses one measures the residual.
"""

import numpy as np
import scipy.sparse as sp

from mdp_core.linalg.aggregation import Generator
from mdp_core.linalg.bicgstab import bicgstab, dot
from mdp_core.linalg.gth import eliminate
from mdp_core.operators.bracket import Discount
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Vector

# All tuned.
_SMALLEST = 400  # states, up to which a chain is eliminated
_BOLDNESS = 1.2  # a merged chain spreads too quickly, so its answer is too small
_STEPS = 15
_VISITED_TWICE = 2.0  # a chain with so many times fewer moves than the one above
_FIRST_PASSES = 3  # in which the visits are estimated, if there is no guess


class Multigrid:
    """Solves x + g = b + γPx − εx for a vector x and a number g; ε is the rest of `termination`.

    `visits` estimates the share of time in each state, if the chain restarts anywhere on ending.
    It is improved in place, and is a good guess for a similar chain.
    """

    def __init__(self, p: sp.csr_array, discount: Discount, visits: Vector | None = None):
        rates, ones = Generator.of(p, discount.factor), np.ones(p.shape[0])
        self.visits = ones.copy() if visits is None else visits
        for _ in range(_FIRST_PASSES if visits is None else 1):
            self._top = _level(rates, discount.termination, ones, self.visits)
        self._rates, self._leak = rates, discount.termination

    def solve(self, b: Vector, reduction: float) -> tuple[Vector, float]:
        """x, up to a constant; and about the share of its error that is left."""

        def cycle(residual: Vector) -> Vector:
            x = self._top.cycle(residual)[0]
            x -= x.mean()
            return x

        def apply(x: Vector) -> Vector:
            _apply(self._rates, self._leak, x, image := np.empty(len(x)))
            return cycle(image)

        # A good step may well raise the residual, so the error is judged by what a cycle adds.
        return bicgstab(apply, cycle(b - b.mean()), reduction, _STEPS)


def _level(
    rates: Generator, termination: float, size: Vector, visits: Vector
) -> "_Level | _Smallest":
    """`size` is the number of the original's states in each."""
    return (_Level if len(size) > _SMALLEST else _Smallest)(rates, termination, size, visits)


class _Smallest:
    def __init__(self, rates: Generator, termination: float, size: Vector, visits: Vector):
        system = eliminate(rates.matrix(), Discount(1.0, termination), np.arange(len(size)), np.inf)
        assert system is not None
        visits[:] = system.solve(termination * size, transposed=True)
        self.system, self.termination, self.shares = system, termination, visits / visits.sum()

    def cycle(self, b: Vector, twice: bool = False) -> tuple[Vector, float]:
        gain = dot(self.shares, b)
        x = self.system.solve(b - gain)
        level = dot(self.shares, x)
        return x - level, float(gain + self.termination * level)


class _Level:
    def __init__(self, rates: Generator, termination: float, size: Vector, visits: Vector):
        into, self.rates, self.stay = rates.reversed(), rates, 1 / (rates.total + termination)
        _balance(into, self.stay, termination * size, visits)
        pair, count = rates.paired(into, visits)
        pairs, pair_visits = rates.merged(pair, count, visits)
        group, self.count = pairs.paired(pairs.reversed(), pair_visits)
        if self.count > len(size) // 2:  # most states have no moves at all, so any groups will do
            group, self.count = group // 2, (self.count + 1) // 2
        coarse, group_visits = pairs.merged(group, self.count, pair_visits)
        self.group = group[pair]
        self.share = visits / group_visits[self.group]
        self.twice = _VISITED_TWICE * coarse.entries < rates.entries
        sizes = np.bincount(self.group, size).astype(float, copy=False)
        self.below = _level(coarse, termination, sizes, group_visits)
        np.multiply(self.share, group_visits[self.group], out=visits)
        _balance(into, self.stay, termination * size, visits)

    def cycle(self, b: Vector, twice: bool = False) -> tuple[Vector, float]:
        x, merged = np.empty(len(b)), np.zeros(self.count)
        _descend(self.rates, self.stay, b, self.group, self.share, x, merged)
        correction, gain = self.below.cycle(merged, self.twice)
        left = np.empty(len(b) * twice)
        _ascend(self.rates, self.stay, b, self.group, correction, gain, x, left)
        if not twice:
            return x, gain
        more, more_gain = self.cycle(left)
        return x + more, gain + more_gain


@njit(nogil=True, fastmath={"contract"})
def _balance(into: Generator, stay: Vector, entering: Vector, visits: Vector) -> None:
    """A sweep of the balance equations, there and back."""
    n = len(visits)
    for turn in range(2 * n):
        s = min(turn, 2 * n - 1 - turn)
        inflow = entering[s]
        for e in range(into.start[s], into.start[s + 1]):
            inflow += into.rate[e] * visits[into.other[e]]
        visits[s] = inflow * stay[s]


@njit(inline="always")
def _sum(rates: Generator, start: int, stop: int, x: Vector, total: float) -> float:
    for e in range(start, stop):
        total += rates.rate[e] * x[rates.other[e]]
    return total


@njit(nogil=True, fastmath={"contract"})
def _apply(rates: Generator, termination: float, x: Vector, out: Vector) -> None:
    for s in range(len(x)):
        total = termination * x[s]
        for e in range(rates.start[s], rates.start[s + 1]):
            total += rates.rate[e] * (x[s] - x[rates.other[e]])
        out[s] = total


@njit(nogil=True, fastmath={"contract"})
def _descend(
    rates: Generator, stay: Vector, b: Vector, group: Ints, share: Vector, x: Vector, merged: Vector
) -> None:
    """Sweep forwards from x = 0, and merge the residual that is left."""
    for s in range(len(x)):
        x[s] = stay[s] * _sum(rates, rates.start[s], rates.middle[s], x, b[s])
    for s in range(len(x)):
        merged[group[s]] += share[s] * _sum(rates, rates.middle[s], rates.start[s + 1], x, 0.0)


@njit(nogil=True, fastmath={"contract"})
def _ascend(
    rates: Generator, stay: Vector, b: Vector, group: Ints, correction: Vector,
    gain: float, x: Vector,
    left: Vector,
) -> None:  # fmt: skip
    """Add the correction and sweep backwards. The residual is written if `left` has room."""
    for s in range(len(x)):
        x[s] += _BOLDNESS * correction[group[s]]
    for s in range(len(x) - 1, -1, -1):
        earlier = _sum(rates, rates.start[s], rates.middle[s], x, 0.0)
        x[s] = stay[s] * _sum(rates, rates.middle[s], rates.start[s + 1], x, earlier + b[s] - gain)
        if len(left):
            left[s] = -earlier
    for s in range(len(left)):
        left[s] = _sum(rates, rates.start[s], rates.middle[s], x, left[s])
