"""From a test to a verdict: floats first, rationals near ties, then larger caps."""

from __future__ import annotations

from mdp_core.base.errors import InputError
from mdp_core.model import Mask
from mdp_core.truncation import cap_values
from mdp_verify.caps import across_caps
from mdp_verify.effort import Effort, current_effort
from mdp_verify.evidence import settle
from mdp_verify.facts import Facts
from mdp_verify.finding import Test
from mdp_verify.regions import Where, region_of
from mdp_verify.verdict import Verdict


def decide(facts: Facts, statement: str, test: Test, where: Where, truncation: bool) -> Verdict:
    if where is not None:
        statement += ", in the region given"
    region = region_of(facts.model.states, where)
    verdict, finding = settle(facts, f"{statement}.", test, region)
    if verdict.counterexample and verdict.counterexample.visited is False:
        verdict = verdict.noting(_where_it_goes(facts, test, region))
    if truncation and verdict.status != "inconclusive":
        cap_values(facts.model)  # a wrong declaration of the caps is an error
        try:
            verdict = across_caps(facts, verdict, finding, test, where)
        except InputError as error:  # such as an order that lacks the larger model's actions
            verdict = verdict.noting(f"Truncation was not checked. At larger caps: {error}")
    return verdict


def _where_it_goes(facts: Facts, test: Test, region: Mask | None) -> str:
    if current_effort() is Effort.SEARCH:
        return ""
    verdict, found = settle(facts, "", test, facts.reached & (True if region is None else region))
    if verdict.fails:
        return f"It fails in states that the policy does visit, too. {found.description}"
    return "It holds in the states that the policy visits." if verdict.holds else ""
