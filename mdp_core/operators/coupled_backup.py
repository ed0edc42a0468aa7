"""What the backups of a `Coupled` have in common, whichever way its components move."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import MDP, require_memory
from mdp_core.model.coupled import Coupled
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.runtime.numbers import Ints, Vector


class Sweep(ABC):
    """One system under one discount, ready to be backed up many times. `Bellman` explains the
    methods and the errors."""

    span: int

    def __init__(self, components: Sequence[MDP], relative_error: float):
        self.relative_error, self._rounding = relative_error, 0.0
        self.cancelling = (
            float(sum(max(-part.cost.min(), 0) for part in components)),
            float(sum(max(part.cost.max(), 0) for part in components)),
        )

    @staticmethod
    @abstractmethod
    def scratch_bytes(model: Coupled) -> int:
        """The memory that it needs beside h and the residual."""

    @classmethod
    @abstractmethod
    def apart(cls, model: Coupled, discount: Discount, blocks: int) -> "Sweep | None":
        """One that can be confined: in so many blocks of `span` states, if the axes allow it."""

    @abstractmethod
    def reads(self, blocks: Ints) -> Ints:
        """The blocks of h that the backup of these reads, rising."""

    @abstractmethod
    def confine(self, own: Ints, held: Ints) -> None:
        """Back up only the `own` blocks, from an h of the `held` ones, which begin with those."""

    @staticmethod
    def across(lower: float, upper: float, size: float) -> tuple[float, float, float]:
        """Once it is confined, this is set to take in the other processes' extremes."""
        return lower, upper, size

    @abstractmethod
    def backup(self, h: Vector, *, out: Vector) -> Bracket: ...

    @abstractmethod
    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints: ...

    @abstractmethod
    def table(self, h: Vector, at: ArrayLike | None) -> Vector:
        """c + γPh as (states, actions), for all states or the numbers `at`; inf if not allowed."""

    def bracket(self, parts: Iterable[tuple[float, float, float]]) -> Bracket:
        """From the least and greatest of Th − h, and the size of h, in each part of the states."""
        low, high, size = self.across(*extremes(parts))
        # An action near the minimum costs at most this much, whatever the others cost.
        cost = 2 * size + max(abs(low), abs(high)) + 2 * self.cancelling[0]
        self._rounding = float(self.relative_error * (size + cost))
        # `greedy` may take an action that is one rounding worse than the best.
        return Bracket(low - self._rounding, high + 2 * self._rounding, 2 * self._rounding)

    def threshold(self, residual: Vector, ties: Vector | None) -> tuple[Vector, float]:
        """An action is among the best if it changes h by no more than the sum of these."""
        return (residual, self._rounding) if ties is None else (residual + ties, 0.0)


def extremes(parts: Iterable[tuple[float, float, float]]) -> tuple[float, float, float]:
    lower, upper, size = zip(*parts, strict=True)
    return min(lower), max(upper), max(size)


def empty_table(n_states: int, at: ArrayLike | None, width: int, span: int) -> tuple[Ints, Vector]:
    """The states that are asked for, and room for (actions, states)."""
    size = n_states if at is None else np.size(at)
    require_memory(
        8 * width * (size + span), "A table of states by actions", "Ask for fewer states"
    )
    states = np.arange(size) if at is None else np.asarray(at, dtype=np.int64)
    return states, np.empty((width, size))


def slots(held: Ints, blocks: Ints) -> Ints:
    """Where each of `blocks` is among the `held` ones."""
    order = np.argsort(held)
    return order[np.searchsorted(held, blocks, sorter=order)]


def longest_row(part: MDP) -> int:
    return int(np.diff(part.transitions.indptr).max())
