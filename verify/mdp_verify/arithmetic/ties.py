"""The actions that the error in the values cannot tell from the best."""

import numpy as np

from mdp_core.model import Ints, Mask, Vector
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.trial import SOME_ERROR

BLOCK = 2**18  # action values held at a time


def near_best(numbers: Numbers, block: int = BLOCK) -> ActionSets:
    n, found, tolerances = numbers.model.n_states, [], []
    step = numbers.span * max(block // (numbers.span * numbers.model.n_actions), 1)
    for start in range(0, n, step):
        at = np.arange(start, min(start + step, n))
        (*gains, q), allowed = numbers.action_values(at)
        if numbers.deciding is not None:
            q[~numbers.deciding[at], 0] = 0
        for ahead in gains:
            allowed &= _may_be_least(ahead, numbers.action_errors(0, at), allowed)
            q[~allowed] = np.inf
        least = q.min(axis=1)
        near = q <= (least + 2 * numbers.error)[:, None]
        if not numbers.even:
            tolerances.append(_narrow(numbers, at, q, near))
        # A Coupled's table lies in memory action by action.
        action, place = np.divmod(np.flatnonzero(near.T), len(at))
        q[place, action] = np.inf
        order = np.argsort(place, kind="stable")
        found.append((at[place[order]], action[order], q.min(axis=1) - least))
    state, action, lead = (np.concatenate(column) for column in zip(*found, strict=True))
    tolerance = 2 * numbers.error if numbers.even else np.concatenate(tolerances)
    return ActionSets.of(state, action, numbers.deciding, tolerance=tolerance, lead=lead)


def _may_be_least(table: Vector, errors: Vector, among: Mask) -> Mask:
    with np.errstate(invalid="ignore"):  # inf − inf, where an action is not allowed
        ceiling = np.where(among, table + errors, np.inf).min(axis=1, keepdims=True)
        return among & (table - errors <= ceiling)


def _narrow(numbers: Numbers, at: Ints, q: Vector, near: Mask) -> Vector:
    """Keep of the `near` actions those that their own errors allow; give each state's tolerance."""
    tolerance = 2 * numbers.errors(len(numbers.levels) - 1, at)
    tied = np.flatnonzero(near.sum(axis=1) > 1)
    if tied.size:
        errors = numbers.action_errors(len(numbers.levels) - 1, at[tied])
        near[tied] = _may_be_least(q[tied], errors, near[tied])
        tolerance[tied] = 2 * np.where(near[tied], errors, 0).max(axis=1)
    return np.where(tolerance > 0, tolerance, SOME_ERROR)
