"""Follow an arm's paths by the quickest method whose rounding leaves no doubt."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mdp_core.bandits.indices.policy_path import ChargedArm, Lost, TooSlow
from mdp_core.bandits.indices.switching import ACCURACY, Switching
from mdp_core.model import MDP, Number
from mdp_core.model.exact_numbers import from_fractions
from mdp_core.runtime.errors import warn
from mdp_core.runtime.limits import count_text, limits
from mdp_core.runtime.numbers import Vector
from mdp_core.runtime.strategy import Method, Strategy

# Both tuned: what a user would sooner wait for than be warned about.
PATIENCE = 10.0  # seconds of processor time, for rationals
ELIMINATED_STATES = 400  # a dense arm takes n⁴ operations
share = ContextVar("share", default=1.0)  # of that patience, for work that nobody asked for
for_policy = ContextVar("for_policy", default=False)  # which needs ranks, and proves nothing
_TERMINATIONS = [
    8.0**-power for power in range(11, 5, -1)
]  # tuned: 1 less each discount that is tried
_AGREED = 63 * ACCURACY  # derived: the rougher of two extrapolations has 64 times the error

Extra = TypeVar("Extra")
Task = Callable[[ChargedArm], tuple[list[Switching], Extra]]


def in_rationals(
    task: Task[Extra], arm: MDP, discount: Number | None, keep: np.ndarray | None
) -> tuple[list[Switching], Extra] | None:
    """The task's exact answer, rounded to floats; None if that is not quick."""
    try:
        rounded = ChargedArm(arm, discount=discount, exact=False, keep=keep)
        rounded.require_few_operations(share.get())
        exact = ChargedArm(
            from_fractions(arm),
            discount=discount,
            exact=True,
            keep=keep,
            patience=PATIENCE * share.get(),
        )
        paths, extra = task(exact)
        return [path.rounded() for path in paths], extra
    except (TooSlow, OverflowError):
        return None


def _extrapolated(near: Vector, far: Vector) -> Vector:
    """Richardson's rule, where the error in `far` is 8 times that in `near`."""
    with np.errstate(invalid="ignore"):
        return np.where(near == far, near, near + (near - far) / 7)


def _towards_the_limit(
    task: Task[Extra], arm: MDP, keep: np.ndarray | None
) -> tuple[list[Switching], Any] | None:
    """The task's answer from the three discounts nearest 1 that leave no doubt, if the arm is
    indexable at them and they agree on a limit.

    A queue that drifts away from its cap takes too long to reach it for floats to count, and a
    discount cuts that wait short.
    """
    found: list[tuple[list[Switching], Any]] = []
    for termination in _TERMINATIONS:
        try:
            found.append(task(ChargedArm(arm, discount=1 - termination, exact=False, keep=keep)))
            if any(path.doubtful or path.witness(arm, None) for path in found[-1][0]):
                found.clear()
        except Lost:
            found.clear()
        if len(found) == 3:
            break
    else:
        return None
    near, middle, far = (np.array([p.last_active() for p in own], float) for own, _ in found)
    indices, (paths, extra) = _extrapolated(near, middle), found[0]
    if not np.allclose(_extrapolated(middle, far), indices, rtol=_AGREED, atol=0):
        return None
    paths = [Switching.up_to(p.start, own) for p, own in zip(paths, indices.tolist(), strict=True)]
    return paths, extra if extra is None else _extrapolated(extra, found[1][1])


class _InDoubt(NamedTuple):
    task: Task[Any]
    arm: MDP
    discount: Number | None
    keep: np.ndarray | None


FALLBACKS = Strategy[_InDoubt, tuple[list[Switching], Any]](
    Method(
        "vanishing discount",
        lambda given: _towards_the_limit(given.task, given.arm, given.keep),
        valid=lambda given: for_policy.get() and given.discount is None,
    ),
    Method("rationals", lambda given: in_rationals(*given)),
)


def reliably(
    task: Task[Extra], arm: MDP, discount: Number | None, exact: bool, keep: np.ndarray | None
) -> tuple[list[Switching], Extra]:
    """Try the tableau, elimination and rationals in turn. If doubt remains, warn."""

    def again() -> tuple[list[Switching], Extra] | None:
        return FALLBACKS.first(_InDoubt(task, arm, discount, keep))

    what = f"An arm whose indices take over {count_text(arm.n_states**2)} operations"
    limits.require("indexed_states", arm.n_states, what)
    charged = ChargedArm(arm, discount=discount, exact=exact, keep=keep)
    try:
        paths, extra = task(charged)
        if any(p.doubtful for p in paths) and charged.dense and arm.n_states <= ELIMINATED_STATES:
            charged.dense = False
            paths, extra = task(charged)
    except Lost:
        if found := again():
            return found
        raise
    worst = max(paths, key=lambda path: path.doubt)
    if worst.doubtful:
        if found := again():
            return found
        warn(
            f"{worst.caveat}: the arm mixes very slowly, or its costs differ too much in size, and "
            "its indexability too is in doubt. Use exact=True (--exact), which will be slow."
        )
    return paths, extra
