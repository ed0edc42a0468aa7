"""The numbers in rational arithmetic, for the cases that floating point cannot call."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mdp_core.linalg.rational_elimination import dot
from mdp_core.model import Ints, Mask, Model
from mdp_core.model.rational import RationalModel
from mdp_core.reductions.derived import under
from mdp_core.runtime.rationals import exact_discount, to_fraction, to_rational
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.arithmetic.numbers import Numbers

MAX_DENSE = 200  # states; a dense exact solve takes seconds from here on


def _array(values: Sequence[object]) -> np.ndarray:
    return np.fromiter(values, dtype=object, count=len(values))


class RationalModelData(Numbers):
    exact = True
    error = 0

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.fractions = RationalModel(model)
        self.rounded = self.fractions.rounded
        self.row_costs = _array(self.fractions.cost)
        self.chances = _array([p for row in self.fractions.rows for p in row.values()])


class RationalNumbers(RationalModelData):
    def __init__(self, rough: Numbers, start: Evaluation) -> None:
        super().__init__(rough.model)
        self.result, self.source, self.criterion = rough.result, rough.source, rough.criterion
        self.optimal, self.deciding, self.finite = rough.optimal, rough.deciding, rough.finite
        self._rough, self._lines, self._ranks = rough, rough._lines, rough._ranks
        self.may_stall = rough.usable and rough.may_stall
        solved, first = self.fractions, start.policy.actions_taken
        if not self.optimal:
            solved, first = RationalModel(under(solved.flat, start.policy.table)), 0 * first
        self._found = found = self.criterion.exactly(solved, first, bias=True, max_dense=MAX_DENSE)
        varied = found.gains is not None and any(g != found.gains[0] for g in found.gains)
        self.levels = [_finite(x) for x in ([found.gains, found.h] if varied else [found.h])]
        self._later = self.levels[-1] if found.later is None else _finite(found.later)
        answer = dot(self.fractions.initial, _finite(found.gains or found.h))
        self.from_start: Fraction = self.model.sign * to_fraction(answer)

    @cached_property
    def sets(self) -> ActionSets:  # type: ignore[override]
        if not self.optimal:
            return self._rough.sets
        flat, best = self.fractions.flat, [r for own in self._found.optimal for r in own]
        lead = self._rough.sets.lead if self._rough.usable else None
        return ActionSets.of(flat.row_state[best], flat.row_action[best], self.deciding, lead=lead)

    def action_values(self, at: Ints) -> tuple[list[np.ndarray], Mask]:
        exact, flat, gains = self.fractions, self.fractions.flat, self._found.gains
        rows, place = flat.rows_of(at)
        if self.deciding is not None and self.finite is not None:
            kept = self.deciding[at[place]] & (flat.transitions[rows] @ ~self.finite == 0)
            rows, place = rows[kept], place[kept]
        cells, shape = (place, flat.row_action[rows]), (len(at), flat.n_actions)
        tables = [np.zeros(shape, dtype=object) for _ in self.levels]
        ahead: list[Any] = [*self.levels[:-1], self._later]
        for table, level in zip(tables, ahead, strict=True):
            table[cells] = _array([dot(exact.rows[r], level) for r in rows.tolist()])
        factor = exact_discount(self.criterion.discount)
        q = self.row_costs[rows] + tables[-1][cells] * (1 if factor is None else factor)
        if exact.time and gains:  # a step that takes no time forgoes no gain
            q = q + _array([gains[flat.row_state[r]] * (1 - exact.time[r]) for r in rows.tolist()])
        allowed = np.zeros(shape, dtype=bool)
        tables[-1][cells], allowed[cells] = q, True
        return tables, allowed


def _finite(values: Any) -> Any:
    """With 0 for the infinite values, which no check reads."""
    return _array([to_rational(0) if isinstance(x, float) else x for x in values])
