"""Sections III, IV and VI: estimating ᾱ, and the lower bounds."""

import math
from collections.abc import Iterator
from dataclasses import replace
from statistics import linear_regression
from typing import Any

import numpy as np

from structmdp import MDP, Coupled, Number, relaxed_bound, solve
from structmdp.verify import (
    Between,
    Claim,
    Counterexample,
    Integers,
    Lists,
    Verdict,
    at_most,
    equal,
)

from . import printed
from .arm_checks import printed_gain, true_gain
from .arm_claims import BELOW_ONE, RESIDUAL, P, claim
from .bounds import dual, real_optimum, threshold_gain
from .model import Network, age_after, system
from .scheduling import gwi

PAIR = {"p": Between(0.7, 1), "e": Between(0.1, 0.7)}


def relaxed(arms: Coupled) -> float:
    return relaxed_bound(arms, check_caps=False).bound


def independent(success: Any, channels: int, residual: Any = None, cap: int = 60) -> Network:
    network = system(success, channels, age_cap=cap, residual=residual)
    assert isinstance(network, Network)
    return network


def cameras(p: Number, e: Number) -> MDP:
    model = system([p, p], 1, [[1, e], [e, 1]], age_cap=7, grid=10)
    assert isinstance(model, MDP)
    return model


def check_slope(a: Number, period: int, with_deliveries: bool) -> Verdict | None:
    """A source that delivers every `period` slots, and otherwise follows (18) exactly."""
    ages = [age_after(k, a) for k in range(1, period + 1)]
    pairs = list(zip(ages, [*ages[1:], 1], strict=True))[: None if with_deliveries else -1]
    if len(pairs) < 2:
        return None
    before, after = np.array(pairs, dtype=float).T - 1
    return equal(linear_regression(before, after).slope, a, name="the slope")


def check_dual(success: list[Number], a: Number) -> Iterator[Verdict]:
    arms = independent(success, 1, [a] * len(success)).decoupled()
    best = dual(np.array(success, dtype=float), np.full(len(success), float(a)), 1)[1]
    yield equal(relaxed(arms), best, name="the relaxed optimum", tol=1e-6)
    yield at_most(best, solve(arms, check_caps=False), tol=1e-6)


def check_multiplier(success: list[Number]) -> Verdict:
    """(33) with (15) is a parabola in m, so its peak is known."""
    peak = (sum(1 / (1 - p) for p in success) + len(success) - 1) / sum(
        p / (1 - p) for p in success
    )
    return equal(peak, printed.multiplier_34(success, 1), name="the maximiser of (33)")


def check_newton(p: Number, a: Number) -> Verdict:
    """Two like sources on one channel: some stationary point of (33) must be the multiplier."""
    p, a = float(p), float(a)
    prices = np.linspace(0, 20, 4001)
    gamma = np.array([printed_gain(p, a, m) for m in prices], dtype=float) * 2 + prices
    slope = np.diff(gamma)
    roots = prices[1:-1][(slope[:-1] * slope[1:] <= 0) & (np.abs(np.diff(slope)) < 0.01)]
    if not roots.size:
        found = Counterexample(
            "Where (16) is defined, (33) has no stationary point for 0 ≤ m ≤ 20."
        )
        return Verdict("fails", "(34) has a root.", counterexample=found)
    reached = max(2 * true_gain(p, a, m) + m for m in roots)
    best = dual(np.full(2, float(p)), np.full(2, float(a)), 1)[1]
    return equal(reached, best, name="the dual at the best root of (34)", tol=0.005)


def check_channel_sum(success: list[list[Number]], a: Number) -> Verdict:
    """(35) at m = 0, even with the true J*."""
    total = sum(true_gain(p, a, 0) for row in success for p in row)
    arms = independent(success, 2, [a, a], 40).decoupled()
    return at_most(total, solve(arms, check_caps=False), name="(35)")


def check_joint_prices(success: list[list[Number]], a: Number) -> Verdict:
    arms = independent(success, 2, [a] * len(success), 8).decoupled()
    return at_most(relaxed(arms), solve(arms, check_caps=False), name="the bound")


