"""The cap rules: how far caps that were set are measured, and how the others are chosen."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model import Model
from mdp_core.model.caps import caps_of, has_caps, other_caps, variable_caps, with_larger_caps
from mdp_core.model.coupled import Coupled
from mdp_core.model.factored.model import Factored
from mdp_core.model.occupancy import Visits
from mdp_core.runtime.errors import TooLargeError, TruncationWarning, warn
from mdp_core.truncation.boundary import Shares, shares_at_caps
from mdp_core.truncation.convergence import AnswerAtCaps, Sequence, moves
from mdp_core.truncation.effect import NO_CAPS, Truncation, caps_text
from mdp_core.truncation.larger_caps import Answer, size_of, work

# All tuned. Budgets are for one solve, in the units of `work`.
_SMALL = 200_000  # is spent on any model
_TIMES = 4  # the model's own work is spent too, up to
_LARGE = 2_000_000
_CHOOSING = 4_000_000
_PLATEAU = 20_000  # is spent to look past caps that change nothing
_SETTLED = 1e-4  # the relative error at which an answer has settled
_AIM = 1e-6  # and that which chosen caps aim at
_NEGLIGIBLE = 1e-9  # a share at the caps that saves a larger solve
_FAR = 7  # times the caps, at which a cost that is flat or unstable is taken to stay so
_UNSEEN = 10  # times the last move for each e-fold of the caps, where only one step was taken


def _shares(result: Answer, larger: Any) -> Shares:
    with suppress(TooLargeError):
        return result.shares(larger) or Shares({}, {})
    return Shares({}, {})


def _effect(sequence: Sequence, term: AnswerAtCaps, shares: Shares | None = None) -> Truncation:
    """Of the caps of one term, as the later ones show it."""
    terms, result, status = sequence.terms, sequence.results[term.steps], sequence.status(_SETTLED)
    later = terms[terms.index(term) + 1 :]
    shares = shares or _shares(result, sequence.results[later[0].steps].model if later else None)
    found = Truncation(status, caps_of(result.model), *shares, reason=sequence.reason)
    if len(terms) < 2:
        return found
    last, remaining = terms[-1], sequence.remaining
    if len(terms) == 2:
        remaining = min(remaining, _UNSEEN * sequence.distance(terms[0]) / math.log(last.factor))
    shown = term if later else terms[-2]
    entry = int(np.argmax(moves(shown.reading, last.reading)))
    own, larger = (float(each.reading.values[entry]) for each in (shown, last))
    move = abs(larger / own - 1) if 0 < abs(own) < math.inf else math.inf
    is_alike = own == larger
    own, larger = own + shown.reading.offset, larger + last.reading.offset
    if shown.reading.offset != last.reading.offset and 0 < abs(own) < math.inf:
        move = max(0 if is_alike else move, abs(larger / own - 1))
    subject, error = sequence.base.reading_name(entry), sequence.distance(term) + remaining
    found = replace(found, subject=subject, error=error)
    if status == "unsettled" and not sequence.distance(terms[0]):
        reason = f"{subject} has not moved at {caps_text(last.caps)}, but the caps are still in use"
        return replace(found, own=own, reason=reason)
    if not later:  # the last term is told by the move that led to it
        way = "grows with the cap," if status == "unstable" else "went"
        ends = [f"{x:.8g} at {caps_text(at.caps)}" for x, at in ((own, shown), (larger, last))]
        return replace(found, own=larger, reason=f"{subject} {way} from {ends[0]} to {ends[1]}")
    return replace(
        found,
        own=own,
        larger=larger,
        larger_caps=last.caps,
        larger_values=(last.reading.values + last.reading.offset).tolist(),
        move=move if sequence.distance(shown) else 0.0,
    )


def _skipped(result: Answer, budget: float) -> tuple[Shares | None, bool]:
    """The shares of a model that is not small, and whether they make a larger solve needless."""
    # The shares of a factored model take longer than its solve.
    if work(result) <= _SMALL or isinstance(result.model, Factored):
        return None, False
    if other_caps(result.model, variable_caps(result.model)):  # no share tells of these
        return None, False
    shares = _shares(result, None)
    if not shares.mass or shares.largest > _NEGLIGIBLE or work(result) > budget:
        return shares, False  # those of so large a model may be sampled, and miss what is rare
    try:
        with warnings.catch_warnings(action="ignore"):  # the first build gave them
            larger = with_larger_caps(result.model, 0)  # which shows every floor and sum
    except Exception:  # the solve will say why
        return shares, False
    shares = _shares(result, larger)
    return shares, bool(shares.mass) and shares.largest <= _NEGLIGIBLE


def _negligible(result: Answer, shares: Shares) -> Truncation:
    reason = f"under {_NEGLIGIBLE:g} of the time and of the cost is at a cap"
    return Truncation("settled", caps_of(result.model), *shares, reason=reason)


def unmeasured(
    model: Coupled, occupancy: Callable[[], Iterable[Visits]], reason: str
) -> Truncation:
    if not has_caps(model) or not (caps := caps_of(model)):
        return NO_CAPS
    return Truncation("not measured", caps, *shares_at_caps(model, occupancy()), reason=reason)


def measure(result: Answer) -> Truncation:
    """Answer again at larger caps, until the answer settles or the budget is spent."""
    if not has_caps(result.model) or not caps_of(result.model):
        return NO_CAPS
    budget = min(max(_SMALL, _TIMES * work(result)), _LARGE)
    shares, needless = _skipped(result, _LARGE)
    if shares and needless:
        return _negligible(result, shares)
    sequence = Sequence(result)
    while sequence.remaining > _SETTLED and sequence.extend(budget):
        if work(sequence.last) > budget / _TIMES and sequence.is_unstable():
            break
    shares = _past_a_plateau(sequence, shares, _SETTLED, budget)
    return _effect(sequence, sequence.terms[0], shares)


def _past_a_plateau(
    sequence: Sequence, shares: Shares | None, tol: float, budget: float
) -> Shares | None:
    """An optimum that never meets its caps may yet use far larger ones, as when a small store does
    not repay an order. So look further, where that is quick. Return the first caps' shares."""
    base, terms = sequence.base, sequence.terms
    if len(terms) != 2 or sequence.remaining > tol or not base.is_optimal:
        return shares
    shares = shares or _shares(base, sequence.last.model)
    of_variables = shares.only(variable_caps(base.model))
    while of_variables.mass and not of_variables.largest:
        is_flat = sequence.distance(terms[0]) <= tol
        if terms[-1].factor > _FAR if is_flat else sequence.remaining <= tol:
            break
        if not sequence.extend(_PLATEAU if is_flat else budget):
            break
    return shares


