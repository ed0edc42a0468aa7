"""Writing a figure, as it is or set for a journal's page."""

from __future__ import annotations

import os
from numbers import Real
from typing import TYPE_CHECKING, Any

from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError
from mdp_figures.legends import gather
from mdp_figures.style import METADATA, figure_format

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTHS = {"column": 3.5, "page": 7.16}  # inches, in IEEE's two-column journals
_NARROWEST, _WIDEST = 2, 20  # inches; a larger number is likelier to mean millimetres
_POINTS = 8  # of all type
_FONTS = ["STIXGeneral", "DejaVu Sans"]  # both come with matplotlib; the first matches Times
_SCREEN_DPI, _PRINT_DPI = 150, 600
_THINNER = 0.7  # tuned: lines and markers, on a figure of about half the size
_TITLES = 0.45  # tuned: inches that a panel's ticks and labels take from its height


def inches(width: float | str) -> float:
    """A width by its name, or as a number. Call it before long work, to refuse early."""
    found: Any = WIDTHS.get(width, width) if isinstance(width, str) else width
    if isinstance(found, str) and found.replace(".", "", 1).isdecimal():
        found = float(found)
    if not (isinstance(found, Real) and _NARROWEST <= float(found) <= _WIDEST):
        raise InputError(
            f"width is {width!r}; give column, page, or inches from {_NARROWEST} to {_WIDEST}."
        )
    return float(found)


def save(
    figure: Axes | Figure, path: str | os.PathLike[str], *, width: float | str | None = None
) -> None:
    """Write a figure, or the figure of these axes, as PNG, PDF or SVG, whole or not at all.

    `width` is "column" (3.5 inches), "page" (7.16) or a number of inches. The figure is then
    changed to be exactly that wide, with 8-point type and its legend underneath.
    """
    from matplotlib import rc_context

    kind = figure_format(path)
    whole: Any = figure.figure
    settings: Any = {"pdf.fonttype": 42, "svg.hashsalt": "structmdp"}  # journals refuse Type 3
    size: Any = {"dpi": _SCREEN_DPI, "bbox_inches": "tight"}
    if width is not None:
        settings["mathtext.fontset"], size = "stix", {"dpi": _PRINT_DPI}
    with rc_context(settings):
        if width is not None:
            _set_for_print(whole, inches(width))
        with atomic_write(path, "wb") as file:
            whole.savefig(file, format=kind, metadata=METADATA[kind], **size)


def _set_for_print(figure: Figure, width: float) -> None:
    from matplotlib.text import Text

    before, height = figure.get_figwidth(), figure.get_figheight() - _legend_height(figure)
    if figure.get_layout_engine() is None and not any(ax.get_label() for ax in figure.axes):
        figure.set_layout_engine("constrained")  # which a colour bar made without it rules out
    for ax in figure.axes:
        ax.tick_params(which="both", labelsize=_POINTS, labelfontfamily=_FONTS)
    for text in figure.findobj(Text):
        text.set(fontsize=_POINTS, fontfamily=_FONTS, math_fontfamily="stix")
    if before > width:
        for line in (line for ax in figure.axes for line in ax.lines):
            line.set_linewidth(_THINNER * line.get_linewidth())
            line.set_markersize(_THINNER * line.get_markersize())
            line.set_markeredgewidth(_THINNER * line.get_markeredgewidth())
        rows = max((getattr(ax.get_gridspec(), "nrows", 1) for ax in figure.axes), default=1)
        height = height * width / before + rows * _TITLES * (1 - width / before)
    figure.set_size_inches(width, height)
    gather(figure, prop={"family": _FONTS, "size": _POINTS})
    figure.set_figheight(height + _legend_height(figure))
    figure.draw_without_rendering()  # titles wrap to the last layout, so it takes two


def _legend_height(figure: Figure) -> float:
    return float(sum(legend.get_window_extent().height for legend in figure.legends) / figure.dpi)
