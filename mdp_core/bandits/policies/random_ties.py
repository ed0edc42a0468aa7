"""The exact table of a scheduler that breaks ties between arms at random."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mdp_core.bandits.policies.interface import NoTable
from mdp_core.bandits.policies.kernels import Rule
from mdp_core.model import Coupled
from mdp_core.runtime.numbers import Ints

_BLOCK = 2**20  # (state, action) pairs held at a time
_MOST_PAIRS = 2 * 10**8  # tuned: times the arms


def among_ties(model: Coupled, rule: Rule, taken: Ints) -> sparse.csr_array:
    """`taken` has one outcome for each state. Every joint action that serves as many arms, with the
    same total rank, is then as likely."""
    n, rank = len(model.components), rule.rank[0]
    best = rank.max(axis=1)
    one_choice = ((rank == best[:, None]).sum(axis=1) == 1) | (best < 0)
    if rule.requests.size or len(np.unique(rule.uses, axis=0)) > 1 or not one_choice.all():
        raise NoTable("A policy that breaks such ties at random can only be simulated.")
    if model.n_states * model.n_actions * n > _MOST_PAIRS:
        raise NoTable("Its ties can be broken in too many ways. Simulate the policy.")
    column, pieces = rank.argmax(axis=1), []
    for first in range(0, model.n_states, step := max(_BLOCK // model.n_actions, 1)):
        states = np.arange(first, min(first + step, model.n_states))
        *own, value = np.unravel_index(states, (*model.shape[:n], model.n_values))
        total = np.zeros((len(states), model.n_actions))
        count = np.zeros(total.shape, np.int32)
        for k, actions in enumerate(model.action_table.T):
            line = rule.offset[k] + value * model.shape[k] + own[k]
            serves = (actions == rule.action[k, column[line], None]) & (best[line, None] >= 0)
            rests = actions == rule.rest[line, None]
            total += np.where(serves, best[line, None] + 1, np.where(rests, 0, np.nan))
            count += serves
        at = np.arange(len(states)), taken[states]
        alike = (total == total[at][:, None]) & (count == count[at][:, None])
        pieces.append(sparse.csr_array(alike / alike.sum(axis=1, keepdims=True)))
    return sparse.csr_array(sparse.vstack(pieces))
