"""Which of a model's actions a check or a plot speaks of."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, cast

import numpy as np

from mdp_core.model import Coupled, Ints, Mask, Model
from mdp_core.model.states import Action
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.fields import (
    FieldValue,
    are_numbers,
    field_column,
    field_names,
    field_value,
    field_values,
)


def component_of(model: Model, variables: Collection[str], component: int | None) -> int | None:
    """The component whose actions are meant: the one given, or else the variables' own."""
    if not model.is_joint:
        if component is not None:
            raise InputError(f"component={component!r}: only a Coupled model has components.")
        return None
    if component is None:
        owners = {k for name, (k, _) in model.states.owners.items() if name in variables}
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


def own_actions(model: Model, component: int | None) -> Sequence[Action]:
    return (model if component is None else model.components[component]).actions


def choices(
    model: Model, component: int | None, field: str | None = None
) -> tuple[list[Any], Ints]:
    """What there is to choose from, and which of these each of the model's actions chooses.

    They are the actions of the model or of its component, or the values of their `field`.
    """
    own = own_actions(model, component)
    of_action: Ints = np.arange(model.n_actions)
    if model.is_joint and component is not None:
        of_action = cast(Coupled, model).action_table[:, component]
    if field is None:
        return list(own), of_action
    if component is None and _is_a_components_field(model, field):
        raise InputError(f"Say whose field {field!r} is, with component=0 or another.")
    values = field_values(own, field)
    number = {each.value: k for k, each in enumerate(values)}
    return values, np.array([number[value] for value in field_column(own, field)])[of_action]


def in_order(
    model: Model, component: int | None, order: Sequence[Any] | None, field: str | None = None
) -> list[Any]:
    """The entries of `order`, which with a `field` are its values.

    By default they are all the choices: by size if they are numbers, and else as the model lists
    them.
    """
    own = choices(model, component, field)[0]
    if order is None:
        return sorted(own) if are_numbers(own) else own
    if field is None:
        return list(order)

    def read(entry: object) -> object:
        if isinstance(entry, list | set | frozenset):
            return [*map(read, entry)]
        value = entry.value if isinstance(entry, FieldValue) else entry
        return field_value(own_actions(model, component), field, value)

    return [*map(read, order)]


def fields_meant(model: Model, action: object, component: int | None) -> dict[str, object]:
    """The fields that `action` names, with their values. A field named alone has `...`."""
    if isinstance(action, FieldValue):
        return {action.name: action.value}
    own = own_actions(model, component)
    if not isinstance(action, str | Mapping) or action in own:
        return {}
    if isinstance(action, Mapping):
        return dict(action)
    name, equals, value = (part.strip() for part in action.partition("="))
    if name in field_names(own) or (component is None and _is_a_components_field(model, name)):
        return {name: value if equals else ...}
    if not model.is_joint and field_names(own):
        field_column(own, name)  # refuses it, and lists the others
    return {}


def field_meant(model: Model, action: object, component: int | None) -> str | None:
    """The field that `action`, or a list of them, speaks of, if there is just one."""
    listed = action if isinstance(action, list | set | frozenset) else [action]
    names = {name for each in listed for name in fields_meant(model, each, component) or [None]}
    return names.pop() if len(names) == 1 else None


def _is_a_components_field(model: Model, name: str) -> bool:
    return model.is_joint and any(name in field_names(part.actions) for part in model.components)


def _with_field(model: Model, component: int | None, name: str, value: object) -> tuple[Mask, str]:
    values, of_action = choices(model, component, name)
    if value is not ...:
        meant = field_value(own_actions(model, component), name, value)
        return of_action == values.index(meant), repr(meant)
    if not are_numbers([own.value for own in values]):
        raise InputError(f"Say which value of {name} is meant, as in '{values[0]}'.")
    relation = "" if values[0].is_flag else "≠0" if values[0].value < 0 else ">0"
    return np.array([own.value != 0 for own in values])[of_action], name + relation


def select_actions(
    model: Model, action: Any, component: int | None, owned: bool = True
) -> tuple[Mask, str]:
    """Which of the model's actions are meant, and their name, with its owner's if `owned`.

    `action` is an action, one of the component's actions, a predicate, or a list of these. Or it
    names a field: "serve" where that is true or not 0, "speed=2", or {"serve": True, "speed": 2}.
    """
    owner = whose(model, component) if owned else ""
    if isinstance(action, list | set | frozenset) and action:
        each = (select_actions(model, a, component, owned=False) for a in action)
        masks, names = zip(*each, strict=True)
        return np.any(masks, axis=0), " or ".join(sorted(names)) + owner
    if fields := fields_meant(model, action, component):
        masks, names = zip(
            *(_with_field(model, component, *f) for f in fields.items()), strict=True
        )
        if len(masks) > 1 and not np.all(masks, axis=0).any():
            raise InputError(f"No action has {' with '.join(names)}.")
        return np.all(masks, axis=0), " with ".join(names) + owner
    if model.is_joint and not callable(action):
        own = [] if component is None else model.components[component].actions
        if action in own:
            mask = cast(Coupled, model).action_table[:, component] == own.index(action)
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
