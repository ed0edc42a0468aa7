"""Bellman kernels on sparse rows.

Every sum subtracts first, Σ p·(h[next] − h[s]): when states rarely change, h dwarfs the gain. Each
comes with an allowance that covers its own rounding and that of the model's numbers.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numba import uint64

from mdp_core.model.mdp import MDP
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import EPS, Ints, Vector
from mdp_core.runtime.threads import in_parallel


class Choices(NamedTuple):
    """The rows of a run of states that begins at `first_state`: an MDP without its labels."""

    first_row: Ints
    row_action: Ints
    transitions: sp.csr_array
    cost: Vector
    first_state: int = 0

    @classmethod
    def of(cls, mdp: MDP) -> "Choices":
        return cls(mdp.first_row, mdp.row_action, mdp.transitions, mdp.cost)

    @classmethod
    def of_chain(cls, transitions: sp.csr_array, cost: Vector) -> "Choices":
        first_row = np.arange(len(cost) + 1, dtype=transitions.indptr.dtype)
        return cls(first_row, np.zeros(len(cost), dtype=np.int32), transitions, cost)

    @property
    def n_states(self) -> int:
        return len(self.first_row) - 1

    @property
    def row_state(self) -> Ints:
        return self.spread(self.first_state + np.arange(self.n_states))

    def spread(self, per_state: np.ndarray) -> np.ndarray:
        return np.repeat(per_state, np.diff(self.first_row))

    def argmin(self, per_row: np.ndarray) -> Ints:
        """Each state's first row of least value."""
        out = np.empty(self.n_states, dtype=np.int64)
        _argmin(self.first_row.astype(np.int64), per_row.astype(np.float64, copy=False), out)
        return out

    def rows_taken(self, policy: Ints) -> Ints:
        return np.flatnonzero(self.row_action == self.spread(policy))

    def flat(self) -> tuple[Ints, Ints, Ints, Vector]:
        p = self.transitions
        return self.first_row.astype(p.indptr.dtype, copy=False), p.indptr, p.indices, p.data


class Decisions(Protocol):
    """A model as policy iteration sees it."""

    def blocks(self) -> Iterable[Choices]: ...

    def follow(self, policy: Ints) -> tuple[sp.csr_array, Vector]:
        """The policy's transition matrix and costs."""


@dataclass
class OneBlock:
    rows: Choices

    def blocks(self) -> Iterable[Choices]:
        return [self.rows]

    def follow(self, policy: Ints) -> tuple[sp.csr_array, Vector]:
        taken = self.rows.rows_taken(policy)
        return self.rows.transitions[taken], self.rows.cost[taken]


@njit
def _argmin(first_row: Ints, per_row: Vector, out: Ints) -> None:
    for s in range(len(out)):
        least, best = np.inf, uint64(first_row[s])
        for row in range(uint64(first_row[s]), uint64(first_row[s + 1])):
            best = row if per_row[row] < least else best
            least = min(least, per_row[row])
        out[s] = best


@njit
def _leaving(
    first_row: Ints, indptr: Ints, successor: Ints, probability: Vector, first_state: int,
    out: Vector,
) -> None:  # fmt: skip
    for s in range(len(first_row) - 1):
        for row in range(first_row[s], first_row[s + 1]):
            away = 0.0
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                away += probability[k] * (successor[k] != first_state + s)
            out[row] = away


def leaving(rows: Choices) -> Vector:
    """Each row's chance of changing the state."""
    out = np.empty(len(rows.cost))
    _leaving(*rows.flat(), rows.first_state, out)
    return out


@njit(inline="always")
def _row(
    indptr: Ints, successor: Ints, probability: Vector, row: int, h: Vector, here: float
) -> tuple[float, float, float]:
    """The mean change in h, its mean size, and the relative rounding of a sum this long."""
    change = size = 0.0
    start, stop = uint64(indptr[row]), uint64(indptr[row + uint64(1)])
    for k in range(start, stop):
        term = probability[k] * (h[uint64(successor[k])] - here)
        change += term
        size += abs(term)
    return change, size, EPS * (4 + 0.5 * (stop - start))