def check_algorithm_3(p: Number, sources: int) -> Verdict:
    """Independent like sources on one channel fewer, against a policy that keeps the budget.

    There, two sources take turns on one channel, at a mean age of 3/(2p) each, and the others
    have a channel to themselves, at 1/p.
    """
    price = printed.multiplier_34([p] * sources, sources - 1)
    first = max(math.floor(price - gwi(0, p, 1)) + 1, 1)
    cost = sources * threshold_gain(first, first, first * (first - 1) // 2, p, 1)
    verdict = at_most(cost, (sources + 1) / p, name="its cost")
    reason = "It costs no more than one feasible policy, which does not make it a bound."
    return verdict if verdict.fails else replace(verdict, status="inconclusive", reason=reason)


def below_real_optimum(bound: float, model: MDP) -> Verdict:
    lower, upper = real_optimum(model)
    if lower + 1e-7 < bound <= upper:
        return Verdict("inconclusive", "", reason="The grid is too coarse to tell.")
    return at_most(bound, upper if bound > upper else lower, name="the relaxed value")


def check_mean_residual(p: Number, e: Number) -> Verdict:
    model = cameras(p, e)
    optimum = solve(model, check_caps=False)
    sends = [optimum.average(lambda _, schedule, n=n: n in schedule) for n in range(2)]
    residual = [1 - float(e * p) * sends[1], 1 - float(e * p) * sends[0]]
    arms = replace(model.system, age_cap=30).decoupled(residual)
    return below_real_optimum(relaxed(arms), model)


def check_least_residual(p: Number, e: Number) -> Verdict:
    model = cameras(p, e)
    return below_real_optimum(relaxed(model.system.relaxed()), model)


TWO_SOURCES = {"success": Lists(P, 2), "a": RESIDUAL}
TRUE_DUAL = claim(
    "(33) corrected",
    "With the true J*, the maximum of (33) is the relaxed optimum, and bounds the decoupled one.",
    check_dual,
    TWO_SOURCES,
    instances=6,
    obstacle="It rests on Lagrangian duality, and no theorem here is about a relaxation.",
)
LEAST_RESIDUAL = claim(
    "Section VI corrected",
    "With the least residual that K others can leave, the relaxed value bounds the real system.",
    check_least_residual,
    PAIR,
    instances=6,
    obstacle="It compares two models, one with real-valued ages; a theorem is about one model.",
)

SYSTEM_CLAIMS = [
    claim(
        "(19)",
        "The least-squares slope (19) estimates ᾱ.",
        lambda a, period: check_slope(a, period, True),
        {"a": RESIDUAL, "period": Integers(2, 8)},
        expected="fails",
        correction=claim(
            "(19) corrected",
            "Over the slots without a delivery of its own, a source's slope is its constant ᾱ.",
            lambda a, period: check_slope(a, period, False),
            {"a": RESIDUAL, "period": Integers(2, 8)},
            obstacle="It is about an estimator, and not about the MDP.",
        ),
    ),
    claim(
        "(34) and (37), ᾱ = 1",
        "For ᾱ = 1, the multiplier (34) maximises (33) with the printed J*.",
        check_multiplier,
        {"success": Lists(P, Integers(2, 4))},
        expected="fails",
        correction=TRUE_DUAL,
    ),
    claim(
        "(34) and (37), ᾱ < 1",
        "For ᾱ < 1, a root of (34) is the optimal multiplier.",
        check_newton,
        {"p": P, "a": BELOW_ONE},
        expected="fails",
        correction=TRUE_DUAL,
    ),
    claim(
        "(35) and (36)",
        "The sum over channels (35) is a lower bound on the decoupled problem.",
        check_channel_sum,
        {"success": Lists(Lists(P, 2), 2), "a": RESIDUAL},
        expected="fails",
        note="It counts each age once for every channel.",
        correction=claim(
            "(35) corrected",
            "Arms that choose among all channels, each with its price, give a lower bound.",
            check_joint_prices,
            {"success": Lists(Lists(P, 2), 3), "a": RESIDUAL},
            instances=6,
            obstacle="It is weak duality, and no theorem here is about a relaxation.",
        ),
    ),
    claim(
        "Algorithm 3",
        "Algorithm 3 computes a lower bound on the optimal cost.",
        check_algorithm_3,
        {"p": Between(0.1, 0.9), "sources": Integers(3, 10)},
        expected="fails",
        examples=[{"p": 0.3, "sources": 8}],
        note="It simulates a rule that can leave channels unused.",
        correction=LEAST_RESIDUAL,
    ),
    claim(
        "Section VI, (8)",
        "With the mean residual (8), the relaxed value bounds the real system from below.",
        check_mean_residual,
        PAIR,
        expected="fails",
        examples=[{"p": 1, "e": 0.5}],
        note="The text claims it for the decoupled problem; Figs. 6 to 8 use it for the real one.",
        correction=LEAST_RESIDUAL,
    ),
    Claim(
        "The index policies are asymptotically optimal for the decoupled problem.",
        source="Tong et al., Section VI, asymptotic optimality",
        untestable="It concerns a limit, and the paper does not say how the system scales.",
    ),
]
