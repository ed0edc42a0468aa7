"""Does some choice among the tied actions follow a pattern along every line?

`kind`, `first` and `action` are those of `ActionSets`. `order` lists states line by line, and
`starts` marks where each line begins. Each kernel returns the first place in `order` that breaks
the pattern, or −1.
"""

from typing import Any

from numpy.typing import NDArray

from mdp_core.runtime.jit import njit

Array = NDArray[Any]


@njit
def follow_stages(order: Array, starts: Array, kind: Array, advance: Array, switches: Array) -> int:
    """Pass through the stages in order; `switches[k, line]` gets the first state past stage k.

    `advance[stage, k]` is where the set k leads from a stage; the number of stages if nowhere.
    """
    stage, line, beyond = 0, -1, advance.shape[0]
    for i in range(order.size):
        if starts[i]:
            stage, line = 0, line + 1
        reached = advance[stage, kind[order[i]]]
        if reached != stage:
            if reached == beyond:
                return i
            for k in range(stage, reached):
                switches[k, line] = order[i]
            stage = reached
    return -1


@njit
def _offers(s: int, wanted: int, first: Array, action: Array, group: Array) -> bool:
    for j in range(first[s], first[s + 1]):  # noqa: SIM110 (numba has no generators in any())
        if group[action[j]] == wanted:
            return True
    return False


@njit
def one_run_each(
    order: Array,
    starts: Array,
    kind: Array,
    first: Array,
    action: Array,
    group: Array,
    used: Array,
    begin: Array,
    tried: Array,
) -> int:
    """Cover each line by runs, one for each group at most, in any order.

    A run may as well be as long as possible, so the search only branches on the group of each run.
    `used`, `begin` and `tried` are scratch arrays, one longer than the number of groups.
    """
    line = 0
    while line < order.size:
        end = line + 1
        while end < order.size and not starts[end]:
            end += 1
        used[:] = 0
        depth, furthest = 0, line
        begin[0], tried[0] = line, first[kind[order[line]]]
        while begin[depth] < end:
            if tried[depth] == first[kind[order[begin[depth]]] + 1]:
                if depth == 0:
                    return furthest
                depth -= 1
                used[group[action[tried[depth]]]] = 0
                tried[depth] += 1
                continue
            g = group[action[tried[depth]]]
            if used[g]:
                tried[depth] += 1
                continue
            i = begin[depth] + 1
            while i < end and _offers(kind[order[i]], g, first, action, group):
                i += 1
            used[g], furthest, depth = 1, max(furthest, i), depth + 1
            begin[depth] = i
            if i < end:
                tried[depth] = first[kind[order[i]]]
        line = end
    return -1


@njit
def nested(
    order: Array, starts: Array, kind: Array, first: Array, action: Array, group: Array
) -> int:
    """Every action of a group other than −1 that a state offers, the next state offers too."""
    for i in range(1, order.size):
        before = kind[order[i - 1]]
        if starts[i] or before == kind[order[i]]:
            continue
        for j in range(first[before], first[before + 1]):
            g = group[action[j]]
            if g >= 0 and not _offers(kind[order[i]], g, first, action, group):
                return i
    return -1
