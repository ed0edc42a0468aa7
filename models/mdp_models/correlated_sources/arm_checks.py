"""Checks on one decoupled source, with success p, residual ᾱ (`a`) and subsidy m."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from structmdp import Number, Solution, partial_indices, solve, whittle_indices
from structmdp.verify import Counterexample, Verdict, at_most, equal, monotone_policy

from . import printed
from .bounds import thresholds
from .model import Source, age_after, arm
from .scheduling import gpwi, gwi, index_after

CAP = 80  # in these domains, it moves no gain or early index by 1e-7
EARLY = 6  # slots after a delivery, over which closed forms are compared


def solved(p: Number, a: Number, m: Number) -> Solution:
    return solve(arm([p], a, CAP, [m]), tol=1e-10, check_caps=False)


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
    indices = whittle_indices(arm([p], a, 30 if exact else CAP), exact=exact, check_caps=False)
    early = {Source(k): indices[Source(k)] for k in range(1, EARLY + 1)}
    # The cap shifts an index a little, so even fractions are compared as floats.
    rounded = {s: float(index) for s, index in early.items()}
    return equal(rounded, lambda s: float(formula(s.slots, p, a)), name="the index", tol=1e-6)


def at_age(index: Any) -> Callable[[int, Number, Number], Number]:
    return lambda slots, p, a: index(age_after(slots, a), p, a)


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
    both = solve(arm(success, a, CAP, charges), check_caps=False)
    return equal(both, alone, name="the gain with both channels")


def check_channel_order(success: list[Number], charges: list[Number], a: Number) -> Verdict:
    return monotone_policy(solve(arm(success, a, 15, charges), check_caps=False))


def check_partial_indexability(success: list[Number], charges: list[Number], a: Number) -> bool:
    model = arm(success, a, 12)
    prices = dict(zip(model.actions[1:], charges, strict=True))
    return bool(partial_indices(model, prices, check_caps=False).indexable)


def check_concavity(p: Number, a: Number, m: Number, gain: Any) -> Verdict | None:
    left, middle, right = (gain(p, a, m + step / 2) for step in range(3))
    if left is None or middle is None or right is None:
        return None
    return at_most(left - 2 * middle + right, 0, name="the second difference of J*")


def printed_gain(p: Number, a: Number, m: Number) -> Number | None:
    return printed.gain_15(p, a, m, printed.threshold_52(p, a, m))


def check_second_difference(p: Number, m: Number, step: Number) -> bool:
    """Over every step, so that it is the second derivative."""
    left, middle, right = (printed_gain(p, 1, m + k * step) or 0 for k in range(3))
    return left - 2 * middle + right == -p / (1 - p) * step**2
