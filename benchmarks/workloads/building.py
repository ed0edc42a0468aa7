"""A million states from a step function: two ages of up to 1,000, and one channel."""

from typing import Any, NamedTuple

import numpy as np

import structmdp as sm
from benchmarks.case import OURS, Case, Clock, Goal


class Ages(NamedTuple):
    first: Any
    second: Any


def _step(cap: int, least: Any) -> Any:
    def step(s: Ages, served: int) -> Any:
        first, second = least(s.first + 1, cap), least(s.second + 1, cap)
        cost = s.first + s.second
        yield 0.7, Ages(first, 1) if served else Ages(1, second), cost
        yield 0.3, Ages(first, second), cost

    return step


def plain(cap: int, clock: Clock) -> int:
    return sm.build(Ages(1, 1), [0, 1], _step(cap, min)).n_states


def vectorised(cap: int, clock: Clock) -> int:
    ages = range(1, cap + 1)
    return sm.build_vectorised(Ages(ages, ages), [0, 1], _step(cap, np.minimum)).n_states


CASES = [
    Case(
        f"building a million states, {entry.__name__}",
        lambda warm_up: 10 if warm_up else 1000,
        {OURS: entry},
        [Goal("total", "at most", seconds)],
        answer=10**6,
    )
    for entry, seconds in ((plain, 10), (vectorised, 1))
]
