"""The plot of a `compare_over` table: policies, optimum and bound, against a parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from mdp_core.experiments.compare_over import place_of
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.student import CONFIDENCE, half_width
from mdp_figures.curves import Curves, Kind, Series
from mdp_figures.paper import drawn
from mdp_figures.slices import value_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Log = Literal["x", "y", "xy"]
_REFERENCES = "optimal", "bound"
_PER_ARM = "arm", "user"
_NO_INTERVAL = ", no interval"


class _Point(NamedTuple):
    """One policy at one setting of the parameters."""

    row: dict[str, Any]
    numbers: np.ndarray  # what is drawn, and the ends of its band
    is_exact: bool
    remark: str


def comparison_curves(
    table: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    *,
    per: str | None = None,
    log: Log | None = None,
    labels: Mapping[str, str] | None = None,
    policies: Sequence[str] | None = None,
    mean_over: str | None = None,
) -> list[Curves]:
    """A panel for each setting of the other parameters, with a curve for each policy.

    `x` is a parameter, by default the first, or "policy" for bars. `y` is a cost part, or "gap":
    the excess in percent over the bound, or else over the optimum. `per` divides by a parameter, or
    by the number of arms if it is "user" or "arm". `labels` renames policies, parameters, "gap" and
    "gain" or "value". `policies` chooses the rows and their order, "optimal" and "bound" included.

    A simulated row has its 95% band. A row that failed or did not converge leaves a gap. One that
    breaks a limit is drawn apart as a point, and one that has no interval is marked.

    `mean_over` names a parameter that numbers random instances, such as "seed". Each point is then
    their mean, and its band is Student's interval over them.
    """
    names, said = list(table.columns), dict(labels or {})
    if "policy" not in names or "lower" not in names:
        raise InputError("This takes the table that compare_over returns.")
    parameters, answer = names[: names.index("policy")], names[names.index("policy") + 1]
    if mean_over not in (None, *parameters):
        raise InputError(f"Cannot average over {mean_over!r}; choose from {', '.join(parameters)}.")
    axes = [name for name in (*parameters, "policy") if name != mean_over]
    if (x := x or axes[0]) not in axes:
        raise InputError(f"Cannot plot against {x!r}; choose from {', '.join(axes)}.")
    if log not in (None, "x", "y", "xy"):
        raise InputError(f"log is {log!r}; give x, y or xy.")
    chosen = _chosen(table, policies)
    table = table[table["policy"].isin(chosen)]
    is_numeric = all(isinstance(value, Real) for value in table[x])
    reading = _Reading(table, answer, y, per, parameters)
    shown = [name for name in chosen if y != "gap" or name != reading.base]
    scales: Any = {f"{axis}scale": "log" for axis in log or ""}
    if "xscale" in scales and not (is_numeric and (table[x] > 0).all()):
        raise InputError(f"{x} is not always above 0, so it cannot have a log axis.")
    points = reading.points(table.to_dict("records"), parameters)
    panels: dict[str, dict[str, list[_Point]]] = {}
    for point in _means(points, axes) if mean_over else points:
        row = point.row
        others = (f"{said.get(n, n)} = {value_text(row[n])}" for n in axes[:-1] if n != x)
        panels.setdefault(", ".join(others), {}).setdefault(row["policy"], []).append(point)

    def series(label: str, own: list[_Point], kind: Kind) -> list[Series]:
        own = sorted(own, key=lambda point: point.row[x]) if is_numeric else own
        at = [point.row[x] if is_numeric else str(point.row[x]) for point in own]
        at = [said.get(name, name) for name in at] if x == "policy" else at
        numbers = np.array([point.numbers for point in own]).T
        if "yscale" in scales:
            numbers[0, ~(numbers[0] > 0)] = np.nan
        remarks = np.array([point.remark for point in own])
        numbers[1:, remarks != ""] = np.nan
        mean, lower, upper = np.where(np.isin(remarks, ("", _NO_INTERVAL)), numbers, np.nan)
        band: Any = (None, None) if all(point.is_exact for point in own) else (lower, upper)
        found = [Series(label, at, mean, band[0], band[1], kind)] * bool(np.isfinite(mean).any())
        for remark in sorted({*remarks.tolist()} - {""}):
            text = (label * (remark != _NO_INTERVAL) + remark).removeprefix(", ")
            marked = np.flatnonzero((remarks == remark) & np.isfinite(numbers[0]))
            if marked.size:
                found.append(
                    Series(text, [at[k] for k in marked], numbers[0, marked], kind="points")
                )
        return found

    def panel(title: str, by_policy: dict[str, list[_Point]]) -> Curves:
        present = {name: by_policy[name] for name in shown if name in by_policy}
        if x == "policy":
            label = said.get(mean_over, f"mean over {mean_over}") if mean_over else ""
            curves = series(label, [point for own in present.values() for point in own], "bars")
        else:
            curves = []
            for name, own in present.items():
                curves += series(
                    said.get(name, name), own, "reference" if name == "bound" else "line"
                )
        return Curves(
            said.get(x, x), reading.label(said), _marks_last(curves), title=title, **scales
        )

    return [panel(*own) for own in panels.items()]


def _marks_last(curves: list[Series]) -> list[Series]:
    """So that they take no policy's colour. Those of one label are joined."""
    marks: dict[str, list[Series]] = {}
    for own in (own for own in curves if own.kind == "points"):
        marks.setdefault(own.label, []).append(own)
    joined = (
        Series(label, [x for s in own for x in s.x], [y for s in own for y in s.y], kind="points")
        for label, own in marks.items()
    )
    return [*(own for own in curves if own.kind != "points"), *joined]


