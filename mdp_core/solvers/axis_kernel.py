"""The compiled walk over the tree of joint actions; `axes` explains the levels and plans them.

Partial expectations are passed by address: a sure move is then only another address into the
level above, and costs nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from mdp_core.model.numbers import Ints, Vector

# Fused multiply-adds round less than the bracket allows for; nothing else is relaxed.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "fastmath": {"contract"}, "_nrt": False}

LEAST, FIRST_BEST, TABLE = range(3)


class Plan(NamedTuple):
    """Under node v of level k, state s has row `node_row[v] + s` and yields `block[k]` values."""

    lane_level: int
    size: Ints
    block: Ints
    first_child: Ints
    node_row: Ints
    node_action: Ints
    indptr: Ints
    successor: Ints
    probability: Vector
    cost: Vector


@intrinsic
def _floats(context: Any, address: Any) -> Any:
    pointer = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(types.int64), generate


@njit(**_OPTIONS)
def _expect_lanes(plan: Plan, first_row: int, source: int, target: int) -> None:
    """One sparse product for each run of lanes, four runs at a time to share the indices."""
    lanes = plan.size[plan.lane_level]
    runs = plan.block[plan.lane_level] // lanes
    for run in range(0, runs, 4):
        x, y = _floats(source + 8 * run * lanes), _floats(target + 8 * run * lanes)
        last = (runs - 1 - run) * lanes  # the final group may repeat its last run
        b, c, d = min(lanes, last), min(2 * lanes, last), min(3 * lanes, last)
        k = np.uint64(plan.indptr[first_row])
        for lane in range(lanes):
            row = np.uint64(first_row + lane)
            qa = qb = qc = qd = plan.cost[row]
            end = np.uint64(plan.indptr[row + np.uint64(1)])
            while k < end:
                j, p = plan.successor[k], plan.probability[k]
                qa += p * x[j]
                qb += p * x[j + b]
                qc += p * x[j + c]
                qd += p * x[j + d]
                k += np.uint64(1)
            y[lane], y[lane + b], y[lane + c], y[lane + d] = qa, qb, qc, qd


@njit(inline="always", **_OPTIONS)
def _expect_runs(plan: Plan, row: int, source: int, target: int, length: int) -> int:
    """The address of the mean of the runs that `row` leads to; `target`, if it must be summed."""
    start, stop = plan.indptr[row], plan.indptr[row + 1]
    first = source + 8 * length * plan.successor[start]
    if stop - start == 1:
        return first
    y, p, x = _floats(target), plan.probability[start], _floats(first)
    q, z = plan.probability[start + 1], _floats(source + 8 * length * plan.successor[start + 1])
    for i in range(length):
        y[i] = p * x[i] + q * z[i]
    for k in range(start + 2, stop):
        p, x = plan.probability[k], _floats(source + 8 * length * plan.successor[k])
        for i in range(length):
            y[i] += p * x[i]
    return target


@njit(**_OPTIONS)
def _lower(plan: Plan, parent: int, source: int, paid: float, out: int, spare: int) -> None:
    """The last level: lower the running minimum at `out` by each action under `parent`."""
    length = plan.block[-1]
    for s in range(plan.size[-1]):
        y = _floats(out + 8 * length * s)
        for node in range(plan.first_child[parent], plan.first_child[parent + 1]):
            row = plan.node_row[node] + s
            start, cost = plan.indptr[row], paid + plan.cost[row]
            if plan.indptr[row + 1] - start == 2:
                p, x = plan.probability[start], _floats(source + 8 * length * plan.successor[start])
                q = plan.probability[start + 1]
                z = _floats(source + 8 * length * plan.successor[start + 1])
                for i in range(length):
                    value = cost + p * x[i] + q * z[i]
                    y[i] = value if value < y[i] else y[i]
            elif cost < np.inf:
                x = _floats(_expect_runs(plan, row, source, spare, length))
                for i in range(length):
                    value = cost + x[i]
                    y[i] = value if value < y[i] else y[i]


@njit(**_OPTIONS)
def _record(
    plan: Plan, mode: int, action: int, source: int, cost: float, at: int, here: Vector,
    out: Vector, policy: Ints, tie: float,
) -> None:  # fmt: skip
    """Note one action's values on a run of states: in the table, or in the policy if it is best."""
    x, length = _floats(source), plan.block[-1]
    if mode == TABLE:
        y = _floats(out.ctypes.data + 8 * (action * len(here) + at))
        for i in range(length):
            y[i] = cost + x[i]
    else:
        for i in range(length):
            s = np.uint64(at + i)
            is_best = cost + x[i] - here[s] <= out[s] + tie
            policy[s] = action if is_best and action < policy[s] else policy[s]


