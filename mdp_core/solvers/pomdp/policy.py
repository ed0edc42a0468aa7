"""An optimal policy of a POMDP, which acts on any belief and on any history."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from mdp_core.model import MDP
from mdp_core.model.mdp import PolicyArray
from mdp_core.model.states import State
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.pomdp.arrays import BeliefPoints, NoHiddenProblem, Pomdp
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.controller import Controller
from mdp_core.solvers.pomdp.search import TOL, BeliefSearch
from mdp_core.solvers.pomdp.successors import Successors
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyTable

FINE = 1e-6  # tuned: a blur at which the model's own states may pass for all beliefs
_SAME = 1e-9  # between a belief that was computed in floats and one of the model's

History = Iterable[Sequence[Any]]


class BeliefPolicy(PolicyTable):
    """`policy[belief]` is the action at any belief, and `policy.after(history)` that after some
    actions and observations. `table` holds the actions in the model's own states.

    With a `controller`, that is what the policy's cost is the cost of. Acting on the belief looks
    one step further ahead, and so does at least as well. `is_priced` says that it was found under
    limits, which only the controller keeps.
    """

    def __init__(
        self, model: MDP, table: PolicyArray, controller: Controller | None = None, *,
        stage: int = 0, is_priced: bool = False, source: Evaluation | None = None,
    ):  # fmt: skip
        super().__init__(model, table)
        self.beliefs: BeliefModel = model.beliefs
        self.needs_history = is_priced and self.beliefs.blur > FINE
        self.controller, self.stage, self.is_priced, self.source = (
            controller,
            stage,
            is_priced,
            source,
        )

    def __contains__(self, state: State) -> bool:
        with suppress(InputError, TypeError):
            return state in self.model.states or bool(self.beliefs.point(state))
        return False

    def get(self, state: Any, default: Any = None) -> Any:
        with suppress(InputError):
            return self[state]
        return default

    def __getitem__(self, state: State) -> Any:
        if self.needs_history:
            raise InputError(
                "A policy that keeps limits on a hidden chain remembers more than its belief. Use "
                "policy.after(history), or give the policy to simulate or evaluate."
            )
        if state in self.model.states:
            return self.at(self.model.states.index(state))
        return self._at_point(self.beliefs.point(state))

    def _at_point(self, point: BeliefPoints) -> Any:
        if self.controller is not None and not self.is_priced:
            pomdp = self.controller.pomdp
            return self._best(self.controller, pomdp.at_stage(point, self.stage))
        (near,) = self.beliefs.nearest(point)
        is_listed = np.abs(self.beliefs.points.belief[near] - point.belief).max() <= _SAME
        if is_listed or self.source is None or not self.source.is_optimal:
            return self.at(near)
        return self._searched(self.source, point)

    def _best(self, controller: Controller, point: BeliefPoints) -> Any:
        ahead = Successors(controller.pomdp, point)
        (row,) = controller.best_rows(ahead)
        return self.beliefs.actions[controller.pomdp.action[ahead.choice[row]]]

    def _searched(self, source: Evaluation, point: BeliefPoints) -> str:
        """For a belief that the start never leads to, and that the solve did not look at."""
        try:
            pomdp = self.beliefs.posed(self.model.flatten(), source.criterion)
        except NoHiddenProblem as why:
            raise InputError(f"The start never leads to that belief, and {why}.") from None
        point = pomdp.at_stage(point, self.stage)
        pomdp = replace(pomdp, start=point, start_chance=np.ones(1))
        found = BeliefSearch(pomdp, point, refines=True).optimum(pomdp.cost, -np.inf, TOL)
        return self._best(found.controller, point)

    def belief(self, history: History = (), visible: object = None) -> Any:
        """The belief after `history`, which is as for `after`."""
        point = self.beliefs.pomdp.start.at(self._first(visible))
        for step in history:
            point = self._next(self.beliefs.pomdp, point, step)[0]
        return self.beliefs.named(point)[0]

    def after(self, history: History = (), visible: object = None) -> Any:
        """The action after some (action, observation) pairs from the start, or {action: chance}.

        Where those leave the visible fields open, give their values as a third entry; and as
        `visible`, those at the start. After an action that is not its own, it goes on from the
        best node at the belief.
        """
        if (controller := self.controller) is None:
            steps = list(history)
            staged = self.source is not None and self.source.criterion.horizon is not None
            later = self.source.at(len(steps)).policy if self.source and staged else self
            return later[self.belief(steps, visible)]
        first, pomdp = self._first(visible), controller.pomdp
        point, nodes, weights = (
            pomdp.start.at(first),
            controller.start[:, first[0]],
            controller.weights,
        )
        for step in history:
            point, choice, slot = self._next(pomdp, point, step)
            if pomdp.horizon and point.view[0] == pomdp.views - 1:
                raise InputError(f"The history is too long: the horizon has {pomdp.stages} stages.")
            own = controller.choice[nodes] == choice
            nodes, weights = controller.link[controller.first_link[nodes[own]] + slot], weights[own]
            if not own.any():
                nodes, weights = controller.least(point)[0], np.ones(1)
        return self._drawn(pomdp.action[controller.choice[nodes]], weights)

    def _drawn(self, actions: Ints, weights: Vector) -> Any:
        totals = np.bincount(actions, weights / weights.sum())
        chances = {self.beliefs.actions[a]: p for a, p in enumerate(totals.tolist()) if p}
        return chances if len(chances) > 1 else next(iter(chances))

    def _first(self, visible: object) -> Ints:
        views = self.beliefs.pomdp.start.view
        return self._one(np.arange(len(views)), views, visible, "At the start")

    def _next(
        self, pomdp: Pomdp, point: BeliefPoints, step: Sequence[Any]
    ) -> tuple[BeliefPoints, int, int]:
        """Bayes' rule. Also the choice that was made, and the number of its branch."""
        if not isinstance(step, tuple | list) or len(step) not in (2, 3):
            raise InputError(
                f"A history is a list of (action, observation) pairs, not of {step!r}."
            )
        action, observation, visible = (*step, None)[:3]
        place = f"After {action!r} and {observation!r} in {self.beliefs.named(point)[0]}"
        choice = pomdp.choice(point.view, np.array([self.model.action_number(action)]))
        if choice[0] < 0:
            raise InputError(f"{place}: the model does not allow that action there.")
        ahead, known = Successors(pomdp, point, choice), self.beliefs.observations
        seen = [o >= 0 and known[o] == observation for o in pomdp.observation[ahead.branch]]
        possible = np.flatnonzero(seen & (ahead.chance > 0))
        entry = self._one(possible, ahead.after.view[possible], visible, place)
        return ahead.beliefs(entry), int(choice[0]), int(entry[0])

    def _one(self, among: Ints, views: Ints, visible: object, place: str) -> Ints:
        values = [self.beliefs.seen[view % len(self.beliefs.seen)] for view in views]
        kept = (
            among[[visible is None or own in (visible, (visible,)) for own in values]]
            if values
            else among
        )
        if len(kept) == 1:
            return kept
        if len(kept):
            raise InputError(f"{place}, the visible fields may be any of {values}. Say which.")
        raise InputError(f"{place}: that has probability 0.")


def controller_of(
    policy: object, beliefs: BeliefModel, pomdp: Pomdp, stage: int = 0
) -> Controller | None:
    """A result's or a policy's controller for a problem on these beliefs, from `stage` on, if its
    numbers stand for the same things there."""
    rule = getattr(policy, "policy", policy)
    if not isinstance(rule, BeliefPolicy) or rule.controller is None or rule.stage != stage:
        return None
    for name in "fields", "actions", "observations", "seen":
        if list(getattr(beliefs, name)) != list(getattr(rule.beliefs, name)):
            return None
    return rule.controller.on(replace(pomdp, start=pomdp.at_stage(pomdp.start, stage)))
