"""The answer for one finite model, with no look at its caps: which solver takes which problem."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

from mdp_core.model import Model
from mdp_core.model.kinds import ModelLike
from mdp_core.problem import Problem
from mdp_core.problem.options import criterion_options
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers import unconstrained
from mdp_core.solvers.constrained.column_generation import NARROW
from mdp_core.solvers.constrained.optimum import constrained_optimum
from mdp_core.solvers.criteria import Criterion, canonicalise
from mdp_core.solvers.exact import as_given, made_exact
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyLike, PolicyMaker
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.unconstrained import MOST_ITERATIONS, TOL

_CHAINS = 4  # tuned: solves of a coupled model that take as long as writing out a policy's chain


class _Canonical(NamedTuple):
    model: Model
    criterion: Criterion
    options: Mapping[str, Any]
    tol: float
    max_iterations: int


def _across_ranks(given: _Canonical) -> Solution:
    from mdp_core.solvers.mpi import ranks, solve

    model, criterion, options, tol, most = given
    start, progress = options.get("start"), options.get("progress")
    return solve.optimum(
        model, criterion, ranks.ranks_of(options["mpi"]), tol, most, start, progress
    )


def _constrained(given: _Canonical) -> Evaluation:
    model, criterion, options, tol, most = given
    stopping = unconstrained.stopping_of(model, criterion, tol, most, options.get("progress"))
    constraints = options["subject_to"], options.get("objective")
    return constrained_optimum(model, criterion, *constraints, stopping)


def _in_floats(given: _Canonical) -> Solution:
    model, criterion, options, tol, most = given
    method, start = options.get("method", "auto"), options.get("start")
    return unconstrained.optimum(
        model, criterion, method, tol, most, start, options.get("progress")
    )


def _in_rationals(given: _Canonical) -> Solution:
    numbers, rough = as_given(given.model), _in_floats(given)
    is_cut_short = rough.stop is Stop.LIMIT and "max_iterations" in given.options
    return rough if rough.stop is Stop.INTERRUPTED or is_cut_short else made_exact(rough, numbers)


SOLVERS = Strategy[_Canonical, Evaluation](
    Method("mpi", _across_ranks, valid=lambda given: "mpi" in given.options),
    Method("column generation", _constrained, valid=lambda given: "subject_to" in given.options),
    Method("rationals", _in_rationals, valid=lambda given: "exact" in given.options),
    Method("floats", _in_floats),
)


def optimum(model: ModelLike, **options: Any) -> Solution:
    """`options` are those of `solve`. It warns of nothing."""
    began, problem = time.perf_counter(), Problem.of(optimum, model, options)
    given = problem.options
    tol = given.get("tol", NARROW if "subject_to" in given else TOL)
    most = given.get("max_iterations", MOST_ITERATIONS)
    result = SOLVERS.run(
        _Canonical(*canonicalise(model, **criterion_options(given)), given, tol, most)
    )
    result.problem, result.seconds = problem.plain(), time.perf_counter() - began
    return cast(Solution, result)  # a constrained one lacks only what needs the optimal values


def evaluation(model: ModelLike, policy: PolicyLike, **options: Any) -> Evaluation:
    """`options` are those of `evaluate`. It warns of nothing."""
    began = time.perf_counter()
    problem = Problem.of(evaluation, model, options | {"policy": PolicyMaker.of(policy)})
    given = problem.options
    finite, criterion = canonicalise(model, **criterion_options(given))
    numbers = as_given(finite) if "exact" in given else None
    own = policy.make(model) if isinstance(policy, PolicyMaker) else policy
    result = unconstrained.evaluation(finite, criterion, own, given.get("tol", TOL))
    result = made_exact(result, numbers) if numbers else result
    effort = problem.effort * (_CHAINS if finite.is_matrix_free else 1)
    result.problem = replace(problem.plain(), effort=effort)
    result.seconds = time.perf_counter() - began
    return result
