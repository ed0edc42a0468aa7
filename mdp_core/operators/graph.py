"""What the pattern of transitions settles: reachability, recurrent classes, end components.

End components are those of de Alfaro, Formal Verification of Probabilistic Systems.
"""

import numpy as np
import scipy.sparse as sp
from numba import uint32, uint64

from mdp_core.model import Coupled
from mdp_core.model.factored.model import Factored
from mdp_core.model.mdp import MDP
from mdp_core.operators.sparse_rows import Choices
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Mask, Vector


def state_graph(rows: MDP | Choices, kept: Mask | None = None) -> sp.csr_array:
    """The edges that some row, or some `kept` row, has."""
    p, first_row = rows.transitions, rows.first_row
    if kept is not None:
        p, first_row = p[np.flatnonzero(kept)], np.concatenate(([0], np.cumsum(kept)))[first_row]
    n = p.shape[1]
    graph = sp.csr_array((np.ones(p.nnz), p.indices.copy(), p.indptr[first_row]), shape=(n, n))
    graph.sum_duplicates()
    return graph


def strong_components(graph: sp.csr_array) -> Ints:
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, connection="strong")[1]


def _renumbered(component: Ints, member: Mask) -> Ints:
    """Number the members' components 0, 1, … by their first states; the rest get -1."""
    _, first, inverse = np.unique(component[member], return_index=True, return_inverse=True)
    labels = np.full(len(component), -1)
    labels[member] = np.argsort(np.argsort(first))[inverse]
    return labels


def closed_classes(chain: sp.csr_array, component: Ints) -> Ints:
    """From the strong components: each state's closed class, numbered from 0, or else -1."""
    source = np.repeat(component, np.diff(chain.indptr))
    is_open = np.zeros(len(component), dtype=bool)
    is_open[source[source != component[chain.indices]]] = True
    return _renumbered(component, ~is_open[component])


def reachable(graph: sp.csr_array, sources: Ints) -> Mask:
    """The states that a square matrix's edges reach from `sources`, themselves included."""
    from scipy.sparse.csgraph import breadth_first_order

    n = graph.shape[0]
    indices = np.concatenate((graph.indices, sources)).astype(graph.indices.dtype)
    indptr = np.append(graph.indptr, len(indices)).astype(graph.indptr.dtype)
    rooted = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
    found = np.zeros(n + 1, dtype=bool)
    found[breadth_first_order(rooted, n, return_predecessors=False)] = True
    return found[:n]


def _steps_back(rows: MDP | Choices, kept: Mask, targets: Ints, *, every: bool = False) -> Ints:
    """Each state's fewest steps in which some `kept` row, or else `every` one, may lead to the
    targets; -1 if there are none."""
    p, steps = rows.transitions, np.full(len(rows.first_row) - 1, -1, dtype=np.int32)
    steps[targets] = 0
    if len(targets):
        first_row = rows.first_row.astype(p.indptr.dtype, copy=False)
        _search_back(first_row, p.indptr, p.indices, kept.copy(), every, steps)
    return steps


@njit(nogil=True)
def _search_back(
    first_row: Ints, indptr: Ints, successor: Ints, kept: Mask, every: bool, steps: Ints
) -> None:
    n = len(steps)
    # The kept rows into each state, as linked lists of their entries.
    head, following = np.full(n, -1, indptr.dtype), np.empty(len(successor), indptr.dtype)
    row_of, owner = np.empty(len(successor), indptr.dtype), np.empty(len(kept), np.uint32)
    needed, queue, tail = np.empty(n, np.int32), np.empty(n, np.uint32), 0
    for s in range(n):
        count = 0
        if steps[s] == 0:
            queue[tail] = s
            tail += 1
            continue
        for row in range(uint64(first_row[s]), uint64(first_row[s + 1])):
            if kept[row]:
                owner[row], count = s, count + 1
                for e in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
                    j = uint32(successor[e])
                    following[e], row_of[e], head[j] = head[j], row, e
        needed[s] = count if every else 1
    for at in range(n):
        if at == tail:
            break
        entry = head[queue[at]]
        while entry >= 0:
            row, entry = uint64(row_of[entry]), following[entry]
            if kept[row]:
                source, kept[row] = owner[row], False
                needed[source] -= 1
                if needed[source] == 0:
                    steps[source], queue[tail] = steps[queue[at]] + 1, source
                    tail += 1


def may_stay(rows: MDP | Choices, kept: Mask, havens: Mask | None = None) -> Mask:
    """The states from which a policy can keep to `kept` rows for ever, or until a haven."""
    ended = np.diff(np.append(0, np.cumsum(kept))[rows.first_row]) == 0
    ended = ended if havens is None else ended & ~havens
    return _steps_back(rows, kept, np.flatnonzero(ended), every=True) < 0


