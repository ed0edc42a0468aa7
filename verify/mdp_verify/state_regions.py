"""Regions of the state space, given as a predicate or as the values of some variables."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import cycle
from typing import Any

import numpy as np

from mdp_core.model import Mask, StateSpace
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.quantities import (
    Along,
    Derived,
    Quantity,
    SumOfVariables,
    named_states,
)
from mdp_core.solvers.structured.stage_axis import StagedStates

Where = Callable[[Any], Any] | Mapping[str, Any] | None


class _Columns:
    """Stands for every state at once: `s.age` is the array of all ages."""

    def __init__(self, states: StateSpace) -> None:
        self._states = states

    def __getattr__(self, name: str) -> np.ndarray:
        return self._states.column(name)


def region_of(states: StateSpace, where: Where) -> Mask | None:
    """The states in the region; None for all of them."""
    if where is None:
        return None
    if isinstance(where, Mapping):
        mask = np.ones(states.size, dtype=bool)
        for name, wanted in where.items():
            many = isinstance(wanted, Collection) and not isinstance(wanted, str)
            mask &= np.isin(states.column(name), list(wanted) if many else [wanted])
        return mask
    if not callable(where):
        raise InputError(
            f"where={where!r}: give a function of the state, or values such as {{'queue': 0}}."
        )
    if isinstance(states, StagedStates):
        with suppress(AttributeError):  # unless it reads `s.stage`, it gets the user's states
            own = lru_cache(maxsize=1)(lambda space: region_of(space, where))
            return np.concatenate([*map(own, states.spaces)])
    try:
        mask = where(_Columns(states))
        if isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == (states.size,):
            return mask
    except Exception:  # `and`, `in` and indexing need one state at a time; real errors recur there
        pass
    return np.array([bool(where(state)) for state in named_states(states)])


def variables_at(states: StateSpace, number: int) -> dict[str, object]:
    return {name: states.column(name, [number]).tolist()[0] for name in states.variables}


def place(states: StateSpace, number: int, only: Collection[str] | None = None) -> str:
    """A state as "age=3, queue=0"; or just some of its variables."""
    names = states.variables if only is None else only
    return ", ".join(f"{name}={states.column(name, [number]).tolist()[0]}" for name in names)


def point(along: Quantity, number: int) -> str:
    """Where a state lies on its line: "age=3", or "belief=0.271 (age=3)"."""
    if along.ranks is None:
        return place(along.states, number, [along.name])
    rest = place(along.states, number, [v for v in along.states.variables if v not in along.held])
    return f"{along.name}={along.column([number])[0]:.6g} ({rest})"


def context(along: Quantity, number: int) -> str:
    """The start of a sentence about one line: "At queue=0, " or nothing."""
    return f"At {place(along.states, number, along.held)}: " if along.held else ""


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def only_variable(states: StateSpace, along: Along | None, letter: str = "f") -> str | Derived:
    if along is None and len(states.variables) > 1:
        raise InputError(f"Say along which variable: one of {', '.join(states.variables)}.")
    if callable(along):
        return Derived(along, states, letter)
    return states.variables[0] if along is None else along


def variable_or_total(states: StateSpace, along: Along | Sequence[str] | None) -> str | Derived:
    """Several variables stand for their sum."""
    if along is None or isinstance(along, str) or callable(along):
        return only_variable(states, along)
    return along[0] if len(along) == 1 else SumOfVariables(along, states)


def several(states: StateSpace, along: Along | Sequence[Along] | None) -> list[str | Derived]:
    listed = [along] if along is None or isinstance(along, str) or callable(along) else list(along)
    if not listed:
        raise InputError("along is empty: name at least one variable.")
    letters = cycle("fgh")
    return [only_variable(states, a, next(letters) if callable(a) else "") for a in listed]


def rises(direction: str) -> bool:
    if direction not in ("increasing", "decreasing"):
        raise InputError(f"direction={direction!r}: use 'increasing' or 'decreasing'.")
    return direction == "increasing"
