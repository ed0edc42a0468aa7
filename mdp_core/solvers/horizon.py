"""The finite horizon, by backward induction."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NoReturn

import numpy as np

from mdp_core.errors import InputError
from mdp_core.model import MDP, Coupled, Model
from mdp_core.model.numbers import EPS, Vector
from mdp_core.solvers.bellman import Bellman, bellman
from mdp_core.solvers.bracket import Bracket, Criterion, Estimate, Goal, Stop
from mdp_core.solvers.methods import require_room
from mdp_core.solvers.policy import same_states
from mdp_core.solvers.solution import Solution

_KEPT_BYTES = 2**28  # of values by stage; those in between are computed again when asked for


class Stages:
    """The model of each stage, and the values that backward induction has kept."""

    def __init__(self, models: Any, horizon: int, terminal: Any, discount: float | None):
        self.horizon, self.discount = horizon, discount
        self.criterion = Criterion.of(discount)
        self._models = models
        last = self.model(horizon - 1)
        require_room(last, "rvi")
        self.every = max(-(-8 * last.n_states * horizon // _KEPT_BYTES), 1)
        self.kept = {horizon: (last, last.sign * _terminal_values(last, terminal), 0.0)}

    def model(self, stage: int) -> Model:
        models = self._models
        model = models[stage] if isinstance(models, Sequence) else models
        model = model(stage) if callable(model) else model
        if not isinstance(model, MDP | Coupled):
            raise InputError(f"Stage {stage} is {model!r:.80}, not an MDP or a Coupled.")
        return model

    def solve(self, stage: int, goal: Goal) -> "HorizonSolution":
        began = time.perf_counter()
        first = min(kept for kept in self.kept if kept > stage)
        after, values, error = self.kept[first]
        operator: Bellman | None = None
        for t in range(first - 1, stage - 1, -1):
            model = self.model(t)
            if operator is None or model is not after:
                operator, values = bellman(model, self.criterion), _carried(values, after, model, t)
            change = np.empty(len(values))
            bounds = operator.backup(values, out=change)
            if t == stage:
                policy = operator.greedy(values, change)
            later, values, after = values, np.add(values, change, out=change), model
            error = self.criterion.factor * error + 3 * bounds.rounding
            error += EPS * max(abs(bounds.lower), abs(bounds.upper))
            if not t % self.every:
                self.kept[t] = model, values, error
            goal.report(Bracket(-np.inf, np.inf), values)
        start, weights = values[model.initial.states], model.initial.weights
        error += EPS * len(start) * float(weights @ np.abs(start))
        bracket = Bracket(float(weights @ start) - error, float(weights @ start) + error, error)
        stop = Stop.CONVERGED if bracket.converged(goal.tol) else Stop.ROUNDING
        steps = self.horizon - stage
        estimate = Estimate(values, policy, bracket, steps, stop, "backward induction", None, error)
        seconds = time.perf_counter() - began
        return HorizonSolution(
            model, self.discount, estimate, seconds, stages=self, stage=stage, later=later
        )


@dataclass(eq=False, repr=False, kw_only=True)
class HorizonSolution(Solution):
    """The policy and values at one stage; `at(t)` gives those of another."""

    stages: Stages
    stage: int
    later: Vector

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
        return self.stages.solve(int(stage), Goal(self.stages.criterion))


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


def _carried(values: Vector, after: Model, model: Model, stage: int) -> Vector:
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
