"""Choosing the states that a plot over two variables shows."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdp_core.model import Model, StateSpace
from mdp_core.model.states import Action, ProductStates
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.solvers.results.natural_order import levels
from mdp_core.solvers.structured.fields import field_names, named_fields
from mdp_core.solvers.structured.quantities import Along, Derived, Quantity
from mdp_core.solvers.structured.stage_axis import STAGE, names_stage, over_stages

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

_MAX_CELLS = 20_000_000


class Slice(NamedTuple):
    x: Quantity
    y: Quantity | None
    fixed: dict[str, Any]
    states: np.ndarray

    @property
    def title(self) -> str:
        return fixed_text(self.fixed)

    def cells(self) -> tuple[list[Any], list[Any], np.ndarray]:
        """The values along each axis, and each state's cell, counted row by row."""
        xs, columns = levels(self.x.column(self.states))
        ys, rows = levels(self.y.column(self.states)) if self.y else ([""], 0 * columns)
        _require_few(len(xs) * len(ys))
        cells = rows * len(xs) + columns
        derived = any(axis and axis.ranks is not None for axis in (self.x, self.y))
        if not derived and len(np.unique(cells)) < len(cells):
            raise InputError(
                "Several states have the same variables. Add one that tells them apart."
            )
        return xs, ys, cells


class Selection:
    """Some states of a space. Of a product it holds some of each factor's, so that a slice of
    10¹² states is found as quickly as any."""

    def __init__(self, space: StateSpace):
        product = space if isinstance(space, ProductStates) else None
        self.factors = (space,) if product is None else product.factors
        self.owners = {v: (0, v) for v in space.variables} if product is None else product.owners
        self.kept = [np.arange(factor.size) for factor in self.factors]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.kept))

    def column(self, name: str) -> np.ndarray:
        """A variable's values in the states that its factor keeps."""
        k, own = self.owners[name]
        return self.factors[k].column(own, self.kept[k])

    def keep(self, name: str, matches: np.ndarray) -> None:
        k, _ = self.owners[name]
        self.kept[k] = self.kept[k][matches]

    def states(self) -> np.ndarray:
        """Their numbers, rising."""
        _require_few(self.size)
        numbers = np.zeros(1, dtype=np.int64)
        for factor, kept in zip(self.factors, self.kept, strict=True):
            numbers = np.add.outer(numbers * factor.size, kept).reshape(-1)
        return numbers


def _require_few(cells: int) -> None:
    if cells > _MAX_CELLS:
        raise TooLargeError(
            f"A plot over these axes has {cells:,} cells. Plot other variables, or fix one."
        )


def fixed_text(fixed: Mapping[str, object]) -> str:
    return ", ".join(f"{name} = {value_text(value)}" for name, value in fixed.items())


def with_stage(
    result: Evaluation, x: Along | None, y: Along | None, fixed: Mapping[str, object] | None
) -> tuple[Evaluation, Mapping[str, object]]:
    """What is to be drawn, and what is left to fix, where the stage of a horizon is named."""
    rest = dict(fixed or {})
    if names_stage(result, x, y):
        return over_stages(result), rest
    if names_stage(result, *rest):
        stage: Any = rest.pop(STAGE)
        return result.at(int(stage) if str(stage).isdecimal() else stage), rest
    return result, rest


def choose_axes(
    model: Model, x: Along | None, y: Along | None, fixed: Mapping[str, object]
) -> list[Quantity]:
    """One or two axes: those given, then the free variables with the most values."""
    space = model.states
    named = [name for name in (x, y) if name is not None and not callable(name)]
    for name in [*named, *fixed]:
        if name not in space.variables:
            known = ", ".join(space.variables)
            raise InputError(f"There is no state variable {name!r}. The variables are {known}.")
    if len({*named, *fixed}) < len(named) + len(fixed):
        raise InputError("Name each variable once: as x, as y, or as fixed.")
    given = [
        Quantity.of(space, Derived(axis, space, letter) if callable(axis) else axis)
        for axis, letter in ((x, "f"), (y, "g"))
        if axis is not None
    ]
    if len(given) == 2:
        return given
    names = [name for name in _left_free(space, given) if name not in fixed]
    every = Selection(space)
    names.sort(key=lambda name: -len(levels(every.column(name))[0]))
    free = [Quantity.of(space, name) for name in names]
    chosen = [*free[:1], *given] if x is None and y is not None else [*given, *free][:2]
    if not chosen:
        raise InputError("Every variable is fixed. Leave one free, to plot along it.")
    return chosen


def _left_free(space: StateSpace, plotted: list[Quantity]) -> list[str]:
    return [name for name in space.variables if all(name in axis.held for axis in plotted)]


def choose_slice(
    model: Model,
    x: Along | None,
    y: Along | None,
    fixed: Mapping[str, object],
    free: Sequence[str] = (),
) -> Slice:
    """Variables that are not plotted, given or `free` keep their values in the initial state."""
    space = model.states
    plotted = choose_axes(model, x, y, fixed)
    others = [name for name in space.variables if name in (*fixed, *_left_free(space, plotted))]
    others = [name for name in others if name not in free]
    chosen = Selection(space)
    values: dict[str, Any] = {}
    for name in sorted(others, key=lambda name: name not in fixed):
        column = chosen.column(name)
        wanted = fixed[name] if name in fixed else space.column(name, model.initial.states[:1])[0]
        matches = matching(column, wanted)
        if not matches.any() and name in fixed:
            found = [str(value) for value in np.unique(column)]
            listed = ", ".join(found if len(found) <= 12 else [*found[:8], "…", found[-1]])
            beside = "".join(f" and {other} = {value}" for other, value in values.items())
            raise InputError(f"No state has {name} = {wanted}{beside}. It can be {listed}.")
        if not matches.any():
            wanted = column[0]
            matches = matching(column, wanted)
        values[name] = wanted
        chosen.keep(name, matches)
    shown = {name: values[name] for name in others}
    return Slice(plotted[0], plotted[1] if len(plotted) > 1 else None, shown, chosen.states())


def matching(column: np.ndarray, value: Any) -> np.ndarray:
    if column.dtype.kind not in "biuf":
        return np.array([item == value or str(item) == str(value) for item in column], dtype=bool)
    try:
        return np.asarray(column == float(value))
    except (TypeError, ValueError):
        return np.zeros(column.size, dtype=bool)


def value_text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def stage_text(result: Evaluation) -> str:
    stage = getattr(result, "stage", None)
    return "" if stage is None else f"stage {stage} of {result.horizon}"


def action_texts(actions: Sequence[Any]) -> list[str]:
    """A joint action reads as its components' actions, and one with named parts as its fields."""
    if fields := named_fields(actions):
        if type(actions[0]).__str__ is object.__str__:
            return [_fields_text(action, fields) for action in actions]
    elif field_names(actions):
        columns = [*zip(*actions, strict=True)]
        if any(map(named_fields, columns)):
            return [*map("; ".join, zip(*map(action_texts, columns), strict=True))]
    return [", ".join(map(value_text, a if type(a) is tuple else [a])) for a in actions]


def _fields_text(action: Action, fields: Sequence[str]) -> str:
    """A field that is true or false is named, or left out."""
    parts = [
        name if isinstance(value, bool | np.bool_) else f"{name} = {value_text(value)}"
        for name in fields
        if (value := getattr(action, name)) is not False and value is not np.False_
    ]
    return ", ".join(parts) or "none"
