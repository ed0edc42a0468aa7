"""Table I's scores and Algorithms 1 to 3, compiled: the figures play a billion slots.

The three indices are plain functions, which the claims call with fractions. Loops over
sources are innermost and call no logarithm or power, so that the compiler can vectorise them.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from structmdp.kernels import assign, highest, njit

Array = np.ndarray
in_slot = njit(error_model="numpy", allocates=False)
TIE = 1e-9  # tuned: scores this near differ only by rounding
GREEDY, RANDOM, MAX_WEIGHT, GWI, GPWI, WHITTLE = range(6)
_NEARLY_ONE = 1 - 1e-5  # a larger ᾱ counts as 1, since the true index would cancel
_LEVEL = 1e-12  # an age has levelled off once ᾱ^k is below this
_DIGITS = 23  # binary digits of the k at which that happens, for any ᾱ up to _NEARLY_ONE
_LEAST_RESIDUAL = 0.01  # the indices need ᾱ > 0, and the slope (19) may be negative


@register_jitable(error_model="numpy")
def gwi(d: Any, p: Any, a: Any) -> Any:
    """(17), as printed."""
    if a == 1:
        return (p * p + d * p + 1) / p
    return p * a * (d + 1) + (1 + p * a * (1 - p)) / (1 - a * (1 - p))


@register_jitable(error_model="numpy")
def gpwi(d: Any, p: Any, a: Any) -> Any:
    """(27) and (28), as printed."""
    if a == 1:
        return (p * p + d * p + 1) / p
    return p * a * (d + 1) + (1 + p * d * a * (1 - p)) / (1 - a * (1 - p))


def index_after(k: Any, power: Any, p: Any, a: Any) -> Any:
    """The true index k slots after a delivery, given `power` = ᾱ^k."""
    if a == 1:
        return k + p * k * (k - 1) / 2
    return p * a * ((1 - power) / (1 - a) - p * k * power / (1 - a * (1 - p))) / (1 - a)


@njit
def scratch(sources: int) -> tuple[Array, Array]:
    """The `work` and `links` of `choose`, so that a slot allocates nothing."""
    return np.zeros((3 + _DIGITS, sources)), np.zeros((2, sources), dtype=np.int64)


@in_slot
def _true_scores(age: Array, success: Array, residual: Array, out: Array, work: Array) -> None:
    """`index_after`, linear between the ages d_k ≤ d < d_(k+1).

    That k is the largest with ᾱ^k ≥ 1 − d(1 − ᾱ). Repeated squaring finds its binary digits.
    """
    goal, power, count, squares = work[0], work[1], work[2], work[3:]
    for n in range(age.size):
        a = residual[n]
        rest = 1 - age[n] * (1 - a)
        goal[n] = rest if (a <= _NEARLY_ONE) & (rest > _LEVEL) else 2.0  # no power reaches 2
        power[n], count[n], squares[0, n] = 1.0, 0.0, a
    digits, more = 0, 1
    while more and digits < _DIGITS - 1:
        more, root, square = 0, squares[digits], squares[digits + 1]
        for n in range(age.size):
            square[n] = root[n] * root[n]
            more += square[n] >= goal[n]
        digits += 1
    for digit in range(digits):
        square = squares[digits - 1 - digit]
        for n in range(age.size):
            held = power[n]
            lower = held * square[n]
            fits = lower >= goal[n]
            power[n], count[n] = lower if fits else held, 2 * count[n] + fits
    for channel in range(success.shape[0]):
        for n in range(age.size):
            d, a, k, p = age[n], residual[n], count[n], success[channel, n]
            gap, b, whole = 1 - a, 1 - a * (1 - p), np.floor(d)
            # (1 − ᾱ) times the interpolated kᾱ^k, which is 0 past every d_k.
            fading = (gap * k * power[n] + (power[n] - goal[n]) * (a - k * gap)) * (goal[n] < 2)
            correlated = p * a * (d * gap * b - p * fading) / (gap * gap * b)
            independent = d + p * whole * (d - (whole + 1) / 2)
            out[channel, n] = (independent if a > _NEARLY_ONE else correlated) if p > 0 else 0.0


@in_slot
def scores(rule: int, age: Array, success: Array, residual: Array, out: Array, work: Array) -> None:
    """Max-weight or an index. `success` and `out` have a row for each channel."""
    if rule == WHITTLE:
        _true_scores(age, success, residual, out, work)
        return
    for k in range(success.shape[0]):
        if rule == MAX_WEIGHT:
            for n in range(age.size):
                out[k, n] = success[k, n] * age[n] * (age[n] + 2)
        elif rule == GWI:
            for n in range(age.size):
                index = gwi(age[n], success[k, n], residual[n])
                out[k, n] = index if success[k, n] > 0 else 0.0
        else:
            for n in range(age.size):
                index = gpwi(age[n], success[k, n], residual[n])
                out[k, n] = index if success[k, n] > 0 else 0.0


@in_slot
def choose(
    rule: int,
    age: Array,
    success: Array,
    residual: Array,
    lots: Array,
    chosen: Array,
    score: Array,
    work: Array,
    links: Array,
) -> None:
    """Write each channel's source into `chosen`. `score` is scratch, shaped like `success`."""
    if rule == GREEDY:
        highest(age, chosen, TIE)
    elif rule == RANDOM:
        highest(lots, chosen, TIE)
    else:
        scores(rule, age, success, residual, score, work)
        if len(success) > 1:
            assign(score, chosen, work, links)  # (29)
        else:
            highest(score[0], chosen, TIE)


