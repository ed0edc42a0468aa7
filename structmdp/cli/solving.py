"""From the flags that say what to solve, to a result."""

import math
import os
import sys
import traceback
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from structmdp.cli.loading import open_caps, split_setting
from structmdp.cli.output import progress_bar
from structmdp.cli.watchdog import patient

if TYPE_CHECKING:
    from mdp_core.problem.stopping import Progress


def given_flags(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a command's arguments that say what to solve, by their names in `solve`. A flag
    that would be ignored is an error."""
    from mdp_core.io.parameter_files import parse_value
    from mdp_core.problem.options import OPTIONS, given_options, require_options

    own = {name: flags[name] for name in (*OPTIONS, "grow_caps", "checkpoint") if name in flags}
    own |= {"until": flags.get("goal"), "subject_to": own.get("subject_to") or None}
    require_options(given := dict[str, Any](given_options(own)), flag)
    if texts := given.get("subject_to"):
        limits = (split_setting(text.replace("<=", "="), "--subject-to") for text in texts)
        given["subject_to"] = {part: parse_value(limit) for part, limit in limits}
    return given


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


def answer(model: Any, asked: Mapping[str, Any]) -> Any:
    """A checkpoint is left for the caller to remove, once the result is written."""
    from mdp_core.solvers.solve import grow_caps, solve

    with progress_bar("Solving") as update, patient():
        options = {**asked, "progress": _tracker(update, asked)}
        checkpoint = options.pop("checkpoint", None)
        if options.pop("grow_caps", False):
            return grow_caps(model, **options)
        model = open_caps(model)
        if checkpoint is None:
            return solve(model, **options)
        from mdp_core.io.saved.checkpoints import solve_with_checkpoint

        return solve_with_checkpoint(model, checkpoint, keep=True, **options)


def _tracker(update: Callable[..., None], asked: Mapping[str, Any]) -> Callable[[Any], None]:
    """The share done is the share of the wanted digits that the bracket has."""
    tol, horizon = asked.get("tol", 1e-8), asked.get("horizon")

    def track(now: "Progress") -> None:
        if horizon is not None:
            done = (now.iteration - 1) % horizon + 1  # a second pass starts again
            return update(done / horizon, f"stage {horizon - done}")
        width = (now.upper - now.lower) / (max(abs(now.lower), abs(now.upper)) or 1)
        share = math.log(min(max(tol, width), 1)) / math.log(tol)
        return update(abs(share), f"[{now.lower:.9g}, {now.upper:.9g}]")

    return track
