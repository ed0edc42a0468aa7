"""What a model on beliefs knows of the POMDP that it was built from."""

from __future__ import annotations

import re
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.model import MDP, Initial
from mdp_core.model.goals import goal_states
from mdp_core.model.states import ListedStates, State
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Mask, Vector
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.criteria.finite_horizon import Horizon
from mdp_core.solvers.criteria.total_cost import Reach, Until
from mdp_core.solvers.pomdp.arrays import BeliefPoints, NoHiddenProblem, Pomdp, ranges
from mdp_core.solvers.pomdp.product_mdp import Links, ProductMDP, paired
from mdp_core.solvers.pomdp.successors import Successors, nearest
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyTable

_LINEAR = 1e-11  # tuned: the relative misfit that rounding explains
_TRIED = 300  # tuned: beliefs off the grid at which a goal or a final cost is tried
_SUM = 1e-9  # by how much a belief's probabilities may pass 1
_SEEDS, _SEEDS_IN_VIEW = 50_000, 2_500  # tuned: the most that a controller is improved at quickly


@dataclass(eq=False)
class BeliefModel:
    """`points` are the model's states, and `links` and `start` say how it moves between them.

    `cost` and `initial` are the model's as it was built: copies of it with others keep this object.
    """

    pomdp: Pomdp
    points: BeliefPoints
    links: Links
    start: Links
    fields: Sequence[str]  # of a state: the visible ones, then the probabilities
    first: str  # the name of the probability that `fields` leave out
    seen: Sequence[tuple[Any, ...]]  # each view's visible values
    kind: Ints  # by view and place, the number of the hidden value
    actions: Sequence[Any]
    observations: Sequence[Any]
    is_chosen: bool  # the user gave no grid, so beliefs may be added
    blur: float  # the most that interpolation moves a probability, on average
    cost: Vector
    initial: Initial
    policy: Callable[[Evaluation], PolicyTable]  # of a result on the model itself

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    # Beliefs as the user writes them

    @cached_property
    def _record(self) -> Any:
        return namedtuple("Belief", self.fields, rename=True)

    @cached_property
    def _views(self) -> dict[tuple[Any, ...], int]:
        return {values: view for view, values in enumerate(self.seen)}

    def named(self, points: BeliefPoints) -> list[Any]:
        """As states. The views may be those of any stage."""
        view = points.view % len(self.seen)
        chances = np.zeros((len(view), len(self.fields) - len(self.seen[0]) + 1))
        point, place = np.nonzero(points.belief)
        chances[point, self.kind[view[point], place]] = points.belief[point, place]
        rows = zip(view.tolist(), chances[:, 1:].tolist(), strict=True)
        return [self._record(*self.seen[v], *rest) for v, rest in rows]

    def point(self, state: State) -> BeliefPoints:
        """The reverse, for one state."""
        values, visible = state if isinstance(state, tuple) else (state,), len(self.seen[0])
        rest = values[visible:]
        if len(values) != len(self.fields) or not all(isinstance(p, Real) for p in rest):
            raise InputError(f"{state!r} is no belief: give ({', '.join(self.fields)}).")
        if (view := self._views.get(values[:visible])) is None:
            names = ", ".join(self.fields[:visible])
            raise InputError(
                f"The hidden chain has no state in which ({names}) is {values[:visible]}."
            )
        chances = np.array([1 - sum(rest), *rest], dtype=float)
        belief = chances[self.kind[view]] * self.pomdp.places[view]
        if not (chances.min() >= -_SUM and abs(belief.sum() - 1) <= _SUM):
            raise InputError(
                f"{state!r} is no belief: its probabilities must be 0 or more, sum to at most 1, "
                "and lie on hidden values that can occur."
            )
        return BeliefPoints(np.array([view]), belief.clip(min=0)[None])

    def nearest(self, points: BeliefPoints) -> Ints:
        """The model's nearest state to each."""
        return nearest(self.points, points._replace(view=points.view % len(self.seen)))

    # The question that is asked

    def sure_of(self, name: str) -> Mask | None:
        """The states that are certain of the hidden value of this name, if there is one."""
        names = [self.first, *self.fields[len(self.seen[0]) :]]
        if (own := re.sub(r"\W", "_", f"p_{name}")) not in names:
            return None
        return self.points.within(self.kind == names.index(own))

    def posed(self, model: MDP, criterion: Criterion) -> Pomdp:
        """The POMDP under the criterion that was posed on the model's states."""
        self.require_as_built(model, criterion)
        if isinstance(criterion, Horizon):
            terminal = model.sign * self.linear(criterion.terminal)
            return self.pomdp.over(criterion.horizon, criterion.discount, terminal)
        if isinstance(criterion, Until | Reach):
            return self.pomdp.until(
                self._goal(criterion), reach=model.sign * (criterion.name == "reach")
            )
        return replace(self.pomdp, kind=criterion.name, discount=criterion.discount)

    def require_as_built(self, model: MDP, criterion: Criterion) -> None:
        same_costs = isinstance(criterion, Reach) or np.array_equal(model.cost, self.cost)
        if not (same_costs and all(map(np.array_equal, model.initial, self.initial))):
            raise NoHiddenProblem("the costs or the start were changed after it was built")

    def require_same_between(
        self, model: MDP, criterion: Criterion, options: Mapping[str, Any]
    ) -> None:
        """A coarse grid may hide that the user's function is no function of the hidden state."""
        given = options.get("terminal", options.get("until", options.get("reach")))
        if not (callable(given) or (isinstance(given, str) and re.search("[<>=≥≤]", given))):
            return
        ahead = Successors(self.pomdp, self.pomdp.start.joined(self.points))
        possible = np.flatnonzero(ahead.chance)
        some = self.pomdp.start.joined(ahead.beliefs(possible[:: len(possible) // _TRIED + 1]))
        points = self.points.joined(some._replace(belief=some.belief.round(14)))
        states = self.named(points)
        first = np.array(list({state: k for k, state in enumerate(states)}.values()))
        wider, listed = replace(self, points=points.at(first)), [states[k] for k in first]
        if isinstance(criterion, Horizon):
            wider.linear(np.array([*map(given, listed)], dtype=float))
        elif isinstance(criterion, Until | Reach):
            wider._goal(Until(goal_states(ListedStates(listed), given)))

    def linear(self, values: Vector) -> Vector:
        """The function of the hidden state that has these means at the points."""
        found, order = np.zeros(self.kind.shape), np.argsort(self.points.view, kind="stable")
        ends = ranges(self.points.view[order], len(found))
        for view, at in enumerate(np.split(order, ends[1:-1]) if values.any() else ()):
            beliefs = self.points.belief[at]
            found[view] = np.linalg.lstsq(beliefs, values[at], rcond=None)[0]
            if np.abs(beliefs @ found[view] - values[at]).max() > _LINEAR * np.abs(values).max():
                raise NoHiddenProblem("terminal must be linear in the belief")
        return found

    def _goal(self, criterion: Until | Reach) -> Mask:
        (view, belief), goal = self.points, np.zeros(self.kind.shape, dtype=bool)
        np.logical_or.at(goal, view[criterion.goal], belief[criterion.goal] > 0)
        if not np.array_equal(criterion.goal, self.points.within(goal)):
            raise NoHiddenProblem(
                "the goal is a region of beliefs, and no set of hidden states. Give the hidden "
                "chain an action that stops, and a state that it then moves to"
            )
        if criterion.name == "reach" and criterion.goal[self.initial.states].any():
            raise NoHiddenProblem("it may start in the goal. Leave those states out of the start")
        return goal

    def seeds(self, pomdp: Pomdp) -> BeliefPoints:
        """The model's states at each stage: if they are too many, some from every view."""
        stages, view = range(pomdp.stages), self.points.view
        most = min(_SEEDS / pomdp.stages / len(view), _SEEDS_IN_VIEW / np.bincount(view).max())
        kept = np.random.default_rng(0).random(len(view)) < most
        kept[np.unique(view, return_index=True)[1]] = True
        first, *later = (pomdp.at_stage(self.points.at(kept), stage) for stage in stages)
        return first.joined(*later)

    # The model's own states as a controller's memory

    @cached_property
    def rounding(self) -> ProductMDP:
        """The memory moves to the weightiest point of each mixture."""
        links, start = _weightiest(self.links), _weightiest(self.start)
        return paired(self.pomdp, self.points.view, links, start, self.actions)

    @cached_property
    def drawing(self) -> ProductMDP:
        """It draws a point by the weights, and so follows a drift too slow to round to."""
        return paired(self.pomdp, self.points.view, self.links, self.start, self.actions)


def _weightiest(links: Links) -> Links:
    order = np.lexsort((-links.weight, links.branch, links.node))
    first = order[np.append(True, np.diff([links.node[order], links.branch[order]]).any(axis=0))]
    return Links(links.node[first], links.branch[first], links.target[first], np.ones(len(first)))
