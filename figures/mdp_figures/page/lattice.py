"""The beliefs that a page holds: even steps of the probabilities, so that no view has holes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdp_core.model import Model, Vector
from mdp_core.solvers.pomdp.arrays import BeliefPoints
from mdp_figures.beliefs import points_at, probabilities

_STEPS, _FEWEST_STEPS = 100, 10  # tuned: the viewer opens a longer axis zoomed in
_WHOLE = 3  # tuned: probabilities up to which every slice is held


class Lattice(NamedTuple):
    points: BeliefPoints
    columns: dict[str, np.ndarray]
    places: dict[int, int]  # of the model's states that were asked for
    note: str


def has_lattice(model: Model) -> bool:
    beliefs = None if model.is_joint else model.components[0].beliefs
    return beliefs is not None and bool(probabilities(beliefs))


def lattice(
    model: Model, states: Sequence[int], views: Sequence[Sequence[str]], most: int
) -> Lattice:
    """About `most` beliefs, and these `states`. Of many probabilities, it has only the slices
    through those states along the axes of the `views`."""
    beliefs, variables = model.components[0].beliefs, model.states.variables
    names, states = variables[len(beliefs.seen[0]) :], list(dict.fromkeys(states))
    asked = np.column_stack([model.states.column(name, states) for name in names]).astype(float)
    blocks, note = [(tuple(range(len(names))), asked[0])], ""
    if len(names) > _WHOLE:
        free = {tuple(names.index(axis) for axis in axes if axis in names) for axes in views}
        blocks = [(own, anchor) for own in sorted(free) for anchor in np.unique(asked, axis=0)]
        note = "The page holds only the slices through the start and through the findings."
    given = _finest(blocks, asked, most // len(beliefs.seen))
    view = np.repeat(np.arange(len(beliefs.seen)), len(given))
    given = np.tile(given, (len(beliefs.seen), 1))
    points, real = points_at(beliefs, view, given)
    given = given[real]
    seen = zip(variables, zip(*beliefs.seen, strict=True), strict=False)
    columns = {name: np.array(own, dtype=object)[points.view] for name, own in seen}
    columns |= dict(zip(names, given.T, strict=True))
    places = {
        s: int(np.argmax((points.view == beliefs.points.view[s]) & (given == own).all(axis=1)))
        for s, own in zip(states, asked, strict=True)
    }
    return Lattice(points, columns, places, note)


def _finest(blocks: list[tuple[tuple[int, ...], Vector]], asked: Vector, most: int) -> Vector:
    """Each block varies some probabilities of a belief."""
    steps = _STEPS
    while steps > _FEWEST_STEPS and sum(math.comb(steps + len(b[0]), steps) for b in blocks) > most:
        steps -= _FEWEST_STEPS
    even, found = np.arange(steps + 1) / steps, []
    for free, anchor in blocks:
        rows = anchor[None] * ~np.isin(np.arange(len(anchor)), free)
        for k in free:
            apart = np.abs(even[:, None] - asked[:, k]).min(axis=1) > 0.1 / steps
            ticks = np.union1d(even[apart], asked[:, k])
            rows = np.repeat(rows, len(ticks), axis=0)
            rows[:, k] = np.resize(ticks, len(rows))
            rows = rows[rows.sum(axis=1) <= 1 + 1e-9]
        found.append(rows)
    return np.unique(np.concatenate(found), axis=0)
