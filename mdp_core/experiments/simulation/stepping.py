"""Compiled stepping of many arms: all at once in a slot, or one at a time in continuous time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64

from mdp_core.bandits.policies.kernels import Packing, Rule, Scratch, random_bits, schedule
from mdp_core.runtime.jit import NO_ALLOCATION, njit
from mdp_core.runtime.numbers import Ints

ARM_BITS = 32  # of a key in line
ARMS = (1 << ARM_BITS) - 1


class Arms(NamedTuple):
    """Every arm's rows, end to end. Arm k's state s is line `offset[k] + s` of `row`."""

    offset: np.ndarray
    row: np.ndarray  # (lines, actions); -1 where not allowed
    indptr: np.ndarray
    successor: np.ndarray
    cumulative: np.ndarray  # chances; in continuous time, the rates of leaving
    cost: np.ndarray


class Supply(NamedTuple):
    """The shared state. Its rows are by value, and by use unless it ignores that.

    Where there is none its arrays are empty: a None would have every kernel compiled twice.
    """

    own: np.ndarray  # how many states each arm has at one value
    first_row: np.ndarray
    code: np.ndarray  # of each row's use; empty if that is ignored
    first_action: np.ndarray  # by arm, into the next
    action_code: np.ndarray  # what an action adds to the code
    indptr: np.ndarray
    successor: np.ndarray
    cumulative: np.ndarray


class Ticks(NamedTuple):
    """One Poisson clock for all the arms. Each has a band of its own, as wide as its greatest rate
    at rest; then come bands of the width `extra`, one for each arm that the budgets can hold."""

    edges: np.ndarray  # of the arms' own bands
    guide: np.ndarray  # the band at each of so many even steps
    extra: float
    rate: float
    draws: np.ndarray  # by row: whether it uses a budget
    order: np.ndarray  # the arms that hold the further bands


class RankRule(NamedTuple):
    """A rule under which the first `room` arms by rank are served, each by its best column."""

    rank: np.ndarray  # by line of the rule's tables
    column: np.ndarray
    room: int


class JointNumbering(NamedTuple):
    """How a table's numbers of joint states and actions are those of the arms."""

    own: np.ndarray  # how many states each arm has at one shared value
    actions: np.ndarray  # (joint actions, arms)
    fits: np.ndarray  # (shared values, joint actions): whether it keeps the budgets


class Slots(NamedTuple):
    """Each slot's random numbers, and its weight in the `tally` of the rows played. `played` gets
    the rows themselves: of each slot, or of the last if it has only one line."""

    uniform: np.ndarray
    weights: np.ndarray
    costs: np.ndarray
    tally: np.ndarray
    played: np.ndarray


@njit(forceinline=True)
def _entry(indptr: np.ndarray, cumulative: np.ndarray, row: int, level: float) -> int:
    low, size = indptr[row], indptr[row + 1] - indptr[row]
    while size > 1:
        half = size >> 1
        low += half * (level >= cumulative[low + half - 1])
        size -= half
    return low


@njit(wraps=True, **NO_ALLOCATION)
def _share(supply: Supply, states: np.ndarray, actions: np.ndarray, uniform: float) -> None:
    value, code = states[0] // supply.own[0], 0
    row = supply.first_row[value]
    if supply.code.size:
        for k in range(states.size):
            code += supply.action_code[supply.first_action[k] + actions[k]]
        while row + 1 < supply.first_row[value + 1] and supply.code[row] != code:
            row += 1
    change = supply.successor[_entry(supply.indptr, supply.cumulative, row, uniform)] - value
    for k in range(states.size):
        states[k] += change * supply.own[k]


@njit(**NO_ALLOCATION)
def move(
    arms: Arms, supply: Supply, states: np.ndarray, actions: np.ndarray,
    uniform: np.ndarray, tally: np.ndarray, weight: float, played: np.ndarray,
) -> float:  # fmt: skip
    """Step each arm, and then the shared value, by a uniform number of its own. Return the slot's
    cost, or nan if an action is not allowed."""
    offset, row, indptr, successor, cumulative, cost = arms
    total = 0.0
    for k in range(states.size):
        r = row[offset[k] + states[k], actions[k]]
        if r < 0:
            return np.nan
        total += cost[r]
        tally[r] += weight
        played[k] = r
        states[k] = successor[_entry(indptr, cumulative, r, uniform[k])]
    if supply.own.size:
        _share(supply, states, actions, uniform[states.size])
    return total


