"""Topological value iteration: one strong component at a time, from the goal backwards.

A state that lies on no cycle takes one backup. Otherwise the component is swept in the order of a
depth-first search, where only a few *feedback* states are read before their turn. Each of those is
kept a little above its backup; once none has to move, the values v satisfy Tv ≤ v in spite of
rounding, strictly on every cycle. The same from below gives v ≤ Tv. That rules out a cycle that
pays, so the policy of the first pass arrives, and the two enclose both its total and the optimum.

Dai, Mausam, Weld and Goldsmith, "Topological value iteration algorithms".
"""

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from mdp_core.model import Initial
from mdp_core.operators.bracket import Bracket
from mdp_core.operators.graph import end_components, may_stay, nearing
from mdp_core.operators.sparse_rows import Choices
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector
from mdp_core.solvers.methods.error_bounds import merged_rows

METHOD = "topological sweeps"
_MARGIN = 2.0**-7  # of the tolerance, which each pass through a feedback state uses up. Tuned
_MOST_SWEEPS = 300  # of the whole model, after which policy iteration would be quicker. Tuned
_STEADY = 0.1  # of 1 − the rate, within which two sweeps must agree on it. Tuned
_SLICE = 5 * 10**7  # transitions between looks at Ctrl-C
_TINY = 1e-290  # a margin for a total of 0


class _Components(NamedTuple):
    """Component k is `order[first[k]:first[k + 1]]`, and leads only to earlier ones."""

    order: Ints
    first: Ints
    feedback: Mask


def topological_totals(rows: Choices, goal: Mask, initial: Initial, tol: float) -> Estimate | None:
    """None if cycles pay, or are left too slowly. Each state must be sure of a way to the goal."""
    parts, free = _components(rows, goal), (rows.cost == 0) & ~rows.spread(goal)
    if parts.feedback.any() and may_stay(rows, free).any():
        found = _without_free_cycles(rows, goal, free, tol)
    else:
        found = _enclosed(rows, parts, tol)
    if found is None:
        return None
    lower, upper, chosen = found
    (start, weights), policy = initial, np.where(goal, 0, rows.row_action[chosen])
    slack = 2 * EPS * len(start) * float(weights @ np.maximum(-lower[start], upper[start]))
    ends = float(weights @ lower[start]) - slack, float(weights @ upper[start]) + slack
    if not (bracket := Bracket(*ends, slack)).meets(tol):
        return None
    h = (lower + upper) / 2
    return Estimate(h, policy, bracket, 1, Stop.CONVERGED, METHOD, h_errors=upper - lower)


def _without_free_cycles(
    rows: Choices, goal: Mask, free: Mask, tol: float
) -> tuple[Vector, Vector, Ints] | None:
    """A cycle that costs nothing leaves no margin, so each becomes one state."""
    cycle, inside = end_components(rows, free)
    merged, node = merged_rows(rows, cycle, inside)
    ended = np.bincount(node, goal) > 0
    if (found := _enclosed(merged, _components(merged, ended), tol)) is None:
        return None
    lower, upper, chosen = found
    kept = np.flatnonzero(~inside)
    leaves = kept[np.argsort(rows.spread(node)[kept], kind="stable")][chosen]
    owners = rows.row_state[leaves]
    taken = nearing(rows, inside, owners)[1]  # within a cycle, go to where it is left
    taken[owners] = leaves
    return lower[node], upper[node], taken


def _components(rows: Choices, goal: Mask) -> _Components:
    n, (first_row, indptr, successor, _) = len(goal), rows.flat()
    parts = _Components(np.empty(n, np.uint32), np.zeros(n + 1, np.uint32), np.zeros(n, bool))
    count = _search(indptr[first_row], successor, goal, parts)
    return parts._replace(order=parts.order[: parts.first[count]], first=parts.first[: count + 1])


def _enclosed(rows: Choices, parts: _Components, tol: float) -> tuple[Vector, Vector, Ints] | None:
    """Bounds on each state's total, and the rows of a policy that keeps to the upper."""
    order, entries = parts.order, rows.transitions.nnz
    place = np.full(rows.n_states, len(order), dtype=np.uint32)  # the goal comes last
    place[order] = np.arange(len(order))
    ends = np.zeros(len(order) + 1, np.uint32), np.zeros(len(rows.cost) + 1, np.uint32)
    numbers = np.empty(entries, np.uint32), np.empty(entries), np.empty(len(rows.cost))
    _copy_in_order(*rows.flat(), rows.cost, order, place, *ends, *numbers)
    if (numbers[-1][: ends[0][-1]] == -np.inf).any():  # staying pays
        return None
    (values, change), left, found = np.zeros((2, len(order) + 1)), _MOST_SWEEPS * entries, []
    for side in (1.0, -1.0):
        chosen, done = np.zeros(len(order) + 1, np.uint32), 0
        problem = *ends, *numbers, parts.first, parts.feedback[order], side, _MARGIN * tol
        while done < len(parts.first) - 1:
            done, spent = _settle(done, min(left, _SLICE), *problem, values, change, chosen)
            left -= spent
            if left < 0 or done < 0:
                return None
        found.append((values[place], chosen))
    (upper, chosen), (lower, _) = found
    return lower, upper, rows.first_row[:-1] + chosen[place]


