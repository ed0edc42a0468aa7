"""One step of Bayes' rule from many beliefs at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from mdp_core.model.mdp import gathered
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.pomdp import kernels
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Pomdp, ranges

_DOUBT = 1e-9  # tuned
_CHUNK = 20_000  # beliefs between two chances of Ctrl-C


class Successors:
    """A row for each choice at each point, or for the one given, and an entry for each branch.

    `after` holds each entry's next belief, times its `chance`.
    """

    def __init__(self, pomdp: Pomdp, points: BeliefPoints, choice: Ints | None = None):
        self.pomdp, self.points, moves = pomdp, points, pomdp.moves
        self.point: Ints
        self.choice, self.point = (
            gathered(moves.first_choice, points.view)
            if choice is None
            else (choice, np.arange(len(choice)))
        )
        self.branch, self.row = gathered(moves.first_branch, self.choice)
        shape = len(self.branch), points.belief.shape[1]
        require_memory(64 * shape[0] * shape[1], f"A step from {len(points.view):,} beliefs")
        self.after = BeliefPoints(moves.reached[self.branch], np.zeros(shape))
        kernels.push(moves, points.belief, self.point[self.row], self.branch, self.after.belief)
        self.chance = self.after.belief.sum(axis=1)

    @cached_property
    def first_row(self) -> Ints:
        return ranges(self.point, len(self.points.view))

    @cached_property
    def first_entry(self) -> Ints:
        return ranges(self.row, len(self.choice))

    def beliefs(self, entries: Ints) -> BeliefPoints:
        """Of entries that can happen."""
        view, joint = self.after.at(entries)
        return BeliefPoints(view, joint / self.chance[entries, None])

    def paid(self, cost: Vector) -> Vector:
        return np.einsum("ij,ij->i", self.points.belief[self.point], cost[self.choice])

    def by_row(self, by_entry: sp.csr_array) -> sp.csr_array:
        """The sum over each row's entries."""
        count = len(self.row)
        summing = sp.csr_array((np.ones(count), np.arange(count), self.first_entry))
        return sp.csr_array(summing @ by_entry)

    def backed_up(self, cost: Vector, later: Vector) -> Vector:
        """By row, from each entry's value times its chance."""
        return self.paid(cost) + self.pomdp.factor * np.bincount(self.row, later, len(self.choice))

    def best(self, by_row: Vector) -> Ints:
        """Each point's first row of least value."""
        least = np.minimum.reduceat(by_row, self.first_row[:-1])[self.point]
        rows = np.flatnonzero(by_row <= least)
        return rows[ranges(self.point[rows], len(self.points.view))[:-1]]


def doubting(pomdp: Pomdp, points: BeliefPoints, choice: Ints | None = None) -> Successors:
    """With a little doubt on every state, so that a branch that a belief rules out leads to one."""
    belief = points.belief + _DOUBT * pomdp.places[points.view]
    return Successors(pomdp, BeliefPoints(points.view, belief), choice)


def least(view: Ints, vectors: Vector, points: BeliefPoints) -> tuple[Ints, Vector]:
    """Of vectors in rising views, the one with the least mean at each point; and that mean."""
    first, by_place = ranges(view, int(points.view.max(initial=0)) + 1), vectors.T.copy()
    best, value = np.empty(len(points.view), dtype=np.int64), np.empty(len(points.view))
    for at in (slice(k, k + _CHUNK) for k in range(0, len(best), _CHUNK)):
        kernels.least(points.view[at], points.belief[at], first, by_place, best[at], value[at])
    return best, value


def nearest(known: BeliefPoints, points: BeliefPoints) -> Ints:
    """Each point's nearest known one in its view."""
    # The view is one more coordinate, in which neighbours are further apart than any two beliefs.
    tree = KDTree(np.column_stack([2.0 * known.view, known.belief]))
    return tree.query(np.column_stack([2.0 * points.view, points.belief]))[1]


def keys(points: BeliefPoints, spacing: float = 1e-11) -> Ints:
    """Equal for points whose probabilities round alike, each relative to its own size."""
    mantissa, exponent = np.frexp(points.belief * np.sqrt(2))  # round numbers are at no edge
    digits = np.column_stack([points.view, np.rint(mantissa / spacing), exponent]).astype(np.int64)
    mixing = np.random.default_rng(0).integers(2**62, size=digits.shape[1]) * 2 + 1
    return digits @ mixing
