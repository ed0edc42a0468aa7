"""Trace a family without its caps, and grow a box until the bracket on it is narrow."""

import math
from collections.abc import Callable
from dataclasses import replace
from operator import methodcaller

import numpy as np

from mdp_core.model import Model
from mdp_core.model.kinds import Listed
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.stopping import Progress, Stop, Stopping
from mdp_core.runtime.errors import withdrawn
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.lyapunov.bounds import Continued, UpperBound, divergence, lower_bound, solved
from mdp_core.solvers.lyapunov.box import Box, Equations
from mdp_core.solvers.lyapunov.cost_growth import UnsupportedError
from mdp_core.solvers.lyapunov.functions import find_lyapunov_function
from mdp_core.solvers.lyapunov.second_opinion import Unchecked, disagreement
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.results.untruncated import Untruncated
from mdp_core.solvers.unconstrained import stopping_of
from mdp_core.symbolic import TraceError, trace
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.truncation.to_tolerance import FINEST, UNCAPPED_TOL

# Tuned.
_FIRST_CAP = 24
_MOST_STATES = 100_000
_MOST_FIRST_STATES = 2_000_000  # of the box in which a Lyapunov function is sought
_SPARE_DIGITS = 2  # by which the Lyapunov function outgrows the cost over the box, beyond `tol`


def unproved(why: str) -> str:
    return f"No bracket is proved: {why.rstrip('.')}."


@interruptible()
def proved(
    given: Listed,
    posed: Callable[[Listed], tuple[Model, Criterion]],
    like: Model,
    criterion: Criterion,
    tol: float,
    progress: Callable[[Progress], None] | None,
) -> Solution | str:
    """The solution with a bracket that holds without the caps, or why there is none.

    `like` is the capped model, and `criterion` the criterion, that `posed` makes of `given`.
    """
    try:
        stopping = stopping_of(like, criterion, tol, 1, progress)
        found, tops = _proved(_equations(given, like, criterion), criterion, stopping)
        bracket, states = found.estimate.bracket, found.model.n_states
        against = disagreement(given, posed, like, criterion, bracket, tops, states)
    except (TraceError, UnsupportedError, OverflowError, Unchecked) as error:
        return unproved(str(error))
    return found if against is None else withdrawn(against)


def _equations(given: Listed, like: Model, criterion: Criterion) -> Equations:
    origin = given.origin
    if origin is None or not origin.family.caps:
        raise UnsupportedError("only a family that declares the caps of its whole model is traced")
    if not isinstance(origin.then, methodcaller | None):  # which only changes the clock
        raise UnsupportedError("it is a part of its family's model. Give it a family of its own")
    equations = Equations(trace(origin.family, (), origin.params), like, criterion.per_step)
    if not equations.unbounded:
        raise UnsupportedError("no variable grows once the caps are removed")
    return equations


def _proved(
    equations: Equations, criterion: Criterion, stopping: Stopping
) -> tuple[Solution, dict[str, int]]:
    """With the tops of the box that it lists."""
    tol = stopping.tol
    first = _FIRST_CAP + equations.threshold + 2 * equations.jump
    caps = {v: equations.low[v] + first for v in equations.unbounded}
    caps = {v: max(cap, first) for v, cap in caps.items()}
    if equations.count(caps) > _MOST_FIRST_STATES:
        raise UnsupportedError(f"it needs a box of over {_MOST_STATES:,} states")
    try:
        drift = find_lyapunov_function(
            Box(equations, {v: 8 * cap if equations.has_roots else cap for v, cap in caps.items()})
        )
    except UnsupportedError:
        if (reason := divergence(equations, caps)) is None:
            raise
        found = solved(Box(equations, caps), criterion, labelled=True)
        untruncated = Untruncated("proved", f"It is infinite: {reason}.")
        return _with(found, Bracket(np.inf, np.inf), Stop.CONVERGED, untruncated), caps
    # A finer tolerance is reached by steps, so that a box too large for it loses no bracket.
    digits = math.log(10**_SPARE_DIGITS / max(tol, UNCAPPED_TOL))
    shares = {max(tol, least) / 16 for least in (0, FINEST, UNCAPPED_TOL)}
    wanted = {v: digits / math.log(rate / drift.growth[v]) for v, rate in drift.rates.items()}
    caps = {v: max(cap, math.ceil(wanted[v])) for v, cap in caps.items()}
    best = None
    while equations.count(caps) <= _MOST_STATES:
        try:
            inner = Box(equations, caps)
            found = solved(inner, criterion, labelled=True)
            continued = Continued(inner, found.h)
            upper = UpperBound(continued, drift)
            lower = max(lower_bound(continued, share) for share in shares)
            if not Bracket(lower, upper.bound).meets(tol) and len(caps) > 1:
                upper = upper.refitted(criterion, found)
            bracket = Bracket(lower, upper.bound)
        except (UnsupportedError, OverflowError):
            if best is None:
                raise
            break
        if best is not None and not bracket.width < best[1].width / 2 and best[1].width < np.inf:
            break
        best = found, bracket, upper
        stopping.report(bracket, found.h)
        if bracket.meets(tol):
            break
        caps = {v: math.ceil(1.4 * cap) for v, cap in caps.items()}
    if best is None:
        raise UnsupportedError(f"it needs a box of over {_MOST_STATES:,} states")
    found, bracket, upper = best
    if not bracket.meets(max(tol, 1e-3)):
        low, high = sorted(found.model.sign * end for end in (bracket.lower, bracket.upper))
        raise UnsupportedError(
            f"the Lyapunov function shows only that it is in [{low:g}, {high:g}]"
        )
    form = " + ".join(f"{rate:.4g}^{v}" for v, rate in drift.rates.items())
    tail = f"{form} is a Lyapunov function" if upper.weight else "the cost is bounded"
    untruncated = Untruncated("proved", f"Beyond the states listed, {tail}.", upper.act)
    found = replace(found, estimate=replace(found.estimate, policy=upper.table(), chain=None))
    stop = Stop.CONVERGED if bracket.meets(tol) else Stop.BOX
    return _with(found, bracket, stop, untruncated), upper.continued.inner.tops


def _with(found: Solution, bracket: Bracket, stop: Stop, untruncated: Untruncated) -> Solution:
    estimate = replace(found.estimate, bracket=bracket, stop=stop).noting(", with the tail bounded")
    return replace(found, estimate=estimate, untruncated=untruncated)
