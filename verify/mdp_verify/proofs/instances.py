"""Value iteration on a trace at sampled parameters, with no cap but the model's own."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cache, cached_property
from itertools import count
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.numbers import Ints, Number
from mdp_core.symbolic import Inequality, Poly, Trace, leaves, numeric_rows
from mdp_core.symbolic.numeric_rows import Coordinates, NumericRow, NumericRows
from mdp_core.symbolic.polynomials import Coefficient
from mdp_verify.proofs.lemmas import Lemma, Offset, is_mapped, plus, shifted, values

ROUNDING = 1e-9  # tuned: relative to the values compared, and far above what iteration loses
_LAW = ((0, 0.375), (1, 0.25), (2, 0.375))  # tuned: an example of an unknown law
_CEILING, _AMOUNTS = 10, 40  # tuned: where the action is a quantity


class Instance:
    """The states nearest the start. A value that depends on any beyond them is nan."""

    def __init__(self, trace: Trace, point: Mapping[str, Any], most: int, horizon: int):
        self.trace, self.point, self.horizon = trace, point, horizon
        self._rows = NumericRows(
            trace.rows.values(),
            [*trace.variables, *filter(None, [trace.quantity, trace.draw])],
            point,
            trace.total.at(point),
            _LAW if trace.draw else (),
        )
        self.is_exact = not trace.quantity and not trace.draw  # else it only suggests lemmas
        self.states: list[Coordinates] = [
            *dict.fromkeys(tuple(int(x.at(point)) for x in s) for s in trace.starts)
        ]
        self.number = {state: k for k, state in enumerate(self.states)}
        depth, width = [0] * len(self.states), _AMOUNTS if trace.quantity else len(trace.rows)
        rows, columns, chances, costs = [], [], [], []
        for k, state in enumerate(self.states):
            on_time()
            if k >= most or depth[k] > 2 * horizon:
                break
            try:
                own = self._of_amounts(state) if trace.quantity else self._rows.at(state, float)
            except OverflowError:
                break
            for a, row in enumerate(own):
                costs.append(row[0] if row else np.inf)
                for chance, target in row[1] if row else ():
                    if target not in self.number:
                        self.number[target] = len(self.states)
                        self.states.append(target)
                        depth.append(depth[k] + 1)
                    rows.append(k * width + a)
                    columns.append(self.number[target])
                    chances.append(chance)
        size = len(self.states)
        self.complete = len(costs) == size * width
        self.costs = np.array(costs + [np.nan] * (size * width - len(costs))).reshape(size, width)
        self._moves = sp.csr_array((chances, (rows, columns)), shape=(size * width, size))
        self.neighbours = cache(self._neighbours)

    def _of_amounts(self, state: Coordinates) -> list[NumericRow | None]:
        """The least quantities, up to a ceiling on the states. Far below it there are too many."""
        ceiling, found = _CEILING + max(0, *self.states[0]), list[NumericRow | None]()
        lows = (self._rows.function(own, int)(state) for own in self.trace.least_quantities)
        for amount in count(min(q for q in lows if self._rows.at((*state, q), float)[0])):
            (row,) = self._rows.at((*state, amount), float)
            if row is None or (found and max(max(to) for _, to in row[1]) > ceiling):
                return found + [None] * (_AMOUNTS - len(found))
            if len(found := [*found, row]) == _AMOUNTS:
                break
        if min(state) < -_CEILING:
            raise OverflowError
        return found

    def action_values(self, discount: float = 1) -> np.ndarray:
        """Q by steps to go (1, 2, …), state and action."""
        v, found = np.zeros(len(self.states)), []
        with np.errstate(all="ignore"):
            for _ in range(self.horizon):
                found.append(self.costs + discount * (self._moves @ v).reshape(self.costs.shape))
                if np.isnan(v := found[-1].min(axis=1)).all():
                    break
        return np.array(found)

    @cached_property
    def undiscounted(self) -> np.ndarray:
        return self.action_values()

    @cached_property
    def _values(self) -> np.ndarray:
        every = self.undiscounted.min(axis=2)
        return every[np.unique(np.geomspace(1, len(every), 12).astype(int)) - 1]

    def exact_action_values(
        self, states: Sequence[Coordinates], steps: int, discount: Number
    ) -> list[list[Number]]:
        rows = cache(lambda state: self._rows.at(state, numeric_rows.exact))
        layers = [set(states)]
        for _ in range(steps - 1):
            on_time()
            layers.append({t for s in layers[-1] for row in rows(s) if row for _, t in row[1]})
        v: dict[Coordinates, Any] = {}
        for layer in reversed(layers):
            on_time()
            q = {
                s: [
                    row[0] + discount * sum(p * v.get(t, 0) for p, t in row[1]) if row else math.inf
                    for row in rows(s)
                ]
                for s in layer
            }
            v = {s: min(own) for s, own in q.items()}
        return [q[s] for s in states]

    def tail(self, state: Coordinates, steps: int, discount: Coefficient) -> Number:
        """A bound on the discounted cost that falls after `steps` steps; inf if none is known."""
        if (growth := self._growth) is None:
            return math.inf
        size, degree, jump = growth
        reach = 1 + max(map(abs, state)) + jump * steps
        ratio = discount * Fraction(reach + jump, reach) ** degree
        return discount**steps * size * reach**degree / (1 - ratio) if ratio < 1 else math.inf

    @cached_property
    def _growth(self) -> tuple[Fraction, int, Fraction] | None:
        """|cost| ≤ size × (1 + |x|)^degree, and a step adds at most `jump` to |x| = max |xᵢ|."""
        trace = self.trace
        if self.complete:
            return Fraction(2 * np.abs(self.costs[np.isfinite(self.costs)]).max()), 0, Fraction(0)
        fixed = {n: Poly.of(x) for n, x in self.point.items() if not callable(x)}
        rows = [row for t in trace.rows.values() for _, row in leaves(t, trace.case) if row]
        costs = [row.cost.substitute(fixed) for row in rows]
        targets = [x.substitute(fixed) for row in rows for _, to in row.moves for x in to]
        if any(cost.calls for cost in costs) or any(
            x.degree > 1 or sum(abs(Fraction(c)) for m, c in x.terms.items() if m) > 1
            for x in targets
        ):
            return None
        size = max(sum(abs(Fraction(c)) for c in cost.terms.values()) for cost in costs)
        degree, jump = max(c.degree for c in costs), max(abs(Fraction(x.constant)) for x in targets)
        return size / Fraction(trace.total.at(self.point)), degree, jump

    def _neighbours(self, offset: Offset) -> np.ndarray:
        return np.array([self.number.get(values(plus(state, offset)), -1) for state in self.states])

    def _images(self, offset: Offset, back: Offset) -> np.ndarray:
        if not is_mapped(offset):
            return self.neighbours(plus(offset, back))
        point = [self._rows.function(x, int) for x in shifted(self.trace.variables, offset)]
        bases = (plus(state, back) for state in self.states)
        return np.array([self.number.get(tuple(x(base) for x in point), -1) for base in bases])

    def places(self, offsets: Sequence[Offset], where: Sequence[Inequality]) -> np.ndarray:
        """State numbers by offset, for each x that meets `where` and has all its points here."""
        back = tuple(-k for k in offsets[0])
        at = np.array([self._images(offset, back) for offset in offsets])
        at = at[:, (at >= 0).all(axis=0)]
        for test in map(self._rows.test, where):
            at = at[:, np.array([test(plus(self.states[s], back)) for s in at[0]], dtype=bool)]
        return at

    def evaluate(self, poly: Poly, first: Offset, numbers: Ints, *, exact: bool = False) -> Any:
        """At each x for which x + first is the state with that number."""
        function, back = (
            self._rows.function(poly, numeric_rows.exact if exact else float),
            tuple(-k for k in first),
        )
        if poly.names.isdisjoint(self.trace.variables):
            return function(self.states[0])
        return np.array([function(plus(self.states[s], back)) for s in numbers])

    def breaks(self, lemma: Lemma) -> bool:
        return any(map(self._breaks, lemma.examples(self.trace)))

    def _breaks(self, lemma: Lemma) -> bool:
        offsets = [offset for _, offset in lemma.terms]
        at = self.places(offsets, lemma.where)
        with np.errstate(all="ignore"):
            terms = [
                self.evaluate(c, offsets[0], at[0]) * self._values[:, own]
                for (c, _), own in zip(lemma.terms, at, strict=True)
            ]
            slack = sum(terms) + self.evaluate(lemma.constant, offsets[0], at[0])
            return bool((slack < -ROUNDING * (1 + sum(map(np.abs, terms)))).any())
