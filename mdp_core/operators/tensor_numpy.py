"""`tensor_kernel` in plain NumPy: what runs without numba, and the kernel's test oracle.

It takes the same plan and the same arguments, and has no use for the work space.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.operators.tensor_kernel import FIRST_BEST, LEAST, TABLE, TensorPlan, work_space
from mdp_core.runtime.numbers import Ints, Vector

__all__ = ["FIRST_BEST", "LEAST", "TABLE", "advance", "backup", "lower_to", "walk", "work_space"]


def _action_values(
    plan: TensorPlan, task: int, level: int, parent: int, values: Vector, paid: Vector
) -> Iterator[tuple[int, Vector]]:
    """Each joint action below a node, with its c + γPh over the task's block."""
    if level == len(plan.size):
        yield int(plan.node_action[parent]), paid + values
        return
    size = plan.size[level]
    run = 1 if level == plan.lane_level else plan.block[level]
    first, count = 0, size
    if level < plan.lane_level:  # the task fixes this component's state
        first, count = task * len(paid) // run % size, 1
    held = len(values) // run if level < plan.lane_level else size  # a confined h has more
    by_state = values.reshape(-1, held, run).swapaxes(0, 1).reshape(held, -1)
    for node in range(plan.first_child[parent], plan.first_child[parent + 1]):
        row = plan.node_row[node] + first
        ends, cost = plan.indptr[row : row + count + 1], plan.cost[row : row + count]
        own = slice(ends[0], ends[-1])
        p = sp.csr_array(
            (plan.probability[own], plan.successor[own], ends - ends[0]), (count, held)
        )
        mean = (p @ by_state).reshape(count, -1, run).swapaxes(0, 1).reshape(-1)
        total = paid + cost if count == 1 else paid.reshape(-1, count, run) + cost[:, None]
        yield from _action_values(plan, task, level + 1, node, mean, total.reshape(-1))


def walk(
    plan: TensorPlan, mode: int, task: int, h: Vector, here: Vector, out: Vector, policy: Ints,
    tie: float, *_: Any,
) -> None:  # fmt: skip
    span = plan.block[plan.lane_level]
    for action, values in _action_values(plan, task, 0, 0, h, np.zeros(span)):
        if mode == LEAST:
            np.minimum(out, values, out=out)
        elif mode == FIRST_BEST:
            policy[(values - here <= out + tie) & (action < policy)] = action
        else:
            out[action * span : (action + 1) * span] = values


def lower_to(
    start: int, stop: int, plan: TensorPlan, h: Vector, out: Vector, no_policy: Ints, *_: Any
) -> None:
    blocks = out.reshape(-1, plan.block[plan.lane_level])
    for task in range(start, stop):
        walk(plan, LEAST, task, h, blocks[task], blocks[task], no_policy, 0.0)


def backup(
    start: int, stop: int, plan: TensorPlan, h: Vector, out: Vector, no_policy: Ints, *_: Any
) -> tuple[float, float, float]:
    span = plan.block[plan.lane_level]
    here, change = h[start * span : stop * span], out[start * span : stop * span]
    change.fill(np.inf)
    lower_to(start, stop, plan, h, out, no_policy)
    change -= here
    return float(change.min()), float(change.max()), float(np.abs(here).max())


def advance(h: Vector, change: Vector, gain: float) -> None:
    h += change - gain
