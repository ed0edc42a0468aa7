"""What caps do to a sampled estimate. Each term costs as much as the first, and has noise."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from mdp_core.model.caps import caps_of, has_caps, with_larger_caps
from mdp_core.truncation.cap_rules import _CHOOSING, _SETTLED, _effect, _shares
from mdp_core.truncation.convergence import Sequence
from mdp_core.truncation.effect import NO_CAPS, Truncation
from mdp_core.truncation.larger_caps import Answer, work

# All tuned.
_NEGLIGIBLE = 1e-7  # a share at the caps, whose effect no sample would show
_MEASURED, _CHOSEN = 3, 12  # the most terms, where the caps were set and where they are ours
_FAR, _STRAIGHT = 5, 0.999  # terms, and a ratio of slopes, at which an unstable cost stays so

Sampled = TypeVar("Sampled", bound=Answer)


def measure_sampled(result: Sampled, has_open_caps: bool) -> tuple[Sampled, Truncation]:
    """The result, at larger caps if they are ours to choose and it needs them; and their effect."""
    if not has_caps(result.model) or not (caps := caps_of(result.model)):
        return result, NO_CAPS
    choosing = has_open_caps and any(cap.unset for cap in caps.values())
    if _shares(result, None).largest <= _NEGLIGIBLE and work(result) <= _CHOOSING:
        with suppress(Exception):  # the run at larger caps will say why
            shares = _shares(result, with_larger_caps(result.model, 0))  # with floors and sums
            if shares.mass and shares.largest <= _NEGLIGIBLE:
                reason = f"under {_NEGLIGIBLE:g} of the time and of the cost is at a cap"
                return result, Truncation("settled", caps, *shares, reason=reason, chosen=choosing)
    sequence = Sequence(result, only_unset=choosing)
    terms = sequence.terms
    while sequence.remaining > _SETTLED and len(terms) < (_CHOSEN if choosing else _MEASURED):
        if not sequence.extend(_CHOOSING) or (
            len(terms) >= _FAR and sequence.is_unstable(_STRAIGHT)
        ):
            break
    if not choosing:
        return result, _effect(sequence, terms[0])
    settled = sequence.remaining <= _SETTLED
    term = terms[-1]
    if settled and sequence.distance(terms[0]) <= _SETTLED:
        term = terms[0]
    if settled and not all(cap.unset for cap in caps.values()):
        return measure_sampled(sequence.results[term.steps], False)
    return sequence.results[term.steps], replace(_effect(sequence, term), chosen=True)
