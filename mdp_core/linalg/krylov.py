"""A chain solved by Krylov steps with iterative refinement, for when elimination would fill in.

The steps are SciPy's: Bi-CGSTAB, and where that breaks down LGMRES (Baker, Jessup and Manteuffel,
"A technique for accelerating the convergence of restarted GMRES").
"""

import warnings
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mdp_core.linalg.bicgstab import bicgstab, dot
from mdp_core.linalg.closed_classes import Classes
from mdp_core.operators.bracket import Discount
from mdp_core.operators.sparse_rows import Choices, leaving, residuals
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector
from mdp_core.runtime.threads import one_blas_thread

_REDUCTION = 1e-9  # of the residual in one solve, at best; refinement does the rest
_REFINEMENTS = 40  # each gains up to nine digits, and costs may span 150
_LONGEST_STAY = 1e13  # moves in one part of a chain that floating point can still count
_LONGEST_MIXING = 1e8  # steps: the shares err by about this times their residual, 1e-14
_TINY_SHARE = 1e-4  # of the largest; a smaller one has too few digits from Krylov steps
_TAIL_SWEEPS = 300
_PLAIN_STEPS = 500
_CYCLES, _PROGRESS = 3, 0.9  # so many restarts of LGMRES must cut the residual to this share


class StagnationError(Exception):
    """Krylov steps would take longer than elimination."""


