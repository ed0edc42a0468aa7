"""The horizons, discounts and average cost that a theorem covers, in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.statements import Words, listed

if TYPE_CHECKING:
    from mdp_verify.proofs.checker import Theorem

Paragraph = tuple[str, str, list[str]]
"""Its head, text and items."""


def falling(words: Words, theorem: Theorem) -> str | None:
    """Where there is such a variable, the costs cannot be assumed to be bounded below."""
    from mdp_verify.proofs.invariants import falling_along  # it imports z3

    return None if theorem.bounded_below else falling_along(words.model)


def average(words: Words, theorem: Theorem) -> str:
    """What the theorem lacks of the average cost, or else "proved"."""
    if theorem.finite or theorem.average == ():
        return "proved"
    if theorem.average:
        return " and ".join(theorem.average)
    if not theorem.bounded_below:
        return f"{_bounded(words)}, and Sennott's conditions"
    whose = " for the system" * (theorem.system is not None)
    return f"Sennott's conditions{whose}, which are not shown here"


def _bounded(words: Words) -> str:
    rewards = words.model["rewards"]
    return "rewards that are bounded above" if rewards else "costs that are bounded below"


def criteria(words: Words, theorem: Theorem) -> str:
    unattained = (
        " Throughout, it is assumed that in each state the quantities above some bound can be "
        "left out without loss."
    )
    return _covered(words, theorem) + unattained * (not theorem.attained) + _system(words, theorem)


def _covered(words: Words, theorem: Theorem) -> str:
    what = "reward" if words.model["rewards"] else "cost"
    discount = "every discount rate" if words.model["rate"] else "every discount"
    horizon = "" if words.model["rate"] else f"every horizon, with no terminal {what}; for "
    if theorem.finite:
        return (
            f"This holds for {horizon}{discount}; and for the average {what}, where optimal "
            "means Blackwell-optimal and the value is the gain, then the bias."
        )
    meaning = (
        "There the value is a limit of the relative discounted values, and optimal means greedy "
        "for it; a stationary policy that is so is average-optimal."
    )
    if theorem.average:
        return (
            f"This holds for {horizon}{discount} at which the value is finite; and for the average "
            f"{what} if also {words.conditions(theorem.average)}, which is not assumed. {meaning}"
        )
    if theorem.average is not None:
        return f"This holds for {horizon}{discount}; and for the average {what}. {meaning}"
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
        f"This holds for {horizon}{discount} at which the value is finite{bounded}. The "
        f"average {what} is covered only where Sennott's conditions hold. They are not shown here, "
        "and they fail if the system is unstable."
    )


def _system(words: Words, theorem: Theorem) -> str:
    if theorem.system is None:
        return ""
    what = "rewards" if words.model["rewards"] else "costs"
    others = "states and actions" if theorem.finite else f"actions, and {_bounded(words)}"
    swaps = [f"{words.action(b)} for {words.action(a)}" for a, b in theorem.system]
    allowing = f" that stay met when this model takes {listed(swaps, 'or')}" * bool(swaps)
    return (
        f" It holds in any system: beside any number of other components, each with finitely many "
        f"{others}, under any budgets on the joint action{allowing}. Given their actions, the "
        f"components move independently, and their {what} add. The value and the "
        "policy are the system's, with the others' states held fixed, on which a threshold may "
        "depend. Where an action is said to stay optimal, the whole joint action does."
    )


def criteria_paragraphs(
    certificate: Certificate, theorem: Theorem, words: Words
) -> list[Paragraph]:
    """The end of a written proof: the passage to each criterion, and to any system."""
    factor = r"a discount $\gamma \le 1$"
    value = "the discounted value"
    if rate := certificate["model"]["rate"]:
        rate = words.math(rate).strip("$")
        factor = rf"$\gamma = {rate}/({rate} + \text{{discount rate}})$"
        value += r" divided by $\gamma$"
    text = (
        rf"If $V$ meets the lemma, as 0 does, so does $\gamma V$, with {factor}. So every "
        r"iterate of $V \mapsto T(\gamma V)$ from $V = 0$ meets it, and so does their limit, which "
        f"is {value} ({_limit_source(theorem)}). "
    )
    later = []
    if theorem.finite:
        text += (
            r"There are finitely many states, so the optimal actions are the same for all "
            r"$\gamma$ near 1. These are Blackwell-optimal, and so optimal on average "
            "(Puterman, Section 10.1)."
        )
    elif theorem.average is not None:
        from mdp_verify.proofs.average_write_up import average_paragraphs  # it imports z3

        later = average_paragraphs(certificate, words)
    elif not falling(words, theorem):
        text += (
            "Under Sennott's conditions, a limit of discount-optimal policies is optimal on "
            "average, and the lemma passes to the limit of the relative values."
        )
    system = [] if theorem.system is None else [_system_paragraph(certificate)]
    return [*system, ("Criteria.", text.strip(), []), *later]


def _limit_source(theorem: Theorem) -> str:
    """Where value iteration is shown to converge, under what the theorem assumes."""
    if theorem.finite:
        return "Puterman, Markov Decision Processes, Theorem 6.3.1"
    return (
        "Schäl, Conditions for Optimality in Dynamic Programming and for the Limit of n-Stage "
        "Optimal Policies to Be Optimal"
    )


def _system_paragraph(certificate: Certificate) -> Paragraph:
    text = (
        "Fix the other components' state, and their part of a joint action. The system's $Q$ is "
        "then their cost plus the model's own $Q$, with $V$ replaced by its mean over their next "
        "state, which meets the lemma if $V$ does. Each step above takes an optimal action at one "
        "point only. Give the others their part of that joint action at every point: the budgets "
        "allow it, and their cost cancels. So the system's $T$ keeps the lemma."
    )
    if any("actions" in own["property"] for own in certificate["theorems"]):
        text += (
            " An action that the theorem names has the same moves at both points, so its $Q$ "
            "rises by the change in its cost, whatever the others do. Where the theorem is not "
            "met by the action that is optimal at the second point, the proof shows that the "
            "least $Q$ rises by no less, so the first point's joint action is optimal there too."
        )
    sign = "Here a cost is minus a reward, and $V$ and $Q$ are negated too. "
    return "Any system.", sign * certificate["model"]["rewards"] + text, []
