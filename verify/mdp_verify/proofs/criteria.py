"""The horizons, discounts and average cost that a theorem covers, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.statements import Words

if TYPE_CHECKING:
    from mdp_verify.proofs.checker import Theorem


def falling(words: Words, theorem: Theorem) -> str | None:
    """Where there is such a variable, the costs cannot be assumed to be bounded below."""
    from mdp_verify.proofs.invariants import falling_along  # it imports z3

    return None if theorem.bounded_below else falling_along(words.model)


def criteria(words: Words, theorem: Theorem) -> str:
    unattained = (
        " Throughout, it is assumed that in each state the quantities above some bound can be "
        "left out without loss."
    )
    return _covered(words, theorem) + unattained * (not theorem.attained)


def _covered(words: Words, theorem: Theorem) -> str:
    what = "reward" if words.model["rewards"] else "cost"
    discount = "every discount rate" if words.model["rate"] else "every discount"
    horizon = "" if words.model["rate"] else f"every horizon, with no terminal {what}; for "
    if theorem.finite:
        return (
            f"This holds for {horizon}{discount}; and for the average {what}, where optimal "
            "means Blackwell-optimal and the value is the gain, then the bias."
        )
    if variable := falling(words, theorem):
        late = "positive rewards" if words.model["rewards"] else "negative costs"
        return (
            f"This holds for {horizon}{discount} at which the value is finite, assuming that "
            f"the expected discounted sum of the {late} after a given time tends to 0 as that "
            f"time grows, uniformly over policies. Nothing is claimed of the average {what}, "
            f"since the {what}s go on {'rising' if words.model['rewards'] else 'falling'} along "
            f"{words.math(variable)}."
        )
    side = "above" if words.model["rewards"] else "below"
    bounded = "" if theorem.bounded_below else f", assuming that the {what}s are bounded {side}"
    return (
        f"This holds for {horizon}{discount} at which the value is finite{bounded}; and for "
        f"the average {what}, assuming Sennott's conditions, which are not shown here."
    )


def criteria_paragraphs(
    certificate: Certificate, theorem: Theorem, words: Words
) -> list[tuple[str, str, list[str]]]:
    """The end of a written proof, as (head, text, items): the passage to each criterion."""
    factor = r"$\gamma \le 1$"
    if rate := certificate["model"]["rate"]:
        rate = words.math(rate).strip("$")
        factor = rf"$\gamma = {rate}/({rate} + \text{{discount rate}})$"
    text = (
        rf"If $V$ meets the lemma, so does $\gamma V$, with {factor}. So every iterate of "
        r"$V \mapsto T(\gamma V)$ from $V = 0$ meets it, and so does their limit, which gives "
        "the discounted value. "
    )
    if theorem.finite:
        text += (
            r"There are finitely many states, so the optimal actions are the same for all "
            r"$\gamma$ near 1. These are Blackwell-optimal, and so optimal on average."
        )
    elif not falling(words, theorem):
        text += (
            "Under Sennott's conditions, a limit of discount-optimal policies is optimal on "
            "average, and the lemma passes to the limit of the relative values."
        )
    return [("Criteria.", text.strip(), [])]
