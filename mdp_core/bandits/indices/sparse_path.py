"""The kernel that follows a Blackwell-optimal policy as a charge rises.

Each policy is evaluated by state elimination without subtraction (Grassmann, Taksar and Heyman),
so a pivot is zero exactly where a recurrent class closes. One *anchor* per class is left out of
the matrix; a solve then gives expected sums up to the next visit to an anchor.

The same code runs compiled on floats and interpreted on arrays of rationals, so it holds no
float literal. Numbers travel in fours: the constant and the slope in the charge, and the size of
the terms that made each, which says what is rounding noise.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mdp_core.bandits.sparsity_pattern import SparsityPattern
from mdp_core.runtime.jit import NO_ALLOCATION, jitable, njit

FINISHED, PAUSED, STUCK = 0, 1, 2
UNDECIDED = 1 << 30
Four = tuple[Any, Any, Any, Any]
# A switch back must beat the noise by this factor, or rounding could make two policies cycle.
HYSTERESIS = 64
# Tuned: a difference this many times its noise has ten good digits, and needs no more care.
AMPLE = 1 << 24
# Tuned: charges that agree to one part in so many are one charge, well within an index's accuracy.
CLOSE = 1 << 30
# Nothing here allocates, and counting references to a tuple's arrays would take most of the time.
called = jitable(error_model="numpy", **NO_ALLOCATION)
inlined = jitable(error_model="numpy", forceinline=True, **NO_ALLOCATION)


class ArmRows(NamedTuple):
    """An MDP whose row r costs `cost[r] + charge * weight[r]`."""

    first_row: np.ndarray
    state: np.ndarray
    indptr: np.ndarray
    successor: np.ndarray
    probability: np.ndarray  # times the discount
    cost: np.ndarray
    parts: np.ndarray  # (2, rows): the arm's cost and the price in it, which a sum may round away
    weight: np.ndarray


class ArmNumbers(NamedTuple):
    zero: Any
    termination: Any  # 1 - discount
    noise: Any  # relative rounding error; 0 for rationals
    tiny: Any  # probabilities up to this are zero


class Work(NamedTuple):
    policy: np.ndarray  # a row per state
    anchor: np.ndarray
    factor: np.ndarray  # aligned with Pattern.column
    inverse: np.ndarray  # of each pivot
    escape: np.ndarray
    scratch: np.ndarray
    changed: np.ndarray  # states whose part of the factors is out of date
    classes: np.ndarray  # (2, states)
    terms: np.ndarray  # (6, states, 4)
    advantage: np.ndarray  # (rows, 4): the leading Laurent term of each row's advantage
    level: np.ndarray  # which term that is: -1 gain, 0 bias, ...
    home: np.ndarray  # one number: the only anchor, or -1
    doubt: np.ndarray  # one number: how far the present charge may be from the true root
    waited: np.ndarray  # one number: the charge's rise since no switch was last put off
    flat: np.ndarray  # one number: the least charge at which a slope taken for zero could matter
    blurred: np.ndarray  # one flag: the path went beyond that charge


class Log(NamedTuple):
    charge: np.ndarray
    row: np.ndarray
    error: np.ndarray


@inlined
def _four(x: np.ndarray, s: int) -> Four:
    return x[s, 0], x[s, 1], x[s, 2], x[s, 3]


@inlined
def _add(
    total: Four, scale: np.ndarray, line: np.ndarray, first: int, last: int, x: np.ndarray
) -> Four:
    """Add `scale[e] * x[line[e]]` for each e from `first` up to `last`."""
    a, b, c, d = total
    for e in range(first, last):
        f, j = scale[e], line[e]
        if f != 0:  # spares rationals the work, and keeps these short loops from being unrolled
            a, b, c, d = a + f * x[j, 0], b + f * x[j, 1], c + f * x[j, 2], d + f * x[j, 3]
    return a, b, c, d


@inlined
def _slot(rows: ArmRows, r: int, zero: Any) -> Four:
    """What one step by row r adds to the cost, the charges, the cost's size and the time."""
    return rows.cost[r], rows.weight[r], abs(rows.cost[r]), zero + 1


