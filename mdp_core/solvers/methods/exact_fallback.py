"""The exact-arithmetic fallback, for a small model that floating point cannot settle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdp_core.linalg.rational_approximation import MOST_DENSE, ApproximateRows, floats, shortened
from mdp_core.model.mdp import Initial
from mdp_core.operators.bracket import UNKNOWN, Bracket, Discount
from mdp_core.operators.sparse_rows import Choices
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import EPS, Vector

DETAIL = ", finished in rationals"


def _factor(discount: Discount) -> Any:
    return 1 - shortened(np.array([discount.termination]))[0] if discount.termination else None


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
    discount: Discount,
    initial: Initial,
    tol: float,
    *,
    total: bool = False,
) -> Exact | None:
    """Policy iteration in rationals, if that is quick and can meet `tol`. With `total`, the
    bracket is on the total paid until absorption, and the costs must have one sign."""
    from mdp_core.solvers.methods.rational_policy_iteration import evaluate_chain, policy_iteration

    # Moving a row by 5 EPS of itself moves any policy's result by twice that, of what it pays.
    relative = 10 * EPS * (rows.n_states + len(initial.states) + 1)
    if 2 * relative > tol:
        return None
    factor, taken = _factor(discount), rows.rows_taken(policy).tolist()
    try:
        model = ApproximateRows.of(rows)
        limits: Any = {"max_dense": MOST_DENSE, "max_iterations": model.evaluations}
        found = policy_iteration(model, taken, factor, bias=not total, **limits)
        chain, sizes = [model.rows[r] for r in found.rows], [abs(model.cost[r]) for r in found.rows]
        paid = found.gains, found.h
        if rows.cost.min() < 0 < rows.cost.max():
            paid = evaluate_chain(chain, sizes, factor, MOST_DENSE)
    except TooLargeError:
        return None
    h, gains = floats(found.h), floats(found.gains or [0] * rows.n_states)
    value = float(initial.weights @ (h if total or discount.termination else gains)[initial.states])
    size = float(
        initial.weights @ np.abs(floats(paid[total or factor is not None]))[initial.states]
    )
    if not size < 1e289:
        return None
    # A rival pays at most its result and twice the costs of the other sign.
    cancelling = 2 * max(min(-rows.cost.min(), rows.cost.max()), 0) / (discount.termination or 1)
    error = relative * (size + cancelling)
    bracket = Bracket(value - error, value + error, error) if error < np.inf else UNKNOWN
    return Exact(rows.row_action[found.rows], gains, h, bracket, size)
