"""Choose a method, and hand over to the next where one cannot finish."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdp_core.linalg.poisson import Chain, is_wide
from mdp_core.model import Initial
from mdp_core.operators.bellman import Bellman, SparseBellman
from mdp_core.operators.sparse_rows import Choices
from mdp_core.problem.stopping import Estimate, Stop, Stopping
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.jit import COMPILED
from mdp_core.runtime.numbers import Ints, Vector, aligned_zeros
from mdp_core.solvers.methods import anderson
from mdp_core.solvers.methods.gauss_seidel import GaussSeidel
from mdp_core.solvers.methods.lookahead_policy_iteration import look_ahead
from mdp_core.solvers.methods.modified_policy_iteration import modified_policy_iteration
from mdp_core.solvers.methods.policy_iteration import METHOD as POLICY_ITERATION
from mdp_core.solvers.methods.policy_iteration import policy_iteration
from mdp_core.solvers.methods.transient_states import core_first
from mdp_core.solvers.methods.value_iteration import Move, damped_step, iterate
from mdp_core.solvers.methods.weighted_value_iteration import graded_sweeps

METHODS = ("auto", "rvi", "policy-iteration", "lp")
# All tuned.
_SMALL = 400  # states, up to which policy iteration is always quick
_FIRST_LOOK = 128  # sweeps before their progress is judged
_SWEEPS_BEFORE_POLICY_ITERATION = 1500
_LOOKED_AHEAD = 8000  # states, from which sweeps between evaluations pay
_SWEPT_CHAIN = 20_000  # states


def run(
    operator: Bellman,
    method: str,
    stopping: Stopping,
    h: Vector | None,
    policy: Ints | None,
    *,
    polish: bool = False,
) -> Estimate:
    """Solve from the values `h` (changed in place) or the `policy`, where they are given."""
    if method not in METHODS:
        raise InputError(f"method is {method!r}; choose one of {', '.join(METHODS)}.")
    operator.require_room(method)
    small = operator.n_states <= _SMALL
    if method == "lp" or (small and not polish):
        operator = operator.whole() or operator
    near = h if polish else None  # a solution's
    h = aligned_zeros(operator.n_states) if h is None else h
    if method == "lp":
        return _by_lp(operator, stopping, h)
    if method == "policy-iteration" or (method == "auto" and small):
        start = _greedy(operator, h) if policy is None else policy
        return policy_iteration(operator, start, stopping, polish=polish, near=near)
    if stopping.discount.leak:
        h -= h[0]  # sweeps work on relative values, which keep more digits
    sweeps = partial(_by_sweeps, method)
    if method == "auto":
        sweeps = partial(core_first, sweeps)
    return _then_finished(operator, sweeps(operator, stopping, h), stopping)


def evaluate_chain(chain: Chain, cost: Vector, initial: Initial, tol: float) -> Estimate:
    """One policy's values: by sweeps if the chain is large and they suffice, else by solving."""
    rows, stopping = Choices.of_chain(chain.transitions, cost), Stopping(chain.discount, tol)
    operator = SparseBellman(rows, 1, initial, chain.discount)
    if rows.n_states <= _SWEPT_CHAIN:
        found = policy_iteration(operator, rows.row_action, stopping, chain)
    else:
        swept = modified_policy_iteration(operator, np.zeros(rows.n_states), stopping)
        found = _then_finished(operator, swept, stopping, chain)
    if found.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    return replace(found, method=found.method.replace(POLICY_ITERATION, "poisson"))


def _greedy(operator: Bellman, h: Vector) -> Ints:
    residual = np.empty(len(h))
    operator.backup(h, out=residual)
    return operator.greedy(h, residual)


def _by_lp(operator: Bellman, stopping: Stopping, h: Vector) -> Estimate:
    from mdp_core.solvers.methods.linear_program import lp_policy

    policy = None if operator.rows is None else lp_policy(operator.rows, stopping.discount)
    if policy is None:
        estimate = policy_iteration(operator, _greedy(operator, h), stopping)
        return replace(estimate, method="policy-iteration, as the LP solver failed")
    return replace(policy_iteration(operator, policy, stopping), method="lp")


def first_look(operator: Any) -> int:
    """The sweeps before their progress is judged."""
    return max(_FIRST_LOOK, 4 * operator.diameter)


def _patience(operator: Bellman, method: str) -> tuple[int, int]:
    """The sweeps before progress is judged, and the most that may then be left."""
    look = first_look(operator)
    if not operator.can_be_whole:  # there is nothing to hand over to
        return 2 * look, 10**6
    return look, _SWEEPS_BEFORE_POLICY_ITERATION * (1 if method == "auto" else 20)


