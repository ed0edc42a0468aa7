"""Indexability, as a verdict."""

from __future__ import annotations

import warnings
from collections.abc import Hashable

from mdp_core.base.errors import AccuracyWarning
from mdp_core.model import MDP, Number
from mdp_verify.effort import Effort, current_effort
from mdp_verify.regions import sentence
from mdp_verify.verdict import Verdict, counterexample

EXACT_STATES = 25  # an arm this small is always swept in rationals
CONFIRMED_STATES = 120  # and one this small, to confirm a failure
TIE = 1e-9


def indexable(
    arm: MDP,
    *,
    discount: Number | None = None,
    active: Hashable | None = None,
    passive: Hashable | None = None,
) -> Verdict:
    """As the charge per activation rises, no state turns from passive back to active."""
    from mdp_core.bandits import whittle_indices

    def sweep(exact: bool):  # type: ignore[no-untyped-def]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the verdict carries the doubt
            return whittle_indices(
                arm, discount=discount, active=active, passive=passive, exact=exact
            )

    small = getattr(arm, "n_states", 0) <= EXACT_STATES
    found = sweep(small and current_effort() is not Effort.SEARCH)
    if found.witness and not found.exact and arm.n_states <= CONFIRMED_STATES:
        found = sweep(True)
    statement = f"The model is indexable, with a charge on {found.active!r}."
    path = found._switching
    if path.doubtful:
        reason = f"{path.caveat}. Decide it with whittle_indices(exact=True), which will be slow."
        return Verdict("inconclusive", statement, reason=reason)
    tie = max(TIE, path.doubt)
    if found.witness is None:
        if found.exact:
            return Verdict("holds", statement, "exact")
        return Verdict("holds", statement, "within", tolerance=tie)
    at = [arm.states.index(found.witness.state)]
    example = counterexample(arm.states, sentence(f"{found.witness}."), at)
    evidence = "exact" if found.exact else "within"
    return Verdict("fails", statement, evidence, tolerance=tie, counterexample=example)  # type: ignore[arg-type]
