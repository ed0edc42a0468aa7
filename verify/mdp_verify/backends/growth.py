"""A result found again with larger caps, as far as that is affordable."""

import warnings
from functools import partial
from typing import Any

from mdp_core.base.errors import AccuracyWarning, TooLargeError
from mdp_core.model.caps import Posed, caps_of
from mdp_core.solvers import solve
from mdp_verify.verdict import CapWarning

GROWN_STATES = 100_000  # tuned: larger caps may take this many states, or else
GROWTH = 4  # this many times the model's own
GROWN_ARM = 500  # tuned: the same for the indices and bounds of arms, whose cost is cubic


def at_larger_caps(result: Any, step: int, *, by_arm: bool = False) -> Any:
    """The result with its caps raised by so many even steps; None if it cannot be had."""

    def size(model: Any) -> int:  # a function of the stage has none, and the share allows for it
        parts = getattr(model, "components", [model]) if by_arm else [model]
        return max(getattr(part, "n_states", 0) for part in parts)

    if (posed := result.posed or (None if by_arm else _plainly_posed(result))) is None:
        return None
    model, n = result.model, size(result.model)
    capped = max(1, len(caps_of(model)) // (len(model.components) if by_arm else 1))
    room = max(GROWN_ARM, 2 * n) if by_arm else max(GROWN_STATES, GROWTH * n)
    share = min(0.5, ((room / n) ** (1 / capped) - 1) / 2)
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            larger = posed.larger(share, step)
            return posed.again(larger) if size(larger) <= GROWTH * room else None
    except Exception:  # too large; or a parameter, a goal or the user's policy is tied to the cap
        return None


def _plainly_posed(result: Any) -> Posed | None:
    """An optimum that another solver found: its model and its discount say it all."""
    if result.is_optimal and result.criterion.is_long_run and result.model.clock is None:
        return Posed(result.model, partial(solve, discount=result.criterion.discount))
    return None


def cap_warning(result: Any) -> str:
    """What the result says of its caps. Indices have no one occupancy, and warn when found."""
    try:
        return CapWarning(getattr(getattr(result, "truncation", None), "warning", None) or "")
    except TooLargeError as error:
        return CapWarning(f"What the caps do to the answer was not measured. {error}")
