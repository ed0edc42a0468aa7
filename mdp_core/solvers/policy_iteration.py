"""Policy iteration as a method: Howard's rounds, the optimal bias, and a bracket."""

from dataclasses import replace
from itertools import islice

import numpy as np

from mdp_core.model.mdp import Initial
from mdp_core.model.numbers import EPS, Ints
from mdp_core.solvers.bellman import Bellman
from mdp_core.solvers.bracket import AVERAGE, Bracket, Estimate, Goal, Stop, at_start
from mdp_core.solvers.certificate import certify, shaped
from mdp_core.solvers.howard import Round, last_round, rounds
from mdp_core.solvers.rows import Choices, residuals

METHOD = "policy-iteration"
_GAINS_TOL = 1e-8


def policy_iteration(model: Bellman, policy: Ints, goal: Goal, *, polish: bool = False) -> Estimate:
    """Improve `policy` until it is optimal. With `polish`, also bound the error in h."""
    last, count, stop = None, 0, Stop.ROUNDING
    try:
        for count, last in enumerate(rounds(model, goal.criterion, policy), start=1):
            goal.report(at_start(last.residual, last.h, model.initial, goal.criterion), last.h)
            if count >= goal.max_iterations:
                stop = Stop.LIMIT
                break
    except KeyboardInterrupt:
        if last is None:
            raise
        stop = Stop.INTERRUPTED
    assert last is not None
    bracket = at_start(last.residual, last.h, model.initial, goal.criterion)
    accurate = True
    if stop is Stop.ROUNDING:
        last = _with_optimal_bias(model, last, goal)
        bracket = at_start(last.residual, last.h, model.initial, goal.criterion)
        if not bracket.meets(goal.tol):
            if (rows := model.flat()) is not None:
                last, bracket = _sharpen(model, rows, last, goal)
                accurate = _gains_are_optimal(rows, last)
            elif not bracket.at_rounding_floor:
                stop = Stop.STALLED
    stop = Stop.CONVERGED if bracket.converged(goal.tol) else stop
    gains = None if goal.criterion.leak else last.gains
    estimate = Estimate(last.h, last.policy, bracket, count, stop, METHOD, gains, None, accurate)
    return replace(estimate, h_error=h_error(last)) if polish else estimate


def _with_optimal_bias(model: Bellman, last: Round, goal: Goal) -> Round:
    """Among the policies of least gain, one of least bias; `last`'s own if that is one."""
    if goal.criterion.leak:
        return last
    if last.tied or last.chain.classes.max() > 0:
        first, *rest = islice(rounds(model, goal.criterion, last.policy, for_bias=True), 200)
        best = rest[-1] if rest else first
        same = np.allclose(best.h, first.h, rtol=0, atol=1e-11 * np.abs(first.h).max())
        return first if same or not best.chain.accurate else best
    # A shift rounds h, but the residual was measured before it and bounds the gain all the same.
    return last._replace(h=last.h - last.chain.class_distributions @ last.h)


def _sharpen(model: Bellman, rows: Choices, last: Round, goal: Goal) -> tuple[Round, Bracket]:
    bracket = certify(rows, last.policy, last.h, goal.criterion, model.initial, goal.tol)
    if not bracket.converged(goal.tol):  # h may have had too few digits to show a better action
        policy = last_round(
            shaped(rows, goal.criterion, last.h), goal.criterion, last.policy
        ).policy
        other = next(rounds(model, goal.criterion, policy, for_bias=not goal.criterion.leak))
        narrower = certify(rows, policy, other.h, goal.criterion, model.initial, goal.tol)
        if narrower.width < bracket.width:
            return other, narrower
    return last, bracket


def _gains_are_optimal(rows: Choices, last: Round) -> bool:
    """Whether the mean gain over all states is bracketed too: very rare moves can hide a better."""
    if not np.ptp(last.gains):
        return True
    anywhere = Initial(np.arange(rows.n_states), np.full(rows.n_states, 1 / rows.n_states))
    bracket = certify(rows, last.policy, last.h, AVERAGE, anywhere, _GAINS_TOL)
    return last.chain.accurate and bracket.width <= _GAINS_TOL * np.abs(last.gains).max()


def h_error(last: Round) -> float:
    """How far any entry of h can be from the policy's true bias, or its true discounted value."""
    chain, time = last.chain, last.chain.mixing_time
    if not np.isfinite(time):
        return np.inf
    rows = Choices.of_chain(chain.transitions, last.cost)
    value, allowance = residuals(rows, chain.criterion, last.h)
    defect = (np.abs(value - last.gains) + allowance).max()
    if np.ptp(last.gains):  # an error in a transient state's gain is paid at every step
        drift = residuals(rows._replace(cost=np.zeros(len(value))), chain.criterion, last.gains)
        defect += time * (np.abs(drift[0]) + drift[1]).max()
    return float(
        (1 if chain.criterion.leak else 4) * time * defect + 4 * EPS * np.abs(last.h).max()
    )
