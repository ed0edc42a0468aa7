"""The steps of a solve or evaluation: validate, answer, measure the caps, bound a POMDP, warn."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mdp_core.model import Model
from mdp_core.model.kinds import ModelLike
from mdp_core.problem import Problem, built, require_options
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.errors import InputError
from mdp_core.solvers import finite, unconstrained
from mdp_core.solvers.constrained.pomdp import hidden_optimum
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.extrapolation import uninterrupted
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.pomdp.bounds import on_hidden_chain
from mdp_core.solvers.pomdp.search import EFFORT
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.initial_states import require_one_answer
from mdp_core.solvers.without_caps import untruncated
from mdp_core.truncation import choose_caps, watch
from mdp_core.truncation.cap_rules import can_grow
from mdp_core.truncation.larger_caps import step_share


def answered(
    task: Callable[..., Any], given: ModelLike, options: dict[str, Any], check_caps: bool, what: str
) -> Any:
    """`task` is `finite.optimum` or `finite.evaluation`."""
    began = time.perf_counter()
    if isinstance(given, list | tuple) and options.get("horizon") is None:
        options = options | {"horizon": len(given)}
    require_options(options)  # before a family is built
    model, has_open_caps = built(given)
    problem = Problem.of(task, model, options)
    if "exact" in problem.options and has_hidden_chain(model):
        raise InputError(
            "This POMDP reaches more beliefs than its model lists, so the model's fraction would "
            "not be the answer. Leave out exact, and give a small tol."
        )
    if "uncapped" in problem.options:
        result = untruncated(problem)
    else:
        result = problem.answer()
        if check_caps and result.converged:
            result = _with_caps_measured(problem, result, has_open_caps)
    require_one_answer(result)
    result = with_pomdp_bounds(result, problem.options)
    result.seconds = time.perf_counter() - began
    if result.stop is not Stop.UNSETTLED or result.untruncated:
        unconstrained.warn_unless_converged(result, what)
    if "truncation" in vars(result):
        watch(result)
    return result


def with_pomdp_bounds(result: Any, options: Mapping[str, Any]) -> Any:
    is_unbounded = result.untruncated and not math.isfinite(result.upper - result.lower)
    if not has_hidden_chain(result.model) or is_unbounded:
        return result
    found = on_hidden_chain(result, options, hidden_optimum)
    task, effort = partial(_then_hidden, result.problem.task), EFFORT * result.problem.effort
    found.problem = replace(result.problem, task=task, effort=effort)
    if "truncation" in vars(result) and found.stop is not Stop.INTERRUPTED:
        found.truncation = found.truncation  # measured now, unless the grid's serves
    return found


def _then_hidden(task: Callable[..., Any], model: Model, **options: Any) -> Any:
    return with_pomdp_bounds(task(model, **options), options)


def _with_caps_measured(problem: Problem, result: Any, has_open_caps: bool) -> Evaluation:
    once: Any = lambda work: work()  # noqa: E731
    if "mpi" in problem.options:  # one rank's work serves all
        from mdp_core.solvers.mpi.ranks import ranks_of

        once = ranks_of(problem.options["mpi"]).on_first
    try:
        effect = None
        if has_open_caps and problem.is_plain:
            result, _, effect = choose_caps(result, problem.options.get("progress"))
        elif has_open_caps:
            steps, effect = once(lambda: choose_caps(result)[1:])
            if steps:
                larger = problem.with_caps(step_share(result), steps, only_unset=True)
                result = larger.answer(**({"start": result} if "start" in larger.options else {}))
        result.truncation = effect or once(lambda: result.truncation)
    except KeyboardInterrupt:
        result.estimate = replace(result.estimate, stop=Stop.INTERRUPTED)
        return result
    if result.truncation.chosen and result.truncation.matters and result.converged:
        result.estimate = replace(result.estimate, stop=Stop.UNSETTLED)
    return result


def at_chosen_caps(given: ModelLike, criterion: Mapping[str, Any]) -> Any:
    """The model that a solve of `given` would answer for, if quick solves can tell."""
    model, has_open_caps = built(given)
    if not (has_open_caps and can_grow(canonicalise(model, **criterion)[0])):
        return model
    return choose_caps(uninterrupted(finite.optimum(model, **criterion))).result.problem.model
