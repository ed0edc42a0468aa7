"""Trace a family without its caps, and grow a box until the bracket on it is narrow."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mdp_core.criteria import Criterion
from mdp_core.methods.stopping import Stop
from mdp_core.model import Model
from mdp_core.operators.bracket import Bracket
from mdp_core.results.beyond import Beyond
from mdp_core.results.solution import Solution
from mdp_core.tracing import TraceError, trace
from mdp_core.uncapped.bounds import Continued, Upper, divergence, lower_bound, solved
from mdp_core.uncapped.box import Box, Equations
from mdp_core.uncapped.drift import find_drift
from mdp_core.uncapped.growth import UnsupportedError

# Tuned.
_FIRST_CAP = 24
_MOST_STATES = 100_000
_SPARE_DIGITS = 2  # by which the drift function outgrows the cost over the box, beyond `tol`


def proved(given: Any, like: Model, criterion: Criterion, tol: float) -> Solution | str:
    """The solution with a bracket that holds without the caps, or why there is none.

    `like` is the capped model that `given` poses.
    """
    try:
        return _proved(_equations(given, like, criterion), criterion, tol)
    except TraceError as error:
        return str(error).rstrip(".")
    except (UnsupportedError, OverflowError) as error:
        return str(error)


def _equations(given: Any, like: Model, criterion: Criterion) -> Equations:
    origin = given.origin
    if origin is None or not origin.family.caps:
        raise UnsupportedError("only a family that declares the caps of its whole model is traced")
    equations = Equations(trace(origin.family, (), origin.params), like, criterion.per_step)
    if not equations.unbounded:
        raise UnsupportedError("no variable grows once the caps are removed")
    return equations


def _proved(equations: Equations, criterion: Criterion, tol: float) -> Solution:
    first = _FIRST_CAP + equations.threshold + 2 * equations.jump
    caps = {v: equations.low[v] + first for v in equations.unbounded}
    caps = {v: max(cap, first) for v, cap in caps.items()}
    try:
        drift = find_drift(
            Box(equations, {v: 8 * cap if equations.has_roots else cap for v, cap in caps.items()})
        )
    except UnsupportedError:
        if (reason := divergence(equations, caps)) is None:
            raise
        found = solved(Box(equations, caps), criterion, labelled=True)
        return _with(
            found,
            Bracket(np.inf, np.inf),
            Stop.CONVERGED,
            Beyond("proved", f"It is infinite: {reason}."),
        )
    digits = math.log(10**_SPARE_DIGITS / tol)
    wanted = {v: digits / math.log(rate / drift.growth[v]) for v, rate in drift.rates.items()}
    caps = {v: max(cap, math.ceil(wanted[v])) for v, cap in caps.items()}
    best = None
    while equations.count(caps) <= _MOST_STATES:
        try:
            inner = Box(equations, caps)
            found = solved(inner, criterion, labelled=True)
            continued = Continued(inner, found.h)
            upper = Upper(continued, drift)
            lower = lower_bound(continued, tol / 16)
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
        if bracket.meets(tol):
            break
        caps = {v: math.ceil(1.4 * cap) for v, cap in caps.items()}
    if best is None:
        raise UnsupportedError(f"it needs a box of over {_MOST_STATES:,} states")
    found, bracket, upper = best
    if not bracket.meets(max(tol, 1e-3)):
        low, high = sorted(found.model.sign * end for end in (bracket.lower, bracket.upper))
        raise UnsupportedError(f"the drift function shows only that it is in [{low:g}, {high:g}]")
    form = " + ".join(f"{rate:.4g}^{v}" for v, rate in drift.rates.items())
    tail = f"{form} is a drift function" if upper.weight else "the cost is bounded"
    beyond = Beyond("proved", f"Beyond the states listed, {tail}.", upper.act)
    found = replace(found, estimate=replace(found.estimate, policy=upper.table(), chain=None))
    return _with(found, bracket, Stop.CONVERGED if bracket.meets(tol) else Stop.BOX, beyond)


def _with(found: Solution, bracket: Bracket, stop: Stop, beyond: Beyond) -> Solution:
    method = f"{found.method}, with the tail bounded"
    estimate = replace(found.estimate, bracket=bracket, stop=stop, method=method)
    return replace(found, estimate=estimate, beyond=beyond)
