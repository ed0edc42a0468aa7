"""One backup of `costly-channels` with 7 users on one thread, beside what the machine can do."""

import time
from typing import Any

import numpy as np

import structmdp as sm
from benchmarks.case import OURS, Case, Clock, Goal
from mdp_core.operators.bracket import AVERAGE
from mdp_core.operators.tensor_product import AxisSweep


def _best_seconds(work: Any) -> float:
    times = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def backup(model: sm.Coupled, clock: Clock) -> float:
    sweep, h, out = AxisSweep(model, AVERAGE), np.zeros(model.n_states), np.ones(model.n_states)
    h += 1
    seconds = _best_seconds(lambda: sweep.backup(h, out=out))
    pairs, square = model.n_states * model.n_actions, np.ones((1000, 1000))
    # A joint action with k transmissions is a sum of 2^k products, then one comparison.
    products = model.n_states * (2 ** np.count_nonzero(model.action_table, axis=1)).sum()
    peak = 1000**3 / _best_seconds(lambda: square @ square)
    bandwidth = 2 * h.nbytes / _best_seconds(lambda: np.copyto(h, out))
    clock.notes |= {
        "ns per state-action": 1e9 * seconds / pairs,
        "% of the multiply-add rate of a dense matrix product": 100 * products / seconds / peak,
        "GB/s that a copy moves": bandwidth / 1e9,
        "% of that which streaming the joint matrix at this rate would take": (
            100 * 12 * products / seconds / bandwidth
        ),
    }
    return out[0]


CASES = [
    Case(
        "the coupled kernel",
        lambda warm_up: sm.builtin("costly-channels")(users=3 if warm_up else 7),
        {OURS: backup},
        [Goal("ns per state-action", "at most", 2.4)],
        answer=7,  # with h constant, the residual at ages 1 is the holding cost of idling
        threads={OURS: 1},
    )
]
