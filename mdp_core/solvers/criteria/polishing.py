"""Finish a solution to full precision, with a bound on the error in h.

Policy iteration does that, but needs the joint matrix of a `Coupled`. Sweeps alone can too.
Let r be a state, and let Tv − v exceed the optimal gain everywhere but at r. Then every optimal
policy reaches r, and v − v(r) is below the optimal relative values. If Tv − v falls short of the
gain instead, it is above them. A slight charge at r, or credit, makes sweeps find such a v.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mdp_core.linalg.poisson import Chain, is_wide
from mdp_core.model import Initial, Model
from mdp_core.operators.bellman import Bellman, bellman
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.reductions.time_units import is_uniformised
from mdp_core.runtime.numbers import EPS, Ints, Vector
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers import strategy
from mdp_core.solvers.criteria.occupancy import reached_by, sampled_visits
from mdp_core.solvers.methods.accelerated_value_iteration import accelerated_step
from mdp_core.solvers.methods.anderson import Anderson
from mdp_core.solvers.methods.policy_iteration import greedy_policy, policy_iteration
from mdp_core.solvers.methods.value_iteration import first_look, iterate

METHOD = "sweeps to the rounding floor"
# All tuned.
_LEAST_BYTES = 2**27  # of the joint matrix, below which policy iteration is as quick
_COARSEST = 2e-8  # error, against the cost of a step, past which policy iteration must do better
_MOST_SWEEPS = 400
_WIDTHS = 2  # of the gain's bracket, by which the charge should move the gain


class _Rough(NamedTuple):
    model: Model
    operator: Bellman
    stopping: Stopping
    h: Vector
    policy: Ints


def polished(model: Model, stopping: Stopping, h: Vector | None, policy: Ints | None) -> Estimate:
    """The optimal bias or values with `h_errors`; from a solution's h and policy, if given."""
    operator = bellman(model, stopping.discount)
    h = np.zeros(model.n_states) if h is None else h
    policy = greedy_policy(operator, h) if policy is None else policy
    return POLISHING.run(_Rough(model, operator, stopping, h, policy))


def _by_policy_iteration(rough: _Rough) -> Estimate:
    _, operator, stopping, h, policy = rough
    operator.require_room("policy-iteration")
    return policy_iteration(operator, policy, stopping, polish=True, near=h)


def _from_the_core(rough: _Rough) -> Estimate | None:
    _, operator, stopping, h, policy = rough
    if (core := operator.core()) is None:
        return None
    found, h = polished(core.model, stopping, h[core.states], policy[core.states]), np.zeros(len(h))
    assert found.h_errors is not None
    if found.stop is not Stop.CONVERGED or (found.gains is not None and np.ptp(found.gains)):
        return None
    factor, termination = stopping.discount
    h[core.states], gain = found.h, 0.0 if termination else found.bracket.middle
    policy, rounding = core.extend(h, found.policy, factor, gain)
    step_error = rounding + (0 if termination else found.bracket.width)
    errors = np.full(len(h), found.h_errors.max() + core.depth * step_error)
    if not errors[0] <= max(
        _COARSEST * abs(found.bracket.middle) * (termination or 1), 1e3 * rounding
    ):
        return None  # one bound for all states would lose what is known of the cheap ones
    errors[core.states] = found.h_errors
    return replace(found, h=h, policy=policy, gains=None, h_errors=errors, chain=None)


def _suits_sweeps(rough: _Rough) -> bool:
    # In continuous time the joint matrix is hardly larger than one policy's, and sweeps are slow.
    model = rough.model
    is_large = not is_uniformised(model) and model.flat_bytes() >= _LEAST_BYTES
    return is_large and not any(map(is_wide, model.cost_terms))


