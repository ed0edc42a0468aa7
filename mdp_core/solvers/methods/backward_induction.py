"""One stage of backward induction, with a bound on its error.

Puterman, Markov Decision Processes, Section 4.5.
"""

from typing import TypeGuard

import numpy as np

from mdp_core.operators.bellman import Bellman, SparseBellman
from mdp_core.operators.bracket import UNKNOWN, Bracket
from mdp_core.runtime.jit import COMPILED
from mdp_core.runtime.numbers import EPS, Ints, Vector, action_type

_BLOCK = 2**20  # (state, action) pairs that are compared at a time
_MANY = 20_000  # states, from which stages that need no policy go by runs. Tuned


def quick_stage(
    operator: Bellman, later: Vector, error: float, choose: bool
) -> tuple[Vector, float, Ints | None]:
    """One backup, with one error for all states."""
    change = np.empty(len(later))
    if not choose and _goes_by_runs(operator):
        return change, _by_runs(operator, later, error, _size(later), change, len(later))[0], None
    bounds = operator.backup(later, out=change)
    policy = operator.greedy(later, change) if choose else None
    error = operator.discount.factor * error + 3 * bounds.rounding
    error += EPS * max(abs(bounds.lower), abs(bounds.upper))
    return np.add(later, change, out=change), error, policy


def _goes_by_runs(operator: Bellman) -> TypeGuard[SparseBellman]:
    return COMPILED and operator.n_states >= _MANY and isinstance(operator, SparseBellman)


def _size(values: Vector) -> float:
    return float(max(values.max(), -values.min()))


def _by_runs(
    operator: SparseBellman, later: Vector, error: float, size: float, now: Vector, stop: int
) -> tuple[float, float]:
    """Back up the states before `stop`. From the error and size of what they read, give theirs."""
    operator.runs.sweep(operator.discount.factor, 1.0, 0.0, later, now, stop)
    # A best action's cost is at most the two values' sizes, and its row sums to nearly 1.
    own = _size(now[:stop])
    return operator.discount.factor * error + 2 * operator.relative_error * (own + 2 * size), own


def from_start(operator: Bellman, terminal: Vector, stages: int) -> Bracket:
    """The least total from the initial states alone. It is UNKNOWN for a small model.

    A stage needs only the states that can be reached by then. Where states are numbered as a
    search finds them, those come first.
    """
    if not _goes_by_runs(operator):
        return UNKNOWN
    (first_row, indptr, successor, _), (start, weights) = operator.rows.flat(), operator.initial
    farthest = np.maximum.accumulate(np.maximum.reduceat(successor, indptr[first_row[:-1]]))
    reached = [int(start.max()) + 1]
    for _ in range(stages):
        reached.append(max(reached[-1], int(farthest[reached[-1] - 1]) + 1))
    now, later, error = terminal.astype(np.float64), np.zeros(len(terminal)), 0.0
    size = _size(now)
    for stop in reversed(reached[:-1]):
        now, later = later, now
        error, size = _by_runs(operator, later, error, size, now, stop)
    value, error = float(weights @ now[start]), error + EPS * len(start) * size
    return Bracket(value - error, value + error, error)


def local_stage(
    operator: Bellman, later: Vector, errors: Vector | float, choose: bool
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
