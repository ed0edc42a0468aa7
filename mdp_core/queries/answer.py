"""`solve_query`: from a file and a property to one number."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.base.errors import AccuracyWarning, InputError, ModelError, warn
from mdp_core.base.numbers import Ints, Mask
from mdp_core.formats.files import CHECKER_SUFFIXES
from mdp_core.formats.prism import read_question
from mdp_core.formats.questions import Question
from mdp_core.formats.text import PathLike, readable
from mdp_core.model import MDP
from mdp_core.queries.tasks import Bounds, Staged, Task
from mdp_core.reductions.absorbing import arriving, in_total, reaching


@dataclass(frozen=True)
class QueryAnswer:
    """A property's `value`, which lies between `lower` and `upper`. It may be infinite."""

    value: float
    lower: float
    upper: float
    converged: bool
    states: int
    seconds: float


def solve_query(
    path: PathLike,
    query: str,
    constants: Mapping[str, Any] | None = None,
    *,
    tol: float = 1e-7,
    rescale: bool = False,
) -> QueryAnswer:
    """Answer a PRISM property, or a JANI file's own by name, about a PRISM, JANI or DRN file.

    The meaning is PRISM's: a total until a goal is infinite for a policy that may miss it.
    `constants` gives the file's undefined constants, and `rescale` is as in `read_model`.
    """
    began, constants = time.perf_counter(), dict(constants or {})
    _require_askable(path, constants, tol)
    read, question = read_question(path, query, constants, rescale)
    model, step_time = read, 1.0
    if question.timed:
        model = read.uniformise() if question.path == "S" else read.in_total()
        step_time = float(1 / read.rate)
    if question.maximise is None and len(model.cost) > model.n_states:
        name = question.operator
        raise InputError(f"{path} has choices to make, so ask for {name}min or {name}max.")
    sign = -1 if question.maximise else 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # they would speak of derived models
        task = _task(model, question, sign, step_time, tol)
        among = model.initial.states if question.among is None else question.among
        found = _filtered(task, among, question.filter, sign, tol)
    if np.isnan(found.value):
        raise ModelError("The total is inf in some states and -inf in others, so it has no mean.")
    if not found.converged:
        warn(
            f"The query did not converge to a relative {tol:g}; the answer lies in "
            f"[{found.lower:.10g}, {found.upper:.10g}]. Loosen tol if that will do."
        )
    return QueryAnswer(*found, model.n_states, time.perf_counter() - began)


def _require_askable(path: PathLike, constants: Mapping[str, Any], tol: Any) -> None:
    suffix = readable(path).suffix.lower()
    if suffix not in CHECKER_SUFFIXES:
        raise InputError(f"A query needs a PRISM, JANI or DRN file. Export {path} as .drn first.")
    if not (isinstance(tol, Real) and 0 < float(tol) < 1):
        raise InputError(f"tol is {tol!r}; it is a relative width, above 0 and below 1.")
    for name in {"objective", "maximise"} & set(constants):
        raise InputError(
            f'A query names its reward and its direction, as R{{"a"}}max. Drop {name}.'
        )
    if constants and suffix == ".drn":
        raise InputError(f"{path} has no parameter {next(iter(constants))!r}.")


def _task(model: MDP, question: Question, sign: int, step_time: float, tol: float) -> Task | Staged:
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
        return Staged(stopped, tol, question.steps, sign * target + 0.0)
    if question.steps is not None:
        return Staged(_minimised(model), tol, question.steps, nothing)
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


def _filtered(task: Task | Staged, among: Ints, how: str | None, sign: int, tol: float) -> Bounds:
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