def envelope_width(matrix: sp.csr_array) -> float:
    """The mean band that elimination fills in the reverse Cuthill–McKee order, with hubs (the
    target of a reset) put last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    edges = sp.csr_array((np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr))
    edges.resize(matrix.shape)
    graph = sp.csr_array(edges + edges.T + sp.eye_array(matrix.shape[0], dtype=np.float32))
    degree = np.diff(graph.indptr)
    plain = np.flatnonzero(degree <= 8 * degree.mean())
    graph = graph[plain][:, plain]
    place = np.empty(len(plain), dtype=np.int64)
    place[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(len(plain))
    band = place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    return float(band.mean()) + len(degree) - len(plain)


class Krylov:
    """`accurate` turns False once an answer could not be refined to rounding.

    `rival` is the work of an elimination, in operations. If `gives_way`, steps that make too
    little progress in that time raise `StagnationError`.
    """

    def __init__(self, classes: Classes, discount: Discount, rival: float, gives_way: bool):
        self.classes, self.discount, self.gives_way = classes, discount, gives_way
        self.p, self.n = classes.transitions, classes.transitions.shape[0]
        self.steps = int(np.clip(rival / (100 * (self.p.nnz + 2 * self.n)), 60, 5000))
        self.leaving = leaving(Choices.of_chain(self.p, np.empty(self.n)))
        self.accurate = True
        # For each recurrent state, the place among them of its class's anchor.
        self._anchor = np.searchsorted(classes.closed, classes.most_entered)[classes.own]

    def _matrix(self, states: Ints, diagonal: Vector, anchors: Ints | None) -> sp.csr_array:
        """I − γP on some states. Its diagonal is given, as 1 − p loses a rare move's digits.

        Each equation gains its anchor's unknown, which then stands for the gain. That moves the
        eigenvalue 0 to 1 and keeps the others.
        """
        n = len(states)
        p = self.p if n == self.n else self.p[states][:, states]
        own = np.arange(n, dtype=p.indices.dtype)
        row = np.repeat(own, np.diff(p.indptr))
        moves = np.where(row == p.indices, 0, -self.discount.factor * p.data)
        entries = [(moves, row, p.indices), (diagonal, own, own)]
        if anchors is not None:
            entries.append((np.ones(n), own, anchors.astype(own.dtype)))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((data, tuple(places)), shape=(n, n))

    @cached_property
    def _recurrent(self) -> sp.csr_array:
        return self._matrix(self.classes.closed, self.leaving[self.classes.closed], self._anchor)

    @cached_property
    def _discounted(self) -> sp.csr_array:
        (factor, termination), anchors = (
            self.discount,
            np.full(self.n, self.classes.most_entered[0]),
        )
        return self._matrix(np.arange(self.n), factor * self.leaving + termination, anchors)

    @cached_property
    def _transient(self) -> sp.csr_array:
        away = self.leaving[self.classes.open]
        matrix = self._matrix(self.classes.open, away, None)
        moves = self._solve(matrix, away, 1e-4)
        if not (moves.min() > 0.5 and moves.max() < _LONGEST_STAY):
            self.accurate = False  # cutting the stay short at least keeps the signs
            matrix = self._matrix(self.classes.open, away * (1 + 1 / _LONGEST_STAY), None)
        return matrix

    def _solve(self, matrix: sp.sparray, b: Vector, reduction: float = 0) -> Vector:
        from scipy.sparse.linalg import lgmres

        scale, rtol = np.abs(b).max(initial=0), min(max(reduction, _REDUCTION), 1e-3)
        if not 0 < scale < np.inf:
            return np.zeros(len(b))
        b = b / scale

        def left(x: Vector) -> float:
            residual = b - matrix @ x
            return float(np.sqrt(dot(residual, residual) / dot(b, b)))

        with one_blas_thread(), np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            x = bicgstab(matrix.dot, b, rtol, min(self.steps, _PLAIN_STEPS))[0]
            if not left(x) < max(1e-6, 2 * rtol):  # it breaks down on nearly deterministic chains
                x = x if left(x) < 1 else 0 * b
                directions: list[tuple[Vector, Vector]] = []
                for _ in range(self.steps // (20 * _CYCLES)):
                    before = left(x)
                    x = lgmres(matrix, b, x, rtol=rtol, maxiter=_CYCLES, outer_v=directions)[0]
                    if not rtol < left(x) < _PROGRESS * before:
                        break
                if self.gives_way and not left(x) < max(1e-4, 2 * rtol):
                    raise StagnationError
            x = x * scale
        return x if np.abs(x).max() < 1e290 else np.zeros(len(x))

    def _refine(
        self,
        matrix: sp.csr_array,
        x: Vector,
        at: Ints | slice,
        cost: Vector,
        gains: Vector | float,
        correct: Callable[[Vector], None],
    ) -> None:
        """Hand `correct` the answers to the residual on `at`, until each is only rounding.

        Residuals that already are rounding are left out, or those of costly states would drown
        the others.
        """
        previous = np.inf
        for attempt in range(_REFINEMENTS + 1):
            rows = Choices.of_chain(self.p, cost - gains)
            residual, allowance = residuals(rows, self.discount, x)
            floor = (allowance + EPS * (2 * np.abs(x) * self.leaving + np.abs(gains)))[at]
            floor += EPS * np.median(floor)
            residual = residual[at]
            residual[np.abs(residual) <= (0, 1, 8)[min(attempt, 2)] * floor] = 0
            size = np.abs(residual).max() * (np.abs(residual) > floor).any()
            if not 0 < size < previous / 2 or attempt == _REFINEMENTS:
                self.accurate &= bool((np.abs(residual) <= 1e3 * (floor + np.median(floor))).all())
                # A nearly singular system gives a huge x, whose residual looks like rounding.
                scale = max(np.abs(cost).max(), np.abs(x[self.classes.closed]).max(initial=0))
                self.accurate &= bool(floor.max() <= 4 * EPS * _LONGEST_STAY * scale)
                return
            previous = size if attempt else np.inf
            correct(self._solve(matrix, residual, float(np.median(floor) / size / 10)))

    def _extend(self, x: Vector, cost: Vector) -> None:
        """Fill in x on the transient states, so that x = cost + Px there."""

        def correct(change: Vector) -> None:
            x[self.classes.open] += change

        if len(self.classes.open):
            self._refine(self._transient, x, self.classes.open, cost, 0.0, correct)

    def _spread(self, x: Vector) -> Vector:
        """Fill in the transient states' mean of x, which is constant on each class."""
        own = x[self.classes.closed]
        x[self.classes.open] = own[np.argmin(np.abs(own))]
        if np.ptp(own):
            self._extend(x, np.zeros(self.n))
        return x.clip(own.min(), own.max())

    def limit(self, cost: Vector) -> Vector:
        return self._spread(self.classes.total(self.shares * cost)[self.classes.label])

    def solve(self, cost: Vector, near: Vector | None = None) -> tuple[Vector, Vector]:
        """`near` is an h to refine."""
        gains, h = np.zeros(self.n), np.zeros(self.n) if near is None else near.copy()
        if self.discount.termination:

            def correct_values(x: Vector) -> None:
                h[:] += x + x[self.classes.most_entered[0]] / self.discount.termination

            self._refine(self._discounted, h, slice(None), cost, 0.0, correct_values)
            return gains, h
        closed, anchor = self.classes.closed, self._anchor
        if near is not None:
            anchors = self.classes.most_entered
            h -= h[anchors[0]]
            gains[closed] = (cost[anchors] + self.p[anchors] @ h - h[anchors])[self.classes.own]
            h[closed] -= h[anchors][self.classes.own]

        def correct(x: Vector) -> None:
            gains[closed] += x[anchor]
            h[closed] += x - x[anchor]

        self._refine(self._recurrent, h, closed, cost, gains, correct)
        self.accurate &= bool(np.abs(h).max() <= _LONGEST_STAY * np.abs(cost).max())
        gains = self._spread(gains)
        self._extend(h, cost - gains)
        return gains, h

    def _solve_transposed(self, matrix: sp.csr_array, b: Vector) -> Vector:
        x = self._solve(matrix.T, b)
        x += self._solve(matrix.T, b - matrix.T @ x, 1e-4)
        error = np.abs(b - matrix.T @ x).sum()
        self.accurate &= bool(error <= 1e-9 * np.abs(b).sum() + 100 * EPS * np.abs(x).sum())
        return x.clip(min=0)

    @cached_property
    def shares(self) -> Vector:
        """Right to within rounding of the largest. `with_tails` mends the small ones."""
        unit, mass = np.zeros(len(self._anchor)), np.zeros(self.n)
        unit[self._anchor] = 1
        mass[self.classes.closed] = self._solve_transposed(self._recurrent, unit)
        mass[self.classes.most_entered] += 1e-300
        return self.classes.normalised(mass)

    def visits(self, entering: Vector) -> Vector:
        if self.discount.termination:
            b = entering.copy()
            b[self.classes.most_entered[0]] += entering.sum() / self.discount.termination
            return self._solve_transposed(self._discounted, b)
        visits, states = np.zeros(self.n), self.classes.open
        visits[states] = self._solve_transposed(self._transient, entering[states])
        return visits

    def with_tails(self, mass: Vector, entering: Vector, within: Mask) -> tuple[Vector, bool]:
        """`mass` with its small entries found again by sums of positive terms, and whether those
        settled. It solves mass = entering + γ·mass·P, and is 0 outside `within`."""
        tiny = np.flatnonzero(within & (mass < _TINY_SHARE * mass.max()))
        mass = np.where(within & (mass > 1e3 * EPS * mass.max()), mass, 0)
        into, (factor, termination) = self.p.tocsc(), self.discount
        rows = (
            into.indptr,
            into.indices,
            factor * into.data,
            entering,
            factor * self.leaving + termination,
        )
        sweeps = (
            _sweep(tiny[:: -1 if k % 4 == 3 else 1].copy(), *rows, mass)
            for k in range(_TAIL_SWEEPS)
        )
        return mass, any(change < 1e-11 for change in sweeps)

    @cached_property
    def anchors(self) -> Ints:
        return self.classes.argmax(self.shares)

    def _to_anchors(self, cost: Vector) -> Vector:
        """The same costs with a gain of 0, by a refund at each anchor."""
        refunded = cost.copy()
        refunded[self.anchors] -= self.classes.total(self.shares * cost) / self.shares[self.anchors]
        return refunded

    def _from_anchors(self, h: Vector, cost: Vector) -> Vector:
        h[self.classes.closed] -= h[self.anchors][self.classes.own]
        self._extend(h, cost)
        return h

    @cached_property
    def time(self) -> Vector:
        """A bound on the mean time to an anchor; infinite if none is found."""
        if self.discount.termination:
            return np.full(self.n, 1 / self.discount.termination)
        closed, ones, v = self.classes.closed, np.ones(self.n), np.zeros(self.n)
        reduction = self.shares[self.anchors].min() / 100
        v[closed] = self._solve(self._recurrent, self._to_anchors(ones)[closed], reduction)
        v = self._from_anchors(v, ones)
        residual, allowance = residuals(Choices.of_chain(self.p, 0 * v), self.discount, v)
        fall = np.delete(-residual - allowance, self.anchors).min(initial=1)
        return v / fall if fall > 0 else np.full(self.n, np.inf)

    @property
    def trusted(self) -> Mask:
        return self.accurate & (
            self.time < (np.inf if self.discount.termination else _LONGEST_MIXING)
        )

    def until_anchor(self, cost: Vector) -> Vector:
        """About the total of a cost of 0 or more, or else a bound on it."""
        if cost.max() <= 1e6 * np.median(cost):
            return cost.max() * self.time
        if self.discount.termination:
            return self.solve(cost)[1]
        return np.abs(self._from_anchors(self.solve(self._to_anchors(cost))[1], cost))


@njit(nogil=True)
def _sweep(
    states: Ints, indptr: Ints, source: Ints, probability: Vector, entering: Vector, away: Vector,
    mass: Vector,
) -> float:  # fmt: skip
    """One Gauss–Seidel sweep of the balance equations; the greatest relative change."""
    change = 0.0
    for s in states:
        inflow = entering[s]
        for e in range(indptr[s], indptr[s + 1]):
            inflow += probability[e] * mass[source[e]] * (source[e] != s)
        if inflow > 1e-290 and away[s] > 0:
            change = max(change, abs(1 - mass[s] * away[s] / inflow))
            mass[s] = inflow / away[s]
    return change
