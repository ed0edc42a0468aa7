"""How far a parameter may move before one policy is beaten, in floats.

What each other action loses is a rational function, with no pole inside a piece. It is interpolated
at Chebyshev points, on steps so short that the series has converged, and the series' roots are
found. So a spell between two samples is not missed, as it would be on a grid. Trefethen,
Approximation Theory and Approximation Practice.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from mdp_core.linalg.poisson import Chain
from mdp_core.model.states import Action, State
from mdp_core.operators.bracket import Discount
from mdp_core.operators.sparse_rows import Choices, residuals
from mdp_core.parametric.pieces import ParametricRows
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import EPS, Ints, Vector
from mdp_core.runtime.rationals import to_rational
from mdp_core.solvers.methods.howard import last_round
from mdp_core.symbolic.rational_functions import Parametrised, at

ACCURACY = 1e-6  # of the parameter's size: how far rounding may move an end without a word
_NODES = chebyshev.chebpts1(16)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_MARGIN = 4  # derived: it exceeds the Lebesgue constant of these nodes
_LEAST_NOISE = 1e-300  # so that a loss of exactly 0 is a tie
_FIRST_STEP = 1 / 32  # tuned: of the parameter's size
_COARSEST = 1e-7  # of the costs: a larger error is no tie


class FloatsUndecided(TooLargeError):
    """Floats cannot tell where the policy is optimal."""


class FloatPiece:
    """A piece's rows, to be read at any float. Few of their entries differ."""

    def __init__(self, rows: ParametricRows):
        self.exact = rows
        places: dict[Any, int] = {}

        def place(number: Parametrised) -> int:
            return places.setdefault(number, len(places))

        self._first_row = np.array([0, *(own.stop for own in rows.choices)], dtype=np.int32)
        self._state = np.repeat(np.arange(len(rows.states)), np.diff(self._first_row))
        moves = [
            (r, t, place(p))
            for r, row in enumerate(rows.rows)
            for t, p in row.items()
            if t != self._state[r]
        ]
        self._row, self._target, self._entry = np.array(moves, dtype=np.int32).reshape(-1, 3).T
        self._cost, self._numbers = np.array([place(c) for c in rows.cost]), list(places)

    def at(self, x: float) -> tuple[Choices, Discount]:
        """Rates are uniformised afresh, which leaves each action's loss as it is."""
        point, each = to_rational(x), np.arange(len(self._cost), dtype=np.int32)
        numbers = np.array([float(at(number, point)) for number in self._numbers])
        leaving = np.bincount(self._row, numbers[self._entry], len(each))
        rate = max(leaving.max(), 1)
        chances = np.append(numbers[self._entry], rate - leaving) / rate
        where = np.append(self._row, each), np.append(self._target, self._state).astype(np.int32)
        moves = sp.csr_array((chances, where), (len(each), len(self.exact.states)))
        moves.eliminate_zeros()
        factor = 1 if self.exact.factor is None else self.exact.factor
        termination, kept = float(1 - factor), float(factor) * rate
        action = (each - self._first_row[self._state]).astype(np.int32)
        rows = Choices(self._first_row, action, moves, numbers[self._cost])
        return rows, Discount(kept / (termination + kept), termination / (termination + kept))

    def optimum(self, x: float) -> dict[State, tuple[Action, ...]]:
        taken = self._first_row[:-1] + last_round(*self.at(x)).policy
        return {s: (self.exact.keys[r],) for s, r in zip(self.exact.states, taken, strict=True)}

    def taken(self, policy: Mapping[State, Action]) -> Ints | None:
        """The policy's rows; None if one of its actions is not offered."""
        rows, found = self.exact, []
        for state, own in zip(rows.states, rows.choices, strict=True):
            if state not in policy:
                raise FloatsUndecided(
                    "Other values reach states for which the policy has no action."
                )
            found.append(next((r for r in own if rows.keys[r] == policy[state]), -1))
        return None if -1 in found else np.array(found)

    def rivals(self, taken: Ints) -> Ints:
        """The rows that are not the same as the policy's."""
        rows, cost = self.exact.rows, self._cost
        own = enumerate(taken[self._state].tolist())
        return np.array([r for r, o in own if cost[r] != cost[o] or rows[r] != rows[o]], dtype=int)


class _Losses(NamedTuple):
    values: Vector
    errors: Vector
    scale: float


