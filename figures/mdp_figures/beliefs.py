"""What a result does at any belief: a model lists too few of them to fill a plot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdp_core.model import Ints, Mask, Model, Vector
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.pomdp.arrays import BeliefPoints, NoHiddenProblem
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.controller import Controller
from mdp_core.solvers.pomdp.point_based import PointBased
from mdp_core.solvers.pomdp.results import HiddenSolution
from mdp_core.solvers.pomdp.search import TOL, BeliefSearch
from mdp_core.solvers.pomdp.successors import Successors, doubting
from mdp_core.solvers.results.natural_order import levels
from mdp_core.solvers.structured.quantities import Along
from mdp_core.solvers.structured.stage_axis import StagedStates
from mdp_figures.decisions import WHOLE, ActionPart, basis_of, decisions, polished
from mdp_figures.slices import choose_axes, choose_slice

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

NEAREST = "as at the model's nearest belief"
_SUM = 1e-9  # by how much rounding may take a belief's probabilities past 1
# All tuned.
_STEPS, _FEWEST_STEPS = 300, 40  # along a probability
_WORK = 3e9  # products of a belief's entry and a node's, which take about a second
_HELD = 2**22  # entries of next beliefs at a time
_STARTS, _SEEDS, _ROUNDS = 100, 1_000, 8  # of the search among beliefs that are never reached
_NOISE = 1e-11  # a relative lead under which the first action is drawn, so that no tie speckles


class Acts(NamedTuple):
    """At some beliefs. `taken` is numbered as by `decisions`, and `q` is minimised."""

    taken: Ints
    values: Vector
    q: Vector | None  # if a controller was asked,
    near: Ints | None  # and else the states that stand for the beliefs

    def tied(self, model: Model, shown: ActionPart = WHOLE) -> Mask:
        """Where the controller does as well with an action that differs in what is `shown`."""
        if self.q is None:
            return np.zeros(len(self.taken), dtype=bool)
        return shown.differs(model, _best(self.q)) & (self.taken < self.q.shape[1])


def _best(q: Vector) -> Mask:
    least = q.min(axis=1, keepdims=True)
    return q <= least + _NOISE * np.abs(least).max()


def probabilities(beliefs: BeliefModel) -> Sequence[str]:
    return beliefs.fields[len(beliefs.seen[0]) :]


def points_at(beliefs: BeliefModel, view: Ints, given: Vector) -> tuple[BeliefPoints, Mask]:
    """From the probabilities that a state holds: the beliefs among them, and which those are."""
    chances = np.column_stack([1 - given.sum(axis=1), given])
    belief = np.take_along_axis(chances, beliefs.kind[view], 1) * beliefs.pomdp.places[view]
    real = (view >= 0) & (chances.min(axis=1) >= -_SUM) & (abs(belief.sum(axis=1) - 1) <= _SUM)
    return BeliefPoints(view[real], belief[real].clip(min=0)), real


def most_steps(result: Evaluation, cells_across: int) -> int:
    """Along each probability of a plane; or along one, beside so many values of another axis."""
    if not isinstance(result, HiddenSolution):
        return _STEPS
    pomdp, nodes = result.controller.pomdp, np.bincount(result.controller.view).max()
    cells = _WORK / (nodes * pomdp.cost.shape[1] * len(pomdp.observation) / pomdp.views)
    steps = cells / cells_across if cells_across else math.sqrt(cells)
    return int(np.clip(steps, _FEWEST_STEPS, _STEPS))


class Actor:
    """One component's beliefs vary. In a `Coupled` system, the rest is as in the state `anchor`."""

    def __init__(
        self, result: Evaluation, points: BeliefPoints, component: int = 0, anchor: int = 0
    ):
        self.result, self.points = basis_of(result), points
        self.component, self.anchor, self.is_rough = component, anchor, False

    @property
    def note(self) -> str:
        return NEAREST if self.controller is None else "not converged" * self.is_rough

    @cached_property
    def controller(self) -> Controller | None:
        result, model = self.result, self.result.model
        if isinstance(result, HiddenSolution):
            return result.controller
        if model.is_joint or model.components[0].interpolated or not result.is_optimal:
            return None
        try:
            return self._searched()
        except NoHiddenProblem:
            return None

    def _searched(self) -> Controller | None:
        """An exact model was solved only where its start leads."""
        (model,) = self.result.model.components
        pomdp = model.beliefs.posed(model, self.result.criterion)
        staged = pomdp.at_stage(self.points, self._stage)
        shuffled = np.random.default_rng(0).permutation(len(staged.view))
        start, seeds = staged.at(shuffled[:_STARTS]), staged.at(shuffled[:_SEEDS])
        chances = np.full(len(start.view), 1 / len(start.view))
        pomdp = replace(pomdp, start=start, start_chance=chances)
        search = BeliefSearch(pomdp, seeds.joined(model.beliefs.seeds(pomdp)), True, _ROUNDS)
        found = search.optimum(pomdp.cost, -np.inf, TOL)
        if found.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if found.run is None:
            return None
        self.is_rough = found.stop is not Stop.CONVERGED
        return PointBased(pomdp, pomdp.cost).extended(found.controller, doubting(pomdp, seeds))

    @property
    def _stage(self) -> int:
        return getattr(self.result.criterion, "stage", 0)

    @cached_property
    def acts(self) -> Acts:
        result, model = self.result, self.result.model
        if (controller := self.controller) is None:
            shape = model.shape if model.is_joint else (model.n_states,)
            at: list[Any] = list(np.unravel_index(self.anchor, shape))
            at[self.component] = model.components[self.component].beliefs.nearest(self.points)
            near = np.asarray(np.ravel_multi_index(at, shape))
            return Acts(decisions(result, near)[0], polished(result)._values(near), None, near)
        (model,), q = model.components, self._action_values(controller, self.points)
        h, taken = q.min(axis=1), _best(q).argmax(axis=1)
        points = controller.pomdp.at_stage(self.points, self._stage)
        taken[points.within(controller.pomdp.ended)] = model.n_actions
        if result.is_average:
            begun = self._action_values(controller, model.beliefs.points.at(model.initial.states))
            h = h - model.initial.weights @ begun.min(axis=1)
        elif result.criterion.name == "reach":  # the model's values count the arrival
            h = h + model.sign * (taken == model.n_actions)
        view, belief = model.beliefs.points.at(np.isposinf(result.h))
        doomed = np.zeros(model.beliefs.kind.shape, dtype=bool)  # hidden states of infinite value
        np.logical_or.at(doomed, view, belief == 1)
        is_lost = (self.points.belief * doomed[self.points.view]).any(axis=1)
        taken[is_lost], h[is_lost] = model.n_actions, np.inf
        return Acts(taken, model.sign * h + 0.0, q, None)

    def _action_values(self, controller: Controller, points: BeliefPoints) -> Vector:
        pomdp, count = controller.pomdp, len(points.view)
        q = np.full((count, self.result.model.n_actions), np.inf)
        size = count * pomdp.cost.shape[1] * len(pomdp.observation) // pomdp.views
        for at in np.array_split(np.arange(count), min(1 + size // _HELD, count)):
            ahead = Successors(pomdp, pomdp.at_stage(points.at(at), self._stage))
            rows = at[ahead.point], pomdp.action[ahead.choice]
            q[rows] = controller.action_values(ahead, pomdp.cost)
        return q


class Plane(NamedTuple):
    """One or two axes among a component's variables, with its others `fixed`."""

    component: int
    anchor: int
    axes: list[str]
    fixed: dict[str, Any]
    own: list[str]  # the component's variables

    def cells(
        self, beliefs: BeliefModel, steps: int
    ) -> tuple[list[Any], list[Any], BeliefPoints, Mask]:
        """The values along each axis, the beliefs row by row, and the cells that hold one."""
        visible, names = len(beliefs.seen[0]), self.own
        room = 1 - sum(self.fixed.get(name, 0) for name in names[visible:])
        ticks = [
            np.linspace(0, room, steps + 1 if room > _SUM else 1).tolist()
            if (k := names.index(axis)) >= visible
            else levels(np.array([seen[k] for seen in beliefs.seen], dtype=object))[0]
            for axis in self.axes
        ]
        xs, ys = [*ticks, [""]][:2]
        places = dict(zip(self.axes, np.indices((len(ys), len(xs)))[::-1], strict=False))

        def column(name: str) -> np.ndarray:
            if name not in places:
                return np.full(len(xs) * len(ys), self.fixed[name])
            return np.array(ticks[self.axes.index(name)])[places[name].ravel()]

        view = np.full((len(ys), len(xs)), -1)
        for v, seen in enumerate(beliefs.seen):
            at = dict(zip(names, seen, strict=False))
            if all(at[name] == self.fixed[name] for name in at.keys() - self.axes):
                own = zip(self.axes, ticks, strict=True)
                cell = [listed.index(at[a]) if a in at else slice(None) for a, listed in own]
                view.T[tuple(cell)] = v
        given = np.column_stack([column(name) for name in names[visible:]])
        points, real = points_at(beliefs, view.ravel(), given.astype(float))
        if not real.any():
            raise InputError("No belief has these fixed values. Fix others, or fewer.")
        return xs, ys, points, real.reshape(view.shape)


def choose_plane(
    model: Model, x: Along | None, y: Along | None, fixed: Mapping[str, object]
) -> Plane | None:
    """None unless the axes are variables of one component on beliefs."""
    parts = getattr(model, "components", ())  # one in continuous time has none
    if callable(x) or callable(y) or all(part.beliefs is None for part in parts):
        return None
    if isinstance(model.states, StagedStates):  # drawn at the beliefs that the model lists
        return None
    space, axes = model.states, [axis.name for axis in choose_axes(model, x, y, fixed)]
    k, *others = {space.owners[axis][0] for axis in axes}
    if others or k == len(model.components) or (beliefs := model.components[k].beliefs) is None:
        return None
    if not probabilities(beliefs):
        return None
    own = [name for name, (owner, _) in space.owners.items() if owner == k]
    hidden = own[len(beliefs.seen[0]) :]
    rest = {name: value for name, value in fixed.items() if name not in hidden}
    chosen = choose_slice(model, axes[0], axes[1] if axes[1:] else None, rest, free=hidden)
    given = {name: _probability(name, fixed[name]) for name in hidden if name in fixed}
    if sum(given.values()) > 1 + _SUM:
        raise InputError(f"The fixed probabilities sum to {sum(given.values()):g}, which passes 1.")
    start = model.initial.states[:1]
    left = {n: float(space.column(n, start)[0]) for n in hidden if n not in (*axes, *given)}
    if sum(given.values()) + sum(left.values()) > 1 - _SUM:  # the start's would leave no room
        left = dict.fromkeys(left, 0.0)
    values = chosen.fixed | given | left
    shown = {name: values[name] for name in space.variables if name in values}
    return Plane(k, int(chosen.states[0]), axes, shown, own)


def _probability(name: str, value: Any) -> float:
    try:
        if 0 <= float(value) <= 1:
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} = {value} is no probability. Give a number from 0 to 1.")
