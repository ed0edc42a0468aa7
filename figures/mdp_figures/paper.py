"""A paper's figure as a record: how to compute its panels, which are then drawn and listed."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Rational, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from mdp_core.base.console import printable
from mdp_core.base.errors import InputError
from mdp_core.formats.tables import write_table
from mdp_figures.style import plain, save

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Panel(Protocol):
    """`Curves`, a `PolicyGrid`, or anything else that can draw and list itself."""

    @property
    def title(self) -> str: ...

    def draw(self, ax: Axes | None = None) -> Axes: ...

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Each point as (series, x, y, lower, upper)."""


@printable
@dataclass(frozen=True)
class PaperFigure:
    """`compute(quick)` returns the panels: at the paper's size, or at a token size if `quick`."""

    name: str
    caption: str
    compute: Callable[[bool], Panel | Sequence[Panel]]
    columns: int = 2

    def write(self, folder: str | os.PathLike[str], *, quick: bool = False) -> list[Path]:
        """Write NAME.png, NAME.pdf and the data as NAME.csv; return their paths."""
        from matplotlib.figure import Figure

        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
        computed = self.compute(quick)
        panels = list(computed) if isinstance(computed, Sequence) else [computed]
        across = min(self.columns, len(panels))
        down = -(-len(panels) // across)
        figure = Figure(figsize=(0.8 + 5.2 * across, 0.3 + 3.9 * down), layout="constrained")
        for number, panel in enumerate(panels, start=1):
            panel.draw(figure.add_subplot(down, across, number))
        note = " (quick run, not the paper's size)" if quick else ""
        figure.suptitle(plain(self.caption + note), fontsize="medium", wrap=True)

        paths = [Path(folder, f"{self.name}.{kind}") for kind in ("png", "pdf", "csv")]
        save(figure, paths[0])
        save(figure, paths[1])
        rows = (
            [panel.title or number, *map(_rounded, row)]
            for number, panel in enumerate(panels, start=1)
            for row in panel.rows()
        )
        write_table(paths[2], ["panel", "series", "x", "y", "lower", "upper"], rows)
        return paths


def _rounded(value: Any) -> Any:
    """Eight digits: the rest is rounding noise, which would differ between machines."""
    if isinstance(value, Rational) and value.denominator == 1:
        return value
    return float(f"{float(value):.8g}") if isinstance(value, Real) else value
