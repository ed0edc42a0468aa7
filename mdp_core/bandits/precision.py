"""Follow an arm's paths by the quickest method whose rounding leaves no doubt."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import numpy as np

from mdp_core.bandits.path import ChargedArm, Lost, TooSlow
from mdp_core.bandits.switching import Switching
from mdp_core.base.errors import warn
from mdp_core.model import MDP, Number
from mdp_core.model.typed import from_fractions

# Both tuned: what a user would sooner wait for than be warned about.
PATIENCE = 10.0  # seconds of processor time, for rationals
ELIMINATED_STATES = 400  # a dense arm takes n⁴ operations
share = ContextVar("share", default=1.0)  # of that patience, for work that nobody asked for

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


def reliably(
    task: Task[Extra], arm: MDP, discount: Number | None, exact: bool, keep: np.ndarray | None
) -> tuple[list[Switching], Extra]:
    """Try the tableau, elimination and rationals in turn. If doubt remains, warn."""
    charged = ChargedArm(arm, discount=discount, exact=exact, keep=keep)
    try:
        paths, extra = task(charged)
        if any(p.doubtful for p in paths) and charged.dense and arm.n_states <= ELIMINATED_STATES:
            charged.dense = False
            paths, extra = task(charged)
    except Lost:
        if found := in_rationals(task, arm, discount, keep):
            return found
        raise
    worst = max(paths, key=lambda path: path.doubt)
    if worst.doubtful:
        if found := in_rationals(task, arm, discount, keep):
            return found
        warn(
            f"{worst.caveat}: the arm mixes very slowly, or its costs differ too much in size, and "
            "its indexability too is in doubt. Use exact=True (--exact), which will be slow."
        )
    return paths, extra
