"""The `solve` and `evaluate` that users call: any model and criterion, with the caps watched."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from mdp_core.model.kinds import ModelLike
from mdp_core.problem import Problem, built, require_options
from mdp_core.problem.options import (
    CriterionOptions,
    Goal,
    HasValues,
    SolveOptions,
    Terminal,
    given_options,
)
from mdp_core.problem.stopping import Progress, Stop
from mdp_core.runtime.errors import TruncationWarning, warn
from mdp_core.runtime.numbers import Number
from mdp_core.solvers import finite, unconstrained
from mdp_core.solvers.criteria import kind_of
from mdp_core.solvers.driver import answered, with_pomdp_bounds
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.exact import ExactEvaluation, ExactSolution
from mdp_core.solvers.results.policy import PolicyLike
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.without_caps import grown_to
from mdp_core.truncation.to_tolerance import (
    MOST_STATES,
)

if TYPE_CHECKING:
    from mpi4py.MPI import Comm


def solve(
    model: ModelLike,
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    horizon: int | None = None,
    terminal: Terminal | None = None,
    until: Goal = None,
    reach: Goal = None,
    maximise: bool | None = None,
    total: bool = False,
    subject_to: Mapping[str, float] | None = None,
    objective: str | None = None,
    exact: bool = False,
    uncapped: bool = False,
    method: str = "auto",
    tol: float | None = None,
    max_iterations: int | None = None,
    start: HasValues | ArrayLike | None = None,
    progress: Callable[[Progress], None] | None = None,
    check_caps: bool = True,
    mpi: "bool | Comm" = False,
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

    `subject_to` makes it a constrained MDP: it maps cost parts to limits, under the same criterion.
    The other parts are optimised, or the one that `objective` names. With `exact`, the answer is a
    fraction. With `uncapped`, it is for the model with its declared caps removed, and its
    `evidence` says whether that is proved.

    `method` is "auto", "rvi", "policy-iteration" or "lp". The solve ends when the bracket's width
    is within `tol` of its size: by default 1e-8, or 1e-7 with constraints or `uncapped`, and 1e-3
    for a POMDP. If it ends otherwise, on Ctrl-C or after `max_iterations`, it warns and returns the
    bracket so far. `start` is an earlier solution or its `h`. `progress` is called each iteration.
    What declared caps do to the answer is measured, as its `truncation`, unless `check_caps` is
    false.

    With `mpi`, True or a communicator, all its ranks make this call and share the work.
    """
    options = {name: x for name, x in locals().items() if name not in ("model", "check_caps")}
    found: Solution = answered(finite.optimum, model, options, check_caps, "The solve")
    return found


def evaluate(
    model: ModelLike,
    policy: PolicyLike,
    *,
    exact: bool = False,
    uncapped: bool = False,
    tol: float | None = None,
    check_caps: bool = True,
    **criterion: Unpack[CriterionOptions],
) -> Evaluation:
    """Bracket a policy's cost from the initial state. The rest is as `solve` takes it.

    `policy` is a function or mapping from a state to an action or to {action: probability}; a
    solution or its policy; an action number for each state; or a (states, actions) array. Over a
    horizon it may be a list of such, one for each stage, or a result of the same horizon.
    """
    kind_of({**criterion} | ({"horizon": len(model)} if isinstance(model, list | tuple) else {}))
    options = {**criterion} | {"policy": policy, "exact": exact, "uncapped": uncapped, "tol": tol}
    found: Evaluation = answered(finite.evaluation, model, options, check_caps, "The evaluation")
    return found


def solve_until(model: ModelLike, goal: Goal, *, tol: float = 1e-8) -> Solution:
    """The stochastic shortest path, or expected total cost until a goal: `solve(until=goal)`."""
    if goal is None:  # a state may be called None
        goal = [None]
    return solve(model, until=goal, tol=tol)


def solve_constrained(
    model: ModelLike,
    subject_to: Mapping[str, float],
    *,
    objective: str | None = None,
    **options: Unpack[SolveOptions],
) -> ConstrainedSolution:
    """Solve a constrained MDP, with each part at most its limit: `solve(subject_to=...)`."""
    found: Any = solve(model, subject_to=subject_to or {}, objective=objective, **options)
    return found


def solve_exact(model: ModelLike, **options: Unpack[SolveOptions]) -> ExactSolution:
    """The optimal gain or value as a fraction: `solve(exact=True)`."""
    found: Any = solve(model, exact=True, **options)
    return found


def evaluate_exact(model: ModelLike, policy: PolicyLike, **options: Any) -> ExactEvaluation:
    """A policy's gain or value as a fraction: `evaluate(exact=True)`."""
    found: Any = evaluate(model, policy, exact=True, **options)
    return found


def grow_caps(
    model: ModelLike, *, tol: float = 1e-6, max_states: int = MOST_STATES, **options: Any
) -> Solution:
    """Solve with caps half as large again, until the answer and the policy settle.

    They have settled when the gain (or value) moves by under `tol`, relatively, and the actions
    taken in the lower half of each capped range, so the thresholds there, stay optimal. If they
    do not, it warns, and the result has not `converged`. `options` go to `solve`.
    """
    inspect.signature(solve).bind(model, **options)
    require_options(options | {"grow_caps": True, "tol": tol})
    grown = grown_to(Problem.of(finite.optimum, built(model)[0], options), tol, max_states)
    result: Solution = with_pomdp_bounds(grown.result, given_options(options))
    if grown.why is not None:
        warn(grown.unsettled, TruncationWarning)
        result.estimate = replace(result.estimate, stop=Stop.UNSETTLED)
    elif result.pomdp_bounds is not None:
        unconstrained.warn_unless_converged(result, "The solve")
    return result