def _by_sweeps(rough: _Rough) -> Estimate | None:
    (model, operator, stopping, _, _), h = rough, rough.h - rough.h[0]
    finest = replace(stopping, tol=EPS, max_iterations=_MOST_SWEEPS)
    step, look = accelerated_step(operator, EPS), first_look(operator.diameter)
    found = iterate(
        operator, h, step, finest, method=METHOD, first_look=look, patience=_MOST_SWEEPS
    )
    if found.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    if found.stop is not Stop.ROUNDING or not found.bracket.meets(stopping.tol):
        return None
    termination = stopping.discount.termination
    coarsest = _COARSEST * abs(found.bracket.middle) * (termination or 1)
    # Under a discount, the bracket's width bounds every state's error.
    spread = found.bracket.width + 4 * EPS * np.abs(found.h)
    errors = spread if termination else _centre(model, operator, found, coarsest)
    if errors is None or not errors.max() <= coarsest:
        return None
    return replace(found, stop=Stop.CONVERGED, h_errors=errors)


def _centre(model: Model, operator: Bellman, found: Estimate, coarsest: float) -> Vector | None:
    """Shift h to the optimal bias, and return its errors; None if they cannot be bounded."""
    h, gain = found.h, found.bracket
    visits = sampled_visits(model, found.policy, operator.discount)
    states, places = np.unique(visits.states, return_inverse=True)
    shares = np.bincount(places, visits.mass)
    anchor, charge = int(states[shares.argmax()]), _WIDTHS * gain.width / shares.max()
    if charge > coarsest:
        return None
    below = h.copy()
    if not _pushed(operator, below, anchor, charge, gain):
        return None
    above = 2 * h - below
    if not _pushed(operator, above, anchor, -charge, gain):
        return None
    h -= h[anchor]
    errors = np.maximum(above - above[anchor] - h, h - (below - below[anchor]))
    errors += 8 * EPS * (np.abs(below) + abs(below[anchor]))
    kept, moves = reached_by(model, found.policy)
    if _has_a_choice(model, operator, h, kept, 2 * errors.max() + gain.width):
        return None  # another optimal policy may have a lower bias
    start = Initial(np.searchsorted(kept, [anchor]), np.ones(1))
    lift = 2 * np.abs(h[kept]).max() + errors.max()  # so that the tolerance is an absolute one
    mean = strategy.evaluate_chain(
        Chain(moves), h[kept] + lift, start, errors.max() / lift / 8
    ).bracket
    h -= mean.middle - lift
    return errors + (errors[kept].max() + mean.width + 4 * EPS * lift)


def _pushed(operator: Bellman, v: Vector, anchor: int, charge: float, gain: Bracket) -> bool:
    """Move v until, with a charge at the anchor, Tv − v lies wholly on that side of the gain."""
    residual, mixer = np.empty(len(v)), Anderson(operator.vectors, 3)
    for _ in range(_MOST_SWEEPS):
        rounding = operator.backup(v, out=residual).rounding
        residual[anchor] += charge
        low, high = residual.min(), residual.max()
        if low - rounding > gain.upper if charge > 0 else high + rounding < gain.lower:
            return True
        if high - low <= rounding:
            break
        mixer(v, residual, Bracket(low, high))
    return False


def _has_a_choice(model: Model, operator: Bellman, h: Vector, states: Ints, tie: float) -> bool:
    """Whether any of these states has two best actions that lead to different places."""
    q = operator.action_values(h, states)
    near = q <= q.min(axis=1, keepdims=True) + tie
    tied = np.flatnonzero(near.sum(axis=1) > 1)
    place, action = np.nonzero(near[tied])
    state, first = states[tied][place], near[tied].argmax(axis=1)[place]
    return bool((model.pair_transitions(state, action) != model.pair_transitions(state, first)).nnz)


POLISHING = Strategy[_Rough, Estimate](
    Method("core first", _from_the_core),
    Method("sweeps", _by_sweeps, _suits_sweeps, valid=lambda rough: rough.operator.rows is None),
    Method("policy-iteration", _by_policy_iteration),
)
