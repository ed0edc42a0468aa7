"""Solving a family of models over a grid of parameters, into one tidy table."""

from __future__ import annotations

import hashlib
import inspect
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Real
from types import CodeType
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.experiments.sweeps.executor import Executor, Failure
from mdp_core.experiments.sweeps.journal import Finished, Journal
from mdp_core.io.input_files import PathLike
from mdp_core.model import Family, limits, require_memory
from mdp_core.model.stated_discount import stated_discount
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
Batch = list[tuple[int, dict[str, Any]]]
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
    axes = _axes(grid, task)
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    journal = None if resume is None else Journal(resume, task.identity(axes, points))
    rows: Finished = {} if journal is None else dict(journal.rows)
    batches = _batches(points, len(list(axes.values())[-1]))
    batches = [left for batch in batches if (left := [p for p in batch if p[0] not in rows])]
    with ExitStack() as stack:
        executor = executor or stack.enter_context(Executor(None))
        while batches:
            running, batches = batches, []
            for position, outcome in executor.completed(task, running):
                batch = running[position]
                if not isinstance(outcome, Failure):
                    rows |= outcome
                    if journal is not None:
                        journal.add(outcome)
                elif len(batch) > 1:  # one of them killed the worker: spare the others
                    batches += [[point] for point in batch]
                else:
                    rows[batch[0][0]] = {"converged": False, "error": _message(outcome.error)}
                if progress is not None:
                    progress(len(rows), len(points))
    table = [point | dict.fromkeys(_REMARKS, "") | rows[i] for i, point in enumerate(points)]
    frame = pd.DataFrame(table, columns=[*axes, *task.headings])
    if frame["truncation"].isna().all():
        del frame["truncation"]
    if any(_IS_VALUE in row for row in table):
        frame = frame.rename(columns={"gain": "value"})
    return frame.astype({"states": "Int64", "iterations": "Int64"})


def _axes(grid: Mapping[str, Iterable[Any]], task: _Task) -> dict[str, list[Any]]:
    """The grid as lists, once every mistake that would fail all its points is ruled out."""
    axes = {}
    for name, values in grid.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        listed = limits.listed("grid_points", values, f"The sweep of {name}") if is_list else []
        axes[name] = [v.item() if isinstance(v, np.generic) else v for v in listed]
        if not axes[name]:
            raise InputError(f"The grid gives {name} as {values!r}; give a list of values.")
    if not axes:
        raise InputError("The grid is empty. Name a parameter and its values.")
    for names in ([*axes, *task.fixed], [*axes, *task.headings]):
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]!r} is named twice, as a parameter or as a column.")
    try:
        task.family.signature.bind(**axes, **task.fixed)
    except TypeError as error:
        known = ", ".join(task.family.signature.parameters) or "none"
        raise InputError(f"{task.family.name}: {error}. Its parameters are: {known}.") from None
    if unknown := set(task.options) - set(inspect.signature(solve).parameters):
        raise InputError(f"{min(unknown)!r} is not an option of solve. Put parameters in fixed=.")
    require_options(task.options)
    count = math.prod(map(len, axes.values()))
    limits.require("grid_points", count, f"The sweep of {' × '.join(axes)}")
    require_memory(2000 * count, f"A grid of {count:,} points", "Use fewer values")
    return axes


def _batches(points: list[dict[str, Any]], line: int) -> list[Batch]:
    """Neighbours along the last parameter, each of which starts from the one before.

    The batches depend on the grid alone, so the results do not depend on the workers.
    """
    size = min(8, math.ceil(len(points) / 16))
    numbered = list(enumerate(points))
    lines = [numbered[first : first + line] for first in range(0, len(points), line)]
    return [row[first : first + size] for row in lines for first in range(0, line, size)]


