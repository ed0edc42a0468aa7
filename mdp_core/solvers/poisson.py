"""The Poisson equation of one Markov chain: gains, bias and stationary distribution."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import Initial
from mdp_core.model.numbers import EPS, Ints, Vector
from mdp_core.solvers.bracket import AVERAGE, Criterion
from mdp_core.solvers.graph import reachable, recurrent_classes
from mdp_core.solvers.linear import LinearSystem
from mdp_core.solvers.rows import Choices, residuals

_REFINEMENTS = 12
_LONGEST_STAY = 1e13  # moves among transient states that floating point can still count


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
    def _generator(self) -> sp.csr_array:
        """I − P, its diagonal summed from the other entries: 1 − p loses a rare move's digits."""
        moves = self.transitions - sp.diags_array(self.transitions.diagonal())
        return sp.csr_array(sp.diags_array(moves.sum(axis=1)) - moves)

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

    def _block(self, states: Ints) -> sp.csr_array:
        whole = len(states) == self.n_states
        return self._generator if whole else self._generator[states][:, states]

    @cached_property
    def _recurrent(self) -> LinearSystem:
        return _anchored(self._block(self._closed), self._anchors)

    @cached_property
    def _discounted(self) -> LinearSystem:
        factor, leak = self.criterion
        matrix = factor * self._generator + leak * sp.eye_array(self.n_states)
        return _anchored(matrix, np.zeros(self.n_states, dtype=np.int64))

    @cached_property
    def _transient(self) -> LinearSystem:
        block = self._block(self._open)
        system, leaving = LinearSystem(block), block.diagonal()
        moves = system.solve(leaving, 1e-4)
        if not (moves.min() > 0.5 and moves.max() < _LONGEST_STAY):
            # Cutting the stay short keeps the signs that policy iteration needs to move on.
            self.accurate = False
            system = LinearSystem(sp.csr_array(block + sp.diags_array(leaving / _LONGEST_STAY)))
        return system

    def _refine(
        self,
        x: Vector,
        at: Ints | slice,
        cost: Callable[[], Vector],
        correct: Callable[[Vector, float], None],
        criterion: Criterion = AVERAGE,
    ) -> None:
        """Have `correct` reduce the residual on the states `at`, until only rounding is left."""
        previous = np.inf
        for attempt in range(_REFINEMENTS + 1):
            residual, allowance = residuals(
                Choices.of_chain(self.transitions, cost()), criterion, x
            )
            residual, size = residual[at], np.abs(residual[at])
            floor = allowance[at] + 2 * EPS * np.abs(x[at]) * self._leaving[at]
            if (size <= floor).all() or not size.max() < previous / 2 or attempt == _REFINEMENTS:
                self.accurate &= bool(size.max() <= 1e3 * floor.max())
                return
            previous = size.max() if attempt else np.inf
            correct(residual, float(floor.max() / size.max() / 10))

    @cached_property
    def _leaving(self) -> Vector:
        return self._generator.diagonal()

    def solve(self, cost: Vector, *, centred: bool = True) -> tuple[Vector, Vector]:
        """The gain and bias of each state; under a discount, zeros and the values.

        With `centred=False`, h is the bias plus a constant for each class, which is quicker.
        """
        cost = np.ascontiguousarray(cost, dtype=np.float64)
        gains, h = np.zeros(self.n_states), np.zeros(self.n_states)
        if self.criterion.leak:

            def correct_values(residual: Vector, reduction: float) -> None:
                x = _finite(self._discounted.solve(residual, reduction))
                h[:] += x + x[0] / self.criterion.leak

            self._refine(h, slice(None), lambda: cost, correct_values, self.criterion)
            return gains, h
        closed, anchors = self._closed, self._anchors

        def correct(residual: Vector, reduction: float) -> None:
            x = _finite(self._recurrent.solve(residual, reduction))
            gains[closed] += x[anchors]
            h[closed] += x - x[anchors]

        self._refine(h, closed, lambda: cost - gains, correct)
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

        def correct(residual: Vector, reduction: float) -> None:
            x[self._open] += _finite(self._transient.solve(residual, reduction))

        self._refine(x, self._open, lambda: cost, correct)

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
        entering = np.bincount(initial.states, initial.weights, self.n_states)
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


def _anchored(matrix: sp.csr_array, anchors: Ints) -> LinearSystem:
    """Add to each equation its anchor's unknown, which then stands for the gain.

    That moves the eigenvalue 0 to 1 and keeps the others, so Krylov steps converge too.
    """
    n = len(anchors)
    border = sp.csr_array((np.ones(n), anchors, np.arange(n + 1)), shape=(n, n))
    return LinearSystem(sp.csr_array(matrix + border))


def _finite(x: Vector) -> Vector:
    return x if np.abs(x).max(initial=0) < 1e290 else np.zeros(len(x))
