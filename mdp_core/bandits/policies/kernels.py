"""Compiled scheduling of many arms. All in one file, for numba's cache.

`NO_ALLOCATION` stops numba counting references to the arrays, which would cost more than a slot.
A part of a rule that is None is never compiled.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mdp_core.runtime.jit import ALLOCATION, NO_ALLOCATION, njit

# A candidate's key is its rank, then random bits for ties, then its place among equals.
PLACE_BITS, TIE_BITS = 26, 12
PLACES = (1 << PLACE_BITS) - 1
MAX_RANK = 1 << (63 - PLACE_BITS - TIE_BITS)
JITTER = 1e-10  # relative: what breaks a knapsack's ties at random
MATCHING_TIE = 1e-12  # relative to the weights that two paths gain and lose


class Rule(NamedTuple):
    """A scheduling rule. Its tables have a column per budgeted action, sorted by budget."""

    offset: np.ndarray
    rest: np.ndarray  # the action of an arm that is not scheduled
    action: np.ndarray  # (arms, columns): each arm's own number for the action
    budget: np.ndarray  # the first that each column draws on
    uses: np.ndarray  # (columns, budgets)
    capacities: np.ndarray  # (shared values, budgets)
    exact: np.ndarray  # by budget
    per_value: int  # the first arm's states at each shared value
    rank: np.ndarray  # (2, lines, columns): if requested, and if not; -1 for never. Or empty
    requests: np.ndarray  # cumulative probabilities, or empty if every action is requested
    random_ties: bool


class Packing(NamedTuple):
    """For the choice of greatest total worth. A *cell* is a use of each budget."""

    worth: np.ndarray  # (lines, columns); -inf for never
    after: np.ndarray  # (columns, cells): where taking the action leads, or -1
    before: np.ndarray  # (columns,): by how much that raises the cell's number
    ending: np.ndarray  # (shared values, cells): the worth of a total use; -inf if not allowed
    best: np.ndarray  # (2, cells)
    taken: np.ndarray  # (arms, cells)


class Scratch(NamedTuple):
    seed: np.ndarray
    keys: np.ndarray
    spare: np.ndarray
    request: np.ndarray
    held: np.ndarray
    weight: np.ndarray
    prices: np.ndarray  # of the last matching
    actions: np.ndarray


@njit(forceinline=True, wraps=True)
def random_bits(seed: np.ndarray) -> int:
    """53 random bits, by Steele, Lea and Flood's SplitMix64."""
    seed[0] += np.uint64(0x9E3779B97F4A7C15)
    z = seed[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11))  # type: ignore[return-value]


@njit(forceinline=True)
def _sift(keys: np.ndarray, i: int, size: int) -> None:
    key, child = keys[i], 2 * i + 1
    while child < size:
        child += int(keys[min(child + 1, size - 1)] > keys[child])
        if keys[child] <= key:
            break
        keys[i] = keys[child]
        i, child = child, 2 * child + 1
    keys[i] = key


@njit(forceinline=True)
def _fits(uses: np.ndarray, column: int, spare: np.ndarray) -> bool:
    fits = True
    for b in range(spare.size):
        fits &= spare[b] >= uses[column, b]
    return fits


