"""What a cap does to an answer: the time and the cost at it, and the model with larger caps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from numbers import Integral
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from mdp_core.base.errors import AccuracyWarning, InputError, TooLargeError, warn
from mdp_core.base.numbers import Ints, Vector
from mdp_core.model.mdp import policy_entries
from mdp_core.model.shared import Conditional

MATTERS = 0.01  # share of the time or of the cost at a cap from which it is worth a warning
ABANDONED = 1 - 1e-6


class TruncationWarning(AccuracyWarning):
    """The answer depends on a cap."""


@dataclass(frozen=True)
class Cap:
    parameter: str
    value: int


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
        if isinstance(value, int | Integral):
            found[variable] = Cap(parameter, int(value))
    if _declares_caps(model) and not found and model.origin is not None:
        declared = model.origin.family.caps
        if not declared.keys() & {*owners, *(name for _, name in owners.values())}:
            raise InputError(
                f"caps names {', '.join(declared)}, but the variables are {', '.join(owners)}."
            )
    return found


def has_caps(model: Any) -> bool:
    """A quick test, which lists no variables."""
    return any(map(_declares_caps, {model, *model.components}))


def _declares_caps(model: Any) -> bool:
    return model.origin is not None and bool(model.origin.family.caps)


def cap_values(model: Any) -> dict[str, Any]:
    """Each cap parameter's value; a list where the components differ."""
    values: dict[str, list[int]] = {}
    for cap in caps_of(model).values():
        values.setdefault(cap.parameter, []).append(cap.value)
    return {name: caps[0] if len(set(caps)) == 1 else caps for name, caps in values.items()}


def with_larger_caps(model: Any, share: float, times: int = 1) -> Any:
    """The model with each cap raised `times` by this share of it, and by at least 1 each time."""

    def raised(cap: Any) -> Any:
        if np.ndim(cap):
            return [raised(each) for each in cap]
        return cap + times * max(1, round(share * cap))

    names: Iterable[str]
    if isinstance(model, Conditional):  # it has no states yet, to say which caps are in use
        names = model.origin.family.caps.values() if model.origin else ()
    elif model.is_joint and not _declares_caps(model):
        if (larger := model.remade(lambda part: with_larger_caps(part, share, times))) is None:
            raise InputError("This system cannot be made again at larger caps. Use the original.")
        return larger
    else:
        names = cap_values(model) if model.origin else ()
    if not names or model.origin is None:
        return model
    return model.origin.rebuild(**{name: raised(model.origin.params[name]) for name in names})


class Posed(NamedTuple):
    """A model as the user gave it, and the function that made a result of it."""

    model: Any
    again: Callable[[Any], Any]

    def larger(self, share: float, times: int = 1) -> Any:
        """The model `with_larger_caps`; or each stage's, where there are several."""
        given = self.model
        if isinstance(given, list | tuple):
            return [with_larger_caps(stage, share, times) for stage in given]
        if callable(given):
            return lambda stage: with_larger_caps(given(stage), share, times)
        return with_larger_caps(given, share, times)

    def at_larger_caps(self, share: float, times: int = 1) -> Any:
        """The same result again, without a warning about its caps."""
        return self.again(self.larger(share, times))

    def __reduce__(self) -> Any:
        """It travels with its result only if that takes none of the user's own functions."""
        options = getattr(self.again, "keywords", {}).values()
        plain = hasattr(self.model, "components") and not any(map(callable, options))
        plain = plain and getattr(self.model, "written", None) is None
        return (Posed, tuple(self)) if plain else (type(None), ())


