"""Regret, and what was learned, against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from mdp_figures.curves import Curves, Series
from mdp_figures.paper import drawn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mdp_core.experiments.learning import Regret

_MOST_ESTIMATES = 5  # with the regret, what a page holds


def regret_curves(found: Regret) -> list[Curves]:
    """A panel for the regret, and one for each estimate, with 95% bands of the mean over runs."""
    panels = []
    for name, rows in found.to_frame().groupby("quantity", sort=False):
        series = [
            Series(str(learner), *(own[x].to_numpy() for x in ("slot", "mean", "lower", "upper")))
            for learner, own in rows.groupby("learner", sort=False)
        ]
        if (truth := found.truth.get(str(name))) is not None:
            series.append(Series("true value", found.slots[[0, -1]], [truth] * 2, kind="reference"))
        scale: Literal["linear", "log"] = "linear" if name == "regret" else "log"
        label = "regret" if name == "regret" else f"estimate of {name}"
        panels.append(Curves("slot", label, series, xscale=scale))
    return panels


def regret_plot(found: Regret, *, estimates: bool = True) -> Figure:
    """The regret, and the first five estimates. `regret_curves` has them all."""
    return drawn([*regret_curves(found)[: 1 + _MOST_ESTIMATES * estimates]])