@called
def _eliminate(rows: ArmRows, pattern: SparsityPattern, work: Work, numbers: ArmNumbers) -> int:
    """Refactor what has changed. Return how many closed classes without an anchor that met."""
    order, start, middle, column, position = pattern
    indptr, successor, probability = rows.indptr, rows.successor, rows.probability
    policy, anchor, factor, inverse, escape, line, changed = work[:7]
    zero, closed, x = numbers.zero, 0, work.terms[5]  # x: the forward half of the main solve
    for i in range(order.size):
        s, termination, e = order[i], numbers.termination, start[i] + 0
        while not changed[s] and e < middle[i]:
            changed[s] = changed[column[e]]
            e += 1
        if not changed[s]:
            continue
        for e in range(indptr[policy[s]], indptr[policy[s] + 1]):
            if anchor[successor[e]]:
                termination += probability[e]
            else:
                line[successor[e]] += probability[e]
        for e in range(start[i], middle[i]):
            j = column[e]
            flow, factor[e], line[j] = line[j], zero, zero
            if flow > numbers.tiny:
                factor[e] = flow
                termination += flow * escape[j]
                k = position[j]
                for u in range(middle[k], start[k + 1]):
                    line[column[u]] += flow * factor[u]
        line[s], pivot = zero, termination
        for e in range(middle[i], start[i + 1]):
            pivot += line[column[e]]
        if pivot <= numbers.tiny:
            scale, escape[s] = zero, zero + 1
            closed += 1
        else:
            scale = 1 / pivot
            escape[s] = termination * scale
        inverse[s] = scale
        for e in range(middle[i], start[i + 1]):
            factor[e] = line[column[e]] * scale
            line[column[e]] = zero
        a, b, c, d = _add(_slot(rows, policy[s], zero), factor, column, start[i], middle[i], x)
        x[s, 0], x[s, 1], x[s, 2], x[s, 3] = scale * a, scale * b, scale * c, scale * d
    for s in range(order.size):
        changed[s] = False
    return closed


@called
def _choose_anchors(
    rows: ArmRows, pattern: SparsityPattern, work: Work, numbers: ArmNumbers
) -> None:
    """Anchor each recurrent class at its most visited state: a rare one would lose digits."""
    n, anchor = pattern.order.size, work.anchor
    for s in range(n):
        anchor[s], work.changed[s] = False, True
    undiscounted = ArmNumbers(numbers.zero, numbers.zero, numbers.noise, numbers.tiny)
    classes = _eliminate(rows, pattern, work, undiscounted)
    for s in range(n):
        anchor[s], work.changed[s] = work.inverse[s] == 0, True
    if numbers.noise > 0:
        mass, root, heaviest = work.terms[3, :, 0], work.classes[0], work.classes[1]
        for s in range(n):
            mass[s], root[s] = -np.inf, -1  # masses are logarithms: they may span any range
        for i in range(n - 1, -1, -1):
            s = pattern.order[i]
            if work.inverse[s] == 0:
                mass[s], root[s], heaviest[s] = 0, s, s
            elif root[s] < 0:
                continue
            else:
                mass[s] += np.log(work.inverse[s])
                if mass[s] > mass[heaviest[root[s]]]:
                    anchor[heaviest[root[s]]], anchor[s] = False, True
                    heaviest[root[s]] = s
            for e in range(pattern.start[i], pattern.middle[i]):
                if work.factor[e] > 0:
                    j = pattern.column[e]
                    mass[j] = np.logaddexp(mass[j], mass[s] + np.log(work.factor[e]))
                    root[j] = root[s]
    for s in range(n):
        if (
            anchor[s] and classes > 1 and numbers.termination > 0
        ):  # a discount restarts at one anchor
            anchor[s], classes = False, classes - 1
        elif anchor[s]:
            work.home[0] = s if classes == 1 else -1
    _eliminate(rows, pattern, work, numbers)


@called
def _substitute(pattern: SparsityPattern, work: Work, forward: np.ndarray, x: np.ndarray) -> None:
    order, start, middle, column = pattern[:4]
    factor = work.factor
    for i in range(order.size - 1, -1, -1):
        s = order[i]
        x[s, 0], x[s, 1], x[s, 2], x[s, 3] = _add(
            _four(forward, s), factor, column, middle[i], start[i + 1], x
        )


@called
def _accumulate(pattern: SparsityPattern, work: Work, x: np.ndarray) -> None:
    """Replace x by its expected sum from each state until the next visit to an anchor."""
    order, start, middle, column = pattern[:4]
    for i in range(order.size):
        s = order[i]
        a, b, c, d = _add(_four(x, s), work.factor, column, start[i], middle[i], x)
        f = work.inverse[s]
        x[s, 0], x[s, 1], x[s, 2], x[s, 3] = f * a, f * b, f * c, f * d
    _substitute(pattern, work, x, x)


@called
def _combine(out: np.ndarray, keep: int, x: np.ndarray, sign: int) -> None:
    """out = keep * out + sign * x. Sizes add whatever the sign."""
    for s in range(out.shape[0]):
        for c in range(4):
            term = (sign if c < 2 else 1) * x[s, c]
            out[s, c] = out[s, c] + term if keep else term


