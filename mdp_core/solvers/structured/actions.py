"""Which of a model's actions a check or a plot speaks of."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mdp_core.model import Coupled, Mask, Model
from mdp_core.runtime.errors import InputError


def component_of(model: Model, variables: Iterable[str], component: int | None) -> int | None:
    """The component whose actions are meant: the one given, or else the variables' own."""
    if not model.is_joint:
        if component is not None:
            raise InputError(f"component={component!r}: only a Coupled model has components.")
        return None
    if component is None:
        owners = {model.states.owners[variable][0] for variable in variables}
        owners.discard(len(model.components))  # the shared state takes no action
        return owners.pop() if len(owners) == 1 else None
    if component not in range(len(model.components)):
        raise InputError(
            f"component={component!r}: they count from 0 to {len(model.components) - 1}."
        )
    return component


def whose(model: Model, component: int | None) -> str:
    """The words that follow an action's name, where there are several components to tell apart."""
    several = len(model.components) > 1
    return f" for component {component}" if several and component is not None else ""


def select_actions(
    model: Model, action: Any, component: int | None, owned: bool = True
) -> tuple[Mask, str]:
    """Which of the model's actions are meant, and their name, with its owner's if `owned`.

    `action` is an action, one of the component's actions, a list of either, or a predicate.
    """
    owner = whose(model, component) if owned else ""
    if isinstance(action, list | set | frozenset) and action:
        each = (select_actions(model, a, component, owned=False) for a in action)
        masks, names = zip(*each, strict=True)
        return np.any(masks, axis=0), " or ".join(sorted(names)) + owner
    if isinstance(model, Coupled) and not callable(action):
        own = [] if component is None else model.components[component].actions
        if action in own:
            mask = model.action_table[:, component] == own.index(action)
            return mask, f"{action!r}{owner}"
        if component is not None and not isinstance(action, tuple):
            model.components[component].action_number(action)  # refuses it, and lists the others
        if component is None and any(action in part.actions for part in model.components):
            raise InputError(f"Say whose action {action!r} is, with component=0 or another.")
    if callable(action) and action not in model.actions:
        return _matching(model, action), "the chosen action"
    return np.arange(model.n_actions) == model.action_number(action), repr(action)


def _matching(model: Model, predicate: Callable[[Any], bool]) -> Mask:
    mask = np.array([bool(predicate(a)) for a in model.actions])
    if not mask.any():
        raise InputError(
            "The predicate given as the action is true of none of the model's actions."
        )
    return mask
