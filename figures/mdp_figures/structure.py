"""Plots of structure: counterexamples, switching curves, values and action gaps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model.states import Action
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.actions import component_of, select_actions
from mdp_core.solvers.structured.quantities import Along
from mdp_core.solvers.structured.stage_axis import STAGE
from mdp_figures.beliefs import choose_plane
from mdp_figures.cells import Scale
from mdp_figures.curves import Curves, Series
from mdp_figures.decisions import basis_of, require_result
from mdp_figures.heatmap import PolicyGrid, grid_of, grid_of_beliefs
from mdp_figures.legends import as_given, beside, entries_of
from mdp_figures.slices import Slice, choose_slice, fixed_text, value_text, with_stage
from mdp_figures.style import axes, plain, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mdp_core.solvers.results.evaluation import Evaluation
    from mdp_verify import Verdict

_MAX_CURVES = 8


def counterexample_map(
    solution: Evaluation,
    verdict: Verdict,
    x: Along | None = None,
    y: Along | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The policy heatmap through a verdict's counterexample, with its states ringed."""
    from matplotlib.lines import Line2D

    found = verdict.counterexample
    if found is None or not found.variables:
        raise InputError(f"This verdict has no states to mark. {verdict.headline}")
    solution, _ = with_stage(solution, STAGE if STAGE in found.variables[0] else None, None, None)
    if not all(state in solution.model.states for state in found.states):
        raise InputError(
            "The counterexample is not in this solution's model. Solve the model with the "
            "counterexample's parameters, or with the caps at which it was found."
        )
    first = found.variables[0]
    differing = [v for v in first if any(other[v] != first[v] for other in found.variables)]
    space = solution.model.states
    field = None if solution.model.is_joint else verdict.action_field  # it does not say whose
    if callable(x) or callable(y):
        differing = []  # the other axis is a variable that the quantity leaves free
    x = x or next((v for v in differing if v != y), None)
    y = y or next((v for v in differing if v != x), None)
    fixed = {name: first[name] for name in choose_slice(solution.model, x, y, {}).fixed}
    if (plane := choose_plane(solution.model, x, y, fixed)) is not None:
        grid = grid_of_beliefs(solution, plane, field=field)
        inside = (own for own in found.variables if fixed.items() <= own.items())
        shown = [_nearest_cell(grid, own) for own in inside]
    else:
        plotted = choose_slice(solution.model, x, y, fixed)
        grid = grid_of(solution, plotted, field=field)
        cell = dict(zip(plotted.states.tolist(), plotted.cells()[2].tolist(), strict=True))
        shown = [cell[s] for s in map(space.index, found.states) if s in cell]
    ringed: Any = np.divmod(shown, len(grid.xs))
    ax, where = replace(grid, _ringed=ringed).draw(ax), grid._places(*ringed)
    size = float(np.clip(260 / max(grid.cells.shape), 7, 16))
    ring: Any = {"marker": "o", "markersize": size, "fillstyle": "none", "linestyle": ""}
    ax.plot(*where, color="white", markeredgewidth=4, clip_on=False, **ring)
    ring |= {"color": "#C00000", "markeredgewidth": 2}
    ax.plot(*where, clip_on=False, **ring)
    marks = Line2D([], [], **ring | {"markersize": 7})
    legend: Any = ax.get_legend()
    beside(
        ax,
        [*entries_of(legend), (marks, "cap artefact" if verdict.artefact else "counterexample")],
        legend and as_given(legend.get_title()),
    )
    return ax


def _nearest_cell(grid: PolicyGrid, variables: Mapping[str, Any]) -> int:
    def place(ticks: Any, value: Any) -> int:
        return (
            ticks.index(value) if value in ticks else int(np.abs(np.array(ticks) - value).argmin())
        )

    row = place(grid.ys, variables.get(grid.ylabel, ""))
    return row * len(grid.xs) + place(grid.xs, variables[grid.xlabel])


