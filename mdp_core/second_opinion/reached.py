"""The states nearest the start, found with the user's function as `build` does; their values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model.build import has_changeable
from mdp_core.model.description import Description, Joint, describe
from mdp_core.model.looped_laws import with_law
from mdp_core.model.mutable_states import on_copies
from mdp_core.model.states import Action, State, columns_of, leaves
from mdp_core.runtime.numbers import Vector

NO_CAP = 10**12  # stands for a removed cap: above every state that is reached
CHARGE = "charge"
_NEVER = 1e-15  # a chance below this is what rounding leaves of 1 - p - q
_MOST_ROOTS = 5_000  # tuned: of the states that a model lists beside its start
_SUM_SLACK = 1e-9  # as in `build`
JointState = tuple[Any, ...]
"""Each component's own state."""


class NoModel(ValueError):
    """The function gives numbers that are not those of a decision process."""


class _Row(NamedTuple):
    cost: float
    size: float  # of the terms that make up the cost
    moves: list[tuple[float, Any]]


class ExampleLaw(tuple[tuple[int, float], ...]):
    """Among the arguments, it takes the place of the law that the step loops over."""


def described(
    function: Callable[..., object], arguments: Mapping[str, Any], arm: int | None
) -> Joint:
    """The model, or one arm. That pays for a budgeted action if the family takes no such charge."""
    own = dict(arguments)
    parameters = getattr(function, "signature", None)
    extra = arm is not None and parameters is not None and CHARGE not in parameters.parameters
    charge = own.pop(CHARGE, None) if extra else None
    laws = [own.pop(name) for name, x in arguments.items() if isinstance(x, ExampleLaw)]
    joint = with_law(function, own, *laws) if laws else describe(function, own)
    if arm is None:
        return joint
    alone = joint.components[arm]
    if charge is not None:
        paying = [a for budget in joint.budgets for a in budget.actions if budget.weight(a)]
        alone = alone.charged(paying, charge)
    return alone.joint


class _Component:
    """Of equal states, the step function is given the one that came first, as in `build`."""

    def __init__(self, description: Description):
        self.roots = [*description.starts, *islice(description.states, _MOST_ROOTS)]
        if has_changeable(self.roots):
            description = replace(description, step=on_copies(description.step))
        self.description = description
        self._first = {state: state for state in reversed(self.roots)}
        self._rows: dict[Any, dict[Any, _Row]] = {}

    def rows(self, state: State) -> dict[Action, _Row]:
        if state not in self._rows:
            own = self._first.setdefault(state, state)
            self._rows[own] = {a: self._row(own, a) for a in self.description.offered(own)}
        return self._rows[state]

    def _row(self, state: State, action: Action) -> _Row:
        model, moves = self.description, []
        paid = [float(x) for x in model.running(state, action).values()]
        for weight, target, parts in model.outcomes(state, action):
            if weight < -_SUM_SLACK:
                raise NoModel(f"In {state!r}, action {action!r} has the chance {float(weight):g}.")
            if weight > (0 if model.timed else _NEVER):
                moves.append((float(weight), self._first.setdefault(target, target)))
                paid += [float(weight) * float(x) for x in parts.values()]
        if not model.timed and abs((total := sum(p for p, _ in moves)) - 1) > _SUM_SLACK:
            raise NoModel(f"In {state!r}, the chances of action {action!r} sum to {total:g}.")
        return _Row(-sum(paid) if model.rewards else sum(paid), sum(map(abs, paid)), moves)


