"""From what a search found to verdicts: each proof goes to the checker and the second opinion."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

from mdp_core.runtime.deadline import OutOfTime, seconds_left, time_limited
from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Trace
from mdp_core.symbolic.trace import LEAST_SECONDS
from mdp_verify.proofs.certificate_format import Certificate, ModelData
from mdp_verify.proofs.certificates import property_data
from mdp_verify.proofs.certification import Withdrawn, accepted
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.conjectures import Conjecture, read_conjecture
from mdp_verify.proofs.goals import Route
from mdp_verify.proofs.results import Proof, Proofs
from mdp_verify.proofs.sennott_conditions import Monotone, with_average
from mdp_verify.proofs.statements import Words, call_text
from mdp_verify.proofs.vacuity import Vacuous
from mdp_verify.verdict import Counterexample

_AVERAGE_SECONDS = 20.0  # tuned: ten times what the built-in models need
Shown = tuple[Conjecture, Route, list[Any]]
Outcome = Shown | Counterexample | Vacuous | str
"""A proof that is still to be checked, a verdict that needs none, or where the search is stuck."""


class Searched(Protocol):
    """A prover, once it has searched."""

    trace: Trace
    model: ModelData
    words: Words
    time_limit: float
    notes: list[str]

    def certificate(self, shown: Sequence[Shown]) -> Certificate: ...

    def settle(self, conjecture: Conjecture, *, hunt: bool = True) -> Outcome: ...


def report(
    prover: Searched,
    wanted: Sequence[Conjecture],
    outcomes: Sequence[Outcome],
    typed: Sequence[str],
    region: str | None,
) -> Proofs:
    """`typed` has the properties as they were asked for, unless they were found by a survey."""
    proofs = [_open(prover, *pair) for pair in zip(wanted, outcomes, strict=True)]
    shown = {k: own for k, own in enumerate(outcomes) if isinstance(own, tuple)}
    certificate, lacking = None, ""
    while shown and certificate is None:  # a certificate holds no vacuous theorem
        refusals: list[str] = []
        certificates, lacking = _certificates(prover, [*shown.values()])
        for certificate in certificates:
            try:
                with time_limited(max(prover.time_limit, LEAST_SECONDS) * len(shown)):
                    texts = [typed[k] for k in shown if typed]
                    checked = accepted(certificate, prover.trace, texts, region)
                prover.notes += [f"Of the average cost: {refusal}" for refusal in refusals]
                break
            except (Invalid, OutOfTime) as error:
                refusals.append(_refusal(error))
                checked = [replace(proofs[k], reason=refusals[-1]) for k in shown]
        for k, proof in zip([*shown], checked, strict=True):
            proofs[k] = proof
            if not proof:
                certificate = None
                del shown[k]
    if typed:
        proofs = [replace(p, property=text) for p, text in zip(proofs, typed, strict=True)]
    kept = [p for p in proofs if typed or not p.vacuous]
    return Proofs(kept, prover.model, certificate, prover.notes, lacking)


def _certificates(prover: Searched, shown: Sequence[Shown]) -> tuple[list[Certificate], str]:
    """With the average cost, if that can be shown, and without, in case it is refused; and what
    was not found of it."""
    plain, monotone = prover.certificate(shown), dict[tuple[str, int], Outcome]()

    def extended(wanted: Monotone) -> tuple[Certificate, dict[str, Any]]:
        for x, sign in wanted.items() - monotone.keys():
            direction = "increasing" if (sign > 0) != prover.trace.rewards else "decreasing"
            monotone[x, sign] = "unproved"
            with suppress(InputError), time_limited(seconds_left() / 2):  # labels have no order
                rising = read_conjecture(prover.trace, f"monotone_value({x}, {direction})")
                monotone[x, sign] = prover.settle(rising, hunt=False)
        more = {x: own for x in wanted if isinstance(own := monotone[x, wanted[x]], tuple)}
        found = prover.certificate([*shown, *more.values()]) if more else plain
        asked, others = found["theorems"][: len(shown)], found["theorems"][len(shown) :]
        proofs = {x: own["proofs"] for x, own in zip(more, others, strict=True)}
        return found | {"theorems": asked}, proofs

    failures = ValueError, LookupError, ArithmeticError, OutOfTime  # none may lose the theorems
    with suppress(*failures), time_limited(min(prover.time_limit, _AVERAGE_SECONDS)):
        longer = "" if "system" in plain else with_average(plain, extended)
        return ([plain], longer) if isinstance(longer, str) else ([longer, plain], "")
    return [plain], "the search for them failed, or ran out of time"


def _open(prover: Searched, conjecture: Conjecture, outcome: Outcome) -> Proof:
    """The outcome, as far as it is known before the check."""
    data = property_data(prover.trace, conjecture)
    proof = Proof(call_text(data, prover.model), prover.words.property(data))
    if isinstance(outcome, Counterexample):
        return replace(proof, counterexample=outcome)
    if isinstance(outcome, Vacuous):
        return replace(proof, reason=outcome.reason, vacuous=True)
    return replace(proof, reason=outcome) if isinstance(outcome, str) else proof


def _refusal(error: Exception) -> str:
    if isinstance(error, OutOfTime):
        return "A proof was found, but the time limit passed while it was checked. Raise the limit."
    if isinstance(error, Withdrawn):
        return str(error)
    return f"The checker refused the proof that was found. {error}"