@dataclass(frozen=True)
class _Task:
    family: Family[Any]
    fixed: dict[str, Any]
    columns: dict[str, Column]
    options: dict[str, Any]

    @property
    def _criterion(self) -> type[Criterion]:
        return kind_of({name: self.options.get(name) for name in CRITERION_OPTIONS})

    @property
    def headings(self) -> list[str]:
        return [self._criterion.answer, *_ANSWER, *self.columns, "truncation", *_REMARKS]

    def __call__(self, batch: Batch) -> Finished:
        rows: Finished = {}
        previous = None
        for number, point in batch:
            row = rows[number] = {"converged": False}
            with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
                warnings.simplefilter("always", UserWarning)
                try:
                    previous = self._solve(point, previous)
                    if previous.stop is Stop.INTERRUPTED:  # the solve heard Ctrl-C first
                        raise KeyboardInterrupt
                    self._fill(row, previous)
                except Exception as error:
                    row["error"], previous = _message(error), None
            said = (str(w.message) for w in caught if issubclass(w.category, UserWarning))
            row["warning"] = " ".join(dict.fromkeys(said))
        return rows

    def _solve(self, point: dict[str, Any], previous: Any) -> Any:
        model = self.family(**point, **self.fixed)
        can_start = previous and previous.converged and previous.criterion.is_long_run
        can_start = can_start and previous.is_optimal and not self.options.get("uncapped")
        if can_start and same_states(previous.model.states, model.states):
            return solve(OpenCaps(model), **({"start": previous} | self.options))
        return solve(OpenCaps(model), **self.options)

    def _fill(self, row: dict[str, Any], solution: Any) -> None:
        row[self.headings[0]] = _plain(solution.answer)
        if solution.criterion.answer != self.headings[0]:
            row[_IS_VALUE] = True
        for name in ("lower", "upper", "converged", "iterations"):
            row[name] = _plain(getattr(solution, name, None))
        row["states"] = solution.model.n_states
        if (found := vars(solution).get("truncation")) and found.caps:
            row["truncation"] = str(found)
        faults = []
        for name, column in self.columns.items():
            try:
                row[name] = _plain(_cell(column, solution))
            except Exception as error:
                faults.append(f"Column {name}: {_message(error)}")
        row["error"] = " ".join(faults)

    def identity(self, axes: Mapping[str, Any], points: Sequence[dict[str, Any]]) -> str:
        """Changes with the settings, the source of the functions, and the first model's numbers."""
        functions = [self.family.function, *self.columns.values()]
        # Journals of format 1 name the usual tolerance where a command was given none.
        options = {k: 1e-8 if k == "tol" and x is None else x for k, x in self.options.items()}
        settings = map(_lasting, (axes, self.fixed, options))
        facts = [*settings, list(self.columns), *map(_source, functions)]
        for point in points[:3]:
            with suppress(Exception), redirect_stdout(sys.stderr):
                facts.append((model := self.family(**point, **self.fixed)).fingerprint)
                facts += [stated.value] if (stated := stated_discount(model)) else []
                break
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            return hashlib.sha256(repr(facts).encode()).hexdigest()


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


def _source(function: Any) -> str:
    try:
        return function if isinstance(function, str) else inspect.getsource(function)
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__name__)


def _lasting(value: Any, within: tuple[Any, ...] = ()) -> Any:
    """A setting with its functions written out: they print as addresses, which no rerun shares."""
    if type(value) is dict:
        return {key: _lasting(item, within) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_lasting(item, within) for item in value)
    if not (callable(value) and " at 0x" in repr(value)):
        return value
    if isinstance(value, partial):
        return _lasting([value.func, value.args, value.keywords], within)
    function = value.__wrapped__ if hasattr(value, "cache_info") else value
    if not inspect.isfunction(function):
        return value
    if function in within:  # it calls itself
        return function.__qualname__
    # Lambdas on one line share their source, and one typed at a prompt has none.
    used = inspect.getclosurevars(function)
    helpers = [helper for helper in used.globals.values() if callable(helper)]
    held = [function.__defaults__, function.__kwdefaults__, used.nonlocals, helpers]
    return [_compiled(function.__code__), _lasting(held, (*within, function))]


def _compiled(code: CodeType) -> list[Any]:
    constants = [_compiled(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return [code.co_code, code.co_names, constants]


def _plain(value: object) -> Any:
    """A cell as JSON can hold it, so that a resumed sweep equals one that was not stopped."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | str):
        return value
    return float(value) if isinstance(value, Real) else str(value)


def _message(error: BaseException) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join([text, *getattr(error, "__notes__", ())]).replace("\n", " ")
