"""Discounts, and bounds that hold in spite of rounding.

The least and greatest entries of Th − h bound the gain (Odoni, "On finding the maximal gain for
Markov decision processes"), and the discounted value (MacQueen, "A modified dynamic programming
method for Markovian decision problems").
"""

from numbers import Real
from typing import NamedTuple

import numpy as np

from mdp_core.model.mdp import Initial
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import EPS, Vector, as_fraction


class Discount(NamedTuple):
    """γ, and the termination probability 1 − γ to full precision: (1, 0) is the average cost."""

    factor: float
    termination: float

    @classmethod
    def of(cls, discount: object) -> "Discount":
        if discount is None:
            return AVERAGE
        if not isinstance(discount, Real) or not 0 <= float(discount) < 1:
            raise InputError(
                f"discount is {discount!r}; it must lie in [0, 1). Leave it out for the "
                "long-run average, or for an undiscounted horizon."
            )
        return cls(float(discount), float(1 - as_fraction(discount)))


AVERAGE = Discount(1.0, 0.0)


class Bracket(NamedTuple):
    """Bounds that hold in spite of rounding. `rounding` is how much each was widened for it."""

    lower: float
    upper: float
    rounding: float = 0.0

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def at_rounding_floor(self) -> bool:
        return self.width <= 6 * self.rounding

    def meets(self, tol: float) -> bool:
        return self.width <= tol * max(abs(self.lower), abs(self.upper)) < np.inf

    def converged(self, tol: float, paid: float) -> bool:
        """Whether it is narrow against the answer or, where costs cancel, against what is paid."""
        return self.meets(tol) or self.width <= tol * paid < np.inf

    def within(self, other: "Bracket") -> "Bracket":
        lower, upper = max(self.lower, other.lower), min(self.upper, other.upper)
        return Bracket(float(lower), float(upper), min(self.rounding, other.rounding))


UNKNOWN = Bracket(-np.inf, np.inf, np.inf)


def at_start(residual: Bracket, h: Vector, initial: Initial, discount: Discount) -> Bracket:
    """From bounds on Th − h to bounds on the initial state's gain, or its discounted value."""
    if not discount.termination:
        return residual
    start = h[initial.states]
    low, high = residual.lower / discount.termination, residual.upper / discount.termination
    base = float(initial.weights @ start)
    size = float(initial.weights @ np.abs(start)) * len(start) + max(abs(low), abs(high))
    slack = 4 * EPS * size
    return Bracket(
        base + low - slack, base + high + slack, residual.rounding / discount.termination + slack
    )
