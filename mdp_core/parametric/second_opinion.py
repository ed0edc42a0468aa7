"""Hold the optimal actions in an interval against a solve of the user's own function there."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from mdp_core.model import Model
from mdp_core.model.kinds import BuiltModel
from mdp_core.model.rational import RationalModel
from mdp_core.model.states import Action, State
from mdp_core.problem.stopping import Stopping
from mdp_core.runtime.errors import InputError, withdrawn
from mdp_core.runtime.numbers import Mask, Number
from mdp_core.solvers.criteria import Criterion, canonicalise
from mdp_core.solvers.criteria.infinite_horizon import Average, Discounted
from mdp_core.solvers.extrapolation import uninterrupted
from mdp_core.solvers.results.solution import Solution

Item = TypeVar("Item")
_NEAR = 0.00137  # of an interval's width. Not round, so as to miss a value that a model singles out
_NARROWEST = 1e-9  # relatively: floats cannot stand near the ends of a narrower interval
_TIE = 1e-9  # relatively


class Claimed(NamedTuple):
    """Every optimal action in each state, between `low` and `high`."""

    low: float
    high: float
    actions: Mapping[State, tuple[Action, ...]]

    def near(self, end: float, reach: float = np.inf) -> list[Probe]:
        """A value just inside one end, if there is room for it."""
        width = min(self.high - self.low, reach)
        if width < _NARROWEST * abs(end):
            return []
        return [
            Probe(
                end + _NEAR * width * (1 if end - self.low < self.high - end else -1), self.actions
            )
        ]

    def middle(self) -> list[Probe]:
        value = self.low + (0.5 - _NEAR) * (self.high - self.low)
        return [Probe(value, self.actions)] * len(self.near(self.high))


class Probe(NamedTuple):
    value: float
    actions: Mapping[State, tuple[Action, ...]]


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """At most so many, evenly spaced."""
    if len(items) <= most:
        return list(items)
    return [items[(2 * k + 1) * len(items) // (2 * most)] for k in range(most)]


def confirm(
    made: Callable[[float], BuiltModel],
    name: str,
    probes: Sequence[Probe],
    **criterion: Number | None,
) -> None:
    """Raise unless each probe's actions are optimal in the model that is `made` at its value."""
    for value, actions in probes:
        if fault := _fault(_polished(*canonicalise(made(value), **criterion)), actions):
            raise InputError(withdrawn(f"At {name} = {value!r}, {fault}."))


def _polished(model: Model, criterion: Criterion) -> Solution:
    assert isinstance(criterion, Average | Discounted)
    stopping = Stopping(criterion.per_step)
    found = criterion.optimum(model, stopping, "policy-iteration", (None, None), polish=True)
    return uninterrupted(Solution.of(model, criterion, found, stopping.tol))


def _fault(solution: Solution, actions: Mapping[State, tuple[Action, ...]]) -> str | None:
    model = solution.model
    states, numbers = list(model.states), {action: a for a, action in enumerate(model.actions)}
    claimed = np.zeros((len(states), len(numbers)), dtype=bool)
    for s, state in enumerate(states):
        if state not in actions or not numbers.keys() >= set(actions[state]):
            return f"the family itself has other states or actions, as at {state!r}"
        claimed[s, [numbers[action] for action in actions[state]]] = True
    slack = _TIE * float(np.median(np.abs(solution.h)))
    wrong = claimed & ~solution.optimal() & ~solution.optimal(tol=slack)
    if wrong.any():  # floats may miss a difference in gain, which outweighs any in the bias
        wrong &= ~(best := _exactly_optimal(solution))
    for s, a in np.argwhere(wrong).tolist():
        return (
            f"{model.actions[a]!r} was to be optimal in {states[s]!r}, but a solve of the family "
            f"itself takes {model.actions[int(best[s].argmax())]!r}"
        )
    return None


def _exactly_optimal(solution: Solution) -> Mask:
    numbers, start = RationalModel(solution.model), solution.policy.actions_taken
    found = solution.criterion.exactly(numbers, start, bias=True, max_dense=None)
    best = np.zeros((solution.model.n_states, len(solution.model.actions)), dtype=bool)
    for s, rows in enumerate(found.optimal):
        best[s, numbers.flat.row_action[rows]] = True
    return best
