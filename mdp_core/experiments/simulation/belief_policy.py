"""A policy of the belief, as one that the simulator can play on the hidden chain."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mdp_core.bandits.policies import ArmPolicy, Policy, Step
from mdp_core.experiments.simulation.rules import as_policy
from mdp_core.model import Model
from mdp_core.model.states import State
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.pomdp.filtering import Filter, Known
from mdp_core.solvers.pomdp.policy import BeliefPolicy
from mdp_core.solvers.results.policy import as_table

_REMEMBERED = 2**15  # tuned: beliefs at which a solution's action is kept


def takes_any_belief(given: object) -> bool:
    """Or else it knows only the model's own states."""
    if isinstance(given, Policy):
        return not isinstance(given, ArmPolicy)
    rule = getattr(given, "policy", given)
    return callable(rule) or (isinstance(rule, BeliefPolicy) and rule.controller is not None)


class _Rule(NamedTuple):
    policy: Policy
    is_listed: bool  # it acts as in the nearest state
    learns: bool

    @classmethod
    def of(cls, given: object, model: Model) -> _Rule:
        is_listed, rule = not takes_any_belief(given), getattr(given, "policy", given)
        if isinstance(given, Policy):
            return cls(given, is_listed, True)
        if is_listed:
            rule = as_table(model, rule)
        elif isinstance(rule, BeliefPolicy):
            for lacked in (state for state in model.states if state not in rule):
                raise InputError(f"The policy has no action for {lacked}.")
            rule = lru_cache(_REMEMBERED)(rule.__getitem__)
        return cls(as_policy(rule, model), is_listed, False)


class Believing(Policy):
    """It is given the states of the filters' pairs, and shows its rule only the beliefs. There is
    one rule, or one for each stage. `filters` are by the number of the arm."""

    def __init__(self, model: Model, rules: list[Any], filters: Mapping[int, Filter]) -> None:
        self.model, self.filters = model, filters
        self.rules = [_Rule.of(own, model) for own in rules]
        self.stage, self.known = 0, dict[int, Known]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"known": {}}

    def reset(self, rng: np.random.Generator) -> None:
        self.rng, self.stage, self.known = rng, 0, {}
        for rule in self.rules:
            rule.policy.rng = rng
            rule.policy.reset(rng)

    def _each(self, joint: object) -> Any:
        return joint if self.model.is_joint else (joint,)

    def _shown(self, state: State, rule: _Rule) -> Any:
        shown = list(self._each(state))
        for k, known in self.known.items():
            shown[k] = self.filters[k].nearest(known) if rule.is_listed else known.state
        return tuple(shown) if self.model.is_joint else shown[0]

    def act(self, state: Any) -> Any:
        if not self.known:
            self.known = {k: own.first(self._each(state)[k]) for k, own in self.filters.items()}
        rule = self.rules[self.stage]
        action = rule.policy.act(self._shown(state, rule))
        if isinstance(actions := self._each(action), tuple | list):  # or the system refuses it
            for k in (k for k in self.known if k < len(actions)):
                self.filters[k].require_allowed(self.known[k], actions[k])
        return action

    def observe(self, state: Any, action: Any, step: Step) -> None:
        rule, before = self.rules[self.stage], self.known
        pairs, actions, later = self._each(state), self._each(action), self._each(step.state)
        shown = rule.learns and self._shown(state, rule)
        self.known = {k: f.after(before[k], actions[k], later[k]) for k, f in self.filters.items()}
        self.stage += len(self.rules) > 1
        if not rule.learns:
            return
        # Costs are not observed, and the one that was paid would give the hidden state away.
        luck = sum(f.luck(before[k], actions[k], pairs[k]) for k, f in self.filters.items())
        arms = range(len(self.model.components))
        seen = [self.filters[k].observation(later[k]) if k in before else None for k in arms]
        observation = tuple(seen) if self.model.is_joint else seen[0]
        told = Step(self._shown(step.state, rule), step.cost - luck, observation)
        rule.policy.observe(shown, action, told)
