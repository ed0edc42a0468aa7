"""What every figure shares: colours, plain text, axes and formats."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from mdp_core.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")
MARKERS = "os^DvP*X<>"
LINES = ("-", "--", "-.", ":")
IDLE = "none: ended, or infinite"  # in the place of an action
LINE = 50  # tuned: letters that fit across a journal's column
# Without dates, the same figure gives the same bytes.
METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}


def plain(text: object) -> str:
    """A label as text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def set_title(ax: Axes, text: str) -> None:
    if len(text) > LINE:  # it may wrap, but not within "age = 3"
        text = text.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    ax.set_title(plain(text), fontsize="medium", wrap=True)


def axes(ax: Axes | None = None, size: tuple[float, float] = (6.0, 4.2)) -> Axes:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def figure_format(path: str | os.PathLike[str]) -> str:
    """The format that a file name asks for. Call it before long work, to refuse early."""
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in METADATA:
        raise InputError(f"Cannot save a figure as {path}: name it .png, .pdf or .svg.")
    return kind
