"""The linear program of an MDP (Puterman, Markov Decision Processes, Sections 6.9 and 9.3)."""

import warnings

import numpy as np
import scipy.sparse as sp

from mdp_core.operators.bracket import Discount
from mdp_core.operators.sparse_rows import Choices
from mdp_core.runtime.numbers import Ints


def lp_policy(rows: Choices, discount: Discount) -> Ints | None:
    """The policy of the optimal frequencies; None if the LP solver finds none.

    It is only as good as that solver's tolerances, and arbitrary in states of tiny frequency.
    """
    import cvxpy as cp

    n, count = rows.n_states, len(rows.cost)
    leaves = sp.csr_array((np.ones(count), np.arange(count), rows.first_row), shape=(n, count))
    net = leaves - discount.factor * rows.transitions.T
    frequency, on_the_way = cp.Variable(count, nonneg=True), cp.Variable(count, nonneg=True)
    if discount.termination:
        constraints = [net @ frequency == 1]
    else:
        constraints = [net @ frequency == 0, leaves @ frequency + net @ on_the_way == 1]
    cost = rows.cost / (np.abs(rows.cost).max() or 1)
    problem = cp.Problem(cp.Minimize(cost @ frequency), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cp.HIGHS)
    except (cp.SolverError, ValueError):
        return None
    if frequency.value is None:
        return None
    use = frequency.value
    if not discount.termination:
        use = np.where(rows.spread(leaves @ use) > 1e-9, use, on_the_way.value)
    return rows.row_action[rows.argmin(-use)]
