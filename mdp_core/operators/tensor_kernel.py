"""The compiled walk over the tree of joint actions; `tensor_product` explains and plans it.

Partial expectations are passed by address: a sure move is then only another address into the
level above, and costs nothing.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from mdp_core.runtime.jit import NO_ALLOCATION, njit
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.simd import (
    WIDTH,
    floats,
    load,
    minimum,
    multiply_add,
    splat,
    store,
    transpose,
)

# Fused multiply-adds round less than the bracket allows for; nothing else is relaxed.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, **NO_ALLOCATION}

_BYTES = 8 * WIDTH  # of a vector

LEAST, FIRST_BEST, TABLE = range(3)


class TensorPlan(NamedTuple):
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


@njit(**_OPTIONS)
def _expect_lanes(
    plan: TensorPlan, first_row: int, source: int, target: int, tiles: int, turned_already: bool
) -> None:
    """One sparse product for each run of lanes.

    Eight runs at a time are turned on their side into `tiles`, where an outcome is one vector.
    They stay there for the next action on the same source.
    """
    lanes = plan.size[plan.lane_level]
    runs, step = plan.block[plan.lane_level] // lanes, 8 * lanes
    indptr, cost = plan.indptr[first_row:], plan.cost[first_row:]
    if min(runs, lanes) < WIDTH:
        for run in range(runs):
            x, y = floats(source + run * step), floats(target + run * step)
            for lane in range(lanes):
                total, k = cost[lane], uint64(indptr[lane])
                while k < uint64(indptr[lane + 1]):
                    total += plan.probability[k] * x[plan.successor[k]]
                    k += uint64(1)
                y[lane] = total
        return
    summed = tiles
    for group in range(0, runs, WIDTH):
        turned = tiles + (WIDTH + group) * step
        offset = min(group, runs - WIDTH) * step  # a last group overlaps the one before it
        for tile in range(0, 0 if turned_already else lanes, WIDTH):
            lane = min(tile, lanes - WIDTH)
            transpose(source + offset + 8 * lane, step, turned + _BYTES * lane, _BYTES)
        k = uint64(indptr[0])
        for lane in range(lanes):
            sums, end = splat(cost[lane]), uint64(indptr[lane + 1])
            while k < end:
                outcome = load(turned + _BYTES * plan.successor[k])
                sums = multiply_add(splat(plan.probability[k]), outcome, sums)
                k += uint64(1)
            store(summed + _BYTES * lane, sums)
        for tile in range(0, lanes, WIDTH):
            lane = min(tile, lanes - WIDTH)
            transpose(summed + _BYTES * lane, _BYTES, target + offset + 8 * lane, step)


@njit(forceinline=True, **_OPTIONS)
def _mixed(y: int, cost: float, p: float, x: int, q: float, z: int, at: int, lower: bool) -> Any:
    value = multiply_add(splat(p), load(x + at), splat(cost))
    if z:
        value = multiply_add(splat(q), load(z + at), value)
    return minimum(value, load(y + at)) if lower else value


@njit(forceinline=True, **_OPTIONS)
def _mix(y: int, cost: float, p: float, x: int, q: float, z: int, length: int, lower: bool) -> None:
    """Set the run at y to cost + p·x + q·z, or `lower` it to that. Address 0 stands for no z."""
    last = 8 * length - _BYTES
    if last < 0:
        while length:
            length -= 1
            value = cost + p * floats(x)[length] + (q * floats(z)[length] if z else 0.0)
            floats(y)[length] = min(value, floats(y)[length]) if lower else value
        return
    tail = _mixed(y, cost, p, x, q, z, last, lower)  # it overlaps the rest, so it is read first
    at = 0
    while at < last:
        store(y + at, _mixed(y, cost, p, x, q, z, at, lower))
        at += _BYTES
    store(y + last, tail)


@njit(forceinline=True, **_OPTIONS)
def _expect_runs(
    successor: Ints, probability: Vector, start: int, stop: int, source: int, target: int,
    length: int,
) -> tuple[float, int]:  # fmt: skip
    """The sum of the runs that some outcomes lead to, as a factor and an address."""
    p, x = probability[uint64(start)], source + 8 * length * successor[uint64(start)]
    for k in range(start + 1, stop):
        z = source + 8 * length * successor[uint64(k)]
        _mix(target, 0.0, p, x, probability[uint64(k)], z, length, False)
        p, x = 1.0, target
    return p, x


@njit(**_OPTIONS)
def _lower(plan: TensorPlan, parent: int, source: int, paid: float, out: int, spare: int) -> None:
    """The last level: lower the running minimum at `out` by each action under `parent`."""
    length, successor, probability = plan.block[-1], plan.successor, plan.probability
    for node in range(plan.first_child[parent], plan.first_child[parent + 1]):
        first_row = plan.node_row[node]
        for s in range(plan.size[-1]):
            row, y = uint64(first_row + s), out + 8 * length * s
            start, last = plan.indptr[row], plan.indptr[row + uint64(1)] - 1
            if last < start:
                continue
            cost, q = paid + plan.cost[row], probability[uint64(last)]
            z = source + 8 * length * successor[uint64(last)]
            if last == start:
                _mix(y, cost, q, z, 0.0, 0, length, True)
            else:
                p, x = _expect_runs(successor, probability, start, last, source, spare, length)
                _mix(y, cost, p, x, q, z, length, True)


@njit(**_OPTIONS)
def _record(
    plan: TensorPlan, mode: int, action: int, source: int, cost: float, at: int, here: Vector,
    out: Vector, policy: Ints, tie: float,
) -> None:  # fmt: skip
    """Note one action's values on a run of states: in the table, or in the policy if it is best."""
    x, length = floats(source), plan.block[-1]
    if mode == TABLE:
        y = floats(out.ctypes.data + 8 * (action * len(here) + at))
        for i in range(length):
            y[i] = cost + x[i]
    else:
        for i in range(length):
            s = uint64(at + i)
            is_best = cost + x[i] - here[s] <= out[s] + tie
            policy[s] = action if is_best and action < policy[s] else policy[s]


