"""Each state's set of actions: those that may be optimal, or those that a policy takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model import Ints, Mask, Vector
from mdp_core.model.mdp import policy_entries

if TYPE_CHECKING:
    from mdp_verify.facts import Facts

BLOCK = 2**18  # action values held at a time


@dataclass(frozen=True)
class Choices:
    """State s has the set numbered `kind[s]`, and set k is `action[first[k]:first[k + 1]]`.

    Few sets are distinct, so a pass over the states reads one small number for each.
    """

    kind: Ints
    first: Ints
    action: Ints
    randomised: bool = False  # all of a state's actions are taken, not just one
    tolerance: float = 0.0  # an action this close to the best counts as optimal
    lead: Vector | None = None  # how far each state's actions are ahead of the rest

    @staticmethod
    def of(state: Any, action: Any, **rest: Any) -> Choices:
        """From (state, action) pairs, sorted by state; every state has one at least."""
        counts = np.bincount(state)
        begins = np.cumsum(counts) - counts
        # Refine the partition by each state's first action, its second, and so on.
        label, width = action[begins].astype(np.int64), int(action.max()) + 1
        labels, longer, depth = width, np.flatnonzero(counts > 1), 1
        while longer.size:
            keys = label[longer] * width + action[begins[longer] + depth]
            distinct, place = np.unique(keys, return_inverse=True)
            label[longer], labels, depth = labels + place, labels + len(distinct), depth + 1
            longer = longer[counts[longer] > depth]
        example = np.full(labels, -1)
        example[label] = np.arange(len(label))
        kind, example = (np.cumsum(example >= 0) - 1).astype(np.int32)[label], example[example >= 0]
        first = np.append(0, np.cumsum(counts[example]))
        entries = np.arange(first[-1]) + np.repeat(begins[example] - first[:-1], counts[example])
        return Choices(kind, first, action[entries].astype(np.int32), **rest)

    @property
    def arrays(self) -> tuple[Ints, Ints, Ints]:
        return self.kind, self.first, self.action

    def at(self, state: Any) -> Ints:
        return self.action[self.first[self.kind[state]] : self.first[self.kind[state] + 1]]

    def tied(self, region: Mask | None) -> bool:
        several = np.diff(self.first) > 1
        return not self.randomised and bool(
            several.any() if region is None else several[self.kind[region]].any()
        )

    def least_lead(self, region: Mask | None) -> float | None:
        if self.lead is None:
            return None
        return float((self.lead if region is None else self.lead[region]).min(initial=np.inf))


def of_policy(evaluation: Any) -> Choices:
    state, action, weight = policy_entries(evaluation.policy.table)
    taken = weight > 0
    return Choices.of(state[taken], action[taken], randomised=True)


def near_best(facts: Facts) -> Choices:
    """The actions that the error in the values cannot tell from the best."""
    n, tolerance, found = facts.model.n_states, 2 * facts.error, []
    step = facts.span * max(BLOCK // (facts.span * facts.model.n_actions), 1)
    for start in range(0, n, step):
        at = np.arange(start, min(start + step, n))
        (*gains, q), allowed = facts.action_values(at)
        for ahead in gains:
            allowed &= ahead <= np.nanmin(ahead, axis=1, keepdims=True) + 2 * facts.gain_error
            q[~allowed] = np.inf
        least = q.min(axis=1)
        near = q <= (least + tolerance)[:, None]
        # A Coupled's table lies in memory action by action.
        action, place = np.divmod(np.flatnonzero(near.T), len(at))
        q[place, action] = np.inf
        order = np.argsort(place, kind="stable")
        found.append((at[place[order]], action[order], q.min(axis=1) - least))
    state, action, lead = (np.concatenate(column) for column in zip(*found, strict=True))
    return Choices.of(state, action, tolerance=tolerance, lead=lead)
