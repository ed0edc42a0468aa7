"""What a verdict rests on: floats with a bound on their error, or rationals or balls near a tie."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mdp_core.model import Mask
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.strategy import Method, Strategy
from mdp_verify.arithmetic.beliefs import FINER, BeliefNumbers
from mdp_verify.arithmetic.numbers import CONFIRMING, PATIENT, QUICK, Numbers
from mdp_verify.effort import Effort, current_effort, is_frugal
from mdp_verify.property import OfSomePolicy, Property
from mdp_verify.trial import LOOSEST, Trial
from mdp_verify.verdict import Verdict, counterexample

Settled = tuple[Verdict, Trial]
_PRINTED = 1e-4  # tuned: the share of a reported violation that may be rounding
_WIDEST = (
    f"That tolerance is the widest. Each tie has its own, under {LOOSEST:g} of the values compared."
)
_ROUNDING = 1e-12  # tuned: a gap this small, beside the least of the other gaps, is a tie


def settle(numbers: Numbers, claimed: Property, region: Mask | None) -> Settled:
    """The verdict on this model, with its caps as they are."""
    statement = claimed.statement
    if (scope := claimed.scope(numbers)) is not None:
        region = scope if region is None else region & scope
    can_read = numbers.usable or (numbers.knows_policy and isinstance(claimed, OfSomePolicy))
    rough = claimed.trial(numbers, region) if can_read else None
    if rough is not None and rough.empty:
        reason = "There is nothing to compare: no line of the region holds enough states."
        return Verdict("inconclusive", statement, reason=reason), rough
    if isinstance(numbers, BeliefNumbers):
        return _on_beliefs(numbers, claimed, rough)
    # With no tolerance, no number was rounded.
    if rough is not None and (rough.evidence or (rough.sure and not rough.tolerance)):
        return _verdict(numbers, statement, rough, rough.evidence or "exact"), rough
    return ARITHMETIC.run(_Attempt(numbers, claimed, region, rough))


@dataclass
class _Attempt:
    numbers: Numbers
    claimed: Property
    region: Mask | None
    rough: Trial | None  # the best so far in floats, or None if their error has no bound


def _rationals_are_wanted(attempt: _Attempt) -> bool:
    numbers, rough = attempt.numbers, attempt.rough
    confirming = current_effort() is Effort.CONFIRM or _faint(rough)
    wanted = rough is None or not rough.sure or numbers.delicate or confirming
    if wanted and is_frugal() and rough and not (rough.violated or rough.loose or confirming):
        return numbers.rationals_are_quick
    return wanted


def _rationals_are_needed(attempt: _Attempt) -> bool:
    return _is_open(attempt.rough) or attempt.numbers.delicate or current_effort() is Effort.CONFIRM


def _in_rationals(attempt: _Attempt, seconds: float) -> Settled | None:
    if (exact := attempt.numbers.rational(seconds)) is None:
        return None
    statement, rough = attempt.claimed.statement, attempt.rough
    found = attempt.claimed.trial(exact, attempt.region)
    if found.violated and exact.rounded and (rough is None or not rough.violated):
        reason = (
            "It fails in fractions, but not in floating point, and numbers such as "
            "0.30000000000000004 in the model may be to blame. Build the model from "
            "fractions, or in a @family that makes the same states from fractions."
        )
        return Verdict("inconclusive", statement, margin=found.margin, reason=reason), found
    if exact.rounded and _rests_on_rounding(attempt, exact, found):
        assert rough is not None
        return _verdict(attempt.numbers, statement, rough, "within"), rough
    return _verdict(attempt.numbers, statement, found, "exact" if found.sure else "within"), found


def _rests_on_rounding(attempt: _Attempt, exact: Numbers, found: Trial) -> bool:
    """Whether it holds both ways, but fractions break a tie, as rounded numbers alone may do."""
    rough = attempt.rough
    if rough is None or rough.sure or rough.violated or found.violated:
        return False
    if rough.loose and not rough.tolerance <= _ROUNDING * (rough.margin or 0) < np.inf:
        return False  # floats are too coarse to say what ties
    if isinstance(attempt.claimed, OfSomePolicy):
        counts = (np.diff(own.sets.first)[own.sets.kind] for own in (exact, attempt.numbers))
        return bool(np.less(*counts)[... if attempt.region is None else attempt.region].any())
    return 0 < abs(found.margin or 0) <= rough.tolerance


def _in_balls(attempt: _Attempt) -> Settled | None:
    """Balls give floats that are right to their last bits."""
    if not ((finer := attempt.numbers.enclosed) and finer.usable):
        return None
    attempt.rough = attempt.claimed.trial(finer, attempt.region)
    return None if _rationals_are_needed(attempt) else _in_floats(attempt)


def _in_floats(attempt: _Attempt) -> Settled:
    numbers, statement, rough = attempt.numbers, attempt.claimed.statement, attempt.rough
    if rough is None or rough.loose:
        bound = "does not bound the error in the values"
        if rough is not None and rough.loose:
            bound = "leaves an error of {:.1e} in quantities of about {:.1e}".format(*rough.loose)
        reason = (
            f"Floating point {bound}, and the model is too large for exact arithmetic. Lower the "
            "caps, or take out a constant that all costs share."
        )
        numbers.undecided[statement] = None
        return Verdict("inconclusive", statement, reason=reason), Trial(False, False)
    if rough.violated and not rough.sure:
        reason = f"{rough.description} But that rests on a tie that floating point cannot prove."
        return Verdict("inconclusive", statement, margin=rough.margin, reason=reason), rough
    return _verdict(numbers, statement, rough, "bounded" if rough.sure else "within"), rough


ARITHMETIC: Strategy[_Attempt, Settled] = Strategy(
    Method("quick rationals", lambda own: _in_rationals(own, QUICK), _rationals_are_wanted),
    Method("balls", _in_balls, lambda own: _is_open(own.rough)),
    Method("rationals", lambda own: _in_rationals(own, patience()), _rationals_are_needed),
    Method("floats", _in_floats),
)
"""What decides a property, after a first trial in floats."""


def _on_beliefs(numbers: BeliefNumbers, claimed: Property, found: Trial | None) -> Settled:
    """The error is the approximation's, which no finer arithmetic would lessen."""
    statement = claimed.statement
    if (known := claimed.by_theorem(numbers)) is not None:
        known = replace(known, trivial=bool(found and found.trivial and not found.loose))
        return _verdict(numbers, statement, known, known.evidence).noting(known.theorem), known
    if found is None and numbers.source.gains_differ:
        reason = "The gain differs between beliefs, so their values have no bound. Give a discount."
        return Verdict("inconclusive", statement, reason=reason), Trial(False, False)
    if found is None:
        reason = (
            "This result has values and actions by state only for its grid of beliefs, which is "
            f"too coarse to stand for the hidden chain. Check a model's own optimum, or {FINER}."
        )
    elif found.loose:
        reason = (
            f"No counterexample is sure, but the approximation of the beliefs leaves an error of "
            f"{found.loose[0]:.1e}, which could hide one. {numbers.way_out}"
        )
    elif found.violated and not found.sure:
        reason = (
            f"{found.description} But the approximation of the beliefs leaves an action open "
            f"there. {numbers.way_out}"
        )
    else:
        evidence: Evidence = (
            "within" if not found.sure else "estimated" if numbers.estimated else "bounded"
        )
        if isinstance(claimed, OfSomePolicy) and not numbers.optimal:
            evidence = "estimated" if hasattr(numbers.result, "prices") else "exact"
        note = f"That is known to within {found.tolerance:.1e}." if _faint(found) else ""
        return _verdict(numbers, statement, found, evidence).noting(note), found
    return Verdict("inconclusive", statement, reason=reason), Trial(False, False)


