"""100,000 states, 10 actions and 5 uniform successors, under each criterion."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from benchmarks.case import Case, Goal
from benchmarks.peers import Problem, entries


def describe(discount: float | None, warm_up: bool) -> Problem:
    rng, n = np.random.default_rng(0), 500 if warm_up else 100_000
    chances, targets = rng.dirichlet(np.ones(5), 10 * n), rng.integers(n, size=50 * n)
    starts = np.arange(0, 50 * n + 1, 5, dtype=np.int32)
    matrix = sp.csr_array((chances.ravel(), targets.astype(np.int32), starts), (10 * n, n))
    matrix.sum_duplicates()
    return Problem(matrix, rng.random((n, 10)), discount)


CASES = [
    Case(
        f"random, {f'discount {discount}' if discount else 'average'}",
        partial(describe, discount),
        entries(discount is not None),
        [Goal("total", "ratio", 2), Goal("solve", "ratio", 2)],
        tol=2e-6,  # two answers, each within 1e-6
        seconds=30,
        headline=discount == 0.99,
    )
    for discount in (0.99, 0.999, None)
]