@njit(**_OPTIONS)
def walk(
    plan: Plan, mode: int, task: int, h: Vector, out: Vector, policy: Ints, tie: float,
    scratch: Vector, stack: Ints, paid: Vector,
) -> None:  # fmt: skip
    """Visit every action in every state of one task's block, which `out` and `policy` cover.

    LEAST lowers `out` to Th. FIRST_BEST lowers `policy` to the first action within `tie` of the
    residual in `out`. TABLE writes `out` as (actions, states). `stack` and `paid` are work space.
    """
    levels, span = len(plan.size), plan.block[plan.lane_level]
    here = h[task * span : (task + 1) * span]
    parent, source, at, buffer = stack[0], stack[1], stack[2], stack[3]
    first_state, stop_state, state, node = stack[4], stack[5], stack[6], stack[7]
    buffer[0] = scratch.ctypes.data
    for k in range(levels):
        buffer[k + 1] = buffer[k] + 8 * plan.block[k]
        first_state[k], stop_state[k] = 0, 1 if k == plan.lane_level else plan.size[k]
        if k < plan.lane_level:
            first_state[k] = task * span // plan.block[k] % plan.size[k]
            stop_state[k] = first_state[k] + 1
    k, parent[0], source[0], at[0], paid[0] = 0, 0, h.ctypes.data, 0, 0.0
    state[0], node[0] = first_state[0], plan.first_child[0]
    while k >= 0:
        if node[k] == plan.first_child[parent[k] + 1]:
            state[k], node[k] = state[k] + 1, plan.first_child[parent[k]]
            if state[k] == stop_state[k]:
                k -= 1
                continue
        v, cost, offset = node[k], paid[k], at[k]
        node[k] += 1
        if k == plan.lane_level:
            _expect_lanes(plan, plan.node_row[v], source[k], buffer[k])
            mean = buffer[k]
        else:
            row = plan.node_row[v] + state[k]
            cost += plan.cost[row]
            if cost == np.inf:
                continue
            mean = _expect_runs(plan, row, source[k], buffer[k], plan.block[k])
            offset += (state[k] - first_state[k]) * plan.block[k]
        if k == levels - 1:
            _record(plan, mode, plan.node_action[v], mean, cost, offset, here, out, policy, tie)
        elif k == levels - 2 and mode == LEAST:
            _lower(plan, v, mean, cost, out.ctypes.data + 8 * offset, buffer[k + 1])
        else:
            k += 1
            parent[k], source[k], at[k], paid[k] = v, mean, offset, cost
            state[k], node[k] = first_state[k], plan.first_child[v]


@njit(cache=True, nogil=True, fastmath={"nnan", "nsz"})  # so that the minima vectorise
def _subtract(h: Vector, out: Vector) -> tuple[float, float, float]:
    lower, upper, size = np.inf, -np.inf, 0.0
    for s in range(len(h)):
        out[s] = change = out[s] - h[s]
        lower = change if change < lower else lower
        upper = change if change > upper else upper
        size = abs(h[s]) if abs(h[s]) > size else size
    return lower, upper, size


@njit(cache=True, nogil=True)
def backup(
    start: int, stop: int, plan: Plan, h: Vector, out: Vector, no_policy: Ints, scratch: Vector,
    stack: Ints, paid: Vector,
) -> tuple[float, float, float]:  # fmt: skip
    """Write Th − h for a range of tasks; return its least and greatest entry, and h's size."""
    span = plan.block[plan.lane_level]
    lower, upper, size = np.inf, -np.inf, 0.0
    for task in range(start, stop):
        block = out[task * span : (task + 1) * span]
        block[:] = np.inf
        walk(plan, np.int64(LEAST), task, h, block, no_policy, 0.0, scratch, stack, paid)
        low, high, large = _subtract(h[task * span : (task + 1) * span], block)
        lower, upper, size = min(lower, low), max(upper, high), max(size, large)
    return lower, upper, size
