"""Routing to two or three queues, and scheduling one server among them."""

import ctypes
import time
from collections import namedtuple
from functools import partial
from typing import Any

import numpy as np

import structmdp as sm
from benchmarks import peers
from benchmarks.case import OURS, Case, Clock, Goal

SERVICE = (1, 0.8, 0.6)
_STORM_SECONDS = 90


def _box(places: int, queues: int) -> tuple[Any, Any]:
    """The states, and a function that moves one queue by a job."""
    state = namedtuple("Queues", list("abc"[:queues]))

    def moved(s: Any, queue: int, by: int) -> Any:
        return state(*(np.clip(x + by * (k == queue), 0, places - 1) for k, x in enumerate(s)))

    return state(*[range(places)] * queues), moved


def routing(places: int, queues: int, load: float) -> sm.MDP:
    (states, moved), service = _box(places, queues), SERVICE[:queues]
    arrival = load * sum(service)
    rate = arrival + sum(service)

    def step(s: Any, chosen: int) -> Any:
        yield arrival / rate, moved(s, chosen, 1), sum(s)
        for k in range(queues):
            yield service[k] / rate, moved(s, k, -1), sum(s)

    return sm.build_vectorised(states, range(queues), step)


def scheduling(places: int, queues: int, load: float) -> sm.MDP:
    (states, moved), service = _box(places, queues), SERVICE[:queues]
    arrivals = [load * own / queues for own in service]
    rate = sum(arrivals) + 1

    def step(s: Any, chosen: int) -> Any:
        cost = sum((1 + k / 2) * x for k, x in enumerate(s))
        for k in range(queues):
            yield arrivals[k] / rate, moved(s, k, 1), cost
        yield service[chosen] / rate, moved(s, chosen, -1), cost
        yield (1 - service[chosen]) / rate, s, cost

    return sm.build_vectorised(states, range(queues), step)


def describe(
    make: Any, places: int, queues: int, load: float, discount: float | None, warm_up: bool
) -> peers.Problem:
    """The warm-up is large enough to compile the same methods."""
    model = make({2: 100, 3: 32}[queues] if warm_up else places, queues, load)
    ctypes.CDLL(None).malloc_trim(0)  # or the solve would reuse freed memory, and seem to need none
    return peers.Problem(model.transitions, model.cost.reshape(-1, queues), discount)


def storm(problem: peers.Problem, clock: Clock) -> float:
    clock.notes["cap, s"] = _STORM_SECONDS
    return peers.storm(problem, clock) if len(problem.cost) > 40_000 else 0  # it compiles nothing


def beside_a_tenth(tenth: Any, problem: peers.Problem, clock: Clock) -> Any:
    answer, seconds = peers.ours(problem, clock), time.perf_counter() - clock.solve_began

    def compared() -> float:
        smaller, times = tenth(len(problem.cost) < 10**6), []
        for _ in range(3):
            peers.ours(smaller, own := Clock())
            times.append(time.perf_counter() - own.solve_began)
        clock.notes["times 10⁵ states"] = seconds / float(np.median(times))
        return answer

    return compared


def _beside_storm(make: Any, queues: int, load: float) -> Case:
    places, lead = {2: (316, 20), 3: (46, 5)}[queues]
    return Case(
        f"{make.__name__}, {queues} queues, 10⁵ states, load {load}",
        partial(describe, make, places, queues, load, None),
        {OURS: peers.ours, "Storm": storm},
        [Goal("solve", "ratio", lead)],
        tol=2e-6,  # two answers, each within 1e-6
        seconds=_STORM_SECONDS,
        headline=make is routing and load == 0.95,
        gigabytes=5,
    )


def _million(make: Any, discount: float | None) -> Case:
    tenth, whole = (partial(describe, make, places, 2, 0.95, discount) for places in (316, 1000))
    criterion = f"discount {discount}" if discount else "average"
    return Case(
        f"{make.__name__}, 2 queues, 10⁶ states, {criterion}",
        whole,
        {OURS: partial(beside_a_tenth, tenth)},
        [Goal("times 10⁵ states", "at most", 20), Goal("peak", "at most", 2000)],
        gigabytes=5,
    )


CASES = [
    *(_beside_storm(make, queues, 0.95) for queues in (2, 3) for make in (routing, scheduling)),
    _beside_storm(routing, 2, 0.8),
    _beside_storm(scheduling, 3, 0.98),
    _million(routing, None),
    _million(scheduling, 0.9),
    _million(scheduling, 0.999),
]
