"""Symbolic execution: run a function once for each way in which its comparisons can come out.

King, Symbolic Execution and Program Testing.
"""

from __future__ import annotations

import sysconfig
import traceback
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

import numpy as np

from mdp_core.model.cuts import refusing_laws
from mdp_core.runtime.context import setting
from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.errors import InputError
from mdp_core.symbolic.decision_trees import Grown, Tree, fork
from mdp_core.symbolic.logic import Case, Inequality
from mdp_core.symbolic.polynomials import Poly

MOST_PATHS = 3_000  # tuned: a proof over more would not end in minutes
MOST_FORKS = 150  # tuned: on one path; more is a loop that a symbol bounds
_NOT_THE_USERS = tuple(
    str(folder)
    for folder in (
        Path(__file__).parents[1],
        Path(np.__file__).parent,
        *map(sysconfig.get_path, ("stdlib", "purelib")),
    )
)


class TraceError(InputError):
    """The model cannot be run on symbols. The message names the line, and the way out."""


class UntracedLaw(TraceError):
    """The model reads a law whose numbers are cut or rounded."""


class UnlistedActions(TraceError):
    """The actions cannot be listed one by one. They may yet be traced as a quantity."""


class NeedsWhole(Exception):
    """These parameters must be whole numbers: trace again."""

    def __init__(self, names: Iterable[str]):
        self.names = set(names)


class _Abandoned(BaseException):
    """Ends a run from inside the user's code, past any `except Exception`."""


@dataclass(eq=False)
class Raised:
    """A path that ends in an exception."""

    error: Exception

    def __str__(self) -> str:
        place = users_line(traceback.extract_tb(self.error.__traceback__))
        return f"{place}{type(self.error).__name__}: {self.error}"


@dataclass
class Scope:
    """What the symbols of a run may rely on."""

    assumed: Case
    parameters: frozenset[str]
    removed: frozenset[str]  # caps that are larger than anything else


@dataclass
class Run:
    """One run: it follows `script`, and then takes the true side of each new fork."""

    scope: Scope
    case: Case
    script: list[tuple[Inequality, bool]]
    taken: list[tuple[Inequality, bool]] = field(default_factory=list)
    stopped: Exception | None = None
    stepping: bool = False  # the user's code has been given a state
    printed: str | None = None  # where a symbol was turned into text

    def test(self, poly: Poly, strict: bool = False) -> bool:
        """Whether `poly >= 0`, or `poly > 0`, on this path."""
        fact = self.case.logic.inequality(poly, strict)
        if (known := self.case.decides(fact)) is not None:
            return known
        scripted, outcome = [*self.script[len(self.taken) :], (fact, True)][0]
        if scripted != fact:
            self.refuse("it does not do the same each time it is run. Make it a pure function")
        if len(self.taken) >= MOST_FORKS:
            self.refuse("a symbol decides how long this loop runs. Write it in closed form")
        self.taken.append((fact, outcome))
        self.case = self.case.given(fact if outcome else self.case.logic.negation(fact))
        return outcome

    def refuse(self, why: str, kind: type[TraceError] = TraceError) -> NoReturn:
        self.stop(kind(f"{users_line(traceback.extract_stack())}cannot be traced: {why}."))

    def stop(self, error: Exception) -> NoReturn:
        """The error is raised when the run ends, whatever the user's code catches."""
        self.stopped = self.stopped or error
        raise _Abandoned


_run: ContextVar[Run] = ContextVar("run")


def current() -> Run:
    if (run := _run.get(None)) is None:
        raise TraceError("A symbol has outlived its trace. Do not keep states or parameters.")
    return run


def tracing() -> bool:
    return _run.get(None) is not None


def stepping() -> bool:
    return (run := _run.get(None)) is not None and run.stepping


def is_users(filename: str) -> bool:
    """Whether the code is a model's, and not a library's. Built-in models count as a user's."""
    library = "mdp_verify" in filename or filename.startswith(("<frozen", *_NOT_THE_USERS))
    return "mdp_models" in filename or not library


def users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    """The innermost line that is not a library's, as the start of a message."""
    own = None
    for frame in frames:
        if frame.filename == __file__ and frame.name == "_once":
            own = None  # what came before is the caller of the trace
        elif is_users(frame.filename):
            own = frame
    if own is None:
        return ""
    return f"{Path(own.filename).name}, line {own.lineno}{f' (`{own.line}`)' * bool(own.line)}: "


def explore(scope: Scope, case: Case, function: Callable[[], Grown]) -> Tree[Grown | Raised]:
    """The decision tree of the function's results within the case. A leaf may be `Raised`."""
    count = 0

    def grow(script: list[tuple[Inequality, bool]]) -> Tree[Grown | Raised]:
        nonlocal count
        if (count := count + 1) > MOST_PATHS:
            raise TraceError(f"The model has more than {MOST_PATHS:,} paths. Fix some parameters.")
        run = Run(scope, case, script)
        tree: Tree[Grown | Raised] = _once(run, function)
        if len(run.taken) < len(script):
            raise TraceError("The model does not do the same each time it is run.")
        for k in reversed(range(len(script), len(run.taken))):
            test = run.taken[k][0]
            tree = fork(test, tree, grow([*run.taken[:k], (test, False)]))
        return tree

    return grow([])


def _once(run: Run, function: Callable[[], Grown]) -> Grown | Raised:
    token = _run.set(run)
    result: Grown | Raised
    try:
        with setting(refusing_laws, lambda why: run.refuse(why, UntracedLaw)):
            result = function()
    except _Abandoned:  # `stopped` is raised below
        pass
    except Exception as error:
        result = Raised(error)
    finally:
        _run.reset(token)
    on_time()  # the run may have been cut short, whatever the user's code made of that
    if run.stopped:
        raise run.stopped
    if run.printed is not None and not isinstance(result, Raised):  # a message may name a symbol
        raise TraceError(f"{run.printed}cannot be traced: it turns a symbol into text.")
    return result
