"""A policy as a command or a grid is given it: before there is a model."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any

from mdp_core.solvers.results.policy import remembering_maker


def takes_model(given: Any) -> bool:
    """Whether it is a function or a class whose first parameter is `model` or `system`."""
    inner = given.func if isinstance(given, partial) else given
    if not (inspect.isclass(inner) or inspect.isfunction(inner)):
        return False
    return next(iter(inspect.signature(given).parameters), "") in ("model", "system")


def made_for(given: Any, model: object, criterion: Mapping[str, Any]) -> Any:
    """A maker is told what it takes of the criterion, unless it has that fixed already."""
    if not takes_model(given):
        return given() if inspect.isclass(given) else given
    free = inspect.signature(given).parameters.keys() - getattr(given, "keywords", {})
    taken = {name: x for name, x in criterion.items() if name in free}
    if taken.get("discount") == 1 and "horizon" not in taken:
        del taken["discount"]
    return remembering_maker(partial(given, **taken))(model)
