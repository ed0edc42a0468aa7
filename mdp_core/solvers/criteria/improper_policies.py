"""A greatest total until a goal, where some policy is improper: it may miss the goal."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP, Mask
from mdp_core.operators.graph import reachable
from mdp_core.runtime.errors import ModelError, warn


def note_left_out(mdp: MDP, goal: Mask, hopeless: Mask, lingering: Callable[[], Mask]) -> None:
    """`hopeless` states cannot be sure of the goal; in `lingering()` ones a policy can stay away.

    `until` is defined over the policies that are sure to arrive. A model checker's file is refused,
    since its own language says otherwise. Lingering earns nothing, so it matters only there.
    """
    if mdp.sign > 0:
        return
    is_checkers = bool(getattr(mdp.states, "sets", None))
    astray = hopeless | lingering() if is_checkers else hopeless
    if not astray.any():
        return
    rows = np.flatnonzero(~goal[mdp.row_state])
    owners = sp.csr_array(
        (np.ones(rows.size), (mdp.row_state[rows], rows)), mdp.transitions.shape[::-1]
    )
    astray = astray & reachable(sp.csr_array(owners @ mdp.transitions), mdp.initial.states)
    if not astray.any():
        return
    where = mdp.states.describe(int(np.argmax(astray)))
    if is_checkers:
        raise ModelError(
            f"A policy may miss the goal, such as by going to {where}. PRISM's Rmax, which --query "
            "answers, is then infinite. To count what such a policy earns, add the dead ends to "
            "the goal. To leave it out, negate the rewards and minimise."
        )
    warn(
        f"Policies that may miss the goal, such as by going to {where}, were left out: this is "
        "the most that a policy sure to arrive can earn.",
        UserWarning,
    )
