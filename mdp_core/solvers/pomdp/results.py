"""Results whose numbers are those of the hidden chain. The model's states only list them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model.occupancy import Visits
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.unrolling import TERMINAL
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector
from mdp_core.solvers.pomdp.arrays import BeliefPoints
from mdp_core.solvers.pomdp.controller import Controller, ranking_values
from mdp_core.solvers.pomdp.interpolation import Interpolation
from mdp_core.solvers.pomdp.policy import FINE, BeliefPolicy
from mdp_core.solvers.pomdp.product_mdp import ProductMDP
from mdp_core.solvers.pomdp.search import ROUNDING, TOL
from mdp_core.solvers.pomdp.successors import Successors
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation, required_arguments
from mdp_core.solvers.results.pomdp_bounds import PomdpBounds
from mdp_core.solvers.results.solution import Solution

_SOLVED = 1e-8  # tuned: the relative error of a finite model's values, in any of its states


class Played(NamedTuple):
    """What a controller does on the hidden chain: the totals of the cost parts, and their means
    in the long run. Then, for each node and action, the hidden state's law and the share of time.
    """

    parts: dict[str, float]
    long_run: dict[str, float]
    points: BeliefPoints
    action: Ints
    mass: Vector

    @classmethod
    def of(cls, pairs: ProductMDP, run: Evaluation, width: int) -> Played:
        model = run.model.flatten()
        visits = Visits.of(model, run.policy.table, run.stationary)
        nodes, owner = np.unique(
            [pairs.node[visits.states], visits.actions], axis=1, return_inverse=True
        )
        joint, view = np.zeros((nodes.shape[1], width)), np.zeros(nodes.shape[1], dtype=np.int64)
        joint[owner.ravel(), pairs.place[visits.states]] = visits.mass
        view[owner.ravel()], mass = pairs.view[visits.states], joint.sum(axis=1)
        parts = {name: total for name, total in run.parts.items() if name != TERMINAL}
        means = {name: float(visits.mass @ visits.costs(name)) for name in parts}
        return cls(parts, means, BeliefPoints(view, joint / mass[:, None]), nodes[1], mass)


@dataclass(eq=False, repr=False, kw_only=True)
class HiddenEvaluation(Evaluation):
    """A policy's cost on the hidden chain. Its values by state are the grid's."""

    played: Played
    estimated: bool = False

    @property
    def evidence(self) -> Evidence:
        return "estimated" if self.estimated else super().evidence

    def details(self) -> dict[str, Any]:
        return super().details() | ({"evidence": "estimated"} if self.estimated else {})

    @cached_property
    def parts(self) -> dict[str, float]:
        return {name: self.played.parts.get(name, 0.0) for name in self.model.parts}

    @cached_property
    def stationary(self) -> Vector:
        """The share of time that is spent nearest to each of the model's beliefs."""
        self._require_long_run()
        near = self.model.flatten().beliefs.nearest(self.played.points)
        return np.bincount(near, self.played.mass, self.model.n_states).astype(float)

    def average(self, quantity: str | Callable[..., Any] | ArrayLike) -> float:
        """A function is given what the controller's node tells of the hidden state. So the mean is
        exact if it is linear in the belief."""
        self._require_long_run()
        _, means, points, action, mass = self.played
        if isinstance(quantity, str) and quantity in means:
            return means[quantity]
        states = self.model.flatten().beliefs.named(points)
        if isinstance(quantity, str) and quantity in self.model.states.variables:
            return float(mass @ [getattr(state, quantity) for state in states])
        if not callable(quantity):
            return super().average(quantity)
        given = zip(states, (self.model.actions[a] for a in action), strict=True)
        return float(mass @ [quantity(*x[: max(required_arguments(quantity), 1)]) for x in given])

    def _mean(self, values: Vector) -> float:
        return float(self.stationary @ values)


@dataclass(eq=False, repr=False, kw_only=True)
class HiddenSolution(HiddenEvaluation, Solution):
    """`h` and `q()` are what the controller attains. The optimal ones lie below them by at most
    `h_errors` and `q_errors()`. Relative values have no such bound, and theirs are estimates."""

    controller: Controller
    action_bounds: Vector  # the upper and the lower, each as (states, actions)
    points: BeliefPoints | None = field(
        default=None
    )  # those that the search has added, for a warm start

    @cached_property
    def policy(self) -> BeliefPolicy:
        stage = getattr(self.criterion, "stage", 0)
        return BeliefPolicy(
            self.model.flatten(), self.estimate.policy, self.controller, stage=stage
        )

    @cached_property
    def parts(self) -> dict[str, float]:
        is_later = getattr(self.criterion, "stage", 0)
        if is_later and (run := self.controller.run(self.controller.pomdp.cost)):
            return {name: run.parts[name] for name in self.model.parts}
        return super().parts

    def q(self, at: ArrayLike | None = None) -> Vector:
        return self.action_bounds[0, slice(None) if at is None else np.asarray(at)].copy()

    def q_errors(self, at: ArrayLike | None = None) -> Vector:
        upper, lower = self.action_bounds[:, slice(None) if at is None else np.asarray(at)]
        return np.subtract(upper, lower, out=np.zeros(upper.shape), where=upper > lower)

    def _near_best(self, at: ArrayLike | None, tol: float | None) -> Mask:
        """Without `tol`, the actions that the bounds cannot rule out."""
        q = self.q(at)
        least = q.min(axis=1, keepdims=True)
        slack = self.q_errors(at) + 64 * EPS * np.abs(least) if tol is None else tol
        return (q <= least + slack) & (q < np.inf)

    def with_ties_to_first(self) -> Solution:
        """An action that is merely not ruled out is no tie."""
        return self

    def at(self, stage: int) -> Evaluation:
        grid = Solution.of(*self.criterion.at(stage, self.estimate), 1e-8)
        if stage == self.stage:
            return self
        first = self.model.flatten().beliefs.pomdp
        start = self.controller.pomdp.at_stage(first.start, stage)
        controller = self.controller.from_start(start, first.start_chance)
        later = replace(self, criterion=grid.criterion, controller=controller)
        later.problem = self.problem_at(stage)
        later = listed(later, grid, None)
        upper = float(first.start_chance @ controller.least(start)[1])
        lower = min(grid.estimate.bracket.lower, upper)
        bracket = Bracket(lower, upper + _SOLVED * abs(upper))
        stop = Stop.CONVERGED if bracket.meets(TOL) else Stop.LATER
        return answered(later, bracket, upper, stop, "as they were chosen for the first stage")


