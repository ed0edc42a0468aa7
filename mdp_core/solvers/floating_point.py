"""`solve` and `evaluate` in floating point, with no limits and no look at the caps."""

import time
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from mdp_core.model import Model
from mdp_core.model.states import same_states
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import AVERAGE, Bracket
from mdp_core.problem import Problem, require_options, with_stated_discount
from mdp_core.problem.stopping import Progress, Stopping
from mdp_core.runtime.errors import InputError, warn
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.criteria import Criterion, pose
from mdp_core.solvers.criteria.criterion import Warm
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import Plan, same_labels
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.results.symmetric import lift, lumped_start, worthwhile_multisets


def solve(
    model: Any,
    *,
    method: str = "auto",
    tol: float = 1e-8,
    max_iterations: int = 100_000,
    start: Any = None,
    progress: Callable[[Progress], None] | None = None,
    **criterion: Any,
) -> Solution:
    began, criterion = time.perf_counter(), with_stated_discount(model, criterion)
    solution = optimum(*pose(model, **criterion), method, tol, max_iterations, start, progress)
    solution.problem = Problem.of(solve, model, criterion)
    solution.seconds = time.perf_counter() - began
    warn_unless_converged(solution, "The solve")
    return solution


def optimum(
    model: Model,
    criterion: Criterion,
    method: str = "auto",
    tol: float = 1e-8,
    max_iterations: int = 100_000,
    start: Any = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """The solution of a problem that is posed already, without a warning."""
    stopping = stopping_of(model, criterion, tol, max_iterations, progress)
    multisets = worthwhile_multisets(model) if criterion.is_long_run else None
    if multisets is not None:
        model, start = multisets.lump(), lumped_start(multisets, start)
    found = criterion.optimum(model, stopping, method, _warm(model, start))
    solution = Solution.of(model, criterion, found, tol)
    return solution if multisets is None else lift(solution)


def evaluate(model: Any, policy: Any, *, tol: float = 1e-8, **criterion: Any) -> Evaluation:
    began, criterion = time.perf_counter(), with_stated_discount(model, criterion)
    result = evaluation(*pose(model, **criterion), policy, tol)
    result.problem = Problem.of(evaluate, model, criterion | {"policy": policy})
    result.seconds = time.perf_counter() - began
    warn_unless_converged(result, "The evaluation")
    return result


def evaluation(model: Model, criterion: Criterion, policy: Any, tol: float = 1e-8) -> Evaluation:
    """A policy's cost in a problem that is posed already, without a warning."""
    require_options({"tol": tol})
    bellman(model, criterion.per_step).require_room("policy-iteration")
    plan = Plan(policy, criterion.horizon)
    criterion = criterion.following(plan)
    return Evaluation.of(model, criterion, criterion.evaluation(model, plan(0, model), tol), tol)


def stopping_of(
    model: Model,
    criterion: Criterion,
    tol: float,
    max_iterations: int,
    progress: Callable[[Progress], None] | None,
) -> Stopping:
    require_options({"tol": tol, "max_iterations": max_iterations})
    return Stopping(criterion.per_step, tol, max_iterations, _reporter(progress, model.sign))


def _reporter(
    progress: Callable[[Progress], None] | None, sign: int
) -> Callable[[Bracket, Vector], None]:
    iterations = count(1)

    def report(bracket: Bracket, h: Vector) -> None:
        if progress is not None:
            lower, upper = sorted((sign * bracket.lower, sign * bracket.upper))
            progress(Progress(next(iterations), lower, upper, h))

    return report


def _warm(model: Model, start: Any) -> Warm:
    """Values for this model from an earlier solution, matched by state, and its policy if valid."""
    if start is None:
        return None, None
    if not isinstance(start, Evaluation):
        h = np.array(start, dtype=np.float64)
        if h.shape != (model.n_states,) or not np.isfinite(h).all():
            raise InputError(f"start must be a solution, or {model.n_states:,} finite numbers.")
        return h, None
    bellman(model, AVERAGE).require_room("auto")
    h = np.nan_to_num(start.h, posinf=0, neginf=0)
    if not same_states(start.model.states, model.states):
        known = start.model.states.places_of(model.states)
        # A new state borrows from the known one before it: under a raised cap, its neighbour.
        lender = np.maximum.accumulate(np.where(known >= 0, np.arange(len(known)), 0))
        return h[known[lender]], None
    policy = start.policy.table
    reusable = not model.is_joint and same_labels(start.model, model) and policy.ndim == 1
    reusable = reusable and (model.flatten().row(np.arange(len(h)), policy) >= 0).all()
    return h, policy.copy() if reusable else None


def warn_unless_converged(result: Evaluation, what: str) -> None:
    if not result.converged:
        why = (
            f": {result.pomdp_bounds.reason}"
            if result.pomdp_bounds and not result.pomdp_bounds.is_answer
            else ""
        )
        warn(
            f"{what} did not converge: {result.stop.value}{why}. "
            f"The answer lies in [{result.lower:.10g}, {result.upper:.10g}]."
        )
    elif result.gains_differ and not result.estimate.accurate:
        warn(
            "The bracket holds, but the gains of other states may be inaccurate: some take too "
            "long to leave for floating point. Use exact arithmetic for them."
        )
