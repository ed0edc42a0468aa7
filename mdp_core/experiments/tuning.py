"""The best member of a family of policies, and its gap to the optimum."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any, Unpack

from mdp_core.experiments.assessment import MAX_STATES, Assessment
from mdp_core.experiments.compare import warn_of
from mdp_core.experiments.comparison import Comparison, ComparisonRow
from mdp_core.experiments.policy_makers import made_for, takes_model
from mdp_core.experiments.simulation.experiment import Length
from mdp_core.experiments.simulation.result import Simulation
from mdp_core.experiments.sweeps.executor import Executor
from mdp_core.experiments.sweeps.grid import Point, listed_grid
from mdp_core.model.caps import caps_of, with_larger_caps
from mdp_core.model.kinds import ModelLike, is_listed
from mdp_core.problem.options import CriterionOptions
from mdp_core.runtime.display import Facts, Table, Tabled, plain_text
from mdp_core.runtime.errors import ForbiddenAction, InputError, TruncationWarning, warn

if TYPE_CHECKING:
    import pandas as pd

BEST = "best"
_NO_MEMBER = "the rule gave None"
_FIRST_RUNS = 5  # tuned: after which the members that are clearly worse are dropped
_MOST_ROUNDS = 8  # tuned: of ranking again, at the caps that the best member needs
_GROWTH, _MOST_STEPS = 0.5, 12  # tuned: the share by which caps are raised to those, and how often
_BATCHES = 64  # tuned: tasks for the workers


@dataclass(frozen=True)
class Tuning(Tabled):
    """The best member's `parameters` and `policy`, and its cost between `lower` and `upper`.

    `gap` is how much worse it is than the optimum, or else than the bound, as a share of that.
    `rivals` are the parameters of members that could not be told from it. `comparison` has its row,
    "best", beside the optimum and the bound.
    """

    parameters: Point
    policy: Any = field(repr=False)
    comparison: Comparison = field(repr=False)
    rivals: list[Point] = field(repr=False)
    members: list[tuple[Point, ComparisonRow | str]] = field(repr=False)  # or why it is left out

    @property
    def gain(self) -> float:
        return self.comparison[BEST].gain

    @property
    def value(self) -> float:
        return self.gain

    @property
    def lower(self) -> float:
        return self.comparison[BEST].lower

    @property
    def upper(self) -> float:
        return self.comparison[BEST].upper

    @property
    def exact(self) -> bool:
        return self.comparison[BEST].exact

    @property
    def reference(self) -> str | None:
        """The row to which `gap` is measured."""
        return next((name for name in ("optimal", "bound") if name in self.comparison), None)

    @property
    def gap(self) -> float | None:
        return self.comparison.gap(BEST, self.reference) if self.reference else None

    def facts(self) -> Facts:
        left_out = [why for _, why in self.members if isinstance(why, str)]
        gap = None if self.gap is None else f"{round(100 * self.gap, 2) + 0:.2f}%"
        return [
            (BEST, plain_text(self.parameters)),
            (f"gap to {self.reference}", gap),
            ("members", len(self.members) - len(left_out)),
            ("left out", f"{len(left_out)}; the first: {left_out[0]}" if left_out else None),
            (
                "as good",
                "; ".join(map(plain_text, self.rivals[:5])) + "; …" * (len(self.rivals) > 5)
                or None,
            ),
        ]

    def table(self) -> Table:
        return self.comparison.table()

    def to_frame(self) -> pd.DataFrame:
        """Every member, as the search saw it. Its simulated costs flatter the winner."""
        import pandas as pd

        def cells(row: ComparisonRow | str) -> dict[str, object]:
            if isinstance(row, str):
                return {"left_out": row}
            limits = {"limits": row.limits_text} if self.comparison.subject_to else {}
            return {
                self.comparison._answer: row.gain,
                "lower": row.lower,
                "upper": row.upper,
                **limits,
            }

        return pd.DataFrame([point | cells(row) for point, row in self.members])


def tune(
    model: ModelLike,
    rule: Callable[..., Any],
    grid: Mapping[str, Iterable[Any]],
    *,
    subject_to: Mapping[str, float] | None = None,
    objective: str | None = None,
    max_states: int = MAX_STATES,
    steps: int | None = None,
    runs: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    check_caps: bool = True,
    **criterion: Unpack[CriterionOptions],
) -> Tuning:
    """The best of the policies `rule(**point)`, over every point of `grid`.

    A rule whose first parameter is `model` is given the model too. It may return None for a point
    that is no member. A member that takes an action which the model does not allow is left out.

    On a model of up to `max_states` states, each member is evaluated exactly. Otherwise all are
    simulated on common random numbers, and the winner's cost comes from fresh runs. Of members that
    tie, the first in the grid wins. The rest is as for `compare`.
    """
    axes = listed_grid(grid)
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    length = Length(steps, runs, warmup, seed)
    final = Assessment(model, {**criterion}, subject_to, objective, max_states, length, executor)
    final.check_caps, final.length = check_caps, length._replace(seed=seed + 1)
    with warnings.catch_warnings(action="ignore", category=TruncationWarning):
        rows = [*filter(None, [final.bound()])]
        optimum = final.optimum()
        rows += [final.exact_row("optimal", optimum)] if optimum else []
        # Every member is ranked on one model, whose caps must hold what the winner needs.
        ranked = final.relaxation.model if final.relaxation and final.open_caps else final.model
        ranked = (
            optimum.problem.model if optimum and optimum.problem and final.open_caps else ranked
        )
        for _ in range(_MOST_ROUNDS):
            search = replace(final, given=ranked, length=length, executor=None, check_caps=False)
            search.relaxation = None
            members, leaders = _ranked(search, rule, points, executor or Executor())
            policy = _member(rule, leaders[0], final)
            row, needed = _at_own_caps(final, search, policy)
            if needed is None:
                break
            ranked = needed
        else:
            raise InputError("The best member keeps changing as the caps grow. Set larger caps.")
        rows.append(row)
    warn_of(rows)
    _warn_of_search(axes, members, leaders)
    return Tuning(leaders[0], policy, final.table(rows), leaders[1:], members)


def _at_own_caps(final: Assessment, search: Assessment, policy: Any) -> tuple[ComparisonRow, Any]:
    """The winner's row; and a model with the caps that it needs, if the search had smaller ones."""
    if not (final.open_caps and search.finite):
        return final.row(BEST, policy), None
    if (found := final.evaluated(policy)) is not None:
        is_larger = found.model.n_states > search.finite.n_states
        needed = found.problem.model if found.problem and is_larger else None
        return final.exact_row(BEST, found), needed
    row, model = final.row(BEST, policy), search.model
    for _ in range(_MOST_STEPS if row.truncation.chosen and is_listed(model) else 0):
        own, wanted = caps_of(model), row.truncation.caps
        if all(abs(own[x].value) >= abs(wanted[x].value) for x in own.keys() & wanted.keys()):
            break
        model = with_larger_caps(model, _GROWTH, only_unset=True)
    return row, None if model is search.model else model


