"""What solves at growing caps suggest of the model without them."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from mdp_core.model.caps import cap_values, caps_of
from mdp_core.model.states import State
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.stopping import Stop
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.untruncated import Untruncated
from mdp_core.truncation.boundary import lower_half
from mdp_core.truncation.convergence import stays_at_caps
from mdp_core.truncation.to_tolerance import Grown

_Result = TypeVar("_Result", bound=Evaluation)
_TIE = 1e-9  # tuned: relatively, between the values of two actions
_RISES = 3  # in a row, none smaller than the last, before a cost is taken to be infinite. Tuned


def uninterrupted(result: _Result) -> _Result:
    """A solve answers Ctrl-C with its bracket so far, but work of many solves must end."""
    if result.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    return result


def same_solution(before: Evaluation, after: Evaluation, tol: float) -> bool:
    a, b = (float((result.excess or result).answer) for result in (before, after))
    ended = {before.stop, after.stop} <= {Stop.CONVERGED, Stop.ROUNDING}
    if not (ended and (a == b or abs(a - b) <= tol * max(abs(a), abs(b)))):
        return False
    if after.problem and "policy" in after.problem.options:
        return True
    if before.estimate.policy is None or after.estimate.policy is None:  # only a mix attains it
        return True
    small, large = before.model, after.model
    inner = lower_half(small)
    if (idle := before.criterion.idle(before.estimate)) is not None:
        inner &= ~idle
    shared = [s for s in np.flatnonzero(inner) if small.states[s] in large.states]
    there = np.array([large.states.index(small.states[s]) for s in shared], dtype=np.int64)
    taken = [large.action_number(small.actions[a]) for a in before.policy.actions_taken[shared]]
    own = after.basis.excess or after.basis
    q = own.q(there)
    slack = max(tol, _TIE) * np.maximum(abs(float(own.answer)), np.abs(own.h[there]))
    return bool((q[np.arange(len(there)), taken] <= q.min(axis=1) + slack).all())


def estimated(grown: Grown, why: str) -> Any:
    """The last result, with a bracket as wide as its last move. `why` says why none is proved."""
    result, sign = grown.result, grown.result.model.sign
    moves = [sign * (b - a) for a, b in pairwise(grown.answers)]
    (lower, upper, _), stop = result.estimate.bracket, result.stop
    how = f"It settled at {cap_values(result.model)}."
    if grown.why is None:
        lower, upper = lower - abs(moves[-1]), upper + abs(moves[-1])
    else:
        last, how = moves[-_RISES:], grown.unsettled
        endless = len(last) == _RISES and last == sorted(last) and last[0] > 0
        endless = endless and stays_at_caps(grown.earlier[0], grown.earlier[1], result)
        lower, upper = (np.inf, np.inf) if endless else (-np.inf, np.inf)
        stop = Stop.CONVERGED if endless else Stop.UNSETTLED
    estimate = replace(result.estimate, bracket=Bracket(lower, upper), stop=stop)
    act = None if estimate.policy is None else partial(_nearest, result)
    untruncated = Untruncated("estimated", f"{how} {why}", act)
    return replace(result, estimate=estimate, untruncated=untruncated)


def _nearest(result: Evaluation, state: State) -> Any:
    """The action in the state that has each capped variable lowered to half its cap."""
    from mdp_core.symbolic.layout import Layout

    model, caps = result.model, caps_of(result.model)
    layout = Layout([state])
    halves = [caps[v].value // 2 if v in caps else np.inf for v in model.states.variables]
    if len(halves) != len(layout.names):
        return None
    near = layout.state([min(pair) for pair in zip(layout.point(state), halves, strict=True)])
    return result.policy[near] if near in model.states else None
