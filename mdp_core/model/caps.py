"""A model's caps, on its variables and on the tails of its laws; and the model with larger ones."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.model import Model
from mdp_core.model.cuts import Cut, Widening, listing_of
from mdp_core.model.kinds import BuiltModel, Listed, ModelLike
from mdp_core.model.shared_state import Conditional
from mdp_core.runtime.errors import InputError


@dataclass(frozen=True)
class Cap:
    parameter: str
    value: int
    unset: bool = False  # the user left it at its default


@dataclass(frozen=True)
class TailCap(Cap):
    """The cuts of laws, which move together. `value` is the number of values of the longest."""

    tail: float = 0.0  # the largest
    beyond: float = 0.0  # the most probability that one of them has cut off
    movable: bool = True  # a family read the laws


holding_tails: ContextVar[bool] = ContextVar("holding_tails", default=False)
"""While set, larger caps leave the cuts of laws where they are."""


class ImmovableCut(InputError):
    """The message says why."""


def caps_of(model: Any) -> dict[str, Cap]:
    """The caps on variables, by their names; then any others, and those on tails."""
    own = variable_caps(model)
    return {**own, **other_caps(model, own), **tail_caps(model)}


def other_caps(model: Any, own: Mapping[str, Cap]) -> dict[str, Cap]:
    """The declared caps that are not a variable's first, but do change the model. Those that do not
    are of variables that the family lacks at these parameters."""
    if model.is_joint and not _declares_caps(model):
        parts = {part: k for k, part in enumerate(model.components) if _declares_caps(part)}
        each = ((k, other_caps(part, variable_caps(part))) for part, k in parts.items())
        return {f"{name} of component {k}": cap for k, caps in each for name, cap in caps.items()}
    origin, found = model.origin, {}
    for name, parameter in origin.family.caps.items() if origin else ():
        value = origin.params[parameter]
        is_own = any(cap.parameter == parameter for cap in own.values())
        is_finite = isinstance(value, Real) and math.isfinite(value)
        if is_finite and not is_own and (", by " in name or _is_in_use(model, parameter)):
            found[name] = Cap(parameter, round(value), parameter in origin.unset)
    return found


def _is_in_use(model: Any, parameter: str) -> bool:
    origin, family = model.origin, model.origin.family
    others = {name: x for name, x in origin.params.items() if name not in family.caps.values()}
    known, key = vars(family).setdefault("_in_use", {}), (parameter, repr(others))
    if key not in known:
        try:
            with warnings.catch_warnings(action="ignore"):  # the first build gave them
                other = origin.rebuild(**{parameter: raised(origin.params[parameter], 0, 1)})
                known[key] = other.fingerprint != origin.rebuild().fingerprint
        except Exception:  # so the parameter is read
            known[key] = True
    return bool(known[key])


def _cuts(model: Any) -> dict[Cut, bool]:
    """Each with whether it can be moved."""
    origin, found = model.origin, dict[Cut, bool]()
    if getattr(model, "is_joint", False):
        for part in dict.fromkeys(model.factors):
            found |= _cuts(part)
    if not (origin and origin.cuts):
        found |= dict.fromkeys(listing_of(model).cuts, False)
    return found | dict.fromkeys(origin.cuts if origin else (), True)


def tail_caps(model: Any) -> dict[str, TailCap]:
    """One for the tails that were set, and one for those that are ours to move."""
    cuts, found = _cuts(model), {}
    is_kept = model.origin is not None and model.origin.family.keep_caps
    for unset in (False, True) if cuts else ():
        if own := [cut for cut in cuts if (cut.unset and cuts[cut] and not is_kept) == unset]:
            first, *others = dict.fromkeys(cut.law for cut in own)
            name = f"tail of {first}" + f" and {len(others)} more" * bool(others)
            _, span, tail, beyond, _ = map(max, zip(*own, strict=True))
            cap = TailCap("tail", span, unset, tail, beyond, all(map(cuts.get, own)))
            found[f"default {name}" if name in found else name] = cap
    return found


def variable_caps(model: Any) -> dict[str, Cap]:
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
        declared = {name.partition(", by ")[0]: x for name, x in model.origin.family.caps.items()}
        names = {*owners, *(x for _, x in owners.values())}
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
    return any(map(_declares_caps, {model, *model.components})) or bool(_cuts(model))


def _declares_caps(model: Listed) -> bool:
    return model.origin is not None and bool(model.origin.family.caps)


def cap_values(model: Listed) -> dict[str, Any]:
    """Each cap parameter's value; a list where the components differ."""
    values: dict[str, list[float]] = {}
    for cap in caps_of(model).values():
        shown = cap.tail if isinstance(cap, TailCap) else cap.value
        values.setdefault(cap.parameter, []).append(shown)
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
    capped = [name for name, cap in variable_caps(model).items() if cap.parameter == parameter]
    capped += [
        x for x in model.states.variables if f"{x}, by {parameter}" in model.origin.family.caps
    ]
    columns = [*map(model.states.column, capped)]
    return bool(columns) and all(value == own.min() < own.max() for own in columns)


def with_larger_caps(
    model: Any, share: float, times: int = 1, *, only_unset: bool = False
) -> ModelLike:
    """The model with its caps `raised`."""

    def larger(part: BuiltModel) -> Any:
        return with_larger_caps(part, share, times, only_unset=only_unset)

    origin, cuts = model.origin, _cuts(model)
    is_kept = origin is not None and origin.family.keep_caps
    moving = [c for c in cuts if not only_unset or (c.unset and cuts[c] and not is_kept)]
    moving = [] if holding_tails.get() else moving
    if fixed := [cut.law for cut in moving if not cuts[cut]]:
        raise ImmovableCut(f"{fixed[0]} is cut at a tail, which only a @family lets us move")
    names: Iterable[str]
    if isinstance(model, Conditional):  # it has no states yet, to say which caps are in use
        names = model.origin.family.caps.values() if model.origin else ()
    elif model.is_joint and not _declares_caps(model) and not _has_only_cuts(model):
        if not {*moving} <= {c for x in {*model.components} if x.origin for c in x.origin.cuts}:
            raise ImmovableCut(
                "the system's family reads a cut law, and its arms' declare the caps"
            )
        if (system := model.remade(larger)) is None:
            raise InputError("This system cannot be made again at larger caps. Use the original.")
        return system
    else:
        names = {cap.parameter for cap in caps_of(model).values() if not isinstance(cap, TailCap)}
    if origin is None:
        return model
    names = [name for name in names if name in origin.unset or not only_unset]
    changes = {x: raised(origin.params[x], share, times, _is_floor(model, x)) for x in names}
    if not changes and not moving:
        return model
    if moving:
        origin = replace(origin, moves=(*origin.moves, Widening(share, times, only_unset)))
    if (made := origin.rebuild(**changes)).origin is not None:  # the user has still set none
        object.__setattr__(made, "origin", replace(made.origin, unset=origin.unset))
        if len(made.origin.cuts) < len(origin.cuts) or {*moving} & _cuts(made).keys():
            raise ImmovableCut("the family keeps a copy of a cut law, and does not read it again")
    return made


def _has_only_cuts(system: Any) -> bool:
    """Whether its own family read cut laws, and no component's declares a cap."""
    has_cuts = system.origin is not None and bool(system.origin.cuts)
    return has_cuts and not any(map(_declares_caps, set(system.components)))