@called
def _long_run(
    rows: ArmRows, pattern: SparsityPattern, work: Work, x: np.ndarray, out: np.ndarray
) -> None:
    """Write the long-run average of x, from each state, into `out`."""
    cycle, time = work.terms[3], work.terms[4]
    _combine(cycle, 0, x, 1)
    _accumulate(pattern, work, cycle)
    for s in range(x.shape[0]):
        for c in range(4):
            out[s, c] = 0 * time[s, 3]
            for e in range(rows.indptr[work.policy[s]], rows.indptr[work.policy[s] + 1]):
                j = rows.successor[e]
                if work.anchor[j]:
                    out[s, c] += rows.probability[e] * cycle[j, c] / time[j, 3]
    _accumulate(pattern, work, out)


@inlined
def _record(work: Work, numbers: ArmNumbers, r: int, advantage: Four, level: int) -> int:
    """Keep row r's advantage, less its noise. Return 1 if nothing is left of it."""
    a, b, c, d = advantage
    c, d = c * numbers.noise, d * numbers.noise
    a, b = numbers.zero if abs(a) <= c else a, numbers.zero if abs(b) <= d else b
    if b == 0 and d > 0 and (level >= 0 or work.home[0] < 0):
        work.flat[0] = min(work.flat[0], abs(a) / d)
    out, tied = work.advantage, (a == 0) & (b == 0) & (c * 0 == 0)
    out[r, 0], out[r, 1], out[r, 2], out[r, 3] = a, b, c, d
    work.level[r] = UNDECIDED if tied else level
    return int(tied)


@inlined
def _likeliest(rows: ArmRows, r: int) -> int:
    best = rows.indptr[r]
    for e in range(rows.indptr[r], rows.indptr[r + 1]):
        if rows.probability[e] > rows.probability[best]:
            best = e
    return rows.successor[best]


@inlined
def _aside(rows: ArmRows, r: int, usual: int, x: np.ndarray, zero: object) -> tuple[Four, Any]:
    """The mean of x over row r's successors other than `usual`, and their probability.

    Two rows that differ by a rare event share most of their mean, which is best never added.
    """
    a = b = c = d = chance = zero
    for e in range(rows.indptr[r], rows.indptr[r + 1]):
        f, j = rows.probability[e], rows.successor[e]
        if j != usual:
            a, b, c, d = a + f * x[j, 0], b + f * x[j, 1], c + f * x[j, 2], d + f * x[j, 3]
            chance += f
    return (a, b, c, d), chance


@inlined
def _move_alike(rows: ArmRows, r: int, own: int) -> bool:
    """Whether two rows have the same successors and chances: then only what they pay differs."""
    first, other = np.int64(rows.indptr[r]), np.int64(rows.indptr[own])
    count = np.int64(rows.indptr[r + 1]) - first
    alike = count == np.int64(rows.indptr[own + 1]) - other
    for e in range(count if alike else 0):
        alike &= rows.successor[first + e] == rows.successor[other + e]
        alike &= rows.probability[first + e] == rows.probability[other + e]
    return alike


@inlined
def _extra(rows: ArmRows, r: int, own: int) -> Four:
    """What row r pays now beyond the row `own`, with its sizes. Equal numbers are exact."""
    parts, weight = rows.parts, rows.weight[r] - rows.weight[own]
    cost, price = parts[0, r] - parts[0, own], parts[1, r] - parts[1, own]
    size = abs(price) if price == 0 else abs(parts[1, r]) + abs(parts[1, own])
    if cost != 0:
        size += abs(parts[0, r]) + abs(parts[0, own])
    return cost + price, weight, size, abs(weight)


@inlined
def _careful(rows: ArmRows, r: int, own: int, sums: np.ndarray, means: Any, zero: Any) -> Four:
    """Row r's advantage by the sums up to the anchor, from what it does not share with `own`."""
    now = _extra(rows, r, own)
    if _move_alike(rows, r, own):
        return now
    cost, charges, size = means
    usual = _likeliest(rows, own)
    (a, b, c, t), q = _aside(rows, r, usual, sums, zero)
    (a0, b0, c0, t0), q0 = _aside(rows, own, usual, sums, zero)
    a1, b1, c1, t1 = _four(sums, usual)
    less, both = q - q0, q + q0
    longer, time = t - t0 - less * t1, t + t0 + both * t1
    return (
        now[0] + (a - a0 - less * a1 - cost * longer),
        now[1] + (b - b0 - less * b1 - charges * longer),
        now[2] + c + c0 + both * c1 + size * time,
        now[3] + b + b0 + both * b1 + charges * time,
    )


