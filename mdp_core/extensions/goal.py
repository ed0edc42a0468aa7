"""Total cost until a goal: the stochastic shortest path.

Bertsekas, Dynamic Programming and Optimal Control. The optimum is over the policies that reach
the goal with probability 1, so a cycle that costs nothing is no excuse for never arriving.
"""

import time
import warnings
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.base.errors import AccuracyWarning, ModelError
from mdp_core.base.numbers import EPS
from mdp_core.extensions.missing import note_left_out
from mdp_core.formats.export import as_mdp
from mdp_core.methods import rescue
from mdp_core.methods.certificate import certify_total
from mdp_core.methods.howard import rounds
from mdp_core.methods.stopping import Estimate, Stop
from mdp_core.model import MDP, Ints, Mask, Model
from mdp_core.model.goals import goal_states
from mdp_core.operators.bracket import AVERAGE
from mdp_core.operators.graph import end_components, nearing
from mdp_core.operators.rows import Choices, OneBlock
from mdp_core.solvers import Solution

_MOST_ITERATIONS = 10_000


@dataclass(eq=False, repr=False)
class TotalCost(Solution):
    """`value` and `h` are expected totals: infinite where no policy is sure to reach the goal."""

    goal: Any = None

    @property
    def is_average(self) -> bool:
        return False

    def polish(self) -> "TotalCost":
        return self

    def optimal(self, at: Any = None, tol: float | None = None) -> Mask:
        """In the goal, and where it is out of reach, every allowed action is as good as another."""
        at = np.arange(self.model.n_states) if at is None else np.asarray(at)
        idle = self.goal[at] | np.isinf(self.h[at])
        return np.where(idle[:, None], self.model.costs(at) < np.inf, super().optimal(at, tol))


def solve_until(model: Model, goal: Any, *, tol: float = 1e-8) -> TotalCost:
    """Optimise the expected total cost until the goal is first reached.

    `goal` is a state, a list of states, a predicate, a PRISM label, or text such as "jobs>=3".
    """
    began, mdp = time.perf_counter(), as_mdp(model)
    reached = goal_states(mdp.states, goal)
    safe, first = _sure_to_reach(mdp, reached)
    if (lost := mdp.initial.states[(first < 0)[mdp.initial.states]]).size:
        raise ModelError(
            f"From {mdp.states.describe(lost[0])}, no policy reaches the goal with probability 1, "
            "so the total is infinite. Add the dead ends to the goal, or use a discount."
        )
    open_ = (first >= 0) & ~reached
    rows = _stopped(mdp, open_, safe & open_[mdp.row_state])
    estimate = _least_totals(mdp, rows, open_, np.where(open_, mdp.row_action[first], 0), tol)
    idle = mdp.row_action[first.clip(min=mdp.first_row[:-1])]
    policy, values = np.where(open_, estimate.policy, idle), np.where(first < 0, np.inf, estimate.h)
    estimate = replace(estimate, h=values, policy=policy)
    note_left_out(
        mdp, reached, first < 0, lambda: end_components(mdp, ~reached[mdp.row_state])[0] >= 0
    )
    solution = TotalCost(mdp, None, estimate, time.perf_counter() - began, reached)
    if not solution.converged:
        warnings.warn(
            f"The total lies in [{solution.lower:.10g}, {solution.upper:.10g}]; rounding, or a "
            "cycle whose costs cancel, allows no narrower bracket.",
            AccuracyWarning,
            stacklevel=2,
        )
    return solution


def _sure_to_reach(mdp: MDP, goal: Mask) -> tuple[Mask, Ints]:
    """The rows that keep the goal certain, and for each state one that nears it (or −1)."""
    rows, hopeless = Choices.of(mdp), np.zeros(mdp.n_states, dtype=bool)
    while True:
        safe = (mdp.transitions @ hopeless == 0) & ~hopeless[mdp.row_state]
        steps, nearer = nearing(rows, safe, np.flatnonzero(goal))
        if np.array_equal(np.isinf(steps), hopeless):
            return safe, np.where(hopeless, -1, nearer)
        hopeless = np.isinf(steps)


def _stopped(mdp: MDP, open_: Mask, usable: Mask) -> Choices:
    """The usable rows of the open states. Every other state rests for free, as action 0."""
    kept, resting = np.flatnonzero(usable), np.flatnonzero(~open_)
    rests = sp.eye_array(mdp.n_states, format="csr")[resting]
    owner = np.concatenate((mdp.row_state[kept], resting))
    order = np.argsort(owner, kind="stable")
    action, cost = (np.append(x[kept], 0 * resting)[order] for x in (mdp.row_action, mdp.cost))
    transitions = sp.csr_array(sp.vstack([mdp.transitions[kept], rests], format="csr"))[order]
    first_row = np.searchsorted(owner[order], np.arange(mdp.n_states + 1))
    return Choices(first_row, action, transitions, cost)


def _least_totals(mdp: MDP, rows: Choices, open_: Mask, policy: Ints, tol: float) -> Estimate:
    """Policy iteration from a policy that arrives. Its gain is 0, and its h is the total.

    An action changes only for a clear gain, so the policy keeps arriving unless a cycle pays.
    """
    initial, method = mdp.initial, "policy-iteration"
    steps = islice(rounds(OneBlock(rows), AVERAGE, policy, detour=False), _MOST_ITERATIONS)
    for count, last in enumerate(steps, start=1):  # noqa: B007
        if (stuck := np.flatnonzero(open_ & (last.chain.classes >= 0))).size:
            better = "reward" if mdp.sign < 0 else "negative cost"
            raise ModelError(
                f"A cycle through {mdp.states.describe(stuck[0])} gathers {better} for as "
                "long as one likes, so the total has no optimum. Use a discount or the average."
            )
    paid = last.chain.paid(last.cost, initial, total=True)
    bracket = certify_total(rows, last, initial, tol, paid)
    h, policy, errors = last.h, last.policy, last.chain.errors(last.cost, last.gains, last.h)
    one_sign = not rows.cost.min() < 0 < rows.cost.max()
    if one_sign and not bracket.converged(tol, paid):
        exact = rescue.optimum(rows, policy, AVERAGE, initial, tol, total=True)
        if exact is not None:
            h, policy, bracket, paid = exact.h, exact.policy, exact.bracket, exact.paid
            method, errors = f"{method}, finished in rationals", 10 * EPS * len(h) * np.abs(h)
    stop = Stop.CONVERGED if bracket.converged(tol, paid) else Stop.ROUNDING
    return Estimate(h, policy, bracket, count, stop, method, None, errors)
