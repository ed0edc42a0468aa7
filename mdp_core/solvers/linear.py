"""Sparse linear systems: LU where it will not fill in, Krylov steps where it would."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.model.limits import fits_in_memory
from mdp_core.model.numbers import Vector

_ALWAYS_DIRECT = 400  # unknowns
_KRYLOV_REDUCTION = 1e-9  # of the residual in one solve; the caller refines


def envelope_width(matrix: sp.csr_array) -> float:
    """The mean band that elimination fills, with hubs (the target of a reset) put last."""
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


class LinearSystem:
    """Solves with one matrix, or its transpose, many times. Answers are approximate."""

    def __init__(self, matrix: sp.csr_array, band: int):
        """`band` is how far the entries lie from the diagonal, a few dense columns apart."""
        self.matrix = matrix
        n = matrix.shape[0]
        narrow = 3 * np.sqrt(n)  # a chain or a plane, not a random graph
        self._width = 0.0 if n <= _ALWAYS_DIRECT or band <= narrow else envelope_width(matrix)
        self.direct = self._width <= narrow
        self._factors: Any = None

    def solve(self, b: Vector, reduction: float = 0, *, transposed: bool = False) -> Vector:
        """The solution; nan if the matrix is singular in floating point.

        Krylov steps may stop at this `reduction` of the residual.
        """
        from scipy.sparse.linalg import splu

        scale = np.abs(b).max(initial=0)
        if not 0 < scale < np.inf:
            return b * 0
        if not self.direct:
            matrix = self.matrix.T if transposed else self.matrix
            x = self._krylov(matrix, b / scale, min(max(reduction, _KRYLOV_REDUCTION), 1e-3))
            if x is not None:
                return x * scale
            self.direct = True
        if self._factors is None:
            try:
                self._factors = splu(sp.csc_array(self.matrix), relax=1, panel_size=4)
            except RuntimeError:
                return np.full(len(b), np.nan)
        return self._factors.solve(b, "T" if transposed else "N")

    def _krylov(self, matrix: Any, b: Vector, rtol: float) -> Vector | None:
        """None if iteration crawls and LU is affordable after all."""
        from scipy.sparse.linalg import bicgstab, lgmres

        n = len(b)
        can_factor = n * self._width**2 < 1e12 and fits_in_memory(30 * n * self._width)
        # Iterate for about as long as the factorisation would take.
        steps = int(np.clip(n * self._width**2 / (100 * matrix.nnz), 60, 5000))

        def left(x: Vector) -> float:
            return float(np.linalg.norm(b - matrix @ x) / np.linalg.norm(b))

        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            x = bicgstab(matrix, b, rtol=rtol, maxiter=min(steps, 500))[0]
            if not left(x) < max(1e-6, 2 * rtol):  # it breaks down on nearly deterministic chains
                start = x if left(x) < 1 else None
                x = lgmres(matrix, b, start, rtol=rtol, maxiter=steps // 20)[0]
        return None if can_factor and not left(x) < max(1e-4, 2 * rtol) else x
