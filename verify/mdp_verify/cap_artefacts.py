"""Tell a true violation from an artefact of truncation, by the same model with larger caps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from mdp_core.model import Mask, Model
from mdp_core.model.caps import cap_values, caps_of, variable_caps
from mdp_core.truncation.boundary import ends_of
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.effort import frugally
from mdp_verify.precision import settle, with_visits
from mdp_verify.property import Property
from mdp_verify.state_regions import Where, region_of
from mdp_verify.stock_levels import StockLevels
from mdp_verify.trial import Trial
from mdp_verify.verdict import CapsNote, Verdict, show, show_parameters

INNER, ATTEMPTS = 0.75, 8
_REACHES = (0, 1, 2), (2, 4, 6), (6, 12, 18)  # tuned: even steps of the caps, ever further out
FADED = 0.25  # a violation whose limit is under this share of its last size is the cap's doing


def across_caps(
    numbers: Numbers, verdict: Verdict, trial: Trial, claimed: Property, where: Where
) -> Verdict:
    if not caps_of(numbers.model):
        return unchecked(verdict, "the model declares no caps")
    verdict = verdict.noting(numbers.cap_warning)
    tried, found = [numbers], verdict
    levels: list[tuple[Numbers, StockLevels]] = []  # at the larger caps where it holds

    def models() -> list[Model]:
        return [each.model for each in tried]

    while found.holds and len(tried) < 3 and (larger := numbers.larger(len(tried))):
        tried.append(larger)
        found, trial = _settle(larger, claimed, region_of(larger.model.states, where))
        if found.holds and found.stock_levels is not None:
            levels.append((larger, found.stock_levels))
    if found.status == "inconclusive":
        tried.pop()
        verdict = verdict.noting(f"At larger caps it could not be decided. {found.reason}")
    if not found.fails:
        return with_caps(_with_lasting_levels(numbers, verdict, levels), models())
    first = len(tried) - 1
    shown = partial(with_visits, tried[first], found, trial) if first else lambda: verdict
    tried += filter(None, (numbers.larger(first + k) for k in (1, 2)))
    hidden = f"It holds at {_caps(numbers)}, but fails at {_caps(tried[first])}" if first else ""
    try:
        if len(tried) < first + 3:
            raise _Undecided("larger caps need too many states, or do not fit the problem")
        how = _lasting(tried[first:], shown, trial, claimed, where)
    except _Undecided as why:
        if not first:
            return unchecked(verdict, str(why))
        reason = f"{hidden}. That may be a cap artefact, but {why}."
        return replace(shown(), status="inconclusive", reason=reason)
    if isinstance(how, Verdict) and (far := tried[-1].far_from(numbers)):
        reason = f"It fails in the capped model, but the caps shape the whole solution: {far}."
        return with_caps(replace(verdict, status="inconclusive", reason=reason), models())
    if isinstance(how, Verdict):
        return with_caps(how.noting(hidden and f"{hidden}: the cap hides it."), models())
    if first:
        if verdict.stock_levels is not None and not levels:
            verdict = verdict.noting(f"The levels are those at {_caps(numbers)} alone.")
        verdict = _with_lasting_levels(numbers, verdict, levels)
        return with_caps(verdict.noting(f"{hidden}, by a cap artefact: {how}."), models())
    reason = f"It fails in the capped model, by a cap artefact: {how}."
    return with_caps(
        replace(verdict, status="inconclusive", artefact=True, reason=reason), models()
    )


def _with_lasting_levels(
    numbers: Numbers, verdict: Verdict, larger: Sequence[tuple[Numbers, StockLevels]]
) -> Verdict:
    """Stock levels that the caps force give way to those on which two larger caps agree."""
    own = verdict.stock_levels
    if own is None or all(own.agrees_with(levels) for _, levels in larger):
        return verdict
    (middle, first), (last, second) = larger[0], larger[-1]
    if len(larger) > 1 and (lasting := first.on_lines_of(own)).agrees_with(second):
        note = f"These levels are at {_caps(middle)}. At {_caps(numbers)} they differ: {own.spans}."
        return replace(verdict, stock_levels=lasting).noting(note)
    reason = (
        f"It has this form, but its levels move with the caps: {own.spans} at {_caps(numbers)}, "
        f"and {second.spans} at {_caps(last)}. Raise the caps; or, if they are real limits, pass "
        "truncation=False."
    )
    return replace(verdict, status="inconclusive", reason=reason)


def comparison_across_caps(
    failure: Verdict, model: Model, at: Callable[[int], tuple[Verdict, Model] | None]
) -> Verdict:
    """A failed comparison stands if the gap stays as the caps grow. `at(step)` compares again."""
    tried, how = {0: (failure, model)}, ""
    for steps in _REACHES:
        for step in steps:
            if step not in tried and (again := at(step)) and again[0].status != "inconclusive":
                tried[step] = again
            if step not in tried or tried[step][0].holds:
                break
        models = [model for _, model in tried.values()]
        if step not in tried:
            break
        if tried[step][0].holds:
            how = f"at {show_parameters(cap_values(models[-1]))} it holds"
            break
        a, b, c = (abs(tried[step][0].margin or 0) for step in steps)
        if not fades(a, b, c) and c >= FADED * max(a, b):
            return with_caps(failure, models)
        gaps = ", ".join(f"{abs(verdict.margin or 0):.2g}" for verdict, _ in tried.values())
        how = f"the gap fades as the caps grow ({gaps})"
    if not how:
        return unchecked(failure, "no larger caps could be tried")
    reason = f"It fails in the capped model, by a cap artefact: {how}."
    return with_caps(replace(failure, status="inconclusive", artefact=True, reason=reason), models)


def unchecked(verdict: Verdict, why: str) -> Verdict:
    return verdict.noting(CapsNote(f"Truncation was not checked: {why}."))


class _Undecided(Exception):
    """Larger caps cannot tell what a violation owes to the cap."""


def _settle(numbers: Numbers, claimed: Property, region: Mask | None) -> tuple[Verdict, Trial]:
    """With a counterexample that says at which caps it was found."""
    with frugally():
        verdict, trial = settle(numbers, claimed, region)
    if (example := verdict.counterexample) is not None:
        verdict = replace(verdict, counterexample=replace(example, caps=cap_values(numbers.model)))
    return verdict, trial


def _caps(numbers: Numbers) -> str:
    return show_parameters(cap_values(numbers.model))


def with_caps(verdict: Verdict, tried: Sequence[Model]) -> Verdict:
    if len(tried) == 1:
        return unchecked(verdict, "no larger caps could be tried")
    caps = tuple(map(cap_values, tried))
    listed = "; ".join(f"{name} {', '.join(show(c[name]) for c in caps)}" for name in caps[0])
    return replace(verdict, caps=caps).noting(CapsNote(f"Caps tried: {listed}."))


def _lasting(
    runs: Sequence[Numbers], failure: Callable[[], Verdict], trial: Trial, claimed: Property,
    where: Where,
) -> Verdict | str:  # fmt: skip
    """The first run's `failure`, or another that outlasts its caps; or how it depends on them."""
    base, middle, last = runs
    shown_in = (_same_states(base, trial.states, larger).sum() for larger in (middle, last))
    if base.interpolated and min(shown_in) < len(set(trial.states)):
        raise _Undecided("at larger caps the model lists other beliefs")

    def rerun(numbers: Numbers, region: Mask) -> tuple[Verdict, Trial]:
        again, found = _settle(numbers, claimed, region)
        too_fine = not found.sure and abs(trial.margin or np.inf) <= found.tolerance
        if too_fine or (again.status == "inconclusive" and not found.empty):
            cause = "the approximation of the beliefs" if base.interpolated else "floating point"
            raise _Undecided(f"at larger caps {cause} cannot decide it")
        return again, found

    (_, second), (final, third) = (rerun(f, _window(base, f, where)) for f in (middle, last))
    if not third.violated:
        return f"at {_caps(last)} the same states show no violation"
    if trial.graded and second.graded:
        sizes = [abs(f.margin or 0.0) for f in (trial, second, third)]
        if fades(*sizes):
            return f"the violation fades as the caps grow ({', '.join(f'{x:.2g}' for x in sizes)})"
    elif rerun(last, _same_states(base, trial.states, last))[1].violated:
        return failure()
    else:
        # A violated region may shift a little and yet stay, so try several of its counterexamples.
        inner = _window(base, middle, where, INNER)
        for _ in range(ATTEMPTS):
            if not second.violated:
                return "the violation moves as the caps grow"
            final, third = rerun(last, _same_states(middle, second.states, last))
            if third.violated:
                break
            inner[list(second.states)] = False
            second = rerun(middle, inner)[1]
        else:
            return "the violation moves as the caps grow"
    # The first counterexample may itself be the cap's doing, so show the one that lasts.
    own, found = rerun(base, _same_states(last, third.states, base))
    if found.violated and list(found.states) == list(trial.states):
        return failure()
    if found.violated:
        shown = with_visits(base, own, found)
    else:
        shown = with_visits(last, final, third).noting(f"These numbers are at {_caps(last)}.")
    return shown.noting(base.cap_warning)


def fades(a: float, b: float, c: float) -> bool:
    """Whether sizes at evenly spaced caps head for 0, by Aitken's extrapolation."""
    if not a > b > c or b - c < 1e-3 * c:
        return False
    slowing = (a - b) - (b - c)
    return slowing <= 0 or c - (b - c) ** 2 / slowing < FADED * c


def _window(small: Numbers, large: Numbers, where: Where, share: float = 1) -> Mask:
    """The larger model's states that lie within this share of the smaller one's caps and floors."""
    states = large.model.states
    region = region_of(states, where)
    own, inside = small.model.states, np.zeros(states.size, dtype=bool)
    places = states.places_of(own)
    inside[places[places >= 0]] = True
    for variable, cap in variable_caps(small.model).items():
        floor, top = ends_of(own, variable, cap.value, states)
        column = states.column(variable)
        inside &= (share * floor <= column) & (column <= share * top)
    return inside if region is None else inside & region


def _same_states(source: Numbers, at: Sequence[int], target: Numbers) -> Mask:
    states = target.model.states
    mask = np.zeros(states.size, dtype=bool)
    labels = [source.model.states[s] for s in at]
    mask[[states.index(label) for label in labels if label in states]] = True
    return mask
