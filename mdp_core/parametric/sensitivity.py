"""How an answer moves with each parameter, and how far each may move before the policy must."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model import MDP
from mdp_core.problem.options import CRITERION_OPTIONS
from mdp_core.runtime.display import Table, Tabled
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.pomdp.policy import controller_of
from mdp_core.solvers.pomdp.results import HiddenSolution
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.unconstrained import evaluation

_STEP = 1e-4  # of a parameter, relatively: two such differences leave an error near 1e-10


class Effect(NamedTuple):
    """A parameter's `value`, the answer's `derivative` in it, and the interval, `low` to `high`, in
    which the policy stays optimal in every state. What was not found is nan, and has a `note`."""

    value: float
    derivative: float
    low: float
    high: float
    note: str = ""


@dataclass(frozen=True)
class Sensitivity(Tabled, Mapping[str, Effect]):
    """An `Effect` for each parameter, with the others held."""

    effects: dict[str, Effect]

    def __getitem__(self, name: str) -> Effect:
        return self.effects[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.effects)

    def __len__(self) -> int:
        return len(self.effects)

    def table(self) -> Table:
        columns = ["parameter", "value", "derivative", "optimal from", "to", "note"]
        return Table(columns, [(name, *effect) for name, effect in self.items()])


def sensitivity(solution: Evaluation, parameters: Sequence[str] | None = None) -> Sensitivity:
    """The derivative of a solution's gain or value in each parameter of its family, and the
    interval of each in which its policy stays optimal. By default, every number but the caps."""
    problem = getattr(solution, "problem", None)
    if problem is None or (origin := getattr(problem.model, "origin", None)) is None:
        raise InputError(
            "This needs the solution of a model that a @family has made, not a saved one."
        )
    known = dict(_numbers(origin.params, origin.family.caps.values()))
    for name in set(parameters or ()) - known.keys():
        raise InputError(f"{name!r} is not a number among the parameters: {', '.join(known)}.")
    options = {k: v for k, v in problem.options.items() if k in CRITERION_OPTIONS}
    effects = {}
    for name in known if parameters is None else parameters:
        note, derivative, low, high = "", math.nan, math.nan, math.nan
        try:
            derivative = _derivative(_answer_at(solution, name, options), known[name])
            low, high, note = _interval(solution, name, known[name], options)
        except InputError as error:
            note = str(error)
        effects[name] = Effect(float(known[name]), derivative, low, high, note)
    return Sensitivity(effects)


def _numbers(values: Mapping[str, Any], caps: Collection[str]) -> Iterator[tuple[str, Any]]:
    for name in (name for name in values if name not in caps):
        listed = isinstance(values[name], list | tuple | np.ndarray)
        for k, value in enumerate(values[name] if listed else [values[name]]):
            if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
                yield f"{name}[{k}]" if listed else name, value


def _answer_at(
    solution: Evaluation, name: str, options: dict[str, Any]
) -> Callable[[float], float]:
    """An optimum moves as its own policy's cost does, to first order; but under limits, the policy
    must move too."""
    from mdp_core.parametric.rows import changed

    problem = solution.problem
    assert problem is not None
    origin = problem.model.origin

    def answer(value: float) -> float:
        try:
            model = origin.rebuild(**changed(origin.family, origin.params, name, value))
            if model.n_states != solution.model.n_states and not isinstance(
                solution, HiddenSolution
            ):
                raise InputError("it has other states")
        except Exception as error:
            raise InputError(
                f"The model is not the same near {name} = {value:.6g}: {error}."
            ) from error
        if solution.pomdp_bounds is not None:
            return _on_hidden_chain(solution, model, options)
        if "subject_to" in problem.options:
            return float(replace(problem, model=model).answer().answer)
        return float(evaluation(*canonicalise(model, **options), solution, tol=1e-12).answer)

    return answer


def _on_hidden_chain(solution: Evaluation, model: MDP, options: dict[str, Any]) -> float:
    if isinstance(solution, HiddenSolution):
        pomdp = model.beliefs.posed(*canonicalise(model, **options))
        controller = controller_of(solution, model.beliefs, pomdp)
        if controller and (run := controller.run(pomdp.cost)):
            return float(model.sign * run.answer)
    raise InputError("No one controller gives this POMDP's answer near that value. Use sweep.")


def _derivative(answer: Callable[[float], float], value: float) -> float:
    """By differences with Richardson's extrapolation; to one side, where the other has no model."""
    x = float(value)
    step = _STEP * (min(abs(x), abs(1 - x)) or 1 if abs(x) <= 1 else abs(x))
    try:
        wide, narrow = ((answer(x + h) - answer(x - h)) / (2 * h) for h in (step, step / 2))
        return (4 * narrow - wide) / 3
    except InputError as first:
        for h in (step, -step):
            try:
                near, middle, far = (answer(x + k * h) for k in (1, 2, 3))
                return (-2.5 * near + 4 * middle - 1.5 * far) / h
            except InputError:
                continue
        if isinstance(value, Integral):
            raise InputError("It is a count, or it decides the states.") from first
        raise


def _interval(
    solution: Evaluation, name: str, value: float, options: dict[str, Any]
) -> tuple[float, float, str]:
    from mdp_core.parametric.intervals import optimal_interval

    if not (solution.is_optimal and solution.criterion.is_long_run) or solution.untruncated:
        raise InputError("Intervals are for capped average or discounted optima without limits.")
    assert isinstance(solution, Solution) and solution.problem is not None
    origin = solution.problem.model.origin
    if not isinstance(origin.then, methodcaller | None):  # which only changes the clock
        raise InputError("Intervals are for a family's whole model, and this is a part of one.")
    criterion = {key: options.get(key) for key in ("discount", "discount_rate")}
    return optimal_interval(origin, name, value, solution.polish().policy, **criterion)
