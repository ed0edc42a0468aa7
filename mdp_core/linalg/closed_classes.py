"""A chain's closed classes, and what every way of solving it needs to know of them."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mdp_core.operators.graph import closed_classes, strong_components
from mdp_core.runtime.numbers import Ints, Vector


class Classes:
    """`label` is each state's closed class, numbered from 0; -1 for a transient state."""

    def __init__(self, transitions: sp.csr_array):
        self.transitions = transitions
        self.component = strong_components(transitions)
        self.label = closed_classes(transitions, self.component)
        self.closed, self.open = np.flatnonzero(self.label >= 0), np.flatnonzero(self.label < 0)
        self.own = self.label[self.closed]
        self.count = int(self.own.max()) + 1

    def total(self, per_state: Vector) -> Vector:
        """The sum over each class."""
        return np.bincount(self.own, per_state[self.closed], self.count).astype(float, copy=False)

    def argmax(self, per_state: Vector) -> Ints:
        """Each class's first state of greatest value."""
        values = per_state[self.closed]
        if self.count == 1:
            return self.closed[[np.argmax(values)]]
        ranked = np.argsort(-values, kind="stable")
        return self.closed[ranked[np.unique(self.own[ranked], return_index=True)[1]]]

    def normalised(self, mass: Vector) -> Vector:
        """Each class's mass scaled to sum to 1; none on the transient states."""
        shares = np.zeros(len(mass))
        shares[self.closed] = mass[self.closed] / self.total(mass)[self.own]
        return shares

    @cached_property
    def most_entered(self) -> Ints:
        """A first guess at each class's likeliest state."""
        return self.argmax((self.label >= 0) @ self.transitions)
