"""The `solve` and `evaluate` that users call: any model and criterion, with the caps watched."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mdp_core.base.errors import InputError, warn
from mdp_core.base.numbers import Number
from mdp_core.constrained.budgets import constrained_optimum
from mdp_core.criteria import pose
from mdp_core.methods.stopping import Progress, Stop
from mdp_core.model.caps import Posed, TruncationWarning, cap_values, caps_of, watch
from mdp_core.results.constrained import ConstrainedSolution
from mdp_core.results.evaluation import Evaluation
from mdp_core.results.exact import ExactEvaluation, ExactSolution
from mdp_core.results.solution import Solution
from mdp_core.solvers import plain
from mdp_core.solvers.exact import as_given, made_exact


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
    method: str = "auto",
    tol: float = 1e-8,
    max_iterations: int = 100_000,
    start: Any = None,
    progress: Callable[[Progress], None] | None = None,
    check_caps: bool = True,
) -> Solution:
    """Find an optimal policy, and bracket its cost from the initial state.

    The criterion is the long-run average, unless one of these is given:

    - `discount`, in [0, 1). In continuous time it is for a unit of time; or give `discount_rate`.
    - `horizon`, a number of stages. `terminal` gives final costs (a function, mapping or array),
      and `model` may be a list of models or a function of the stage.
    - `until`, a goal: a state, a list of states, a predicate, a label, or text such as "jobs>=3".
    - `reach`, a goal whose probability is maximised; or minimised, with `maximise=False`.
    - `total=True`, for the sum over all time.

    `subject_to` maps cost parts to limits, under the same criterion; the other parts are optimised,
    or the one that `objective` names. With `exact`, the answer is a fraction.

    `method` is "auto", "rvi", "policy-iteration" or "lp". The solve ends when the bracket's width
    is within `tol` of its size; if it ends otherwise, on Ctrl-C too, it warns and returns the
    bracket so far. `start` is an earlier solution or its `h`. `progress` is called each iteration.
    It also warns if a declared cap shapes the answer, unless `check_caps` is false.
    """
    began = time.perf_counter()
    asked = {
        "discount": discount, "discount_rate": discount_rate, "horizon": horizon,
        "terminal": terminal, "until": until, "reach": reach, "maximise": maximise, "total": total,
    }  # fmt: skip
    finite, criterion = pose(model, **asked)
    result: Any
    if subject_to is not None:
        if exact or method != "auto" or start is not None:
            raise InputError(
                "Limits are met by column generation, in floating point: drop exact, method "
                "and start."
            )
        result = constrained_optimum(finite, criterion, subject_to, objective)
    elif objective is not None:
        raise InputError("objective goes with subject_to.")
    else:
        numbers = as_given(finite) if exact else None
        result = plain.optimum(finite, criterion, method, tol, max_iterations, start, progress)
        if exact and result.stop is not Stop.INTERRUPTED:
            result = made_exact(result, numbers)
    again = partial(solve, **asked, subject_to=subject_to, objective=objective, check_caps=False)
    return _finished(result, Posed(model, again), began, "The solve", check_caps)


def evaluate(
    model: Any,
    policy: Any,
    *,
    exact: bool = False,
    tol: float = 1e-8,
    check_caps: bool = True,
    **criterion: Any,
) -> Evaluation:
    """Bracket a policy's cost from the initial state, under a criterion as `solve` takes it.

    `policy` is a function or mapping from a state to an action or to {action: probability}; a
    solution or its policy; an action number for each state; or a (states, actions) array. Over a
    horizon it may be a list of such, one for each stage, or a result of the same horizon.
    """
    began = time.perf_counter()
    finite, posed = pose(model, **criterion)
    numbers = as_given(finite) if exact else None
    result = plain.evaluation(finite, posed, policy, tol)
    result = made_exact(result, numbers) if exact else result
    again = partial(evaluate, policy=policy, check_caps=False, **criterion)
    return _finished(result, Posed(model, again), began, "The evaluation", check_caps)


def _finished(result: Any, posed: Posed, began: float, what: str, check_caps: bool) -> Any:
    result.posed, result.seconds = posed, time.perf_counter() - began
    plain.warn_unless_converged(result, what)
    if check_caps and result.converged:
        watch(result)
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
    is_long_run = all(options.get(name) is None for name in ("horizon", "until", "reach"))
    found: Any = solve(model, exact=True, start=start if is_long_run else None, **options)
    return found


def evaluate_exact(model: Any, policy: Any, **options: Any) -> ExactEvaluation:
    """A policy's gain or value as a fraction: `evaluate(exact=True)`."""
    found: Any = evaluate(model, policy, exact=True, **options)
    return found


def grow_caps(
    model: Any, *, tol: float = 1e-6, max_states: int = 2_000_000, **options: Any
) -> Solution:
    """Solve with caps half as large again, until the answer and the policy settle.

    They have settled when the gain (or value) moves by under `tol`, relatively, and the actions
    taken in the lower half of each capped range, so the thresholds there, stay optimal. If they
    do not, it warns, and the result has not `converged`. `options` go to `solve`.
    """
    options |= {"tol": min(tol / 10, 1e-8), "check_caps": False}
    solution, answers = solve(model, **options), []
    if not (caps := len(caps_of(solution.model))):
        raise InputError(
            'The model declares no caps. Make it with @family(caps={"age": "cap"}), which says '
            "that the parameter cap truncates the variable age."
        )
    while True:
        answers.append(f"{float(solution.answer):.8g}")
        if solution.model.n_states * 1.5**caps > max_states:
            why = f"Larger caps would pass {max_states:,} states: raise max_states."
            break
        try:
            assert solution.posed is not None
            before, solution = solution, solve(solution.posed.larger(0.5), **options)
        except InputError as error:
            why = f"At larger caps: {error}"
            break
        if _settled(before, solution, tol):
            return solution
    warn(
        f"The answer does not settle: it went {', '.join(answers[-4:])}, and had not settled at "
        f"{cap_values(solution.model)}. Without the caps it may be infinite. {why}",
        TruncationWarning,
    )
    solution.estimate = replace(solution.estimate, stop=Stop.UNSETTLED)
    return solution


def _settled(before: Evaluation, after: Evaluation, tol: float) -> bool:
    a, b = (float((result.excess or result).answer) for result in (before, after))
    if not (
        before.converged and after.converged and (a == b or abs(a - b) <= tol * max(abs(a), abs(b)))
    ):
        return False
    if before.estimate.policy is None or after.estimate.policy is None:  # only a mix attains it
        return True
    small, large = before.model, after.model
    inner = np.ones(small.n_states, dtype=bool)
    for variable, cap in caps_of(small).items():
        inner &= small.states.column(variable) <= cap.value / 2
    if (idle := before.criterion.idle(before.estimate)) is not None:
        inner &= ~idle
    shared = [s for s in np.flatnonzero(inner) if small.states[s] in large.states]
    there = np.array([large.states.index(small.states[s]) for s in shared], dtype=np.int64)
    taken = [large.action_number(small.actions[a]) for a in before.policy.actions_taken[shared]]
    own = after.basis.excess or after.basis
    q, slack = own.q(there), tol * np.maximum(abs(float(own.answer)), np.abs(own.h[there]))
    return bool((q[np.arange(len(there)), taken] <= q.min(axis=1) + slack).all())
