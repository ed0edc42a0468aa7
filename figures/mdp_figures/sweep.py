"""The plot of a sweep's table."""

from __future__ import annotations

from collections import defaultdict
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_figures.curves import Curves, Series
from mdp_figures.slices import value_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def sweep_plot(
    table: pd.DataFrame, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot column `y` against parameter `x`, with a curve for each setting of the others.

    By default, the gain or value against the first parameter. A point that failed or did not
    converge leaves a gap.
    """
    names = list(table.columns)
    if "lower" not in names:
        raise InputError("sweep_plot takes the table that sweep returns.")
    *parameters, answer = names[: names.index("lower")]
    x, y = x or parameters[0], y or answer
    for name, known in ((x, parameters), (y, names)):
        if name not in known:
            raise InputError(f"Cannot plot {name!r}; choose from {', '.join(known)}.")
    curves: dict[str, list[tuple[Any, float]]] = defaultdict(list)
    is_numeric = all(isinstance(value, Real) for value in table[x])
    for row in table.to_dict("records"):
        value = row[y] if row["converged"] and row[y] is not None else np.nan
        if not isinstance(value, Real):
            raise InputError(f"Cannot plot {y}: it holds {value!r}, which is not a number.")
        label = ", ".join(f"{name} = {value_text(row[name])}" for name in parameters if name != x)
        curves[label].append((row[x] if is_numeric else str(row[x]), float(value)))
    series = []
    for label, points in curves.items():
        xs, ys = zip(*(sorted(points) if is_numeric else points), strict=True)
        series.append(Series(label, xs, ys))
    missing = int((~table["converged"].astype(bool)).sum())
    title = f"{missing} of {len(table)} points failed or did not converge" if missing else ""
    return Curves(x, y, series, title=title).draw(ax)
