"""Iterate only on a closed set of states, the core, and reach the transient ones in one pass."""

from collections.abc import Callable
from dataclasses import replace

from mdp_core.operators.bellman import Bellman, bellman
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.numbers import Vector

Sweeps = Callable[[Bellman, Stopping, Vector], Estimate]


def core_first(sweeps: Sweeps, operator: Bellman, stopping: Stopping, h: Vector) -> Estimate | None:
    """`sweeps` on the core, if there is one; and on the whole, if that does not settle it."""
    if (core := operator.core()) is None:
        return None
    factor, termination = stopping.discount

    def report(bracket: Bracket, own: Vector) -> None:
        h[core.states] = own
        stopping.report(bracket, h)

    found = sweeps(
        bellman(core.model, stopping.discount), replace(stopping, report=report), h[core.states]
    )
    h[core.states] = found.h
    gain = 0.0 if termination else found.bracket.middle
    policy, error = core.extend(h, found.policy, factor, gain)
    # The core is closed. Under a discount it holds the start, and under the average every policy
    # soon enters it: so its bracket is the whole model's.
    (lower, upper, rounding), error = found.bracket, error / (termination or 1)
    is_coarse = False
    if found.stop is Stop.CONVERGED and error > upper - lower:  # the width speaks for all of h
        found = replace(found, bracket=Bracket(lower - error, upper + error, rounding + error))
        is_coarse = not found.bracket.meets(stopping.tol)
    # A small core gives up early, counting on a policy iteration for which the whole is too large.
    if not (is_coarse or (found.stop is Stop.STALLED and not operator.can_be_whole)):
        found = replace(found, h=h, policy=policy)
        return found.noting(f" on {len(core.states):,} states, then one pass")
    h -= h[0]
    return sweeps(operator, stopping, h).after(found.noting(f" on {len(core.states):,} states"))
