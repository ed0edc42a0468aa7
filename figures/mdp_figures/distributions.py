"""A variable's law and tail, under one policy or several."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mdp_figures.curves import Curves, Series
from mdp_figures.paper import drawn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mdp_core.solvers.results.marginal import Marginal

_VISIBLE, _LEAST = 1e-3, 1e-6  # a probability beside the greatest; a tail


def distribution_curves(laws: Marginal | Mapping[str, Marginal]) -> list[Curves]:
    """The probabilities; and, of numbers, the tail on a log axis as far as it can be trusted."""
    named = laws if isinstance(laws, Mapping) else {laws.variable: laws}
    variable, chances, tails = next(iter(named.values())).variable, [], []
    for name, law in named.items():
        rows = law.to_frame()
        if "tail" not in rows:
            chances.append(Series(name, [*map(str, law.values)], law.probabilities, kind="bars"))
            continue
        seen = np.flatnonzero(law.probabilities >= _VISIBLE * law.probabilities.max())
        shown = rows.iloc[seen[0] : seen[-1] + 1]
        chances.append(Series(name, shown["value"].tolist(), shown["probability"].tolist()))
        rows = rows[rows["lower" if law.simulated else "tail"] >= _LEAST]
        lower, upper = (rows[x].tolist() if law.simulated else None for x in ("lower", "upper"))
        tails.append(Series(name, rows["value"].tolist(), rows["tail"].tolist(), lower, upper))
    panels = [Curves(variable, "probability", chances)]
    if any(len(own.x) for own in tails):
        panels.append(Curves("x", f"P({variable} > x)", tails, yscale="log"))
    return panels


def distribution_plot(laws: Marginal | Mapping[str, Marginal]) -> Figure:
    """The figure of `distribution_curves`. Several laws are given by name."""
    return drawn([*distribution_curves(laws)])
