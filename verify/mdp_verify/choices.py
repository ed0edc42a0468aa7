"""Each state's set of actions: those that may be optimal, or those that a policy takes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model import Ints, Mask, Vector
from mdp_core.model.mdp import policy_entries
from mdp_verify.finding import SOME_ERROR, Finding, too_loose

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
    tolerance: Any = 0.0  # an action this close to the best counts as optimal; by state, or for all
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

    def tolerance_at(self, states: Any) -> float:
        return float(np.max(self.tolerance[states] if np.ndim(self.tolerance) else self.tolerance))


def unbroken(facts: Facts, region: Mask | None) -> Finding:
    """The finding that a pattern can be kept in the region, as far as its ties are real."""
    choices = facts.choices
    lead, closest = None, 0
    if choices.lead is not None:
        leads = choices.lead if region is None else np.where(region, choices.lead, np.inf)
        closest = int(np.argmin(leads))
        lead = float(leads[closest])
    sure = facts.exact or not choices.tied(region)
    if sure or facts.even:
        return Finding(False, sure, lead, choices.tolerance_at(closest))
    several = (np.diff(choices.first) > 1)[choices.kind]
    tied = np.flatnonzero(several if region is None else several & region)
    loose = too_loose(choices.tolerance[tied], facts.sizes(tied))
    return Finding(False, False, lead, choices.tolerance_at(tied), loose=loose)


def of_policy(evaluation: Any) -> Choices:
    state, action, weight = policy_entries(evaluation.policy.table)
    taken = weight > 0
    return Choices.of(state[taken], action[taken], randomised=True)


def near_best(facts: Facts) -> Choices:
    """The actions that the error in the values cannot tell from the best."""
    n, found, tolerances = facts.model.n_states, [], []
    step = facts.span * max(BLOCK // (facts.span * facts.model.n_actions), 1)
    for start in range(0, n, step):
        at = np.arange(start, min(start + step, n))
        (*gains, q), allowed = facts.action_values(at)
        for ahead in gains:
            allowed &= _may_be_least(ahead, facts.action_errors(0, at), allowed)
            q[~allowed] = np.inf
        least = q.min(axis=1)
        near = q <= (least + 2 * facts.error)[:, None]
        if not facts.even:
            tolerances.append(_narrow(facts, at, q, near))
        # A Coupled's table lies in memory action by action.
        action, place = np.divmod(np.flatnonzero(near.T), len(at))
        q[place, action] = np.inf
        order = np.argsort(place, kind="stable")
        found.append((at[place[order]], action[order], q.min(axis=1) - least))
    state, action, lead = (np.concatenate(column) for column in zip(*found, strict=True))
    tolerance = 2 * facts.error if facts.even else np.concatenate(tolerances)
    return Choices.of(state, action, tolerance=tolerance, lead=lead)


def _may_be_least(table: Vector, errors: Vector, among: Mask) -> Mask:
    with np.errstate(invalid="ignore"):  # inf − inf, where an action is not allowed
        ceiling = np.where(among, table + errors, np.inf).min(axis=1, keepdims=True)
        return among & (table - errors <= ceiling)


def _narrow(facts: Facts, at: Ints, q: Vector, near: Mask) -> Vector:
    """Keep of the `near` actions those that their own errors allow; give each state's tolerance."""
    tolerance = 2 * facts.errors(len(facts.levels) - 1, at)
    tied = np.flatnonzero(near.sum(axis=1) > 1)
    if tied.size:
        errors = facts.action_errors(len(facts.levels) - 1, at[tied])
        near[tied] = _may_be_least(q[tied], errors, near[tied])
        tolerance[tied] = 2 * np.where(near[tied], errors, 0).max(axis=1)
    return np.where(tolerance > 0, tolerance, SOME_ERROR)
