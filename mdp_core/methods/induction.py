"""One stage of backward induction, with a bound on its error."""

from typing import Any

import numpy as np

from mdp_core.base.numbers import EPS, Ints, Vector, action_type
from mdp_core.operators.bellman import Bellman

_BLOCK = 2**20  # (state, action) pairs that are compared at a time


def quick_stage(
    operator: Bellman, later: Vector, error: Any, choose: bool
) -> tuple[Vector, float, Ints | None]:
    """One backup, with one error for all states."""
    change = np.empty(len(later))
    bounds = operator.backup(later, out=change)
    policy = operator.greedy(later, change) if choose else None
    error = operator.discount.factor * error + 3 * bounds.rounding
    error += EPS * max(abs(bounds.lower), abs(bounds.upper))
    return np.add(later, change, out=change), error, policy


def local_stage(
    operator: Bellman, later: Vector, errors: Any, choose: bool
) -> tuple[Vector, Vector, Ints]:
    """T is monotone, so back up a bound on each side: each state then errs by its own size."""
    n, error = len(later), 2 * operator.relative_error
    # A cost that is written out is one number; one that is summed on the way may cancel.
    cancelled = min(operator.cancelling) if operator.rows is None else 0
    pad = errors + 2 * error * (np.abs(later) + cancelled)
    lower, upper = np.empty(n), np.empty(n)
    policy, step = np.empty(n, action_type(operator.n_actions)), _BLOCK // operator.n_actions + 1
    below, above = later - pad, later + pad
    for start in range(0, n, step):
        at = np.arange(start, min(start + step, n))
        least = operator.action_values(below, at).min(axis=1)
        lower[at] = least - error * np.abs(least)
        q = operator.action_values(above, at)
        least = q.min(axis=1)
        policy[at] = np.argmax(q <= (least + error * np.abs(least))[:, None], axis=1)
        upper[at] = least + 2 * error * np.abs(least)
    return (lower + upper) / 2, (upper - lower) / 2, policy
