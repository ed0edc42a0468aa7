"""SciPy's Bi-CGSTAB (van der Vorst, "Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG
for the solution of nonsymmetric linear systems"), on one thread of the BLAS."""

from collections.abc import Callable

import numpy as np

from mdp_core.runtime.numbers import Vector
from mdp_core.runtime.threads import one_blas_thread


def dot(a: Vector, b: Vector) -> np.float64:
    """Not by the BLAS, whose sum depends on its number of threads."""
    return np.einsum("i,i", a, b)


def bicgstab(
    apply: Callable[[Vector], Vector], b: Vector, reduction: float, steps: int
) -> tuple[Vector, float]:
    """An x with apply(x) near b, and the share of b's length that is left, or `reduction` if that
    was reached."""
    from scipy.sparse import linalg

    matrix = linalg.LinearOperator((len(b), len(b)), apply, dtype=np.float64)
    with one_blas_thread(), np.errstate(all="ignore"):
        b = b / (scale := np.abs(b).max() or 1.0)  # SciPy's tests of breakdown are absolute
        x, failed = linalg.bicgstab(matrix, b, rtol=reduction, maxiter=steps)
        left = np.linalg.norm(b - apply(x)) / np.linalg.norm(b) if failed else reduction
        return x * scale, float(left)
