"""Sections IV and V and the appendices: one decoupled source, with p, ᾱ (`a`) and subsidy m."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from mdp_core.bandits import partial_indices, whittle_indices
from mdp_core.model import Number
from mdp_core.solvers import Solution, solve
from mdp_models.correlated_sources import printed
from mdp_models.correlated_sources.bounds import thresholds
from mdp_models.correlated_sources.model import Source, age_after, arm
from mdp_models.correlated_sources.scheduling import gpwi, gwi, index_after
from mdp_verify import (
    Between,
    Claim,
    Counterexample,
    Lists,
    OneOf,
    Verdict,
    at_most,
    equal,
    indexable,
    monotone_policy,
    monotone_value,
    threshold,
)

CAP = 80  # in these domains, it moves no gain or early index by 1e-7
EARLY = 6  # slots after a delivery, over which closed forms are compared
P, SUBSIDY = Between(0.3, 0.9), Between(0, 6)
RESIDUAL, BELOW_ONE = OneOf(1, 0.5, 0.8, 0.7, 0.6, 0.4, 0.3, 0.75), OneOf(0.5, 0.8, 0.7, 0.6, 0.4)
ARM = {"p": P, "a": RESIDUAL, "m": SUBSIDY}
CHANNELS = {"success": Lists(P, 2, ascending=True), "charges": Lists(SUBSIDY, 2), "a": RESIDUAL}


def claim(label: str, statement: str, check: Any, domain: dict[str, Any], **more: Any) -> Claim:
    more.setdefault("instances", 12)
    source = f"Tong et al., {label}"
    return Claim(statement, source=source, check=check, domain=domain, **more)


def solved(p: Number, a: Number, m: Number) -> Solution:
    return solve(arm([p], a, CAP, [m]), tol=1e-10)


def true_gain(p: Number, a: Number, m: Number) -> float:
    """J*: the least gain of a threshold policy, never sending included."""
    mean, resting = thresholds(np.array([p], dtype=float), np.array([a], dtype=float), 400)
    return float((mean - float(m) * resting).min())


def true_index(slots: int, p: Number, a: Number) -> Number:
    return index_after(slots, a**slots, p, a)


def undefined(what: str) -> Verdict:
    found = Counterexample(f"{what} is undefined: (16) takes the logarithm of a number below 0.")
    return Verdict("fails", f"{what} is defined.", counterexample=found)


def sends_when(p: Number, a: Number, m: Number, rule: Callable[[int], Any]) -> Verdict:
    """The rule's action loses nothing. An exact check would count ties that only the cap breaks."""
    solution, loss = solved(p, a, m).polish(), {}
    for state in map(Source, range(1, 16)):
        q = solution.action_values(state)
        loss[state] = q["active" if rule(state.slots) else "passive"] - min(q.values())
    return equal(loss, lambda _: 0, name="what the rule's action loses", tol=1e-6)


def check_threshold(p: Number, a: Number, m: Number, formula: Any) -> Verdict:
    return sends_when(p, a, m, lambda k: age_after(k, a) >= formula(p, a, m))


def check_gain(p: Number, a: Number, m: Number, formula: Any, sign: int = -1) -> Verdict:
    gain = printed.gain_15(p, a, m, formula(p, a, m), sign)
    return undefined("J*") if gain is None else equal(solved(p, a, m).gain - m, gain, name="J*")


def check_index(p: Number, a: Number, formula: Any, exact: bool = False) -> Verdict:
    indices = whittle_indices(arm([p], a, 30 if exact else CAP), exact=exact)
    early = {Source(k): indices[Source(k)] for k in range(1, EARLY + 1)}
    # The cap shifts an index a little, so even fractions are compared as floats.
    rounded = {s: float(index) for s, index in early.items()}
    return equal(rounded, lambda s: float(formula(s.slots, p, a)), name="the index", tol=1e-6)


def at_age(index: Any) -> Callable[[int, Number, Number], Number]:
    return lambda slots, p, a: index(age_after(slots, a), p, a)


def check_ranking(p: Number, a: Number) -> bool:
    ages = [age_after(k, a) for k in range(1, EARLY + 1)]
    return all(f(d, p, a) < f(e, p, a) for f in (gwi, gpwi) for d, e in pairwise(ages))


def check_copies(p: Number, a: Number, m: Number) -> Iterator[Verdict]:
    yield equal(printed.threshold_14(p, a, m), printed.threshold_52(p, a, m), name="(14)")
    yield equal(gwi(2, p, a), gpwi(2, p, a), name="(17) at age 2")


def check_substitution(p: Number, a: Number, d: Number, start: Any) -> Verdict:
    return equal(printed.threshold_52(p, a, gpwi(d, p, a)), start(d, a), name="(24) at m = (27)")