@in_slot
def learn(
    estimated: bool, slots: int, age: Array, after: Array, others: Array, sums: Array, out: Array
) -> None:
    """Update ᾱ: the mean (8) of what `others` left, or the least-squares slope (19)."""
    if not estimated:
        for n in range(age.size):
            sums[0, n] += others[n]
            out[n] = max(sums[0, n] / slots, _LEAST_RESIDUAL)
        return
    for n in range(age.size):
        x, y = age[n] - 1, after[n] - 1
        sums[0, n] += x
        sums[1, n] += y
        sums[2, n] += x * x
        sums[3, n] += x * y
        spread = slots * sums[2, n] - sums[0, n] ** 2
        slope = (slots * sums[3, n] - sums[0, n] * sums[1, n]) / spread if spread > TIE else 1.0
        out[n] = min(max(slope, _LEAST_RESIDUAL), 1.0)


@njit(fastmath={"reassoc"})
def _sum(age: Array) -> float:
    total = 0.0
    for n in range(age.size):
        total += age[n]
    return total


@njit(error_model="numpy")
def play(
    rule: int,
    estimated: bool,
    price: float,
    channels: int,
    success: Array,
    correlation: Array,
    luck: Array,
    kept: int = 1,
) -> tuple[Array, Array]:
    """One trial: the sum of the ages in each slot, and ᾱ at the start of the last `kept` slots.

    `luck[0]` decides deliveries and `luck[1]` the random policy, by slot and source. With a `price`
    of 0 or more this is Algorithm 3: every source whose index reaches it sends, on channel 0.
    """
    slots, sources = luck.shape[1], luck.shape[2]
    success, left = success.T.copy(), 1 - correlation
    np.fill_diagonal(left, 1)  # (8) without a source's own deliveries
    total, history, sums = np.zeros(slots), np.ones((kept, sources)), np.zeros((4, sources))
    age, after = np.ones(sources), np.ones(sources)
    others, residual = np.ones(sources), np.ones(sources)
    chosen, delivered = np.zeros(channels, dtype=np.int64), np.zeros(sources, dtype=np.int64)
    score, (work, links) = np.zeros_like(success), scratch(sources)
    for t in range(slots):
        total[t], count = _sum(age), 0
        if t >= slots - kept:
            for n in range(sources):
                history[t - slots, n] = residual[n]
        if price >= 0:
            scores(rule, age, success, residual, score, work)
            for n in range(sources):
                if score[0, n] >= price:
                    delivered[count] = n
                    count += luck[0, t, n] < success[0, n]
        else:
            choose(rule, age, success, residual, luck[1, t], chosen, score, work, links)
            for k in range(channels):
                n = delivered[count] = chosen[k]
                count += luck[0, t, n] < success[min(k, len(success) - 1), n]
        for n in range(sources):
            others[n] = 1.0
        for k in range(count):
            source = delivered[k]
            for n in range(sources):
                others[n] *= left[source, n]
        for n in range(sources):
            after[n] = 1 + age[n] * others[n]
        for k in range(count):
            after[delivered[k]] = 1.0
        if rule in (GWI, GPWI, WHITTLE):  # the others ignore ᾱ, and it stays at 1
            learn(estimated, t + 1, age, after, others, sums, residual)
        for n in range(sources):
            age[n] = after[n]
    return total, history
