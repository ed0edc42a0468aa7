"""Solving a family of models over a grid of parameters, into one tidy table."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from mdp_core.experiments.sweeps.executor import Executor
from mdp_core.experiments.sweeps.grid import (
    Batch,
    GridTask,
    Point,
    message,
    over_grid,
    plain,
    recording,
)
from mdp_core.experiments.sweeps.journal import Finished
from mdp_core.io.input_files import PathLike
from mdp_core.model import Family
from mdp_core.model.states import same_states
from mdp_core.problem import OpenCaps, require_options
from mdp_core.problem.options import CRITERION_OPTIONS
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number
from mdp_core.solvers.criteria import Criterion, kind_of
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.solve import solve

if TYPE_CHECKING:
    import pandas as pd

Column = str | Callable[[Any], Any]
_ANSWER = ("lower", "upper", "converged", "states", "iterations")
_REMARKS = ("warning", "error")
_IS_VALUE = "is a value"  # marks a row that its file's own discount has made a total


def sweep(
    family: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    fixed: Mapping[str, Any] | None = None,
    columns: Mapping[str, Column] | None = None,
    executor: Executor | None = None,
    resume: PathLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve `family(**point, **fixed)` at every point of `grid`, and return a row for each.

    A column is a function of the solution, or the name of a cost part or state variable to
    average. A point that fails has its message under `error`. Finished points are kept in the
    file `resume`, and are not solved again. By default there is a process for each core.
    `options` go to `solve`; under a horizon or a goal, a cost part's column is its total.
    """
    import pandas as pd

    family = Family.of(family)
    task = _Task(family, dict(fixed or {}), dict(columns or {}), options)
    if unknown := set(options) - set(inspect.signature(solve).parameters):
        raise InputError(f"{min(unknown)!r} is not an option of solve. Put parameters in fixed=.")
    require_options(options)
    done = over_grid(task, grid, executor, resume, progress)
    table = [point | dict.fromkeys(_REMARKS, "") | row for point, row in done]
    frame = pd.DataFrame(table, columns=[*done[0][0], *task.headings])
    if frame["truncation"].isna().all():
        del frame["truncation"]
    if any(_IS_VALUE in row for row in table):
        frame = frame.rename(columns={"gain": "value"})
    return frame.astype({"states": "Int64", "iterations": "Int64"})


class _Task(GridTask):
    def batches(self, points: list[Point], line: int) -> list[Batch]:
        """Neighbours along the last parameter, each of which starts from the one before.

        The batches depend on the grid alone, so the results do not depend on the workers.
        """
        size = min(8, math.ceil(len(points) / 16))
        numbered = list(enumerate(points))
        lines = [numbered[first : first + line] for first in range(0, len(points), line)]
        return [row[first : first + size] for row in lines for first in range(0, line, size)]

    @property
    def _criterion(self) -> type[Criterion]:
        return kind_of({name: self.options.get(name) for name in CRITERION_OPTIONS})

    @property
    def headings(self) -> list[str]:
        return [self._criterion.answer, *_ANSWER, *self.functions, "truncation", *_REMARKS]

    def __call__(self, batch: Batch) -> Finished:
        rows: Finished = {}
        previous = None
        for number, point in batch:
            row = rows[number] = {"converged": False}
            start, previous = previous, None
            with recording(row):
                solution = self._solve(point, start)
                if solution.stop is Stop.INTERRUPTED:  # the solve heard Ctrl-C first
                    raise KeyboardInterrupt
                self._fill(row, solution)
                previous = solution
        return rows

    def _solve(self, point: dict[str, Any], previous: Any) -> Any:
        model = self.family(**point, **self.fixed)
        can_start = previous and previous.converged and previous.criterion.is_long_run
        can_start = can_start and previous.is_optimal and not self.options.get("uncapped")
        if can_start and same_states(previous.model.states, model.states):
            return solve(OpenCaps(model), **({"start": previous} | self.options))
        return solve(OpenCaps(model), **self.options)

    def _fill(self, row: dict[str, Any], solution: Any) -> None:
        row[self.headings[0]] = plain(solution.answer)
        if solution.criterion.answer != self.headings[0]:
            row[_IS_VALUE] = True
        for name in ("lower", "upper", "converged", "iterations"):
            row[name] = plain(getattr(solution, name, None))
        row["states"] = solution.model.n_states
        if (found := vars(solution).get("truncation")) and found.caps:
            row["truncation"] = str(found)
        faults = []
        for name, column in self.functions.items():
            try:
                row[name] = plain(_cell(column, solution))
            except Exception as error:
                faults.append(f"Column {name}: {message(error)}")
        row["error"] = " ".join(faults)


def _cell(column: Column, solution: Solution) -> Number:
    if callable(column):
        return column(solution)
    if solution.criterion.is_long_run:
        return solution.average(column)
    if column not in solution.parts:
        raise InputError(
            f"The {solution.label} has no long run to average {column!r} over. Name a cost part, "
            f"for its total: {', '.join(solution.parts)}."
        )
    return solution.parts[column]
