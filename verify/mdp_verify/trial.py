"""One trial of a property on one set of numbers, before precision and caps are weighed."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mdp_core.model import Ints, Vector
from mdp_core.runtime.evidence import Evidence
from mdp_verify.stock_levels import StockLevels
from mdp_verify.switching_curves import SwitchingCurve

LOOSEST = 1e-6  # tuned: a tie wider than this share of what was compared decides nothing
SOME_ERROR = sys.float_info.min  # a tolerance of 0 would say that nothing at all was rounded


@dataclass(frozen=True)
class Trial:
    violated: bool
    sure: bool  # no error within the bound could change it
    margin: float | None = None
    tolerance: float = 0.0
    description: str = ""
    states: Sequence[int] = ()
    switches: tuple[SwitchingCurve, ...] = ()
    graded: bool = False  # the margin is the worst anywhere, so caps can be compared by it
    trivial: bool = False  # it holds because nothing varies
    empty: bool = False  # there was nothing to compare
    loose: tuple[float, float] | None = None  # a tie's error and size, if it is too wide to count
    evidence: Evidence | None = None  # only where the property has chosen its own arithmetic
    doubt: str = ""  # why it decides nothing
    theorem: str = ""  # that it holds by
    levels: StockLevels | None = None


NOTHING = Trial(violated=False, sure=True, empty=True)

Witness = Callable[[int], tuple[str, Sequence[int]]]
Local = Callable[[Ints], tuple[Vector, Vector]]
"""For some of the comparisons, each one's own error, and the size of what it compares."""


def least_slack(
    slack: np.ndarray, error: float, witness: Witness, local: Local | None = None
) -> Trial:
    """Judge slack ≥ 0, for floats within `error` or for an object array of rationals.

    `error` bounds them all. What it leaves open is judged by the `local` errors, if there are any.
    """
    if not len(slack):
        return NOTHING
    worst = int(np.argmin(slack))
    margin, trivial = float(slack[worst]), bool(slack.max() <= error)
    if local is None or not -error <= margin < error:
        own = error
        if local is not None and error:
            own = float(local(np.array([worst]))[0][0]) or SOME_ERROR
        if slack[worst] < -error:
            return Trial(True, True, margin, own, *witness(worst), graded=True)
        return Trial(False, bool(slack[worst] >= error), margin, own, trivial=trivial)
    doubted = np.flatnonzero(slack < error)
    gaps, (errors, sizes) = slack[doubted], local(doubted)
    if (broken := gaps < -errors).any():
        k = int(np.argmin(np.where(broken, gaps, np.inf)))
        own = float(errors[k]) or SOME_ERROR
        return Trial(True, True, float(gaps[k]), own, *witness(int(doubted[k])), graded=True)
    trivial = len(doubted) == len(slack) and bool((gaps <= errors).all())
    if not (tied := gaps < errors).any():
        own = float(errors[np.argmin(gaps)]) or SOME_ERROR
        return Trial(False, True, margin, own, trivial=trivial)
    loose = too_loose(errors[tied], sizes[tied])
    return Trial(False, False, margin, float(errors[tied].max()), trivial=trivial, loose=loose)


def too_loose(errors: Vector, sizes: Vector) -> tuple[float, float] | None:
    """The error that is largest against its size, with that size; None if all are small."""
    k = int(np.argmax(errors / sizes))
    return (float(errors[k]), float(sizes[k])) if errors[k] > LOOSEST * sizes[k] else None
