"""Compiled scheduling and stepping of many arms. All in one file, for numba's cache.

`NO_ALLOCATION` stops numba counting references to the arrays, which would cost more than a slot.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mdp_core.base.jit import ALLOCATION, NO_ALLOCATION, njit

# A candidate's key is its rank, then random bits for ties, then its place among equals.
PLACE_BITS, TIE_BITS = 26, 12
PLACES = (1 << PLACE_BITS) - 1
MAX_RANK = 1 << (63 - PLACE_BITS - TIE_BITS)
MATCHING_TIE = 1e-12  # relative to the weights that two paths gain and lose


class Arms(NamedTuple):
    """Every arm's rows, end to end. Arm k's state s is line `offset[k] + s` of `row`."""

    offset: np.ndarray
    row: np.ndarray  # (lines, actions); -1 where not allowed
    indptr: np.ndarray
    successor: np.ndarray
    cumulative: np.ndarray
    cost: np.ndarray


class Rule(NamedTuple):
    """A scheduling rule. Its tables have a column per budgeted action, sorted by budget."""

    offset: np.ndarray
    rest: np.ndarray  # the action of an arm that is not scheduled
    action: np.ndarray  # (arms, columns): each arm's own number for the action
    budget: np.ndarray  # the first that each column draws on
    uses: np.ndarray  # (columns, budgets)
    capacity: np.ndarray
    rank: np.ndarray  # (2, lines, columns): if requested, and if not; -1 for never
    weight: np.ndarray  # (lines, columns) for a matching, else empty
    requests: np.ndarray  # cumulative probabilities, or empty if every action is requested
    random_ties: bool


class Scratch(NamedTuple):
    seed: np.ndarray
    keys: np.ndarray
    spare: np.ndarray
    request: np.ndarray
    held: np.ndarray
    weight: np.ndarray
    prices: np.ndarray  # of the last matching
    actions: np.ndarray


@njit(inline="always", wraps=True)
def _bits(seed: np.ndarray) -> int:
    """53 random bits, by Steele, Lea and Flood's SplitMix64."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    z = seed[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11))  # type: ignore[return-value]


@njit(inline="always")
def _sift(keys: np.ndarray, i: int, size: int) -> None:
    key, child = keys[i], 2 * i + 1
    while child < size:
        child += int(keys[min(child + 1, size - 1)] > keys[child])
        if keys[child] <= key:
            break
        keys[i] = keys[child]
        i, child = child, 2 * child + 1
    keys[i] = key


