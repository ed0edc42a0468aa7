"""An optimum, or a policy's cost, in floating point, for a model and criterion that are posed."""

from collections.abc import Callable
from itertools import count
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import Model
from mdp_core.model.counts import Counts
from mdp_core.model.states import same_states
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import AVERAGE, Bracket
from mdp_core.problem import require_options
from mdp_core.problem.options import HasValues
from mdp_core.problem.stopping import Progress, Stopping
from mdp_core.reductions.symmetry import suits_counts, worthwhile_multisets
from mdp_core.runtime.errors import InputError, warn
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.criteria.criterion import Warm
from mdp_core.solvers.results.counted import lift_counts
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import Plan, PolicyLike, same_labels
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.results.symmetric import lift, lumped_start

TOL, MOST_ITERATIONS = 1e-8, 100_000
_Result = TypeVar("_Result", bound=Evaluation)


def optimum(
    model: Model,
    criterion: Criterion,
    method: str = "auto",
    tol: float = TOL,
    max_iterations: int = MOST_ITERATIONS,
    start: HasValues | ArrayLike | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    stopping = stopping_of(model, criterion, tol, max_iterations, progress)
    if criterion.is_long_run and suits_counts(model):
        counts = Counts(model)  # type: ignore[arg-type]
        start = lumped_start(counts.states, start)
        warm = _warm(counts, start)[0], None
        found = criterion.optimum(counts, stopping, method, warm)
        return lift_counts(Solution.of(counts, criterion, found, tol))
    multisets = worthwhile_multisets(model) if criterion.is_long_run else None
    if multisets is not None:
        model, start = multisets.lump(), lumped_start(multisets, start)
    found = criterion.optimum(model, stopping, method, _warm(model, start))
    solution = Solution.of(model, criterion, found, tol)
    return solution if multisets is None else lift(solution)


def evaluation(
    model: Model, criterion: Criterion, policy: PolicyLike, tol: float = TOL
) -> Evaluation:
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
    return Stopping(criterion.per_step, tol, max_iterations, reporter(progress, model.sign))


def reporter(
    progress: Callable[[Progress], None] | None, sign: int
) -> Callable[[Bracket, Vector], None]:
    iterations = count(1)

    def report(bracket: Bracket, h: Vector) -> None:
        if progress is not None:
            lower, upper = sorted((sign * bracket.lower, sign * bracket.upper))
            progress(Progress(next(iterations), lower, upper, h))

    return report


def _warm(model: Model, start: HasValues | ArrayLike | None) -> Warm:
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
    reusable = not model.is_matrix_free and same_labels(start.model, model) and policy.ndim == 1
    reusable = reusable and (model.flatten().row(np.arange(len(h)), policy) >= 0).all()
    return h, policy.copy() if reusable else None


def warn_unless_converged(result: _Result, what: str = "The solve") -> _Result:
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
    return result
