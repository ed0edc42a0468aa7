"""Sections IV and V and the appendices: one decoupled source, with p, ᾱ (`a`) and subsidy m."""

from functools import partial
from pathlib import Path

from structmdp import solve
from structmdp.verify import (
    Between,
    ForAll,
    Lists,
    OneOf,
    at_most,
    claims_of,
    equal,
    indexable,
    monotone_value,
    threshold,
)

from . import arm_checks as checks
from . import printed
from .model import arm
from .scheduling import gpwi, gwi

P, SUBSIDY = Between(0.3, 0.9), Between(0, 6)
RESIDUAL, BELOW_ONE = OneOf(1, 0.5, 0.8, 0.7, 0.6, 0.4, 0.3, 0.75), OneOf(0.5, 0.8, 0.7, 0.6, 0.4)
ARM = {"p": P, "a": RESIDUAL, "m": SUBSIDY}
CHANNELS = {"success": Lists(P, 2, ascending=True), "charges": Lists(SUBSIDY, 2), "a": RESIDUAL}
ANY_SOURCE = ["0 < success <= 1", "0 < residual <= 1"]
W = (
    "slots + success[0] * slots * (slots - 1) / 2 if residual == 1 else "
    "success[0] * residual / (1 - residual) * ((1 - residual**slots) / (1 - residual) "
    "- success[0] * slots * residual**slots / (1 - residual * (1 - success[0])))"
)
# The corrected (15) at H = threshold, with d_H and Σ_{k<H} d_k in closed form. Ours is J* + m.
AGE = "(threshold if residual == 1 else (1 - residual**threshold) / (1 - residual))"
AGES = (
    f"(threshold * (threshold - 1) / 2 if residual == 1 else (threshold - {AGE}) / (1 - residual))"
)
COST = (
    f"charges[0] + ({AGES} - charges[0] * (threshold - 1) + ({AGE} + (1 - success[0]) / success[0])"
    " / (1 - residual * (1 - success[0]))) / (threshold - 1 + 1 / success[0])"
)


def subsidised(p: object, a: object, m: object) -> dict[str, object]:
    return {"success": [p], "residual": a, "charges": [m]}


INDEX = ForAll(
    arm,
    ANY_SOURCE,
    formulas={"index": [W, "nondecreasing"]},
    arguments=lambda p, a, m=0: {"success": [p], "residual": a},
)
GAIN = ForAll(
    arm,
    [*ANY_SOURCE, "charges"],
    formulas={"index": "nondecreasing", "threshold_cost": COST},
    arguments=subsidised,
)
CERTIFICATES = Path(__file__).with_name("certificates")
# The age is a quotient except at ᾱ = 1, so these two take each ᾱ of the domain in turn.
RISING_VALUE = ForAll(
    arm,
    ["0 < success <= 1", "charges"],
    ["monotone_value(slots)"],
    arguments=subsidised,
    stored=CERTIFICATES,
)
CHANNEL_ORDER = ForAll(
    arm,
    ["0 < success <= 1", "nondecreasing(success)", "charges"],
    ["monotone_policy(slots)"],
    arguments=lambda a, **lists: {"residual": a, **lists},
    stored=CERTIFICATES,
)
EVERY_CAP = "The proof is for every cap. With none and ᾱ < 1, it assumes Sennott's conditions."
RELATIVE_VALUES = "It is a closed form of the relative values, which `formula` does not give."

claim = claims_of("Tong et al.", instances=12)