class Reached:
    """A breadth-first search that stops after about `most` outcomes, or `depth` steps from a root.

    `cost` is by state and action, as a cost: inf where the action is not available, and nan in the
    states that were met but not searched. `moves` has a row for each of its entries, with
    probabilities, or with rates if `timed`.
    """

    def __init__(
        self,
        joint: Joint,
        most: int,
        roots: Iterable[JointState] | None = None,
        depth: float = math.inf,
    ):
        self.joint, first = joint, joint.components[0]
        self.timed, self.rewards = first.timed, first.rewards
        self._components = [*map(_Component, joint.components)]
        if roots is None:
            roots = islice(product(*(own.roots for own in self._components)), _MOST_ROOTS)
        self.states: list[JointState] = list(dict.fromkeys(roots))
        self.actions: list[tuple[Any, ...]] = []
        number = {state: k for k, state in enumerate(self.states)}
        pairs: list[tuple[int, int, float, float]] = []
        entries: list[tuple[int, int, int, float]] = []
        self.searched, steps = 0, [0] * len(self.states)
        for state in self.states:  # the list grows
            if len(entries) >= most or steps[self.searched] > depth:
                break
            try:
                rows = list(self._rows(state))
            except OverflowError:  # an exponential cost, far out
                break
            for action, row in rows:
                if action not in self.actions:
                    self.actions.append(action)
                pairs.append((self.searched, self.actions.index(action), row.cost, row.size))
                for weight, target in row.moves:
                    if (k := number.setdefault(target, len(number))) == len(self.states):
                        self.states.append(target)
                        steps.append(steps[self.searched] + 1)
                    entries.append((*pairs[-1][:2], k, weight))
            self.searched += 1
        shape = len(self.states), len(self.actions)
        self.cost, self._size = np.full(shape, np.nan), np.zeros(shape)
        self.cost[: self.searched] = np.inf
        for s, a, cost, size in pairs:
            self.cost[s, a], self._size[s, a] = cost, size
        table = np.array(entries).reshape(-1, 4)
        places = (table[:, 0] * shape[1] + table[:, 1]).astype(int), table[:, 2].astype(int)
        self.moves = sp.csr_array((table[:, 3], places), shape=(self.cost.size, shape[0]))

    @property
    def complete(self) -> bool:
        return self.searched == len(self.states)

    @property
    def variables(self) -> list[str]:
        return [
            f"{name}_{k}" if self.joint.coupled else name
            for k, own in enumerate(self.states[0])
            for name in columns_of([own])
        ]

    def values(self, state: JointState) -> tuple[object, ...]:
        """Those of the `variables`."""
        return tuple(leaves(state))

    @property
    def fastest(self) -> float:
        """The greatest total rate."""
        return float(self.moves.sum(axis=1).max(initial=0))

    def _rows(self, state: JointState) -> Iterator[tuple[tuple[Action, ...], _Row]]:
        offers = [part.rows(own) for part, own in zip(self._components, state, strict=True)]
        for action in product(*offers):
            if all(budget.admits(action) for budget in self.joint.budgets):
                rows = [offer[a] for offer, a in zip(offers, action, strict=True)]
                cost, size = sum(row.cost for row in rows), sum(row.size for row in rows)
                yield action, _Row(cost, size, self._joined(state, rows))

    def _joined(self, state: JointState, rows: Sequence[_Row]) -> list[tuple[float, JointState]]:
        if self.timed or len(rows) == 1:  # one component moves at a time
            return [
                (weight, (*state[:k], target, *state[k + 1 :]))
                for k, row in enumerate(rows)
                for weight, target in row.moves
            ]
        return [
            (math.prod([p for p, _ in moves]), tuple([target for _, target in moves]))
            for moves in product(*(row.moves for row in rows))
        ]

    def action_values(
        self, horizon: int, discount: float = 1.0, rate: float = 1.0
    ) -> tuple[Vector, Vector]:
        """Q by steps to go, state and action, with the size of the terms in each.

        Q is nan where it depends on a state that was not searched. In continuous time, a step is
        one of the chain that is uniformised at `rate`.
        """
        shape, every = self.cost.shape, np.arange(len(self.states))
        moves = self.moves / rate
        if self.timed:
            idle = (1 - moves.sum(axis=1)) * np.isfinite(self.cost).ravel()
            rows = np.arange(self.cost.size)
            moves = moves + sp.csr_array((idle, (rows, rows // shape[1])), shape=moves.shape)
        paid = np.stack([self.cost, self._size], axis=-1) / rate
        later, found = np.zeros((shape[0], 2)), []
        with np.errstate(all="ignore"):
            for _ in range(horizon):
                both = paid + discount * (moves @ later).reshape(paid.shape)
                later = both[every, both[..., 0].argmin(axis=1)]  # a nan counts as the least
                if not (known := np.isfinite(later[:, 0])).any():
                    break
                later[~known] = np.nan
                found.append(both)
        q, sizes = np.moveaxis(np.array(found).reshape(-1, *paid.shape), -1, 0)
        return q, sizes
