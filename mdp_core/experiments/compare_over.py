"""`compare` at every point of a grid of parameters, into one tidy table."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from numbers import Integral
from typing import TYPE_CHECKING, Any

from mdp_core.experiments.compare import compare, require_names
from mdp_core.experiments.comparison import REFERENCES, Comparison
from mdp_core.experiments.policy_makers import made_for
from mdp_core.experiments.sweeps.executor import Executor
from mdp_core.experiments.sweeps.grid import Batch, GridTask, Point, message, over_grid, recording
from mdp_core.experiments.sweeps.journal import Finished
from mdp_core.io.input_files import PathLike
from mdp_core.model import Family
from mdp_core.model.kinds import relaxed
from mdp_core.problem import OpenCaps, with_stated_discount
from mdp_core.problem.options import criterion_options, given_options
from mdp_core.runtime.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = (
    "policy", "gain", "value", "lower", "upper", "exact", "converged", "keeps_budgets",
    "gap_to_optimal", "gap_to_bound", "n_arms",
)  # fmt: skip
INNER_KEYS = ("truncation_text", "meaning", "unsettled", "left_out")  # of a record
_WHERE_NEEDED = ("limits", "truncation", "withheld", "warning", "error")


def compare_over(
    family: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    policies: Mapping[str, Any],
    *,
    fixed: Mapping[str, Any] | None = None,
    instances: int | None = None,
    executor: Executor | None = None,
    resume: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Compare the policies on `family(**point, **fixed)` at every point of `grid`.

    A function whose first parameter is `model` or `system` is called with each model, and returns
    the policy, as `policies.whittle` does. The table has a row for each point and policy, with
    "bound" and "optimal" among those. A row that fails has its message under `error`.

    With `instances`, each point has that many random models: the family is also given `seed` = 0,
    1, …, and each model is simulated on random numbers of its own.

    `options` go to `compare`. `executor`, `resume` and `progress` are as for `sweep`.
    """
    require_names(policies)
    if unknown := set(options) - set(inspect.signature(compare).parameters):
        raise InputError(f"{min(unknown)!r} is not an option of compare. Put parameters in fixed=.")
    if instances is not None:
        if not isinstance(instances, Integral) or instances < 1:
            raise InputError(f"instances is {instances!r}; give a whole number, 1 or more.")
        if "seed" in grid:
            raise InputError("instances gives the family its seed. Take seed out of the grid.")
        grid, options = {**grid, "seed": range(instances)}, options | {"instances": instances}
    make = ComparisonTask if isinstance(family, Family) else _OfPlainFunction
    task = make(Family.of(family), dict(fixed or {}), dict(policies), options)
    rows = records_over(task, grid, executor, resume, progress)
    for kind, one in (("warning", "a warning"), ("error", "an error")):
        if said := [row for row in rows if row.get(kind)]:
            at = place_of(said[0], grid)
            warn(f"{len(said)} of {len(rows)} rows have {one}. At {at}: {said[0][kind]}")
    return as_frame(rows, grid)


def place_of(row: Mapping[str, Any], grid: Iterable[str]) -> str:
    return ", ".join(f"{name}={row[name]}" for name in grid)


