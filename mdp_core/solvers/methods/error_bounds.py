"""Brackets where min and max of Th − h are too wide: several gains, slow mixing, huge costs.

Adding Ph − h to every cost changes no gain, so any bound for the *shaped* costs c + Ph − h holds
for the model. Everything here is a lower bound; an upper bound on a policy is a lower bound on its
chain with the costs negated.

On shaping, see Ng, Harada and Russell, "Policy invariance under reward transformations".
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import Initial
from mdp_core.operators.bracket import AVERAGE, Bracket, Discount, at_start
from mdp_core.operators.graph import end_components, nearing, reachable, state_graph
from mdp_core.operators.sparse_rows import Choices, leaving, residuals
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector
from mdp_core.solvers.methods.howard import Round, doubts, last_round

_LARGEST_H = 1e250  # beyond it, h has overflowed or soon would
_ROOMS = 4, 2**7, 2**12  # times a row's rounding; the first nearly always does. Tuned


def certify(rows: Choices, last: Round, initial: Initial, tol: float, paid: float) -> Bracket:
    """Bound the optimum from below and the policy from above, no harder than `tol` needs."""
    own, negated = last.chain.enclose(last.cost, initial), opposite(last)
    bracket = own if len(rows.cost) == rows.n_states else own._replace(lower=-np.inf)
    for bound in (_over_all_states, _by_structure, _by_solving_again):
        if bracket.converged(tol, paid):
            break
        upper = np.inf if own.converged(tol / 16, paid) else -bound(*negated, initial)
        bracket = bracket.within(Bracket(bound(rows, last, initial), upper, np.inf))
    return bracket._replace(rounding=bracket.width / 2)


def opposite(last: Round) -> tuple[Choices, Round]:
    """The policy's chain with its costs negated."""
    rows = Choices.of_chain(last.chain.transitions, -last.cost)
    return rows, last._replace(policy=rows.row_action, cost=rows.cost, h=-last.h)


def with_room(rows: Choices, last: Round) -> Iterator[Vector]:
    """The h of the model with each row made cheaper by a few times its own rounding, then by more.

    Such an h meets the optimality inequalities with room to spare in every row. The room costs
    only its mean under the policy, so a costly state matters as seldom as it is visited.
    """
    discount, noise = last.chain.discount, np.zeros(len(rows.cost))
    for room in _ROOMS:
        own = doubts(rows, last.h, residuals(rows, discount, last.h)[1])
        own += EPS * rows.spread(np.abs(last.gains))
        noise = np.maximum(noise, own + rows.spread(own[rows.rows_taken(last.policy)]))
        if not noise.max() < _LARGEST_H:
            return
        cheaper = rows._replace(cost=rows.cost - room * noise)
        last = last_round(cheaper, discount, last.policy, last.chain)
        yield last.h


def shaped(rows: Choices, discount: Discount, h: Vector) -> Choices:
    """The rows with costs that are surely no more than c + γPh − h."""
    value, allowance = residuals(rows, discount, h)
    return rows._replace(cost=value - allowance)


def _from_least(least: float, h: Vector, initial: Initial, discount: Discount) -> float:
    return at_start(Bracket(float(least), float(least)), h, initial, discount).lower


def _over_all_states(rows: Choices, last: Round, initial: Initial) -> float:
    discount = last.chain.discount
    return _from_least(shaped(rows, discount, last.h).cost.min(), last.h, initial, discount)


def _by_structure(rows: Choices, last: Round, initial: Initial) -> float:
    structure = _Structure(rows, last.chain.discount, initial)
    return max(structure.bound(rows, last.h), structure.bound(rows, 0 * last.h))


def _by_solving_again(rows: Choices, last: Round, initial: Initial) -> float:
    """Solve the shaped model. Its h is small, so it holds the digits that the first h lacks."""
    if not np.abs(last.h).max() < _LARGEST_H:
        return -np.inf
    discount = last.chain.discount
    again, structure = shaped(rows, discount, last.h), _Structure(rows, discount, initial)
    correction = last_round(again, discount, last.policy, last.chain)
    if not np.abs(correction.h).max() < _LARGEST_H:
        return -np.inf
    ideal = (correction.h if discount.termination else correction.gains)[
        initial.states
    ] @ initial.weights
    size = (
        abs(ideal) + bool(discount.termination) * np.abs(last.h[initial.states]) @ initial.weights
    )
    rest = -np.inf
    for h in with_room(again, correction):
        rest = max(rest, structure.bound(again, h))
        if ideal - rest <= 1e-11 * size:
            break
    return _from_least(rest * (discount.termination or 1), last.h, initial, discount)


class _Structure:
    """Bounds from only the rows that the start can reach and, for a gain, that can recur."""

    def __init__(self, rows: Choices, discount: Discount, initial: Initial):
        self.discount, self.initial = discount, initial
        self.within = reachable(state_graph(rows), initial.states)
        if not discount.termination:
            self.component, self.inside = end_components(rows)

    def bound(self, rows: Choices, h: Vector) -> float:
        cost, live = shaped(rows, self.discount, h).cost, rows.spread(self.within)
        if self.discount.termination:
            return _from_least(cost[live].min(), h, self.initial, self.discount)
        component, inside, initial = self.component, self.inside, self.initial
        floors = _least_by(rows.spread(component)[inside], cost[inside])
        reached = np.unique(component[self.within & (component >= 0)])
        ends = floors[reached]
        if not np.ptp(ends) > 1e-13 * np.abs(ends).max():
            return float(ends.min())
        floors = np.where(np.isin(np.arange(len(floors)), reached), floors, 0)
        quotient, node = _quotient(rows, component, live & ~inside, floors)
        start = initial._replace(states=node[initial.states])
        best = last_round(quotient, AVERAGE)
        return max(float(ends.min()), _least_total(quotient, with_room(quotient, best), start))