def nearing(rows: Choices, kept: Mask, targets: Ints) -> tuple[Vector, Ints]:
    """Each state's fewest steps to the targets by `kept` rows, and its likeliest row to get nearer.

    The likeliest, because a policy that seldom arrives is hard to evaluate.
    """
    p, counted = rows.transitions, _steps_back(rows, kept, targets)
    steps = np.where(counted < 0, np.inf, counted)
    own = np.repeat(rows.spread(steps), np.diff(p.indptr))
    missing = -np.add.reduceat(p.data * (steps[p.indices] < own), p.indptr[:-1]) * kept
    return steps, rows.argmin(missing)


def joint_reachable(
    model: Coupled | Factored, most: int, policy: Ints | None = None
) -> Ints | None:
    """The joint states that `policy`, or else any, reaches; None once they outnumber `most`."""
    found = np.zeros(model.n_states, dtype=bool)
    waiting, count, width = model.initial.states, 0, model.n_actions if policy is None else 1
    found[waiting], at_once = True, max(2**18 // width, 1)
    while len(waiting):
        block, waiting = waiting[:at_once], waiting[at_once:]
        actions = np.tile(np.arange(width), len(block)) if policy is None else policy[block]
        targets = model.successors(np.repeat(block, width), actions)
        fresh = np.sort(targets[~found[targets]])
        fresh = np.append(fresh[:1], fresh[1:][fresh[1:] != fresh[:-1]])
        found[fresh] = True
        waiting, count = np.concatenate((waiting, fresh)), count + len(block)
        if count + len(waiting) > most:
            return None
    return np.flatnonzero(found)


@njit
def _peel(indptr: Ints, into: Ints, row_state: Ints, moves: Mask, kept: Mask) -> None:
    """Drop the rows into a state that no kept row leaves, and so on backwards."""
    ways_out = np.zeros(len(indptr) - 1, dtype=np.int64)
    for row in range(len(kept)):
        ways_out[row_state[row]] += kept[row] and moves[row]
    stuck = [s for s in range(len(ways_out)) if ways_out[s] == 0]
    while stuck:
        s = stuck.pop()
        for k in range(indptr[s], indptr[s + 1]):
            row = into[k]
            if kept[row] and moves[row]:
                kept[row] = False
                ways_out[row_state[row]] -= 1
                if ways_out[row_state[row]] == 0:
                    stuck.append(row_state[row])


def end_components(rows: MDP | Choices, among: Mask | None = None) -> tuple[Ints, Mask]:
    """Each state's maximal end component (or -1), and the rows that stay inside theirs; of all
    rows, or those `among` them."""
    p = rows.transitions
    row_state = np.repeat(np.arange(p.shape[1]), np.diff(rows.first_row))
    source, starts = np.repeat(row_state, np.diff(p.indptr)), p.indptr[:-1]
    kept = np.ones(p.shape[0], dtype=bool) if among is None else among.copy()
    backward = None
    while True:
        component = strong_components(state_graph(rows, kept))
        leaves = np.logical_or.reduceat(component[source] != component[p.indices], starts)
        if not (kept & leaves).any():
            return _renumbered(component, np.logical_or.reduceat(kept, rows.first_row[:-1])), kept
        kept &= ~leaves
        if backward is None:
            backward, moves = p.tocsc(), np.logical_or.reduceat(source != p.indices, starts)
        _peel(backward.indptr, backward.indices, row_state, moves, kept)


def may_reach(mdp: MDP, kept: Mask, targets: Mask) -> Mask:
    """The states from which `kept` rows lead to the targets with some chance."""
    return _steps_back(mdp, kept, np.flatnonzero(targets)) >= 0


def towards(mdp: MDP, kept: Mask, targets: Mask) -> Ints:
    """For each state that `kept` rows can take to the targets, a row that may get nearer."""
    if not targets.any():
        return mdp.first_row[:-1]
    return nearing(Choices.of(mdp), kept, np.flatnonzero(targets))[1]


def sure_to_reach(mdp: MDP, kept: Mask, targets: Mask) -> tuple[Mask, Mask]:
    """The states from which `kept` rows can reach the targets with probability 1, and the rows
    of the other such states that keep it certain."""
    p, safe = mdp.transitions, kept & ~targets[mdp.row_state]
    backward = None
    while True:
        sure = may_reach(mdp, safe, targets)
        if sure.all() or not (risky := safe & (p @ ~sure > 0)).any():
            return sure, safe
        safe &= ~risky
        if backward is None:
            backward = sp.csc_array(p.multiply(~targets))
            backward.eliminate_zeros()
            source = np.repeat(mdp.row_state, np.diff(p.indptr))
            moves = np.logical_or.reduceat(source != p.indices, p.indptr[:-1])
        _peel(backward.indptr, backward.indices, mdp.row_state, moves, safe)
