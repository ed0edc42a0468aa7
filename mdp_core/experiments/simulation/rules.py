"""Functions, tables and plans, as policies that the simulator can play."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.bandits.policies import Policy, Step
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.results.policy import PolicyTable, as_table, at_stage, is_table_of, stages_of


def as_policy(given: Any, model: Any) -> Policy:
    """`model` is None for a system that is not a finite model."""
    if isinstance(given, Policy):
        return given
    if (stages := stages_of(given)) is not None:
        return StagePolicy([as_policy(at_stage(given, t), model) for t in range(stages)])
    rule = getattr(given, "policy", given)
    if model is None:
        return _Stationary(rule, model)
    if isinstance(rule, np.ndarray | list) and np.shape(rule) == (model.n_states,):
        rule = as_table(model, rule)
    listed = is_table_of(rule, model)
    return Tabulated(rule) if listed and not rule.randomised else _Stationary(rule, model)


class Tabulated(Policy):
    """An action's number for each state. It runs compiled."""

    def __init__(self, policy: PolicyTable) -> None:
        self.policy, self.table = policy, policy.table

    def __deepcopy__(self, memo: object) -> Tabulated:  # threads may share what no run writes to
        return self

    def act(self, state: Any) -> Any:
        return self.policy[state]


class StagePolicy(Policy):
    def __init__(self, rules: list[Policy]) -> None:
        self.rules, self.stage = rules, 0

    def reset(self, rng: np.random.Generator) -> None:
        self.rng, self.stage = rng, 0
        for rule in self.rules:
            rule.rng = rng
            rule.reset(rng)

    def act(self, state: Any) -> Any:
        return self.rules[self.stage].act(state)

    def observe(self, state: Any, action: Any, step: Step) -> None:
        self.rules[self.stage].observe(state, action, step)
        self.stage += 1


class _Stationary(Policy):
    """A function or mapping from a state to an action or to chances, or a table of chances."""

    def __init__(self, rule: object, system: Any) -> None:
        self.rule: Callable[[Any], Any]
        if isinstance(rule, np.ndarray | list) or sparse.issparse(rule):
            self.rule = self._from_table(
                rule if sparse.issparse(rule) else np.asarray(rule), system
            )
        elif callable(rule):
            self.rule = rule
        elif hasattr(rule, "__getitem__") and not isinstance(rule, str):
            self.rule = rule.__getitem__
        else:
            raise InputError(f"A policy is a Policy, a function or a table, not {rule!r}.")

    @staticmethod
    def _from_table(table: Any, model: Any) -> Callable[[Any], Any]:
        if model is None or table.shape[0] != model.n_states:
            raise InputError("A policy given as an array needs a row for each state of the model.")
        rows = sparse.csr_array(table)

        def chances(state: Any) -> dict[Any, float]:
            s = model.states.index(state)
            own = slice(rows.indptr[s], rows.indptr[s + 1])
            return dict(zip((model.actions[a] for a in rows.indices[own]), rows.data[own]))  # noqa: B905

        return chances

    def act(self, state: Any) -> Any:
        choice = self.rule(state)
        if not isinstance(choice, Mapping):
            return choice
        if abs(sum(choice.values()) - 1) > 1e-9 or min(choice.values()) < 0:
            raise InputError(f"In {state!r} the policy's chances are {choice}; they must sum to 1.")
        left = self.rng.random()
        for action, chance in choice.items():
            if chance > 0:
                taken, left = action, left - chance
                if left < 0:
                    break
        return taken