@njit(nogil=True, **NO_ALLOCATION)
def run(
    arms: Arms, supply: Supply, rule: Rule, scratch: Scratch, matching: np.ndarray | None,
    packing: Packing | None, states: np.ndarray, slots: Slots,
) -> bool:  # fmt: skip
    """Schedule and step. Return whether the exact budgets were always met."""
    uniform, weights, costs, tally, played = slots
    for t in range(costs.size):
        if not schedule(rule, scratch, matching, packing, states, scratch.actions):
            return False
        rows = played[min(t, len(played) - 1)]
        costs[t] = move(arms, supply, states, scratch.actions, uniform[t], tally, weights[t], rows)
    return True


@njit(**NO_ALLOCATION)
def count(
    arms: Arms, states: np.ndarray, actions: np.ndarray, tally: np.ndarray, weight: float
) -> float:
    """The cost per unit of time, or nan if an action is not allowed."""
    total = 0.0
    for k in range(states.size):
        r = arms.row[arms.offset[k] + states[k], actions[k]]
        if r < 0:
            return np.nan
        total += arms.cost[r]
        tally[r] += weight
    return total


@njit(**NO_ALLOCATION)
def enlist(arms: Arms, ticks: Ticks, states: np.ndarray, actions: np.ndarray) -> int:
    """Put the arms that use a budget in `order`, and count them."""
    busy = 0
    for k in range(states.size):
        ticks.order[busy] = k
        busy += ticks.draws[arms.row[arms.offset[k] + states[k], actions[k]]]
    return busy


@njit(forceinline=True)
def _band(ticks: Ticks, uniform: float) -> tuple[int, int, float]:
    """The arm whose own band is hit, or else -1 and the further band; and where in the band."""
    edges, x = ticks.edges, uniform * ticks.rate
    if x >= edges[-1]:
        further = int((x - edges[-1]) / ticks.extra)
        return -1, further, max(x - edges[-1] - further * ticks.extra, 0.0)
    k = ticks.guide[int(uniform * ticks.guide.size)]
    while x >= edges[k + 1]:
        k += 1
    return k, -1, x - edges[k]


@njit(forceinline=True)
def _fire(arms: Arms, states: np.ndarray, k: int, action: int, level: float) -> bool:
    r = arms.row[arms.offset[k] + states[k], action]
    if level >= arms.cumulative[arms.indptr[r + 1] - 1]:
        return False
    states[k] = arms.successor[_entry(arms.indptr, arms.cumulative, r, level)]
    return True


@njit(**NO_ALLOCATION)
def tick(
    arms: Arms, ticks: Ticks, states: np.ndarray, actions: np.ndarray, busy: int, uniform: float
) -> bool:
    """Return whether an arm has moved."""
    k, further, level = _band(ticks, uniform)
    if further >= busy:
        return False
    if k < 0:
        k = ticks.order[further]
        level += ticks.edges[k + 1] - ticks.edges[k]
    return _fire(arms, states, k, actions[k], level)


@njit(nogil=True, **NO_ALLOCATION)
def run_ticks(
    arms: Arms, ticks: Ticks, rule: Rule, scratch: Scratch, matching: np.ndarray | None,
    packing: Packing | None, states: np.ndarray, slots: Slots,
) -> bool:  # fmt: skip
    """As `run`. A slot has a tick for each arm, and its first number says at which it is costed."""
    uniform, weights, costs, tally, _ = slots
    actions, busy, stale = scratch.actions, 0, True
    for t in range(costs.size):
        for i in range(states.size):
            if stale or rule.random_ties or rule.requests.size:
                if not schedule(rule, scratch, matching, packing, states, actions):
                    return False
                busy = enlist(arms, ticks, states, actions)
            if i == uniform[t, 0]:
                costs[t] = count(arms, states, actions, tally, weights[t])
            stale = tick(arms, ticks, states, actions, busy, uniform[t, i + 1])
    return True


@njit(forceinline=True)
def _look_up(
    arms: Arms, joint: JointNumbering, table: np.ndarray, states: np.ndarray, actions: np.ndarray
) -> bool:
    """Write each arm's action. Return whether the model allows them."""
    number, value = 0, states[0] // joint.own[0]
    for k in range(states.size):
        number = number * joint.own[k] + states[k] - value * joint.own[k]
    choice = table[number * len(joint.fits) + value]
    allowed = joint.fits[value, choice]
    for k in range(states.size):
        actions[k] = joint.actions[choice, k]
        allowed &= arms.row[arms.offset[k] + states[k], actions[k]] >= 0
    return allowed


