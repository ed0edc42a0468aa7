"""From a test to a verdict: floats first, rationals near ties, then larger caps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdp_core.model import Mask
from mdp_core.truncation import cap_values, caps_of
from mdp_verify.effort import Effort, current_effort
from mdp_verify.facts import Facts
from mdp_verify.finding import Finding, Test
from mdp_verify.regions import Where, region_of, variables_at
from mdp_verify.verdict import Counterexample, Verdict, show, show_parameters

LOOSEST = 1e-6  # a tolerance above this share of the largest cost decides nothing
FADED = 0.25  # a violation whose limit is under this share of its last size is the cap's doing


def decide(facts: Facts, statement: str, test: Test, where: Where, truncation: bool) -> Verdict:
    if where is not None:
        statement += ", in the region given"
    region = region_of(facts.model.states, where)
    verdict, finding = settle(facts, f"{statement}.", test, region)
    if verdict.counterexample and verdict.counterexample.visited is False:
        verdict = verdict.noting(_where_it_goes(facts, test, region))
    if truncation and verdict.status != "inconclusive":
        verdict = across_caps(facts, verdict, finding, test, where)
    return verdict


def _where_it_goes(facts: Facts, test: Test, region: Mask | None) -> str:
    if current_effort() is Effort.SEARCH:
        return ""
    verdict, found = settle(facts, "", test, facts.reached & (True if region is None else region))
    if verdict.fails:
        return f"It fails in states that the policy does visit, too. {found.description}"
    return "It holds in the states that the policy visits." if verdict.holds else ""


def settle(
    facts: Facts, statement: str, test: Test, region: Mask | None
) -> tuple[Verdict, Finding]:
    """The verdict on this model, with its caps as they are."""
    rough = test(facts, region) if facts.usable else None
    if rough is not None and rough.empty:
        reason = "There is nothing to compare: no line of the region holds enough states."
        return Verdict("inconclusive", statement, reason=reason), rough
    if rough is not None and rough.sure and not rough.tolerance:  # no number was rounded
        return _verdict(facts, statement, rough, "exact"), rough
    confirming = current_effort() is Effort.CONFIRM
    if (rough is None or not rough.sure or facts.delicate or confirming) and facts.rational:
        found = test(facts.rational, region)
        unseen = rough is None or not rough.violated
        if found.violated and facts.rational.rounded and unseen:
            reason = (
                "It fails in fractions, but not in floating point, and numbers such as "
                "0.30000000000000004 in the model may be to blame. Build the model from "
                "fractions, or in a @family."
            )
            return Verdict("inconclusive", statement, margin=found.margin, reason=reason), found
        return _verdict(facts, statement, found, "exact" if found.sure else "within"), found
    if rough is None or (not rough.sure and rough.tolerance > LOOSEST * facts.cost_scale):
        bound = f"only by {facts.error:.1e}" if facts.usable else "not at all"
        reason = (
            f"Floating point bounds the error in the values {bound}, and the model is too large "
            "for exact arithmetic. Lower the caps."
        )
        return Verdict("inconclusive", statement, reason=reason), Finding(False, False)
    if rough.violated and not rough.sure:
        reason = f"{rough.description} But that rests on a tie that floating point cannot prove."
        return Verdict("inconclusive", statement, margin=rough.margin, reason=reason), rough
    return _verdict(facts, statement, rough, "bounded" if rough.sure else "within"), rough


def _verdict(facts: Facts, statement: str, found: Finding, evidence: str) -> Verdict:
    verdict = Verdict(
        "fails" if found.violated else "holds",
        statement,
        evidence,  # type: ignore[arg-type]
        found.margin,
        found.tolerance,
        vacuous=found.trivial,
        switches=found.switches,
    )
    if not found.violated:
        return verdict
    states = facts.model.states
    visited, visits = facts.visits(found.states)
    example = Counterexample(
        found.description,
        tuple(states[s] for s in found.states),
        tuple(variables_at(states, s) for s in found.states),
        visited,
    )
    return replace(verdict, counterexample=example).noting(visits)


def across_caps(
    facts: Facts, verdict: Verdict, finding: Finding, test: Test, where: Where
) -> Verdict:
    """Weigh a verdict against the same model with larger caps."""
    if not caps_of(facts.model):
        return verdict.noting("Truncation was not checked: the model declares no caps.")
    verdict = verdict.noting(facts.cap_warning)
    if not facts.can_grow:
        return verdict.noting(
            "Truncation was not checked: that takes an optimum without a horizon."
        )
    tried, found = [facts], verdict
    while found.holds and len(tried) < 3 and (larger := facts.larger(len(tried))):
        tried.append(larger)
        found, finding = settle(
            larger, verdict.statement, test, region_of(larger.model.states, where)
        )
    if found.status == "inconclusive":
        tried.pop()
        verdict = verdict.noting(f"At larger caps it could not be decided. {found.reason}")
    if not found.fails:
        return _with_caps(verdict, tried)
    first = len(tried) - 1
    tried += filter(None, (facts.larger(first + k) for k in (1, 2)))
    hidden = f"It holds at {_caps(facts)}, but fails at {_caps(tried[first])}" if first else ""
    try:
        if len(tried) < first + 3:
            raise _Undecided("larger caps need too many states")
        how = _artefact(tried[first:], finding, test, where)
    except _Undecided as why:
        if not first:
            return verdict.noting(f"Truncation was not checked: {why}.")
        reason = f"{hidden}. That may be a cap artefact, but {why}."
        return replace(found, status="inconclusive", reason=reason)
    if how is None:
        return _with_caps(found.noting(hidden and f"{hidden}: the cap hides it."), tried)
    if first:
        return _with_caps(verdict.noting(f"{hidden}, by a cap artefact: {how}."), tried)
    reason = f"It fails in the capped model, by a cap artefact: {how}."
    return _with_caps(replace(verdict, status="inconclusive", artefact=True, reason=reason), tried)


class _Undecided(Exception):
    """Larger caps cannot tell what a violation owes to the cap."""


def _caps(facts: Facts) -> str:
    return show_parameters(cap_values(facts.model))


def _with_caps(verdict: Verdict, tried: Sequence[Facts]) -> Verdict:
    if len(tried) == 1:
        return verdict.noting("Truncation was not checked: no larger caps could be tried.")
    caps = tuple(cap_values(facts.model) for facts in tried)
    listed = "; ".join(f"{name} {', '.join(show(c[name]) for c in caps)}" for name in caps[0])
    return replace(verdict, caps=caps).noting(f"Caps tried: {listed}.")


def _artefact(runs: Sequence[Facts], finding: Finding, test: Test, where: Where) -> str | None:
    """How the violation in the first of three runs depends on the cap; None if it does not."""
    base, middle, last = runs

    def rerun(facts: Facts, region: Mask) -> Finding:
        verdict, found = settle(facts, "", test, region)
        too_fine = not found.sure and abs(finding.margin or np.inf) <= found.tolerance
        if too_fine or (verdict.status == "inconclusive" and not found.empty):
            raise _Undecided("at larger caps floating point cannot decide it")
        return found

    later = [rerun(facts, _window(base, facts, where)) for facts in (middle, last)]
    if not later[1].violated:
        return f"at {_caps(last)} the same states show no violation"
    if all(f.graded for f in (finding, *later)):
        sizes = [abs(f.margin or 0.0) for f in (finding, *later)]
        if _fades(*sizes):
            return f"the violation fades as the caps grow ({', '.join(f'{x:.2g}' for x in sizes)})"
        return None
    for facts, found in ((base, finding), (middle, later[0])):
        if found.violated and rerun(last, _same_states(facts, found.states, last)).violated:
            return None
    return "the violation moves as the caps grow"


def _fades(a: float, b: float, c: float) -> bool:
    """Whether sizes at evenly spaced caps head for 0, by Aitken's extrapolation."""
    if not a > b > c or b - c < 1e-3 * c:
        return False
    slowing = (a - b) - (b - c)
    return slowing <= 0 or c - (b - c) ** 2 / slowing < FADED * c


def _window(small: Facts, large: Facts, where: Where) -> Mask:
    """The larger model's states that lie within the smaller one's caps."""
    states = large.model.states
    region = region_of(states, where)
    inside = np.ones(states.size, dtype=bool) if region is None else region.copy()
    for variable in caps_of(small.model):
        inside &= states.column(variable) <= small.model.states.column(variable).max()
    return inside


def _same_states(source: Facts, numbers: Sequence[int], target: Facts) -> Mask:
    states = target.model.states
    mask = np.zeros(states.size, dtype=bool)
    labels = [source.model.states[s] for s in numbers]
    mask[[states.index(label) for label in labels if label in states]] = True
    return mask
