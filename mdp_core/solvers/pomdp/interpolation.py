"""The optimistic side: a finite model on a growing set of beliefs.

Any other belief is replaced by a mixture of the set that has the same mean, which is to be told
which member is true. So the model's optimum bounds the POMDP's, whatever the mixtures. Each is
chosen to make the bound tightest, by a linear program (Hauskrecht, "Value-Function Approximations
for Partially Observable Markov Decision Processes").
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP
from mdp_core.model.assemble import AssembledRows, assemble_rows
from mdp_core.model.states import ListedStates
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.pomdp import kernels
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Pomdp, ranges
from mdp_core.solvers.pomdp.controller import Controller
from mdp_core.solvers.pomdp.successors import Successors, doubting, keys, nearest

_CHUNK = 500  # linear programs between two chances of Ctrl-C


class Interpolation:
    """The first `points` are the corners. `mixtures` has a row for each entry of `ahead`."""

    def __init__(self, pomdp: Pomdp):
        self.pomdp, self.points = pomdp, pomdp.corners
        self.values = np.zeros(len(self.points.view))
        self.ahead = Successors(pomdp, self.points)
        self.mixtures = self.mixed(self.ahead.after)

    def mixed(self, beliefs: BeliefPoints) -> sp.csr_array:
        """A row of weights on the points for each belief, with the same sum."""
        pomdp, corners = self.pomdp, len(self.pomdp.corners.view)
        number = corners + np.argsort(self.points.view[corners:], kind="stable")
        view, inner = self.points.at(number)
        at_corners = np.zeros(pomdp.places.shape)
        at_corners[pomdp.places] = self.values[:corners]
        excess = self.values[number] - np.einsum("ij,ij->i", inner, at_corners[view])
        first = ranges(pomdp.corners.view, pomdp.views), ranges(view, pomdp.views)
        count, slots = len(beliefs.view), 2 * inner.shape[1]
        member, weight = np.empty((count, slots), dtype=np.int64), np.empty((count, slots))
        for at in (slice(k, k + _CHUNK) for k in range(0, count, _CHUNK)):
            kernels.interpolate(
                beliefs.view[at], beliefs.belief[at], pomdp.absorbing, *first, number, inner,
                excess, member[at], weight[at],
            )  # fmt: skip
        used = weight > 0
        ends = np.append(0, np.cumsum(used.sum(axis=1)))
        return sp.csr_array((weight[used], member[used], ends), (count, len(self.values)))

    def unknown(self, beliefs: BeliefPoints) -> tuple[BeliefPoints, Ints]:
        """The distinct points that these need and the set lacks; and which belief needs each."""
        rest = beliefs.belief * ~self.pomdp.absorbing[beliefs.view]
        inner = np.flatnonzero((rest > 0).sum(axis=1) > 1)
        wanted = BeliefPoints(
            beliefs.view[inner], rest[inner] / rest[inner].sum(axis=1, keepdims=True)
        )
        own = keys(wanted)
        first = np.sort(np.unique(own, return_index=True)[1])
        new = first[~np.isin(own[first], keys(self.points))]
        return wanted.at(new), inner[new]

    def add(self, points: BeliefPoints, cost: Vector, gain: float) -> None:
        """Until the next solve, each has the value of one backup."""
        ahead, count = Successors(self.pomdp, points), len(self.values) + len(points.view)
        mixtures = self.mixed(ahead.after)
        q = ahead.backed_up(cost, mixtures @ self.values)
        self.points = self.points.joined(points)
        self.values = np.append(self.values, q[ahead.best(q)] - gain)
        self.ahead = Successors(self.pomdp, self.points)
        self.mixtures = sp.vstack([self.mixtures, mixtures], format="csr")
        self.mixtures.resize(self.mixtures.shape[0], count)

    def tighten(self, entries: Ints) -> None:
        """Choose these entries' mixtures again, for the values as they are."""
        order = np.arange(len(self.ahead.row))
        order[entries] = len(order) + np.arange(len(entries))
        again = self.mixed(self.ahead.after.at(entries))
        self.mixtures = sp.vstack([self.mixtures, again], format="csr")[order]

    def tracking(self, actions: Ints) -> Controller:
        """The controller that takes these actions at the points, and remembers the nearest one."""
        pomdp, order = self.pomdp, np.argsort(self.points.view, kind="stable")
        points = self.points.at(order)
        choice = pomdp.choice(points.view, actions[order])
        ahead = doubting(pomdp, points, choice)

        def node(beliefs: BeliefPoints) -> Ints:
            rest = beliefs.belief * np.where(pomdp.absorbing[beliefs.view], 1e-9, 1)
            return nearest(
                points, BeliefPoints(beliefs.view, rest / rest.sum(axis=1, keepdims=True))
            )

        start, alpha = node(pomdp.start)[None], np.zeros(points.belief.shape)
        return Controller(pomdp, choice, node(ahead.after), alpha, start, np.ones(1))

    def posed(self, cost: Vector) -> tuple[MDP, Criterion]:
        pomdp, ahead = self.pomdp, self.ahead
        moves = ahead.by_row(self.mixtures)
        moves.sort_indices()
        states, actions = ListedStates(range(len(self.values))), range(int(pomdp.action.max()) + 1)
        rows = AssembledRows(
            states,
            actions,
            ahead.point,
            pomdp.action[ahead.choice],
            moves,
            {"cost": ahead.paid(cost)},
        )
        begin = pomdp.start_chance @ self.mixed(pomdp.start)
        model = assemble_rows(rows, initial={int(s): begin[s] for s in np.flatnonzero(begin)})
        return model, pomdp.criterion(self.points.within(pomdp.ended))