@njit(forceinline=True)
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
def _walk(rule: Rule, scratch: Scratch, states: np.ndarray, out: np.ndarray) -> bool:
    """Take (arm, action) pairs by falling rank while the arm and the budgets are free."""
    offset, rest, action, budget, uses = rule[:5]
    rank, value = rule.rank, states[0] // rule.per_value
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
            tie = random_bits(seed) & ((1 << TIE_BITS) - 1) if rule.random_ties else 0
            place = (((budget[c] << arm_bits) | k) << column_bits) | c
            keys[size] = (((level << TIE_BITS) | tie) << PLACE_BITS) | (PLACES - place)
            size += level >= 0
    for b in range(spare.size):
        spare[b] = rule.capacities[value, b]
    if columns == 1:  # the order among the chosen does not matter
        count = size
        for b in range(spare.size):
            count = min(count, spare[b] // uses[0, b]) if uses[0, b] else count
        _select(keys, size, count)
        for i in range(count):
            k = (PLACES - (keys[i] & PLACES)) & ((1 << arm_bits) - 1)
            out[k] = action[k, 0]
        for b in range(spare.size):
            spare[b] -= count * uses[0, b]
        size = 0
    for i in range(size // 2 - 1, -1, -1):
        _sift(keys, i, size)
    room = True
    while size > 0 and room:
        place = PLACES - (keys[0] & PLACES)
        c, k = place & ((1 << column_bits) - 1), (place >> column_bits) & ((1 << arm_bits) - 1)
        if held[k] < 0 and _fits(uses, c, spare):
            out[k], held[k] = action[k, c], c
            for b in range(spare.size):
                spare[b] -= uses[c, b]
            room = False
            for c in range(columns):
                room |= _fits(uses, c, spare)
        size -= 1
        keys[0] = keys[size]
        _sift(keys, 0, size)
    met = True
    for b in range(spare.size):
        met &= not (rule.exact[b] and spare[b])
    return met


@njit(**NO_ALLOCATION)
def _pack(
    rule: Rule, scratch: Scratch, packing: Packing, states: np.ndarray, out: np.ndarray
) -> bool:
    """The multiple-choice knapsack, by dynamic programming over the arms."""
    worth, after, before, ending, best, taken = packing
    cells, value = ending.shape[1], states[0] // rule.per_value
    for i in range(cells):
        best[0, i] = -np.inf if i else 0.0
    for k in range(states.size):
        line, old, new = rule.offset[k] + states[k], k & 1, ~k & 1
        for i in range(cells):
            best[new, i], taken[k, i] = best[old, i], -1
        for c in range(before.size):
            own = worth[line, c]
            if rule.random_ties:
                own += JITTER * (abs(own) or 1.0) * random_bits(scratch.seed) * 2.0**-53
            for i in range(cells if own > -np.inf else 0):
                if after[c, i] >= 0 and best[old, i] + own > best[new, after[c, i]]:
                    best[new, after[c, i]], taken[k, after[c, i]] = best[old, i] + own, c
    cell, most = -1, -np.inf
    for i in range(cells):
        if best[states.size & 1, i] + ending[value, i] > most:
            cell, most = i, best[states.size & 1, i] + ending[value, i]
    for k in range(states.size - 1 if cell >= 0 else -1, -1, -1):
        out[k] = rule.rest[rule.offset[k] + states[k]]
        if taken[k, cell] >= 0:
            out[k] = rule.action[k, taken[k, cell]]
            cell -= before[taken[k, cell]]
    return most > -np.inf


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
def _assign(
    rule: Rule, scratch: Scratch, table: np.ndarray, states: np.ndarray, out: np.ndarray
) -> None:
    offset, rest, action, budget = rule[:4]
    weight, held = scratch.weight, scratch.held
    for k in range(states.size):
        line = offset[k] + states[k]
        for b in range(weight.shape[1]):
            weight[k, b] = -np.inf
        for c in range(budget.size):
            weight[k, budget[c]] = max(weight[k, budget[c]], table[line, c])
    match(weight, rule.capacities[states[0] // rule.per_value], held, scratch.prices)
    for k in range(states.size):
        line = offset[k] + states[k]
        out[k] = rest[line]
        for c in range(budget.size - 1 if held[k] >= 0 else -1, -1, -1):
            if budget[c] == held[k] and table[line, c] == weight[k, held[k]]:
                out[k] = action[k, c]


@njit(**NO_ALLOCATION)
def schedule(
    rule: Rule, scratch: Scratch, matching: np.ndarray | None, packing: Packing | None,
    states: np.ndarray, out: np.ndarray,
) -> bool:  # fmt: skip
    """Write each arm's action for one slot. Return whether the exact budgets are met.

    `matching` has a weight for each line and column. `packing` decides where ranks do not.
    """
    if matching is not None:
        _assign(rule, scratch, matching, states, out)
        return True
    requests, request, offset, seed = rule.requests, scratch.request, rule.offset, scratch.seed
    if requests.size:
        for k in range(states.size):
            u, c = random_bits(seed) * 2.0**-53, 0
            for j in range(requests.shape[1]):
                c += u >= requests[offset[k] + states[k], j]
            request[k] = c
    if rule.rank.size and _walk(rule, scratch, states, out):
        return True
    if packing is not None:
        return _pack(rule, scratch, packing, states, out)
    return False


@njit(wraps=True, **NO_ALLOCATION)
def tabulate(
    rule: Rule, scratch: Scratch, matching: np.ndarray | None, packing: Packing | None,
    shape: np.ndarray, digits: np.ndarray, states: np.ndarray, out: np.ndarray,
) -> bool:  # fmt: skip
    """Write the joint action of every joint state, as its dot product with `digits`. `shape` has
    each arm's own states, and `states` starts at 0."""
    values, actions = len(rule.capacities), scratch.actions
    for joint in range(out.size):
        if not schedule(rule, scratch, matching, packing, states, actions):
            return False
        out[joint], last = 0, (joint + 1) % values == 0
        for k in range(shape.size):
            out[joint] += digits[k] * actions[k]
            states[k] += shape[k] * (1 - values if last else 1)
        for k in range(shape.size - 1 if last else -1, -1, -1):
            states[k] = (states[k] + 1) % shape[k]
            if states[k]:
                break
    return True