TRUE_THRESHOLD = claim(
    "Proposition 1, (14) corrected",
    "It is optimal to send from the first k slots after a delivery at which W_k ≥ m.",
    lambda p, a, m: checks.sends_when(p, a, m, lambda k: checks.true_index(k, p, a) >= m),
    ARM,
    proofs=[INDEX],
    note="W_k is the index, and does not fall with k.",
)
TRUE_GAIN = claim(
    "Proposition 1, (15) corrected",
    "J* is the least, over H ≤ ∞, of [Σ_{k<H} (d_k − m) + (d_H + (1−p)/p) / B] / (H − 1 + 1/p).",
    lambda p, a, m: equal(checks.solved(p, a, m).gain - m, checks.true_gain(p, a, m), name="J*"),
    ARM,
    proofs=[GAIN],
    note="That is the cost of the threshold H, and one is optimal since the index does not fall.",
)
TRUE_INDEX = claim(
    "(17) corrected",
    "The index at age d_k is W_k = pᾱ(d_k − pkᾱ^k/B)/(1−ᾱ), or k + pk(k−1)/2 if ᾱ = 1.",
    partial(checks.check_index, formula=checks.true_index),
    {"p": P, "a": RESIDUAL},
    proofs=[INDEX],
)

ARM_CLAIMS = [
    claim(
        "Proposition 1, form",
        "The optimal policy of a decoupled source sends when its age reaches a threshold.",
        lambda p, a, m: threshold(solve(arm([p], a, 15, [m]), check_caps=False), "active"),
        ARM,
        proofs=[INDEX],
    ),
    claim(
        "Proposition 1, (14)",
        "The threshold D is (14).",
        partial(checks.check_threshold, formula=printed.threshold_14),
        ARM,
        expected="fails",
        correction=TRUE_THRESHOLD,
        examples=[{"p": 0.5, "a": 1, "m": 2}],
    ),
    claim(
        "Proposition 1, (15)",
        "The optimal average cost J* is (15), with (16).",
        partial(checks.check_gain, formula=printed.threshold_14),
        ARM,
        expected="fails",
        correction=TRUE_GAIN,
    ),
    claim(
        "Remark 1",
        "A decoupled source is indexable.",
        lambda p, a: indexable(arm([p], a, 12)),
        {"p": P, "a": RESIDUAL},
        proofs=[INDEX],
    ),
    claim(
        "(17)",
        "The generalised Whittle index is (17).",
        partial(checks.check_index, formula=checks.at_age(gwi)),
        {"p": P, "a": RESIDUAL},
        expected="fails",
        correction=TRUE_INDEX,
    ),
    claim(
        "(17) and (28), order",
        "The printed indices rise with age, so they rank sources that share p and ᾱ correctly.",
        lambda p, a, d, more: all(f(d, p, a) < f(d + more, p, a) for f in (gwi, gpwi)),
        {"p": P, "a": RESIDUAL, "d": Between(1, 1000), "more": Between(1e-9, 1000)},
        algebraic=True,
    ),
    claim(
        "(14) and (17), copies",
        "(14) agrees with its copies (24) and (52), and (17) with (27) and (28).",
        checks.check_copies,
        {**ARM, "p": Between(0.5, 0.9), "a": BELOW_ONE},
        expected="fails",
        misprint=True,
        note="(14) has a stray /p, (17) lacks a factor d, and (15) and (53) differ in a sign.",
    ),
    claim(
        "Proposition 2, Appendix B",
        "The Bellman equation with K channels separates into K equations with one channel each.",
        checks.check_separation,
        CHANNELS,
        expected="fails",
        examples=[{"success": [0.5, 0.9], "charges": [1, 3], "a": 1}],
        correction=claim(
            "Proposition 2 corrected",
            "As its age grows, a source moves from resting to ever more reliable channels.",
            checks.check_channel_order,
            CHANNELS,
            proofs=[CHANNEL_ORDER],
            note=EVERY_CAP,
        ),
    ),
    claim(
        "Proposition 2, (24), (52) and (57)",
        "With one channel, the threshold is (24).",
        partial(checks.check_threshold, formula=printed.threshold_52),
        {**ARM, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_THRESHOLD,
        examples=[{"p": 0.5, "a": 0.8, "m": 2}],
    ),
    claim(
        "Proposition 2, (25)",
        "With one channel, J* is (25), with (26).",
        partial(checks.check_gain, formula=printed.threshold_52),
        {**ARM, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_GAIN,
    ),
    claim(
        "Remark 2",
        "A decoupled source is partially indexable.",
        checks.check_partial_indexability,
        CHANNELS,
        obstacle="With two channels a policy has two thresholds, and `formula` follows only one "
        "as a price rises.",
    ),
    claim(
        "(27)",
        "(27) follows from (24) with D = dᾱ + 1.",
        partial(checks.check_substitution, start=lambda d, a: d * a + 1),
        {"p": P, "a": RESIDUAL, "d": Between(1, 5)},
        expected="fails",
        correction=claim(
            "(27) corrected",
            "(27) follows from (24) with D = d + 1.",
            lambda p, a, d: printed.threshold_52(p, a, gpwi(d, p, a)) == d + 1,
            {"p": P, "a": RESIDUAL, "d": Between(1, 5)},
            algebraic=True,
        ),
    ),
    claim(
        "(28)",
        "With one channel, the generalised partial Whittle index is (28).",
        partial(checks.check_index, formula=checks.at_age(gpwi)),
        {"p": P, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_INDEX,
    ),
    claim(
        "Appendix A, (42)",
        "From the threshold on, V is (42), and the first line of (56), given the true J*.",
        checks.check_active_values,
        ARM,
        obstacle=RELATIVE_VALUES,
    ),
    claim(
        "Appendix A, (47) to (50)",
        "J* is at most 1, so that it can stand for a fraction of a step in age.",
        lambda p, a, m: at_most(checks.solved(p, a, m).gain - m, 1, name="J*"),
        ARM,
        expected="fails",
        note="Setting J* to 0 in (50) is where (52), and so the index, comes from.",
    ),
    claim(
        "Appendix A, (51)",
        "The threshold (50) rises with J*.",
        lambda p, a, m, gain, more: (
            printed.threshold_50(p, a, m, gain) < printed.threshold_50(p, a, m, gain + more)
        ),
        {**ARM, "a": BELOW_ONE, "gain": Between(-10, 10), "more": Between(1e-9, 10)},
        algebraic=True,
    ),
    claim(
        "Appendix A, (53)",
        "J* is (53), with (49) and (54).",
        partial(checks.check_gain, formula=printed.threshold_52, sign=1),
        {**ARM, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_GAIN,
    ),
    claim(
        "Appendix A, (55) and (58)",
        "The value function rises with age.",
        lambda p, a, m: monotone_value(solve(arm([p], a, 12, [m]), check_caps=False)),
        ARM,
        proofs=[RISING_VALUE],
        note=EVERY_CAP,
    ),
    claim(
        "Appendix A, (56)",
        "For ᾱ = 1, below the threshold, V(D − n) = V(D) + n(D − m − n/2).",
        partial(checks.check_resting_values, corrected=False),
        {"p": P, "m": SUBSIDY},
        expected="fails",
        correction=claim(
            "Appendix A, (56) corrected",
            "For ᾱ = 1, below the threshold, V(D − n) = V(D) + n(D − m − J* − (n − 1)/2).",
            partial(checks.check_resting_values, corrected=True),
            {"p": P, "m": SUBSIDY},
            obstacle=RELATIVE_VALUES,
        ),
    ),
    claim(
        "Appendix C",
        "The printed J* is concave in m.",
        partial(checks.check_concavity, gain=checks.printed_gain),
        ARM,
        expected="fails",
        examples=[{"p": 0.5, "a": 0.8, "m": 3}],
        correction=claim(
            "Appendix C corrected",
            "The true J* is concave in m.",
            partial(checks.check_concavity, gain=lambda p, a, m: checks.solved(p, a, m).gain - m),
            ARM,
            proofs=[GAIN],
            note="By the corrected (15), it is the least of functions that are affine in m.",
        ),
    ),
    claim(
        "Appendix C, (60)",
        "For ᾱ = 1, the printed J* has second derivative −p/(1 − p).",
        checks.check_second_difference,
        {"p": P, "m": SUBSIDY, "step": Between(0, 1)},
        algebraic=True,
    ),
]
