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

_MOST_NAMES = 24  # tuned, as the next two are: ticks on an axis of names
_EVERY_VALUE = 6  # numbers that each get a tick
_CROWDED = 45  # letters along an axis
_MOST_OUTLINED = 20_000  # tuned: cells that are drawn as shapes, and not as an image


class Scale:
    """One axis. Each cell reaches half way to its neighbours."""

    def __init__(self, values: Sequence[Any]):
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

    def label(self, axis: Axis, name: str) -> None:
        from matplotlib.ticker import MaxNLocator

        axis.set_label_text(plain(name))
        if self.numeric and (len(self.values) > _EVERY_VALUE or not self.even):
            whole = all(isinstance(v, Integral) for v in self.values)
            axis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
            return
        at = range(0, len(self.values), -(-len(self.values) // _MOST_NAMES))
        names = [plain(value_text(self.values[k])) for k in at]
        turned = axis.axis_name == "x" and sum(map(len, names)) > _CROWDED  # type: ignore[attr-defined]
        slant: Any = {"rotation": 45, "ha": "right"} if turned else {}
        axis.set_ticks(self.centres[at], names, **slant)


def paint(ax: Axes, x: Scale, y: Scale, cells: np.ndarray, colours: Sequence[Any]) -> None:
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
    ax.set(xlim=x.edges[[0, -1]], ylim=y.edges[[0, -1]])


def boxes(x: Scale, y: Scale, inside: np.ndarray) -> list[list[tuple[float, float]]]:
    """The corners of rectangles that cover these cells: one for each run in a row."""
    steps = np.diff(inside.astype(np.int8), axis=1, prepend=0, append=0)
    (rows, starts), (_, stops) = np.nonzero(steps > 0), np.nonzero(steps < 0)
    sides = zip(x.edges[starts], x.edges[stops], y.edges[rows], y.edges[rows + 1], strict=True)
    return [[(a, c), (b, c), (b, d), (a, d)] for a, b, c, d in sides]
