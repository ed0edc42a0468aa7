"""The master program of column generation: the best mix of the policies found so far.

It is the revised simplex method in rationals, because costs of 3 and of 2**200 meet in it. A
column is one policy for every block, so the basis has a row for each limit and one more, however
many blocks there are.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

# Tuned, above the rounding in an average: a total this close to its limit is at its limit. Else
# 1e-16 of a ruinous policy might be mixed in to make up the difference.
AT_LIMIT = 2.0**-46
_MOST_PIVOTS = 1000  # for each row; a guard against cycling, since every basis is a valid mix


class Mix(NamedTuple):
    """With chance `weights[i]`, block k follows its policy number `choices[i][k]`."""

    weights: list[float]
    choices: list[np.ndarray]
    prices: np.ndarray
    excess: np.ndarray  # over each limit, where no mix meets them all


class _Column(NamedTuple):
    cost: Any
    entries: list[Any]  # the use of each limit less the limit, and then the weight
    choice: np.ndarray | None = None  # None for the slack or the excess of a limit


def _exact(x: float) -> Any:
    from flint import fmpq

    return fmpq(*float(x).as_integer_ratio())


def _dot(x: list[Any], y: list[Any]) -> Any:
    return sum(a * b for a, b in zip(x, y, strict=True))


class Master:
    """`totals[k, j]` is block k's objective, and its use of each limit, under its policy j.

    `sizes` holds the same averages of absolute values. `units` weigh one limit's excess against
    another's.
    """

    def __init__(
        self, totals: np.ndarray, sizes: np.ndarray, limits: np.ndarray, units: np.ndarray
    ) -> None:
        self.totals, self.sizes, self.limits = totals, sizes, limits
        m = len(limits)
        axes = np.eye(m, m + 1, dtype=int).tolist()
        self.slack = [_Column(0, axis) for axis in axes]
        self.over = [
            _Column(1 / _exact(unit), [-x for x in axis])
            for unit, axis in zip(units, axes, strict=True)
        ]
        first = self._column(np.zeros(len(totals), int))
        self.basis = [self.over[j] if first.entries[j] > 0 else self.slack[j] for j in range(m)]
        self.basis.append(first)
        self.side = [_exact(0)] * m + [_exact(1)]

    def _column(self, choice: np.ndarray) -> _Column:
        chosen = np.arange(len(choice)), choice
        total, size = self.totals[chosen].sum(axis=0), self.sizes[chosen].sum(axis=0)
        used = np.where(abs(total[1:] - self.limits) > AT_LIMIT * size[1:], total[1:], self.limits)
        entries = [_exact(x) - _exact(limit) for x, limit in zip(used, self.limits, strict=True)]
        return _Column(_exact(total[0]), [*entries, 1], choice)

    def _optimise(self, weight: int, others: list[_Column]) -> tuple[list[Any], np.ndarray]:
        """Pivot to the optimum, counting the policies' cost `weight` times: shares and prices."""
        from flint import fmpq_mat

        def cost(column: _Column) -> Any:
            return column.cost if column.choice is None else weight * column.cost

        for left in range(_MOST_PIVOTS * len(self.basis), -1, -1):
            inverse = fmpq_mat([column.entries for column in self.basis]).inv()
            duals = (inverse * fmpq_mat([[cost(column)] for column in self.basis])).entries()
            lines = inverse.transpose().tolist()
            shares = [_dot(line, self.side) for line in lines]
            prices = np.array([max(0.0, -float(y)) for y in duals[:-1]])
            entering = next((c for c in others if cost(c) < _dot(duals, c.entries)), None)
            if entering is None:
                entering = self._column((self.totals @ np.append(weight, prices)).argmin(axis=1))
            if cost(entering) >= _dot(duals, entering.entries) or not left:
                break
            steps = [_dot(line, entering.entries) for line in lines]
            ratios = {
                i: [x / step for x in (shares[i], *lines[i])]
                for i, step in enumerate(steps)
                if step > 0
            }
            self.basis[min(ratios, key=ratios.__getitem__)] = entering
        return shares, prices

    def _mix(self, shares: list[Any], prices: np.ndarray, excess: list[Any]) -> Mix:
        pairs = zip(shares, self.basis, strict=True)
        used = [(float(x), c.choice) for x, c in pairs if c.choice is not None and x > 0]
        weights, choices = [w for w, _ in used], [choice for _, choice in used]
        return Mix(weights, choices, prices, np.array([float(x) for x in excess]))

    def closest(self) -> Mix:
        """The mix of least excess, with the prices at which a policy would lessen it."""
        shares, prices = self._optimise(0, self.slack + self.over)
        for i, column in enumerate(self.basis):
            for j, over in enumerate(self.over):
                if column is over:  # from here on, the limit is as near as a mix can come
                    self.side[j], self.basis[i] = shares[i], self.slack[j]
        return self._mix(shares, prices, self.side[:-1])

    def best(self) -> Mix:
        """The cheapest mix, with the prices at which a policy would improve it."""
        self.closest()
        return self._mix(*self._optimise(1, self.slack), self.side[:-1])