def certify_total(rows: Choices, last: Round, initial: Initial, tol: float, paid: float) -> Bracket:
    """As `certify`, for the total paid until a state that rests for free."""
    own = last.chain.enclose(last.cost, initial, total=True)
    if not own.converged(tol / 16, paid):
        chain, negated = opposite(last)
        upper = -_least_total(chain, with_room(chain, negated), initial)
        own = own.within(Bracket(-np.inf, upper, np.inf))
    if len(rows.cost) == rows.n_states and own.converged(tol, paid):
        return own
    # A cycle that costs nothing would pay once it is made cheaper, so each becomes one state.
    cycle, inside = end_components(rows, (rows.cost == 0) & ~rows.spread(_rests(rows)))
    merged, node = merged_rows(rows, cycle, inside)
    if inside.any():
        value = residuals(merged, AVERAGE, _least_by(node, last.h))[0]
        tight = value <= merged.spread(value[merged.argmin(value)]) + 1e-9 * np.abs(merged.cost)
        steps, nearer = nearing(merged, tight, np.flatnonzero(_rests(merged)))
        anyhow = nearing(merged, tight | True, np.flatnonzero(steps < np.inf))[1]
        last = last_round(merged, AVERAGE, np.where(steps < np.inf, nearer, anyhow))
    candidates = (totals[node] for totals in with_room(merged, last))
    lower = _least_total(rows, candidates, initial)
    return Bracket(lower, own.upper, (own.upper - lower) / 2)


def _least_by(node: Ints, values: Vector) -> Vector:
    least = np.full(node.max() + 1, np.inf)
    np.minimum.at(least, node, values)
    return least


def _nodes(component: Ints) -> Ints:
    """A number for each component, and then for each state outside them."""
    outside = component < 0
    return np.where(outside, component.max() + np.cumsum(outside), component)


def merged_rows(rows: Choices, component: Ints, inside: Mask) -> tuple[Choices, Ints]:
    """The model with each component as one state, less the rows `inside`; each state's number."""
    if not inside.any():
        return rows, np.arange(rows.n_states)
    node, kept = _nodes(component), np.flatnonzero(~inside)
    kept = kept[np.argsort(rows.spread(node)[kept], kind="stable")]
    p, n = rows.transitions[kept], int(node.max()) + 1
    p = sp.csr_array((p.data, node[p.indices], p.indptr), shape=(len(kept), n))
    p.sum_duplicates()
    first_row = np.searchsorted(rows.spread(node)[kept], np.arange(n + 1))
    return Choices(first_row, np.arange(len(kept)), p, rows.cost[kept]), node


def _rests(rows: Choices) -> Mask:
    """The states whose only row stays put."""
    return (np.diff(rows.first_row) == 1) & (leaving(rows) == 0)[rows.first_row[:-1]]


def _least_total(rows: Choices, candidates: Iterator[Vector], initial: Initial) -> float:
    """A bound on the total paid until a state that rests for free, by any policy that gets there.

    It is the first candidate v that is 0 there, and has v ≤ c + Pv in each row that the start
    can reach.
    """
    within = reachable(state_graph(rows), initial.states)
    rests, live = _rests(rows) & within, rows.spread(within)
    for totals in candidates:
        if not totals[rests].any() and (shaped(rows, AVERAGE, totals).cost[live] >= 0).all():
            start = totals[initial.states]
            slack = 2 * EPS * len(start) * (initial.weights @ np.abs(start))
            return float(initial.weights @ start - slack)
    return -np.inf


def _quotient(rows: Choices, component: Ints, exits: Mask, floors: Vector) -> tuple[Choices, Ints]:
    """Merge each end component into a node that may pay its floor and stop, or else leave.

    Returns the quotient, in which every policy stops at the last node, and each state's node.
    """
    node = _nodes(component)
    stop = int(node.max()) + 1
    source = rows.spread(node)[exits]
    moves = sp.coo_array(rows.transitions[np.flatnonzero(exits)])
    away = node[moves.col] != source[moves.row]  # waiting changes nothing, however long it takes
    row, target, chance = moves.row[away], node[moves.col[away]], moves.data[away]
    chance = chance / np.bincount(row, chance)[row]
    unreached = np.setdiff1d(np.arange(len(floors), stop + 1), source)
    stopping = np.concatenate((np.arange(len(floors)), unreached))
    owner = np.concatenate((stopping, source))
    row = np.concatenate((np.arange(len(stopping)), len(stopping) + row))
    target = np.concatenate((np.full(len(stopping), stop), target))
    chance = np.concatenate((np.ones(len(stopping)), chance))
    cost = np.concatenate((floors, np.zeros(len(owner) - len(floors))))
    order = np.argsort(owner, kind="stable")
    matrix = sp.csr_array((chance, (row, target)), shape=(len(owner), stop + 1))[order]
    first_row = np.searchsorted(owner[order], np.arange(stop + 2))
    return Choices(first_row, np.arange(len(owner)), matrix, cost[order]), node
