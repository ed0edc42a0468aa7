"""Which slice a map of the policy shows when the user leaves some variables unsaid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from mdp_core.model import Ints, Mask, Model
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.results.natural_order import levels
from mdp_core.solvers.structured.quantities import Along
from mdp_figures.beliefs import Plane, choose_plane
from mdp_figures.decisions import TIE, ActionPart, decisions
from mdp_figures.slices import Selection, Slice, choose_slice, matching

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

MOVED = "the start's slice has one action"
_SEARCHED = 250_000  # tuned: states that are read in search of a slice
_TRIED = 4  # tuned: values of each variable, where there are more states than that
_PLANES = 8  # tuned: slices of beliefs that are drawn on trial


def most_varied(slices: Ints, taken: Ints, counted: Mask, start: int) -> int:
    """A state of the slice to show: `start`, unless its slice has one action and another has more.

    Then it is the slice with most actions, and most states off its commonest. Only the `counted`
    states say so: at a tie, the solver's choice is no change.
    """
    width = int(taken.max()) + 1
    pairs, sizes = np.unique((slices * width + taken)[counted], return_counts=True)
    owner, count = pairs // width, int(slices.max()) + 1
    variety, commonest = np.bincount(owner, minlength=count), np.zeros(count, dtype=np.int64)
    if variety[slices[start]] > 1 or variety.max() < 2:
        return start
    np.maximum.at(commonest, owner, sizes)
    best = np.lexsort((commonest - np.bincount(owner, sizes, count), -variety))[0]
    return int(np.argmax(slices == best))


def slice_numbers(columns: list[np.ndarray]) -> Ints:
    """Numbers from 0 that are equal where all the columns are, and rise as they do."""
    numbers = np.zeros(len(columns[0]), dtype=np.int64)
    for values, places in map(levels, columns):
        numbers = np.unique(numbers * len(values) + places, return_inverse=True)[1]
    return numbers


def varied_slice(
    result: Evaluation,
    start: Slice,
    axes: tuple[Along | None, Along | None],
    fixed: Mapping[str, object],
    shown: ActionPart,
) -> tuple[Slice, str]:
    """The `start`'s slice, or one in which the action changes; and what a title must say of it."""
    model, free = result.model, [name for name in start.fixed if name not in fixed]

    def read(at: Ints) -> tuple[Ints, Mask]:
        taken, marked, mark = decisions(result, at, shown)
        counted = (taken < model.n_actions) & ~(marked & (mark == TIE))
        return shown.numbers(model, taken), counted

    if not free or len(np.unique(np.compress(*read(start.states)[::-1]))) > 1:
        return start, ""
    at = _searched(result, start, axes, fixed, free)
    columns, (taken, counted) = [model.states.column(name, at) for name in free], read(at)
    first = int(np.searchsorted(at, start.states[0]))
    if (best := most_varied(slice_numbers(columns), taken, counted, first)) == first:
        differ = len(np.unique(taken[counted])) > 1
        return start, f"the action changes only with {', '.join(free)}" * differ
    values = {name: own[[best]].tolist()[0] for name, own in zip(free, columns, strict=True)}
    chosen = choose_slice(model, *axes, {**fixed, **values})
    return chosen, MOVED


def other_planes(model: Model, start: Plane, fixed: Mapping[str, object]) -> Iterator[Plane]:
    """A few slices of beliefs that differ from the `start`'s in one variable."""
    y = start.axes[1] if start.axes[1:] else None

    def planes() -> Iterator[Plane | None]:
        for moved in _moves(Selection(model.states), [n for n in start.fixed if n not in fixed]):
            with suppress(InputError):  # the others' values rule it out
                yield choose_plane(model, start.axes[0], y, {**fixed, **moved})

    return islice((plane for plane in planes() if plane and plane.fixed != start.fixed), _PLANES)


def _moves(states: Selection, free: list[str]) -> Iterator[dict[str, object]]:
    """A few values of each variable, spread evenly: first the greatest of each."""
    values = {name: levels(states.column(name))[0] for name in free}
    shares = np.linspace(1, 0, _TRIED)
    moves = ((name, own[round(x * (len(own) - 1))]) for x in shares for name, own in values.items())
    return ({name: value} for name, value in dict.fromkeys(moves))


def _searched(
    result: Evaluation,
    start: Slice,
    axes: tuple[Along | None, Along | None],
    fixed: Mapping[str, object],
    free: list[str],
) -> Ints:
    """The states of all slices; or of those that differ from the start's in one variable."""
    every = Selection(result.model.states)
    for name, value in fixed.items():
        every.keep(name, matching(every.column(name), value))
    if every.size <= _SEARCHED:
        return every.states()
    found = [start.states]
    for moved in _moves(every, free):
        if sum(map(len, found[1:])) < _SEARCHED:
            with suppress(InputError):  # the others' values rule it out
                found.append(choose_slice(result.model, *axes, start.fixed | moved).states)
    return np.unique(np.concatenate(found))
