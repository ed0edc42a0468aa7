"""`solve` and `evaluate`: check the arguments, run a method, and label what it finds."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from numbers import Integral, Real
from typing import Any

import numpy as np

from mdp_core.base.errors import AccuracyWarning, InputError
from mdp_core.base.numbers import Ints, Number, Vector
from mdp_core.chains.poisson import Chain
from mdp_core.methods import choice as methods
from mdp_core.methods.stopping import Progress, Stopping
from mdp_core.model import MDP, Coupled, Model
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.reductions.level import raised, without_level
from mdp_core.results.policy import as_table, same_labels, same_states
from mdp_core.results.solution import Evaluation, Solution
from mdp_core.solvers.horizon import Stages, require_horizon
from mdp_core.solvers.symmetric import lift, lumped_start, worthwhile_multisets


def solve(
    model: Model | Sequence[Model] | Callable[[int], Model],
    *,
    discount: Number | None = None,
    horizon: int | None = None,
    terminal: Any = None,
    method: str = "auto",
    tol: float = 1e-8,
    max_iterations: int = 100_000,
    start: Any = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Find an optimal policy, and bracket its cost from the initial state.

    The criterion is the long-run average, unless there is a `discount` in [0, 1) or a `horizon`.
    With a horizon, `terminal` gives final costs (a function, mapping or array), and `model` may be
    a list of models or a function of the stage.

    `method` is "auto", "rvi", "policy-iteration" or "lp". The solve ends when the bracket's width
    is within `tol` of its size; if it ends otherwise, on Ctrl-C too, it warns and returns the
    bracket so far. `start` is an earlier solution or its `h`. `progress` is called each iteration.
    """
    began = time.perf_counter()
    _require_tolerance(tol)
    _require_count("max_iterations", max_iterations)
    if (
        isinstance(discount, Real)
        and discount == 1
        and (horizon or isinstance(model, list | tuple))
    ):
        discount = None
    criterion = Discount.of(discount)
    factor = None if discount is None else criterion.factor
    if horizon is not None:
        require_horizon(horizon)
    if hasattr(model, "finite"):  # real-valued states, of which a horizon reaches finitely many
        model = model.finite(horizon)
    if isinstance(model, list | tuple):
        if horizon not in (None, len(model)):
            raise InputError(f"horizon is {horizon}, but there are models for {len(model)} stages.")
        horizon = len(model)
    solution: Solution
    if horizon is not None:
        require_horizon(horizon)
        if method != "auto" or start is not None:
            raise InputError("A horizon is solved by backward induction: drop method and start.")
        stopping = Stopping(criterion, tol, report=_reporter(progress, 1, 0))
        solution = Stages(model, int(horizon), terminal, factor).solve(0, stopping)
    elif terminal is not None:
        raise InputError("Terminal costs need a horizon.")
    else:
        model = _require_model(model)
        if (multisets := worthwhile_multisets(model)) is not None:
            model, start = multisets.lump(), lumped_start(multisets, start)
        excess, level = without_level(model)
        report = _reporter(progress, model.sign, level / (criterion.leak or 1))
        stopping = Stopping(criterion, tol, max_iterations, report)
        found = methods.run(bellman(excess, criterion), method, stopping, *_warm(model, start))
        solution = Solution(excess, factor, found).with_level(model, level, tol)
        solution = solution if multisets is None else lift(solution)
    solution.seconds = time.perf_counter() - began
    _warn_unless_converged(solution, "The solve")
    return solution


def evaluate(
    model: Model, policy: Any, *, discount: Number | None = None, tol: float = 1e-8
) -> Evaluation:
    """Solve a stationary policy's Poisson equation, and bracket its cost from the initial state.

    `policy` is a function or mapping from a state to an action or to {action: probability}; a
    solution or its policy; an action number for each state; or a (states, actions) array.
    """
    _require_tolerance(tol)
    criterion = Discount.of(discount)
    bellman(_require_model(model), criterion).require_room("policy-iteration")
    table = as_table(model, policy).table
    excess, level = without_level(model)
    chain, cost = Chain(model.chain(table), criterion), excess.policy_cost(table)
    estimate = replace(methods.evaluate_chain(chain, cost, model.initial, tol), policy=table)
    factor = None if discount is None else criterion.factor
    evaluation = Evaluation(excess, factor, estimate).with_level(model, level, tol)
    if not criterion.leak:
        evaluation.chain = chain
    _warn_unless_converged(evaluation, "The evaluation")
    return evaluation


def _require_model(model: Any) -> Model:
    if not isinstance(model, MDP | Coupled):
        hint = " Call it to make one." if callable(model) else ""
        raise InputError(f"{model!r:.80} is not an MDP or a Coupled.{hint}")
    return model


def _require_tolerance(tol: Any) -> None:
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is {tol!r}; it is a relative width, above 0 and below 1.")


def _require_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} is {value!r}; give a whole number, 1 or more.")


def _reporter(
    progress: Callable[[Progress], None] | None, sign: int, level: float
) -> Callable[[Bracket, Vector], None]:
    iterations = count(1)

    def report(bracket: Bracket, h: Vector) -> None:
        if progress is not None:
            bracket = raised(bracket, level) if level else bracket
            lower, upper = sorted((sign * bracket.lower, sign * bracket.upper))
            progress(Progress(next(iterations), lower, upper, h))

    return report


def _warm(model: Model, start: Any) -> tuple[Vector | None, Ints | None]:
    """Values for this model from an earlier solution, matched by state, and its policy if valid."""
    if start is None:
        return None, None
    if not isinstance(start, Evaluation):
        h = np.array(start, dtype=np.float64)
        if h.shape != (model.n_states,) or not np.isfinite(h).all():
            raise InputError(f"start must be a solution, or {model.n_states:,} finite numbers.")
        return h, None
    bellman(model, Discount(1, 0)).require_room("auto")
    if not same_states(start.model.states, model.states):
        old = start.model.states
        known = np.array([old.index(state) if state in old else -1 for state in model.states])
        # A new state borrows from the known one before it: under a raised cap, its neighbour.
        lender = np.maximum.accumulate(np.where(known >= 0, np.arange(len(known)), 0))
        return start.h[known[lender]], None
    policy, every = start.policy.table, np.arange(model.n_states)
    reusable = isinstance(model, MDP) and same_labels(start.model, model) and policy.ndim == 1
    reusable = reusable and (model.row(every, policy) >= 0).all()  # type: ignore[union-attr]
    return start.h.copy(), policy.copy() if reusable else None


def _warn_unless_converged(result: Evaluation, what: str) -> None:
    if not result.converged:
        warnings.warn(
            f"{what} did not converge: {result.estimate.stop.value}. "
            f"The answer lies in [{result.lower:.10g}, {result.upper:.10g}].",
            AccuracyWarning,
            stacklevel=3,
        )
    elif result.gains_differ and not result.estimate.accurate:
        warnings.warn(
            "The bracket holds, but the gains of other states may be inaccurate: some take too "
            "long to leave for floating point. Use exact arithmetic for them.",
            AccuracyWarning,
            stacklevel=3,
        )
