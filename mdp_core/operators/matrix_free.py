"""What backups without a transition matrix have in common: their interface, and their rounding."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from numpy.typing import ArrayLike

from mdp_core.operators.bracket import Bracket
from mdp_core.runtime.numbers import Ints, Vector


class Backup(ABC):
    """One model under one discount, ready to be backed up many times. `Bellman` explains the
    methods and the errors."""

    span: int

    def __init__(self, cost_terms: Sequence[Vector], relative_error: float):
        self.relative_error, self._rounding = relative_error, 0.0
        self.cancelling = (
            float(sum(max(-cost.min(), 0) for cost in cost_terms)),
            float(sum(max(cost.max(), 0) for cost in cost_terms)),
        )

    @staticmethod
    def across(lower: float, upper: float, size: float) -> tuple[float, float, float]:
        """Across MPI ranks, this is set to take in the other processes' extremes."""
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
