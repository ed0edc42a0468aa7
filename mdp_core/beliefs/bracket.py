"""The bracket on the true optimum: the grid's optimum on one side, a controller on the other."""

import math
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np

from mdp_core.base.errors import TooLargeError, warn
from mdp_core.base.numbers import Vector
from mdp_core.beliefs.controller import Controllers
from mdp_core.criteria import pose
from mdp_core.methods.stopping import Stop
from mdp_core.model.forms import components_as_written
from mdp_core.results.constrained import ConstrainedSolution
from mdp_core.results.evaluation import Evaluation
from mdp_core.results.unseen import Unseen, one_side
from mdp_core.solvers import plain

_QUIET = 1e-6  # tuned: a relative width at which the grid's answer may pass for the true one
_CLOSED = 1e-8  # tuned: one at which a second controller is not worth trying
_MOST_PAIRS = 300_000  # tuned: joint states of a controller that is evaluated in seconds
_ROUNDING = 1e-12  # tuned: what the controller's rounded probabilities may move its cost by


class _NoController(Exception):
    """Why the policy cannot be run on the hidden chain."""


def bracket_hidden(result: Evaluation) -> None:
    """Give a result on a grid of beliefs its true bracket, and warn if that is wide."""
    if result.stop is Stop.INTERRUPTED:
        result.unseen = one_side(result)
        return
    grid, sign = result.estimate.bracket, result.model.sign
    low, high, earned = -math.inf, math.inf, None
    try:
        _require_linear(result)
        limited = isinstance(result, ConstrainedSolution)
        low = grid.lower if result.is_optimal or limited else low
        if limited:
            raise _NoController("a controller on the hidden chain need not keep the limits")
        best = min(_controlled(result), key=lambda run: run.estimate.bracket.upper)
        own, earned = best.estimate.bracket, float(best.answer)
        high = own.upper + _ROUNDING * abs(own.upper)
        reason = "on a grid; the bracket reaches from its optimum to a controller's true result"
        if not result.is_optimal:
            low, high = min(grid.lower, own.lower), max(grid.upper, high)
            reason = "on a grid; the bracket holds the policy's result there and as a controller"
    except _NoController as why:
        sides = "one side" if math.isfinite(low) else "no side"
        reason = f"on a grid, which gives {sides} of the true answer: {why}"
    lower, upper = sorted((sign * low + 0.0, sign * high + 0.0))
    result.unseen = Unseen(float(lower), float(upper), earned, reason)
    if earned is None or high - low > _QUIET * max(-low, high):
        warn(
            f"The true answer lies in [{lower:.10g}, {upper:.10g}], and "
            f"{float(result.answer):.10g} is the grid's. Beliefs are {reason}."
            + (earned is not None)
            * " A larger grid= narrows it."
        )


def warn_if_coarse(model: Any, message: str = "") -> None:
    """For results that come with no bracket on the hidden chain."""
    grids = (getattr(part, "interpolated", None) for part in getattr(model, "components", ()))
    if any(grid and getattr(grid, "blur", 1) > _QUIET for grid in grids):
        warn(
            message
            or "These results are for beliefs on a grid, and so are somewhat too good; a bound "
            "still holds. solve and evaluate bracket the true ones."
        )


def _on_grid(part: Any) -> bool:
    return bool(getattr(part, "interpolated", None))


def _require_linear(result: Evaluation) -> None:
    """Knowing more can only help if all that is paid is a mean over the hidden state."""
    if result.criterion.name not in ("average", "discounted", "horizon"):
        raise _NoController("only an average, a discount or a horizon is bracketed")
    if result.criterion.horizon is not None:
        criterion: Any = result.criterion
        if any(criterion.model_at(t) is not result.model for t in range(criterion.horizon)):
            raise _NoController("the model changes with the stage")
    for part in filter(_on_grid, components_as_written(result.model)):
        if part.interpolated is True:
            raise _NoController("a saved model has no hidden chain")
        if not part.interpolated.fit(part):
            raise _NoController("the costs or the start were changed after it was built")
    _terminal(result)


def _terminal(result: Evaluation) -> Vector | None:
    """The final cost of each hidden state, in the model's own sign."""
    values = getattr(result.criterion, "terminal", None)
    if values is None or not values.any():
        return None
    hidden: Controllers | None = getattr(result.model, "interpolated", None)
    if hidden is None or (found := hidden.by_hidden_state(values)) is None:
        raise _NoController("terminal must be linear in the belief, in a model of one component")
    return result.model.sign * found


def _controlled(result: Evaluation) -> Iterator[Evaluation]:
    model, criterion = result.model, result.criterion
    tables = [result.policy.table]
    for stage in range(1, criterion.horizon or 0):
        tables.append(criterion.table_at(stage, model))  # type: ignore[attr-defined]
    for kind in ("nearest", "mixed"):
        try:
            run = _run(result, tables, kind)
        except TooLargeError:
            if kind == "nearest":
                raise _NoController("a controller is too large to evaluate") from None
            return
        yield run
        if run.estimate.bracket.upper - result.estimate.bracket.lower <= _CLOSED * abs(run.answer):
            return


def _run(result: Evaluation, tables: list[Any], kind: str) -> Evaluation:
    model: Any = result.model
    written, horizon, terminal = (
        components_as_written(model),
        result.criterion.horizon,
        _terminal(result),
    )
    own = {part: getattr(part.interpolated, kind) for part in written if _on_grid(part)}
    shape = model.shape if model.is_joint else (model.n_states,)
    axes = zip_longest(written, shape)  # a shared state has the last
    points = [own[part].point if part in own else np.arange(size) for part, size in axes]
    if model.is_joint and math.prod(map(len, points)) > _MOST_PAIRS:
        raise TooLargeError
    point = np.ravel_multi_index(np.ix_(*points), shape).ravel()

    def on_pairs(part: Any) -> Any:
        return own[part].model if part in own else part

    pairs, criterion = pose(
        model.remade(on_pairs) if model.is_joint else on_pairs(model),
        discount=result.criterion.discount,
        horizon=horizon,
        terminal=None if terminal is None else terminal[own[model].state],
    )
    policy = [table[point] for table in tables]
    return plain.evaluation(pairs, criterion, policy if horizon else policy[0])
