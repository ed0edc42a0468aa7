"""What is true of a POMDP's optimal value, however roughly it was found.

Relative values inherit each shape from the discounted values, whose limit they are. Smallwood and
Sondik, The Optimal Control of Partially Observable Markov Processes over a Finite Horizon; Lovejoy,
Some Monotonicity Results for Partially Observed Markov Decision Processes.
"""

from collections.abc import Sequence
from itertools import combinations
from types import EllipsisType

import numpy as np

from mdp_core.model import Vector
from mdp_core.runtime.numbers import Mask
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.successors import Successors
from mdp_core.solvers.structured.quantities import Derived
from mdp_verify.arithmetic.beliefs import BracketedNumbers
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.trial import Trial

_ROUNDING = 1e-12  # tuned: of a product of probabilities, relatively
_MOST_MINORS = 2e7  # tuned: products that are compared in a fraction of a second
_CONCAVE = (
    "By Smallwood and Sondik's theorem: each plan's {} is linear in the belief, and the optimum is "
    "the {} of them."
)
_MONOTONE = (
    "By Lovejoy's theorem: what a step pays is monotone in the hidden value, and the transitions "
    "and observations keep the likelihood-ratio order."
)


def curved_along(numbers: Numbers, along: str | Derived, sign: int) -> Trial | None:
    """`sign` is 1 for convex, in the model's own sign."""
    if _hidden_value(numbers, along) is None or sign * numbers.model.sign > 0:
        return None
    words = ("reward", "greatest") if sign > 0 else ("cost", "least")
    return Trial(False, True, evidence="exact", theorem=_CONCAVE.format(*words))


def monotone_along(numbers: Numbers, along: str | Derived, sign: int) -> Trial | None:
    """To move mass from the lowest hidden value to the highest is to rise in likelihood ratio."""
    if (last := _hidden_value(numbers, along)) is None:
        return None
    others = range(int(numbers.model.flatten().beliefs.kind.max()) + 1)
    return monotone_in_order(numbers, [*(k for k in others if k != last), last], sign)


def monotone_in_order(numbers: Numbers, order: Sequence[int], sign: int) -> Trial | None:
    """`order` numbers the hidden values from the lowest. `sign` is 1 for nondecreasing."""
    if not isinstance(numbers, BracketedNumbers):
        return None
    pomdp, criterion = numbers.model.flatten().beliefs.pomdp, numbers.criterion
    is_plain = criterion.is_long_run or (criterion.horizon and not np.any(criterion.terminal))
    if not is_plain or pomdp.views > 1:
        return None
    cost = sign * numbers.model.sign * pomdp.cost[:, order]
    if (np.diff(cost) < -_ROUNDING * np.abs(cost[:, 1:])).any():
        return None
    for choice in range(len(cost)):
        ahead = Successors(pomdp, pomdp.corners.at(np.array(order)), np.full(len(order), choice))
        joint = ahead.after.belief[:, order].reshape(len(order), -1, len(order)).swapaxes(0, 1)
        if joint.size**2 > _MOST_MINORS or not _keeps_order(joint):
            return None
    return Trial(False, False, tolerance=_ROUNDING, evidence="within", theorem=_MONOTONE)


def _hidden_value(numbers: Numbers, along: str | Derived) -> int | None:
    """The one whose probability `along` is, if these are the hidden chain's optimal values."""
    if not isinstance(numbers, BracketedNumbers) or not isinstance(along, str):
        return None
    beliefs: BeliefModel = numbers.model.flatten().beliefs
    number = numbers.model.states.variables.index(along) - len(beliefs.seen[0]) + 1
    return number if number > 0 else None


def _keeps_order(joint: Vector) -> bool:
    """`joint[o, i, j]` is the chance, from i, of observing o and moving to j.

    Then a higher belief makes higher observations likelier, and Bayes' rule rises in both.
    """
    arrivals = joint.sum(axis=1)
    joint = joint[np.argsort(arrivals @ np.arange(joint.shape[2]) / arrivals.sum(axis=1))]
    tails = joint.sum(axis=2)[::-1].cumsum(axis=0)
    if (tails[:, 1:] < tails[:, :-1] * (1 - _ROUNDING)).any():
        return False
    below = np.triu(np.ones(joint.shape[1:], dtype=bool), 1)

    def rises(products: Vector, rows: Mask | EllipsisType) -> bool:
        """Whether [i, k, j, l] is at least [i, k, l, j], for j < l."""
        return bool((products >= products.swapaxes(2, 3) * (1 - _ROUNDING))[rows][..., below].all())

    def crossed(low: Vector, high: Vector) -> Vector:
        return np.einsum("ij,kl->ikjl", low, high)

    pairs = (crossed(low, high) for low, high in combinations(joint, 2))
    return all(rises(crossed(own, own), below) for own in joint) and all(
        rises(both + both.swapaxes(0, 1), ...) for both in pairs
    )
