"""Choosing the states that a plot over two variables shows."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from mdp_core.base.errors import InputError


class Slice(NamedTuple):
    x: str
    y: str | None
    fixed: dict[str, Any]
    states: np.ndarray


def choose_axes(model: Any, x: str | None, y: str | None, fixed: Mapping[str, Any]) -> list[str]:
    """One or two variables: those given, then the free ones with the most values."""
    space = model.states
    given = [name for name in (x, y) if name is not None]
    for name in [*given, *fixed]:
        if name not in space.variables:
            known = ", ".join(space.variables)
            raise InputError(f"There is no state variable {name!r}. The variables are {known}.")
    if len({*given, *fixed}) < len(given) + len(fixed):
        raise InputError("Name each variable once: as x, as y, or as fixed.")
    if len(given) == 2:
        return given
    free = [name for name in space.variables if name not in given and name not in fixed]
    free.sort(key=lambda name: -len(np.unique(space.column(name))))
    chosen = [*free[:1], *given] if x is None and y is not None else [*given, *free][:2]
    if not chosen:
        raise InputError("Every variable is fixed. Leave one free, to plot along it.")
    return chosen


def choose_slice(model: Any, x: str | None, y: str | None, fixed: Mapping[str, Any]) -> Slice:
    """Variables that are neither plotted nor given keep their values in the initial state."""
    space = model.states
    plotted = choose_axes(model, x, y, fixed)
    others = [name for name in space.variables if name not in plotted]
    at: np.ndarray | None = None
    values: dict[str, Any] = {}
    for name in sorted(others, key=lambda name: name not in fixed):
        column = space.column(name, at)
        wanted = fixed[name] if name in fixed else space.column(name, model.initial.states[:1])[0]
        matches = _equal(column, wanted)
        if not matches.any() and name in fixed:
            found = [str(value) for value in np.unique(column)]
            listed = ", ".join(found if len(found) <= 12 else [*found[:8], "…", found[-1]])
            beside = "".join(f" and {other} = {value}" for other, value in values.items())
            raise InputError(f"No state has {name} = {wanted}{beside}. It can be {listed}.")
        if not matches.any():
            wanted = column[0]
            matches = _equal(column, wanted)
        values[name] = wanted
        at = np.flatnonzero(matches) if at is None else at[matches]
    states = np.arange(model.n_states) if at is None else at
    shown = {name: values[name] for name in others}
    return Slice(plotted[0], plotted[1] if len(plotted) > 1 else None, shown, states)


def _equal(column: np.ndarray, value: Any) -> np.ndarray:
    if column.dtype.kind not in "biuf":
        return np.array([item == value or str(item) == str(value) for item in column], dtype=bool)
    try:
        return np.asarray(column == float(value))
    except (TypeError, ValueError):
        return np.zeros(column.size, dtype=bool)


def levels(column: np.ndarray) -> tuple[list[Any], np.ndarray]:
    """A variable's distinct values, and each state's place among them. Text keeps its order."""
    if column.dtype.kind in "biuf":
        values, places = np.unique(column, return_inverse=True)
        return values.tolist(), places
    items = column.tolist()
    distinct = list(dict.fromkeys(items))
    if not any(isinstance(item, str) for item in distinct):
        with suppress(TypeError):
            distinct = sorted(distinct)
    place = {item: i for i, item in enumerate(distinct)}
    return distinct, np.array([place[item] for item in items], dtype=int)


def value_text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def action_text(action: Any) -> str:
    """A joint action reads as its components' actions."""
    if type(action) is tuple:
        return ", ".join(map(value_text, action))
    return value_text(action)
