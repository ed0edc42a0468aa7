"""Close the bracket on a POMDP's optimum, by adding the beliefs that account for its width.

As in HSVI (Smith and Simmons, "Heuristic Search Value Iteration for POMDPs"), beliefs are taken
from where the optimistic policy goes. The width is a sum over its visits of what interpolation
takes from the controller's value, and of what a backup would. The largest terms become points.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from mdp_core.model import Model
from mdp_core.model.mdp import gathered
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria.occupancy import occupancy
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Pomdp
from mdp_core.solvers.pomdp.controller import Controller, ranking_values
from mdp_core.solvers.pomdp.interpolation import Interpolation
from mdp_core.solvers.pomdp.point_based import PointBased
from mdp_core.solvers.pomdp.successors import Successors, doubting
from mdp_core.solvers.results.evaluation import Evaluation

TOL, SECONDS = 1e-3, 60.0
ROUNDING = 1e-10  # tuned: what rounded beliefs and probabilities may move a cost by, relatively

# All tuned.
EFFORT = 20  # solves of a grid of beliefs that take as long as a search for more
_FIRST_IMPROVEMENTS, _IMPROVEMENTS, _POLISHES = 8, 3, 4
_GROWTH, _FEWEST = 0.3, 24  # new points in a round: as a share of those there are, and at least
_COVERED = 0.8  # the share of the width that a round's points account for, at most
_NEARLY_AVERAGE = Discount.of(1 - 1e-4)  # its visits count the way to a recurrent class too
_DRIFT = 0.05  # a belief that moves less than this, on a likely branch, is followed further
_IDLE_ROUNDS, _RETUNINGS = 4, 2


@dataclass(frozen=True)
class SearchResult:
    """The best controller so far, its run on the hidden chain, and a floor under the optimum."""

    controller: Controller
    run: Evaluation | None
    floor: float
    stop: Stop = Stop.CONVERGED
    rounds: int = 0

    @property
    def bracket(self) -> Bracket:
        upper = math.inf if self.run is None else self.run.estimate.bracket.upper
        return widened(min(self.floor, upper), upper)

    def paid(self) -> float:
        """What the controller pays, of either sign; or if nothing, a trace of the greatest cost."""
        assert self.run is not None
        paid = sum(float(own.mass @ np.abs(own.costs())) for own in self.run.visits())
        return paid or 1e-9 * float(np.abs(self.run.model.flatten().cost).max())


def widened(lower: float, upper: float) -> Bracket:
    ends = np.array([lower, upper])
    return Bracket(*(ends * (1 + ROUNDING * np.sign(ends) * [-1, 1])).tolist())


def is_narrow(bracket: Bracket, tol: float, paid: Callable[[], float]) -> bool:
    """Against the answer or, if that may be 0, against what is `paid` of either sign."""
    lower, upper, _ = bracket
    if lower == upper or math.isinf(bracket.width):
        return lower == upper
    return bracket.width <= tol * (paid() if lower <= 0 <= upper else min(abs(lower), abs(upper)))


class BeliefSearch:
    """The controller is improved at `seeds` too, so that it acts well wherever it is asked.

    Unless it `refines`, they are its only points, and the floor is the one that it is given. The
    points and the controller are kept from one cost to the next.
    """

    def __init__(
        self, pomdp: Pomdp, seeds: BeliefPoints, refines: bool, most_rounds: int | None = None
    ):
        self.pomdp, self.seeds, self.refines, self.most_rounds = pomdp, seeds, refines, most_rounds
        self.controller: Controller | None = None
        self.interpolation: Interpolation | None = None
        self.known: BeliefPoints | None = None  # that it is to begin with
        self.is_warm = False  # its mixtures were chosen for another cost
        self.optimistic: Evaluation | None = None  # the interpolation's last solution
        self.deadline = time.monotonic() + (SECONDS if most_rounds is None else math.inf)

    def optimum(
        self,
        cost: Vector,
        floor: float,
        tol: float,
        report: Callable[[Bracket], None] = lambda bracket: None,
        scale: float = math.inf,
    ) -> SearchResult:
        """The width is held to `tol` of the answer, or of `scale` if that is less."""

        def is_enough(found: SearchResult) -> bool:
            return (
                is_narrow(found.bracket, tol, found.paid) and not found.bracket.width > tol * scale
            )

        self.optimistic = None
        vectors = PointBased(self.pomdp, cost, self.controller)
        found = replace(self._improved(None, vectors, _FIRST_IMPROVEMENTS), floor=floor)
        idle = 0
        try:
            while True:
                report(found.bracket)
                if is_enough(found):
                    return self._polished(found, vectors)
                if stop := self._stop(found, idle):
                    return replace(found, stop=stop)
                width, grew = found.bracket.width, False
                if self.refines:
                    floor, grew = self._refined(vectors, found.rounds)
                    found = replace(found, floor=max(found.floor, floor))
                if not is_enough(found):
                    found = self._improved(found, vectors, _IMPROVEMENTS)
                found = replace(found, rounds=found.rounds + 1)
                idle = 0 if grew or found.bracket.width < 0.99 * width else idle + 1
        except KeyboardInterrupt:
            self.optimistic = None  # its points may be half updated
            return replace(found, stop=Stop.INTERRUPTED)

    def _stop(self, found: SearchResult, idle: int) -> Stop | None:
        if idle >= _IDLE_ROUNDS:
            return Stop.BELIEFS if self.refines else Stop.GRID
        if found.rounds >= (self.most_rounds or math.inf):
            return Stop.LIMIT
        return Stop.BUDGET if time.monotonic() > self.deadline else None

    def ahead(self) -> Successors:
        points = self.interpolation.points if self.interpolation else self.pomdp.corners
        return doubting(self.pomdp, self.pomdp.start.joined(points, self.seeds))

    def _polished(self, found: SearchResult, vectors: PointBased) -> SearchResult:
        """Backups cost little beside the search, and the answer gains digits by them."""
        self.optimistic, solved = None, self.optimistic  # its policy has been tried
        for _ in range(_POLISHES):
            before, found = found, self._improved(found, vectors, _IMPROVEMENTS)
            if found is before or is_narrow(found.bracket, 1e-8, found.paid):
                break
        self.optimistic = solved
        return found

    def _improved(
        self, found: SearchResult | None, vectors: PointBased, times: int
    ) -> SearchResult:
        ahead = self.ahead()
        tried = [vectors.backup(ahead) for _ in range(times)]
        controllers = [min(tried[::-1], key=lambda pair: pair[1])[0]]
        if found is None and self.controller:  # it reaches the goal at any cost, if it did
            controllers.append(self.controller)
        if self.interpolation and self.optimistic:
            controllers.append(self.interpolation.tracking(self.optimistic.policy.table))
        for controller in controllers:
            run = controller.run(vectors.cost)
            new = SearchResult(controller.valued(run) if run else controller, run, -math.inf)
            is_best = found is None or new.bracket.upper < found.bracket.upper
            if run:
                vectors.learn(ahead.points, new.controller, is_best)
            if is_best:
                found = replace(found or new, controller=new.controller, run=run)
                self.controller = new.controller
        assert found is not None
        return found

    def _refined(self, vectors: PointBased, rounds: int) -> tuple[float, bool]:
        """Add points, and solve on them: the floor, and whether there were any to add."""
        cost = vectors.cost
        if self.interpolation is None:
            self.interpolation = Interpolation(self.pomdp)
            known = self.pomdp.start.joined(*filter(None, [self.known]))
            self.interpolation.add(self.interpolation.unknown(known)[0], cost, 0.0)
        grid, last = self.interpolation, self.optimistic
        if last is None:
            for _ in range(_RETUNINGS if self.known or self.is_warm else 0):
                self._solved(grid, cost)
                grid.tighten(np.flatnonzero(grid.ahead.chance))
            last, self.is_warm = self._solved(grid, cost), True
        mass = visits(self.pomdp, last.model, last.policy.table)
        new = self._widest(grid, vectors, last, mass, rounds)
        grid.add(new, cost, float(last.answer) if last.is_average else 0.0)
        visited = np.append(mass > 1e-9 * mass.max(), np.ones(len(new.view), dtype=bool))
        ahead = grid.ahead
        grid.tighten(np.flatnonzero(visited[ahead.point[ahead.row]] & (ahead.chance > 0)))
        return self._solved(grid, cost).estimate.bracket.lower, bool(len(new.view))

    def _solved(self, grid: Interpolation, cost: Vector) -> Evaluation:
        model, criterion = grid.posed(cost)
        start = grid.values if criterion.is_long_run else None
        self.optimistic = solution = unconstrained.optimum(model, criterion, tol=1e-9, start=start)
        if solution.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        grid.values = ranking_values(solution)
        return solution

    def _widest(
        self,
        grid: Interpolation,
        vectors: PointBased,
        solution: Evaluation,
        mass: Vector,
        rounds: int,
    ) -> BeliefPoints:
        """The successors that account for most of the width."""
        ahead, cost = grid.ahead, vectors.cost
        rows = solution.model.flatten().row(np.arange(len(mass)), solution.policy.table)
        entries, point = gathered(ahead.first_entry, rows)
        values, later = vectors.least(grid.points)[1], vectors.least(ahead.after.at(entries))[1]
        backed_up = ahead.paid(cost)[rows] + self.pomdp.factor * np.bincount(point, later)
        residual = (values + vectors.gain - backed_up).clip(min=0)
        lost = (later - grid.mixtures[entries] @ values).clip(min=0)
        score = mass[point] * (lost + ahead.chance[entries] * residual[point])
        most = max(_FEWEST, round(_GROWTH * len(mass)))
        order = np.argsort(-score, kind="stable")[: np.count_nonzero(score)]
        new, source = grid.unknown(ahead.beliefs(entries[order]))
        covered = np.cumsum(score[order[source]])
        count = np.searchsorted(covered, _COVERED * covered.max(initial=0)) + 1
        chosen = np.arange(min(max(count, _FEWEST, most // 3), most, len(source)))
        choice = ahead.choice[ahead.row[entries[order[source[chosen]]]]]
        further = drifted(
            self.pomdp, new.at(chosen), self.pomdp.action[choice], 2**rounds // 4, most
        )
        return grid.unknown(new.at(chosen).joined(*further))[0]


def visits(pomdp: Pomdp, model: Model, table: Ints | sp.csr_array) -> Vector:
    """How much each state counts in a policy's cost, or on the way to its long run."""
    discount = _NEARLY_AVERAGE if pomdp.discount is None else Discount.of(pomdp.discount)
    return occupancy(model, table, discount, None, rough=True).mass.clip(min=0)


def drifted(
    pomdp: Pomdp, points: BeliefPoints, action: Ints, steps: int, most: int
) -> list[BeliefPoints]:
    """Where slow beliefs go if the action is kept: one step in a round would take too many."""
    found: list[BeliefPoints] = []
    for _ in range(min(steps, most)):
        choice = pomdp.choice(points.view, action)
        points, action, choice = points.at(choice >= 0), action[choice >= 0], choice[choice >= 0]
        ahead = Successors(pomdp, points, choice)
        likely = np.flatnonzero(ahead.chance > 0.9)
        after, before = ahead.beliefs(likely), ahead.row[likely]
        moved = np.abs(after.belief - points.belief[before]).sum(axis=1)
        slow = np.flatnonzero((moved < _DRIFT) & (moved > 1e-6))[:most]
        if not len(slow):
            break
        points, action, most = after.at(slow), action[before[slow]], most - len(slow)
        found.append(points)
    return found
