"""Regret, and what was learned, against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from mdp_figures.curves import Curves, Series
from mdp_figures.paper import drawn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mdp_core.experiments.learning import Regret

_MOST_ESTIMATES = 5  # with the regret, what a page holds


def regret_curves(found: Regret, *, log: bool = False) -> list[Curves]:
    """A panel for the regret, and one for each estimate, with 95% bands of the mean over runs.

    With `log`, the regret has log axes, on which linear growth has a slope of 1.
    """
    panels = []
    for name, rows in found.to_frame().groupby("quantity", sort=False):
        if log and name == "regret":
            rows = rows.assign(mean=rows["mean"].where(rows["mean"] > 0))
        series = [
            Series(str(learner), *(own[x].to_numpy() for x in ("slot", "mean", "lower", "upper")))
            for learner, own in rows.groupby("learner", sort=False)
        ]
        if (truth := found.truth.get(str(name))) is not None:
            series.append(Series("true value", found.slots[[0, -1]], [truth] * 2, kind="reference"))
        if name == "regret":
            scale: Literal["linear", "log"] = "log" if log else "linear"
            panels.append(Curves("slot", "regret", series, xscale=scale, yscale=scale))
        else:
            panels.append(Curves("slot", f"estimate of {name}", series, xscale="log"))
    return panels


def regret_plot(found: Regret, *, estimates: bool = True, log: bool = False) -> Figure:
    """The regret, and the first five estimates. `regret_curves` has them all."""
    return drawn([*regret_curves(found, log=log)[: 1 + _MOST_ESTIMATES * estimates]])