@njit(**_OPTIONS)
def _aligned(address: Any) -> Any:
    return -(-np.int64(address) // _BYTES) * _BYTES


def work_space(plan: TensorPlan) -> tuple[Vector, Ints, Vector]:
    """What one thread passes to `walk` as `scratch`, `stack` and `paid`."""
    levels = len(plan.size) + 1
    tiles = plan.block[plan.lane_level] + 2 * WIDTH * plan.size[plan.lane_level]
    scratch = np.empty(plan.block.sum() + WIDTH * levels + tiles)
    return scratch, np.empty((8, levels), dtype=np.int64), np.empty(levels)


@njit(**_OPTIONS)
def _walk(
    plan: TensorPlan, mode: int, task: int, h: Vector, here: Vector, out: Vector, policy: Ints,
    tie: float, scratch: Vector, stack: Ints, paid: Vector,
) -> None:  # fmt: skip
    """Visit every action and state of one task's block, which `here`, `out` and `policy` cover.

    LEAST lowers `out` to Th. FIRST_BEST lowers `policy` to the first action whose value less `here`
    is within `tie` of the residual in `out`. TABLE writes `out` as (actions, states).
    """
    levels, span = len(plan.size), plan.block[plan.lane_level]
    parent, source, at, buffer = stack[0], stack[1], stack[2], stack[3]
    first_state, stop_state, state, node = stack[4], stack[5], stack[6], stack[7]
    buffer[0] = _aligned(scratch.ctypes.data)
    for k in range(levels):
        buffer[k + 1] = _aligned(buffer[k] + 8 * plan.block[k])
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
            again = v > plan.first_child[parent[k]]
            _expect_lanes(plan, plan.node_row[v], source[k], buffer[k], buffer[levels], again)
            mean = buffer[k]
        else:
            row = plan.node_row[v] + state[k]
            cost += plan.cost[row]
            if cost == np.inf:
                continue
            outcomes = plan.successor, plan.probability, plan.indptr[row], plan.indptr[row + 1]
            mean = _expect_runs(*outcomes, source[k], buffer[k], plan.block[k])[1]
            offset += (state[k] - first_state[k]) * plan.block[k]
        if k == levels - 1:
            _record(plan, mode, plan.node_action[v], mean, cost, offset, here, out, policy, tie)
        elif k == levels - 2 and mode == LEAST:
            _lower(plan, v, mean, cost, out.ctypes.data + 8 * offset, buffer[k + 1])
        else:
            k += 1
            parent[k], source[k], at[k], paid[k] = v, mean, offset, cost
            state[k], node[k] = first_state[k], plan.first_child[v]


@njit(**_OPTIONS)
def _subtract(h: int, out: int, length: int, spare: int) -> tuple[float, float, float]:
    """Take h from `out`; return the least and the greatest difference, and the size of h."""
    minus, zero = splat(-1.0), splat(0.0)
    least = negated = size = splat(np.inf)
    whole = length // WIDTH * WIDTH
    for at in range(0, 8 * whole, _BYTES):
        here = load(h + at)
        change = multiply_add(minus, here, load(out + at))
        store(out + at, change)
        least, negated = minimum(least, change), minimum(negated, multiply_add(minus, change, zero))
        size = minimum(size, minimum(here, multiply_add(minus, here, zero)))
    store(spare, least)
    store(spare + _BYTES, negated)
    store(spare + 2 * _BYTES, size)
    lower, upper, large = np.inf, -np.inf, 0.0
    x, y, parts = floats(h), floats(out), floats(spare)
    for i in range(WIDTH):
        lower, upper = min(lower, parts[i]), max(upper, -parts[WIDTH + i])
        large = max(large, -parts[2 * WIDTH + i])
    for s in range(whole, length):
        y[s] -= x[s]
        lower, upper, large = min(lower, y[s]), max(upper, y[s]), max(large, abs(x[s]))
    return lower, upper, large


@njit(**_OPTIONS)
def _tasks(
    plan: TensorPlan, mode: int, residual: bool, first: int, start: int, stop: int, h: Vector,
    here: Vector, out: Vector, policy: Ints, tie: float, scratch: Vector, stack: Ints, paid: Vector,
) -> tuple[float, float, float]:  # fmt: skip
    """The one way in from Python, so that the walk compiles once. `out` starts at task `first`."""
    span = plan.block[plan.lane_level]
    lower, upper, size = np.inf, -np.inf, 0.0
    for task in range(start, stop):
        block = out[(task - first) * span :]
        for s in range(span if residual else 0):
            block[s] = np.inf
        _walk(plan, mode, task, h, here, block, policy, tie, scratch, stack, paid)
        if residual:
            old, new = np.int64(h.ctypes.data) + 8 * task * span, np.int64(block.ctypes.data)
            low, high, large = _subtract(old, new, span, stack[3, 0])
            lower, upper, size = min(lower, low), max(upper, high), max(size, large)
    return lower, upper, size


def walk(plan: TensorPlan, mode: int, task: int, *arrays: Any) -> None:
    _tasks(plan, mode, False, task, task, task + 1, *arrays)


def backup(
    start: int, stop: int, plan: TensorPlan, h: Vector, out: Vector, no_policy: Ints, *space: Any
) -> tuple[float, float, float]:
    """Write Th − h for a range of tasks; return its least and greatest entry, and h's size."""
    return _tasks(plan, LEAST, True, 0, start, stop, h, h, out, no_policy, 0.0, *space)


def lower_to(
    start: int, stop: int, plan: TensorPlan, h: Vector, out: Vector, no_policy: Ints, *space: Any
) -> None:
    _tasks(plan, LEAST, False, 0, start, stop, h, h, out, no_policy, 0.0, *space)


@njit(**_OPTIONS)
def advance(h: Vector, change: Vector, gain: float) -> None:
    for s in range(len(h)):
        h[s] += change[s] - gain