@dataclass(eq=False, repr=False, kw_only=True)
class HiddenConstrainedSolution(HiddenEvaluation, ConstrainedSolution):
    """One of `controllers` is drawn at the start. What is given by state is the grid's."""

    controllers: list[tuple[float, Controller]]
    controller: Controller  # all of them as one

    @property
    def mixture(self) -> list[tuple[float, Any]]:
        return [(chance, self._acting(own)) for chance, own in self.controllers]

    @cached_property
    def policy(self) -> BeliefPolicy:
        return self._acting(self.controller)

    def _acting(self, controller: Controller) -> BeliefPolicy:
        model, table = self.model.flatten(), self.estimate.policy
        is_whole = controller is self.controller and table is not None
        if not is_whole:
            table = controller.pomdp.action[
                controller.choice[controller.least(model.beliefs.points)[0]]
            ]
        policy = BeliefPolicy(model, table, controller, is_priced=True)
        policy.needs_history = not is_whole or model.beliefs.blur > FINE
        return policy

    @cached_property
    def evaluation(self) -> Evaluation:
        total = self.model.sign * sum(self.parts.values())
        found = HiddenEvaluation(self.model, self.criterion, self.estimate, played=self.played)
        ends = Bracket(total - _SOLVED * abs(total), total + _SOLVED * abs(total))
        return answered(found, ends, total, Stop.CONVERGED, "those of the controllers")


def answered(result: Any, bracket: Bracket, cost: float | None, stop: Stop, beliefs: str) -> Any:
    """The result, whose answer is now the `cost` that a controller attains, if one does."""
    sign = result.model.sign
    lower, upper = sorted((sign * bracket.lower + 0.0, sign * bracket.upper + 0.0))
    earned = None if cost is None else float(np.clip(sign * cost, lower, upper)) + 0.0
    result.pomdp_bounds = PomdpBounds(
        float(lower), float(upper), earned, beliefs, is_answer=cost is not None
    )
    own = {"bracket": bracket} if isinstance(result, HiddenEvaluation) else {}
    result.estimate = replace(result.estimate, stop=stop, **own)
    return result


def listed(
    result: HiddenSolution, grid: Evaluation, refined: Interpolation | None
) -> HiddenSolution:
    """With its actions and values in the model's states. `grid` is the model's own solution."""
    model, controller = result.model.flatten(), result.controller
    pomdp, shape = controller.pomdp, (model.n_states, model.n_actions)
    ahead = Successors(
        pomdp, pomdp.at_stage(model.beliefs.points, getattr(grid.criterion, "stage", 0))
    )
    upper, lower = np.full((2, *shape), np.inf)
    at = ahead.point, pomdp.action[ahead.choice]
    upper[at] = controller.action_values(ahead, pomdp.cost)
    with np.errstate(invalid="ignore"):
        lower[at] = grid.q()[at] - grid.estimate.bracket.width
    if grid.criterion.name == "reach":  # the model's values count an arrival that has been made
        upper += model.sign * grid.goal[:, None]
    elif grid.criterion.name == "until":
        lower[grid.goal] = upper[grid.goal]
    if grid.is_average:
        lower[at] = ahead.paid(pomdp.cost) + model.transitions @ ranking_values(grid)
    if refined is not None:
        own = ahead.backed_up(pomdp.cost, refined.mixed(ahead.after) @ refined.values)
        if grid.is_average:  # a few chosen points say less than the grid, away from the start
            lower[at] = min(lower[at], own, key=lambda side: np.ptp(upper[at] - side))
        else:
            lower[at] = np.maximum(lower[at], own)
    if grid.is_average:  # each side has its own constant, and neither is a bound
        lower[at] = upper[at] - np.ptp(upper[at] - lower[at])
    policy = at[1][controller.best_rows(ahead)]
    upper[lower == np.inf] = np.inf  # the controller's vectors have a finite number in its place
    size = np.abs(upper[upper < np.inf]).max(initial=0)
    lower[at] = np.minimum(lower[at], upper[at]) - (_SOLVED + ROUNDING) * size
    h = upper.min(axis=1)
    errors = np.subtract(h, lower.min(axis=1), out=np.zeros(len(h)), where=h < np.inf)
    result.estimate = replace(
        result.estimate, h=h - controller.gain, policy=policy, h_errors=errors,
        gains=None, offset=0.0, later=grid.estimate.later, chain=None,
    )  # fmt: skip
    if grid.gains_differ:  # the vectors then rank the actions, but are no relative values
        gains, errors = grid.estimate.gains, np.full(len(h), np.inf)
        result.estimate = replace(result.estimate, h=grid.h, gains=gains, h_errors=errors)
        upper, lower[at] = grid.q(), -np.inf
    result.action_bounds = np.array([upper, lower])
    return result
