"""Saying so when a greatest total leaves out the policies that may miss the goal."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP, Mask
from mdp_core.operators.graph import reachable


def note_left_out(mdp: MDP, goal: Mask, hopeless: Mask, lingering: Callable[[], Mask]) -> None:
    """`hopeless` states cannot be sure of the goal; in `lingering()` ones a policy can stay away.

    Lingering earns nothing, or the solve would have refused it. It is mentioned only for a model
    checker's file, whose own answer it makes infinite.
    """
    if mdp.sign > 0:
        return
    astray = hopeless | lingering() if getattr(mdp.states, "sets", None) else hopeless
    if not astray.any():
        return
    rows = np.flatnonzero(~goal[mdp.row_state])
    owners = sp.csr_array(
        (np.ones(rows.size), (mdp.row_state[rows], rows)), mdp.transitions.shape[::-1]
    )
    astray = astray & reachable(sp.csr_array(owners @ mdp.transitions), mdp.initial.states)
    if astray.any():
        warnings.warn(
            "Policies that may miss the goal, such as by going to "
            f"{mdp.states.describe(int(np.argmax(astray)))}, were left out: this is the most that "
            "a policy sure to arrive can earn. PRISM's Rmax counts them, and is infinite.",
            stacklevel=3,
        )
