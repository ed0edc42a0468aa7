"""The caps that a model's family declares, and the model with larger ones."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.model import Model
from mdp_core.model.kinds import BuiltModel, Listed, ModelLike
from mdp_core.model.shared_state import Conditional
from mdp_core.runtime.errors import InputError


@dataclass(frozen=True)
class Cap:
    parameter: str
    value: int
    unset: bool = False  # the user left it at its default


def caps_of(model: Any) -> dict[str, Cap]:
    """The capped variables, declared by the model's family or else by its components'."""
    owners: dict[str, tuple[int | None, str]] = {}
    for variable in model.states.variables:  # a field `age` that is a tuple gives age_0, age_1, …
        stem, _, number = variable.rpartition("_")
        owners[variable] = (int(number), stem) if stem and number.isdecimal() else (None, variable)
    if model.is_joint:
        owners.update(model.states.owners)
    found, by_part = {}, model.is_joint and not _declares_caps(model)
    for variable, (k, name) in owners.items():
        origin = model.origin
        if by_part and k is not None:
            origin = model.factors[k].origin
        parameter = origin and (origin.family.caps.get(variable) or origin.family.caps.get(name))
        if origin is None or not parameter:
            continue
        value = origin.params[parameter]
        if k is not None and not isinstance(value, int) and np.ndim(value) == 1:
            value = value[k]
        if isinstance(value, Real) and math.isfinite(value):
            found[variable] = Cap(parameter, round(float(value)), parameter in origin.unset)
    if _declares_caps(model) and model.origin is not None:
        declared, names = model.origin.family.caps, {*owners, *(x for _, x in owners.values())}
        # A family may lack a variable at some parameters, so only a near miss is refused.
        others = [name.casefold() for v, (_, name) in owners.items() if v not in found]
        misspelt = (get_close_matches(name.casefold(), others) for name in declared.keys() - names)
        if not declared.keys() & names or any(misspelt):
            raise InputError(
                f"caps names {', '.join(declared)}, but the variables are {', '.join(owners)}."
            )
    return found


def has_caps(model: Model) -> bool:
    """A quick test, which lists no variables."""
    return any(map(_declares_caps, {model, *model.components}))


def _declares_caps(model: Listed) -> bool:
    return model.origin is not None and bool(model.origin.family.caps)


def cap_values(model: Listed) -> dict[str, Any]:
    """Each cap parameter's value; a list where the components differ."""
    values: dict[str, list[int]] = {}
    for cap in caps_of(model).values():
        values.setdefault(cap.parameter, []).append(cap.value)
    return {name: caps[0] if len(set(caps)) == 1 else caps for name, caps in values.items()}


def raised(cap: Any, share: float, times: int, is_floor: bool = False) -> Any:
    """Moved outwards `times` by this share of it, and by at least 1 each time. A floor falls."""
    if np.ndim(cap):
        return [raised(each, share, times, is_floor) for each in cap]
    return cap + (-1 if cap < 0 or is_floor else 1) * times * max(1, round(share * abs(cap)))


def _is_floor(model: Any, parameter: str) -> bool:
    """Of a cap that is not negative. At 0 it might also be the size of a backlog."""
    value, default = model.origin.params[parameter], model.origin.family.defaults.get(parameter)
    if np.ndim(value) or isinstance(model, Conditional) or model.is_joint:
        return False
    if value == 0:
        return isinstance(default, Real) and default < 0
    capped = [variable for variable, cap in caps_of(model).items() if cap.parameter == parameter]
    return all(value == (own := model.states.column(x)).min() < own.max() for x in capped)


def with_larger_caps(
    model: Any, share: float, times: int = 1, *, only_unset: bool = False
) -> ModelLike:
    """The model with its caps `raised`."""

    def larger(part: BuiltModel) -> Any:
        return with_larger_caps(part, share, times, only_unset=only_unset)

    names: Iterable[str]
    if isinstance(model, Conditional):  # it has no states yet, to say which caps are in use
        names = model.origin.family.caps.values() if model.origin else ()
    elif model.is_joint and not _declares_caps(model):
        if (system := model.remade(larger)) is None:
            raise InputError("This system cannot be made again at larger caps. Use the original.")
        return system
    else:
        names = cap_values(model) if model.origin else ()
    if (origin := model.origin) is None:
        return model
    names = [name for name in names if name in origin.unset or not only_unset]
    changes = {x: raised(origin.params[x], share, times, _is_floor(model, x)) for x in names}
    if not changes:
        return model
    if (made := origin.rebuild(**changes)).origin is not None:  # the user has still set none
        object.__setattr__(made, "origin", replace(made.origin, unset=origin.unset))
    return made