def _chosen(table: pd.DataFrame, policies: Sequence[str] | None) -> list[str]:
    known = list(table["policy"].unique())
    if policies is None:  # references last, so that a policy keeps its colour without them
        return sorted(known, key=lambda name: name in _REFERENCES)
    if isinstance(policies, str) or not policies or set(policies) - set(known):
        raise InputError(f"policies is {policies!r}; list some of {', '.join(known)}.")
    return list(policies)


def _means(points: list[_Point], keys: list[str]) -> list[_Point]:
    """A failed instance leaves a gap, since the mean of the others may be biased."""
    groups: dict[str, list[_Point]] = {}
    for point in points:
        groups.setdefault(place_of(point.row, keys), []).append(point)
    means = []
    for group in groups.values():
        samples = np.array([point.numbers[0] for point in group])
        half = half_width(samples, CONFIDENCE)
        numbers = samples.mean() + np.array([0, -half, half])
        remark = max(_NO_INTERVAL * (len(group) < 2), *(point.remark for point in group))
        means.append(_Point(group[0].row, numbers, False, remark))
    return means


def _remark(row: Mapping[str, Any]) -> str:
    if str(row.get("limits")).startswith("breaks"):
        return ", over a limit"
    return _NO_INTERVAL if isinstance(row.get("withheld"), str) else ""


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
            base = "optimum" if self.base == "optimal" else "bound"
            return said.get("gap", f"gap to the {base} (%)")
        name = self.y or self.answer
        return said.get(
            name,
            (self.y or self.meaning) + (f" per {said.get(self.per, self.per)}" if self.per else ""),
        )

    def points(self, rows: list[dict[str, Any]], parameters: list[str]) -> list[_Point]:
        bases = {place_of(row, parameters): row for row in rows if row["policy"] == self.base}
        numbers = (self.of(row, bases.get(place_of(row, parameters))) for row in rows)
        return [
            _Point(row, own, row["exact"], _remark(row))
            for row, own in zip(rows, numbers, strict=True)
        ]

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
    policies: Sequence[str] | None = None,
    mean_over: str | None = None,
) -> Figure:
    """The figure of `comparison_curves`, with one legend for all its panels."""
    panels = comparison_curves(
        table, x, y, per=per, log=log, labels=labels, policies=policies, mean_over=mean_over
    )
    return drawn([*panels])
