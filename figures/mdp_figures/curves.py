"""A panel of curves as data, which can be drawn or listed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.student import CONFIDENCE, half_width
from mdp_figures.colours import DISTINCT
from mdp_figures.legends import beside
from mdp_figures.style import COLOURS, LINES, MARKERS, axes, plain, set_title

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.container import BarContainer

Values = Sequence[Any] | np.ndarray
Kind = Literal["line", "step", "points", "bars", "reference"]
_INKS = (*COLOURS[:6], DISTINCT[8], COLOURS[7])  # a yellow line is too faint on white


@dataclass(frozen=True)
class Series:
    """One curve. `lower` and `upper` give its confidence band; a `reference` is a black line."""

    label: str
    x: Values
    y: Values
    lower: Values | None = None
    upper: Values | None = None
    kind: Kind = "line"

    def __post_init__(self) -> None:
        if (self.lower is None) != (self.upper is None):
            raise InputError(f"Series {self.label!r} needs both lower and upper, or neither.")
        lengths = [len(v) for v in (self.x, self.y, self.lower, self.upper) if v is not None]
        if len(set(lengths)) > 1:
            raise InputError(f"Series {self.label!r} has columns of unequal lengths {lengths}.")

    @classmethod
    def from_runs(cls, label: str, x: Values, runs: Values, kind: Kind = "line") -> Series:
        """The mean of independent runs, with Student's 95% band. Each has a value for each x."""
        if {np.shape(run) for run in runs} != {(len(x),)} or len(runs) < 2:
            raise InputError(f"Series {label!r} needs two runs or more, each of {len(x)} values.")
        samples = np.asarray(runs, dtype=float)
        mean, half = samples.mean(axis=0), half_width(samples, CONFIDENCE)
        return cls(label, x, mean, mean - half, mean + half, kind)


@dataclass(frozen=True)
class Curves:
    """Series on one pair of axes."""

    xlabel: str
    ylabel: str
    series: Sequence[Series]
    _: KW_ONLY
    title: str = ""
    xscale: Literal["linear", "log"] = "linear"
    yscale: Literal["linear", "log"] = "linear"
    _shared: Sequence[Series] = ()  # those of all the figure's panels, which fix the styles

    def rows(self) -> Iterator[tuple[object, ...]]:
        """Each point as (series, x, y, lower, upper)."""
        for s in self.series:
            band = [[None] * len(s.x) if edge is None else edge for edge in (s.lower, s.upper)]
            for point in zip(s.x, s.y, *band, strict=True):
                yield s.label, *point

    def draw(self, ax: Axes | None = None) -> Axes:
        """Draw the series and their legend, on new axes unless `ax` is given."""
        from matplotlib.ticker import MaxNLocator

        ax = axes(ax)
        every_x = [x for s in self.series for x in s.x]
        is_named = any(not isinstance(x, Real) for x in every_x)
        names = {x: i for i, x in enumerate(dict.fromkeys(every_x))} if is_named else {}
        handles = [
            self._draw_series(ax, number, np.array([names.get(x, x) for x in s.x], dtype=float))
            for number, s in enumerate(self.series)
        ]
        ax.set(xlabel=plain(self.xlabel), ylabel=plain(self.ylabel))
        ax.set(xscale=self.xscale, yscale=self.yscale)
        set_title(ax, self.title)
        if is_named:
            ax.set_xticks(range(len(names)), [plain(name) for name in names])
        elif self.xscale == "linear" and all(float(x).is_integer() for x in every_x):
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        for axis in (own for own in (ax.xaxis, ax.yaxis) if own.get_scale() == "log"):
            _with_plain_ticks(axis)
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)
        if entries := [(h, s.label) for h, s in zip(handles, self.series, strict=True) if s.label]:
            beside(ax, entries)
        return ax

    def _least_gap(self) -> float:
        xs = [x for s in self.series for x in s.x]
        if not all(isinstance(x, Real) for x in xs):
            return 1
        return float(min(np.diff(np.unique(np.array(xs, dtype=float))), default=1))

    def _rank(self, number: int) -> int:
        """Which style a series has. Black reference lines count apart."""
        s = self.series[number]

        def alike(others: Sequence[Series]) -> list[str]:
            return [t.label for t in others if (t.kind == "reference") == (s.kind == "reference")]

        own = alike(self.series)
        if self._shared and len(set(own)) == len(own):
            return list(dict.fromkeys(alike(self._shared))).index(s.label)
        return len(alike(self.series[:number]))

    def _draw_series(self, ax: Axes, number: int, x: np.ndarray) -> Artist | BarContainer:
        s = self.series[number]
        rank = self._rank(number)
        colour = "black" if s.kind == "reference" else _INKS[rank % len(_INKS)]
        y = np.asarray(s.y, dtype=float)
        band = None if s.lower is None else np.array([s.lower, s.upper], dtype=float)
        errors = None if band is None else np.abs(band - y)
        marker = MARKERS[rank % len(MARKERS)]
        if s.kind == "bars":
            bars = [i for i, other in enumerate(self.series) if other.kind == "bars"]
            width = 0.8 * self._least_gap() / len(bars)
            shift = width * (bars.index(number) + 0.5 - len(bars) / 2)
            drawn = ax.bar(x + shift, y, width, yerr=errors, color=colour)
            return drawn.patches[0] if drawn.patches else drawn
        if s.kind == "points":
            return ax.errorbar(x, y, errors, fmt=marker, color=colour, markersize=5).lines[0]
        if band is not None:
            step: Any = "post" if s.kind == "step" else None
            ax.fill_between(x, band[0], band[1], color=colour, alpha=0.2, linewidth=0, step=step)
        if s.kind == "reference":
            return ax.plot(x, y, LINES[(1, 3, 2, 0)[rank % 4]], color=colour, linewidth=1.2)[0]
        return ax.plot(
            x,
            y,
            LINES[rank // len(_INKS) % len(LINES)],
            color=colour,
            drawstyle="steps-post" if s.kind == "step" else "default",
            marker=marker,
            markersize=5,
            markerfacecolor="none",
            markevery=None if len(x) <= 25 else (0.02 * (rank % 5), 0.1),
        )[0]


def _with_plain_ticks(axis: Axis) -> None:
    """Over few decades, a log axis reads 2, 5, 10 and not 2 × 10⁰."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    low, high = axis.get_view_interval()
    if 1e-3 <= low < high <= min(1e5, 1e3 * low):
        subs = (1,) if high > 100 * low else (1, 2, 5)  # more would collide in a narrow panel
        axis.set_major_locator(LogLocator(subs=subs) if high > 5 * low else MaxNLocator(5))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
        axis.set_minor_formatter(NullFormatter())
