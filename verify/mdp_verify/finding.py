"""What one test finds on one set of numbers, before the evidence and the caps are weighed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model import Mask
from mdp_verify.curves import SwitchingCurve

if TYPE_CHECKING:
    from mdp_verify.facts import Facts


@dataclass(frozen=True)
class Finding:
    violated: bool
    sure: bool  # no error within the bound could change it
    margin: float | None = None
    tolerance: float = 0.0
    description: str = ""
    states: Sequence[int] = ()
    switches: tuple[SwitchingCurve, ...] = ()
    graded: bool = (
        False  # the margin is the worst violation anywhere, so caps can be compared by it
    )
    trivial: bool = False  # it holds because nothing varies
    empty: bool = False  # there was nothing to compare


NOTHING = Finding(violated=False, sure=True, empty=True)

Test = Callable[["Facts", Mask | None], Finding]


def least_slack(
    slack: Any, error: float, witness: Callable[[int], tuple[str, Sequence[int]]]
) -> Finding:
    """Judge slack ≥ 0, for floats within `error` or for an object array of rationals."""
    if not len(slack):
        return NOTHING
    worst = int(np.argmin(slack))
    margin = slack[worst]
    if margin < -error:
        description, states = witness(worst)
        return Finding(True, True, float(margin), error, description, states, graded=True)
    trivial = bool(slack.max() <= error)
    return Finding(False, bool(margin >= error), float(margin), error, trivial=trivial)
