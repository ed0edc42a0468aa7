"""Canonicalisation: from what the user passes to a finite model and its criterion."""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

from mdp_core.model import Coupled, Model
from mdp_core.model.goals import goal_states
from mdp_core.model.kinds import Infinite, ModelLike, in_continuous_time
from mdp_core.model.shared_state import Conditional
from mdp_core.operators.bracket import Discount
from mdp_core.problem.options import CRITERION_OPTIONS, Goal, given_options, require_options
from mdp_core.reductions.derived import repriced
from mdp_core.reductions.time_units import step_discount
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Mask, Number
from mdp_core.solvers.criteria.criterion import Criterion
from mdp_core.solvers.criteria.finite_horizon import Horizon, Stages, require_horizon
from mdp_core.solvers.criteria.infinite_horizon import Average, Discounted
from mdp_core.solvers.criteria.total_cost import Reach, Total, Until

KINDS = {kind.name: kind for kind in (Average, Discounted, Horizon, Until, Reach, Total)}
_LEADING = "horizon", "reach", "until", "total", "discount_rate", "discount"


def kind_of(options: Mapping[str, Any]) -> type[Criterion]:
    """The kind of criterion that some arguments of `solve` ask for."""
    for unknown in sorted(options.keys() - set(CRITERION_OPTIONS)):
        known = ", ".join(CRITERION_OPTIONS)
        raise TypeError(f"{unknown!r} is not an argument here; a criterion takes {known}.")
    require_options(options)
    lead = next((name for name in _LEADING if name in given_options(options)), None)
    if (discount := options.get("discount")) is not None and not (
        lead == "horizon" and _is_one(discount)
    ):
        Discount.of(discount)
    return Average if lead is None else KINDS.get(lead, Discounted)


def _is_one(discount: Number | None) -> bool:
    return isinstance(discount, Real) and discount == 1


def finite(
    given: Any, criterion: str = "average", horizon: int | None = None, rate: Number | None = None
) -> Model:
    """The `MDP` or `Coupled` that answers for a model under the criterion of this name."""
    if in_continuous_time(given):
        return given.in_steps(criterion, rate)
    if isinstance(given, Conditional):
        return Coupled([given])
    if isinstance(given, Model):
        return given
    if isinstance(given, Infinite):
        return given.finite(horizon)
    hint = " Call it to make one, or mark it as a @family." if callable(given) else ""
    raise InputError(
        f"{given!r:.80} is not an MDP or a Coupled, nor a model in continuous time.{hint}"
    )


def canonicalise(given: ModelLike, **options: Any) -> tuple[Model, Criterion]:
    """`options` are `CriterionOptions`, with the meanings that `solve` gives them."""
    if isinstance(given, list | tuple):
        if options.get("horizon") not in (None, len(given)):
            raise InputError(
                f"horizon is {options['horizon']}, but there are models for {len(given)} stages."
            )
        options["horizon"] = len(given)
    kind, discount = kind_of(options), options.get("discount")
    discount = None if _is_one(discount) else discount
    rate = continuous_discount_rate(given, discount, options.get("discount_rate"))
    if kind is Horizon:
        horizon = require_horizon(options["horizon"])
        stages = Stages(given, partial(finite, criterion=kind.name, horizon=horizon, rate=rate))
        return stages(0), Horizon.of(stages, horizon, options.get("terminal"), discount)
    model = finite(given, kind.name, None, rate)
    if kind is Discounted:
        own = rate and step_discount(model)
        return model, Discounted.of(own or discount, model)
    if kind is Until:
        return model, Until(_goal(model, options["until"]))
    if kind is Reach:
        sign = 1 if options.get("maximise") is False else -1
        return repriced(model, {}, sign), Reach(_goal(model, options["reach"]))
    return model, kind()


def _goal(model: Model, goal: Goal) -> Mask:
    """Among beliefs, a hidden value's name stands for being sure of it."""
    beliefs = getattr(model, "beliefs", None)
    sure = beliefs.sure_of(goal) if beliefs and isinstance(goal, str) else None
    return goal_states(model.states, goal if sure is None else sure)


def continuous_discount_rate(
    given: ModelLike, discount: Number | None, rate: Number | None
) -> Number | None:
    """In continuous time, a discount is the weight left after one unit of time."""
    if not in_continuous_time(given):
        if rate is not None:
            raise InputError(
                "discount_rate is for models in continuous time, not uniformised. Give discount=; "
                "or, for one arm of a Coupled, the whole system and component=."
            )
        return None
    if discount == 0:
        raise InputError("A discount of 0 leaves nothing to count in continuous time. Raise it.")
    return rate if discount is None else -math.log(discount)