class IntervalSearch:
    """From a parameter's value, in one direction. `tied` says that before the end which was found,
    some action came within rounding of the policy's."""

    def __init__(self, policy: Mapping[State, Action], size: float, evaluations: int):
        self.policy, self.size, self.left = policy, size, evaluations
        self.tied = False
        self._step = _FIRST_STEP * size
        self._chain: Chain | None = None

    def end(self, rows: FloatPiece, start: float, stop: float) -> float | None:
        """The first value from `start` towards `stop` at which the policy is beaten, if any."""
        if (taken := rows.taken(self.policy)) is None:
            return start
        rivals, side, here = rows.rivals(taken), math.copysign(1, stop - start), start
        slack, maybe = ACCURACY * max(self.size, abs(start)), math.inf
        while len(rivals) and (rest := abs(stop - here)) > slack / 16:
            half = (step := min(self._step, rest)) / 2
            points = here + side * half * (1 + _NODES)
            fit = _fitted([self._losses(rows, taken, rivals, x) for x in points])
            if fit is None:
                if step < slack / 16:
                    raise FloatsUndecided(f"Floats cannot follow the policy past {here:.6g}.")
                self._step = half
                continue
            series, errors = fit
            gone = abs(here - start)
            # Actions may tie at the start itself, as in a symmetric model.
            after = max((slack - gone) / half - 1, -1)
            maybe = min(maybe, gone + half * (1 + _first_below(series, errors, after)))
            beaten = _first_below(series, -errors, -1)
            if beaten < math.inf:
                self.tied |= maybe < gone + half * (1 + beaten) - slack
                at_beaten = chebyshev.chebval(beaten, series.T) + errors
                roots = _roots(series[at_beaten.argmin()], -1, beaten)
                return here + side * half * (1 + roots.max(initial=-1))
            here, self._step = here + side * step, max(self._step, 2 * step)
        self.tied |= maybe < abs(stop - start) - slack
        return None

    def _losses(self, model: FloatPiece, taken: Ints, rivals: Ints, x: float) -> _Losses:
        self.left -= 1
        if self.left < 0:
            raise FloatsUndecided(f"The policy was followed only as far as {x:.6g}.")
        rows, discount = model.at(x)
        cost = rows.cost[taken]
        self._chain = chain = Chain(rows.transitions[taken], discount, like=self._chain)
        gains, h = chain.solve(cost)
        if not discount.termination and chain.classes.max() > 0:
            raise FloatsUndecided("The policy has several closed classes.")
        if not np.isfinite(errors := chain.errors(cost, gains, h)).all():
            raise FloatsUndecided(f"At {x:.6g}, floats cannot evaluate the policy.")
        value, allowance = residuals(rows, discount, h)
        own = rows.spread(taken)[rivals]
        errors = abs(rows.transitions[rivals] - rows.transitions[own]) @ errors
        errors += 4 * (allowance[rivals] + allowance[own])  # the entries are rounded too
        return _Losses(value[rivals] - value[own], errors, float(np.abs(cost).max()))


def _fitted(samples: list[_Losses]) -> tuple[Vector, Vector] | None:
    """The series and error of each loss that may reach 0. None if the step is too long to tell."""
    values, errors, scales = (np.array(own) for own in zip(*samples, strict=True))
    series = (_TO_SERIES @ values).T
    tail = np.abs(series[:, -3:]).sum(axis=1)
    noise = errors.max(axis=0) + 64 * EPS * np.abs(values).max(axis=0) + _LEAST_NOISE
    error = _MARGIN * (noise + tail)
    low = series[:, 0] - np.abs(series[:, 1:]).sum(axis=1) <= error
    # A series that has not begun to converge says nothing, however far from 0 its samples are.
    if (tail > noise + 1e-4 * np.abs(values).min(axis=0) * ~low).any():
        return None
    if (noise[low] > _COARSEST * np.maximum(scales.max(), np.abs(values).max(axis=0))[low]).any():
        return None
    return series[low], error[low]


def _roots(series: Vector, low: float, high: float) -> Vector:
    roots = chebyshev.chebroots(chebyshev.chebtrim(series, 4 * EPS * np.abs(series).max()))
    real = roots[roots.imag == 0].real
    return np.sort(real[(low <= real) & (real <= high)])


def _first_below(series: Vector, levels: Vector, start: float) -> float:
    """The least point from `start` to 1 at which some series is below its level, or else inf."""
    first = math.inf
    for own, level in zip(series if start < 1 else (), levels, strict=False):
        shifted = chebyshev.chebsub(own, [level])
        if chebyshev.chebval(start, shifted) < 0:
            return start
        first = min([first, *_roots(shifted, start, 1)])
    return first