@njit(inline="always")
def _select(keys: np.ndarray, size: int, count: int) -> None:
    """Bring the `count` largest of distinct keys to the front: quickselect, without branches."""
    low, high = 0, size
    while low < count < high:
        a, b, c = keys[low], keys[(low + high) // 2], keys[high - 1]
        pivot, split = max(min(a, b), min(max(a, b), c)), low
        if high - low == 2:
            pivot = min(a, c)
        for i in range(low, high):
            key = keys[i]
            keys[i], keys[split] = keys[split], key
            split += key > pivot
        low, high = (split, high) if split <= count else (low, split)


@njit(**NO_ALLOCATION)
def _walk(rule: Rule, scratch: Scratch, states: np.ndarray, out: np.ndarray) -> None:
    """Take (arm, action) pairs by falling rank while the arm and the budgets are free."""
    offset, rest, action, budget, uses, capacity, rank = rule[:7]
    seed, keys, spare, request, held = scratch[:5]
    n, columns, size = states.size, budget.size, 0
    column_bits = arm_bits = 0
    while (1 << column_bits) < columns:
        column_bits += 1
    while (1 << arm_bits) < n:
        arm_bits += 1
    for k in range(n):
        line = offset[k] + states[k]
        out[k], held[k] = rest[line], -1
        for c in range(columns):
            level: Any = np.int64(rank[int(request[k] != c and request[k] >= 0), line, c])
            tie = _bits(seed) & ((1 << TIE_BITS) - 1) if rule.random_ties else 0
            place = (((budget[c] << arm_bits) | k) << column_bits) | c
            keys[size] = (((level << TIE_BITS) | tie) << PLACE_BITS) | (PLACES - place)
            size += level >= 0
    if columns == 1:  # the order among the chosen does not matter
        count = size
        for b in range(spare.size):
            count = min(count, capacity[b]) if uses[0, b] else count
        _select(keys, size, count)
        for i in range(count):
            k = (PLACES - (keys[i] & PLACES)) & ((1 << arm_bits) - 1)
            out[k] = action[k, 0]
        return
    room = 0
    for b in range(spare.size):
        spare[b] = capacity[b]
        room += capacity[b]
    for i in range(size // 2 - 1, -1, -1):
        _sift(keys, i, size)
    while size > 0 and room > 0:
        place = PLACES - (keys[0] & PLACES)
        c, k = place & ((1 << column_bits) - 1), (place >> column_bits) & ((1 << arm_bits) - 1)
        fits = held[k] < 0
        for b in range(spare.size):
            fits &= spare[b] >= uses[c, b]
        if fits:
            out[k], held[k] = action[k, c], c
            for b in range(spare.size):
                spare[b] -= uses[c, b]
                room -= uses[c, b]
        size -= 1
        keys[0] = keys[size]
        _sift(keys, 0, size)


@njit(**ALLOCATION)
def match(weight: np.ndarray, capacity: np.ndarray, held: np.ndarray, prices: np.ndarray) -> None:
    """Give each arm (row) at most one resource (column), for the greatest total weight.

    Successive longest paths over the resources alone. `prices` gets the least dual solution:
    what one more unit of each resource would add.
    """
    n, m = weight.shape
    spare, served = capacity.copy(), np.empty(n, np.int64)
    entrant, source = np.full(m, -2), np.empty(m, np.int64)
    gain, mover = np.empty((m, m)), np.empty((m, m), np.int64)
    tie = np.empty(m)  # of the best path to each resource
    for k in range(n):
        held[k] = -1
    for count in range(n + 1):
        for j in range(m):
            if entrant[j] == -2 or (entrant[j] >= 0 and held[entrant[j]] >= 0):
                entrant[j], top = -1, -np.inf
                for k in range(n):
                    if weight[k, j] > top and held[k] < 0:
                        entrant[j], top = k, weight[k, j]
            prices[j] = max(weight[entrant[j], j], 0.0) if entrant[j] >= 0 else 0.0
            source[j], tie[j] = -1, MATCHING_TIE * prices[j]
            for i in range(m):
                gain[i, j] = -np.inf
        for e in range(count):
            k = served[e]
            i = held[k]
            for j in range(m):
                change = weight[k, j] - weight[k, i]
                if abs(change) <= MATCHING_TIE * weight[k, i]:
                    change = 0.0  # a heavy arm's rounding must not outweigh a light arm
                if change > gain[i, j]:
                    gain[i, j], mover[i, j] = change, k
        for _ in range(m):
            changed = False
            for i in range(m):
                for j in range(m):
                    if prices[i] + gain[i, j] > prices[j] + tie[j]:
                        doubt = tie[i] + MATCHING_TIE * abs(gain[i, j])
                        if prices[i] + gain[i, j] > prices[j] + doubt:
                            prices[j], source[j], changed = prices[i] + gain[i, j], i, True
                            tie[j] = doubt
            if not changed:
                break
        end, top = -1, 0.0
        for j in range(m):
            if spare[j] > 0 and prices[j] > max(top, tie[j]):
                end, top = j, prices[j] + tie[j]
        first = end
        for _ in range(m if end >= 0 else 0):
            first = source[first] if source[first] >= 0 else first
        # A path that starts with no arm, or never starts, gains only rounding noise.
        if end < 0 or source[first] >= 0 or entrant[first] < 0:
            return
        spare[end] -= 1
        while end != first:
            held[mover[source[end], end]] = end
            end = source[end]
        served[count] = entrant[first]
        held[entrant[first]] = first


@njit(**NO_ALLOCATION)
def _assign(rule: Rule, scratch: Scratch, states: np.ndarray, out: np.ndarray) -> None:
    offset, rest, action, budget = rule[:4]
    table, weight, held = rule.weight, scratch.weight, scratch.held
    for k in range(states.size):
        line = offset[k] + states[k]
        for b in range(weight.shape[1]):
            weight[k, b] = -np.inf
        for c in range(budget.size):
            weight[k, budget[c]] = max(weight[k, budget[c]], table[line, c])
    match(weight, rule.capacity, held, scratch.prices)
    for k in range(states.size):
        line = offset[k] + states[k]
        out[k] = rest[line]
        for c in range(budget.size - 1 if held[k] >= 0 else -1, -1, -1):
            if budget[c] == held[k] and table[line, c] == weight[k, held[k]]:
                out[k] = action[k, c]


@njit(**NO_ALLOCATION)
def schedule(rule: Rule, scratch: Scratch, states: np.ndarray, out: np.ndarray) -> None:
    """Write each arm's action for one slot."""
    if rule.weight.size:
        _assign(rule, scratch, states, out)
        return
    requests, request, offset, seed = rule.requests, scratch.request, rule.offset, scratch.seed
    if requests.size:
        for k in range(states.size):
            u, c = _bits(seed) * 2.0**-53, 0
            for j in range(requests.shape[1]):
                c += u >= requests[offset[k] + states[k], j]
            request[k] = c
    _walk(rule, scratch, states, out)


@njit(wraps=True)
def tabulate(
    rule: Rule, scratch: Scratch, shape: np.ndarray, digits: np.ndarray, out: np.ndarray
) -> None:
    """Write the joint action of every joint state, as its dot product with `digits`."""
    states, actions = np.zeros(shape.size, np.int64), np.zeros(shape.size, np.int64)
    for joint in range(out.size):
        schedule(rule, scratch, states, actions)
        out[joint] = 0
        for k in range(shape.size):
            out[joint] += digits[k] * actions[k]
        for k in range(shape.size - 1, -1, -1):
            states[k] = (states[k] + 1) % shape[k]
            if states[k]:
                break


@njit(**NO_ALLOCATION)
def move(
    offset: np.ndarray,
    row: np.ndarray,
    indptr: np.ndarray,
    successor: np.ndarray,
    cumulative: np.ndarray,
    cost: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
    uniform: np.ndarray,
    tally: np.ndarray,
    weight: float,
) -> float:
    """Step each arm by its own uniform number, and add `weight` to the `tally` of its row. Return
    the slot's cost, or nan if an action is not allowed."""
    total = 0.0
    for k in range(states.size):
        r = row[offset[k] + states[k], actions[k]]
        if r < 0:
            return np.nan
        total += cost[r]
        tally[r] += weight
        low, size = indptr[r], indptr[r + 1] - indptr[r]
        while size > 1:
            half = size >> 1
            low += half * (uniform[k] >= cumulative[low + half - 1])
            size -= half
        states[k] = successor[low]
    return total


@njit(**NO_ALLOCATION)
def run(
    arms: Arms,
    rule: Rule,
    scratch: Scratch,
    states: np.ndarray,
    uniform: np.ndarray,
    costs: np.ndarray,
    tally: np.ndarray,
) -> None:
    """Schedule and step for as many slots as `costs` has room for."""
    offset, row, indptr, successor, cumulative, cost = arms
    actions = scratch.actions
    for t in range(costs.size):
        schedule(rule, scratch, states, actions)
        costs[t] = move(
            offset,
            row,
            indptr,
            successor,
            cumulative,
            cost,
            states,
            actions,
            uniform[t],
            tally,
            1.0,
        )
