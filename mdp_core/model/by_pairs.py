"""A policy's chain and costs, for a model that lists rows only when it is asked for them."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import PolicyArray, forbidden, policy_entries
from mdp_core.runtime.numbers import Ints, Vector


class ByPairs(ABC):
    is_matrix_free = True

    @abstractmethod
    def pair_costs(self, states: Ints, actions: Ints, part: str | None = None) -> Vector:
        """The cost of each (state, action) pair, given by numbers; inf where not allowed."""

    @abstractmethod
    def pair_transitions(self, states: Ints, actions: Ints) -> sp.csr_array:
        """A row of transition probabilities for each pair; empty where not allowed."""

    def successors(self, states: Ints, actions: Ints) -> Ints:
        """Where the pairs may lead, all together and with repeats."""
        return self.pair_transitions(states, actions).indices

    def policy_cost(self, policy: PolicyArray, part: str | None = None) -> Vector:
        """One step's expected cost in each state, under a policy as `chain` takes it."""
        state, action, weight = policy_entries(policy)
        cost = self.pair_costs(state, action, part)
        if np.isinf(cost).any():
            raise forbidden(self, state[np.argmax(cost)], action[np.argmax(cost)])
        mixed = np.bincount(state, weight * cost, policy.shape[0]) if policy.ndim == 2 else cost
        return np.asarray(mixed, dtype=np.float64)

    def chain(self, policy: PolicyArray) -> sp.csr_array:
        """The transition matrix under action numbers, or a (states, actions) array of chances."""
        state, action, weight = policy_entries(policy)
        p = self.pair_transitions(state, action)
        if not (lengths := np.diff(p.indptr)).all():
            raise forbidden(self, state[np.argmin(lengths)], action[np.argmin(lengths)])
        if policy.ndim == 1:
            return p
        shape = (policy.shape[0], len(state))
        return sp.csr_array(sp.csr_array((weight, (state, np.arange(len(state)))), shape) @ p)