class Visits(NamedTuple):
    """Part of an occupancy measure: how much weight some (state, action) pairs have."""

    model: Any
    states: Ints
    actions: Ints
    mass: Vector
    component: int | None = None  # of the system, if `model` is only that

    @classmethod
    def of(cls, model: Any, table: Any, mass: Any) -> Visits:
        """From a policy, and a weight for each state."""
        states = np.flatnonzero(mass != 0)  # many times quicker than on floats
        place, actions, chances = policy_entries(model.by_time(table)[states])
        return cls(model, states[place], actions, mass[states][place] * chances)

    def costs(self, part: str | None = None) -> Vector:
        return self.model.pair_costs(self.states, self.actions, part)

    def at_cap(self, weights: Vector, name: str, top: int) -> Vector:
        """The sums of `weights` where a variable is at its top, and then everywhere."""
        there = self.model.states.column(name, self.states) >= top
        return np.array([weights @ there, weights.sum(axis=1)])


@dataclass(frozen=True)
class Truncation:
    """For each capped variable, the share of the time (`mass`) and of the `cost` at its cap."""

    mass: Mapping[str, float]
    caps: Mapping[str, Cap]
    cost: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Any, occupancy: Callable[[], Iterable[Visits]]) -> Truncation:
        """It is empty, and asks for no occupancy, if the model declares no caps."""
        if not has_caps(model):
            return cls({}, {})
        caps, owners = caps_of(model), model.states.owners
        top = cache(_top)
        tops = {v: top(model.factors[owners[v][0]], owners[v][1], caps[v].value) for v in caps}
        owned: dict[int | None, list[str]] = {None: list(caps)}
        for variable in caps:
            owned.setdefault(owners[variable][0], []).append(variable)
        place = {variable: i for i, variable in enumerate(caps)}
        sums = np.zeros((len(caps), 2, 2))  # (at the cap, all) × (time, cost)
        last: tuple[Any, ...] = (None,) * 4
        for visits in occupancy() if caps else ():
            if not all(map(is_, visits[:4], last)):  # else it is one of a run of identical arms
                weights = np.array([visits.mass, visits.mass * np.abs(visits.costs())])
                last, at_cap = visits, cache(partial(visits.at_cap, weights))
            for variable in owned.get(visits.component, ()):
                name = variable if visits.component is None else owners[variable][1]
                sums[place[variable]] += at_cap(name, tops[variable])
        mass, cost = (sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], 1)).clip(max=1).T.tolist()
        return cls(dict(zip(caps, mass, strict=True)), caps, dict(zip(caps, cost, strict=True)))

    @property
    def warning(self) -> str | None:
        """What to tell the user, if the caps matter."""
        weight = {v: max(mass, self.cost.get(v, 0)) for v, mass in self.mass.items()}
        heavy = sorted((v for v in weight if weight[v] >= MATTERS), key=weight.__getitem__)
        if not heavy:
            return None
        parameters = " and ".join(sorted({self.caps[v].parameter for v in heavy}))
        if stuck := sorted(v for v in heavy if self.mass[v] >= ABANDONED):
            where = " and ".join(f"{v} at {self.caps[v].value}" for v in stuck[:3])
            more = f", and {len(stuck) - 3} more," if len(stuck) > 3 else ""
            return (
                f"The policy leaves {where}{more} for ever: abandoning it at the cap is cheap only "
                f"because of the cap. Raise {parameters}."
            )
        worst = heavy[-1]
        time, cost = _percent(self.mass[worst]), _percent(self.cost.get(worst, 0))
        return (
            f"{worst} is at its cap of {self.caps[worst].value} for {time} of the time and {cost} "
            f"of the cost, so the answer depends on the cap. Raise {parameters}."
        )


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 1e-3 or not share else f"{100 * share:.1g}%"


def _top(component: Any, name: str, cap: int) -> int:
    """A variable may run from 0 to cap − 1; one that stops lower never reaches its cap."""
    column = component.states.column(name)
    return cap - 1 if column.max() == cap - 1 and column.min() == 0 else cap


def cap_warning(result: Any) -> str | None:
    """What the `truncation` of a result says, or why it cannot be found."""
    try:
        return result.truncation.warning
    except TooLargeError as error:
        return f"What the caps do to the answer was not measured. {error}"


def watch(result: Any) -> None:
    if warning := cap_warning(result):
        warn(warning, TruncationWarning)
