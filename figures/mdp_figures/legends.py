"""Legends stand outside the axes, where they cover no data."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from mdp_figures.style import LINE, plain

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.text import Text

LegendEntry = tuple["Artist | Container | None", str]  # a handle and its label
_MOST_ROWS = 16  # tuned: beside axes of the default height


def beside(ax: Axes, entries: Iterable[LegendEntry], title: str | None = None) -> None:
    handles, labels = zip(*entries, strict=True)
    ax.legend(
        handles,
        [plain(_wrapped(label)) for label in labels],
        title=title and plain(title),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        borderaxespad=0,
        frameon=False,
        fontsize="small",
        ncols=-(-len(labels) // _MOST_ROWS),
    )


def _wrapped(label: str) -> str:
    return textwrap.fill(label, LINE) if len(label) > LINE else label


def as_given(text: Text) -> str:
    """What a legend's label or title was before `plain`."""
    return str(text.get_text().replace(r"\$", "$"))


def entries_of(legend: Legend | None) -> list[LegendEntry]:
    texts = (as_given(text) for text in legend.get_texts()) if legend else ()
    return list(zip(legend.legend_handles if legend else (), texts, strict=True))


def gather(figure: Figure, **style: Any) -> None:
    """Put one legend under the panels, in the place of theirs, as wide as the figure allows."""
    entries: dict[Any, LegendEntry] = {}
    titles = set()
    for legend in filter(None, [*figure.legends, *(ax.get_legend() for ax in figure.axes)]):
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
            entries.setdefault((text.get_text(), _colour(handle)), (handle, text.get_text()))
        titles.add(legend.get_title().get_text())
        legend.remove()
    if not entries:
        return
    # Marks and reference lines are black, and come after what they annotate.
    handles, labels = zip(
        *sorted(entries.values(), key=lambda e: _colour(e[0]) == "black"), strict=True
    )
    for rows in range(1, len(labels) + 1):
        shared = figure.legend(
            handles,
            labels,
            title=next(iter(titles)) if len(titles) == 1 else None,
            loc="outside lower center",
            ncols=-(-len(labels) // rows),
            frameon=False,
            columnspacing=1.2,
            **style,
        )
        shared.get_title().set_fontproperties(shared.prop)
        if rows == len(labels) or shared.get_window_extent().width < 0.98 * figure.bbox.width:
            return
        shared.remove()


def _colour(handle: Artist | Container | None) -> str:
    """Panels that give one label two colours each keep their entry."""
    read = getattr(handle, "get_facecolor", None) or getattr(handle, "get_color", str)
    return str(read())
