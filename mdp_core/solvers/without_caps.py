"""The answer for a model without its caps: by Lyapunov bounds, or else from growing caps."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from mdp_core.model.kinds import Listed
from mdp_core.problem import Problem
from mdp_core.problem.options import criterion_options
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.constrained.column_generation import NARROW
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.extrapolation import estimated, same_solution, uninterrupted
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.unconstrained import TOL
from mdp_core.truncation.to_tolerance import (
    FINEST,
    MOST_STATES,
    Grown,
    grow,
    require_caps,
    uncapped_tol,
)


def grown_to(problem: Problem, tol: float, max_states: int, **how: Any) -> Grown:
    options = {name: x for name, x in problem.options.items() if name != "uncapped"}
    options |= {} if "subject_to" in options else {"tol": min(tol / 10, TOL)}

    def solved(model: Listed) -> Evaluation:
        result: Evaluation = uninterrupted(problem.task(model, **options))
        assert result.problem is not None
        options.update(result.problem.options)  # a ready-made policy is made again from here on
        options.update({"start": result} if "start" in options else {})
        return result

    return grow(problem.model, solved, partial(same_solution, tol=tol), max_states, **how)


def untruncated(problem: Problem) -> Evaluation:
    from mdp_core.solvers.lyapunov.untruncated import proved, unproved

    posed: Callable[[Any], Any] = partial(canonicalise, **criterion_options(problem.options))
    options = problem.options
    finite, criterion = posed(problem.model)
    require_caps(finite)
    tol, limited = uncapped_tol(options.get("tol")), "subject_to" in options
    found: Any = unproved("only an average or discounted optimum without limits is")
    if criterion.is_long_run and not limited and "policy" not in options:
        found = proved(problem.model, posed, finite, criterion, tol, options.get("progress"))
    if not isinstance(found, str):
        return found

    def from_start(result: Solution) -> bool:
        return not result.is_average or result.gains_differ

    # The bracket reaches a last move to each side of the last solve's own.
    grown = grown_to(problem, max(tol / 3, FINEST), MOST_STATES // 20, from_start=from_start)
    if len(grown.answers) < 2 and "policy" in options:
        raise InputError(
            f"The policy's cost could not be found with larger caps. {grown.why} Give the policy "
            "as a function of the state."
        )
    result: Solution = estimated(grown, found)
    bracket, reached = result.estimate.bracket, NARROW if limited else 3 * FINEST
    if grown.why is None and tol < reached and not bracket.meets(tol):
        result.estimate = replace(result.estimate, stop=Stop.ROUNDING)
    return result
