"""States that a step function could change in place."""

import copy
from collections.abc import Callable, Iterator
from enum import Enum
from numbers import Number
from typing import Any

import numpy as np

from mdp_core.model.states import Action, State


def is_changeable(value: object) -> bool:
    """Whether a hashable value can come to mean another, as a dataclass that is not frozen can."""
    if isinstance(value, Number | str | bytes | Enum | np.generic):
        return False
    if isinstance(value, tuple | frozenset):
        return any(map(is_changeable, value))
    if type(value).__eq__ is object.__eq__:  # it stands for itself, whatever it holds
        return False
    slots = [name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ())]
    for name in [*getattr(value, "__dict__", ()), *slots]:
        if not hasattr(value, name):
            continue
        try:
            setattr(value, name, getattr(value, name))
        except (AttributeError, TypeError, ValueError):  # frozen
            if not is_changeable(getattr(value, name)):
                continue
        return bool(copy.deepcopy(value) == value)
    return False


def on_copies(step: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The step function, given a state of its own, with each outcome copied as it comes."""

    def copies(outcomes: Any) -> Iterator[Any]:
        return (copy.deepcopy(outcome) for outcome in outcomes)

    def isolated(state: State, action: Action) -> Any:
        outcomes = step(copy.deepcopy(state), action)
        return copies(outcomes) if hasattr(outcomes, "__iter__") else outcomes

    return isolated
