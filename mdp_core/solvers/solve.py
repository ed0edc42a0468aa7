"""The `solve` and `evaluate` that users call: any model and criterion, with the caps watched."""

import inspect
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from mdp_core.problem import Problem, built, require_options
from mdp_core.problem.options import given_options
from mdp_core.problem.stopping import Progress, Stop
from mdp_core.runtime.errors import InputError, TruncationWarning, warn
from mdp_core.runtime.numbers import Number
from mdp_core.solvers import floating_point
from mdp_core.solvers.constrained.column_generation import NARROW
from mdp_core.solvers.constrained.optimum import constrained_optimum
from mdp_core.solvers.constrained.pomdp import hidden_optimum
from mdp_core.solvers.criteria import OPTIONS, kind_of, pose
from mdp_core.solvers.exact import as_given, made_exact
from mdp_core.solvers.extrapolation import estimated, same_solution, uninterrupted
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.pomdp.bounds import on_hidden_chain
from mdp_core.solvers.pomdp.search import EFFORT
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.exact import ExactEvaluation, ExactSolution
from mdp_core.solvers.results.initial_states import require_one_answer
from mdp_core.solvers.results.policy import PolicyMaker
from mdp_core.solvers.results.solution import Solution
from mdp_core.truncation import choose_caps, watch
from mdp_core.truncation.larger_caps import step_share
from mdp_core.truncation.measuring import can_grow
from mdp_core.truncation.to_tolerance import (
    FINEST,
    MOST_STATES,
    Grown,
    grow,
    require_caps,
    uncapped_tol,
)

_TOL, _MOST_ITERATIONS = 1e-8, 100_000
_CHAINS = 4  # tuned: solves of a coupled model that take as long as writing out a policy's chain


def solve(
    model: Any,
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    horizon: int | None = None,
    terminal: Any = None,
    until: Any = None,
    reach: Any = None,
    maximise: bool | None = None,
    total: bool = False,
    subject_to: Mapping[str, float] | None = None,
    objective: str | None = None,
    exact: bool = False,
    uncapped: bool = False,
    method: str = "auto",
    tol: float | None = None,
    max_iterations: int | None = None,
    start: Any = None,
    progress: Callable[[Progress], None] | None = None,
    check_caps: bool = True,
    mpi: Any = False,
) -> Solution:
    """Find an optimal policy, and bracket its cost from the initial state.

    `model` may be a family, or a `functools.partial` of one. The caps that it leaves unset are then
    raised until the answer settles.

    The criterion is the long-run average, unless one of these is given:

    - `discount`, in [0, 1). In continuous time it is for a unit of time; or give `discount_rate`.
    - `horizon`, a number of stages. `terminal` gives final costs (a function, mapping or array),
      and `model` may be a list of models or a function of the stage.
    - `until`, a goal: a state, a list of states, a predicate, a label, or text such as "jobs>=3".
    - `reach`, a goal whose probability is maximised; or minimised, with `maximise=False`.
    - `total=True`, for the sum over all time.

    `subject_to` maps cost parts to limits, under the same criterion; the other parts are optimised,
    or the one that `objective` names. With `exact`, the answer is a fraction. With `uncapped`, it
    is for the model with its declared caps removed, and its `evidence` says whether that is proved.

    `method` is "auto", "rvi", "policy-iteration" or "lp". The solve ends when the bracket's width
    is within `tol` of its size: by default 1e-8, or 1e-7 with limits or `uncapped`, and 1e-3 for a
    POMDP. If it ends otherwise, on Ctrl-C or after `max_iterations`, it warns and returns the
    bracket so far. `start` is an earlier solution or its `h`. `progress` is called each iteration.
    What declared caps do to the answer is measured, as its `truncation`, unless `check_caps` is
    false.

    With `mpi`, True or a communicator, all its ranks make this call and share the work.
    """
    options = {name: x for name, x in locals().items() if name not in ("model", "check_caps")}
    found: Solution = _answered(_optimum, model, options, check_caps, "The solve")
    return found