def can_grow(model: Model) -> bool:
    """Whether it has unset caps, and is small enough for larger ones to be tried."""
    caps = caps_of(model) if has_caps(model) else {}
    return any(cap.unset for cap in caps.values()) and size_of(model)[0] < _CHOOSING / 2


class Chosen(NamedTuple):
    result: Any
    steps: int  # by which its unset caps were raised
    truncation: Truncation | None  # None if caps that were set are still to be measured


def choose_caps(result: Answer, progress: Callable[..., None] | None = None) -> Chosen:
    """The result at the least caps that larger ones agree with, raising only those left unset;
    or else at the largest that were tried."""
    caps = caps_of(result.model) if has_caps(result.model) else {}
    if not any(cap.unset for cap in caps.values()):
        return Chosen(result, 0, None)
    shares, needless = _skipped(result, _CHOOSING)
    if shares and needless:
        return Chosen(result, 0, replace(_negligible(result, shares), chosen=True))
    sequence = Sequence(result, only_unset=True)

    while sequence.remaining > _AIM and sequence.extend(_CHOOSING, progress):
        is_far = sequence.terms[-1].factor > _FAR and work(sequence.last) > _SMALL
        if is_far and sequence.is_unstable():
            break
    shares = _past_a_plateau(sequence, shares, _AIM, _CHOOSING)
    terms = sequence.terms
    settled = sequence.remaining <= _SETTLED
    term = next(t for t in terms if t is terms[-1] or (settled and sequence.distance(t) <= _AIM))
    found = sequence.results[term.steps]
    if settled and not all(cap.unset for cap in caps.values()):
        return Chosen(found, term.steps, None)
    effect = _effect(sequence, term, None if term.steps else shares)
    return Chosen(found, term.steps, replace(effect, chosen=True))


def watch(result: Any) -> None:
    if warning := result.truncation.warning:
        warn(warning, TruncationWarning)
