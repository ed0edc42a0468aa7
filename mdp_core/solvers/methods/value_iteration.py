"""Relative value iteration (Puterman, Markov Decision Processes, Section 8.5), with any step."""

import math
from collections.abc import Callable
from typing import Protocol

from mdp_core.model.mdp import Initial
from mdp_core.operators.bracket import Bracket, at_start
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.numbers import EPS, Ints, Vector, aligned_zeros
from mdp_core.runtime.vectors import Vectors

DAMPING = 0.8  # below 1, so that periodic chains converge
_FIRST_LOOK = 128  # tuned
Move = Callable[[Vector, Vector, Bracket], Stop | None]
"""Moves h in place, given Th − h (which it may overwrite) and the bounds on that. Or else it
changes nothing, and says why the iteration should stop."""


class Sweeps(Protocol):
    """The part of `Bellman` that sweeps need."""

    initial: Initial

    def backup(self, h: Vector, *, out: Vector) -> Bracket: ...

    def greedy(self, h: Vector, residual: Vector) -> Ints: ...


def damped_step(
    h: Vector, residual: Vector, bounds: Bracket, vectors: Vectors | None = None
) -> None:
    residual -= (vectors.whole(residual) if vectors else residual)[0]
    residual *= DAMPING
    h += residual


def first_look(diameter: int) -> int:
    """The sweeps before their progress is judged, if a change takes `diameter` to get across."""
    return max(_FIRST_LOOK, 4 * diameter)


def _sweeps_left(widths: list[float], target: float) -> float:
    """How long the bracket needs to reach `target`, at its rate over the later half."""
    half = len(widths) // 2
    earlier, now = min(widths[:half]), min(widths)
    if now <= target:
        return 0
    return half * math.log(now / target) / math.log(earlier / now) if now < earlier else math.inf


def iterate(
    model: Sweeps,
    h: Vector,
    step: Move,
    stopping: Stopping,
    *,
    method: str,
    first_look: int,
    patience: int,
    finest: float = EPS**2,
    vectors: Vectors | None = None,
) -> Estimate:
    """Back up and step until the bracket meets the stopping, changing `h` in place.

    From sweep `first_look` on it stops as STALLED, if more than `patience` sweeps seem to be left.
    A width of `finest` times the first counts as rounding.
    """
    residual, widths = aligned_zeros(len(h)), []
    whole, stop = vectors.whole(h) if vectors else h, None
    try:
        while stop is None:
            bounds = model.backup(h, out=residual)
            bracket = at_start(bounds, whole, model.initial, stopping.discount)
            widths.append(bracket.width)
            # Where both the gain and h tend to 0, rounding alone would never stop the bracket.
            bracket = bracket._replace(rounding=max(bracket.rounding, finest * widths[0]))
            stopping.report(bracket, h)
            target = max(
                stopping.tol * max(-bracket.lower, bracket.upper), bracket.rounding, 1e-300
            )
            if bracket.meets(stopping.tol):
                stop = Stop.CONVERGED
            elif bracket.at_rounding_floor:
                stop = Stop.ROUNDING
            elif len(widths) >= stopping.max_iterations:
                stop = Stop.LIMIT
            elif not len(widths) % first_look and _sweeps_left(widths, target) > patience:
                stop = Stop.STALLED
            else:
                stop = step(h, residual, bounds)
    except KeyboardInterrupt:  # h may be half updated, but any h gives a bracket
        stop = Stop.INTERRUPTED
        bounds = model.backup(h, out=residual)
        bracket = at_start(bounds, whole, model.initial, stopping.discount)
    del step  # its history makes room for the policy
    policy = model.greedy(h, residual)
    if stopping.discount.termination:
        h += bounds.middle / stopping.discount.termination
    return Estimate(h, policy, bracket, len(widths), stop, method)
