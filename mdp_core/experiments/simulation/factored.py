"""A large factored model, as something that can be simulated without writing all its rows out."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from mdp_core.bandits.policies import Policy, Step
from mdp_core.model import MDP
from mdp_core.model.factored.model import Factored, is_kept_in_stages
from mdp_core.model.mdp import forbidden, policy_entries
from mdp_core.model.states import Action, State
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers.results.policy import Plan, PolicyLike, stages_of

_QUICK_BYTES = 2**28  # tuned: of rows that are written out sooner than runs in Python would end
_Asked = tuple[Factored, PolicyLike, Mapping[str, Any]]


def _rows_taken(asked: _Asked) -> MDP | None:
    """The model with only the actions that the policy takes, at any stage."""
    model, policy, _ = asked
    stages = stages_of(policy)
    plan, taken = Plan(policy, stages), np.zeros(0, dtype=np.int64)
    try:
        for stage in range(stages or 1):
            state, action, _ = policy_entries(plan(stage, model))
            taken = np.union1d(taken, state.astype(np.int64) * model.n_actions + action)
    except (TooLargeError, MemoryError):
        raise
    except Exception:  # it need not be defined in states that it never reaches
        return None
    state, action = np.divmod(taken, model.n_actions)
    return model.on_pairs(state, action) if model.dynamics.allows(state, action).all() else None


def _has_tables(asked: _Asked) -> bool:
    rules = asked[1] if isinstance(asked[1], list | tuple) else [asked[1]]
    return not any(isinstance(rule, Policy) for rule in rules)


class StagedSystem:
    """It draws one number for each stage, and pays the mean cost of the stage's row."""

    def __init__(self, model: Factored):
        own, self.model = model.dynamics, model
        self.by = [
            (own.strides(x.reads).items(), own.strides(x.writes).items()) for x in own.stages
        ]
        self.offers, self.places = own.strides(own.offer_reads).items(), own.strides(own.final)
        self.action_numbers = {action: k for k, action in enumerate(model.actions)}

    def __deepcopy__(self, memo: object) -> StagedSystem:  # no run writes to it
        return self

    def reset(self, rng: np.random.Generator) -> Any:
        return self.model.states[
            rng.choice(self.model.initial.states, p=self.model.initial.weights)
        ]

    def step(self, state: State, action: Action, rng: np.random.Generator) -> Step:
        model, own = self.model, self.model.dynamics
        number, taken = model.states.index(state), self.action_numbers.get(action)
        taken = model.action_number(action) if taken is None else taken
        at = [number // self.places[axis] % own.sizes[axis] for axis in own.final] + [taken]
        if not own.offered[sum(at[axis] * by for axis, by in self.offers)]:
            raise forbidden(model, number, taken)
        cost = 0.0
        for k, drawn in enumerate(rng.random(len(own.stages)).tolist()):
            (reads, writes), moves = self.by[k], own.stages[k].moves
            row = sum(at[axis] * by for axis, by in reads)
            first, last = moves.indptr[row : row + 2].tolist()
            totals = list(accumulate(moves.data[first : last - 1].tolist()))
            column = int(moves.indices[first + bisect_left(totals, drawn)])
            at += [column // by % own.sizes[axis] for axis, by in writes]
            cost += model.sign * model.stage_costs[k].item(row)
        return Step(model.states[sum(at[axis] * by for axis, by in self.places.items())], cost)


def _can_step(asked: _Asked) -> bool:
    return not asked[2].keys() - {"discount", "horizon"}


PLAYED = Strategy[_Asked, MDP | StagedSystem](
    Method("the policy's rows", _rows_taken, valid=_has_tables),
    Method(
        "stage by stage",
        lambda asked: StagedSystem(asked[0]),
        suits=lambda asked: asked[0].flat_bytes() > _QUICK_BYTES,
        valid=_can_step,
    ),
    Method("all rows", lambda asked: asked[0]),
)


def played(system: Any, policy: PolicyLike, options: Mapping[str, Any]) -> Any:
    """What is simulated in place of `system`: itself, unless it is a large factored model."""
    return PLAYED.run((system, policy, options)) if is_kept_in_stages(system) else system