def values(p: Number, a: Number, m: Number) -> tuple[dict[int, float], float, int | None]:
    """The paper's V, which charges the next age and is 0 at age 1; J*; the first slot to send."""
    solution = solved(p, a, m).polish()
    h = {
        s.slots: h - age_after(s.slots, a)
        for s, h in zip(solution.model.states, solution.h, strict=True)
    }
    sends = [k for k in range(1, 16) if solution.policy[Source(k)] == "active"]
    return {k: float(h[k] - h[1]) for k in h}, solution.gain - m, min(sends, default=None)


def check_active_values(p: Number, a: Number, m: Number) -> Verdict | None:
    value, gain, first = values(p, a, m)
    if first is None:
        return None
    active = {k: value[k] for k in range(first, first + EARLY)}
    return equal(active, lambda k: printed.value_42(age_after(k, a), p, a, gain), name="V")


def check_resting_values(p: Number, m: Number, corrected: bool) -> Verdict | None:
    value, gain, d = values(p, 1, m)
    if d is None or d == 1:
        return None
    missing = 0.5 - gain if corrected else 0
    resting = {n: value[d - n] for n in range(1, d)}
    return equal(resting, lambda n: value[d] + n * (d - m - n / 2 + missing), name="V(D − n)")


def check_separation(success: list[Number], charges: list[Number], a: Number) -> Verdict:
    alone = min(solved(p, a, m).gain for p, m in zip(success, charges, strict=True))
    return equal(solve(arm(success, a, CAP, charges)), alone, name="the gain with both channels")


def check_channel_order(success: list[Number], charges: list[Number], a: Number) -> Verdict:
    return monotone_policy(solve(arm(success, a, 15, charges)))


def check_partial_indexability(success: list[Number], charges: list[Number], a: Number) -> bool:
    model = arm(success, a, 12)
    return partial_indices(model, dict(zip(model.actions[1:], charges, strict=True))).indexable


def check_concavity(p: Number, a: Number, m: Number, gain: Any) -> Verdict | None:
    left, middle, right = (gain(p, a, m + step / 2) for step in range(3))
    if left is None or middle is None or right is None:
        return None
    return at_most(left - 2 * middle + right, 0, name="the second difference of J*")


def printed_gain(p: Number, a: Number, m: Number) -> Number | None:
    return printed.gain_15(p, a, m, printed.threshold_52(p, a, m))


TRUE_THRESHOLD = claim(
    "Proposition 1, (14) corrected",
    "It is optimal to send from the first k slots after a delivery at which W_k ≥ m.",
    lambda p, a, m: sends_when(p, a, m, lambda k: true_index(k, p, a) >= m),
    ARM,
)
TRUE_GAIN = claim(
    "Proposition 1, (15) corrected",
    "J* is the least, over H ≤ ∞, of [Σ_{k<H} (d_k − m) + (d_H + (1−p)/p) / B] / (H − 1 + 1/p).",
    lambda p, a, m: equal(solved(p, a, m).gain - m, true_gain(p, a, m), name="J*"),
    ARM,
)
TRUE_INDEX = claim(
    "(17) corrected",
    "The index at age d_k is W_k = pᾱ(d_k − pkᾱ^k/B)/(1−ᾱ), or k + pk(k−1)/2 if ᾱ = 1.",
    partial(check_index, formula=true_index),
    {"p": P, "a": RESIDUAL},
)