@njit(nogil=True, **NO_ALLOCATION)
def run_table(
    arms: Arms, supply: Supply, ticks: Ticks | None, joint: JointNumbering, table: np.ndarray,
    states: np.ndarray, actions: np.ndarray, slots: Slots,
) -> bool:  # fmt: skip
    """As `run`, or with `ticks` as `run_ticks`, by a joint action's number for each joint state.
    Return False at the first that is not allowed."""
    uniform, weights, costs, tally, played = slots
    for t in range(costs.size):
        for i in range(1 if ticks is None else states.size):
            if not _look_up(arms, joint, table, states, actions):
                return False
            if ticks is None:
                rows = played[min(t, len(played) - 1)]
                costs[t] = move(arms, supply, states, actions, uniform[t], tally, weights[t], rows)
            else:
                if i == uniform[t, 0]:
                    costs[t] = count(arms, states, actions, tally, weights[t])
                busy = enlist(arms, ticks, states, actions)
                tick(arms, ticks, states, actions, busy, uniform[t, i + 1])
    return True


@njit(forceinline=True)
def _above(keys: np.ndarray, key: int) -> int:
    """How many of the falling keys exceed this one."""
    low, size = 0, keys.size
    while size > 1:
        half = size >> 1
        low += half * (keys[uint64(low + half - 1)] > key)
        size -= half
    return low + (keys[uint64(low)] > key)


@njit(**NO_ALLOCATION)
def _exchange(keys: np.ndarray, old: int, new: int) -> None:
    """Keep the keys falling. Unsigned counters let the compiler move them in blocks."""
    at, to = _above(keys, old), _above(keys, new) - (old > new)
    for i in range(uint64(at), uint64(max(at, to))):
        keys[i] = keys[i + uint64(1)]
    for i in range(uint64(max(at - to, 0))):
        keys[uint64(at) - i] = keys[uint64(at) - i - uint64(1)]
    keys[to] = new


@njit(**NO_ALLOCATION)
def _among_equals(keys: np.ndarray, key: int, seed: np.ndarray) -> int:
    """A random one of the keys of the same rank."""
    first, stop = _above(keys, key | ARMS), _above(keys, (key & ~ARMS) - 1)
    return keys[first + int(random_bits(seed) * 2.0**-53 * (stop - first))]


def line_keys(line: RankRule, offset: np.ndarray, states: np.ndarray, k: Ints) -> Ints:
    """An arm's rank, and then its number reversed. Below 0 for one that is never served."""
    return (np.int64(line.rank[offset[k] + states[k]]) << ARM_BITS) | (ARMS - k)


_key = njit(forceinline=True)(line_keys)


@njit(nogil=True, **NO_ALLOCATION)
def run_in_line(
    arms: Arms, ticks: Ticks, rule: Rule, scratch: Scratch, line: RankRule, keys: np.ndarray,
    states: np.ndarray, slots: Slots,
) -> None:  # fmt: skip
    """As `run_ticks`. The arms stand in line by their falling `keys`, so an event moves one arm
    and schedules none."""
    uniform, weights, costs, tally, _ = slots
    edges, seed, offset, room = ticks.edges, scratch.seed, rule.offset, line.room
    for t in range(costs.size):
        for i in range(states.size):
            if i == uniform[t, 0]:
                schedule(rule, scratch, None, None, states, scratch.actions)
                costs[t] = count(arms, states, scratch.actions, tally, weights[t])
            k, further, level = _band(ticks, uniform[t, i + 1])
            if further >= room:
                continue
            key = keys[further] if k < 0 else _key(line, offset, states, k)
            drawn = _among_equals(keys, key, seed) if rule.random_ties else key
            served = key >= 0 and room > 0 and (k < 0 or drawn >= keys[room - 1])
            if k < 0:
                k, key = ARMS - (drawn & ARMS), drawn
                level += edges[k + 1] - edges[k]
            at = offset[k] + states[k]
            action = rule.action[k, line.column[at]] if served else rule.rest[at]
            if _fire(arms, states, k, action, level) and _key(line, offset, states, k) != key:
                _exchange(keys, key, _key(line, offset, states, k))
