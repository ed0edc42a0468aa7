"""Rationals, unasked: for a small model that floating point cannot settle."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.base.errors import TooLargeError
from mdp_core.base.numbers import EPS, Vector
from mdp_core.model.mdp import Initial
from mdp_core.operators.bracket import UNKNOWN, Bracket, Criterion
from mdp_core.operators.rows import Choices

# The work of one evaluation is counted as outcomes × bits^1.5. Both limits are tuned to keep the
# whole attempt to a few seconds.
_MOST_WORK = 2e10
_MOST_DENSE = 150  # states


@dataclass
class _Fractions:
    """Rows as short fractions, within 4 EPS of the floats. What they lack of 1 stays put."""

    rows: list[dict[int, Any]]
    cost: list[Any]
    choices: list[range]
    evaluations: int  # that there is time for

    @classmethod
    def of(cls, rows: Choices) -> "_Fractions":
        p, n = rows.transitions, rows.n_states
        if p.nnz * (2 * n) ** 1.5 > _MOST_WORK:
            raise TooLargeError
        chances, targets, table = _short(p.data), p.indices.tolist(), []
        bits = max(chance.q.bit_length() for chance in chances)
        evaluations = int(_MOST_WORK / (p.nnz * (n * bits) ** 1.5))
        if not evaluations:
            raise TooLargeError
        for s, (a, b) in zip(rows.row_state.tolist(), pairwise(p.indptr.tolist()), strict=True):
            row = {t: x for t, x in zip(targets[a:b], chances[a:b], strict=True) if t != s}
            stay = chances[a] * 0 + 1 - sum(row.values())
            table.append(row | {s: stay} if stay else row)
        choices = [range(a, b) for a, b in pairwise(rows.first_row.tolist())]
        return cls(table, _short(rows.cost), choices, evaluations)


def _short(numbers: Vector) -> list[Any]:
    from mdp_core.exact.model import recognised

    distinct, place = np.unique(numbers, return_inverse=True)
    fractions = [recognised(x) for x in distinct.tolist()]
    return [fractions[k] for k in place.tolist()]


def _floats(fractions: Any) -> Vector:
    most = 10**290
    return np.array([float(max(-most, min(x, most))) for x in fractions])


def _factor(criterion: Criterion) -> Any:
    return 1 - _short(np.array([criterion.leak]))[0] if criterion.leak else None


@dataclass
class Exact:
    """The optimum of some rows: the action in each state, and what `Round` has in floats."""

    policy: np.ndarray
    gains: Vector
    h: Vector
    bracket: Bracket
    paid: float


def optimum(
    rows: Choices,
    policy: np.ndarray,
    criterion: Criterion,
    initial: Initial,
    tol: float,
    *,
    total: bool = False,
) -> Exact | None:
    """Policy iteration in rationals, if that is quick and can meet `tol`. With `total`, the
    bracket is on the total paid until absorption, and the costs must have one sign."""
    from mdp_core.methods.rational import evaluate_chain, policy_iteration

    # Moving a row by 5 EPS of itself moves any policy's result by twice that, of what it pays.
    relative = 10 * EPS * (rows.n_states + len(initial.states) + 1)
    if 2 * relative > tol:
        return None
    factor, taken = _factor(criterion), rows.rows_taken(policy).tolist()
    try:
        model = _Fractions.of(rows)
        limits: Any = {"max_dense": _MOST_DENSE, "max_iterations": model.evaluations}
        found = policy_iteration(model, taken, factor, bias=not total, **limits)
        chain, sizes = [model.rows[r] for r in found.rows], [abs(model.cost[r]) for r in found.rows]
        paid = found.gains, found.h
        if rows.cost.min() < 0 < rows.cost.max():
            paid = evaluate_chain(chain, sizes, factor, _MOST_DENSE)
    except TooLargeError:
        return None
    h, gains = _floats(found.h), _floats(found.gains or [0] * rows.n_states)
    value = float(initial.weights @ (h if total or criterion.leak else gains)[initial.states])
    size = float(
        initial.weights @ np.abs(_floats(paid[total or factor is not None]))[initial.states]
    )
    if not size < 1e289:
        return None
    # A rival pays at most its result and twice the costs of the other sign.
    cancelling = 2 * max(min(-rows.cost.min(), rows.cost.max()), 0) / (criterion.leak or 1)
    error = relative * (size + cancelling)
    bracket = Bracket(value - error, value + error, error) if error < np.inf else UNKNOWN
    return Exact(rows.row_action[found.rows], gains, h, bracket, size)


def stationary(transitions: sp.csr_array, start: Vector) -> Vector | None:
    """The long-run shares from a distribution, if rationals find them quickly."""
    from mdp_core.chains.rational import RationalChain

    try:
        model = _Fractions.of(Choices.of_chain(transitions, 0 * start))
        return _floats(RationalChain(model.rows, _MOST_DENSE).stationary(_short(start)))
    except TooLargeError:
        return None
