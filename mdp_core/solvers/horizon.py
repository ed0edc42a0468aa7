"""The finite horizon, by backward induction."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mdp_core.base.errors import InputError, TooLargeError
from mdp_core.base.limits import count_text
from mdp_core.base.numbers import EPS, Ints, Vector, action_type
from mdp_core.methods.stopping import Estimate, Stop, Stopping
from mdp_core.model import MDP, Coupled, Model, limits
from mdp_core.operators.bellman import Bellman, bellman
from mdp_core.operators.bracket import UNKNOWN, Bracket, Discount
from mdp_core.reductions.level import with_level, without_level
from mdp_core.results.policy import same_states
from mdp_core.results.solution import Solution

_KEPT_BYTES = 2**28  # of values by stage; those in between are computed again when asked for
_BLOCK = 2**20  # (state, action) pairs that are compared at a time


class _Values(NamedTuple):
    """A stage's values, less the `level` that its constants add up to, and their errors."""

    model: Model
    h: Vector
    errors: Vector | float
    level: float


def require_horizon(horizon: Any) -> None:
    if not isinstance(horizon, Integral) or horizon < 1:
        raise InputError(f"horizon is {horizon!r}; give a whole number, 1 or more.")
    if horizon > (most := limits.value("horizon")):
        raise TooLargeError(
            f"A horizon of {count_text(int(horizon))} stages is past the limit of {most:,}. So "
            "long a horizon costs about the gain in each step: solve without one. If it is meant, "
            f"{limits.way_out('horizon')}."
        )


def _quick_stage(
    operator: Bellman, later: Vector, error: Any, choose: bool
) -> tuple[Vector, float, Ints | None]:
    """One backup, with one error for all states."""
    change = np.empty(len(later))
    bounds = operator.backup(later, out=change)
    policy = operator.greedy(later, change) if choose else None
    error = operator.discount.factor * error + 3 * bounds.rounding
    error += EPS * max(abs(bounds.lower), abs(bounds.upper))
    return np.add(later, change, out=change), error, policy


def _local_stage(
    operator: Bellman, later: Vector, errors: Any, choose: bool
) -> tuple[Vector, Vector, Ints]:
    """T is monotone, so back up a bound on each side: each state then errs by its own size."""
    n, error = len(later), 2 * operator.relative_error
    pad = errors + 2 * error * (np.abs(later) + min(operator.cancelling))
    lower, upper = np.empty(n), np.empty(n)
    policy, step = np.empty(n, action_type(operator.n_actions)), _BLOCK // operator.n_actions + 1
    below, above = later - pad, later + pad
    for start in range(0, n, step):
        at = np.arange(start, min(start + step, n))
        least = operator.action_values(below, at).min(axis=1)
        lower[at] = least - error * np.abs(least)
        q = operator.action_values(above, at)
        least = q.min(axis=1)
        policy[at] = np.argmax(q <= (least + error * np.abs(least))[:, None], axis=1)
        upper[at] = least + 2 * error * np.abs(least)
    return (lower + upper) / 2, (upper - lower) / 2, policy


