"""An arm's indices against its state, and its passive set against the charge."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model import StateSpace
from mdp_figures.cells import Scale
from mdp_figures.legends import beside
from mdp_figures.style import COLOURS, LINES, MARKERS, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdp_core.bandits import Indices, PartialIndices

MOST_LABELS = 30
MOST_LINES = 8


def _layout(states: StateSpace, x: str | None) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
    """The horizontal variable, its values, and the states of each line by the line's name."""
    x = x or max(states.variables, key=lambda name: len(set(states.column(name).tolist())))
    along = states.column(x)
    lines: dict[str, list[Any]] = {}
    if along.dtype.kind not in "iuf":
        along = np.array([plain(value) for value in along])
    others = {name: states.column(name).tolist() for name in states.variables if name != x}
    order = np.argsort(along, kind="stable") if along.dtype.kind in "iuf" else range(states.size)
    for s in order:
        name = ", ".join(f"{variable} = {values[s]}" for variable, values in others.items())
        lines.setdefault(name, []).append(s)
    return x, along, {name: np.array(numbers) for name, numbers in lines.items()}


def index_curves(
    indices: Indices | PartialIndices,
    *,
    x: str | None = None,
    formulas: Mapping[str, Callable[[Any], Any]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each state's Whittle index, and on top any `formulas`: functions of the state."""
    from matplotlib.ticker import MaxNLocator

    arm, values = indices.model, indices.values
    x, along, lines = _layout(arm.states, x)
    columns = {"": values}
    if values.ndim == 2:
        columns = dict(zip(map(str, arm.actions), values.T, strict=True))
    ax, colours, markers = axes(ax), cycle(COLOURS), cycle(MARKERS)
    ordered = along.dtype.kind in "iuf"
    shown: dict[str, Any] = {}
    for action, column in columns.items():
        for name, at in lines.items():
            colour = next(colours)
            shown[", ".join(filter(None, (action, name))) or "computed"] = ax.plot(
                along[at],
                np.where(np.isfinite(column[at]), column[at], np.nan),
                marker=next(markers) if len(at) <= 60 or not ordered else "",
                linestyle="-" if ordered else "",
                color=colour,
            )[0]
            for edge, marker, sign in ((1, "^", 1), (0, "v", -1)):  # infinite ones, at the edge
                where = along[at][column[at] == sign * np.inf]
                if where.size:
                    shown[f"index {sign * np.inf}"] = ax.plot(
                        where,
                        np.full(where.size, edge),
                        marker,
                        color=colour,
                        clip_on=False,
                        transform=ax.get_xaxis_transform(),
                    )[0]
    if len(shown) > MOST_LINES:
        shown.clear()
    for (label, formula), style in zip((formulas or {}).items(), cycle(LINES[1:]), strict=False):
        for at in lines.values():
            closed = [float(formula(arm.states[s])) for s in at]
            shown[label] = ax.plot(along[at], closed, linestyle=style, color="black", lw=1)[0]
    if along.dtype.kind in "iu" or (not ordered and arm.n_states > MOST_LABELS):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=plain(x), ylabel="partial index" if values.ndim == 2 else "index")
    if len(shown) > 1:
        beside(ax, zip(shown.values(), shown, strict=True))
    return ax


def passive_sets(indices: Indices, *, ax: Axes | None = None) -> Axes:
    """Draw, for each state, the charges at which it is active and those at which it rests."""
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    states = indices.model.states
    spells = [indices.active_spells(state) for state in states]
    ends = np.array([end for own in spells for spell in own for end in spell], dtype=float)
    ends = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    margin = 0.1 * (np.ptp(ends) or max(abs(ends[0]), 1))
    left, right = ends.min() - margin, ends.max() + margin
    names = [states.column(name) for name in states.variables]
    by_value = len(names) == 1 and names[0].dtype.kind in "iuf"
    order = np.argsort(names[0]) if by_value else np.arange(states.size)
    up = Scale(names[0][order].tolist() if by_value else [states.text(s) for s in order])
    row, gap = np.argsort(order), np.diff(up.edges) * (0.08 if states.size <= 100 else 0)
    bottom, top = (up.edges[:-1] + gap)[row], (up.edges[1:] - gap)[row]
    boxes = []
    for s, own in enumerate(spells):
        for spell in own:
            a, b = np.clip(np.array(spell, dtype=float), left, right)
            boxes.append([(a, bottom[s]), (b, bottom[s]), (b, top[s]), (a, top[s])])
    ax = axes(ax)
    ax.set_facecolor("#EEEEEE")
    ax.add_collection(PolyCollection(boxes, facecolors=COLOURS[0], linewidths=0))
    legend = [
        Patch(color=COLOURS[0], label=plain(indices.active)),
        Patch(color="#EEEEEE", label=plain(indices.passive)),
    ]
    handles: list[Any] = list(legend)
    if witness := indices.witness:
        place = float(witness.active_again), up.centres[row[states.index(witness.state)]]
        handles += ax.plot(*place, "X", color=COLOURS[5], ms=11, label="active again")
    ax.set(xlim=(left, right), ylim=up.edges[[0, -1]], xlabel="charge per activation")
    up.label(ax.yaxis, ", ".join(states.variables))
    ax.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax
