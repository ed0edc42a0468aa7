"""A result found again with larger caps, and what it says of its own."""

from typing import Any

from mdp_core import truncation
from mdp_core.problem import Problem
from mdp_core.solvers.finite import optimum
from mdp_core.truncation.larger_caps import Answer
from mdp_verify.effort import Effort, current_effort
from mdp_verify.verdict import CapWarning


def at_larger_caps(result: Any, step: int) -> Any:
    """The result with its caps raised by so many even steps; None if it cannot be had."""
    if result.problem is None and _is_plain_optimum(result):
        options = {"discount": result.criterion.discount}
        result.problem = Problem.of(optimum, result.model, options)
    return truncation.at_larger_caps(result, step)


def _is_plain_optimum(result: Answer) -> bool:
    """One that another solver found: its model and its discount say it all."""
    criterion = getattr(result, "criterion", None)
    return bool(
        criterion and criterion.is_long_run and result.is_optimal and not result.model.clock
    )


def cap_warning(result: Answer) -> str:
    """A claim's search tries small caps on purpose, and so does not ask."""
    if current_effort() is Effort.SEARCH or not hasattr(result, "truncation"):
        return ""
    return CapWarning(result.truncation.warning or "")
