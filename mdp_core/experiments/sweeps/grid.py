"""A task at every point of a grid of parameters: on workers, and with a journal to resume from."""

from __future__ import annotations

import hashlib
import inspect
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np

from mdp_core.experiments.sweeps.executor import Executor, Failure
from mdp_core.experiments.sweeps.journal import Finished, Journal
from mdp_core.io.input_files import PathLike
from mdp_core.model import Family, limits, require_memory
from mdp_core.model.stated_discount import stated_discount
from mdp_core.runtime.errors import InputError

Point = dict[str, Any]
Batch = list[tuple[int, Point]]


@dataclass(frozen=True)
class GridTask:
    """It gives a row, of what JSON can hold, for each point of a batch."""

    family: Family[Any]
    fixed: dict[str, Any]
    functions: dict[str, Any]  # the user's, by name
    options: dict[str, Any]

    @property
    def headings(self) -> list[str]:
        """The table's own columns, which no parameter may be named after."""
        raise NotImplementedError

    def __call__(self, batch: Batch) -> Finished:
        raise NotImplementedError

    def batches(self, points: list[Point], line: int) -> list[Batch]:
        """`line` is the number of values of the last parameter."""
        raise NotImplementedError

    def identity(self, axes: Mapping[str, Any], points: Sequence[dict[str, Any]]) -> str:
        """Changes with the settings, the source of the functions, and the first model's numbers."""
        functions = [self.family.function, *self.functions.values()]
        # Journals of format 1 name the usual tolerance where a command was given none.
        options = {k: 1e-8 if k == "tol" and x is None else x for k, x in self.options.items()}
        settings = map(_lasting, (axes, self.fixed, options))
        facts = [*settings, list(self.functions), *map(_source, functions)]
        for point in points[:3]:
            with suppress(Exception), redirect_stdout(sys.stderr):
                facts.append((model := self.family(**point, **self.fixed)).fingerprint)
                facts += [stated.value] if (stated := stated_discount(model)) else []
                break
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            return hashlib.sha256(repr(facts).encode()).hexdigest()


def over_grid(
    task: GridTask,
    grid: Mapping[str, Iterable[Any]],
    executor: Executor | None,
    resume: PathLike | None,
    progress: Callable[[int, int], None] | None,
) -> list[tuple[Point, dict[str, Any]]]:
    """Each point with its row. That of a point whose worker died has only an `error`."""
    axes = _axes(grid, task)
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    journal = None if resume is None else Journal(resume, task.identity(axes, points))
    rows: Finished = {} if journal is None else dict(journal.rows)
    batches = task.batches(points, len(list(axes.values())[-1]))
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
                    rows[batch[0][0]] = {"converged": False, "error": message(outcome.error)}
                if progress is not None:
                    progress(len(rows), len(points))
    return [(point, rows[number]) for number, point in enumerate(points)]


def listed_grid(grid: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    axes = {}
    for name, values in grid.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str)
        listed = limits.listed("grid_points", values, f"The sweep of {name}") if is_list else []
        axes[name] = [v.item() if isinstance(v, np.generic) else v for v in listed]
        if not axes[name]:
            raise InputError(f"The grid gives {name} as {values!r}; give a list of values.")
    if not axes:
        raise InputError("The grid is empty. Name a parameter and its values.")
    count = math.prod(map(len, axes.values()))
    limits.require("grid_points", count, f"The sweep of {' × '.join(axes)}")
    require_memory(2000 * count, f"A grid of {count:,} points", "Use fewer values")
    return axes


def _axes(grid: Mapping[str, Iterable[Any]], task: GridTask) -> dict[str, list[Any]]:
    """The grid as lists, once every mistake that would fail all its points is ruled out."""
    axes = listed_grid(grid)
    for names in ([*axes, *task.fixed], [*axes, *task.headings]):
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{twice[0]!r} is named twice, as a parameter or as a column.")
    try:
        task.family.signature.bind(**axes, **task.fixed)
    except TypeError as error:
        known = ", ".join(task.family.signature.parameters) or "none"
        raise InputError(f"{task.family.name}: {error}. Its parameters are: {known}.") from None
    return axes


@contextmanager
def recording(row: dict[str, Any]) -> Iterator[None]:
    """An error and any warnings go into the row, and what the user's code prints to stderr."""
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except Exception as error:
            row["error"] = message(error)
    said = (str(w.message) for w in caught if issubclass(w.category, UserWarning))
    row["warning"] = " ".join(dict.fromkeys(said))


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


def plain(value: object) -> Any:
    """A cell as JSON can hold it, so that a resumed sweep equals one that was not stopped."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, int | str):
        return value
    return float(value) if isinstance(value, Real) else str(value)


def message(error: BaseException) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join([text, *getattr(error, "__notes__", ())]).replace("\n", " ")