ARM_CLAIMS = [
    claim(
        "Proposition 1, form",
        "The optimal policy of a decoupled source sends when its age reaches a threshold.",
        lambda p, a, m: threshold(solve(arm([p], a, 15, [m])), "active"),
        ARM,
    ),
    claim(
        "Proposition 1, (14)",
        "The threshold D is (14).",
        partial(check_threshold, formula=printed.threshold_14),
        ARM,
        expected="fails",
        correction=TRUE_THRESHOLD,
        examples=[{"p": 0.5, "a": 1, "m": 2}],
    ),
    claim(
        "Proposition 1, (15)",
        "The optimal average cost J* is (15), with (16).",
        partial(check_gain, formula=printed.threshold_14),
        ARM,
        expected="fails",
        correction=TRUE_GAIN,
    ),
    claim(
        "Remark 1",
        "A decoupled source is indexable.",
        lambda p, a: indexable(arm([p], a, 12)),
        {"p": P, "a": RESIDUAL},
    ),
    claim(
        "(17)",
        "The generalised Whittle index is (17).",
        partial(check_index, formula=at_age(gwi)),
        {"p": P, "a": RESIDUAL},
        expected="fails",
        correction=TRUE_INDEX,
    ),
    claim(
        "(17) and (28), order",
        "The printed indices rise with age, so they rank sources that share p and ᾱ correctly.",
        check_ranking,
        {"p": P, "a": RESIDUAL},
    ),
    claim(
        "(14) and (17), copies",
        "(14) agrees with its copies (24) and (52), and (17) with (27) and (28).",
        check_copies,
        {**ARM, "p": Between(0.5, 0.9), "a": BELOW_ONE},
        expected="fails",
        misprint=True,
        note="(14) has a stray /p, (17) lacks a factor d, and (15) and (53) differ in a sign.",
    ),
    claim(
        "Proposition 2, Appendix B",
        "The Bellman equation with K channels separates into K equations with one channel each.",
        check_separation,
        CHANNELS,
        expected="fails",
        examples=[{"success": [0.5, 0.9], "charges": [1, 3], "a": 1}],
        correction=claim(
            "Proposition 2 corrected",
            "As its age grows, a source moves from resting to ever more reliable channels.",
            check_channel_order,
            CHANNELS,
        ),
    ),
    claim(
        "Proposition 2, (24), (52) and (57)",
        "With one channel, the threshold is (24).",
        partial(check_threshold, formula=printed.threshold_52),
        {**ARM, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_THRESHOLD,
        examples=[{"p": 0.5, "a": 0.8, "m": 2}],
    ),
    claim(
        "Proposition 2, (25)",
        "With one channel, J* is (25), with (26).",
        partial(check_gain, formula=printed.threshold_52),
        {**ARM, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_GAIN,
    ),
    claim(
        "Remark 2",
        "A decoupled source is partially indexable.",
        check_partial_indexability,
        CHANNELS,
    ),
    claim(
        "(27)",
        "(27) follows from (24) with D = dᾱ + 1.",
        partial(check_substitution, start=lambda d, a: d * a + 1),
        {"p": P, "a": RESIDUAL, "d": Between(1, 5)},
        expected="fails",
        correction=claim(
            "(27) corrected",
            "(27) follows from (24) with D = d + 1.",
            partial(check_substitution, start=lambda d, a: d + 1),
            {"p": P, "a": RESIDUAL, "d": Between(1, 5)},
        ),
    ),
    claim(
        "(28)",
        "With one channel, the generalised partial Whittle index is (28).",
        partial(check_index, formula=at_age(gpwi)),
        {"p": P, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_INDEX,
    ),
    claim(
        "Appendix A, (42)",
        "From the threshold on, V is (42), and the first line of (56), given the true J*.",
        check_active_values,
        ARM,
    ),
    claim(
        "Appendix A, (47) to (50)",
        "J* is at most 1, so that it can stand for a fraction of a step in age.",
        lambda p, a, m: at_most(solved(p, a, m).gain - m, 1, name="J*"),
        ARM,
        expected="fails",
        note="Setting J* to 0 in (50) is where (52), and so the index, comes from.",
    ),
    claim(
        "Appendix A, (51)",
        "The threshold (50) rises with J*.",
        lambda p, a, m: printed.threshold_50(p, a, m, 0) < printed.threshold_50(p, a, m, 1),
        {**ARM, "a": BELOW_ONE},
    ),
    claim(
        "Appendix A, (53)",
        "J* is (53), with (49) and (54).",
        partial(check_gain, formula=printed.threshold_52, sign=1),
        {**ARM, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_GAIN,
    ),
    claim(
        "Appendix A, (55) and (58)",
        "The value function rises with age.",
        lambda p, a, m: monotone_value(solve(arm([p], a, 12, [m]))),
        ARM,
    ),
    claim(
        "Appendix A, (56)",
        "For ᾱ = 1, below the threshold, V(D − n) = V(D) + n(D − m − n/2).",
        partial(check_resting_values, corrected=False),
        {"p": P, "m": SUBSIDY},
        expected="fails",
        correction=claim(
            "Appendix A, (56) corrected",
            "For ᾱ = 1, below the threshold, V(D − n) = V(D) + n(D − m − J* − (n − 1)/2).",
            partial(check_resting_values, corrected=True),
            {"p": P, "m": SUBSIDY},
        ),
    ),
    claim(
        "Appendix C",
        "The printed J* is concave in m.",
        partial(check_concavity, gain=printed_gain),
        ARM,
        expected="fails",
        examples=[{"p": 0.5, "a": 0.8, "m": 3}],
        correction=claim(
            "Appendix C corrected",
            "The true J* is concave in m.",
            partial(check_concavity, gain=lambda p, a, m: solved(p, a, m).gain - m),
            ARM,
        ),
    ),
    claim(
        "Appendix C, (60)",
        "For ᾱ = 1, the printed J* has second derivative −p/(1 − p).",
        lambda p, m: equal(
            sum(w * (printed_gain(p, 1, m + k) or 0) for k, w in enumerate((1, -2, 1))),
            -p / (1 - p),
        ),
        {"p": P, "m": SUBSIDY},
    ),
]
