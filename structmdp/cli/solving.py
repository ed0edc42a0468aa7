"""The ways in which `solve` can go, and which flags each of them takes."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from structmdp.cli import summary
from structmdp.cli.loading import split_setting
from structmdp.cli.output import progress_bar

Answer = tuple[dict[str, Any], Any]
"""The summary, and the solution or evaluation that holds the policy."""

_TAKEN_WITH = {
    "subject_to": {"objective"},
    "goal": {"tol"},
    "grow_caps": {"discount", "exact", "tol"},
    "horizon": {"discount", "exact", "tol"},
}


@dataclass(frozen=True)
class Request:
    discount: float | None = None
    horizon: int | None = None
    method: str = "auto"
    tol: float = 1e-8
    max_iterations: int = 100_000
    exact: bool = False
    grow_caps: bool = False
    goal: str | None = None
    subject_to: list[str] | None = None
    objective: str | None = None
    checkpoint: Path | None = None

    @property
    def given(self) -> list[str]:
        return [f.name for f in fields(self) if getattr(self, f.name) != f.default]

    def require_consistent(self) -> None:
        """A flag that would be ignored is an error."""
        from mdp_core.base.errors import InputError

        if self.objective and not self.subject_to:
            raise InputError("--objective goes with --subject-to.")
        for name in (name for name in _TAKEN_WITH if name in self.given):
            for other in set(self.given) - _TAKEN_WITH[name] - {name}:
                raise InputError(f"{flag(name)} cannot be combined with {flag(other)}.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def answer(model: Any, request: Request) -> Answer:
    if request.subject_to:
        return _constrained(model, request)
    if request.goal is not None:
        from mdp_core.extensions.goal import solve_until

        total = solve_until(model, request.goal, tol=request.tol)
        return summary.of_solution(total), total
    solution = _optimum(model, request)
    extra: dict[str, Any] = {}
    if request.exact and solution.stop.name != "INTERRUPTED":
        solution, extra = _exact(solution, request)
    if request.horizon is None and solution.converged:
        extra |= summary.of_caps(solution)
    return summary.of_solution(solution) | extra, solution


def _optimum(model: Any, request: Request) -> Any:
    import warnings

    from mdp_core.base.errors import AccuracyWarning
    from mdp_core.solvers import solve

    if request.grow_caps:
        from mdp_core.truncation import grow_caps

        tol = {"tol": request.tol} if "tol" in request.given else {}
        return grow_caps(model, discount=request.discount, **tol)  # type: ignore[arg-type]
    names = ("discount", "horizon", "method", "tol", "max_iterations")
    options = {name: getattr(request, name) for name in names}
    with progress_bar("Solving") as update, warnings.catch_warnings():
        if request.exact:  # floating point only proposes the policy
            warnings.simplefilter("ignore", AccuracyWarning)
        options["progress"] = _tracker(update, request)
        if request.checkpoint is None:
            return solve(model, **options)
        from mdp_core.formats.saved import solve_with_checkpoint

        return solve_with_checkpoint(model, request.checkpoint, **options)


def _tracker(update: Callable[..., None], request: Request) -> Callable[[Any], None]:
    """The share done is the share of the wanted digits that the bracket has."""

    def track(now: Any) -> None:
        if request.horizon is not None:
            return update(
                now.iteration / request.horizon, f"stage {request.horizon - now.iteration}"
            )
        width = (now.upper - now.lower) / (max(abs(now.lower), abs(now.upper)) or 1)
        share = math.log(min(max(width, request.tol), 1)) / math.log(request.tol)
        return update(abs(share), f"[{now.lower:.9g}, {now.upper:.9g}]")

    return track


def _exact(rough: Any, request: Request) -> tuple[Any, dict[str, str]]:
    """The solution with the exactly optimal policy, and the floats around the exact answer."""
    from mdp_core.exact import fraction_text, solve_exact
    from mdp_core.methods.stopping import Stop
    from mdp_core.operators.bracket import Bracket

    began, name = time.perf_counter(), "gain" if rough.is_average else "value"
    found = solve_exact(
        rough.model, discount=request.discount, horizon=request.horizon, start=rough
    )
    value = getattr(found, name)
    least = rough.model.sign * value
    near = float(least)
    lower = near if near <= least else math.nextafter(near, -math.inf)
    upper = near if near >= least else math.nextafter(near, math.inf)
    estimate = replace(
        rough.estimate,
        policy=found.actions_taken,
        bracket=Bracket(lower, upper),
        stop=Stop.CONVERGED,
        method=f"{rough.method}, checked exactly",
    )
    solution = replace(
        rough, estimate=estimate, seconds=rough.seconds + time.perf_counter() - began
    )
    return solution, {f"{name}_exact": fraction_text(value)}


def _constrained(model: Any, request: Request) -> Answer:
    from mdp_core.constrained import solve_constrained
    from mdp_core.formats import parse_value

    began = time.perf_counter()
    settings = (
        split_setting(text.replace("<=", "="), "--subject-to") for text in request.subject_to or ()
    )
    limits = {part: parse_value(limit) for part, limit in settings}
    result = solve_constrained(model, limits, objective=request.objective)
    found = summary.of_constrained(result, time.perf_counter() - began)
    return found | (
        summary.of_caps(result.evaluation) if result.evaluation else {}
    ), result.evaluation
