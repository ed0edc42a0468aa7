"""A queue of 5,000 places whose service rate is chosen near its arrival rate."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from benchmarks.case import OURS, Case, Goal
from benchmarks.peers import Problem, mdpsolver, ours, pymdptoolbox, storm


def describe(warm_up: bool) -> Problem:
    n, rates = 20 if warm_up else 5000, np.linspace(0.4, 0.5, 6)
    x, mu = np.repeat(np.arange(n), 6), np.tile(rates, n)
    chances = np.concatenate((np.full(6 * n, 0.49), mu, 0.51 - mu))
    targets = np.concatenate((np.minimum(x + 1, n - 1), np.maximum(x - 1, 0), x))
    matrix = sp.csr_array((chances, (np.tile(np.arange(6 * n), 3), targets)))
    return Problem(matrix, (x / 1000 + 100 * (mu - 0.4) ** 2).reshape(n, 6))


_ENTRIES = {
    OURS: ours,
    "Storm": storm,
    "mdpsolver, mpi": mdpsolver,
    "mdpsolver, pi": partial(mdpsolver, algorithm="pi"),
    "pymdptoolbox": pymdptoolbox,
}
CASES = [
    Case(
        "a slowly mixing queue",
        describe,
        _ENTRIES,
        [Goal("total", "ratio", 500)],
        answer=0.91427234,
        seconds=150,
        headline=True,
    )
]
