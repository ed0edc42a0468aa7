"""Which method solves an average or discounted problem, and which takes over if it cannot finish.

A new method is a file in `methods`, and a line in `METHODS` or in `FALLBACKS`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mdp_core.linalg.poisson import Chain, is_wide
from mdp_core.model import Initial
from mdp_core.operators.bellman import Bellman, SparseBellman
from mdp_core.operators.sparse_rows import Choices
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.jit import COMPILED
from mdp_core.runtime.numbers import Ints, Vector, aligned_zeros
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers.methods.accelerated_value_iteration import ACCELERATED, accelerated_step
from mdp_core.solvers.methods.lookahead_policy_iteration import look_ahead
from mdp_core.solvers.methods.modified_policy_iteration import modified_policy_iteration
from mdp_core.solvers.methods.policy_iteration import greedy_policy, policy_iteration
from mdp_core.solvers.methods.transient_states import core_first
from mdp_core.solvers.methods.value_iteration import damped_step, first_look, iterate
from mdp_core.solvers.methods.weighted_value_iteration import weighted_value_iteration

# All tuned.
_SMALL = 400  # states, up to which policy iteration is always quick
_SWEEPS_BEFORE_POLICY_ITERATION = 1500
_LOOKED_AHEAD = 8000  # states, from which sweeps between evaluations pay
_SWEPT_CHAIN = 20_000  # states


class Start(NamedTuple):
    """Where a method begins: at `h`, which it changes in place, or at a `policy`."""

    operator: Bellman
    stopping: Stopping
    h: Vector
    policy: Ints | None = None
    asked: str = "auto"  # the user's `method`


@dataclass
class Handover:
    """What the methods so far have left unfinished. In an evaluation, `chain` is the policy's."""

    operator: Bellman
    stopping: Stopping
    found: Estimate
    chain: Chain | None = None

    @property
    def rest(self) -> Stopping:
        left = self.stopping.max_iterations - self.found.iterations
        return replace(self.stopping, max_iterations=max(left, 1))


def run(
    operator: Bellman, method: str, stopping: Stopping, h: Vector | None, policy: Ints | None
) -> Estimate:
    operator.require_room(method)
    if method == "lp" or operator.n_states <= _SMALL:
        operator = operator.whole() or operator
    h = aligned_zeros(operator.n_states) if h is None else h
    return METHODS.run(Start(operator, stopping, h, policy, method))


def evaluate_chain(chain: Chain, cost: Vector, initial: Initial, tol: float) -> Estimate:
    """One policy's values: by sweeps if the chain is large and they suffice, else by solving."""
    rows, stopping = Choices.of_chain(chain.transitions, cost), Stopping(chain.discount, tol)
    operator = SparseBellman(rows, 1, initial, chain.discount)
    if rows.n_states <= _SWEPT_CHAIN:
        found = policy_iteration(operator, rows.row_action, stopping, chain)
    else:
        swept = modified_policy_iteration(operator, np.zeros(rows.n_states), stopping)
        found = _finished(Handover(operator, stopping, swept, chain))
    if found.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    is_solved = found.last_method == "policy-iteration"  # with no choice, it solves one equation
    return replace(found, last_method="poisson") if is_solved else found


# The first method


def _linear_program(start: Start) -> Estimate:
    from mdp_core.solvers.methods.linear_program import lp_policy

    rows = start.operator.rows
    policy = None if rows is None else lp_policy(rows, start.stopping.discount)
    found = _policy_iteration(start._replace(policy=policy))
    if policy is None:
        return found.noting(", as the LP solver failed")
    return replace(found, last_method="lp")


def _policy_iteration(start: Start) -> Estimate:
    policy = greedy_policy(start.operator, start.h) if start.policy is None else start.policy
    return policy_iteration(start.operator, policy, start.stopping)


def _patience(operator: Bellman, times: int = 1) -> tuple[int, int]:
    """The sweeps before progress is judged, and the most that may then be left."""
    look = first_look(operator.diameter)
    if not operator.can_be_whole:  # there is nothing to hand over to
        return 2 * look, 10**6
    return look, times * _SWEEPS_BEFORE_POLICY_ITERATION


def _plain(operator: Bellman, stopping: Stopping, h: Vector) -> Estimate:
    step, (look, most) = partial(damped_step, vectors=operator.vectors), _patience(operator, 20)
    return iterate(operator, h, step, stopping, method="rvi", first_look=look, patience=most)


def _accelerated(operator: Bellman, stopping: Stopping, h: Vector) -> Estimate:
    look, most = _patience(operator)
    return iterate(
        operator,
        h,
        accelerated_step(operator, stopping.tol),  # unnamed, so that `iterate` can free it
        stopping,
        method=ACCELERATED,
        first_look=look,
        patience=most,
    )


