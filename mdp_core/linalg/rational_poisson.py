"""A Markov chain in rationals: its discounted values, or its gains and bias."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from flint import fmpq
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from mdp_core.linalg.rational_elimination import RationalElimination, Row, dot
from mdp_core.runtime.rationals import Rational

Vector = list[Rational]


def discounted_values(
    rows: Sequence[Row], cost: Vector, discount: Rational, max_dense: int | None
) -> Vector:
    scaled = {s: {t: discount * p for t, p in row.items()} for s, row in enumerate(rows)}
    (x,) = RationalElimination(scaled, max_dense).solve(cost)
    return [x[s] for s in range(len(rows))]


class RationalChain:
    """Average costs of any chain, by renewal at one anchor state in each recurrent class."""

    def __init__(
        self, rows: Sequence[Row], max_dense: int | None = None, time: Vector | None = None
    ) -> None:
        """`time` is how long each state's step takes, where some take none."""
        self.rows, self.step = rows, time or [fmpq(1)] * len(rows)
        self.anchor_of = _anchors(rows)
        self.anchors = sorted(set(self.anchor_of.values()))
        inner = {s: rows[s] for s, anchor in self.anchor_of.items() if s != anchor}
        self._recurrent = RationalElimination(inner, max_dense)
        self._passing = {s: row for s, row in enumerate(rows) if s not in self.anchor_of}
        self._transient = RationalElimination(self._passing, max_dense)
        self._time: Row | None = None

    def poisson(self, cost: Vector) -> tuple[Vector, Vector]:
        """Gains g and a solution of g + h = cost + Ph that is 0 at the anchors."""
        n, zero = len(self.rows), fmpq(0)
        at_anchors = dict.fromkeys(self.anchors, zero)
        if self._time is None:
            paid, time = self._recurrent.solve(cost, self.step)
            self._time = time | at_anchors
        else:
            (paid,) = self._recurrent.solve(cost)
        paid, time = paid | at_anchors, self._time
        gain = {
            a: (cost[a] + dot(self.rows[a], paid)) / (self.step[a] + dot(self.rows[a], time))
            for a in self.anchors
        }
        g, h = [zero] * n, [zero] * n
        for s, anchor in self.anchor_of.items():
            g[s] = gain[anchor]
            h[s] = paid[s] - g[s] * time[s]
        if all(gain[a] == gain[self.anchors[0]] for a in self.anchors[1:]):
            g = [gain[self.anchors[0]]] * n
        else:
            self._extend(g, [zero] * n)
        self._extend(
            h, [cost[s] - g[s] * self.step[s] if s in self._passing else zero for s in range(n)]
        )
        return g, h

    def _extend(self, x: Vector, source: Vector) -> None:
        """Fill in x = source + Px on the transient states, where x is still 0."""
        side = {s: source[s] + dot(row, x) for s, row in self._passing.items()}
        for s, value in self._transient.solve(side)[0].items():
            x[s] = value

    def stationary(self, start: Vector) -> Vector:
        """The long-run share of time in each state, from a distribution."""
        zero, entering = fmpq(0), list(start)
        for s, visits in self._transient.visits(start).items():
            for t, p in self.rows[s].items():
                entering[t] += visits * p
        leaving = [zero] * len(self.rows)
        for anchor in self.anchors:
            for t, p in self.rows[anchor].items():
                leaving[t] = p
        per_return = self._recurrent.visits(leaving) | dict.fromkeys(self.anchors, fmpq(1))
        ends, steps = dict.fromkeys(self.anchors, zero), dict.fromkeys(self.anchors, zero)
        shares = [zero] * len(self.rows)
        for s, anchor in self.anchor_of.items():
            ends[anchor] += entering[s]
            steps[anchor] += per_return[s]
        for s, anchor in self.anchor_of.items():
            shares[s] = per_return[s] * ends[anchor] / steps[anchor]
        return shares

    def laurent(self, cost: Vector, *, centred: bool) -> Iterator[Vector]:
        """The gain, the bias, and the further terms of the discounted value's expansion.

        Centring a term costs one more solve. With one recurrent class it only adds a constant,
        which no comparison of actions sees, so it is done only on request.
        """
        g, h = self.poisson(cost)
        yield g
        while True:
            uncentred = not centred and len(self.anchors) == 1
            if uncentred:
                yield h
            shift, following = self.poisson([-x * t for x, t in zip(h, self.step, strict=True)])
            if not uncentred:
                yield [x + d for x, d in zip(h, shift, strict=True)]
            h, centred = following, False


def _anchors(rows: Sequence[Row]) -> dict[int, int]:
    """For each recurrent state, its class's anchor: the most entered state, to spare fill-in."""
    n = len(rows)
    source = np.repeat(np.arange(n), [len(row) for row in rows])
    target = np.fromiter((t for row in rows for t in row), np.int64, source.size)
    graph = csr_array((np.ones(source.size), (source, target)), shape=(n, n))
    _, label = connected_components(graph, connection="strong")
    recurrent = ~np.isin(label, label[source[label[source] != label[target]]])
    entries = np.bincount(target[recurrent[source]], minlength=n)
    anchor: dict[int, int] = {}
    states = np.flatnonzero(recurrent)
    ranked = states[np.argsort(-entries[states], kind="stable")].tolist()
    return {s: anchor.setdefault(label[s], s) for s in ranked}
