"""Brackets where min and max of Th − h are too wide: several gains, slow mixing, huge costs.

Adding Ph − h to every cost changes no gain, so any bound for the *shaped* costs c + Ph − h holds
for the model. Everything here is a lower bound; an upper bound on a policy is a lower bound on its
chain with the costs negated.
"""

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import Initial
from mdp_core.model.numbers import EPS, Ints, Vector
from mdp_core.solvers.bracket import AVERAGE, Bracket, Criterion, at_start
from mdp_core.solvers.graph import end_components, reachable, state_graph
from mdp_core.solvers.howard import last_round
from mdp_core.solvers.rows import Choices, residuals


def certify(
    rows: Choices, policy: Ints, h: Vector, criterion: Criterion, initial: Initial, tol: float
) -> Bracket:
    """Bound the optimum from below and `policy` from above, working no harder than `tol` needs."""
    taken = rows.rows_taken(policy)
    negated = Choices.of_chain(rows.transitions[taken], -rows.cost[taken])
    allowance = residuals(negated, criterion, -h)[1].max()
    rounding = float(64 * allowance / (criterion.leak or 1))
    bracket = Bracket(-np.inf, np.inf, rounding)
    for bound in (_over_all_states, _by_structure, _by_solving_again):
        lower = bound(rows, criterion, initial, h, policy)
        upper = -bound(negated, criterion, initial, -h, negated.row_action)
        bracket = Bracket(max(bracket.lower, lower), min(bracket.upper, upper), rounding)
        if bracket.meets(tol):
            break
    return bracket


def shaped(rows: Choices, criterion: Criterion, h: Vector) -> Choices:
    """The rows with costs that are surely no more than c + γPh − h."""
    value, allowance = residuals(rows, criterion, h)
    return rows._replace(cost=value - allowance)


def _from_least(least: float, h: Vector, initial: Initial, criterion: Criterion) -> float:
    return at_start(Bracket(float(least), float(least)), h, initial, criterion).lower


def _over_all_states(
    rows: Choices, criterion: Criterion, initial: Initial, h: Vector, policy: Ints
) -> float:
    return _from_least(shaped(rows, criterion, h).cost.min(), h, initial, criterion)


def _by_structure(
    rows: Choices, criterion: Criterion, initial: Initial, h: Vector, policy: Ints
) -> float:
    """Use only the rows that the start can reach and, for a gain, that can recur."""
    cost = shaped(rows, criterion, h).cost
    within = reachable(state_graph(rows), initial.states)
    live = rows.spread(within)
    if criterion.leak:
        return _from_least(cost[live].min(), h, initial, criterion)
    component, inside = end_components(rows)
    floors = np.full(component.max() + 1, np.inf)
    np.minimum.at(floors, rows.spread(component)[inside], cost[inside])
    ends = floors[np.unique(component[within & (component >= 0)])]
    if np.ptp(ends) <= 1e-13 * np.abs(ends).max():
        return float(ends.min())
    quotient, node = _quotient(rows, component, live & ~inside, floors)
    totals = _least_totals(quotient)[node[initial.states]]
    slack = 2 * EPS * len(totals) * (initial.weights @ np.abs(totals))
    return float(max(ends.min(), initial.weights @ totals - slack))


def _by_solving_again(
    rows: Choices, criterion: Criterion, initial: Initial, h: Vector, policy: Ints
) -> float:
    """Solve the shaped model. Its h is small, so it holds the digits that the first h lacks."""
    again = shaped(rows, criterion, h)
    correction = last_round(again, criterion, policy).h
    rest = _by_structure(again, criterion, initial, correction, policy)
    return _from_least(rest * (criterion.leak or 1), h, initial, criterion)


def _quotient(
    rows: Choices, component: Ints, leaving: np.ndarray, floors: Vector
) -> tuple[Choices, Ints]:
    """Merge each end component into a node that may pay its floor and stop, or else leave.

    Returns the quotient, in which every policy stops at the last node, and each state's node.
    """
    outside = component < 0
    node = np.where(outside, len(floors) + np.cumsum(outside) - 1, component)
    stop = int(node.max()) + 1
    source = rows.spread(node)[leaving]
    moves = sp.coo_array(rows.transitions[np.flatnonzero(leaving)])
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


def _least_totals(quotient: Choices) -> Vector:
    """A vector v ≤ c + Pv, and so below every policy's total cost; -inf if none is found."""
    best = last_round(quotient, AVERAGE)
    noise = residuals(quotient, AVERAGE, best.h)[1] + EPS * quotient.spread(np.abs(best.h))
    noise[:-1] += EPS**2 * np.abs(quotient.cost).max()
    for room in (32, 2**10, 2**15):
        # Rows made a little cheaper leave the solution room to pass the test below.
        cheaper = quotient._replace(cost=quotient.cost - room * noise)
        totals = last_round(cheaper, AVERAGE, best.policy).h
        if totals[-1] == 0 and (shaped(quotient, AVERAGE, totals).cost >= 0).all():
            return totals
    return np.full(quotient.n_states, -np.inf)