def _modified(operator: Bellman, stopping: Stopping, h: Vector) -> Estimate | None:
    whole = None if operator.rows is None else operator.whole()
    return None if whole is None else modified_policy_iteration(whole, h, stopping)


def _on_core(operator: Bellman, stopping: Stopping, h: Vector) -> Estimate:
    return _modified(operator, stopping, h) or _accelerated(operator, stopping, h)


def _iterative(
    sweeps: Callable[[Bellman, Stopping, Vector], Estimate | None],
) -> Callable[[Start], Estimate | None]:
    """A method of sweeps, followed by the fallbacks."""

    def method(start: Start) -> Estimate | None:
        operator, stopping, h = start.operator, start.stopping, start.h
        if stopping.discount.termination:
            h -= h[0]  # sweeps work on relative values, which keep more digits
        found = sweeps(operator, stopping, h)
        return found and _finished(Handover(operator, stopping, found))

    return method


def _suits_policy_iteration(start: Start) -> bool:
    is_small = start.operator.n_states <= _SMALL
    return start.asked == "policy-iteration" or (start.asked == "auto" and is_small)


METHODS = Strategy[Start, Estimate](
    Method("lp", _linear_program, suits=lambda start: start.asked == "lp"),
    Method("policy-iteration", _policy_iteration, suits=_suits_policy_iteration),
    Method("rvi", _iterative(_plain), suits=lambda start: start.asked == "rvi"),
    Method("core first", _iterative(partial(core_first, _on_core))),
    Method("modified policy iteration", _iterative(_modified)),
    Method(ACCELERATED, _iterative(_accelerated)),
)


# The fallbacks


def _finished(left: Handover) -> Estimate:
    """Give each fallback that applies its turn, until the bracket is narrow enough."""
    methods = FALLBACKS.applicable(left)
    try:
        while left.found.stop in (Stop.STALLED, Stop.ROUNDING) and (method := next(methods, None)):
            if second := method.run(left):
                left.found = second.after(left.found)
    except KeyboardInterrupt:
        return replace(left.found, stop=Stop.INTERRUPTED)
    except (MemoryError, TooLargeError):
        return replace(left.found, stop=Stop.MEMORY)
    return left.found


def _has_wide_costs(left: Handover) -> bool:
    return is_wide(left.operator.cost_range(np.minimum))


def _weighted(left: Handover) -> Estimate | None:
    swept = weighted_value_iteration(left.operator, left.rest, *_patience(left.operator))
    return swept if swept.bracket.width < left.found.bracket.width else None


def _suits_lookahead(left: Handover) -> bool:
    is_large = COMPILED and left.operator.n_states >= _LOOKED_AHEAD
    return is_large and left.found.stop is Stop.STALLED and not _has_wide_costs(left)


def _looking_ahead(left: Handover) -> Estimate | None:
    if (whole := left.operator.whole()) is None:
        return None
    found = look_ahead(whole, left.found.h, left.rest)
    strayed = found.stop is Stop.STALLED and not found.bracket.width < left.found.bracket.width
    return None if strayed else found


def _last_resort(left: Handover) -> Estimate | None:
    """Policy iteration on the whole model, or on as much of it as the start can reach."""
    operator, first = left.operator, left.found
    if (whole := operator.whole()) is not None:
        return policy_iteration(whole, first.policy, left.rest, left.chain)
    if (reached := operator.reachable_part()) is None:
        return _if_costs_cancel(operator, first, left.stopping)
    smaller, kept = reached
    silent = replace(left.rest, report=lambda bracket, h: None)  # its h is not the whole model's
    part = policy_iteration(smaller, first.policy[kept], silent)
    h, policy, gains = first.h, first.policy, None
    h[kept], policy[kept] = part.h, part.policy
    if part.gains is not None:
        gains = np.full(operator.n_states, np.nan)
        gains[kept] = part.gains
    return replace(part, h=h, policy=policy, gains=gains, chain=None).noting(" on reachable states")


def _if_costs_cancel(operator: Bellman, first: Estimate, stopping: Stopping) -> Estimate | None:
    """An answer near 0 has converged if its bracket is narrow against what the policy pays."""
    if not first.bracket.at_rounding_floor:
        return None
    operator.require_room("policy-iteration")
    transitions, cost = operator.follow(first.policy)
    paid = Chain(transitions, stopping.discount).paid(cost, operator.initial)
    if not first.bracket.converged(stopping.tol, paid):
        return None
    found = replace(first, stop=Stop.CONVERGED, iterations=1)
    return replace(found, last_method="an evaluation", detail="", earlier=())


FALLBACKS = Strategy[Handover, Estimate](
    Method("weighted rvi", _weighted, suits=_has_wide_costs),
    Method("look-ahead policy iteration", _looking_ahead, suits=_suits_lookahead),
    Method("policy-iteration", _last_resort),
)
