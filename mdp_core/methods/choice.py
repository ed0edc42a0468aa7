"""Choose a method, and hand over to policy iteration where sweeps cannot finish."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mdp_core.base.errors import InputError, TooLargeError
from mdp_core.base.limits import count_text
from mdp_core.base.numbers import Ints, Vector, aligned_zeros
from mdp_core.chains.poisson import Chain, is_wide
from mdp_core.methods import anderson
from mdp_core.methods.graded import graded_sweeps
from mdp_core.methods.iteration import Step, damped_step, iterate
from mdp_core.methods.modified import modified_policy_iteration
from mdp_core.methods.policy_iteration import METHOD as POLICY_ITERATION
from mdp_core.methods.policy_iteration import policy_iteration
from mdp_core.model import MDP, Coupled, Initial, Model, fits_in_memory, require_memory
from mdp_core.model.coupled import USE_INDICES
from mdp_core.operators.bellman import Bellman, CoupledBellman, SparseBellman, bellman, can_flatten
from mdp_core.operators.bracket import Estimate, Goal, Stop
from mdp_core.operators.graph import joint_reachable
from mdp_core.operators.rows import Choices

METHODS = ("auto", "rvi", "policy-iteration", "lp")
_SMALL = 400  # states, up to which policy iteration is always quick
_SWEEPS_BEFORE_POLICY_ITERATION = 1500
_SWEPT_CHAIN = 20_000  # states
_HISTORY_BYTES = 3 * 10**9  # past this, deeper acceleration is not worth its memory


def require_room(model: Model, method: str) -> None:
    """Refuse a solve that cannot fit, before anything is allocated."""
    if isinstance(model, MDP):
        return
    from mdp_core.operators.axes import scratch_bytes

    what = f"Solving {count_text(model.n_states)} states"
    require_memory(18 * model.n_states, what, USE_INDICES)
    needed = 18 * model.n_states + scratch_bytes(model)
    if method == "lp":
        needed = 20 * model.flat_bytes()
    elif method == "policy-iteration":
        needed += 400 * model.n_states + 8 * model.flat_bytes() // model.n_actions
    way_out = USE_INDICES if method in ("auto", "rvi") else "The default method needs far less"
    require_memory(needed, what, way_out)


def run(model: Model, method: str, goal: Goal, h: Vector | None, policy: Ints | None) -> Estimate:
    """Solve from the values `h` (changed in place) or the `policy`, where they are given."""
    if method not in METHODS:
        raise InputError(f"method is {method!r}; choose one of {', '.join(METHODS)}.")
    require_room(model, method)
    if isinstance(model, Coupled) and (method == "lp" or model.n_states <= _SMALL):
        model = model.flatten() if can_flatten(model) else model
    operator = bellman(model, goal.criterion)
    h = aligned_zeros(model.n_states) if h is None else h
    if method == "lp":
        return _by_lp(operator, goal, h)
    if method == "policy-iteration" or (method == "auto" and model.n_states <= _SMALL):
        return policy_iteration(operator, _greedy(operator, h) if policy is None else policy, goal)
    if goal.criterion.leak:
        h -= h[0]  # sweeps work on relative values, which keep more digits
    return _then_finished(model, operator, _by_sweeps(model, operator, method, goal, h), goal)


def _then_finished(
    model: Model | None, operator: Bellman, first: Estimate, goal: Goal, chain: Chain | None = None
) -> Estimate:
    """Where sweeps could not finish: graded ones if the costs are wide, then policy iteration."""

    def graded(rest: Goal) -> Estimate | None:
        if not is_wide(operator.cost_range(np.minimum)):
            return None
        swept = graded_sweeps(operator, rest, *_patience(model, "auto"))
        return swept if swept.bracket.width < first.bracket.width else None

    first = _continued(first, goal, graded)
    return _continued(first, goal, lambda rest: _finish(model, operator, first, rest, chain))


def _continued(first: Estimate, goal: Goal, method: Callable[[Goal], Estimate | None]) -> Estimate:
    if first.stop not in (Stop.STALLED, Stop.ROUNDING):
        return first
    left = max(goal.max_iterations - first.iterations, 1)
    try:
        second = method(replace(goal, max_iterations=left))
    except KeyboardInterrupt:
        return replace(first, stop=Stop.INTERRUPTED)
    except (MemoryError, TooLargeError):
        return replace(first, stop=Stop.MEMORY)
    if second is None:
        return first
    both = f"{first.method}, then {second.method}"
    return replace(second, method=both, iterations=first.iterations + second.iterations)


def _greedy(operator: Bellman, h: Vector) -> Ints:
    residual = np.empty(len(h))
    operator.backup(h, out=residual)
    return operator.greedy(h, residual)


def _by_lp(operator: Bellman, goal: Goal, h: Vector) -> Estimate:
    from mdp_core.methods.lp import lp_policy

    rows = operator.flat()
    policy = None if rows is None else lp_policy(rows, goal.criterion)
    if policy is None:
        estimate = policy_iteration(operator, _greedy(operator, h), goal)
        return replace(estimate, method="policy-iteration, as the LP solver failed")
    return replace(policy_iteration(operator, policy, goal), method="lp")


def _patience(model: Model | None, method: str) -> tuple[int, int]:
    """The sweeps before progress is judged, and the most that may then be left."""
    first_look, patience = 128, _SWEEPS_BEFORE_POLICY_ITERATION * (1 if method == "auto" else 20)
    if isinstance(model, Coupled):
        # A change at one end of an axis takes a sweep for each state to reach the other.
        first_look = max(first_look, 4 * max(model.shape))
        if not can_flatten(model):
            return 2 * first_look, 10**6
    return first_look, patience


def _by_sweeps(model: Model, operator: Bellman, method: str, goal: Goal, h: Vector) -> Estimate:
    if isinstance(operator, SparseBellman) and method == "auto":
        return modified_policy_iteration(operator, h, goal)
    first_look, patience = _patience(model, method)
    name = "rvi" if method == "rvi" else "accelerated rvi"
    return iterate(
        operator,
        h,
        _step(operator, method, goal.tol),
        goal,
        method=name,
        first_look=first_look,
        patience=patience,
    )


def _step(operator: Bellman, method: str, tol: float) -> Step:
    from mdp_core.methods.gauss_seidel import GaussSeidel, suits

    n_states = operator.n_states
    for depth in range(anderson.DEPTH if method == "auto" else 0, 0, -1):
        needed = anderson.history_bytes(n_states, depth)
        if needed <= _HISTORY_BYTES and fits_in_memory(1.2 * (needed + 24 * n_states)):
            mixer = anderson.Anderson(n_states, depth)
            if isinstance(operator, CoupledBellman) and suits(operator.model, operator.sweep):
                return GaussSeidel(operator.sweep, mixer, tol)
            return mixer
    return damped_step


def _finish(
    model: Model | None, operator: Bellman, first: Estimate, goal: Goal, chain: Chain | None
) -> Estimate | None:
    """Policy iteration on the flat model, or on as much of it as the start can reach."""
    if not isinstance(model, Coupled):
        return policy_iteration(operator, first.policy, goal, chain)
    if can_flatten(model):
        return policy_iteration(bellman(model.flatten(), goal.criterion), first.policy, goal)
    most = model.n_states
    while most and not can_flatten(model, most):
        most //= 2
    if (kept := joint_reachable(model, most)) is None:
        return _if_costs_cancel(model, operator, first, goal)
    operator = bellman(model.restrict(kept), goal.criterion)
    goal = replace(goal, report=lambda bracket, h: None)  # its h is not one of the whole model
    part = policy_iteration(operator, first.policy[kept], goal)
    h, policy, gains = first.h, first.policy, None
    h[kept], policy[kept] = part.h, part.policy
    if part.gains is not None:
        gains = np.full(model.n_states, np.nan)
        gains[kept] = part.gains
    return replace(
        part, h=h, policy=policy, gains=gains, method=f"{part.method} on reachable states"
    )


def _if_costs_cancel(
    model: Coupled, operator: Bellman, first: Estimate, goal: Goal
) -> Estimate | None:
    """An answer near 0 has converged if its bracket is narrow against what the policy pays."""
    if not first.bracket.at_rounding_floor:
        return None
    require_room(model, "policy-iteration")
    transitions, cost = operator.follow(first.policy)
    paid = Chain(transitions, goal.criterion).paid(cost, model.initial)
    if not first.bracket.converged(goal.tol, paid):
        return None
    return replace(first, stop=Stop.CONVERGED, method="an evaluation", iterations=1)


def evaluate_chain(chain: Chain, cost: Vector, initial: Initial, tol: float) -> Estimate:
    """One policy's values: by sweeps if the chain is large and they suffice, else by solving."""
    rows, goal = Choices.of_chain(chain.transitions, cost), Goal(chain.criterion, tol)
    operator = SparseBellman(rows, 1, initial, goal.criterion)
    if rows.n_states <= _SWEPT_CHAIN:
        found = policy_iteration(operator, rows.row_action, goal, chain)
    else:
        swept = modified_policy_iteration(operator, np.zeros(rows.n_states), goal)
        found = _then_finished(None, operator, swept, goal, chain)
    if found.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    return replace(found, method=found.method.replace(POLICY_ITERATION, "poisson"))
