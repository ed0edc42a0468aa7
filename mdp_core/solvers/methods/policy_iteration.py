"""Policy iteration as a method: Howard's rounds, the optimal bias, and a bracket.

The bias is optimised as in Veinott, "On finding optimal policies in discrete dynamic programming
with no discounting".
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from mdp_core.linalg.poisson import Chain
from mdp_core.model.mdp import Initial
from mdp_core.operators.bellman import Bellman
from mdp_core.operators.bracket import Bracket, at_start
from mdp_core.operators.sparse_rows import Choices, OneBlock
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.methods import exact_fallback
from mdp_core.solvers.methods.error_bounds import certify, shaped
from mdp_core.solvers.methods.howard import SLIGHT, Round, last_round, rounds

METHOD = "policy-iteration"
_GAINS_TOL = 1e-8
_KEPT_CHAIN = 20_000  # states, up to which a result keeps its factors, for its occupancy. Tuned


def greedy_policy(operator: Bellman, h: Vector) -> Ints:
    residual = np.empty(len(h))
    operator.backup(h, out=residual)
    return operator.greedy(h, residual)


def policy_iteration(
    model: Bellman,
    policy: Ints,
    stopping: Stopping,
    chain: Chain | None = None,
    *,
    polish: bool = False,
    near: Vector | None = None,
) -> Estimate:
    """Improve `policy` (which makes `chain`, and about the h `near`) until it is optimal. With
    `polish`, also bound the error in h."""
    last, count, stop, initial = None, 0, Stop.ROUNDING, model.initial
    try:
        detour = model.n_actions > 1
        steps = rounds(model, stopping.discount, policy, chain, detour=detour, near=near)
        for count, last in enumerate(steps, start=1):
            stopping.report(at_start(last.residual, last.h, initial, stopping.discount), last.h)
            if count >= stopping.max_iterations:
                stop = Stop.LIMIT
                break
    except KeyboardInterrupt:
        if last is None:
            raise
        stop = Stop.INTERRUPTED
    assert last is not None
    last = _with_optimal_bias(model, last, stopping) if stop is Stop.ROUNDING else last
    bracket = at_start(last.residual, last.h, initial, stopping.discount)
    paid, detail, accurate = 0.0, "", True
    if stop is Stop.ROUNDING and not bracket.meets(stopping.tol):
        paid = last.chain.paid(last.cost, initial)
        if (whole := model.whole()) is not None:
            rows = whole.rows
            last, bracket, paid = _sharpen(rows, last, initial, stopping.tol, paid)
            accurate = _gains_are_optimal(rows, last)
            in_doubt = not (accurate and bracket.converged(stopping.tol, paid))
            problem = rows, last.policy, stopping.discount, initial, stopping.tol
            if in_doubt and (exact := exact_fallback.optimum(*problem)):
                transitions, cost = model.follow(exact.policy)
                chain = Chain(transitions, stopping.discount)
                last = Round(exact.policy, chain, cost, exact.gains, exact.h, last.residual, False)
                bracket, paid = bracket.within(exact.bracket), exact.paid
                detail, accurate = exact_fallback.DETAIL, True
        elif not bracket.at_rounding_floor:
            stop = Stop.STALLED
    stop = Stop.CONVERGED if bracket.converged(stopping.tol, paid) else stop
    gains = None if stopping.discount.termination else last.gains
    errors = last.chain.errors(last.cost, last.gains, last.h) if polish else None
    found = Estimate(last.h, last.policy, bracket, count, stop, METHOD, gains, errors, accurate)
    kept = last.chain if model.n_states <= _KEPT_CHAIN else None
    return replace(found, chain=kept, detail=detail)


def _with_optimal_bias(model: Bellman, last: Round, stopping: Stopping) -> Round:
    """Among the policies of least gain, one of least bias; `last`'s own if that is one."""
    if stopping.discount.termination:
        return last
    if model.n_actions > 1 and (last.tied or last.chain.classes.max() > 0):
        start = model, stopping.discount, last.policy, last.chain
        near = last.h if last.chain.accurate else None
        steps = rounds(*start, for_bias=True, detour=False, near=near)
        first, *rest = islice(steps, 200)
        best = rest[-1] if rest else first
        typical = np.median(np.abs(first.h))
        same = np.allclose(best.h, first.h, rtol=1e-11, atol=1e-11 * min(typical, _scale(first)))
        return first if same or not best.chain.accurate else best
    # A shift rounds h, but the residual was measured before it and bounds the gain all the same.
    return last._replace(h=last.h - last.chain.limit(last.h))


def _scale(last: Round) -> float:
    """The size of h where the time is spent."""
    return float(last.chain.limit(np.abs(last.h) + np.abs(last.cost)).min())


def _sharpen(
    rows: Choices, last: Round, initial: Initial, tol: float, paid: float
) -> tuple[Round, Bracket, float]:
    """Certify the policy; or another, where h had too few digits to show a better action."""
    discount, bracket = last.chain.discount, certify(rows, last, initial, tol, paid)
    for second_look in range(2 - bool(discount.termination)):
        if bracket.converged(tol, paid) or len(rows.cost) == rows.n_states:
            break
        if second_look:
            policy = last_round(rows, discount, last_round(rows, SLIGHT, last.policy).policy).policy
        else:
            policy = last_round(shaped(rows, discount, last.h), discount, *last[:2]).policy
        if np.array_equal(policy, last.policy):
            continue
        steps = rounds(
            OneBlock(rows), discount, policy, for_bias=not discount.termination, detour=False
        )
        other = next(steps)
        its_paid = other.chain.paid(other.cost, initial)
        if (narrower := certify(rows, other, initial, tol, its_paid)).width < bracket.width:
            last, bracket, paid = other, narrower, its_paid
    return last, bracket, paid


def _gains_are_optimal(rows: Choices, last: Round) -> bool:
    """Whether the mean gain over all states is bracketed too: very rare moves can hide a better."""
    if not np.ptp(last.gains):
        return True
    # Each state counts in inverse proportion to its gain, so that a huge one hides no other.
    size = np.abs(last.gains)
    weights = 1 / np.maximum(size, size.min(where=size > 0, initial=np.inf))
    anywhere = Initial(np.arange(rows.n_states), weights / weights.sum())
    paid = rows.n_states / weights.sum()
    bracket = certify(rows, last, anywhere, _GAINS_TOL, paid)
    return last.chain.accurate and bracket.converged(_GAINS_TOL, paid)
