"""The policy heatmap: the action taken over two state variables, with the others fixed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.base.errors import InputError, TooLargeError
from mdp_core.structured.quantities import Along
from mdp_figures.slices import Slice, action_text, choose_slice, value_text
from mdp_figures.style import COLOURS, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_IDLE = "none: ended, or infinite"
_VARIES = "differs among these states"  # where a derived axis puts several states in a cell
BESIDE: Any = {  # where a legend goes
    "loc": "upper left", "bbox_to_anchor": (1.01, 1), "borderaxespad": 0, "frameon": False,
    "fontsize": "small",
}  # fmt: skip
_MAX_LEGEND = 24
_MAX_POLISHED = 50_000  # states


@dataclass(frozen=True)
class PolicyGrid:
    """A heatmap as data. `cells[row, column]` numbers one of `actions`, or is −1 for no state.

    `marked` cells get a dot, which the legend explains as `mark`.
    """

    xlabel: str
    ylabel: str
    xs: Sequence[Any]
    ys: Sequence[Any]
    actions: Sequence[str]
    cells: np.ndarray
    marked: np.ndarray
    title: str = ""
    mark: str = "tie: another action is as good"

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Each cell as (action, x, y, None, None)."""
        for row, column in zip(*np.nonzero(self.cells >= 0), strict=True):
            note = f" ({self.mark.partition(':')[0]})" if self.marked[row, column] else ""
            action = self.actions[self.cells[row, column]]
            yield action + note, self.xs[column], self.ys[row], None, None

    def draw(self, ax: Axes | None = None) -> Axes:
        from matplotlib.colors import to_rgba_array

        is_strip = not self.ylabel
        used = np.unique(self.cells[self.cells >= 0]).tolist()
        if is_strip and len(used) > len(COLOURS):
            return self._draw_points(axes(ax), used)
        ax = axes(ax, (6.4, 1.8) if is_strip else (6.4, 4.4))
        colours = action_colours(len(self.actions), used)
        palette = to_rgba_array([colours.get(a, "white") for a in range(len(self.actions) + 1)])
        ax.imshow(palette[self.cells], origin="lower", aspect="auto", interpolation="nearest")
        if max(self.cells.shape) <= 60:
            ax.vlines(np.arange(len(self.xs)) - 0.5, -0.5, len(self.ys) - 0.5, "white", lw=0.4)
            ax.hlines(np.arange(len(self.ys)) - 0.5, -0.5, len(self.xs) - 0.5, "white", lw=0.4)
        rows, columns = np.nonzero(self.marked)
        size = float(np.clip(90 / max(self.cells.shape), 0.5, 5))
        dot: Any = {"marker": "o", "color": "black", "linestyle": "", "markeredgewidth": 0}
        ax.plot(columns, rows, markersize=size, rasterized=rows.size > 5000, **dot)
        ax.set(xlim=(-0.5, len(self.xs) - 0.5), ylim=(-0.5, len(self.ys) - 0.5))
        ax.set(xlabel=plain(self.xlabel), ylabel=plain(self.ylabel))
        ax.set_title(plain(self.title), fontsize="medium", wrap=True)
        places, names = _ticks(self.xs)
        crowded = sum(map(len, names)) > 45
        ax.set_xticks(places, names, rotation=45 * crowded, ha="right" if crowded else "center")
        ax.set_yticks(*(([], []) if is_strip else _ticks(self.ys)))
        self._legend(ax, colours, dot)
        return ax

    def _draw_points(self, ax: Axes, used: list[int]) -> Axes:
        """One variable and too many actions for colours: the action goes on the y axis."""
        at = np.flatnonzero(self.cells[0] >= 0)
        heights, marked = np.searchsorted(used, self.cells[0, at]), self.marked[0, at]
        ax.plot(at, heights, "s", color=COLOURS[0], markersize=5)
        if marked.any():
            ax.plot(at[marked], heights[marked], ".", color="black", label=self.mark)
            ax.legend(fontsize="small")
        ax.set(xlabel=plain(self.xlabel), ylabel="action")
        ax.set_title(plain(self.title), fontsize="medium", wrap=True)
        ax.set_xticks(*_ticks(self.xs))
        ax.set_yticks(*_ticks([self.actions[action] for action in used]))
        return ax

    def _legend(self, ax: Axes, colours: dict[int, str], dot: Any) -> None:
        from matplotlib.lines import Line2D
        from matplotlib.patches import Patch

        listed = list(colours)
        if len(listed) > _MAX_LEGEND:  # colours then run in the actions' order: show a scale
            listed = [listed[i] for i in np.linspace(0, len(listed) - 1, 12).astype(int)]
        entries: list[tuple[Any, str]] = [
            (Patch(color=colours[a]), self.actions[a]) for a in listed
        ]
        if self.marked.any():
            entries.append((Line2D([], [], markersize=5, **dot), self.mark))
        if (self.cells < 0).any():
            entries.append((Patch(facecolor="white", edgecolor="grey"), "no such state"))
        ax.legend(
            [handle for handle, _ in entries],
            [plain(label) for _, label in entries],
            title="action" if len(listed) == len(colours) else f"12 of {len(colours)} actions",
            **BESIDE,
            ncols=1 + (len(entries) > 16),
        )