@njit(nogil=True, error_model="numpy")
def _copy_in_order(
    first_row: Ints, indptr: Ints, successor: Ints, probability: Vector, cost: Vector, order: Ints,
    place: Ints, row_ends: Ints, entry_ends: Ints, onward: Ints, chance: Vector, paid: Vector,
) -> None:  # fmt: skip
    """Renumber the states by their places, so that sweeps read memory in order. A row is taken
    until it leaves its state: its cost is then infinite, or nan, if it never does."""
    rows = used = uint64(0)
    for at in range(len(order)):
        s = order[at]
        for row in range(uint64(first_row[s]), uint64(first_row[s + uint32(1)])):
            begin, away = used, 0.0
            for e in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
                if successor[e] != s:
                    onward[used], chance[used] = place[uint32(successor[e])], probability[e]
                    used, away = used + uint64(1), away + probability[e]
            for e in range(begin, used):
                chance[e] /= away
            paid[rows], rows = cost[row] / away, rows + uint64(1)
            entry_ends[rows] = used
        row_ends[at + 1] = rows


@njit(nogil=True)
def _search(start: Ints, successor: Ints, goal: Mask, parts: _Components) -> int:
    """Pearce's form of Tarjan's search, which lists a component's states as they are finished."""
    order, first, feedback = parts
    n = len(goal)
    placed = uint32(2 * n + 1)
    low, on_path = np.zeros(n, np.uint32), np.zeros(n, np.bool_)
    for s in range(n):
        low[s] = placed if goal[s] else 0
    path, entry = np.empty(n, np.uint32), np.empty(n, np.int64)
    number, finished = np.empty(n, np.uint32), np.empty(n, np.uint32)
    count = listed = waiting = met = 0
    for root in range(n):
        if low[root]:
            continue
        depth, met = 0, met + 1
        path[0], entry[0], number[0], low[root], on_path[root] = root, start[root], met, met, True
        while depth >= 0:
            s, e = path[depth], entry[depth]
            stop, least = start[s + 1], low[s]
            while e < stop and low[uint32(successor[e])]:
                j = uint32(successor[e])
                feedback[j] |= on_path[j] & (j != s)
                least, e = min(least, low[j]), e + 1
            low[s] = least
            if e < stop:
                j, entry[depth] = uint32(successor[e]), e
                depth, met = depth + 1, met + 1
                path[depth], entry[depth], number[depth] = j, start[j], met
                low[j], on_path[j] = met, True
                continue
            finished[waiting], on_path[s] = s, False
            waiting += 1
            if least == number[depth]:
                begin = waiting - 1
                while begin and low[finished[begin - 1]] >= least:
                    begin -= 1
                for at in range(begin, waiting):
                    order[listed], low[finished[at]] = finished[at], placed
                    listed += 1
                waiting, count = begin, count + 1
                first[count] = listed
            depth -= 1
    return count


@njit(nogil=True, error_model="numpy")
def _settle(
    done: int, budget: int, first_row: Ints, indptr: Ints, successor: Ints, probability: Vector,
    cost: Vector, first: Ints, feedback: Mask, side: float, margin: float, values: Vector,
    change: Vector, chosen: Ints,
) -> tuple[int, int]:  # fmt: skip
    """Go on from component `done` within a budget; return the next, or -1 if a total is not
    finite, and the transitions read. `side` is 1 for the upper bound and -1 for the lower."""
    spent, moved, ratio = 0, 0.0, 0.0
    while done < len(first) - 1 and spent <= budget:
        settled, before, moved = True, moved, 0.0
        spent += 1 + indptr[first_row[first[done + 1]]] - indptr[first_row[first[done]]]
        for s in range(first[done], first[done + 1]):
            best, best_size, best_row = np.inf, 0.0, first_row[s]
            for row in range(first_row[s], first_row[s + uint32(1)]):
                total, size = cost[row], abs(cost[row])
                start, stop = indptr[row], indptr[row + uint32(1)]
                for e in range(start, stop):
                    term = probability[e] * values[successor[e]]
                    total, size = total + term, size + abs(term)
                total += side * EPS * (4 + stop - start) * size
                if total < best:
                    best, best_size, best_row = total, size, row
            if not abs(best) < 1e290:
                return -1, spent
            chosen[s], room = best_row - first_row[s], margin * best_size + _TINY
            if not feedback[s]:
                values[s] = best
                continue
            change[s] = best + side * room - values[s]
            moved += change[s]
            settled &= 0 < side * (values[s] - best) <= 2 * room
            if not settled:
                values[s] = best + side * room
        if settled:
            done, moved, ratio = done + 1, 0.0, 0.0
            continue
        # Once the changes shrink at a steady rate, go to where they lead (Aitken).
        earlier, ratio = ratio, moved / before
        if 0 < ratio < 1 and abs(ratio - earlier) < _STEADY * (1 - ratio):
            for s in range(first[done], first[done + 1]):
                values[s] += change[s] * ratio / (1 - ratio)
            moved = 0.0
    return done, spent