def _by_sweeps(method: str, operator: Bellman, stopping: Stopping, h: Vector) -> Estimate:
    if method == "auto" and operator.rows is not None and (whole := operator.whole()):
        return modified_policy_iteration(whole, h, stopping)
    look, patience = _patience(operator, method)
    return iterate(
        operator,
        h,
        move(operator, method, stopping.tol),
        stopping,
        method="rvi" if method == "rvi" else "accelerated rvi",
        first_look=look,
        patience=patience,
    )


def move(operator: Any, method: str, tol: float) -> Move:
    """The step between backups, from an operator's `vectors` and its sweeps `in_place`."""
    vectors = operator.vectors
    for depth in range(anderson.DEPTH if method == "auto" else 0, 0, -1):
        needed = anderson.history_bytes(vectors.held, depth)
        if vectors.fit(
            1.2 * (needed + 24 * vectors.held) if needed <= vectors.most_spare else np.inf
        ):
            mixer, sweep = anderson.Anderson(vectors, depth, operator.diameter), operator.in_place
            return mixer if sweep is None else GaussSeidel(sweep, mixer, tol)
    return partial(damped_step, vectors=vectors)


def _then_finished(
    operator: Bellman, first: Estimate, stopping: Stopping, chain: Chain | None = None
) -> Estimate:
    """Where sweeps could not finish: graded ones if the costs are wide, or else look-ahead if the
    model is large; then policy iteration."""

    def graded(rest: Stopping) -> Estimate | None:
        if not is_wide(operator.cost_range(np.minimum)):
            return None
        swept = graded_sweeps(operator, rest, *_patience(operator, "auto"))
        return swept if swept.bracket.width < first.bracket.width else None

    def looking_ahead(rest: Stopping) -> Estimate | None:
        suits = COMPILED and operator.n_states >= _LOOKED_AHEAD and first.stop is Stop.STALLED
        if not suits or is_wide(operator.cost_range(np.minimum)):
            return None
        if (whole := operator.whole()) is None:
            return None
        found = look_ahead(whole, first.h, rest)
        strayed = found.stop is Stop.STALLED and not found.bracket.width < first.bracket.width
        return None if strayed else found

    first = _continued(first, stopping, graded)
    first = _continued(first, stopping, looking_ahead)
    return _continued(first, stopping, lambda rest: _finish(operator, first, rest, chain))


def _continued(
    first: Estimate, stopping: Stopping, method: Callable[[Stopping], Estimate | None]
) -> Estimate:
    if first.stop not in (Stop.STALLED, Stop.ROUNDING):
        return first
    left = max(stopping.max_iterations - first.iterations, 1)
    try:
        second = method(replace(stopping, max_iterations=left))
    except KeyboardInterrupt:
        return replace(first, stop=Stop.INTERRUPTED)
    except (MemoryError, TooLargeError):
        return replace(first, stop=Stop.MEMORY)
    if second is None:
        return first
    both = f"{first.method}, then {second.method}"
    return replace(second, method=both, iterations=first.iterations + second.iterations)


def _finish(
    operator: Bellman, first: Estimate, stopping: Stopping, chain: Chain | None
) -> Estimate | None:
    """Policy iteration on the whole model, or on as much of it as the start can reach."""
    if (whole := operator.whole()) is not None:
        return policy_iteration(whole, first.policy, stopping, chain)
    if (reached := operator.reachable_part()) is None:
        return _if_costs_cancel(operator, first, stopping)
    smaller, kept = reached
    silent = replace(stopping, report=lambda bracket, h: None)  # its h is not the whole model's
    part = policy_iteration(smaller, first.policy[kept], silent)
    h, policy, gains = first.h, first.policy, None
    h[kept], policy[kept] = part.h, part.policy
    if part.gains is not None:
        gains = np.full(operator.n_states, np.nan)
        gains[kept] = part.gains
    return replace(
        part,
        h=h,
        policy=policy,
        gains=gains,
        chain=None,
        method=f"{part.method} on reachable states",
    )


def _if_costs_cancel(operator: Bellman, first: Estimate, stopping: Stopping) -> Estimate | None:
    """An answer near 0 has converged if its bracket is narrow against what the policy pays."""
    if not first.bracket.at_rounding_floor:
        return None
    operator.require_room("policy-iteration")
    transitions, cost = operator.follow(first.policy)
    paid = Chain(transitions, stopping.discount).paid(cost, operator.initial)
    if not first.bracket.converged(stopping.tol, paid):
        return None
    return replace(first, stop=Stop.CONVERGED, method="an evaluation", iterations=1)
