"""Indexability of a restless bandit, as a verdict.

Whittle, Restless Bandits: Activity Allocation in a Changing World.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from mdp_core.bandits import Indices, whittle_indices
from mdp_core.bandits.indices import precision
from mdp_core.model import Mask, Number
from mdp_core.model.kinds import BuiltModel
from mdp_core.problem import Problem
from mdp_core.runtime.context import setting
from mdp_core.runtime.errors import AccuracyWarning
from mdp_core.runtime.evidence import Evidence
from mdp_verify.arithmetic.larger_caps import at_larger_caps
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.checking import check
from mdp_verify.effort import Effort, current_effort
from mdp_verify.property import Property
from mdp_verify.state_regions import sentence
from mdp_verify.trial import Trial
from mdp_verify.verdict import Verdict

EXACT_STATES = 25  # an arm this small is always swept in rationals
CONFIRMED_STATES = 120  # and one this small, to confirm a failure
TIE = 1e-9
_UNASKED = 0.03  # tuned: the share of the usual wait for rationals, at larger caps


def indexable(
    arm: BuiltModel,
    *,
    discount: Number | None = None,
    active: Hashable | None = None,
    passive: Hashable | None = None,
    truncation: bool = True,
) -> Verdict:
    """As the charge per activation rises, no state turns from passive back to active."""
    sweep = partial(_sweep, discount=discount, active=active, passive=passive)
    found = sweep(arm)
    claimed = _Indexable(f"The model is indexable, with a charge on {found.active!r}")
    return check(_Arm(found), claimed, None, truncation)


def _sweep(arm: BuiltModel, **options: Any) -> Indices:
    sweep = partial(whittle_indices, arm, check_caps=False, **options)
    size = getattr(arm, "n_states", 0)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # the verdict says it
        found = sweep(exact=size <= EXACT_STATES and current_effort() is not Effort.SEARCH)
        if found.witness and not found.exact and size <= CONFIRMED_STATES:
            found = sweep(exact=True)
    return replace(found, problem=Problem(_sweep, arm, options, by_arm=True))


class _Arm(Numbers):
    def __init__(self, indices: Indices) -> None:
        super().__init__(indices.model)
        self.result = indices

    def larger(self, step: int) -> Numbers | None:
        with setting(precision.share, _UNASKED):
            found = at_larger_caps(self.result, step)
        return None if found is None else _Arm(found)


class _Indexable(Property):
    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        found, states = numbers.result, numbers.model.states
        path = found._switching
        evidence: Evidence = "exact" if found.exact else "within"
        if path.doubtful:
            doubt = (
                f"{path.caveat}. Decide it with whittle_indices(exact=True), which will be slow."
            )
            return Trial(False, False, evidence=evidence, doubt=doubt)
        if found.errors is not None:
            return _on_a_grid(found, region)
        if region is not None:
            edges: Any = [
                own if inside else [] for own, inside in zip(path.edges, region, strict=True)
            ]
            path = replace(path, edges=edges)
        tie = 0.0 if found.exact else max(TIE, path.doubt)
        if (witness := path.witness(numbers.model, found.active)) is None:
            return Trial(False, found.exact, None, tie, evidence=evidence)
        text, at = sentence(f"{witness}."), [states.index(witness.state)]
        return Trial(True, found.exact, None, tie, text, at, evidence=evidence)


def _on_a_grid(found: Indices, region: Mask | None) -> Trial:
    """The indices have weighed their own witness against more beliefs."""
    if found.doubt:
        return Trial(False, False, evidence="estimated", doubt=sentence(f"{found.doubt}."))
    if found.witness:
        at = found.model.states.index(found.witness.state)
        if region is None or region[at]:
            text = sentence(f"{found.witness}.")
            return Trial(True, True, description=text, states=[at], evidence="estimated")
    return Trial(False, False, evidence="estimated")