def evaluate(
    model: Any,
    policy: Any,
    *,
    exact: bool = False,
    uncapped: bool = False,
    tol: float | None = None,
    check_caps: bool = True,
    **criterion: Any,
) -> Evaluation:
    """Bracket a policy's cost from the initial state. The rest is as `solve` takes it.

    `policy` is a function or mapping from a state to an action or to {action: probability}; a
    solution or its policy; an action number for each state; or a (states, actions) array. Over a
    horizon it may be a list of such, one for each stage, or a result of the same horizon.
    """
    kind_of(criterion | ({"horizon": len(model)} if isinstance(model, list | tuple) else {}))
    options = criterion | {"policy": policy, "exact": exact, "uncapped": uncapped, "tol": tol}
    found: Evaluation = _answered(_evaluation, model, options, check_caps, "The evaluation")
    return found


def _answered(
    task: Callable[..., Any], given: Any, options: dict[str, Any], check_caps: bool, what: str
) -> Any:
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
        result = _uncapped(problem)
    else:
        result = problem.answer()
        if check_caps and result.converged:
            result = _with_caps_measured(problem, result, has_open_caps)
    require_one_answer(result)
    result = _on_hidden_chain(result, problem.options)
    result.seconds = time.perf_counter() - began
    if result.stop is not Stop.UNSETTLED or result.untruncated:
        floating_point.warn_unless_converged(result, what)
    if "truncation" in vars(result):
        watch(result)
    return result


def _on_hidden_chain(result: Any, options: Mapping[str, Any]) -> Any:
    is_unbounded = result.untruncated and not math.isfinite(result.upper - result.lower)
    if not has_hidden_chain(result.model) or is_unbounded:
        return result
    found = on_hidden_chain(result, options, hidden_optimum)
    task, effort = partial(_then_hidden, result.problem.task), EFFORT * result.problem.effort
    found.problem = replace(result.problem, task=task, effort=effort)
    if "truncation" in vars(result) and found.stop is not Stop.INTERRUPTED:
        found.truncation = found.truncation  # measured now, unless the grid's serves
    return found


def _then_hidden(task: Callable[..., Any], model: Any, **options: Any) -> Any:
    return _on_hidden_chain(task(model, **options), options)


def _with_caps_measured(problem: Problem, result: Any, has_open_caps: bool) -> Any:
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


def at_chosen_caps(given: Any, criterion: Mapping[str, Any]) -> Any:
    """The model that a solve of `given` would answer for, if quick solves can tell."""
    model, has_open_caps = built(given)
    if not (has_open_caps and can_grow(pose(model, **criterion)[0])):
        return model
    return choose_caps(uninterrupted(_optimum(model, **criterion))).result.problem.model


def _criterion(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in OPTIONS if name in options}


def _optimum(model: Any, **options: Any) -> Solution:
    finite, criterion = pose(model, **_criterion(options))
    tol = options.get("tol", NARROW if "subject_to" in options else _TOL)
    most, progress = options.get("max_iterations", _MOST_ITERATIONS), options.get("progress")
    result: Any
    if "mpi" in options:
        from mdp_core.solvers.mpi.ranks import ranks_of
        from mdp_core.solvers.mpi.solve import optimum

        ranks = ranks_of(options["mpi"])
        result = optimum(finite, criterion, ranks, tol, most, options.get("start"), progress)
    elif "subject_to" in options:
        stopping = floating_point.stopping_of(finite, criterion, tol, most, progress)
        limits = options["subject_to"], options.get("objective")
        result = constrained_optimum(finite, criterion, *limits, stopping)
    else:
        numbers = as_given(finite) if "exact" in options else None
        method, start = options.get("method", "auto"), options.get("start")
        result = floating_point.optimum(finite, criterion, method, tol, most, start, progress)
        is_cut_short = result.stop is Stop.LIMIT and "max_iterations" in options
        if numbers and result.stop is not Stop.INTERRUPTED and not is_cut_short:
            result = made_exact(result, numbers)
    result.problem = Problem.of(_optimum, model, options).plain()
    return result


