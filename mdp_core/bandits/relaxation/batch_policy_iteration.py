"""Policy iteration on many small MDPs that lie end to end, each from the policy it last had.

A policy is evaluated by elimination without subtraction (Grassmann, Taksar and Heyman) on a pattern
that serves every policy. One state, the *home*, is left out: a solve gives expected sums up to the
next visit to it, so h is 0 there.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mdp_core.runtime.jit import NO_ALLOCATION, njit

TERMINATION = 1e-150  # from a class that never reaches the home, so that its h is huge but finite
FAINT = 1e-290  # a smaller number is dropped: below it, floats are slow
NOISE = 2.0**-46  # tuned: a smaller saving, relative to its terms, is rounding
BUSIER = 16.0  # tuned: a state visited this much more than the home takes its place
MOST_ROUNDS, MOST_MOVES = 200, 4  # guards against cycles, of policies and of homes
kernel = njit(nogil=True, error_model="numpy", **NO_ALLOCATION)


class BatchRows(NamedTuple):
    """Block k has the states `first_state[k]:first_state[k + 1]`."""

    first_state: np.ndarray
    first_row: np.ndarray
    indptr: np.ndarray
    successor: np.ndarray
    probability: np.ndarray
    start: np.ndarray  # the initial distribution
    factor: np.ndarray  # by block: the discount, and 1 less that
    termination: np.ndarray


class Factors(NamedTuple):
    """State s has the entries `begin[s]:end[s]`: before `middle[s]` those of earlier states."""

    order: np.ndarray
    begin: np.ndarray
    middle: np.ndarray
    end: np.ndarray
    column: np.ndarray
    value: np.ndarray
    pivot: np.ndarray
    exit: np.ndarray
    work: np.ndarray


class Policies(NamedTuple):
    row: np.ndarray  # by state
    h: np.ndarray
    cycle: np.ndarray  # the shares of the time between two visits to the home
    shares: np.ndarray  # and of all the time, from the initial state
    home: np.ndarray  # by block
    settled: np.ndarray  # the policy is optimal and has one class, and its factors are at hand


@kernel
def _factor(rows: BatchRows, lu: Factors, row: np.ndarray, k: int, home: int) -> int:
    """Return a state of a class that never reaches the home, or -1."""
    indptr, successor, probability = rows.indptr, rows.successor, rows.probability
    order, begin, middle, end, column, value, pivot, exit_, work = lu
    closed, factor = -1, rows.factor[k]
    for i in range(rows.first_state[k], rows.first_state[k + 1]):
        s, out = order[i], 1.0
        if s != home:
            out = rows.termination[k]
            for e in range(indptr[row[s]], indptr[row[s] + 1]):
                work[successor[e]] += factor * probability[e]
        for e in range(begin[s], middle[s]):
            j = column[e]
            chance = value[e] = work[j] if work[j] > FAINT else 0.0
            work[j] = 0.0
            if chance:
                out += chance * exit_[j]
                for f in range(middle[j], end[j]):
                    work[column[f]] += chance * value[f]
        work[s], total = 0.0, out  # a return to the state itself only delays it
        for e in range(middle[s], end[s]):
            total += work[column[e]]
        if total < TERMINATION:
            closed, out, total = np.int64(s), out + TERMINATION, total + TERMINATION  # type: ignore[assignment]
        pivot[s], exit_[s] = total, out / total
        for e in range(middle[s], end[s]):
            value[e], work[column[e]] = work[column[e]] / total, 0.0
    return closed


@kernel
def _visits(lu: Factors, low: int, high: int, x: np.ndarray) -> None:
    """From the chances `x` of starting in each state, the visits up to the first to the home."""
    order, begin, middle, end, column, value, pivot = lu[:7]
    for i in range(low, high):
        s = order[i]
        here = x[s] = x[s] if x[s] > FAINT else 0.0
        for e in range(middle[s], end[s]):
            x[column[e]] += value[e] * here
    for i in range(high - 1, low - 1, -1):
        s = order[i]
        here = x[s] = x[s] / pivot[s] if x[s] > FAINT else 0.0
        for e in range(begin[s], middle[s]):
            x[column[e]] += value[e] * here


@kernel
def _evaluate(rows: BatchRows, lu: Factors, now: Policies, k: int) -> bool:
    """Factor the policy about a state that it often visits. Return whether it has one class."""
    low, high, cycle = rows.first_state[k], rows.first_state[k + 1], now.cycle
    closed, total = 0, 1.0
    for left in range(MOST_MOVES, -1, -1):
        home = busiest = now.home[k]
        closed = _factor(rows, lu, now.row, k, home)
        for s in range(low, high):
            cycle[s] = 0.0
        for e in range(rows.indptr[now.row[home]], rows.indptr[now.row[home] + 1]):
            cycle[rows.successor[e]] = rows.factor[k] * rows.probability[e]
        _visits(lu, low, high, cycle)
        cycle[home], total, most = 1.0, 0.0, BUSIER
        for s in range(low, high):
            total += cycle[s]
            if cycle[s] > most:
                busiest, most = s, cycle[s]
        if busiest == home or not left:
            break
        now.home[k] = busiest
    for s in range(low, high):
        cycle[s] /= total
    return closed < 0 and total < np.inf


@kernel
def _improve(rows: BatchRows, lu: Factors, now: Policies, cost: np.ndarray, k: int) -> bool:
    """Find h, and take the best action for it in each state. Return whether any has changed."""
    first_row, indptr, successor, probability = rows[1:5]
    order, begin, middle, end, column, value, pivot = lu[:7]
    low, high, row, h = rows.first_state[k], rows.first_state[k + 1], now.row, now.h
    gain, home, factor, changed = 0.0, now.home[k], rows.factor[k], False
    for s in range(low, high):
        gain += now.cycle[s] * cost[row[s]]
    for i in range(low, high):
        s = order[i]
        total = cost[row[s]] - gain if s != home else 0.0
        for e in range(begin[s], middle[s]):
            total += value[e] * h[column[e]]
        h[s] = total / pivot[s]
    for i in range(high - 1, low - 1, -1):
        s = order[i]
        total = h[s]
        for e in range(middle[s], end[s]):
            total += value[e] * h[column[e]]
        h[s] = total
    for s in range(low, high):
        best, least, held = row[s], np.inf, np.inf
        for r in range(first_row[s], first_row[s + 1]):
            ahead = size = 0.0
            for e in range(indptr[r], indptr[r + 1]):
                ahead += probability[e] * (h[successor[e]] - h[s])
                size += probability[e] * abs(h[successor[e]])
            q, noise = cost[r] + factor * ahead, NOISE * (abs(cost[r]) + size + abs(gain))
            if r == row[s]:
                held = q - noise
            elif q + noise < least:
                best, least = r, q + noise
        if least < held:
            row[s], changed = best, True
    return changed


@kernel
def optimise(
    rows: BatchRows, lu: Factors, now: Policies, cost: np.ndarray, blocks: np.ndarray
) -> None:
    """Bring each of `blocks` to its optimum, or else leave it not `settled`."""
    for k in blocks:
        low, high, single = rows.first_state[k], rows.first_state[k + 1], now.settled[k]
        known, now.settled[k] = single, False
        for _ in range(MOST_ROUNDS):
            if not known:
                single = _evaluate(rows, lu, now, k)
            known = False
            if not _improve(rows, lu, now, cost, k):
                now.settled[k] = single
                break
        shares, arriving = now.shares, 1.0
        for s in range(low, high):
            shares[s] = rows.start[s] if rows.termination[k] else 0.0
        if rows.termination[k]:
            _visits(lu, low, high, shares)
            arriving, shares[now.home[k]] = shares[now.home[k]], 0.0
        for s in range(low, high):
            shares[s] = rows.termination[k] * shares[s] + arriving * now.cycle[s]
            now.settled[k] &= abs(now.h[s]) < np.inf