def switching_curve(
    verdict: Verdict,
    x: str | None = None,
    fixed: Mapping[str, object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A verdict's thresholds against the variable `x`; a gap means that there is no switch.

    There is a curve for each value of the variables that are neither `x` nor `fixed`.
    """
    first, fixed = verdict.thresholds, dict(fixed or {})
    for name in [*fixed, *([x] if x else [])]:
        if name not in first.variables:
            known = ", ".join(first.variables) or "no variable"
            raise InputError(f"The threshold depends on {known}, not on {name!r}.")
    free = [v for v in first.variables if v not in fixed]
    if not free:
        raise InputError(f"There is no curve, just one threshold. {first.summary()}")
    x = x or max(free, key=first.to_frame().nunique().get)
    rest = [v for v in free if v != x]
    series = []
    for curve in verdict.switches:
        frame = curve.to_frame().sort_values(x)
        for name, value in fixed.items():
            frame = frame[frame[name] == value]
        for key, part in frame.groupby(rest) if rest else [((), frame)]:
            words = [f"{v} = {value_text(k)}" for v, k in zip(rest, key, strict=True)]
            label = ", ".join([curve.action] * (len(verdict.switches) > 1 or not rest) + words)
            heights = np.where(np.isfinite(part["threshold"]), part["threshold"], np.nan)
            if np.isfinite(heights).any():
                series.append(Series(label, part[x].tolist(), heights))
    if not 0 < len(series) <= _MAX_CURVES:
        way_out = f"Fix some of {', '.join(rest)}" if series else "The action never starts there"
        raise InputError(f"That would be {len(series)} curves. {way_out}.")
    return Curves(x, f"threshold in {first.along}", series, title=fixed_text(fixed)).draw(ax)


def value_surface(
    solution: Evaluation,
    x: Along | None = None,
    y: Along | None = None,
    fixed: Mapping[str, object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the value function, or under the average criterion the bias, over two variables.

    It is a colour map, or a surface if `ax` is 3-D. `x`, `y` and `fixed` are as in `policy_map`,
    but what is left unsaid is always as at the start.
    """
    solution, fixed = _drawn(solution, x, y, fixed)
    chosen = choose_slice(solution.model, x, y, fixed)
    label = "bias" if solution.is_average else "value"
    heights = solution._unit * solution.h[chosen.states]
    return _draw(chosen, heights, label, ax, signed=False)


def action_gap(
    solution: Evaluation,
    action: Action = None,
    x: Along | None = None,
    y: Along | None = None,
    fixed: Mapping[str, object] | None = None,
    component: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how far the Q-value of `action` leads the best other one, or by default how far the best
    leads the next.

    In a `Coupled` model, `component` says whose action it is. `x`, `y` and `fixed` are as in
    `value_surface`.
    """
    solution, fixed = _drawn(solution, x, y, fixed)
    model = solution.model
    chosen = choose_slice(model, x, y, fixed)
    q = np.column_stack([solution.q(chosen.states), np.full(chosen.states.size, np.inf)])
    if action is None:
        ours, others = np.sort(q, axis=1)[:, :2].T
        label = "lead of the best action"
    else:
        mask, name = select_actions(model, action, component_of(model, chosen.x.uses, component))
        mask = np.append(mask, False)
        ours, others = q[:, mask].min(axis=1), q[:, ~mask].min(axis=1)
        label = f"lead of {name}"
    with np.errstate(invalid="ignore"):
        gap = abs(solution._unit) * (others - ours)
    if (idle := solution.criterion.idle(solution.estimate)) is not None:
        gap[idle[chosen.states]] = np.nan
    return _draw(chosen, gap, label, ax, signed=action is not None)


def _drawn(
    solution: Evaluation, x: Along | None, y: Along | None, fixed: Mapping[str, object] | None
) -> tuple[Evaluation, Mapping[str, object]]:
    require_result(solution)
    solution, fixed = with_stage(solution, x, y, fixed)
    basis = basis_of(solution)
    return basis.polish() if basis.is_optimal else basis, fixed


def _draw(chosen: Slice, heights: np.ndarray, label: str, ax: Any, *, signed: bool) -> Axes:
    from matplotlib.colors import TwoSlopeNorm

    xs, ys, cells = chosen.cells()
    size, known = len(xs) * len(ys), np.isfinite(heights)
    counts = np.bincount(cells[known], minlength=size)
    total = np.bincount(cells[known], heights[known], size)
    table = np.divide(total, counts, out=np.full(size, np.nan), where=counts > 0)
    if not np.allclose(table[cells[known]], heights[known], rtol=1e-9, atol=0):
        label = f"{label}, mean of the states at each point"
    if chosen.y is None:
        series = [Series(label, xs, table)]
        series += [Series("tie", xs, np.zeros(len(xs)), kind="reference")] * signed
        return Curves(chosen.x.name, label, series, title=chosen.title).draw(ax)
    table = table.reshape(len(ys), len(xs))
    ax = axes(ax, (6.4, 4.4))
    x, y = Scale(xs), Scale(ys)
    colours: Any = {"cmap": "viridis"}
    if signed:
        low, high = heights[known].min(initial=-1e-12), heights[known].max(initial=1e-12)
        colours = {"cmap": "RdBu_r", "norm": TwoSlopeNorm(0, low, high)}
    if ax.name == "3d":
        ax.plot_surface(*np.meshgrid(x.centres, y.centres), table, **colours)
        ax.set_zlabel(plain(label))
    else:
        ax.set_facecolor("#BBBBBB")  # no such state, or no such action there
        mesh = ax.pcolormesh(x.edges, y.edges, table, rasterized=True, **colours)
        ax.figure.colorbar(mesh, ax=ax, label=plain(label))
    x.label(ax.xaxis, chosen.x.name)
    y.label(ax.yaxis, chosen.y.name)
    set_title(ax, chosen.title)
    return ax
