"""A finite-state controller, its alpha vectors, and its run on the hidden chain.

Hansen, "Solving POMDPs by searching in policy space".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdp_core.model.mdp import gathered
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers import unconstrained
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Pomdp
from mdp_core.solvers.pomdp.product_mdp import Links, ProductMDP, paired
from mdp_core.solvers.pomdp.successors import Successors, least
from mdp_core.solvers.results.evaluation import Evaluation

SOONER = 1 - 1e-7  # tuned: without this discount, waiting for ever ties with collecting a total
_SAME_GAIN = 1e-9  # tuned: a relative difference that rounding explains
_NEVER = 1e3  # tuned: how much more than any finite value stands for infinity, or for a higher gain


@dataclass(frozen=True, eq=False)
class Controller:
    """Node n takes `choice[n]`, and on its k-th branch moves to `link[first_link[n] + k]`.

    Nodes are sorted by view. `alpha[n]` is the node's cost from each hidden state, less `gain` in
    each step. One row of `start`, which has a node for each first belief, is drawn by `weights`.
    """

    pomdp: Pomdp
    choice: Ints
    link: Ints
    alpha: Vector
    start: Ints
    weights: Vector
    gain: float = 0.0

    @cached_property
    def view(self) -> Ints:
        return self.pomdp.choice_view[self.choice]

    @cached_property
    def first_link(self) -> Ints:
        return np.append(0, np.cumsum(np.diff(self.pomdp.moves.first_branch)[self.choice]))

    def least(self, points: BeliefPoints) -> tuple[Ints, Vector]:
        """The best node at each point, and its value."""
        return least(self.view, self.alpha, points)

    def action_values(self, ahead: Successors, cost: Vector) -> Vector:
        """By row: the cost of taking it, and going on from the best node."""
        return ahead.backed_up(cost, self.least(ahead.after)[1])

    def best_rows(self, ahead: Successors) -> Ints:
        """What to do at each of `ahead`'s points."""
        own, cost = self._impatient
        later = own.pomdp.factor * np.bincount(ahead.row, own.least(ahead.after)[1])
        return ahead.best(ahead.paid(cost) + later)

    @cached_property
    def _impatient(self) -> tuple[Controller, Vector]:
        """Its values at a cost under which waiting for ever ties with nothing; and that cost."""
        own, pomdp, cost = self, self.pomdp, self.pomdp.cost
        if pomdp.kind == "total":
            own = replace(self, pomdp=replace(pomdp, kind="discounted", discount=SOONER))
        elif pomdp.kind == "until" and not pomdp.horizon:
            cost = with_time(pomdp, cost)
        else:
            return self, cost
        return (own.valued(run), cost) if (run := own.run(cost)) else (self, pomdp.cost)

    def from_start(self, start: BeliefPoints, chances: Vector) -> Controller:
        """At its best nodes for these first beliefs."""
        return replace(self, pomdp=replace(self.pomdp, start=start, start_chance=chances)).started()

    def on(self, pomdp: Pomdp) -> Controller | None:
        """The same nodes and links for another problem, if that has the same branches."""
        ours, theirs = (
            [*own.moves[:4], own.action, own.observation] for own in (self.pomdp, pomdp)
        )
        if not all(map(np.array_equal, ours, theirs)):
            return None
        found = replace(self, pomdp=pomdp)
        if all(map(np.array_equal, self.pomdp.start, pomdp.start)):
            return found
        return found.started() if len(self.weights) == 1 else None  # a mix is for one start

    def started(self) -> Controller:
        return replace(self, start=self.least(self.pomdp.start)[0][None], weights=np.ones(1))

    def joined(self, more: Controller) -> Controller:
        """With more nodes. Their links, and the start, count these nodes first and then those."""
        choice, link = np.append(self.choice, more.choice), np.append(self.link, more.link)
        first_link = np.append(self.first_link, more.first_link[1:] + len(self.link))
        order = np.argsort(choice, kind="stable")
        place, alpha = np.argsort(order), np.concatenate([self.alpha, more.alpha])
        link = place[link[gathered(first_link, order)[0]]]
        return replace(
            self, choice=choice[order], link=link, alpha=alpha[order], start=place[self.start]
        )

    @cached_property
    def pairs(self) -> ProductMDP:
        branch, node = gathered(self.pomdp.moves.first_branch, self.choice)
        draw, first = np.indices(self.start.shape).reshape(2, -1)
        start = Links(draw, first, self.start.ravel(), self.weights[draw])
        return paired(
            self.pomdp, self.view, Links(node, branch, self.link, np.ones(len(node))), start
        )

    def run(self, cost: Vector) -> Evaluation | None:
        """What it costs on the hidden chain; None if it may miss the goal."""
        model, criterion = self.pairs.posed(self.pomdp, cost)
        try:
            return unconstrained.evaluation(model, criterion, model.row_action, 1e-10)
        except ModelError:
            return None

    def valued(self, run: Evaluation) -> Controller:
        """With the alpha vectors that its run has found."""
        alpha = np.zeros_like(self.alpha)
        alpha[self.pairs.node, self.pairs.place] = ranking_values(run)
        found = replace(self, alpha=alpha, gain=float(run.answer) if run.is_average else 0.0)
        vars(found)["pairs"] = self.pairs
        return found

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name not in ("pairs", "_impatient")}


def with_time(pomdp: Pomdp, cost: Vector) -> Vector:
    """The cost, and a trace more for each step before the goal."""
    goes_on = (pomdp.places & ~pomdp.ended)[pomdp.choice_view]
    return cost + (1 - SOONER) * (np.abs(cost).max() or 1) * goes_on


def ranking_values(result: Evaluation) -> Vector:
    """Finite values that rank as the true ones do: by gain first, and infinity last."""
    h, finite = np.asarray(result.h), np.isfinite(result.h)
    size = _NEVER * (np.abs(h[finite]).max(initial=0) + np.abs(result.model.flatten().cost).max())
    if not finite.all():
        return h.clip(-size, size)
    excess = result.gains - result.gains.min()
    if excess.max() <= _SAME_GAIN * np.abs(result.gains).max():
        return h
    return h + size * excess / excess.max()


def mixed(parts: list[tuple[float, Controller]]) -> Controller:
    """One of these is drawn at the start, by its chance."""
    (chance, whole), *rest = parts
    whole = replace(whole, weights=chance * whole.weights)
    for chance, own in rest:
        nodes = len(whole.choice)
        start = np.concatenate([whole.start, own.start + nodes])
        whole = replace(whole, start=start, weights=np.append(whole.weights, chance * own.weights))
        whole = whole.joined(replace(own, link=own.link + nodes))
    return whole
