"""What a uniformised model remembers of time, so that its answers can be mapped back."""

from dataclasses import dataclass
from fractions import Fraction

from mdp_core.runtime.numbers import Mask, Number, Vector


@dataclass(frozen=True)
class Clock:
    """The model takes `rate` steps in a unit of time."""

    rate: Number
    discount: Fraction | None = None  # of one step, to the last digit, where costs are discounted
    durations: Vector | None = None  # by row, if a decision holds for a time: its mean
    instant: Mask | None = None  # the rows that take no time, and stand in with a very short one
    real_time: bool = False  # results give relative values in units of time, not of steps

    @property
    def discount_rate(self) -> float | None:
        return None if self.discount is None else float(self.rate * (1 / self.discount - 1))