def _member(rule: Callable[..., Any], point: Point, setting: Assessment) -> Any:
    if takes_model(rule):
        return made_for(
            partial(rule, **point), setting.model, setting.criterion | setting.constraints
        )
    return rule(**point)


def _tried(
    setting: Assessment, rule: Callable[..., Any], points: list[Point]
) -> list[tuple[ComparisonRow | str, Simulation | None]]:
    def tried(point: Point) -> tuple[ComparisonRow | str, Simulation | None]:
        if (policy := _member(rule, point, setting)) is None:
            return _NO_MEMBER, None
        try:
            if (result := setting.evaluated(policy)) is not None:
                return setting.exact_row(BEST, result), None
            run = setting.run(policy)
        except ForbiddenAction as error:
            return str(error), None
        return setting.simulated_row(BEST, run, policy), setting.objective_of(run)

    with warnings.catch_warnings(action="ignore"):  # about members that may never be heard of
        return [*map(tried, points)]


def _ranked(
    setting: Assessment, rule: Callable[..., Any], points: list[Point], executor: Executor
) -> tuple[list[tuple[Point, ComparisonRow | str]], list[Point]]:
    """Every member's row; and the best, followed by those that cannot be told from it."""
    rows: dict[int, Any] = {}
    runs: dict[int, Simulation | None] = {}
    left, full = list(range(len(points))), setting.length
    for length in (full._replace(runs=min(_FIRST_RUNS, full.runs or _FIRST_RUNS)), full):
        setting.length, size = length, math.ceil(len(left) / _BATCHES)
        again = [k for k in left if k not in rows or runs[k] is not None]
        batches = [[points[k] for k in again[at : at + size]] for at in range(0, len(again), size)]
        done = (
            own for batch in executor.map(partial(_tried, setting, rule), batches) for own in batch
        )
        for k, (row, run) in zip(again, done, strict=True):
            rows[k], runs[k] = row, run
        left = _leaders(setting.sign, {k: rows[k] for k in left}, runs, final=length is full)
    return [(point, rows[k]) for k, point in enumerate(points)], [points[k] for k in left]


def _leaders(
    sign: int, rows: Mapping[int, Any], runs: Mapping[int, Simulation | None], *, final: bool
) -> list[int]:
    members = {k: row for k, row in rows.items() if not isinstance(row, str)}
    if not members:
        raise InputError(f"The grid has no member. At its first point: {next(iter(rows.values()))}")
    within = {k: row for k, row in members.items() if not row.breaks}
    if not within:
        raise InputError("Every member breaks a limit. Widen the grid, or loosen the limits.")
    sure = {k: row for k, row in within.items() if row.keeps_constraints} or within
    leader = min(sure, key=lambda k: sign * sure[k].gain)

    def is_worse(k: int) -> bool:
        ours, theirs = runs[k], runs[leader]
        if ours is None or theirs is None or ours.means.shape != theirs.means.shape:
            return (
                within[k].lower > within[leader].upper
                if sign > 0
                else within[k].upper < within[leader].lower
            )
        gap = Simulation(sign * (ours.means - theirs.means))
        return gap.lower > 0

    close = [k for k in within if not is_worse(k)]
    if final and runs[leader] is None:
        leader = next(k for k in close if k in sure)
    return [leader, *(k for k in close if k != leader)]


def _warn_of_search(
    axes: Mapping[str, list[Any]],
    members: list[tuple[Point, ComparisonRow | str]],
    leaders: list[Point],
) -> None:
    """A better member may lie next to the best: past the grid's end, or among those left out."""
    best, ends = leaders[0], []
    for name, values in axes.items():
        at, tied = values.index(best[name]), {values.index(own[name]) for own in leaders}
        is_end = at == len(values) - 1 or (at == 0 and values[0] not in (0, 1))  # else natural
        if len(values) > 2 and isinstance(best[name], Real) and is_end and tied == {at}:
            ends.append(f"{name} is at an end of the grid")
        beside = [best | {name: values[k]} for k in (at - 1, at + 1) if 0 <= k < len(values)]
        refused = (why for point, why in members if point in beside and isinstance(why, str))
        ends += [f"the next {name} is left out: {why}" for why in refused if why != _NO_MEMBER]
    if ends:
        warn(f"A better member may lie beyond the best, since {ends[0].rstrip('.')}.", UserWarning)
