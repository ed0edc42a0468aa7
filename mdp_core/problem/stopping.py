"""The stopping rule that every method is given, and why a method stops."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.runtime.numbers import Vector


class Stop(Enum):
    """Why a solve ended. `value` says it in words, with what to do."""

    CONVERGED = "the bracket meets the tolerance"
    ROUNDING = "rounding allows no narrower bracket; loosen tol, or use exact arithmetic"
    LIMIT = "it ran out of iterations; raise max_iterations"
    STALLED = (
        "the bracket stopped narrowing, as it does when gains differ by state or states mix "
        "slowly, and the model is too large to flatten; use a discount or smaller components"
    )
    MEMORY = (
        "value iteration narrows the bracket too slowly, and policy iteration does not fit in "
        "memory; lower the caps, or use a discount"
    )
    UNSETTLED = "the answer does not settle as the caps grow; the cost may be unbounded"
    BOX = "no truncation that fits gives a narrower bracket without the caps; loosen tol"
    BUDGET = "the search for beliefs has had its minute; loosen tol, or give max_iterations"
    BELIEFS = "more beliefs no longer narrow the bracket; loosen tol"
    GRID = "the grid's beliefs allow no narrower bracket; leave out grid=, or raise it"
    ARMS = "the arms' grids of beliefs allow no narrower bracket; build them with a larger grid="
    LATER = "the beliefs were chosen for the first stage; solve with the horizon that is left"
    NO_CONTROLLER = "the answer is that of a grid of beliefs, and not the POMDP's"
    INTERRUPTED = "it was interrupted; pass the solution as start= to go on"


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
