"""The Poisson equation of one Markov chain: gains, bias and stationary distribution."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import Initial
from mdp_core.model.numbers import EPS, Ints, Vector
from mdp_core.solvers.bracket import Criterion
from mdp_core.solvers.graph import reachable, recurrent_classes
from mdp_core.solvers.linear import LinearSystem
from mdp_core.solvers.rows import Choices, leaving, residuals

_REFINEMENTS = 12
_SETTLED = 1e-11  # a relative correction after which the next would be below rounding
_LONGEST_STAY = 1e13  # moves in one part of a chain that floating point can still count


class Chain:
    """A transition matrix, prepared to be solved for any number of costs.

    `accurate` turns False if a solve was too ill-conditioned to be refined.
    """

    def __init__(self, transitions: sp.csr_array, discount: float | Criterion | None = None):
        self.transitions = sp.csr_array(transitions)
        self.criterion = discount if isinstance(discount, Criterion) else Criterion.of(discount)
        self.n_states = transitions.shape[0]
        self.accurate = True

    @cached_property
    def classes(self) -> Ints:
        """Each state's closed class, numbered from 0; -1 for a transient state."""
        return recurrent_classes(self.transitions)

    @cached_property
    def _closed(self) -> Ints:
        return np.flatnonzero(self.classes >= 0)

    @cached_property
    def _open(self) -> Ints:
        return np.flatnonzero(self.classes < 0)

    @cached_property
    def _anchors(self) -> Ints:
        """For each recurrent state, the place in `_closed` of its class's first state."""
        classes = self.classes[self._closed]
        return np.unique(classes, return_index=True)[1][classes]

    @cached_property
    def _leaving(self) -> Vector:
        return leaving(Choices.of_chain(self.transitions, np.empty(self.n_states)))

    def _system(self, states: Ints, diagonal: Vector, anchors: Ints | None) -> LinearSystem:
        """I − γP on some states. Its diagonal is given, as 1 − p loses a rare move's digits.

        Each equation gains its anchor's unknown, which then stands for the gain. That moves the
        eigenvalue 0 to 1 and keeps the others, so Krylov steps converge too.
        """
        p, n = self.transitions, len(states)
        p = p if n == self.n_states else p[states][:, states]
        own = np.arange(n, dtype=p.indices.dtype)
        row = np.repeat(own, np.diff(p.indptr))
        band = int(np.abs(row - p.indices).max(initial=0))
        moves = np.where(row == p.indices, 0, -self.criterion.factor * p.data)
        entries = [(moves, row, p.indices), (diagonal, own, own)]
        if anchors is not None:
            entries.append((np.ones(n), own, anchors.astype(own.dtype)))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return LinearSystem(sp.csr_array((data, tuple(places)), shape=(n, n)), band)

    @cached_property
    def _recurrent(self) -> LinearSystem:
        return self._system(self._closed, self._leaving[self._closed], self._anchors)

    @cached_property
    def _discounted(self) -> LinearSystem:
        every, (factor, leak) = np.arange(self.n_states), self.criterion
        return self._system(every, factor * self._leaving + leak, 0 * every)

    @cached_property
    def _transient(self) -> LinearSystem:
        away = self._leaving[self._open]
        system = self._system(self._open, away, None)
        moves = system.solve(away, 1e-4)
        if not (moves.min() > 0.5 and moves.max() < _LONGEST_STAY):
            self.accurate = False  # cutting the stay short at least keeps the signs
            system = self._system(self._open, away * (1 + 1 / _LONGEST_STAY), None)
        return system

    def _refine(
        self,
        system: LinearSystem,
        x: Vector,
        at: Ints | slice,
        cost: Vector,
        gains: Vector | float,
        correct: Callable[[Vector], None],
    ) -> None:
        """Hand `correct` the system's answers to the residual on `at`, until they are rounding.

        A residual at rounding level can hide an error in a direction that mixes slowly, so where
        a solve is cheap, the last correction must be small too.
        """
        previous, scale = np.inf, max(np.abs(cost).max(), np.abs(x).max())
        moves = [np.inf, np.inf]
        for attempt in range(_REFINEMENTS + 1):
            rows = Choices.of_chain(self.transitions, cost - gains)
            residual, allowance = residuals(rows, self.criterion, x)
            residual, size = residual[at], np.abs(residual[at])
            floor = (allowance + EPS * (2 * np.abs(x) * self._leaving + np.abs(gains)))[at]
            small = (size <= floor).all() or not size.max() < previous / 2
            moving = system.direct and _SETTLED * np.abs(x[at]).max() < moves[-1] <= moves[-2] / 2
            if (small and not moving) or attempt == _REFINEMENTS or not size.any():
                # A nearly singular system gives a huge x, whose residual looks like rounding.
                self.accurate &= bool(size.max() <= 1e3 * floor.max() + EPS * scale)
                self.accurate &= bool(floor.max() <= 4 * EPS * _LONGEST_STAY * scale)
                return
            previous, before = size.max() if attempt else np.inf, x[at].copy()
            correct(_finite(system.solve(residual, float(floor.max() / size.max() / 10))))
            moves.append(np.abs(x[at] - before).max())

    def solve(self, cost: Vector, *, centred: bool = True) -> tuple[Vector, Vector]:
        """The gain and bias of each state; under a discount, zeros and the values.

        With `centred=False`, h is the bias plus a constant for each class, which is quicker.
        """
        cost = np.ascontiguousarray(cost, dtype=np.float64)
        gains, h = np.zeros(self.n_states), np.zeros(self.n_states)
        if self.criterion.leak:

            def correct_values(x: Vector) -> None:
                h[:] += x + x[0] / self.criterion.leak

            self._refine(self._discounted, h, slice(None), cost, 0.0, correct_values)
            return gains, h
        closed, anchors = self._closed, self._anchors

        def correct(x: Vector) -> None:
            gains[closed] += x[anchors]
            h[closed] += x - x[anchors]

        self._refine(self._recurrent, h, closed, cost, gains, correct)
        if centred:
            means = np.bincount(anchors, self.class_distributions[closed] * h[closed])
            h[closed] -= means[anchors]
        if len(self._open):
            least, most = gains[closed].min(), gains[closed].max()
            gains[self._open] = least
            if most > least:
                self._extend(gains, np.zeros(self.n_states))
                gains.clip(least, most, out=gains)
            self._extend(h, cost - gains)
        return gains, h

    def _extend(self, x: Vector, cost: Vector) -> None:
        """Fill in x on the transient states, so that x = cost + Px there."""

        def correct(change: Vector) -> None:
            x[self._open] += change

        self._refine(self._transient, x, self._open, cost, 0.0, correct)

    @cached_property
    def class_distributions(self) -> Vector:
        """The stationary distributions of all classes in one vector: each class sums to 1."""
        unit = np.zeros(len(self._closed))
        unit[self._anchors] = 1
        mass = self._solve_transposed(self._recurrent, unit).clip(min=0)
        distributions = np.zeros(self.n_states)
        distributions[self._closed] = mass / np.bincount(self._anchors, mass)[self._anchors]
        return distributions

    def _solve_transposed(self, system: LinearSystem, b: Vector) -> Vector:
        x = system.solve(b, transposed=True)
        x += system.solve(b - system.matrix.T @ x, 1e-4, transposed=True)
        error = np.abs(b - system.matrix.T @ x).sum()
        self.accurate &= bool(error <= 1e-9 * np.abs(b).sum() + 100 * EPS * np.abs(x).sum())
        return _finite(x)

    def stationary(self, initial: Initial) -> Vector:
        """The long-run share of time in each state, from the initial distribution."""
        reached = reachable(self.transitions, initial.states)
        ends = np.unique(self.classes[reached & (self.classes >= 0)])
        if len(ends) == 1:
            return np.where(self.classes == ends[0], self.class_distributions, 0)
        entering: Any = np.bincount(initial.states, initial.weights, self.n_states)
        if len(self._open):
            visits = self._solve_transposed(self._transient, entering[self._open])
            entering += visits.clip(min=0) @ self.transitions[self._open]
        share = np.bincount(self.classes[self._closed], (entering * reached)[self._closed])
        return self.class_distributions * (share / share.sum())[self.classes]

    @cached_property
    def mixing_time(self) -> float:
        """A bound on the mean time to the likeliest state of a class; how far an error carries."""
        if self.criterion.leak:
            return 1 / self.criterion.leak
        mass, closed = self.class_distributions, self._closed
        by_mass = closed[np.argsort(-mass[closed], kind="stable")]
        likeliest = by_mass[np.unique(self.classes[by_mass], return_index=True)[1]]
        cost = np.zeros(self.n_states)
        cost[likeliest] = 1 / mass[likeliest]
        time = float(np.ptp(self.solve(cost, centred=False)[1])) + 1
        return time if self.accurate else np.inf


def _finite(x: Vector) -> Vector:
    return x if np.abs(x).max(initial=0) < 1e290 else np.zeros(len(x))
