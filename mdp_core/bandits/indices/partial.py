"""Partial indices: one action's price moves, and the others stay.

Zou, Kim, Lin and Chiang, "Minimizing age-of-information in heterogeneous multi-channel systems: a
new partial-index approach".
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mdp_core.bandits.indices.grid_error import GridError
from mdp_core.bandits.indices.policy_path import ChargedArm
from mdp_core.bandits.indices.precision import reliably
from mdp_core.bandits.indices.switching import NonIndexability, Switching, switching
from mdp_core.bandits.indices.table import IndexTable
from mdp_core.bandits.indices.whittle import posed_arm
from mdp_core.model import MDP, Number, as_fraction
from mdp_core.model.kinds import ModelLike
from mdp_core.problem import Problem, built
from mdp_core.runtime.errors import InputError

TIE = 1e-9


@dataclass(frozen=True, eq=False)
class PartialIndices(IndexTable):
    """`indices[state, action]`; the arrays have a row per state and a column per action.

    A priced action's index is the highest price, from 0 up, at which it is best. A free action's
    is minus what it loses to the best action. `regret` is that loss for every action, at the
    given prices. An action that is not allowed has index nan and regret inf.
    """

    model: MDP = field(repr=False)
    prices: Mapping[Any, Number]
    exact: bool
    witness: NonIndexability | None
    _table: np.ndarray = field(repr=False)
    regret: np.ndarray = field(repr=False)
    _switching: dict[Hashable, Switching] = field(repr=False)
    problem: Problem | None = field(default=None, repr=False)
    uncapped: bool = False
    watches_all: bool = field(default=False, repr=False)  # and not only those far from a cap
    _grid: GridError | None = field(default=None, repr=False)

    @property
    def values(self) -> np.ndarray:
        return np.asarray(self._table, dtype=float)

    def __getitem__(self, pair: tuple[Hashable, Hashable]) -> Number:
        state, action = pair
        return self._table.item(self.model.states.index(state), self.model.action_number(action))

    def items(self) -> Iterator[tuple[tuple[Hashable, Hashable], Number]]:
        """Each allowed (state, action) pair with its index."""
        for s, a in np.argwhere(~np.isnan(self.values)).tolist():
            yield (self.model.states[s], self.model.actions[a]), self._table.item(s, a)

    def imprecise(self) -> list[tuple[Hashable, Hashable]]:
        """The (state, action) pairs that break precise division.

        An index above the price must mean that the action alone is best, one equal to it that
        the action is among the best, and one below it that it is not.
        """
        tie = 0 if self.exact else TIE * max(self.prices.values())
        best = self.regret <= tie
        broken = np.zeros_like(best)
        for action, price in self.prices.items():
            a = self.model.action_number(action)
            for s in np.flatnonzero(~np.isnan(self.values[:, a])):
                excess = self._table[s, a] - price
                if excess > tie:
                    broken[s, a] = not best[s, a] or best[s].sum() > 1
                else:
                    broken[s, a] = best[s, a] != (excess >= -tie)
        return [(self.model.states[int(s)], self.model.actions[a]) for s, a in np.argwhere(broken)]

    @property
    def precise_division(self) -> bool | None:
        return self.indexable and not self.imprecise()

    def _restricted(self, model: MDP, kept: list[int]) -> PartialIndices:
        own: Any = {"_table": self._table[kept], "regret": self.regret[kept]}
        return replace(self, model=model, exact=False, problem=None, uncapped=True, **own)

    def _shape_of_a_row(self) -> tuple[int, ...]:
        return (self.model.n_actions,)

    def _paths(self) -> dict[Hashable, Switching]:
        return self._switching

    def _in_floats(self) -> PartialIndices:
        own: Any = {"_table": self.values, "regret": self.regret.astype(float)}
        return replace(self, exact=False, **own)


def partial_indices(
    arm: ModelLike,
    prices: Mapping[Any, Number],
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    exact: bool = False,
    uncapped: bool = False,
    tol: float | None = None,
    check_caps: bool = True,
) -> PartialIndices:
    """The partial index of every state and action, given the price of each use of an action."""
    options: Any = {"prices": prices, "discount": discount, "discount_rate": discount_rate}
    arm, open_caps = built(arm)
    problem = Problem(partial_indices, arm, options | {"check_caps": False}, by_arm=True)
    shown, arm, discount = posed_arm(arm, discount, exact, discount_rate)
    if not isinstance(prices, Mapping) or not prices:
        raise InputError(f"prices must map one or more of {list(arm.actions)} to a number each.")
    for action, price in prices.items():
        if isinstance(price, str) or not 0 <= price < math.inf:
            raise InputError(f"The price of {action!r} must be 0 or more, not {price!r}.")
    by_number = {arm.action_number(action): price for action, price in prices.items()}

    def task(charged: ChargedArm) -> tuple[list[Switching], np.ndarray]:
        paid = charged.numbers([by_number.get(a, 0) for a in range(len(arm.actions))])
        paid, zero = paid[arm.row_action], charged.plain(charged.number(0))
        paths = [
            switching(charged, rows, np.where(rows, 0, paid), zero)
            for rows in (arm.row_action == a for a in by_number)
        ]
        return paths, charged.advantages(paid)

    paths, advantages = reliably(task, arm, discount, exact, None)
    shape, kind = (arm.n_states, len(arm.actions)), object if exact else float
    regret = np.full(shape, math.inf, dtype=kind)
    regret[arm.row_state, arm.row_action] = advantages
    table, witness = 0 - regret, None
    for a, found in zip(by_number, paths, strict=True):
        table[:, a] = found.last_active()
        witness = witness or found.witness(arm, arm.actions[a])
    allowed = np.zeros(shape, bool)
    allowed[arm.row_state, arm.row_action] = True
    table[~allowed] = math.nan
    used = {
        action: as_fraction(price) if exact else float(price) for action, price in prices.items()
    }
    by_action = {arm.actions[a]: path for a, path in zip(by_number, paths, strict=True)}
    indices = PartialIndices(shown, used, exact, witness, table, regret, by_action, problem)
    return indices.finished(uncapped, tol, check_caps, open_caps)
