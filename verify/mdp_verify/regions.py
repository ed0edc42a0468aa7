"""Regions of the state space, given as a predicate or as the values of some variables."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from mdp_core.base.errors import InputError
from mdp_core.model import Mask, StateSpace

Where = Callable[[Any], Any] | Mapping[str, Any] | None


class _Columns:
    """Stands for every state at once: `s.age` is the array of all ages."""

    def __init__(self, states: StateSpace) -> None:
        self._states = states

    def __getattr__(self, name: str) -> Any:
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
    try:
        mask = where(_Columns(states))
        if isinstance(mask, np.ndarray) and mask.dtype == bool and mask.shape == (states.size,):
            return mask
    except Exception:  # `and`, `in` and indexing need one state at a time; real errors recur there
        pass
    return np.array([bool(where(state)) for state in named_states(states)])


def named_states(states: StateSpace) -> Any:
    """The states, wrapped where their own labels lack the variables' names (`s.age_0`)."""
    first = states[0]
    if not isinstance(first, tuple | str) or all(hasattr(first, v) for v in states.variables):
        return iter(states)
    columns = {name: states.column(name).tolist() for name in states.variables}
    base: Any = type(first)

    class State(base):
        def __getattr__(self, name: str) -> Any:
            if name in columns:
                return columns[name][self._number]
            raise AttributeError(f"There is no state variable {name!r}: {', '.join(columns)}.")

    def wrap(number: int, label: Any) -> Any:
        state = State._make(label) if hasattr(base, "_make") else State(label)
        state._number = number
        return state

    return (wrap(number, label) for number, label in enumerate(states))


def variables_at(states: StateSpace, number: int) -> dict[str, Any]:
    return {name: states.column(name, [number]).tolist()[0] for name in states.variables}


def place(states: StateSpace, number: int, only: Collection[str] | None = None) -> str:
    """A state as "age=3, queue=0"; or just some of its variables."""
    names = states.variables if only is None else only
    return ", ".join(f"{name}={states.column(name, [number]).tolist()[0]}" for name in names)


def context(states: StateSpace, number: int, along: str) -> str:
    """The start of a sentence about one line: "At queue=0, " or nothing."""
    others = place(states, number, [v for v in states.variables if v != along])
    return f"At {others}: " if others else ""


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def only_variable(states: StateSpace, along: str | None) -> str:
    if along is None and len(states.variables) > 1:
        raise InputError(f"Say along which variable: one of {', '.join(states.variables)}.")
    return states.variables[0] if along is None else along


def rises(direction: str) -> bool:
    if direction not in ("increasing", "decreasing"):
        raise InputError(f"direction={direction!r}: use 'increasing' or 'decreasing'.")
    return direction == "increasing"
