"""The policy heatmap: the action taken over two state variables, with the others fixed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.structured.actions import component_of
from mdp_core.solvers.structured.quantities import Along
from mdp_figures.beliefs import Actor, Plane, choose_plane, most_steps
from mdp_figures.cells import Scale, boxes, brief, paint
from mdp_figures.colours import DISTINCT, MOST_STEPS, action_colours, action_levels, shades
from mdp_figures.decisions import (
    RANDOMISES,
    TIE,
    ActionPart,
    basis_of,
    chances_text,
    decisions,
    require_result,
)
from mdp_figures.default_slice import MOVED, other_planes, varied_slice
from mdp_figures.legends import LegendEntry, beside
from mdp_figures.slices import Slice, choose_slice, fixed_text, stage_text, with_stage
from mdp_figures.style import COLOURS, IDLE, axes, plain, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdp_core.solvers.results.evaluation import Evaluation

Distorted = Literal["hatch", "omit"] | None
DISTORTED = "differs with larger caps"
_VARIES = "differs among these states"  # where a derived axis puts several states in a cell
_RULED = 60  # tuned: cells along an axis that lines can separate
_DOTS = 20  # tuned: along an axis of samples
_RARE = 10  # tuned: randomised states that each get a mark larger than its cell


@dataclass(frozen=True)
class PolicyGrid:
    """A heatmap as data. `cells[row, column]` numbers one of `actions`, or is −1 for no state.

    `marked` cells get a dot, which the legend explains as `mark`. `levels` places ordered actions
    on a scale. `hatched` cells are those that a cap distorts. `legend` says what the `actions` are.
    """

    xlabel: str
    ylabel: str
    xs: Sequence[Any]
    ys: Sequence[Any]
    actions: Sequence[str]
    cells: np.ndarray
    marked: np.ndarray
    title: str = ""
    mark: str = TIE
    _: KW_ONLY
    levels: Sequence[float] | None = None
    hatched: np.ndarray | None = None
    legend: str = "action"
    _empty: str = "no such state"
    _sampled: bool = False  # the cells are samples of a region, whose borders are drawn
    _shared: Sequence[int] = ()  # the actions of the figure's other panels
    _ringed: tuple[Sequence[int], Sequence[int]] = ((), ())  # rows and columns, to keep in view

    def rows(self) -> Iterator[tuple[object, ...]]:
        """Each cell as (action, x, y, None, None)."""
        for row, column in zip(*np.nonzero(self.cells >= 0), strict=True):
            note = f" ({self.mark.partition(':')[0]})" if self.marked[row, column] else ""
            action = self.actions[self.cells[row, column]]
            yield action + note, self.xs[column], self.ys[row], None, None

    @property
    def _used(self) -> list[int]:
        return np.unique(self.cells[self.cells >= 0]).tolist()

    @property
    def _changes(self) -> bool:
        return sum(self.actions[a] != IDLE for a in self._used) > 1

    @property
    def _as_points(self) -> bool:
        """Over one variable, the action goes on the y axis if it is a number, or one of many."""
        most = 2 if self.levels and self._are_numbers else len(COLOURS)
        return not self.ylabel and len(self._used) > most

    @property
    def _are_numbers(self) -> bool:
        """Whether the levels are the actions themselves, and not the ranks of their names."""
        try:
            pairs = zip(self.actions, self.levels or (), strict=False)
            return all(math.isclose(Fraction(name), at, rel_tol=1e-5) for name, at in pairs)
        except (ValueError, ZeroDivisionError):
            return False

    def _heights(self) -> tuple[Scale, dict[int, float]]:
        used, levels = self._used, self.levels
        if levels is not None and used[-1] < len(levels) and self._are_numbers:
            used.sort(key=levels.__getitem__)
            scale = Scale([int(levels[a]) if levels[a] % 1 == 0 else levels[a] for a in used])
        else:
            scale = Scale([self.actions[a] for a in used])
        return scale, dict(zip(used, scale.centres.tolist(), strict=True))

    def _places(self, rows: Ints, columns: Ints) -> tuple[Vector, Vector]:
        """Where these cells are drawn."""
        across = Scale(self.xs).centres[columns]
        if not self._as_points:
            return across, Scale(self.ys).centres[rows]
        heights = self._heights()[1]
        return across, np.array([heights[a] for a in self.cells[rows, columns].tolist()])

    def _scales(self) -> tuple[Scale, Scale]:
        """Across and up, each cut short if that is the only way to see a threshold."""
        x, y = Scale(self.xs), Scale(self.ys)
        if self._sampled:
            return x, y
        looks = 4 * self.cells + 2 * self.marked + (0 if self.hatched is None else self.hatched)
        for axis, scale in enumerate((y, x)):
            changes = 1 + np.flatnonzero(np.diff(looks, axis=axis).any(axis=1 - axis))
            scale.cut(np.append(changes, self._ringed[axis]).astype(int))
            if max(self._ringed[axis], default=0) >= scale.shown:
                return Scale(self.xs), Scale(self.ys)
        return x, y

    def draw(self, ax: Axes | None = None) -> Axes:
        """Draw the heatmap and its legend, on new axes unless `ax` is given."""
        if self.levels is None and len({*self._used, *self._shared}) > len(DISTINCT):
            count = sum(name not in (IDLE, _VARIES) for name in self.actions)
            return replace(self, levels=action_levels(self.actions[:count], True)).draw(ax)
        is_strip, (x, y) = not self.ylabel and not self._as_points, self._scales()
        ax = axes(ax, (6.4, 1.8) if is_strip else (6.4, 4.4))
        entries = self._draw_points(ax, x) if self._as_points else self._draw_cells(ax, x, y)
        x.label(ax.xaxis, self.xlabel)
        set_title(ax, self.title)
        title = self.legend if entries else None
        if entries := entries + self._draw_marks(ax, x, y) + self._draw_gaps(ax, x, y):
            beside(ax, entries, title)
        return ax

    def _draw_points(self, ax: Axes, x: Scale) -> list[LegendEntry]:
        size = float(np.clip(250 / x.shown, 2, 5))
        ax.plot(*self._places(*np.nonzero(self.cells >= 0)), "s", color=COLOURS[0], markersize=size)
        if x.shown < len(self.xs):
            ax.set_xlim(x.limits)
        self._heights()[0].label(ax.yaxis, self.legend)
        return []

    def _draw_cells(self, ax: Axes, x: Scale, y: Scale) -> list[LegendEntry]:
        from matplotlib.patches import Patch

        listed = self._used
        colours = action_colours(self.actions, sorted({*listed, *self._shared}), self.levels)
        paint(ax, x, y, self.cells, [colours.get(a, "white") for a in range(len(self.actions))])
        if self._sampled:
            self._draw_borders(ax, x, y)
        elif all(np.diff(s.edges).min() * _RULED >= np.ptp(s.limits) for s in (x, y)):
            ax.vlines(x.edges[: x.shown + 1], *y.limits, "white", lw=0.4)
            ax.hlines(y.edges[: y.shown + 1], *x.limits, "white", lw=0.4)
        y.label(ax.yaxis, self.ylabel) if self.ylabel else ax.set_yticks([])
        levels = self.levels or ()
        scaled = sorted((a for a in colours if a < len(levels)), key=levels.__getitem__)
        if len(scaled) > MOST_STEPS:
            self._draw_scale(ax, scaled)
            listed = [a for a in listed if a >= len(levels)]
        elif scaled:
            listed = [a for a in scaled if a in listed] + [a for a in listed if a >= len(levels)]
        return [(Patch(color=colours[a]), self.actions[a]) for a in listed]

    def _draw_borders(self, ax: Axes, x: Scale, y: Scale) -> None:
        """The thresholds: the curves that part one action from another."""
        known = self.cells >= 0
        across, up, cells = x.centres, y.centres, np.ma.masked_array(self.cells, ~known)
        # A visible value's row is a band, and its threshold runs from one edge of it to the other.
        if not isinstance(self.xs[0], float) or len(self.xs) == 1:
            across, cells = x.edges.repeat(2)[1:-1], cells.repeat(2, axis=1)
        if not isinstance(self.ys[0], float) or len(self.ys) == 1:
            up, cells = y.edges.repeat(2)[1:-1], cells.repeat(2, axis=0)
        for action in self._used[1:]:
            ax.contour(across, up, 1.0 * (cells == action), [0.5], colors="black", linewidths=1.2)

    def _draw_scale(self, ax: Axes, scaled: list[int]) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import ListedColormap, Normalize

        at = [(self.levels or ())[a] for a in scaled]
        scale = ScalarMappable(
            Normalize(at[0], at[-1]), ListedColormap(shades(np.linspace(0, 1, 256)))
        )
        bar = ax.figure.colorbar(scale, ax=ax, label=plain(self.legend))
        if not self._are_numbers:
            every = -(-len(at) // 12)
            names = brief([self.actions[a] for a in scaled[::every]])
            bar.set_ticks(at[::every], labels=[*map(plain, names)])

    def _draw_marks(self, ax: Axes, x: Scale, y: Scale) -> list[LegendEntry]:
        from matplotlib.lines import Line2D

        rows, columns = np.nonzero(self.marked[: y.shown, : x.shown])
        if not rows.size:
            return []
        size = 3 if self._sampled else float(np.clip(90 / max(x.shown, y.shown), 0.5, 5))
        style: Any = {"marker": "o", "color": "black", "linestyle": "", "markeredgewidth": 0}
        if self.mark.startswith(RANDOMISES.partition(":")[0]):
            size = 9 if rows.size <= _RARE else 1.4 * size
            style |= {"marker": "D", "markerfacecolor": "white", "markeredgewidth": size / 6}
        where = self._places(rows, columns)
        ax.plot(*where, markersize=size, rasterized=rows.size > 5000, clip_on=False, **style)
        style["markeredgewidth"] = min(style["markeredgewidth"], 1)
        return [(Line2D([], [], markersize=5, **style), self.mark)]

    def _draw_gaps(self, ax: Axes, x: Scale, y: Scale) -> list[LegendEntry]:
        from matplotlib.collections import PolyCollection
        from matplotlib.patches import Patch

        entries: list[LegendEntry] = []
        if self.hatched is not None and self.hatched[: y.shown, : x.shown].any():
            hatch: Any = {"facecolor": (1, 1, 1, 0.45), "edgecolor": "0.15", "hatch": "////"}
            if self._as_points:
                y.edges = np.array(ax.get_ylim())
            ax.add_collection(
                PolyCollection(boxes(x, y, self.hatched), linewidth=0, **hatch), False
            )
            entries.append((Patch(linewidth=0, **hatch), DISTORTED))
        if (self.cells < 0).any() and not self._as_points:
            entries.append((Patch(facecolor="white", edgecolor="grey"), self._empty))
        return entries


def in_common(grids: Sequence[PolicyGrid]) -> list[PolicyGrid]:
    """The panels of one figure, with an action in the same colour in each."""
    names = list(dict.fromkeys(name for grid in grids for name in grid.actions))
    if all(grid.levels is None and len({*grid.actions}) == len(grid.actions) for grid in grids):
        numbers = [np.array([*map(names.index, grid.actions), -1]) for grid in grids]
        grids = [
            replace(grid, actions=names, cells=own[grid.cells])
            for grid, own in zip(grids, numbers, strict=True)
        ]
    return [
        replace(grid, _shared=[a for g in grids if g.actions == grid.actions for a in g._used])
        for grid in grids
    ]


def policy_grid(
    solution: Evaluation,
    x: Along | None = None,
    y: Along | None = None,
    fixed: Mapping[str, object] | None = None,
    *,
    field: str | None = None,
    ordered: bool | None = None,
    distorted: Distorted = None,
) -> PolicyGrid:
    """The heatmap that `policy_map` draws, as data, from the same arguments.

    It can be a panel of a `PaperFigure`.
    """
    if distorted not in (None, "hatch", "omit"):
        raise InputError(f"distorted is {distorted!r}; give hatch or omit.")
    require_result(solution)
    solution, fixed = with_stage(solution, x, y, fixed)
    model = basis_of(solution).model
    if (plane := choose_plane(model, x, y, fixed)) is not None:
        drawn = partial(
            grid_of_beliefs, solution, ordered=ordered, field=field, hatches=distorted is not None
        )
        if not (grid := drawn(plane))._changes:
            others = (own for own in map(drawn, other_planes(model, plane, fixed)) if own._changes)
            grid = next((replace(own, title=f"{own.title} ({MOVED})") for own in others), grid)
    else:
        start = choose_slice(model, x, y, fixed)
        chosen, note = varied_slice(solution, start, (x, y), fixed, _shown(solution, start, field))
        grid = grid_of(solution, chosen, ordered, field)
        grid = replace(grid, title=f"{grid.title} ({note})") if note else grid
        if distorted is not None:
            grid = replace(
                grid, hatched=_distorted_cells(solution, chosen, field, grid.cells.shape)
            )
    return _without_hatched(grid) if distorted == "omit" else grid


def _shown(solution: Evaluation, chosen: Slice, field: str | None) -> ActionPart:
    """In a `Coupled` model the field is of the component that the x axis belongs to."""
    return ActionPart(field, component_of(solution.model, chosen.x.uses, None))


def _with_larger_caps(solution: Evaluation) -> Evaluation:
    from mdp_figures.distortion import furthest

    if (larger := furthest(solution)) is None:
        raise InputError(
            "To find what the caps distort, the model is solved with larger ones. That takes a "
            "@family that declares its caps, and room for the larger model."
        )
    return larger


def _distorted_cells(
    solution: Evaluation, chosen: Slice, field: str | None, shape: tuple[int, ...]
) -> np.ndarray:
    from mdp_figures.distortion import distorted_states

    larger, cells = _with_larger_caps(solution), np.zeros(shape, dtype=bool)
    distorted = distorted_states(solution, larger, chosen.states, _shown(solution, chosen, field))
    cells.flat[chosen.cells()[2][distorted]] = True
    return cells


def grid_of_beliefs(
    solution: Evaluation,
    plane: Plane,
    ordered: bool | None = None,
    field: str | None = None,
    *,
    hatches: bool = False,
) -> PolicyGrid:
    from mdp_figures.distortion import distorted_beliefs

    model = basis_of(solution).model
    beliefs = model.components[plane.component].beliefs
    is_plane = len({*plane.axes} & {*plane.own[len(beliefs.seen[0]) :]}) == 2
    steps = most_steps(solution, 0 if is_plane else len(beliefs.seen))
    xs, ys, points, real = plane.cells(beliefs, steps)
    actor = Actor(solution, points, plane.component, plane.anchor)
    cells, hatched = np.full(real.shape, -1, dtype=np.int32), real.copy() if hatches else None
    shown = ActionPart(field, plane.component if model.is_joint else None)
    cells[real], labels = shown.numbers(model, actor.acts.taken), shown.labels(model)[0]
    marked = np.zeros_like(real)
    marked[real] = actor.acts.tied(model, shown)
    for axis, ticks in enumerate((ys, xs)):  # a dot in every cell would paint the region black
        if every := len(ticks) // _DOTS:
            marked.swapaxes(0, axis)[np.arange(len(ticks)) % every != every // 2] = False
    if hatched is not None:
        hatched[real] = distorted_beliefs(actor, _with_larger_caps(solution), shown)
    note = actor.note if solution.converged else actor.note or "not converged"
    title = ", ".join(filter(None, [stage_text(solution), fixed_text(plane.fixed)]))
    return PolicyGrid(
        plane.axes[0], "".join(plane.axes[1:]), xs, ys,
        shown.names(model)[: max(len(labels), cells.max() + 1)], cells, marked,
        f"{title} ({note})".strip() if note else title,
        levels=action_levels(labels, ordered), hatched=hatched, legend=shown.title(model),
        _empty="no such belief", _sampled=True,
    )  # fmt: skip


def _without_hatched(grid: PolicyGrid) -> PolicyGrid:
    """Empty the distorted cells, and end each axis at the last cell that is left."""
    assert grid.hatched is not None
    cells = np.where(grid.hatched, -1, grid.cells)
    if (cells < 0).all():
        raise InputError("The caps change the action in every state of this plot. Raise them.")
    rows, columns = (int(along.max()) + 1 for along in np.nonzero(cells >= 0))
    kept = np.s_[:rows, :columns]
    reasons = [grid._empty] * bool((grid.cells[kept] < 0).any())
    return replace(
        grid,
        xs=grid.xs[:columns],
        ys=grid.ys[:rows],
        cells=cells[kept],
        marked=(grid.marked & ~grid.hatched)[kept],
        hatched=None,
        _empty=", or ".join(reasons + [DISTORTED] * bool(grid.hatched[kept].any())),
    )


def grid_of(
    solution: Evaluation, chosen: Slice, ordered: bool | None = None, field: str | None = None
) -> PolicyGrid:
    xs, ys, at = chosen.cells()
    model, shown = solution.model, _shown(solution, chosen, field)
    taken, marked, mark = decisions(solution, chosen.states, shown)
    taken, labels = shown.numbers(model, taken), shown.labels(model)[0]
    if mark == RANDOMISES and marked.sum() == 1:
        mark = f"randomises: {chances_text(solution, chosen.states[marked][0])}"
    actions = shown.names(model)[: max(len(labels), taken.max() + 1)]
    cells = np.full((len(ys), len(xs)), -1, dtype=np.int32)
    cells.flat[at] = taken
    if (varies := cells.flat[at] != taken).any():
        cells.flat[at[varies]] = len(actions)
        actions.append(_VARIES)
    marks = np.zeros(cells.shape, dtype=bool)
    marks.flat[at[marked]] = True
    title = ", ".join(filter(None, [stage_text(solution), chosen.title]))
    title = title if solution.converged else f"{title} (not converged)".strip()
    ylabel = chosen.y.name if chosen.y else ""
    return PolicyGrid(
        chosen.x.name, ylabel, xs, ys, actions, cells, marks, title, mark,
        levels=action_levels(labels, ordered), legend=shown.title(model),
    )  # fmt: skip


def policy_map(
    solution: Evaluation,
    x: Along | None = None,
    y: Along | None = None,
    fixed: Mapping[str, object] | None = None,
    ax: Axes | None = None,
    *,
    field: str | None = None,
    ordered: bool | None = None,
    distorted: Distorted = None,
) -> Axes:
    """Draw the policy over the state variables `x` and `y`, with a dot where actions tie.

    Either may be a function of the state, or over a horizon "stage". By default they are the two
    variables with the most values. `fixed` sets the others. Those left unsaid keep their values in
    the initial state, unless the action changes only in other slices: the title then says so.

    `field` shows only that field of the action; in a `Coupled` model, of the component that `x`
    belongs to.

    Actions that are numbers get colours in order; `ordered` asks for that, in the model's order,
    or refuses it. `distorted` is "hatch" or "omit", for the states in which the action is not
    what it would be with larger caps.

    Over beliefs, the whole simplex or slice is drawn, and a probability may be fixed at any value.
    """
    grid = policy_grid(solution, x, y, fixed, field=field, ordered=ordered, distorted=distorted)
    return grid.draw(ax)
