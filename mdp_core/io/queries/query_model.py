"""The model that a query is about, as an MDP in floats."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import scipy.sparse as sp

from mdp_core.io.drn.expansion import Expansion
from mdp_core.io.drn.reader import deadlock_remark, read_drn
from mdp_core.io.number_syntax import parse_number
from mdp_core.io.prism_jani.properties import QueryFormula
from mdp_core.io.prism_jani.storm import StormOutput
from mdp_core.io.prism_jani.umb import UmbArchive, Valuations
from mdp_core.model import MDP, ListedStates
from mdp_core.model.assemble import AssembledRows, assemble_rows
from mdp_core.model.continuous_time import ContinuousTime
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector, index_type

_ASKED = "reward"  # the one reward model that is built for a question


class QueryModel(NamedTuple):
    """The cost of `model` is the question's reward. A step of a CTMC takes `step_time`."""

    model: MDP
    question: QueryFormula
    step_time: float = 1.0


def query_model(expanded: StormOutput, rescale: bool) -> QueryModel:
    path, given, posed, found = expanded.path, expanded.given, expanded.posed, expanded.found
    assert posed is not None
    fields = dict(found["question"])
    name, rewarded = fields.pop("reward"), fields["operator"] == "R"
    fields |= {key: np.array(states, dtype=np.int64) for key, states in found["sets"].items()}
    question = QueryFormula(filter=posed.filter, **fields)
    options: dict[str, Any] = {"maximise": False, "rescale": rescale, "initial": "uniform"}
    if Path(path).suffix.lower() == ".drn":
        read = read_drn(path, objective=name if rewarded else False, **options)
        return _in_steps(read, question)
    own = unquote(name) if name else given.default_reward * rewarded
    unpaid = posed.unpaid if posed.accumulates else given.expansion.unpaid.get(own)
    if own in given.expansion.ambiguous and not posed.accumulates:
        raise InputError(f"{path}: {given.expansion.ambiguous[own]}")
    expansion = replace(
        given.expansion,
        reward_models=[_ASKED] * rewarded,
        unpaid={_ASKED: unpaid} if unpaid else {},
        deadlock_rewards=dict(zip([_ASKED], found["deadlock_rewards"].values(), strict=False)),
    )
    if expanded.arrays is not None:
        states = _PackedStates(expanded.arrays.n_states, expanded.valuations, expansion.transient)
        return _of_arrays(expanded.arrays, states, expansion, question, str(path))
    options |= {"objective": _ASKED if rewarded else False, "source": str(path)}
    return _in_steps(read_drn(expanded.file, expansion=expansion, **options), question)


def _in_steps(read: MDP | ContinuousTime, question: QueryFormula) -> QueryModel:
    if isinstance(read, MDP):
        return QueryModel(read, question)
    if question.steps is not None:  # Storm takes an exported model for its uniformised steps
        raise InputError("The query is not offered: it has a bound on time, in continuous time.")
    model = read.uniformise() if question.path == "S" else read.in_total()
    return QueryModel(model, question, float(1 / read.rate))


class _PackedStates(ListedStates):
    """Numbered states, whose variables are found only for a message."""

    def __init__(self, size: int, valuations: Callable[[], Valuations], hidden: frozenset[str]):
        super().__init__(range(size))
        self._valuations, self._hidden = cache(valuations), hidden

    def describe(self, number: int | np.integer) -> str:
        values: Mapping[str, int] = self._valuations().of(int(number))
        hidden = {*self._hidden, "_OutOfBoundsBit"}
        shown = [f"{name}={value}" for name, value in values.items() if name not in hidden]
        return f"State({', '.join(shown)})" if shown else super().describe(number)


def _of_arrays(
    arrays: UmbArchive,
    states: ListedStates,
    expansion: Expansion,
    question: QueryFormula,
    name: str,
) -> QueryModel:
    n = arrays.n_states
    index, choices = index_type(len(arrays.target) + n), np.diff(arrays.first_choice)
    state = np.repeat(np.arange(n, dtype=index), choices)
    places = arrays.target.astype(index), arrays.first_branch.astype(index)
    moves = sp.csr_array((arrays.probability, *places), shape=(len(state), n))
    in_state, on_step = _rewards(arrays, expansion)
    cost, step_time = in_state[state] + on_step, 1.0
    if (rates := arrays.exit_rates) is not None:
        cost = in_state + rates * on_step  # a step's reward is paid as often as the state is left
        moves, step_time = _uniformised(moves, rates)
        cost *= 1.0 if question.path == "S" else step_time
    action = np.arange(len(state)) - arrays.first_choice[state]
    rows = AssembledRows(states, range(choices.max()), state, action, moves, {"cost": cost})
    model = assemble_rows(rows, initial=dict.fromkeys(arrays.initial, 1 / len(arrays.initial)))
    if len(stuck := arrays.deadlocks):
        warnings.warn(deadlock_remark(name, stuck, states, expanded=True), stacklevel=4)
    return QueryModel(model, question, step_time)


def _rewards(arrays: UmbArchive, expansion: Expansion) -> tuple[Vector, Vector]:
    in_state, on_step = arrays.reward("states"), arrays.reward("choices")
    for state, text in expansion.deadlock_rewards.get(_ASKED, ()):
        in_state[state] = np.nan if (number := parse_number(text)) is None else float(number)
    if unpaid := expansion.unpaid.get(_ASKED):
        (in_state if unpaid == "state" else on_step)[:] = 0
    return in_state, on_step


def _uniformised(jumps: sp.csr_array, exit_rates: Vector) -> tuple[sp.csr_array, float]:
    """The chain in steps of equal time, and that time."""
    rates = sp.diags_array(exit_rates) @ (jumps - sp.diags_array(jumps.diagonal()))
    leaving = rates.sum(axis=1)
    rate = float(leaving.max()) or 1.0
    return sp.csr_array((rates + sp.diags_array(rate - leaving)) / rate), 1 / rate
