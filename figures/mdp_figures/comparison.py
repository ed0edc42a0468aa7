"""The plot of a `compare_over` table: policies, optimum and bound, against a parameter."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_figures.curves import Curves, Series
from mdp_figures.paper import drawn
from mdp_figures.slices import value_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Log = Literal["x", "y", "xy"]
_REFERENCES = "optimal", "bound"
_PER_ARM = "arm", "user"


def comparison_curves(
    table: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    *,
    per: str | None = None,
    log: Log | None = None,
    labels: Mapping[str, str] | None = None,
) -> list[Curves]:
    """A panel for each setting of the other parameters, with a curve for each policy.

    `x` is a parameter, by default the first. `y` is a cost part, or "gap": the excess in percent
    over the bound, or else over the optimum. `per` divides by a parameter, or by the number of arms
    if it is "user" or "arm". `labels` renames policies, parameters and "gain" or "value".

    A simulated row has its 95% band. A row that failed or did not converge leaves a gap. One that
    breaks a limit, or has no interval, is drawn apart as a point.
    """
    names, said = list(table.columns), dict(labels or {})
    if "policy" not in names or "lower" not in names:
        raise InputError("This takes the table that compare_over returns.")
    parameters, answer = names[: names.index("policy")], names[names.index("policy") + 1]
    if (x := x or parameters[0]) not in parameters:
        raise InputError(f"Cannot plot against {x!r}; choose from {', '.join(parameters)}.")
    if log not in (None, "x", "y", "xy"):
        raise InputError(f"log is {log!r}; give x, y or xy.")
    panels: dict[str, dict[str, list[dict[str, Any]]]] = {}
    for row in table.to_dict("records"):
        others = (f"{said.get(n, n)} = {value_text(row[n])}" for n in parameters if n != x)
        panels.setdefault(", ".join(others), {}).setdefault(row["policy"], []).append(row)
    is_numeric = all(isinstance(value, Real) for value in table[x])
    reading = _Reading(table, answer, y, per, parameters)
    scales: Any = {f"{axis}scale": "log" for axis in log or ""}
    if "xscale" in scales and not (is_numeric and (table[x] > 0).all()):
        raise InputError(f"{x} is not always above 0, so it cannot have a log axis.")

    def series(name: str, rows: list[dict[str, Any]], panel: Mapping[str, Any]) -> list[Series]:
        rows = sorted(rows, key=lambda row: row[x]) if is_numeric else rows
        at = [row[x] if is_numeric else str(row[x]) for row in rows]
        bases = {str(own[x]): own for own in panel.get(reading.base, ())}
        numbers = np.array([reading.of(row, bases.get(str(row[x]))) for row in rows]).T
        if "yscale" in scales:
            numbers[0, ~(numbers[0] > 0)] = np.nan
        remarks, found = np.array([*map(_remark, rows)]), []
        for remark in dict.fromkeys(sorted(remarks.tolist())):
            mean, lower, upper = np.where(remarks == remark, numbers, np.nan)
            if np.isfinite(mean).any():
                kind: Any = "points" if remark else "reference" if name == "bound" else "line"
                banded = not remark and not all(row["exact"] for row in rows)
                band: Any = (lower, upper) if banded else (None, None)
                found.append(
                    Series(said.get(name, name) + remark, at, mean, band[0], band[1], kind)
                )
        return found

    def panel(title: str, by_policy: dict[str, list[dict[str, Any]]]) -> Curves:
        shown = [name for name in table["policy"].unique() if name in by_policy]
        shown = [name for name in shown if y != "gap" or name != reading.base]
        shown.sort(key=lambda name: name in _REFERENCES)  # a policy keeps its colour without them
        curves = [own for name in shown for own in series(name, by_policy[name], by_policy)]
        return Curves(said.get(x, x), reading.label(said), curves, title=title, **scales)

    return [panel(*own) for own in panels.items()]


def _remark(row: Mapping[str, Any]) -> str:
    if str(row.get("limits")).startswith("breaks"):
        return ", over a limit"
    return ", no interval" if isinstance(row.get("withheld"), str) else ""


class _Reading:
    """The number that a row shows, with its band."""

    def __init__(
        self,
        table: pd.DataFrame,
        answer: str,
        y: str | None,
        per: str | None,
        parameters: list[str],
    ) -> None:
        self.answer, self.y, self.per = answer, None if y == answer else y, per
        parts = [name.removeprefix("part.") for name in table if name.startswith("part.")]
        self.base = next((name for name in _REFERENCES[::-1] if name in {*table["policy"]}), "")
        known = [answer, *["gap"] * bool(self.base), *parts]
        if y not in (None, *known):
            raise InputError(f"Cannot plot {y!r}; choose from {', '.join(known)}.")
        self.meaning = table.attrs.get("meaning", answer)
        self.divisor = "n_arms" if per in _PER_ARM and per not in parameters else per
        if per and self.divisor not in (*parameters, *{"n_arms"} & {*table}):
            choices = [*parameters, *["user"] * ("n_arms" in table)]
            raise InputError(f"Cannot divide by {per!r}; choose from {', '.join(choices)}.")
        if per and not all(
            isinstance(x, Real) and float(x) > 0 for x in table[self.divisor].dropna()
        ):
            raise InputError(f"Cannot divide by {per}: it is not always a number above 0.")

    def label(self, said: Mapping[str, str]) -> str:
        if self.y == "gap":
            return f"gap to the {'optimum' if self.base == 'optimal' else 'bound'} (%)"
        name = self.y or self.answer
        return said.get(
            name,
            (self.y or self.meaning) + (f" per {said.get(self.per, self.per)}" if self.per else ""),
        )

    def of(self, row: Mapping[str, Any], base: Mapping[str, Any] | None) -> np.ndarray:
        numbers = np.array([row[self.answer], row["lower"], row["upper"]], dtype=float)
        if not (row["converged"] and np.isfinite(numbers[0])):
            return np.full(3, np.nan)
        if self.y == "gap":
            gap = row.get(f"gap_to_{self.base}")
            if base is None or gap is None or np.isnan(gap):
                return np.full(3, np.nan)
            side = np.sign(gap * (numbers[0] - base[self.answer])) or 1
            return (
                np.array([0, *np.sort(side * (numbers[1:] - numbers[0]))])
                * 100
                / abs(base[self.answer])
                + 100 * gap
            )
        if self.y:
            numbers = np.array([row[f"part.{self.y}"]] * 3, dtype=float)
        return numbers / (row[self.divisor] if self.divisor else 1)


def comparison_plot(
    table: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    *,
    per: str | None = None,
    log: Log | None = None,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """The figure of `comparison_curves`, with one legend for all its panels."""
    return drawn([*comparison_curves(table, x, y, per=per, log=log, labels=labels)])