@njit(nogil=True)
def _backup(
    start: int, stop: int, first_row: Ints, indptr: Ints, successor: Ints, probability: Vector,
    cost: Vector, factor: float, termination: float, h: Vector, lowest: float, out: Vector,
    chosen: Ints, alive: Ints,
) -> tuple[float, float, float]:  # fmt: skip
    lower, upper, rounding = np.inf, -np.inf, 0.0
    for s in range(uint64(start), uint64(stop)):
        here, last = h[s], uint64(chosen[s])
        change, size, error = _row(indptr, successor, probability, last, h, here)
        last_q = cost[last] + factor * change
        last_allowance = error * (abs(cost[last]) + factor * size)
        # An action that loses to the last one even if it leads to the lowest h needs no sum.
        drop = factor * (lowest - here)
        dearest = last_q - drop + 4 * (last_allowance + EPS * (abs(last_q) - drop))
        count = uint64(0)
        for row in range(uint64(first_row[s]), uint64(first_row[s + uint64(1)])):
            alive[count] = row
            count += uint64(cost[row] <= dearest or row == last)
        best, slack, best_row, least = np.inf, 0.0, last, np.inf
        for k in range(count):
            row, q, allowance = uint64(alive[k]), last_q, last_allowance
            if row != last:
                change, size, error = _row(indptr, successor, probability, row, h, here)
                q, allowance = cost[row] + factor * change, error * (abs(cost[row]) + factor * size)
            least = min(least, q - allowance)
            better = q + allowance < best - slack  # a tie stays with the earlier action
            best_row = row if better else best_row
            slack = allowance if better else slack
            best = q if better else best
        lost = termination * here
        out[s], chosen[s] = best - lost, best_row
        lower = min(lower, least - lost - 2 * EPS * abs(lost))
        upper = max(upper, best + slack - lost + 2 * EPS * abs(lost))
        rounding = max(rounding, slack + EPS * (2 * abs(lost) + abs(here)))
    return lower, upper, rounding


def backup(
    rows: Choices, discount: Discount, h: Vector, out: Vector, chosen: Ints, most_rows: int
) -> Bracket:
    """Write Th − h into `out`, and return bounds on it. `chosen` moves to the best rows."""
    arrays = (*rows.flat(), rows.cost, *discount, h, h.min(), out, chosen)

    def run(start: int, stop: int) -> tuple[float, float, float]:
        return _backup(start, stop, *arrays, np.empty(most_rows + 16, dtype=np.int64))

    lower, upper, rounding = zip(*in_parallel(run, len(out), rows.transitions.nnz), strict=True)
    return Bracket(min(lower), max(upper), max(rounding))


@njit(nogil=True)
def _residuals(
    first_row: Ints, indptr: Ints, successor: Ints, probability: Vector, cost: Vector,
    first_state: int, factor: float, termination: float, h: Vector, out: Vector, allowance: Vector,
) -> None:  # fmt: skip
    for s in range(len(first_row) - 1):
        here = h[first_state + s]
        for row in range(uint64(first_row[s]), uint64(first_row[s + 1])):
            change, size, error = _row(indptr, successor, probability, row, h, here)
            out[row] = cost[row] + factor * change - termination * here
            allowance[row] = error * (abs(cost[row]) + factor * size + termination * abs(here))


def residuals(rows: Choices, discount: Discount, h: Vector) -> tuple[Vector, Vector]:
    """For each row, c + γPh − h and a bound on its rounding error."""
    out, allowance = np.empty(len(rows.cost)), np.empty(len(rows.cost))
    _residuals(*rows.flat(), rows.cost, rows.first_state, *discount, h, out, allowance)
    return out, allowance