class Stages:
    """The model of each stage, and the values that backward induction has kept."""

    def __init__(self, models: Any, horizon: int, terminal: Any, discount: float | None):
        self.horizon, self.discount = horizon, discount
        self.criterion = Discount.of(discount)
        self._models = models
        last = self.model(horizon - 1)
        bellman(last, self.criterion).require_room("rvi")
        self.every = max(-(-(8 * last.n_states + 400) * horizon // _KEPT_BYTES), 1)
        self.kept = {horizon: _Values(last, last.sign * _terminal_values(last, terminal), 0.0, 0.0)}
        self._back_up: Any = _quick_stage

    def model(self, stage: int) -> Model:
        models = self._models
        model = models[stage] if isinstance(models, Sequence) else models
        model = model(stage) if callable(model) else model
        if not isinstance(model, MDP | Coupled):
            raise InputError(f"Stage {stage} is {model!r:.80}, not an MDP or a Coupled.")
        return model

    def solve(self, stage: int, stopping: Stopping) -> "HorizonSolution":
        began = time.perf_counter()
        found = self._solve(stage, stopping)
        if self._back_up is _quick_stage and not (found.excess or found).converged:
            self._back_up, self.kept = _local_stage, {self.horizon: self.kept[self.horizon]}
            found = self._solve(stage, stopping)
        if not found.converged and self._pays(found, found.estimate.bracket.width / stopping.tol):
            found.estimate = replace(found.estimate, stop=Stop.CONVERGED)
        found.seconds = time.perf_counter() - began
        return found

    def _pays(self, first: "HorizonSolution", enough: float) -> bool:
        """Whether the policy pays so much, whatever the signs: costs may cancel."""
        paid = 0.0
        for weight, stage, mass in self.visits(first):
            at = np.flatnonzero(mass)
            cost = stage.model.costs(at)[np.arange(len(at)), stage.policy.table[at]]
            if (paid := paid + weight * (mass[at] @ np.abs(cost))) >= enough:
                return True
        return False

    def visits(self, first: "HorizonSolution") -> Iterator[tuple[float, "HorizonSolution", Vector]]:
        """From a stage on: each stage's discount, its solution, and the chance of each state."""
        stage, (start, weights) = first, first.model.initial
        mass = np.bincount(start, weights, first.model.n_states)
        for t in range(first.stage, self.horizon):
            if t > first.stage:
                at, before = np.flatnonzero(mass), stage.model
                mass = mass[at] @ before.pair_transitions(at, stage.policy.table[at])
                stage = self._solve(t, Stopping(self.criterion))
                size = stage.model.n_states
                mass = np.bincount(
                    _carried(np.arange(size), stage.model, before, t - 1), mass, size
                )
            yield self.criterion.factor ** (t - first.stage), stage, mass

    def _solve(self, stage: int, stopping: Stopping) -> "HorizonSolution":
        first = min(-(-(stage + 1) // self.every) * self.every, self.horizon)
        first = first if first in self.kept else self.horizon
        now, operator = self.kept[first], None
        for t in range(first - 1, stage - 1, -1):
            model, later = self.model(t), now
            if operator is None or model is not now.model:
                excess, level = without_level(model)
                operator = bellman(excess, self.criterion)
                errors = np.broadcast_to(now.errors, now.h.shape)
                own = _carried(errors, now.model, model, t) if np.ndim(now.errors) else now.errors
                later = _Values(model, _carried(now.h, now.model, model, t), own, now.level)
            h, errors, policy = self._back_up(operator, later.h, later.errors, t == stage)
            now = _Values(model, h, errors, level + self.criterion.factor * later.level)
            if not t % self.every:
                self.kept[t] = now
            stopping.report(UNKNOWN, h)
        (start, weights), steps = model.initial, self.horizon - stage
        errors = np.broadcast_to(now.errors, h.shape)
        value = float(weights @ h[start])
        error = float(weights @ (errors[start] + EPS * len(start) * np.abs(h[start])))
        bracket = Bracket(value - error, value + error, error)
        stop = Stop.CONVERGED if bracket.meets(stopping.tol) else Stop.ROUNDING
        estimate = Estimate(h, policy, bracket, steps, stop, "backward induction", None, errors)
        errors = np.broadcast_to(later.errors, h.shape)
        found = HorizonSolution(
            excess,
            self.discount,
            estimate,
            stages=self,
            stage=stage,
            later=later.h,
            later_errors=errors,
        )
        if not (now.level or later.level):
            return found
        estimate = with_level(estimate, now.level, stopping.tol, total=True, roundings=2 * steps)
        whole = replace(found, model=model, estimate=estimate, later=later.h + later.level)
        whole.excess = found
        return whole


@dataclass(eq=False, repr=False, kw_only=True)
class HorizonSolution(Solution):
    """The policy and values at one stage; `at(t)` gives those of another."""

    stages: Stages
    stage: int
    later: Vector
    later_errors: Vector

    @property
    def _next_errors(self) -> Vector:
        return self.later_errors

    @property
    def horizon(self) -> int:
        return self.stages.horizon

    @property
    def is_average(self) -> bool:
        return False

    @property
    def _next_h(self) -> Vector:
        return self.later

    @property
    def chain(self) -> NoReturn:
        raise InputError("A finite horizon has no long run. Solve without one for averages.")

    def _reached(self) -> Any:
        return self.chain

    def at(self, stage: int) -> "HorizonSolution":
        """The solution from `stage` on; stages count from 0."""
        if not (isinstance(stage, Integral) and 0 <= stage < self.horizon):
            raise InputError(f"stage is {stage!r}; the stages are 0 to {self.horizon - 1}.")
        return self.stages.solve(int(stage), Stopping(self.stages.criterion))


def _terminal_values(
    model: Model, terminal: Callable[[Any], Any] | Mapping[Any, Any] | Any
) -> Vector:
    values = np.zeros(model.n_states)
    try:
        if isinstance(terminal, Mapping):
            values[[model.states.index(state) for state in terminal]] = list(terminal.values())
        elif terminal is not None:
            values[:] = list(map(terminal, model.states)) if callable(terminal) else terminal
    except (TypeError, ValueError) as error:
        raise InputError(
            f"terminal must give a number for each of the {model.n_states:,} states: {error}"
        ) from error
    if not np.isfinite(values).all():
        state = model.states.describe(int(np.argmin(np.isfinite(values))))
        raise InputError(f"The terminal cost of {state} is not finite. Use a large number.")
    return values


def _carried(values: Any, after: Model, model: Model, stage: int) -> Any:
    """The next stage's values, in the order of this stage's states."""
    if after.sign != model.sign:
        raise InputError(f"Stages {stage} and {stage + 1} mix costs and rewards. Use one kind.")
    if same_states(model.states, after.states):
        return values
    for state in model.states:
        if state not in after.states:
            raise InputError(
                f"{state!r} is a state at stage {stage} but not at stage {stage + 1}. "
                "Build every stage with the same states=."
            )
    return values[[after.states.index(state) for state in model.states]]