@called
def _compare_cycles(rows: ArmRows, work: Work, numbers: ArmNumbers, home: int) -> int:
    """Compare rows by the bias of a unichain policy, straight from the sums up to `home`."""
    first_row, _, indptr, successor, probability = rows[:5]
    sums, out, zero, left = work.terms[4], work.advantage, numbers.zero, 0
    cost, charges, size, length = _four(sums, home)
    cost, charges, size = cost / length, charges / length, size / length
    for s in range(work.policy.size):
        own = work.policy[s]
        a0, b0, c0, t0 = _add(
            _slot(rows, own, zero), probability, successor, indptr[own], indptr[own + 1], sums
        )
        work.level[own] = UNDECIDED
        for r in range(first_row[s], first_row[s + 1]):
            if r != own:
                a, b, c, t = _add(
                    _slot(rows, r, zero), probability, successor, indptr[r], indptr[r + 1], sums
                )
                c = (c + c0 + size * (t + t0)) * numbers.noise
                d = (b + b0 + charges * (t + t0)) * numbers.noise
                a, b = a - a0 - cost * (t - t0), b - b0 - charges * (t - t0)
                if abs(a) > AMPLE * c and abs(b) > AMPLE * d:
                    out[r, 0], out[r, 1], out[r, 2], out[r, 3], work.level[r] = a, b, c, d, 0
                else:
                    advantage = _careful(rows, r, own, sums, (cost, charges, size), zero)
                    left += _record(work, numbers, r, advantage, 0)
    return left


@called
def _compare_terms(
    rows: ArmRows, work: Work, numbers: ArmNumbers, y: np.ndarray, level: int
) -> int:
    """Settle the rows that term `level` tells from the policy's own; count those left."""
    first_row, zero, paid, left = rows.first_row, numbers.zero, int(level == 0), 0
    for s in range(work.policy.size):
        own = work.policy[s]
        usual = _likeliest(rows, own)
        (a0, b0, c0, d0), q0 = _aside(rows, own, usual, y, zero)
        a1, b1, c1, d1 = _four(y, usual)
        work.level[own] = UNDECIDED
        for r in range(first_row[s], first_row[s + 1]):
            if r != own and (level < 0 or work.level[r] == UNDECIDED):
                (a, b, c, d), q = _aside(rows, r, usual, y, zero)
                now = _extra(rows, r, own)
                advantage = (
                    paid * now[0] + (a - a0 - (q - q0) * a1),
                    paid * now[1] + (b - b0 - (q - q0) * b1),
                    paid * now[2] + c + c0 + (q + q0) * c1,
                    paid * now[3] + d + d0 + (q + q0) * d1,
                )
                if q == q0 and a == a0 and _move_alike(rows, r, own):
                    advantage = paid * now[0], paid * now[1], paid * now[2], paid * now[3]
                left += _record(work, numbers, r, advantage, level)
    return left


@called
def _evaluate(
    rows: ArmRows, pattern: SparsityPattern, work: Work, numbers: ArmNumbers, depth: int
) -> None:
    """Find the leading term of every row's advantage."""
    n, policy = work.policy.size, work.policy
    x, y, z, time = work.terms[0], work.terms[1], work.terms[2], work.terms[4]
    stale = work.home[0] < 0 or _eliminate(rows, pattern, work, numbers) > 0
    while True:
        if stale:
            _choose_anchors(rows, pattern, work, numbers)
        _substitute(pattern, work, work.terms[5], time)
        if stale or numbers.noise == 0 or time[work.home[0], 3] <= 16 * n:
            break
        stale = True
    home = work.home[0]
    if home >= 0 and (_compare_cycles(rows, work, numbers, home) == 0 or numbers.termination > 0):
        return

    # The Laurent series (Puterman, Markov Decision Processes, Theorem 8.2.8).
    for s in range(n):
        x[s, 0], x[s, 1] = rows.cost[policy[s]], rows.weight[policy[s]]
        x[s, 2], x[s, 3] = abs(x[s, 0]), x[s, 1]
    _long_run(rows, pattern, work, x, y)
    _combine(x, 1, y, -1)
    level = -1
    while _compare_terms(rows, work, numbers, y, level) > 0 and level < depth:
        _accumulate(pattern, work, x)
        for s in range(n):
            if work.anchor[s]:
                x[s, 0] = x[s, 1] = numbers.zero
        _long_run(rows, pattern, work, x, z)
        _combine(x, 1, z, -1)
        _combine(y, 0, x, 1)
        _combine(x, 0, y, -1)
        level += 1


