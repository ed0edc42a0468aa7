"""Nested dissection: an order of elimination for chains whose states lie like a grid.

A level of a breadth-first search cuts the states in two, and goes last; the halves are cut in turn
(George and Liu, "An automatic nested dissection algorithm for irregular finite element problems").
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.linalg.gth import hubs
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints

_UNCUT = 10  # states, up to which a part is eliminated as it is. Tuned
_LARGEST_SIDE = 0.75  # of a part, so that cuts do not merely peel it. Tuned
_SEARCH = 200  # multiplications that take as long as the searches do for a state. Measured


class Dissection(NamedTuple):
    """A tree of cuts, children first. Cut k is the steps `first[k]:first[k + 1]` of `order`.

    Its `border[border_start[k]:border_start[k + 1]]` is the later steps that it or the cuts below
    it are linked with, rising. A cut and its border make its *front*.
    """

    order: Ints
    step_of: Ints
    first: Ints
    children: Ints
    border_start: Ints
    border: Ints

    @property
    def sizes(self) -> tuple[Ints, Ints]:
        """Of each cut, and of its border."""
        return np.diff(self.first), np.diff(self.border_start)

    @property
    def work(self) -> float:
        """The multiplications of an elimination."""
        own, border = (size.astype(float) for size in self.sizes)
        return float(((own + border) ** 3 - border**3).sum() / 3)


def dissect(p: sp.csr_array, budget: float) -> Dissection | None:
    """None if an elimination in this order would take more than `budget` multiplications."""
    n, into, is_hub = p.shape[0], p.tocsc(), hubs(p)
    start, linked = np.empty(n + 1, np.uint32), np.empty(2 * p.nnz + 1, np.uint32)
    _link(p.indptr, p.indices, into.indptr, into.indices, start, linked)
    order = np.argsort(is_hub, kind="stable").astype(np.uint32)
    first, children = np.empty(2 * n + 2, np.int64), np.empty(2 * n + 2, np.int64)
    count = _cut(start, linked, order, n - int(is_hub.sum()), budget, first, children)
    if not count:
        return None
    step_of = np.empty(n, np.uint32)
    step_of[order] = np.arange(n)
    tree = order, step_of, np.append(first[:count][::-1], n), children[:count][::-1].copy()
    border_start = np.zeros(count + 1, np.int64)
    border = _borders(start, linked, *tree, budget, border_start)
    return Dissection(*tree, border_start, border) if border_start[-1] >= 0 else None


@njit(nogil=True)
def _link(
    indptr: Ints, successor: Ints, into_start: Ints, source: Ints, start: Ints, linked: Ints
) -> None:
    """List each state's neighbours, whichever way the move goes."""
    n = len(indptr) - 1
    seen, used = np.full(n, n, np.uint32), 0
    for s in range(n):
        start[s], seen[s] = used, s
        for ends, others in ((indptr, successor), (into_start, source)):
            for e in range(ends[s], ends[s + 1]):
                j = linked[used] = np.uint32(others[e])
                used += seen[j] != s
                seen[j] = s
    start[n] = used


@njit(nogil=True)
def _search(
    start: Ints, linked: Ints, roots: Ints, waiting: Ints, queue: Ints, level_start: Ints
) -> int:
    """Queue the states `roots` breadth first from the last, then from any that are left; return
    the number of levels. It leaves no state `waiting`."""
    for s in roots:
        waiting[s] = 1
    head = tail = np.uint64(0)
    levels, root = 0, len(roots)
    while tail < len(roots) or head < tail:
        if head == tail:
            root -= 1
            while not waiting[roots[root]]:
                root -= 1
            queue[tail], waiting[roots[root]] = roots[root], 0
            tail += np.uint64(1)
        level_start[levels], end = head, tail
        levels += 1
        for at in range(head, end):
            for e in range(start[queue[at]], start[queue[at] + 1]):
                j = queue[tail] = linked[e]
                tail += np.uint64(waiting[j])
                waiting[j] = 0
        head = end
    level_start[levels] = tail
    return levels


@njit(nogil=True)
def _cut(
    start: Ints, linked: Ints, order: Ints, plain: int, budget: float, first: Ints, children: Ints
) -> int:
    """Rearrange `order`, and list the cuts from the last; return their number, or 0 if they are
    too large. The states from `plain` on are the last cut."""
    n = len(order)
    waiting, queue = np.zeros(n, np.uint8), np.empty(n + 1, np.uint32)
    level_start, parts = np.empty(n + 1, np.int64), [(0, plain)]
    first[0], children[0], count = plain, 1, 1
    while parts:
        low, high = parts.pop()
        own, size = order[low:high], high - low
        first[count], children[count] = low, 0
        count += 1
        if size <= _UNCUT:
            continue
        for _ in range(2):  # the second search starts where the first ended, far out
            levels = _search(start, linked, own, waiting, queue, level_start)
            for at in range(size):
                own[at] = queue[at]
        level, least = 0, np.inf
        for k in range(1, levels - 1):
            before, after = level_start[k], size - level_start[k + 1]
            cost = (size - before - after) / (before * after)
            if cost < least and max(before, after) <= _LARGEST_SIDE * size:
                level, least = k, cost
        cut = level_start[level + 1] - level_start[level] if level else size
        budget -= _SEARCH * size + float(cut) ** 3 / 3
        if budget < 0:
            return 0
        if not level:
            continue
        # Only the level's states that touch the next one are needed in the cut.
        middle, end, cut = level_start[level], level_start[level + 1], 0
        for at in range(end, level_start[level + 2]):
            waiting[queue[at]] = 1
        for at in range(middle, end):
            s, touches = queue[at], 0
            for e in range(start[s], start[s + 1]):
                touches |= waiting[linked[e]]
            if touches:
                queue[cut] = s
                cut += 1
            else:
                own[middle] = s
                middle += 1
        for at in range(end, size):
            own[at - cut], waiting[queue[at]] = queue[at], 0
        for at in range(cut):
            own[size - cut + at] = queue[at]
        first[count - 1], children[count - 1] = high - cut, 2
        parts.append((low, low + middle))
        parts.append((low + middle, high - cut))
    return count


@njit(nogil=True)
def _borders(
    start: Ints, linked: Ints, order: Ints, step_of: Ints, first: Ints, children: Ints,
    budget: float, border_start: Ints,
) -> Ints:  # fmt: skip
    """`border_start` ends in -1 if the budget is passed."""
    n, count = len(order), len(children)
    border, seen = np.empty(4 * n, np.uint32), np.full(n, -1, np.int32)
    below, depth, used = np.empty(count, np.int64), 0, 0
    for k in range(count):
        if used + n >= len(border):
            border = np.concatenate((border, border))
        end, begin = first[k + 1], used
        for child in below[depth - children[k] : depth]:
            for j in border[border_start[child] : border_start[child + 1]]:
                border[used] = j
                used += (j >= end) & (seen[j] != k)
                seen[j] = k
        for s in order[first[k] : end]:
            for e in range(start[s], start[s + 1]):
                j = border[used] = step_of[linked[e]]
                used += (j >= end) & (seen[j] != k)
                seen[j] = k
        for at in range(begin + 1, used):  # by insertion, which costs less than the front will
            j = border[at]
            while at > begin and border[at - 1] > j:
                border[at] = border[at - 1]
                at -= 1
            border[at] = j
        depth -= children[k] - 1
        below[depth - 1], border_start[k + 1] = k, used
        outer = float(used - begin)
        budget -= ((end - first[k] + outer) ** 3 - outer**3) / 3 + outer**2
        if budget < 0:
            border_start[-1] = -1
            break
    return border[:used]
