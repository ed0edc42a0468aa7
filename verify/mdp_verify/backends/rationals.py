"""The numbers in rational arithmetic, for the cases that floating point cannot call."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mdp_core.base.rationals import exact_discount, to_fraction
from mdp_core.chains.rational_linear import dot
from mdp_core.methods.rational import evaluate_chain, policy_iteration
from mdp_core.model import Ints, Mask, Model
from mdp_core.model.rational import RationalModel
from mdp_core.solvers import Evaluation
from mdp_verify.backends.action_sets import ActionSets
from mdp_verify.backends.numbers import Numbers

MAX_DENSE = 200  # states; a dense exact solve takes seconds from here on


def _array(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, dtype=object, count=len(values))


class RationalRows(Numbers):
    exact = True
    error = 0

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.fractions = RationalModel(model)
        self.rounded = self.fractions.rounded
        self.row_costs = _array(self.fractions.cost)
        self.chances = _array([p for row in self.fractions.rows for p in row.values()])


class RationalNumbers(RationalRows):
    def __init__(self, rough: Numbers, start: Evaluation) -> None:
        super().__init__(rough.model)
        self.source, self.optimal, self.discount = rough.source, rough.optimal, rough.discount
        self.average, self._lines = rough.average, rough._lines
        self._factor = exact_discount(self.discount)
        flat, n = self.fractions.flat, self.model.n_states
        if self.optimal:
            rows = flat.row(np.arange(n), start.policy.actions_taken).tolist()
            found = policy_iteration(
                self.fractions, rows, self._factor, bias=True, max_dense=MAX_DENSE
            )
            gains, h = found.gains, found.h
            best = [r for own in found.optimal for r in own]
            self._best = flat.row_state[best], flat.row_action[best]
        else:
            chain, cost = self.fractions.under(start.policy.table)
            gains, h = evaluate_chain(chain, cost, self._factor, MAX_DENSE)
        self._rough = rough
        answer = dot(self.fractions.initial, gains or h)
        self.from_start: Fraction = self.model.sign * to_fraction(answer)
        varied = gains is not None and any(g != gains[0] for g in gains)
        self.levels = [_array(x) for x in ([gains, h] if gains and varied else [h])]

    @cached_property
    def sets(self) -> ActionSets:  # type: ignore[override]
        if not self.optimal:
            return self._rough.sets
        lead = self._rough.sets.lead if self._rough.usable else None
        return ActionSets.of(*self._best, lead=lead)

    def action_values(self, at: Ints) -> tuple[list[Any], Mask]:
        exact, flat = self.fractions, self.fractions.flat
        rows, place = flat.rows_of(at)
        cells, shape = (place, flat.row_action[rows]), (len(at), flat.n_actions)
        tables = [np.zeros(shape, dtype=object) for _ in self.levels]
        for table, level in zip(tables, self.levels, strict=True):
            values = _array([dot(exact.rows[r], level) for r in rows.tolist()])
            if table is tables[-1]:
                values = self.row_costs[rows] + values * (
                    1 if self._factor is None else self._factor
                )
            table[cells] = values
        allowed = np.zeros(shape, dtype=bool)
        allowed[cells] = True
        return tables, allowed
