"""From the flags that say what to solve, to a result."""

import math
import os
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from structmdp.cli.loading import open_caps, split_setting
from structmdp.cli.output import progress_bar
from structmdp.cli.watchdog import patient


@dataclass(frozen=True)
class Request:
    discount: float | None = None
    discount_rate: float | None = None
    horizon: int | None = None
    goal: str | None = None
    reach: str | None = None
    total: bool = False
    subject_to: list[str] | None = None
    objective: str | None = None
    method: str = "auto"
    tol: float | None = None
    max_iterations: int | None = None
    exact: bool = False
    uncapped: bool = False
    grow_caps: bool = False
    checkpoint: Path | None = None
    mpi: bool = False

    @classmethod
    def of(cls, flags: dict[str, Any]) -> "Request":
        """From a command's arguments. A flag that would be ignored is an error."""
        from mdp_core.problem import require_options

        own: Any = {f.name: flags[f.name] for f in fields(cls) if f.name in flags}
        request = cls(**own | {"subject_to": list(own.get("subject_to") or ()) or None})
        given = {"until" if name == "goal" else name: own[name] for name in request.given}
        require_options(given, flag)
        return request

    @property
    def given(self) -> list[str]:
        return [f.name for f in fields(self) if getattr(self, f.name) != f.default]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `solve` that were given."""
        from mdp_core.io.parameter_files import parse_value

        options = {name: getattr(self, name) for name in self.given}
        if "goal" in options:
            options["until"] = options.pop("goal")
        if self.subject_to:
            limits = (
                split_setting(text.replace("<=", "="), "--subject-to") for text in self.subject_to
            )
            options["subject_to"] = {part: parse_value(limit) for part, limit in limits}
        return {name: x for name, x in options.items() if name not in ("grow_caps", "checkpoint")}


def flag(name: str) -> str:
    return "--goal" if name == "until" else "--" + name.replace("_", "-")


def among_ranks() -> tuple[Callable[[Any], Any], bool]:
    """How to do work that fails on all ranks or on none, and whether this rank is the one to speak.

    The others print only a traceback: errors and warnings are the same on all.
    """
    from mdp_core.solvers.mpi.ranks import ranks_of

    ranks = ranks_of(True)
    if ranks.rank:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115

        def show(*error: Any) -> None:
            traceback.print_exception(*error, file=sys.__stderr__)

        sys.excepthook = show
    return ranks.together, not ranks.rank


def answer(model: Any, request: Request) -> Any:
    """A checkpoint is left for the caller to remove, once the result is written."""
    from mdp_core.solvers.solve import grow_caps, solve

    with progress_bar("Solving") as update, patient():
        options: Any = request.options | {"progress": _tracker(update, request)}
        if request.grow_caps:
            return grow_caps(model, **options)
        model = open_caps(model)
        if request.checkpoint is None:
            return solve(model, **options)
        from mdp_core.io.saved.checkpoints import solve_with_checkpoint

        return solve_with_checkpoint(model, request.checkpoint, keep=True, **options)


def _tracker(update: Callable[..., None], request: Request) -> Callable[[Any], None]:
    """The share done is the share of the wanted digits that the bracket has."""
    tol = request.tol or 1e-8

    def track(now: Any) -> None:
        if request.horizon is not None:
            done = (now.iteration - 1) % request.horizon + 1  # a second pass starts again
            return update(done / request.horizon, f"stage {request.horizon - done}")
        width = (now.upper - now.lower) / (max(abs(now.lower), abs(now.upper)) or 1)
        share = math.log(min(max(tol, width), 1)) / math.log(tol)
        return update(abs(share), f"[{now.lower:.9g}, {now.upper:.9g}]")

    return track