def patience() -> float:
    return CONFIRMING if current_effort() is Effort.CONFIRM else PATIENT


def _is_open(found: Trial | None) -> bool:
    """Whether it would give no verdict, or a counterexample with few true digits."""
    if found is None or found.loose:
        return True
    return (found.violated and not found.sure) or _faint(found)


def _faint(found: Trial | None) -> bool:
    """Whether a violation is too near its error for the digits that would be printed of it."""
    if found is None or not found.graded or current_effort() is not Effort.FULL:
        return False
    return found.tolerance > _PRINTED * abs(found.margin or 0)


def _verdict(numbers: Numbers, statement: str, found: Trial, evidence: Evidence | None) -> Verdict:
    if found.doubt:
        return Verdict("inconclusive", statement, reason=found.doubt)
    verdict = Verdict(
        "fails" if found.violated else "holds",
        statement,
        evidence,
        found.margin,
        found.tolerance,
        vacuous=found.trivial,
        switches=found.switches,
        stock_levels=found.levels,
    )
    if not found.violated:
        wide = (
            not (found.sure or found.evidence or numbers.exact or numbers.interpolated)
            and found.tolerance > LOOSEST * numbers.unit
        )
        return verdict.noting(_WIDEST if wide else "")
    example = counterexample(numbers.model.states, found.description, found.states)
    return replace(verdict, counterexample=example)


def with_visits(numbers: Numbers, verdict: Verdict, found: Trial) -> Verdict:
    """Say how often the policy meets a counterexample. That can cost more than finding it."""
    if verdict.counterexample is None:
        return verdict
    visited, visits = numbers.visits(found.states)
    example = replace(verdict.counterexample, visited=visited)
    return replace(verdict, counterexample=example).noting(visits)
