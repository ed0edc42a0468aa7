"""Bayes' rule, alpha vectors and the interpolation's linear programs, on flat arrays."""

import numpy as np

from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Mask, Vector
from mdp_core.solvers.pomdp.arrays import Moves

SAME = 1e-12  # derived: by how much, relatively, rounding may part two ways to one probability
_PIVOT = 1e-9  # tuned: the least entry to pivot on, beside the column's greatest


@njit
def push(moves: Moves, belief: Vector, point: Ints, branch: Ints, after: Vector) -> None:
    """Add to `after` the joint probability of each branch and next state."""
    for r in range(len(branch)):
        for m in range(moves.first_move[branch[r]], moves.first_move[branch[r] + 1]):
            after[r, moves.target[m]] += belief[point[r], moves.source[m]] * moves.chance[m]


@njit
def pull(
    moves: Moves, cost: Vector, factor: float, choice: Ints, first_link: Ints, link: Ints,
    alpha: Vector, out: Vector,
) -> None:  # fmt: skip
    """Each plan's alpha vector: its choice, and then on each branch the vector that `link` names.

    The last plan comes first, so where `out` is `alpha`, one pass settles a horizon.
    """
    total = np.empty(cost.shape[1])
    for n in range(len(choice) - 1, -1, -1):
        total[:] = 0.0
        for k in range(first_link[n + 1] - first_link[n]):
            branch, later = moves.first_branch[choice[n]] + k, link[first_link[n] + k]
            for m in range(moves.first_move[branch], moves.first_move[branch + 1]):
                total[moves.source[m]] += moves.chance[m] * alpha[later, moves.target[m]]
        for j in range(len(total)):
            out[n, j] = cost[choice[n], j] + factor * total[j]


@njit
def least(
    view: Ints, belief: Vector, first_node: Ints, by_place: Vector, node: Ints, value: Vector
) -> None:
    """The least alpha vector at each belief. `by_place` has one in each column."""
    sums = np.empty(by_place.shape[1])
    for r in range(len(view)):
        first, count = first_node[view[r]], first_node[view[r] + 1] - first_node[view[r]]
        sums[:count] = 0.0
        for j in range(belief.shape[1]):
            p, row = belief[r, j], by_place[j, first : first + count]
            if p > 0:
                for n in range(count):
                    sums[n] += p * row[n]
        best = 0
        for n in range(1, count):
            if sums[n] < sums[best]:
                best = n
        node[r], value[r] = first + best, sums[best]


@njit
def interpolate(
    view: Ints, belief: Vector, absorbing: Mask, first_corner: Ints, first_point: Ints,
    number: Ints, points: Vector, excess: Vector, member: Ints, weight: Vector,
) -> None:  # fmt: skip
    """Write each belief as the mixture of points and corners that has the greatest value.

    `points` are sorted by view, and `excess` is each one's value less that of its corners. A belief
    that is a point stays one, so that the point's own value is put to use.
    """
    width = belief.shape[1]
    held, inside = np.empty(width, np.int64), np.empty(width, np.bool_)
    usable, columns = np.empty(len(excess), np.int64), np.empty((width, len(excess)))
    gain, share, left = np.empty(len(excess)), np.empty(width), np.empty(width)
    basis = np.empty(width, np.int64)
    for r in range(len(view)):
        b, v, rows, mass = belief[r], view[r], 0, 0.0
        for j in range(width):
            inside[j], left[j] = b[j] > 0 and not absorbing[v, j], b[j]
            if inside[j]:
                held[rows], rows, mass = j, rows + 1, mass + b[j]
        count, same = 0, -1
        for i in range(first_point[v], first_point[v + 1] if rows > 1 else 0):
            fits, equal = True, True
            for j in range(width):
                if not inside[j] and points[i, j] > 0:
                    fits = False
                    break
                equal = equal and (not inside[j] or abs(mass * points[i, j] - b[j]) <= SAME * b[j])
            if fits and equal:
                same = i
                break
            if fits and excess[i] > 0:
                for k in range(rows):
                    columns[k, count] = points[i, held[k]] / b[held[k]]
                usable[count], gain[count], count = i, excess[i], count + 1
        basis[:] = -1
        if same >= 0:
            usable[0], basis[0], share[0] = same, 0, mass
        elif count:
            _simplex(columns, gain, rows, count, basis, share)
        # Whatever the simplex method's errors, the corners take exactly what is left.
        shrink = 1.0
        for j in held[:rows]:
            used = 0.0
            for k in range(rows):
                if basis[k] >= 0 and share[k] > 0:
                    used += share[k] * points[usable[basis[k]], j]
            left[j], shrink = used, min(shrink, b[j] / used) if used > 0 else shrink
        slot = 0
        for k in range(rows):
            if basis[k] >= 0 and share[k] > 0:
                member[r, slot], weight[r, slot] = number[usable[basis[k]]], shrink * share[k]
                slot += 1
        for j in range(width):
            rest = b[j] - shrink * left[j] if inside[j] else b[j]
            if rest > 4 * SAME * b[j]:
                member[r, slot], weight[r, slot] = first_corner[v] + j, rest
                slot += 1
        member[r, slot:], weight[r, slot:] = 0, 0.0


@njit
def _simplex(
    columns: Vector, gain: Vector, rows: int, count: int, basis: Ints, share: Vector
) -> None:
    """Maximise gain·w, where columns·w ≤ 1 and w ≥ 0, from w = 0. A slack's number is negative."""
    inverse, prices, entering = np.eye(rows), np.zeros(rows), np.empty(rows)
    reduced, small = np.empty(count), SAME * gain[:count].max()
    share[:rows] = 1.0
    for _ in range(6 * rows + 20):
        reduced[:] = gain[:count]
        for k in range(rows):
            price, row = prices[k], columns[k]
            if price != 0:
                for i in range(count):
                    reduced[i] -= price * row[i]
        i, slack = int(reduced.argmax()), int(prices.argmin())
        if max(reduced[i], -prices[slack]) <= small:
            return
        is_slack = -prices[slack] > reduced[i]
        for k in range(rows):
            entering[k] = inverse[k, slack] if is_slack else 0.0
            for j in range(0 if is_slack else rows):
                entering[k] += inverse[k, j] * columns[j, i]
        out, ratio, floor = -1, np.inf, _PIVOT * np.abs(entering).max()
        for k in range(rows):
            if entering[k] > floor and max(share[k], 0.0) / entering[k] < ratio:
                out, ratio = k, max(share[k], 0.0) / entering[k]
        if out < 0:
            return
        step = -prices[slack] if is_slack else reduced[i]
        for j in range(rows):
            inverse[out, j] /= entering[out]
            prices[j] += step * inverse[out, j]
        for k in range(rows):
            if k != out:
                share[k] -= ratio * entering[k]
                for j in range(rows):
                    inverse[k, j] -= entering[k] * inverse[out, j]
        basis[out], share[out] = -1 if is_slack else i, ratio
