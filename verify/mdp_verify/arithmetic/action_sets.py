"""Each state's set of actions: those that may be optimal, or those that a policy takes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask, Vector
from mdp_core.model.mdp import gathered, policy_entries
from mdp_core.solvers.results.evaluation import Evaluation


@dataclass(frozen=True)
class ActionSets:
    """State s has the set numbered `kind[s]`, and set k is `action[first[k]:first[k + 1]]`.

    Few sets are distinct, so a pass over the states reads one small number for each.
    """

    kind: Ints
    first: Ints
    action: Ints
    randomised: bool = False  # all of a state's actions are taken, not just one
    tolerance: Any = 0.0  # an action this close to the best counts as optimal; by state, or for all
    lead: Vector | None = None  # how far each state's actions are ahead of the rest

    @staticmethod
    def of(state: Ints, action: Ints, deciding: Mask | None = None, **rest: Any) -> ActionSets:
        """From (state, action) pairs, sorted by state; every state has one at least.

        The states that are not `deciding` borrow an action, so that they add no set of their own.
        """
        if deciding is not None and deciding.any():
            kept = deciding[state] | (np.diff(state, prepend=-1) != 0)
            action = np.where(deciding[state], action, action[np.argmax(deciding[state])])[kept]
            state = state[kept]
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
        entries = gathered(np.append(begins, len(state)), example)[0]
        return ActionSets(kind, first, action[entries].astype(np.int32), **rest)

    @property
    def arrays(self) -> tuple[Ints, Ints, Ints]:
        return self.kind, self.first, self.action

    def at(self, state: int | np.integer) -> Ints:
        return self.action[self.first[self.kind[state]] : self.first[self.kind[state] + 1]]

    def table(self, n_groups: int, group: Ints) -> Mask:
        """Which groups of actions each set offers."""
        offers = np.zeros((len(self.first) - 1, n_groups), dtype=bool)
        offers[np.repeat(np.arange(len(offers)), np.diff(self.first)), group[self.action]] = True
        return offers

    def tied(self, region: Mask | None) -> bool:
        several = np.diff(self.first) > 1
        among = several if region is None else several[self.kind[region]]
        return not self.randomised and bool(among.any())

    def tolerance_at(self, states: int | Sequence[int] | Ints) -> float:
        return float(np.max(self.tolerance[states] if np.ndim(self.tolerance) else self.tolerance))


def of_policy(evaluation: Evaluation, deciding: Mask | None) -> ActionSets:
    state, action, weight = policy_entries(evaluation.policy.table)
    taken = weight > 0
    return ActionSets.of(state[taken], action[taken], deciding, randomised=True)
