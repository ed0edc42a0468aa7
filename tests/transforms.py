"""Changes to a model whose effect on every answer is known, for metamorphic tests.

Each takes an `MDP` or a `Coupled`, and keeps the states' labels unless it says otherwise.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import structmdp as sm
from mdp_core.model import Initial


def _each(model, change):
    if isinstance(model, sm.Coupled):
        return sm.Coupled([change(part) for part in model.components], model.budgets)
    return change(model)


def _recosted(mdp, change, part):
    part = part or mdp.parts[0]
    parts = {name: change(c) if name == part else c for name, c in mdp.cost_parts.items()}
    cost = mdp.sign * sum(parts.values())
    return replace(mdp, cost=cost, cost_parts=parts, origin=None, typed=None)


def shifted(model, constant, part=None):
    """A constant added to each component's cost or reward: to `part`, or else the first part.

    Use whole or dyadic costs, which the sum keeps exactly.
    """
    return _each(model, lambda mdp: _recosted(mdp, lambda cost: cost + constant, part))


def scaled(model, factor):
    """Every cost part times a positive factor."""

    def change(mdp):
        parts = {name: factor * cost for name, cost in mdp.cost_parts.items()}
        return replace(mdp, cost=factor * mdp.cost, cost_parts=parts, origin=None, typed=None)

    return _each(model, change)


def _numbered(mdp, first_row, row_action, transitions, parts, initial):
    """An MDP on the states 0, 1, …, with `mdp`'s actions and sign."""
    n = len(first_row) - 1
    states = sm.from_arrays([sp.eye_array(n, format="csr")], np.zeros(n)).states
    transitions = sp.csr_array(transitions)
    transitions.sort_indices()
    first_row = first_row.astype(transitions.indptr.dtype)
    cost = mdp.sign * sum(parts.values())
    return sm.MDP(
        states, mdp.actions, first_row, row_action, transitions, cost, parts, initial, mdp.sign
    )


def with_unreachable(model, cost=1e30):
    """One more state in each component, with this cost, that leads to state 0 under the actions
    allowed there. States become their numbers, and the new one is the last."""

    def change(mdp):
        extra, p = int(mdp.first_row[1]), mdp.transitions.copy()
        p.resize(p.shape[0], mdp.n_states + 1)
        back = sp.csr_array((np.ones(extra), (range(extra), [0] * extra)), (extra, p.shape[1]))
        parts = {
            name: np.append(own, np.full(extra, mdp.sign * cost * (name == mdp.parts[0])))
            for name, own in mdp.cost_parts.items()
        }
        first_row = np.append(mdp.first_row, len(mdp.cost) + extra)
        row_action = np.append(mdp.row_action, mdp.row_action[:extra])
        return _numbered(mdp, first_row, row_action, sp.vstack([p, back]), parts, mdp.initial)

    return _each(model, change)


def renamed(mdp, rng):
    """The MDP with its states shuffled and called 0, 1, …; and each old state's new number."""
    old = rng.permutation(mdp.n_states)
    new = np.argsort(old)
    rows = mdp.rows_of(old)[0]
    first_row = np.concatenate(([0], np.cumsum(np.diff(mdp.first_row)[old])))
    order = np.argsort(new[mdp.initial.states])
    initial = Initial(new[mdp.initial.states][order], mdp.initial.weights[order])
    parts = {name: cost[rows] for name, cost in mdp.cost_parts.items()}
    p = mdp.transitions[rows][:, old]
    return _numbered(mdp, first_row, mdp.row_action[rows], p, parts, initial), new


def with_bystander(model, cost=0, n=3):
    """The model beside a component of n states that only idles, at this cost or reward a step."""
    coupled = model if isinstance(model, sm.Coupled) else sm.Coupled([model])
    walk = (np.eye(n) + np.roll(np.eye(n), 1, axis=1)) / 2
    idler = sm.from_arrays([walk], np.full(n, cost), actions=["stand by"], rewards=model.sign < 0)
    return sm.Coupled([*coupled.components, idler], coupled.budgets)