@called
def _improve(
    rows: ArmRows,
    work: Work,
    charge: Any,
    finite: bool,
    log: Log,
    logged: int,
    zero: Any,
    wary: bool,
) -> tuple[int, bool]:
    """Switch each state to its best row just above `charge`, or far below all charges. If `wary`,
    put off the switches whose charge is in doubt, and say whether there are any."""
    first_row, advantage, levels = rows.first_row, work.advantage, work.level
    known, put_off = work.doubt[0], False
    s = -1
    for hint in range(levels.size):  # most rows are far from a tie, and a flat loop is quick
        if levels[hint] == UNDECIDED or rows.state[hint] == s:
            continue
        gap = advantage[hint, 0] + charge * advantage[hint, 1]
        if finite and gap > advantage[hint, 2] + abs(charge) * advantage[hint, 3]:
            continue
        s = rows.state[hint]
        best, best_level, best_value, best_slope, error = -1, UNDECIDED, zero, zero, zero
        for r in range(hint, first_row[s + 1]):
            if levels[r] == UNDECIDED or levels[r] > best_level:
                continue
            a, b = advantage[r, 0], advantage[r, 1]
            doubt = zero
            if finite:
                value, slope = a + charge * b, b
                noise = advantage[r, 2] + abs(charge) * advantage[r, 3]
                if value > noise or (b >= 0 and value >= -HYSTERESIS * (noise + b * known)):
                    continue
                if b < 0 and value >= -noise:
                    value, doubt = zero, (abs(value) + noise / HYSTERESIS) / -b
            else:
                value, slope = -b, a
                if b < 0 or (b == 0 and a >= 0):
                    continue
            if (
                levels[r] < best_level
                or value < best_value
                or (value == best_value and slope < best_slope)
            ):
                best, best_level, best_value, best_slope, error = r, levels[r], value, slope, doubt
        if best >= 0 and wary and error * CLOSE > abs(charge):
            put_off = True
        elif best >= 0:
            work.policy[s], work.changed[s] = best, True
            log.charge[logged], log.row[logged], log.error[logged] = charge, best, float(error)
            logged += 1
            work.doubt[0] = max(work.doubt[0], error)
    return logged, put_off


@njit(error_model="numpy", **NO_ALLOCATION)
def advance(
    rows: ArmRows,
    pattern: SparsityPattern,
    work: Work,
    numbers: ArmNumbers,
    log: Log,
    charge: Any,
    finite: bool,
    rise: bool,
    depth: int,
    steps: int,
) -> tuple[int, int, Any]:
    """Make the policy optimal at `charge` and, if `rise`, follow it upwards.

    Return why it stopped, the switches logged and the charge reached.
    """
    advantage, levels, logged = work.advantage, work.level, 0
    for _ in range(steps):
        if logged + work.policy.size > log.row.size:
            break
        work.flat[0] = np.inf
        _evaluate(rows, pattern, work, numbers, depth)
        # Find the next root, unless some row is better already.
        root, found, settled = charge, False, rise
        for r in range(levels.size):
            if levels[r] != UNDECIDED:
                a, b, c, d = _four(advantage, r)
                if (c + d) * 0 != 0:  # overflow
                    return STUCK, logged, charge
                if b < 0:
                    if not found or a + root * b < 0:
                        root, found = -a / b, True
                elif finite and a + charge * b < 0:
                    noise = c + abs(charge) * d + b * work.doubt[0]
                    settled = settled and a + charge * b >= -HYSTERESIS * noise
        if settled and work.flat[0] < np.inf:
            work.blurred[0] |= not (finite and found and max(-charge, root) < work.flat[0])
        if settled and found and (not finite or root > charge):
            if finite:
                work.doubt[0] = max(work.doubt[0] - (root - charge) / HYSTERESIS, numbers.zero)
            if numbers.noise > 0:
                work.waited[0] += float(root - charge) if finite else np.inf
            charge, finite = root, True
        # In a crowd of breakpoints, a row may be all but tied at every charge until a neighbour
        # switches, and then have a sharp root. So while the charge stands still, the sure go first.
        before, wary = logged, numbers.noise > 0 and work.waited[0] * CLOSE <= abs(charge)
        logged, put_off = _improve(rows, work, charge, finite, log, logged, numbers.zero, wary)
        if put_off and logged == before:
            logged, put_off = _improve(rows, work, charge, finite, log, logged, numbers.zero, False)
        if not put_off:
            work.waited[0] = 0
        if logged == before:
            return (STUCK if found and rise else FINISHED), logged, charge
    return PAUSED, logged, charge
