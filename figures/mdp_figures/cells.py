"""Where the cells of a map lie: numbers at their values, and names one after another."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_figures.slices import value_text
from mdp_figures.style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.typing import ColorType

# Tuned, for an axis in a journal's column.
_MOST_NAMES = 24  # that each get a tick; of more, half as many do
_EVERY_VALUE = 6  # numbers that each get a tick
_CROWDED = 45  # letters along an axis
_LONGEST = 22  # letters of a tick
_FINE = 120  # cells to the axis, from which one is hard to see
_END = 1 / 8  # of an axis: the part that counts as its start, or its end
_FEWEST = 12  # of its narrowest cells: the least that is shown of an axis that is cut
_MOST_OUTLINED = 20_000  # tuned: cells that are drawn as shapes, and not as an image


class Scale:
    """One axis. Each cell reaches half way to its neighbours."""

    def __init__(self, values: Sequence[object]):
        self.values = values
        self.numeric = all(isinstance(v, Real) and not isinstance(v, bool) for v in values)
        at = np.array(values if self.numeric else [], dtype=float)
        self.numeric &= bool(np.isfinite(at).all() and (np.diff(at) > 0).all())
        self.centres = at = at if self.numeric else np.arange(len(values), dtype=float)
        gaps = np.diff(at) if len(at) > 1 else np.ones(1)
        usual = np.median(gaps)  # so that an outlier's cell does not stretch the axis
        ends = at[0] - min(gaps[0], usual) / 2, at[-1] + min(gaps[-1], usual) / 2
        self.edges = np.concatenate([ends[:1], (at[1:] + at[:-1]) / 2, ends[1:]])
        self.even = bool(np.allclose(gaps, gaps[0], rtol=1e-6, atol=0))
        self.shown, self._note = len(values), ""

    @property
    def limits(self) -> tuple[float, float]:
        return self.edges[0], self.edges[self.shown]

    def cut(self, changes: np.ndarray) -> None:
        """End a long axis early, if the cells at which something changes crowd at its start.

        Those at its far end, where a cap acts, are then only spoken of.
        """
        along = (self.edges - self.edges[0]) / np.ptp(self.edges)
        early, late = (changes[side] for side in (along[changes] < _END, along[changes] >= _END))
        is_fine = self.numeric and np.diff(along).min() * _FINE < 1
        if not (is_fine and early.size) or (along[late] < 1 - _END).any():
            return
        reach = max(2 * along[early.max()], _FEWEST * np.diff(along).min())
        shown = max(np.searchsorted(along, reach), early.max() + 1)
        if shown < late.min(initial=len(self.values)):
            self.shown, last = int(shown), value_text(self.values[-1])
            self._note = f" (no further change up to {last})"
            if late.size:
                self._note = f" (next change at {value_text(self.values[late.min()])} of {last})"

    def label(self, axis: Axis, name: str) -> None:
        from matplotlib.ticker import MaxNLocator

        is_x = axis.axis_name == "x"  # type: ignore[attr-defined]
        axis.set_label_text(plain(name + self._note))
        if self.numeric and not self._has_room_for_each(is_x):
            whole = all(isinstance(v, Integral) for v in self.values)
            axis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
            return
        count = len(self.values)
        at = range(0, count, 1 if count <= _MOST_NAMES else -(-2 * count // _MOST_NAMES))
        texts = brief(distinct_texts(self.values))
        names = [plain(texts[k]) for k in at]
        turned = is_x and sum(map(len, names)) > _CROWDED
        slant: Any = {"rotation": 45, "ha": "right"} if turned else {}
        axis.set_ticks(self.centres[at], names, **slant)

    def _has_room_for_each(self, is_x: bool) -> bool:
        if len(self.values) > _EVERY_VALUE:
            return False
        letters = 1 + max(map(len, distinct_texts(self.values))) if is_x else 2
        gap = np.diff(self.centres).min(initial=np.inf) / np.ptp(self.edges)
        return self.even or bool(gap * _CROWDED >= letters)


def distinct_texts(values: Sequence[object]) -> list[str]:
    texts = [value_text(value) for value in values]
    return texts if len(set(texts)) == len(texts) else [repr(value) for value in values]


def brief(names: Sequence[str]) -> list[str]:
    """Short enough for ticks: without the start that all share, and then without the middle."""
    if max(map(len, names)) <= _LONGEST:
        return list(names)
    first, last = min(names), max(names)  # what these two share, all do
    same = next((k for k, letter in enumerate(first) if letter != last[k]), 0)
    common = first.rfind(" ", 0, same) + 1
    rests, half = ["…" * bool(common) + name[common:] for name in names], _LONGEST // 2
    return [r if len(r) <= _LONGEST else f"{r[:half]}…{r[1 - half :]}" for r in rests]


def paint(ax: Axes, x: Scale, y: Scale, cells: np.ndarray, colours: Sequence[ColorType]) -> None:
    """Give each cell the colour that it numbers; −1 leaves it empty."""
    from matplotlib.colors import ListedColormap

    table = np.ma.masked_less(cells, 0)
    shading: Any = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
    if x.even and y.even:
        extent: Any = (*x.edges[[0, -1]], *y.edges[[0, -1]])
        # With no interpolation, a PDF holds the cells themselves, and stays sharp.
        ax.imshow(
            table, origin="lower", aspect="auto", interpolation="none", extent=extent, **shading
        )
    else:
        ax.pcolormesh(x.edges, y.edges, table, rasterized=cells.size > _MOST_OUTLINED, **shading)
    ax.set(xlim=x.limits, ylim=y.limits)


def boxes(x: Scale, y: Scale, inside: np.ndarray) -> list[list[tuple[float, float]]]:
    """The corners of rectangles that cover these cells: one for each run in a row."""
    steps = np.diff(inside.astype(np.int8), axis=1, prepend=0, append=0)
    (rows, starts), (_, stops) = np.nonzero(steps > 0), np.nonzero(steps < 0)
    sides = zip(x.edges[starts], x.edges[stops], y.edges[rows], y.edges[rows + 1], strict=True)
    return [[(a, c), (b, c), (b, d), (a, d)] for a, b, c, d in sides]
