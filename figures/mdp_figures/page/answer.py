"""The answer, with how certain it is and how far the caps move it."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING

from mdp_core.model.caps import has_caps
from mdp_core.runtime.display import number_text
from mdp_figures.page.markup import Html, tag

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

_DIGITS = 6  # that are shown
_MOST_DIGITS = 10  # of a bracket's ends
_FINEST = 15  # digits that a float always holds


def card(result: Evaluation) -> Html:
    certainty, sure = _certainty(result)
    caps, settled = _caps(result)
    label, value = result.label, number_text(float(result.answer), _DIGITS)
    whose = "" if result.is_optimal else _whose(result)
    label = f"optimal {label}" if is_optimum(result) else label
    return tag(
        "section",
        tag("p", f"{label[0].upper()}{label[1:]}{whose}: ", tag("strong", value), class_="answer"),
        tag("p", certainty, id="certainty"),
        tag("p", caps, id="caps") if caps else None,
        id="answer",
        class_="card " + ("holds" if sure and settled else "inconclusive"),
    )


def is_optimum(result: Evaluation) -> bool:
    """With constraints or without; and not the cost of a policy that was given."""
    return result.is_optimal or hasattr(result, "prices")


def _whose(result: Evaluation) -> str:
    if not (limited := getattr(result, "averages", None)):
        return " of the given policy"
    limits = result.subject_to  # an early saved result has only what the parts come to
    words = "at most" if limits else "limited, and at"
    said = [f"{part} {words} {float(x):.{_DIGITS}g}" for part, x in (limits or limited).items()]
    return f" ({' + '.join(result.objective)}, with {' and '.join(said)})"


def _ends(result: Evaluation) -> str:
    """Rounded outwards, to the first digits in which they differ."""
    digits = min(max(_agreeing(result.lower, result.upper) + 2, _DIGITS), _MOST_DIGITS)
    ends = (result.lower, ROUND_FLOOR), (result.upper, ROUND_CEILING)
    low, high = (float(Context(digits, way).create_decimal_from_float(x)) for x, way in ends)
    if math.isinf(low) != math.isinf(high):
        return (
            f"at {high:.{digits}g} or below"
            if low < -abs(high)
            else f"at {low:.{digits}g} or above"
        )
    return f"between {low:.{digits}g} and {high:.{digits}g}"


def _agreeing(a: float, b: float) -> int:
    if a == b:
        return _FINEST
    gap = abs(a - b) / max(abs(a), abs(b))
    return min(max(math.floor(-math.log10(gap)), 0), _FINEST) if math.isfinite(gap) else 0


def _certainty(result: Evaluation) -> tuple[str, bool]:
    ends, narrow = _ends(result), _agreeing(result.lower, result.upper) >= _DIGITS
    if not result.converged:
        return f"It is not certain, since {result.stop.value}. It lies {ends}.", False
    if result.pomdp_bounds is not None:
        return f"That is for beliefs on a grid. The true answer lies {ends}.", narrow
    if result.untruncated is not None:
        proved = result.evidence == "proved"
        said = f"It is proved to lie {ends}." if proved else "It is an estimate."
        return f"That is with the caps removed. {said} {result.untruncated.reason}", proved
    model = "For the model as it is capped" if has_caps(result.model) else "For this model"
    if exact := result.details().get(f"{result.criterion.answer}_exact"):
        short = len(exact) < 4 * _FINEST
        return f"{model}, it is {f'exactly {exact}' if short else 'an exact fraction'}.", True
    if result.lower == result.upper:
        return f"{model}, that is certain.", True
    return f"{model}, it is certain to lie {ends}.", True


def _caps(result: Evaluation) -> tuple[object, bool]:
    if result.untruncated is not None:
        return None, True
    if not (found := result.truncation).caps:
        return "No caps are declared, so the effect of any truncation is not measured.", True
    if found.status == "not measured":
        headline = "What the caps do is not known."
    elif found.matters:
        headline = "The caps move it."
    else:
        headline = (
            "The caps move it a little."
            if (found.move or 0) >= 1e-6
            else "The caps do not move it."
        )
    said = found.warning or f"{str(found)[0].upper()}{str(found)[1:]}."
    return [tag("strong", headline), f" {said}"], not found.matters
