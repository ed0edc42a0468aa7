"""Point-based value iteration, hastened by the controllers that it suggests.

Alpha vectors are backed up at a set of beliefs (Pineau, Gordon and Thrun, "Point-Based Value
Iteration"). Each backup's plans are then linked to each other, and that controller is swept. Only
the vectors that are best at some point stay, so a poor controller loses nothing. All this merely
proposes: what a controller attains is found on the hidden chain, by `Controller.run`.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mdp_core.model.mdp import gathered
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.pomdp import kernels
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Pomdp
from mdp_core.solvers.pomdp.controller import SOONER, Controller
from mdp_core.solvers.pomdp.successors import Successors, least

# All tuned.
_SWEEPS, _SETTLED = 200, 1e-7  # the most after a backup, and a relative change that ends them
_STAY = 0.1  # the share of a sweep that is held back, so that periodic chains settle
_EXTENSIONS, _WORTHWHILE = 8, 1e-6  # backups that may add nodes, and by how much they must gain
_RUINOUS = 1e4  # steps at the greatest cost, which stand for a total that is not known


class PointBased:
    """`alpha` are the costs of plans that can be followed, in rising `view`. Under the average
    criterion they are relative, and `gain` is taken from each step."""

    def __init__(self, pomdp: Pomdp, cost: Vector, known: Controller | None = None):
        self.pomdp, self.cost = pomdp, cost
        self.factor = SOONER if pomdp.kind == "total" else pomdp.factor
        self.view: Ints = np.arange(pomdp.views)
        # From above, since only what is better is kept.
        steps = 1 / (1 - pomdp.factor) if pomdp.factor < 1 else _RUINOUS * (pomdp.kind != "average")
        self.alpha = steps * np.abs(cost).max() * (pomdp.places & ~pomdp.ended)
        if pomdp.kind == "total":
            self.alpha *= pomdp.may_pay(cost)
        self.gain = math.inf if pomdp.kind == "average" else 0.0
        if known is not None and (run := known.run(cost)) is not None:
            known = known.valued(run)
            self.view, self.alpha, self.gain = known.view, known.alpha, known.gain

    def least(self, points: BeliefPoints) -> tuple[Ints, Vector]:
        return least(self.view, self.alpha, points)

    def backup(self, ahead: Successors) -> tuple[Controller, float]:
        """Improve the vectors at `ahead`'s points. The controller, and an estimate of its cost."""
        later, row, values = self._best_plans(ahead)
        if self.pomdp.kind == "average":  # so that the backup is nowhere worse
            self.gain = float((values - self.least(ahead.points)[1]).max())
        plan, entries = self._distinct(ahead, later, row)
        closed, estimate = self._swept(replace(plan, link=plan.least(ahead.after.at(entries))[0]))
        self._keep(ahead.points, plan, closed)
        return closed, estimate

    def _best_plans(self, ahead: Successors) -> tuple[Ints, Ints, Vector]:
        """Each entry's best vector, and each point's best row and its value."""
        later, value = self.least(ahead.after)
        by_row = ahead.paid(self.cost) + self.factor * np.bincount(ahead.row, value)
        row = ahead.best(by_row)
        return later, row, by_row[row]

    def _distinct(self, ahead: Successors, later: Ints, row: Ints) -> tuple[Controller, Ints]:
        """Those rows' distinct plans, whose links name the present vectors; and their entries."""
        entries, point = gathered(ahead.first_entry, row)
        mixing = np.random.default_rng(0).random(len(self.view) + len(ahead.branch))
        slot = entries - ahead.first_entry[row][point]
        links = np.bincount(point, mixing[later[entries]] * mixing[-1 - slot])
        row = row[np.unique(ahead.choice[row] + 1j * links, return_index=True)[1]]
        entries = gathered(ahead.first_entry, row)[0]
        alpha, start = np.empty((len(row), self.cost.shape[1])), self.pomdp.start.view[None]
        plan = Controller(self.pomdp, ahead.choice[row], later[entries], alpha, start, np.ones(1))
        self._pull(plan, self.alpha, alpha)
        alpha *= self.pomdp.places[plan.view]
        return plan, entries

    def extended(self, controller: Controller, ahead: Successors) -> Controller:
        """With nodes that lead into it from the points that it serves poorly. Its own nodes, and so
        its cost from the start, stay as they are."""
        self.factor, self.gain = self.pomdp.factor, controller.gain
        for _ in range(_EXTENSIONS):
            self.view, self.alpha = controller.view, controller.alpha
            later, row, values = self._best_plans(ahead)
            before = self.least(ahead.points)[1]
            better = values - self.gain < before - _WORTHWHILE * np.abs(before).max()
            if not better.any():
                break
            controller = controller.joined(self._distinct(ahead, later, row[better])[0])
        return controller

    def learn(self, points: BeliefPoints, controller: Controller, is_best: bool) -> None:
        """From a controller whose vectors are exact. Relative values of two gains do not mix."""
        if self.pomdp.kind != "average":
            self._keep(points, controller)
        elif is_best and controller.gain < self.gain:
            self.view, self.alpha, self.gain = controller.view, controller.alpha, controller.gain

    def _keep(self, points: BeliefPoints, *others: Controller) -> None:
        view = np.concatenate([self.view, *(own.view for own in others)])
        order = np.argsort(view, kind="stable")
        alpha = np.concatenate([self.alpha, *(own.alpha for own in others)])[order]
        best = np.unique(least(view[order], alpha, points)[0])
        self.view, self.alpha = view[order][best], alpha[best]

    def _pull(self, plan: Controller, alpha: Vector, out: Vector) -> None:
        plans = plan.choice, plan.first_link, plan.link
        kernels.pull(self.pomdp.moves, self.cost - self.gain, self.factor, *plans, alpha, out)

    def _swept(self, controller: Controller) -> tuple[Controller, float]:
        pomdp, alpha = self.pomdp, controller.alpha.copy()
        real, change = pomdp.places[controller.view], np.zeros_like(alpha)
        if pomdp.horizon:
            self._pull(controller, alpha, alpha)
        for sweep in range(0 if pomdp.horizon else _SWEEPS):
            self._pull(controller, alpha, change)
            change -= alpha
            alpha += (1 - _STAY) * change if pomdp.kind == "average" else change
            if sweep % 10 == 9 and np.ptp(change[real]) <= _SETTLED * np.ptp(alpha[real]):
                break
        if pomdp.kind == "discounted":  # no later sweep adds more than this one, discounted
            alpha += min(change[real].max(), 0) * self.factor / (1 - self.factor)
        found = replace(controller, alpha=alpha * real).started()
        at_start = [
            pomdp.start_chance @ (pomdp.start.belief * x[found.start[0]]).sum(1)
            for x in (alpha, change)
        ]
        return found, self.gain + at_start[1] if pomdp.kind == "average" else at_start[0]