def gap_table(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each point of a `compare_over` table: the optimum and the bound, and each policy's
    gap in percent, with the half-width of its interval. The gap is to the optimum where there is
    one. With neither there is the policy's own cost."""
    import pandas as pd

    names = list(table.columns)
    parameters, answer = names[: names.index("policy")], names[names.index("policy") + 1]
    points: dict[str, dict[str, Any]] = {}
    for row in table.to_dict("records"):
        points.setdefault(place_of(row, parameters), {})[row["policy"]] = row

    def cell(row: dict[str, Any], to: str | None, rows: dict[str, Any]) -> object:
        if not row["converged"] or isinstance(row.get("withheld"), str):
            return None
        if str(row.get("limits")).startswith("breaks"):
            return row["limits"]
        found = number(row, to, rows)
        return f"{found}, {row['limits']}" if "may break" in str(row.get("limits")) else found

    def number(row: dict[str, Any], to: str | None, rows: dict[str, Any]) -> object:
        gap = row.get(f"gap_to_{to}", math.nan)
        doubt = 0 if row["exact"] else max(row["upper"] - row[answer], row[answer] - row["lower"])
        if to is None or row["policy"] in REFERENCES or math.isnan(gap):
            return f"{row[answer]:.6g} ± {doubt:.2g}" if doubt else row[answer]
        spread = f" ± {math.ceil(1e4 * doubt / abs(rows[to][answer])) / 100:.2f}" if doubt else ""
        return f"{round(100 * gap, 2) + 0:.2f}{spread}%"

    lines: list[list[Any]] = []
    for rows in points.values():
        to = next((name for name in REFERENCES[::-1] if name in rows), None)
        point = {name: next(iter(rows.values()))[name] for name in parameters}
        lines.append(
            [*point.values(), to, {name: cell(row, to, rows) for name, row in rows.items()}]
        )
    shown = [name for name in REFERENCES if name in {*table["policy"]}]
    policies = [name for name in table["policy"].unique() if name not in REFERENCES]
    rows_ = (
        [*own, *map(cells.get, shown), *[to] * bool(shown), *map(cells.get, policies)]
        for *own, to, cells in lines
    )
    return pd.DataFrame(rows_, columns=[*parameters, *shown, *["gap to"] * bool(shown), *policies])


def records_over(
    task: ComparisonTask,
    grid: Mapping[str, Iterable[Any]],
    executor: Executor | None,
    resume: PathLike | None,
    progress: Callable[[int, int], None] | None,
) -> list[dict[str, Any]]:
    found = []
    for point, done in over_grid(task, grid, executor, resume, progress):
        rows = done.get("rows") or [_failed(name, done["error"]) for name in task.functions or [""]]
        found += [
            point | row | ({"warning": done["warning"]} if done.get("warning") else {})
            for row in rows
        ]
    return found


def as_frame(rows: list[dict[str, Any]], grid: Iterable[str]) -> pd.DataFrame:
    import pandas as pd

    flat = [row | {f"part.{name}": x for name, x in row.get("parts", {}).items()} for row in rows]
    for row in (row for row in flat if "truncation" in row):
        row["truncation"] = row["truncation_text"]
    present = dict.fromkeys(name for row in flat for name, x in row.items() if x is not None)
    parts = [name for name in present if name.startswith("part.") and name not in grid]
    hidden = "gain" if "value" in present else "value"
    names = [x for x in (*_COLUMNS, *parts, *_WHERE_NEEDED) if x in present and x != hidden]
    frame = pd.DataFrame(flat, columns=[*grid, *names])
    if meaning := next((row["meaning"] for row in rows if "meaning" in row), None):
        frame.attrs["meaning"] = meaning  # for a plot's label
    return frame


def records(found: Comparison) -> list[dict[str, Any]]:
    """The rows, as JSON can hold them."""
    listed = []
    for row in found:
        own: dict[str, Any] = {name: getattr(row, name) for name in row._fields[:7]}
        own |= {"withheld": row.withheld} if row.withheld else {}
        own |= {"truncation": row.truncation.to_dict()} if row.truncation.caps else {}
        own |= {"value": row.value} if found._answer != "gain" else {}
        own |= {"parts": dict(row.parts)} if row.parts else {}
        own |= {"keeps_constraints": row.keeps_constraints} if found.subject_to else {}
        listed.append(own)
    return listed


def _failed(name: str, error: str) -> dict[str, Any]:
    numbers = dict.fromkeys(("gain", "lower", "upper"), math.nan)
    return {"policy": name, **numbers, "exact": False, "converged": False, "error": error}


class ComparisonTask(GridTask):
    @property
    def headings(self) -> list[str]:
        return [*_COLUMNS, *_WHERE_NEEDED, "parts", "keeps_constraints", *INNER_KEYS]

    def batches(self, points: list[Point], line: int) -> list[Batch]:
        """The last first: it is usually the largest, and should not run alone at the end."""
        return [[point] for point in enumerate(points)][::-1]

    def __call__(self, batch: Batch) -> Finished:
        done: Finished = {}
        for number, point in batch:
            with recording(done.setdefault(number, {})):
                options = dict(self.options)
                if options.pop("instances", None):  # shared noise would not show in their spread
                    options["seed"] = options.get("seed", 0) + point["seed"]
                done[number]["rows"] = self._rows(self._model(point), options)
        return done

    def _model(self, point: Point) -> Any:
        return self.family(**point, **self.fixed)

    def _rows(self, model: Any, options: dict[str, Any]) -> list[dict[str, Any]]:
        criterion = given_options(with_stated_discount(model, criterion_options(options)))
        limits = {x: options[x] for x in ("subject_to", "objective") if x in options}
        policies, failed = {}, []
        for name, policy in self.functions.items():
            try:
                policies[name] = made_for(policy, model, criterion | limits)
            except InputError as error:  # as an index does, where an arm is not indexable
                failed.append(_failed(name, f"{name}: {message(error)}") | {"left_out": True})
        found, arms = compare(OpenCaps(model), policies, **options), relaxed(model)
        rows, kind = records(found), "average" if found._answer == "gain" else "total"
        for own, row in zip(rows, found, strict=True):
            own |= {f"gap_to_{to}": found.gap(row.policy, to) for to in ("optimal", "bound")}
            own["meaning"] = f"{kind} {'cost' if found.sign > 0 else 'reward'}"
            own |= {"n_arms": len(arms.components)} if arms is not None else {}
            own |= {"limits": row.limits_text} if found.subject_to else {}
            own |= {"unsettled": True} if row.truncation.matters and not row.converged else {}
            own |= {"truncation_text": str(row.truncation)} if row.truncation.caps else {}
        return rows + failed


class _OfPlainFunction(ComparisonTask):
    """A model that the function gets from a family keeps that origin: it declares the caps, and
    policies read their parameters there."""

    def _model(self, point: Point) -> Any:
        made: list[Any] = []

        @wraps(self.family.function)
        def noting(*args: Any, **params: Any) -> Any:
            model = self.family.function(*args, **params)
            made[:] = [model]
            return model

        own = Family(noting)(**point, **self.fixed)
        return made[0] if getattr(made[0], "origin", None) else own
