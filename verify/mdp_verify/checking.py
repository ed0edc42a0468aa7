"""From a property to a verdict: floats first, rationals near ties, then larger caps."""

from __future__ import annotations

from dataclasses import replace

from mdp_core.model import Mask
from mdp_core.model.caps import cap_values
from mdp_core.runtime.errors import InputError
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.cap_artefacts import across_caps, unchecked
from mdp_verify.effort import Effort, current_effort
from mdp_verify.precision import settle, with_visits
from mdp_verify.property import Property
from mdp_verify.state_regions import Where, region_of
from mdp_verify.verdict import Verdict


def check(numbers: Numbers, claimed: Property, where: Where, truncation: bool) -> Verdict:
    ending = "." if where is None else ", in the region given."
    claimed = replace(claimed, statement=claimed.statement + ending)
    region = region_of(numbers.model.states, where)
    verdict, trial = settle(numbers, claimed, region)
    verdict = with_visits(numbers, verdict, trial)
    if verdict.counterexample and verdict.counterexample.visited is False:
        verdict = verdict.noting(_where_it_goes(numbers, claimed, region))
    if truncation and verdict.status != "inconclusive":
        cap_values(numbers.model)  # a wrong declaration of the caps is an error
        try:
            verdict = across_caps(numbers, verdict, trial, claimed, where)
        except InputError as error:  # such as an order that lacks the larger model's actions
            verdict = unchecked(verdict, f"at larger caps, {error}".removesuffix("."))
    verdict = replace(verdict, along=claimed.named, of_values=claimed.of_values)
    return replace(verdict, action_field=claimed.action_field).noting(numbers.remark)


def _where_it_goes(numbers: Numbers, claimed: Property, region: Mask | None) -> str:
    if current_effort() is Effort.SEARCH:
        return ""
    visited = numbers.reached & (True if region is None else region)
    verdict, found = settle(numbers, replace(claimed, statement=""), visited)
    if verdict.fails:
        return f"It fails in states that the policy does visit, too. {found.description}"
    return "It holds in the states that the policy visits." if verdict.holds else ""
