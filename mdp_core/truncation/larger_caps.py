"""A result found again with larger caps: once for all who ask, and at a cost that is foreseen."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from mdp_core.model import Coupled, Model
from mdp_core.model.caps import (
    ImmovableCut,
    caps_of,
    holding_tails,
    raised,
    tail_caps,
    variable_caps,
)
from mdp_core.model.cuts import listing_of
from mdp_core.model.factored.model import Factored
from mdp_core.problem import Problem
from mdp_core.runtime.context import setting
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.truncation.boundary import Shares

# All tuned. Work is counted in the transitions of a flat model that takes as long.
_ROOM, _GROWTH = 800_000, 4  # two steps of the caps take this much, or so many times the model's
_MANY = 10  # actions of a state, or outcomes of an action, which are then taken to grow with a cap
_JOINT_ACTIONS = 8  # that count: the coupled kernel shares its work among more
# Pairs of a factored model that are solved in the time of one transition; and where only a tail has
# moved, so that the warm start is nearly the answer.
_PAIRS, _PAIRS_AT_A_TAIL = 4, 100
_KEPT_STEPS = 2


class Reading(NamedTuple):
    """The numbers of an answer that caps may move, and the error that each has already."""

    values: Vector
    noise: Vector | float = 0.0  # infinite for a number that is not watched
    offset: float = 0.0  # a constant in the costs, which `values` leave out
    is_rough: bool = False  # the noise could hide a move that matters
    limited: tuple[float, ...] = ()  # totals under limits, which may bind at larger caps
    is_drawn: bool = False  # the best state to be in is at a cap, so larger ones may pay
    diverges_above: float = 0.0  # the power of the cap that a finite answer may grow as


class Answer(Protocol):
    """What a result offers, so that its caps can be measured."""

    is_optimal: ClassVar[bool]

    @property
    def model(self) -> Any: ...
    @property
    def problem(self) -> Problem | None: ...

    def reading(self, base: Self) -> Reading:
        """Its answer to the question that `base`, at smaller caps, has answered."""

    def reading_name(self, entry: int) -> str:
        """What that entry of its reading is."""

    def shares(self, larger: Any) -> Shares | None:
        """None where no one occupancy measure belongs to it."""

    def warm_start(self) -> Mapping[str, Any]:
        """Options with which the same problem at larger caps is answered sooner."""


class NoLargerCaps(Exception):
    """The message says why."""


def size_of(model: Model, by_arm: bool = False) -> tuple[float, int]:
    """The model's size, and the power of its caps that the size grows as."""
    count = len(caps_of(model))
    if by_arm:
        size = max(part.n_states for part in model.components)
        return size, max(1, math.ceil(count / len(model.components)))
    if isinstance(model, Coupled):
        return min(model.n_states, 1e30) * _JOINT_ACTIONS, count
    rows, moves = model.n_pairs, model.n_transitions
    size = moves
    if isinstance(model, Factored):  # beside its tables, which `work` counts
        size = rows // (_PAIRS if variable_caps(model) else _PAIRS_AT_A_TAIL) + 1
    return size, count + (rows > _MANY * model.n_states) + (moves > _MANY * rows)


def work(result: Answer, factor: float = 1, *, hold_tails: bool = False) -> float:
    """About what it takes to answer again, with every cap multiplied by `factor`."""
    problem = result.problem
    size, power = size_of(result.model, bool(problem and problem.by_arm))
    if hold_tails:
        power = max(1, power - len(tail_caps(result.model)))
    size = max(size, listing_of(result.model).outcomes)  # which must be listed again
    size *= math.exp(min(power * math.log(factor), 100))
    if problem and problem.by_arm:  # an arm's matrices are dense
        size = 100 * size + size**2 / 2
    return size * (problem.effort if problem else 1)


def step_share(result: Answer) -> float:
    """The share of a cap by which one step raises it: a half, or less for a large model."""
    room, share = max(_ROOM, _GROWTH * work(result)), 0.5
    while share > 0.01 and work(result, 1 + 2 * share) > room:
        share *= 0.9
    return share


def factor_of(result: Answer, steps: int) -> float:
    """By which so many steps multiply a cap, on geometric average."""
    share, caps = step_share(result), {cap.value for cap in caps_of(result.model).values()}
    logs = [math.log((abs(raised(cap, share, steps)) + 1) / (abs(cap) + 1)) for cap in caps]
    return math.exp(np.mean(logs))


def answered(
    result: Answer, steps: int, near: Answer | None = None, *, only_unset: bool = False,
    hold_tails: bool = False, **more: Any,
) -> Any:  # fmt: skip
    """The result with its caps raised by so many even steps, warm-started from `near`."""
    if (problem := result.problem) is None:
        raise NoLargerCaps("the function that made the model is not at hand")
    only_unset = only_unset and not all(cap.unset for cap in caps_of(result.model).values())
    key = steps, only_unset
    if hold_tails or (found := problem.answers.get(key)) is None:
        try:
            # The warnings are of another model.
            with warnings.catch_warnings(action="ignore"), setting(holding_tails, hold_tails):
                larger = problem.plain().with_caps(step_share(result), steps, only_unset=only_unset)
                found = larger.answer(**(near or result).warm_start(), **more)
        except ImmovableCut as why:
            found = str(why)
        except Exception as error:  # too large; or a table, a goal or a policy is tied to the cap
            name = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            found = f"at larger caps, {name}{error}".removesuffix(".")
        if steps <= _KEPT_STEPS and not hold_tails:
            problem.answers[key] = found
    if isinstance(found, str):
        raise NoLargerCaps(found)
    return found


def at_larger_caps(result: Answer, steps: int) -> Any:
    """As `answered`; None if it cannot be had, or would take many times the model's own work."""
    if not caps_of(result.model):
        return None
    if work(result, factor_of(result, steps)) > _GROWTH * max(_ROOM, _GROWTH * work(result)):
        return None
    try:
        return answered(result, steps)
    except NoLargerCaps:
        return None
