"""Whittle indices of dense random arms, and of a long age-of-information arm."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import structmdp as sm
from benchmarks.case import OURS, Case, Clock, Goal

SUCCESS = 0.7


def dense(n: int, warm_up: bool):
    n, rng = 100 if warm_up else n, np.random.default_rng(0)
    return [rng.dirichlet(np.ones(n), n) for _ in range(2)], rng.random((n, 2))


def ages(n: int, warm_up: bool):
    n = 100 if warm_up else n
    age = np.arange(n)
    older = sp.csr_array((np.ones(n), (age, np.minimum(age + 1, n - 1))), shape=(n, n))
    fresh = sp.csr_array((np.ones(n), (age, 0 * age)), shape=(n, n))
    return [older, SUCCESS * fresh + (1 - SUCCESS) * older], np.repeat(age + 1.0, 2).reshape(n, 2)


def age_indices(n: int) -> list[float]:
    """The closed form, in which the ages cut off by the cap enter as a geometric tail."""
    age, miss = np.minimum(np.arange(1, n + 1), n - 1), 1 - SUCCESS
    return (age + SUCCESS * age * (age - 1) / 2 - age * miss ** (n - age)).tolist()


def ours(arm, clock: Clock):
    model = sm.from_arrays(*arm)
    clock.built()
    return sm.whittle_indices(model).values


def markovianbandit(arm, clock: Clock):
    from markovianbandit import restless_bandit_from_P0P1_R0R1

    transitions, cost = arm
    matrices = [p.toarray() if sp.issparse(p) else p for p in transitions]
    model = restless_bandit_from_P0P1_R0R1(*matrices, *-cost.T)
    clock.built()
    return model.whittle_indices()


_BOTH = {OURS: ours, "markovianbandit": markovianbandit}
_case = partial(Case, gigabytes=6)
CASES = [
    *(
        _case(f"arms, dense, {n:,}", partial(dense, n), _BOTH, [Goal("total", "ratio", 2)])
        for n in (1000, 2000)
    ),
    _case(
        "arms, AoI, 2,000",
        partial(ages, 2000),
        _BOTH,
        [Goal("total", "ratio", 20)],
        answer=age_indices(2000),
    ),
    _case(
        "arms, AoI, 20,000",
        partial(ages, 20_000),
        {OURS: ours},  # the peer would need several dense matrices of 3.2 GB
        [Goal("peak", "at most", 500)],
        answer=age_indices(20_000),
    ),
]
