"""Van der Vorst's Bi-CGSTAB.

SciPy's takes its products from the threaded BLAS, whose threads wait for one another on a busy
machine, and make a small solve many times slower.
"""

from collections.abc import Callable

import numpy as np

from mdp_core.runtime.numbers import Vector


def dot(a: Vector, b: Vector) -> np.float64:
    return np.einsum("i,i", a, b)


def bicgstab(
    apply: Callable[[Vector], Vector], b: Vector, reduction: float, steps: int
) -> tuple[Vector, float]:
    """An x with apply(x) near b, and the share of b's length that is left, by its own count."""
    x, r, direction = np.zeros(len(b)), b.copy(), b.copy()
    whole = left = rho = dot(b, b)
    with np.errstate(all="ignore"):
        for _ in range(steps if whole else 0):
            image = apply(direction)
            alpha = rho / dot(b, image)
            if not np.isfinite(alpha):
                break
            x += alpha * direction
            r -= alpha * image
            if not (left := dot(r, r)) > reduction**2 * whole:
                break
            t = apply(r)
            omega = dot(t, r) / dot(t, t)
            if not 0 < abs(omega) < np.inf:
                break
            x += omega * r
            r -= omega * t
            if not (left := dot(r, r)) > reduction**2 * whole:
                break
            before, rho = rho, dot(b, r)
            direction -= omega * image
            direction *= rho / before * alpha / omega
            direction += r
        return x, float(np.sqrt(left / whole)) if whole else 0.0
