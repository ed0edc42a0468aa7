"""A paper's figure as a record: how to compute its panels, which are then drawn and listed."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Rational, Real
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from mdp_core.io.result_tables import write_table
from mdp_core.runtime.errors import InputError
from mdp_figures.curves import Curves
from mdp_figures.heatmap import PolicyGrid, in_common
from mdp_figures.legends import gather
from mdp_figures.saving import inches, save
from mdp_figures.style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Tuned, in inches.
_PANEL, _STRIP, _MARGIN = (4.4, 3.5), 1.2, 0.8
_NARROWEST = 2  # of a panel in print


class Panel(Protocol):
    """`Curves`, a `PolicyGrid`, or anything else that can draw and list itself."""

    @property
    def title(self) -> str: ...

    def draw(self, ax: Axes | None = None) -> Axes: ...

    def rows(self) -> Iterator[tuple[object, ...]]:
        """Each point as (series, x, y, lower, upper)."""


@dataclass(frozen=True)
class PaperFigure:
    """A figure of a paper, which is computed when it is written.

    `compute(quick)` returns the panels: at the paper's size, or at a token size if `quick`.
    """

    name: str
    caption: str
    compute: Callable[[bool], Panel | Sequence[Panel]]
    columns: int = 2

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        quick: bool = False,
        width: float | str | None = None,
    ) -> list[Path]:
        """Write NAME.png, NAME.pdf and the data as NAME.csv; return their paths.

        With a `width`, as `save` takes it, the caption is left to the journal.
        """
        room = None if width is None else inches(width)
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
        computed = self.compute(quick)
        panels = list(computed) if isinstance(computed, Sequence) else [computed]
        note = "(quick run, not the paper's size)" * quick
        caption = note if room else f"{self.caption} {note}".strip()
        figure = drawn(panels, self.columns, room, caption)
        paths = [Path(folder, f"{self.name}.{kind}") for kind in ("png", "pdf", "csv")]
        save(figure, paths[0], width=width)
        save(figure, paths[1], width=width)
        rows = (
            [panel.title or number, *map(_rounded, row)]
            for number, panel in enumerate(panels, start=1)
            for row in panel.rows()
        )
        write_table(paths[2], ["panel", "series", "x", "y", "lower", "upper"], rows)
        return paths


def drawn(
    panels: list[Panel], columns: int = 2, room: float | None = None, caption: str = ""
) -> Figure:
    """`room` is the width in print, in inches."""
    from matplotlib.figure import Figure

    across = min(columns, len(panels), int(room / _NARROWEST) if room else len(panels))
    down = -(-len(panels) // across)
    strips = all(isinstance(p, PolicyGrid) and not (p.ylabel or p._as_points) for p in panels)
    width, height = _PANEL[0] * across + _MARGIN, (_STRIP if strips else _PANEL[1]) * down
    figure = Figure(figsize=(width, height + _MARGIN), layout="constrained")
    for number, panel in enumerate(_in_common(panels), start=1):
        panel.draw(figure.add_subplot(down, across, number))
    if caption:
        figure.suptitle(plain(caption), fontsize="medium", wrap=True)
    gather(figure, fontsize="small")
    return figure


def _in_common(panels: list[Panel]) -> list[Panel]:
    """So that one legend serves them all, a label has the same style in each panel."""
    series = [s for panel in panels if isinstance(panel, Curves) for s in panel.series]
    grids = iter(in_common([panel for panel in panels if isinstance(panel, PolicyGrid)]))

    def styled(panel: Panel) -> Panel:
        if isinstance(panel, Curves):
            return replace(panel, _shared=series)
        return next(grids) if isinstance(panel, PolicyGrid) else panel

    return [*map(styled, panels)]


def _rounded(value: object) -> object:
    """Eight digits: the rest is rounding noise, which would differ between machines."""
    if isinstance(value, Rational) and value.denominator == 1:
        return value
    return float(f"{float(value):.8g}") if isinstance(value, Real) else value
