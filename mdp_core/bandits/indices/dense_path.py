"""Follow the optimal policy of a dense arm by rank-one updates.

This is the method of Gast, Gaujal and Khun ("Testing indexability and computing Whittle and
Gittins index in subcubic time"), written as a simplex tableau so that it takes any number of
actions. Updates are gathered and applied in blocks, as matrix products.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

BLOCK = 48
# Beyond this, a policy is close to multichain and the updates lose too many digits.
LARGEST = 1e5


class Degenerate(Exception):
    """Gain and bias, in floating point, do not decide the next step."""


def _less(y: np.ndarray, x: np.ndarray, matrix: np.ndarray, trans: int = 0) -> np.ndarray:
    """y - x @ matrix, in SciPy's BLAS: NumPy has its own threads, and the two would compete."""
    return blas.dgemv(-1.0, matrix.T, x, 1.0, y, trans=trans) if x.size else y.copy()


class Tableau:
    """The advantage of each unused row, `constant + charge * slope`, kept up as rows switch."""

    def __init__(
        self,
        transitions: sparse.csr_array,
        row_state: np.ndarray,
        cost: np.ndarray,
        weight: np.ndarray,
        policy: np.ndarray,
        discount: float,
    ) -> None:
        self.policy = policy.copy()
        self.unused = np.setdiff1d(np.arange(cost.size), policy)
        self.state = row_state[self.unused]

        def equations(rows: np.ndarray) -> np.ndarray:
            """Transposed rows of I - discount * P, with the gain as the unknown of state 0."""
            matrix = transitions[rows].toarray()
            matrix *= -discount
            matrix[np.arange(rows.size), row_state[rows]] += 1
            matrix[:, 0] = 1
            return matrix.T

        basis = equations(policy)
        norm = lapack.dlange("1", basis)
        lu, pivots, singular = lapack.dgetrf(basis, overwrite_a=True)
        if singular or lapack.dgecon(lu, norm)[0] * LARGEST * policy.size < 1:
            raise Degenerate
        self.table = lapack.dgetrs(lu, pivots, equations(self.unused), overwrite_b=True)[0].T
        self.constant = _less(cost[self.unused], cost[policy], self.table, trans=1)
        self.slope = _less(weight[self.unused], weight[policy], self.table, trans=1)
        self.size = blas.dasum(self.table.ravel()) / self.unused.size
        self.cost_size = np.abs(cost).max()
        self.columns = np.empty((BLOCK, self.unused.size))
        self.lines = np.empty((BLOCK, policy.size))
        self.pending = 0

    def switch(self, r: int) -> int:
        """Bring the r-th unused row into the policy, and return its number in the model."""
        s, k = self.state[r], self.pending
        column = _less(self.table[:, s], self.lines[:k, s], self.columns[:k])
        line = _less(self.table[r], self.columns[:k, r], self.lines[:k])
        pivot = line[s]
        growth = max(column.max(), -column.min(), 1) / max(pivot, 1e-300)
        if growth > LARGEST:
            raise Degenerate
        self.size = max(self.size, growth)
        column[r] += 1
        line[s] -= 1
        column /= pivot
        self.constant -= self.constant[r] * column
        self.slope -= self.slope[r] * column
        self.columns[k], self.lines[k] = column, line
        self.pending = (k + 1) % BLOCK
        if not self.pending:
            blas.dgemm(
                -1.0, self.lines.T, self.columns.T, 1.0, self.table.T, trans_b=1, overwrite_c=1
            )
        self.policy[s], self.unused[r] = self.unused[r], self.policy[s]
        return int(self.policy[s])

    def settle(self, charge: float, noise: float) -> None:
        """Policy iteration, one row at a time, at a charge that may be -inf."""
        for _ in range(20 * self.unused.size + 20):
            if np.isfinite(charge):
                value, size = self.constant + charge * self.slope, self.cost_size + abs(charge)
            else:
                flat = np.abs(self.slope) <= noise * self.size
                value, size = np.where(flat, self.constant / self.cost_size, -self.slope), 1
            r = int(value.argmin())
            if value[r] >= -noise * self.size * size:
                return
            self.switch(r)
        raise Degenerate

    def next_root(self, noise: float) -> tuple[int, float, float] | None:
        """The row that is first to become better as the charge rises, the charge and its error."""
        noise *= self.size
        falling = (self.slope <= noise).nonzero()[0]
        if falling.size and self.slope[falling].max() >= -noise:
            flat = self.slope[falling] >= -noise
            if np.abs(self.constant[falling[flat]]).min() <= noise * self.cost_size:
                raise Degenerate
            falling = falling[~flat]
        if not falling.size:
            return None
        roots = self.constant[falling] / -self.slope[falling]
        first = roots.argmin()
        r, root = int(falling[first]), float(roots[first])
        return r, root, noise * (self.cost_size + abs(root)) / -self.slope[r]
