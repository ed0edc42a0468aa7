"""Each state's set of actions: those that may be optimal, or those that a policy takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model import Ints, Mask, Vector
from mdp_core.model.mdp import policy_entries

if TYPE_CHECKING:
    from mdp_verify.facts import Facts

BLOCK = 2**23  # action values held at a time


@dataclass(frozen=True)
class Choices:
    """State s has the actions `action[first[s]:first[s + 1]]`."""

    first: Ints
    action: Ints
    randomised: bool = False  # all of a state's actions are taken, not just one
    tolerance: float = 0.0  # an action this close to the best counts as optimal
    lead: Vector | None = None  # how far each state's actions are ahead of the rest

    @staticmethod
    def of(state: Any, action: Any, n_states: int, **rest: Any) -> Choices:
        """From (state, action) pairs, sorted by state."""
        first = np.append(0, np.cumsum(np.bincount(state, minlength=n_states)))
        return Choices(first, np.asarray(action, dtype=np.int32), **rest)

    @property
    def size(self) -> int:
        return len(self.first) - 1

    def at(self, state: int) -> Ints:
        return self.action[self.first[state] : self.first[state + 1]]

    def tied(self, region: Mask | None) -> bool:
        if self.randomised or len(self.action) == self.size:
            return False
        return region is None or bool((np.diff(self.first)[region] > 1).any())

    def least_lead(self, region: Mask | None) -> float | None:
        if self.lead is None:
            return None
        return float(self.lead.min(where=True if region is None else region, initial=np.inf))


def of_policy(evaluation: Any) -> Choices:
    state, action, weight = policy_entries(evaluation.policy.table)
    taken = weight > 0
    return Choices.of(state[taken], action[taken], evaluation.model.n_states, randomised=True)


def near_best(facts: Facts) -> Choices:
    """The actions that the error in the values cannot tell from the best."""
    n, tolerance, found = facts.model.n_states, 2 * facts.error, []
    for at in np.array_split(np.arange(n), 1 + n * facts.model.n_actions // BLOCK):
        (*gains, q), allowed = facts.action_values(at)
        for ahead in gains:
            allowed &= ahead <= np.nanmin(ahead, axis=1, keepdims=True) + 2 * facts.gain_error
            q[~allowed] = np.inf
        least = q.min(axis=1)
        near = q <= (least + tolerance)[:, None]
        # A Coupled's table lies in memory action by action.
        action, place = np.divmod(np.flatnonzero(near.T), max(len(at), 1))
        q[place, action] = np.inf
        order = np.argsort(place, kind="stable")
        found.append((at[place[order]], action[order], q.min(axis=1) - least))
    state, action, lead = (np.concatenate(column) for column in zip(*found, strict=True))
    return Choices.of(state, action, n, tolerance=tolerance, lead=lead)