def action_colours(n_actions: int, used: Sequence[int]) -> dict[int, str]:
    """While the palette has enough colours, an action keeps its own in every plot of a model."""
    if n_actions <= len(COLOURS):
        return {action: COLOURS[action] for action in used}
    if len(used) <= len(COLOURS):
        return dict(zip(used, COLOURS, strict=False))
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    shades = colormaps["viridis"](np.linspace(0.1, 1, len(used)))
    return {action: to_hex(shade) for action, shade in zip(used, shades, strict=True)}


def _ticks(values: Sequence[Any]) -> tuple[list[int], list[str]]:
    room = 24 if isinstance(values[0], str) else 12
    steps = (m * 10**e for e in range(9) for m in (1, 2, 5))
    step = next(step for step in steps if len(values) <= room * step)
    first = next((i for i, v in enumerate(values[:step]) if type(v) is int and v % step == 0), 0)
    places = list(range(first, len(values), step))
    shown = [values[i] for i in places]
    short = [f"{x:.3g}" if isinstance(x, float) and abs(x) < 100 else value_text(x) for x in shown]
    names = short if len(set(short)) == len(short) else map(value_text, shown)
    return places, list(map(plain, names))


def policy_grid(
    solution: Any,
    x: Along | None = None,
    y: Along | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> PolicyGrid:
    """The data of `policy_map`."""
    return grid_of(solution, choose_slice(basis_of(solution).model, x, y, fixed or {}))


def require_result(result: Any) -> None:
    if not hasattr(result, "criterion"):
        raise InputError(f"A plot needs a solution or an evaluation, not {result!r:.80}.")


def basis_of(result: Any) -> Any:
    """The plain result whose policy and values are drawn."""
    require_result(result)
    return result.basis


def action_names(model: Any) -> list[str]:
    """With one more at the end, for the states that decide nothing."""
    return [*map(action_text, model.actions), _IDLE]


def grid_of(solution: Any, chosen: Slice) -> PolicyGrid:
    xs, ys, at = chosen.cells()
    taken, marked, mark = decisions(solution, chosen.states)
    actions = action_names(solution.model)[: max(solution.model.n_actions, taken.max() + 1)]
    cells = np.full((len(ys), len(xs)), -1, dtype=np.int32)
    cells.flat[at] = taken
    if (varies := cells.flat[at] != taken).any():
        cells.flat[at[varies]] = len(actions)
        actions.append(_VARIES)
    marks = np.zeros(cells.shape, dtype=bool)
    marks.flat[at[marked]] = True
    title = chosen.title if solution.converged else f"{chosen.title} (not converged)".strip()
    ylabel = chosen.y.name if chosen.y else ""
    return PolicyGrid(chosen.x.name, ylabel, xs, ys, actions, cells, marks, title, mark)


def decisions(result: Any, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """The action at each of these states, whether to mark it, and what the mark means.

    The action is numbered as in `action_names`.
    """
    solution, mark = basis_of(result), PolicyGrid.mark
    if solution.is_optimal:
        if solution.converged and solution.model.n_states <= _MAX_POLISHED:
            with suppress(TooLargeError):  # a narrow bracket alone cannot tell a tie
                solution = solution.polish()
        blocks = np.array_split(at, 1 + at.size * solution.model.n_actions // 4_000_000)
        marked = np.concatenate([solution.optimal(block).sum(axis=1) > 1 for block in blocks])
    else:
        policy, mark = solution.policy, "randomises: the likeliest action is shown"
        marked = np.diff(policy.table.indptr)[at] > 1 if policy.randomised else at < 0
    taken = solution.policy.actions_taken[at]
    if (idle := solution.criterion.idle(solution.estimate)) is not None:
        taken = np.where(idle[at], solution.model.n_actions, taken.astype(np.int64))
        marked &= ~idle[at]
    return taken, marked, mark


def policy_map(
    solution: Any,
    x: Along | None = None,
    y: Along | None = None,
    fixed: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the policy over the state variables `x` and `y`, with a dot where actions tie.

    Either may be a function of the state. By default they are the two variables with the most
    values. `fixed` sets the others, which otherwise keep their values in the initial state.
    """
    return policy_grid(solution, x, y, fixed).draw(ax)
