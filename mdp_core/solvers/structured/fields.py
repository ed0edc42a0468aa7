"""Actions with named parts: named tuples, dataclasses, and plain tuples by position."""

from __future__ import annotations

import ast
import dataclasses
from collections.abc import Hashable, Sequence
from contextlib import suppress
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.model.states import Action
from mdp_core.runtime.errors import InputError


@dataclasses.dataclass(frozen=True, repr=False)
class FieldValue:
    """The actions whose field `name` has this value."""

    name: str
    value: Hashable
    is_flag: bool = dataclasses.field(default=False, compare=False)

    def __repr__(self) -> str:
        if self.is_flag and self.value:
            return self.name
        return f"{self.name}={self.value.name if isinstance(self.value, Enum) else self.value}"


def named_fields(actions: Sequence[Action]) -> tuple[str, ...]:
    """The fields of actions that are all one kind of named tuple or dataclass; or else none."""
    first: Any = actions[0]
    if dataclasses.is_dataclass(first) and not isinstance(first, Enum | type):
        names = tuple(field.name for field in dataclasses.fields(first))
    else:
        names = tuple(getattr(first, "_fields", ())) if isinstance(first, tuple) else ()
    return names if names and all(type(a) is type(first) for a in actions) else ()


def field_names(actions: Sequence[Any]) -> tuple[str, ...]:
    """The same, but plain tuples of one length have the fields action_0, action_1, …"""
    if all(type(a) is tuple and len(a) == len(actions[0]) for a in actions):
        return tuple(f"action_{k}" for k in range(len(actions[0])))
    return named_fields(actions)


def field_column(actions: Sequence[Any], name: str) -> list[Any]:
    """The field's value in each action."""
    if name not in (names := field_names(actions)):
        known = f"they have {', '.join(names)}"
        way_out = "to give them some, make them all one kind of named tuple or dataclass"
        raise InputError(f"The actions have no field {name!r}; {known if names else way_out}.")
    if type(actions[0]) is tuple:
        return [action[names.index(name)] for action in actions]
    return [getattr(action, name) for action in actions]


def are_numbers(values: Sequence[object]) -> bool:
    return all(isinstance(value, Real | np.bool_) for value in values)


def field_values(actions: Sequence[Action], name: str) -> list[FieldValue]:
    """Each once: by size if they are numbers, and else as the actions have them."""
    values = list(dict.fromkeys(field_column(actions, name)))
    is_flag = are_numbers(values) and {*values} <= {0, 1}
    listed = sorted(values) if are_numbers(values) else values
    return [FieldValue(name, value, is_flag) for value in listed]


def field_value(actions: Sequence[Action], name: str, given: object) -> FieldValue:
    """The value may be given as text, as on the command line."""
    known, meant = field_values(actions, name), [given]
    if isinstance(given, str):
        with suppress(ValueError, SyntaxError):
            meant.append(ast.literal_eval(given))
    for value in meant:
        for own in known:
            if value in (own.value, str(own.value)) or repr(own) == f"{name}={value}":
                return own
    listed = ", ".join(str(own.value) for own in known[:8]) + ", …" * (len(known) > 8)
    raise InputError(f"No action has {name}={given}; its values are {listed}.")
