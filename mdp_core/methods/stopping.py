"""What a method is told, why it stops, and what it has found."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from mdp_core.base.numbers import Ints, Vector
from mdp_core.operators.bracket import Bracket, Discount


class Stop(Enum):
    CONVERGED = "the bracket meets the tolerance"
    ROUNDING = "rounding allows no narrower bracket; loosen tol, or use exact arithmetic"
    LIMIT = "it ran out of iterations; raise max_iterations"
    STALLED = (
        "the bracket stopped narrowing, as it does when gains differ by state or states mix "
        "slowly, and the model is too large to flatten; use a discount or smaller components"
    )
    MEMORY = (
        "sweeps narrow the bracket too slowly, and policy iteration does not fit in memory; "
        "lower the caps, or use a discount"
    )
    INTERRUPTED = "it was interrupted; pass the solution as start= to go on"


@dataclass(frozen=True)
class Estimate:
    """What a method found, in state and action numbers, minimising. `gains` is None if constant."""

    h: Vector
    policy: Ints
    bracket: Bracket
    iterations: int
    stop: Stop
    method: str
    gains: Vector | None = None
    h_errors: Vector | None = None
    accurate: bool = True  # False if the gains of other states than the initial one are in doubt


class Progress(NamedTuple):
    """Where a solve stands. `h` is a valid `start=`; copy it to keep it."""

    iteration: int
    lower: float
    upper: float
    h: Vector


@dataclass(frozen=True)
class Stopping:
    """What every method is told: when to stop, and whom to tell on the way."""

    discount: Discount
    tol: float = 1e-8
    max_iterations: int = 100_000
    report: Callable[[Bracket, Vector], None] = lambda bracket, h: None
