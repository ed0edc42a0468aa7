"""The least total until a goal: the stochastic shortest path.

Bertsekas, Dynamic Programming and Optimal Control. The optimum is over the policies that reach
the goal with probability 1, so a cycle that costs nothing is no excuse for never arriving.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP
from mdp_core.operators.bracket import AVERAGE, UNKNOWN
from mdp_core.operators.graph import towards
from mdp_core.operators.sparse_rows import Choices, OneBlock
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import EPS, Mask
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers.methods import exact_fallback
from mdp_core.solvers.methods.error_bounds import certify_total
from mdp_core.solvers.methods.howard import rounds
from mdp_core.solvers.methods.topological_value_iteration import topological_totals

_MOST_ITERATIONS = 10_000
_SMALL = 5000  # states, up to which policy iteration is quick, and gives more digits. Tuned


class _Target(NamedTuple):
    mdp: MDP
    goal: Mask
    stopping: Stopping


def _stopped(mdp: MDP, open_: Mask) -> Choices:
    """The rows of the open states. Every other state rests for free, as action 0."""
    kept, resting = np.flatnonzero(open_[mdp.row_state]), np.flatnonzero(~open_)
    rests = sp.eye_array(mdp.n_states, format="csr")[resting]
    owner = np.concatenate((mdp.row_state[kept], resting))
    order = np.argsort(owner, kind="stable")
    action = np.append(mdp.row_action[kept], 0 * resting)[order]
    cost = np.append(mdp.cost[kept], np.zeros(len(resting)))[order]
    transitions = sp.csr_array(sp.vstack([mdp.transitions[kept], rests], format="csr"))[order]
    first_row = np.searchsorted(owner[order], np.arange(mdp.n_states + 1))
    return Choices(first_row, action, transitions, cost)


def least_totals(mdp: MDP, goal: Mask, stopping: Stopping) -> Estimate:
    """Every state must be able to reach the goal surely."""
    return SHORTEST_PATH.run(_Target(mdp, goal, stopping))


def _topologically(task: _Target) -> Estimate | None:
    mdp, goal, stopping = task
    if found := topological_totals(Choices.of(mdp), goal, mdp.initial, stopping.tol):
        stopping.report(found.bracket, found.h)
    return found


def _by_policy_iteration(task: _Target) -> Estimate:
    """Policy iteration from a policy that arrives. Its gain is 0, and its h is the total.

    An action changes only for a clear gain, so the policy keeps arriving unless a cycle pays.
    """
    mdp, goal, stopping = task
    initial, detail, tol, open_ = mdp.initial, "", stopping.tol, ~goal
    policy = np.where(goal, 0, mdp.row_action[towards(mdp, open_[mdp.row_state], goal)])
    rows = _stopped(mdp, open_)
    last, count, stop = None, 0, Stop.ROUNDING
    try:
        for count, last in enumerate(rounds(OneBlock(rows), AVERAGE, policy, detour=False), 1):
            if (stuck := np.flatnonzero(open_ & (last.chain.classes >= 0))).size:
                better = "reward" if mdp.sign < 0 else "negative cost"
                raise ModelError(
                    f"A cycle through {mdp.states.describe(stuck[0])} gathers {better} for as "
                    "long as one likes, so the total has no optimum. Use a discount or the average."
                )
            stopping.report(UNKNOWN, last.h)
            if count >= min(stopping.max_iterations, _MOST_ITERATIONS):
                stop = Stop.LIMIT
                break
    except KeyboardInterrupt:
        if last is None:
            raise
        stop = Stop.INTERRUPTED
    assert last is not None
    paid = last.chain.paid(last.cost, initial, total=True)
    bracket = certify_total(rows, last, initial, tol, paid)
    h, policy, errors = last.h, last.policy, last.chain.errors(last.cost, last.gains, last.h)
    one_sign = not rows.cost.min() < 0 < rows.cost.max()
    if one_sign and stop is Stop.ROUNDING and not bracket.converged(tol, paid):
        exact = exact_fallback.optimum(rows, policy, AVERAGE, initial, tol, total=True)
        if exact is not None:
            h, policy, bracket, paid = exact.h, exact.policy, exact.bracket, exact.paid
            detail, errors = exact_fallback.DETAIL, 10 * EPS * len(h) * np.abs(h)
    stop = Stop.CONVERGED if bracket.converged(tol, paid) else stop
    return Estimate(
        h, policy, bracket, count, stop, "policy-iteration", h_errors=errors, detail=detail
    )


SHORTEST_PATH = Strategy[_Target, Estimate](
    Method("topological sweeps", _topologically, suits=lambda task: task.mdp.n_states > _SMALL),
    Method("policy-iteration", _by_policy_iteration),
)
