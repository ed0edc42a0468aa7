"""From a question about a model to bounds on its answer."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from mdp_core.io.prism_jani.properties import QueryFormula
from mdp_core.io.queries.query_model import QueryModel
from mdp_core.io.queries.tasks import BoundedTask, Bounds, Task
from mdp_core.model import MDP, from_arrays
from mdp_core.reductions.absorbing import arriving, in_total, reaching
from mdp_core.runtime.errors import AccuracyWarning, InputError
from mdp_core.runtime.numbers import Ints, Mask


@cache
def warm_up() -> None:
    """Load the compiler and the first kernels, which takes as long as a large model's solve."""
    model = from_arrays(sp.csr_array(np.eye(2)[[1, 1]]), np.ones((2, 1)))
    arriving(model, np.array([False, True]))


def bounds(asked: QueryModel, name: str, tol: float) -> Bounds:
    model, question, step_time = asked
    if question.maximise is None and len(model.cost) > model.n_states:
        letter = question.operator
        raise InputError(f"{name} has choices to make, so ask for {letter}min or {letter}max.")
    sign = -1 if question.maximise else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # they would speak of derived models
        task = _task(model, question, sign, step_time, tol)
        among = model.initial.states if question.among is None else question.among
        return _filtered(task, among, question.filter, sign, tol)


def _task(
    model: MDP, question: QueryFormula, sign: int, step_time: float, tol: float
) -> Task | BoundedTask:
    def mask(states: Ints | None) -> Mask:
        chosen = np.zeros(model.n_states, dtype=bool)
        chosen[slice(None) if states is None else states] = True
        return chosen

    target, avoid = mask(question.target), ~mask(question.through)
    paid = {
        "P": np.zeros(len(model.cost)),
        "R": model.cost,
        "T": np.full(len(model.cost), step_time),
        "S": target[model.row_state].astype(float),
    }[question.operator]
    model = replace(model, cost=sign * paid + 0.0, cost_parts={"cost": paid}, sign=sign, typed=None)
    nothing = np.zeros(model.n_states)
    if question.path == "S":
        return Task(_minimised(model), tol, nothing)
    if question.steps is not None and question.operator == "P":
        stopped = _minimised(_stopped(model, target | avoid))
        return BoundedTask(stopped, tol, question.steps, sign * target + 0.0)
    if question.steps is not None:
        return BoundedTask(_minimised(model), tol, question.steps, nothing)
    if question.operator == "P":
        reduced = reaching(model, target, maximise=sign < 0, avoid=avoid)
    else:
        reduced = in_total(model) if question.path == "C" else arriving(model, target)
    return Task(_minimised(reduced.model), tol, sign * reduced.settled + 0.0, reduced.goal)


def _minimised(model: MDP) -> MDP:
    return replace(model, cost_parts={"cost": model.cost}, sign=1)


def _stopped(model: MDP, ends: Mask) -> MDP:
    """Every action of the `ends` stays there."""
    rows = np.arange(len(model.cost))
    both = sp.vstack([model.transitions, sp.eye_array(model.n_states)], format="csr")
    taken = np.where(ends[model.row_state], len(rows) + model.row_state, rows)
    return replace(model, transitions=sp.csr_array(both)[taken])


def _filtered(
    task: Task | BoundedTask, among: Ints, how: str | None, sign: int, tol: float
) -> Bounds:
    """The task minimises `sign` times the property."""
    if not len(among) or (how == "state" and len(among) > 1):
        raise InputError(f"{len(among):,} states satisfy the filter. Change its condition.")
    if len(among) == 1 or how in ("avg", "sum"):
        return task.mean(among).times(sign * (len(among) if how == "sum" else 1))
    least, greatest = (task.least, task.greatest)[::sign]
    if how is not None:
        return (least if how == "min" else greatest)(among).times(sign)
    low, high = least(among).times(sign), greatest(among).times(sign)
    if low.upper < high.lower:
        raise InputError(
            f"The answer differs among {len(among):,} states, from {low.value:.10g} to "
            f'{high.value:.10g}. Ask for one number, as in filter(max, QUERY, "init").'
        )
    whole = low._replace(upper=high.upper)
    return whole if whole == low else whole.judged(2 * tol)  # it spans two brackets