def _evaluation(model: Any, policy: Any, **options: Any) -> Evaluation:
    finite, criterion = pose(model, **_criterion(options))
    numbers = as_given(finite) if "exact" in options else None
    own = policy.make(model) if isinstance(policy, PolicyMaker) else policy
    result = floating_point.evaluation(finite, criterion, own, options.get("tol", _TOL))
    result = made_exact(result, numbers) if numbers else result
    problem = Problem.of(_evaluation, model, options | {"policy": PolicyMaker.of(policy)}).plain()
    result.problem = replace(problem, effort=problem.effort * (_CHAINS if finite.is_joint else 1))
    return result


def solve_until(model: Any, goal: Any, *, tol: float = 1e-8) -> Solution:
    """Optimise the expected total cost until the goal is first reached: `solve(until=goal)`."""
    if goal is None:  # a state may be called None
        goal = [None]
    return solve(model, until=goal, tol=tol)


def solve_constrained(
    model: Any, subject_to: Mapping[str, float], *, objective: str | None = None, **options: Any
) -> ConstrainedSolution:
    """Optimise `objective`, with each part at most its limit: `solve(subject_to=...)`."""
    found: Any = solve(model, subject_to=subject_to or {}, objective=objective, **options)
    return found


def solve_exact(model: Any, *, start: Any = None, **options: Any) -> ExactSolution:
    """The optimal gain or value as a fraction: `solve(exact=True)`."""
    found: Any = solve(model, exact=True, start=start, **options)
    return found


def evaluate_exact(model: Any, policy: Any, **options: Any) -> ExactEvaluation:
    """A policy's gain or value as a fraction: `evaluate(exact=True)`."""
    found: Any = evaluate(model, policy, exact=True, **options)
    return found


def grow_caps(
    model: Any, *, tol: float = 1e-6, max_states: int = MOST_STATES, **options: Any
) -> Solution:
    """Solve with caps half as large again, until the answer and the policy settle.

    They have settled when the gain (or value) moves by under `tol`, relatively, and the actions
    taken in the lower half of each capped range, so the thresholds there, stay optimal. If they
    do not, it warns, and the result has not `converged`. `options` go to `solve`.
    """
    inspect.signature(solve).bind(model, **options)
    require_options(options | {"grow_caps": True, "tol": tol})
    grown = _grown(Problem.of(_optimum, built(model)[0], options), tol, max_states)
    result: Solution = _on_hidden_chain(grown.result, given_options(options))
    if grown.why is not None:
        warn(grown.unsettled, TruncationWarning)
        result.estimate = replace(result.estimate, stop=Stop.UNSETTLED)
    elif result.pomdp_bounds is not None:
        floating_point.warn_unless_converged(result, "The solve")
    return result


def _grown(problem: Problem, tol: float, max_states: int, **how: Any) -> Grown:
    options = {name: x for name, x in problem.options.items() if name != "uncapped"}
    options |= {} if "subject_to" in options else {"tol": min(tol / 10, _TOL)}

    def solved(model: Any) -> Evaluation:
        result: Evaluation = uninterrupted(problem.task(model, **options))
        assert result.problem is not None
        options.update(result.problem.options)  # a ready-made policy is made again from here on
        options.update({"start": result} if "start" in options else {})
        return result

    return grow(problem.model, solved, partial(same_solution, tol=tol), max_states, **how)


def _uncapped(problem: Problem) -> Evaluation:
    from mdp_core.solvers.lyapunov.untruncated import proved, unproved

    posed: Callable[[Any], Any] = partial(pose, **_criterion(problem.options))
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
    grown = _grown(problem, max(tol / 3, FINEST), MOST_STATES // 20, from_start=from_start)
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
