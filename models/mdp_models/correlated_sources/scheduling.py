"""Table I's scores and Algorithms 1 to 3, compiled: the figures play a billion slots of a source.

The three indices are plain functions too, which the claims call with fractions.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numba.extending import register_jitable

Array = np.ndarray
GREEDY, RANDOM, MAX_WEIGHT, GWI, GPWI, WHITTLE = range(6)
_TIE = 1e-9
_LEAST_RESIDUAL = 0.01  # the indices need ᾱ > 0, and the slope (19) may be negative


@register_jitable
def gwi(d: Any, p: Any, a: Any) -> Any:
    """(17), as printed."""
    if a == 1:
        return (p * p + d * p + 1) / p
    return p * a * (d + 1) + (1 + p * a * (1 - p)) / (1 - a * (1 - p))


@register_jitable
def gpwi(d: Any, p: Any, a: Any) -> Any:
    """(27) and (28), as printed."""
    if a == 1:
        return (p * p + d * p + 1) / p
    return p * a * (d + 1) + (1 + p * d * a * (1 - p)) / (1 - a * (1 - p))


@register_jitable
def index_after(k: Any, power: Any, p: Any, a: Any) -> Any:
    """The true index k slots after a delivery, given `power` = ᾱ^k."""
    if a == 1:
        return k + p * k * (k - 1) / 2
    return p * a * ((1 - power) / (1 - a) - p * k * power / (1 - a * (1 - p))) / (1 - a)


@njit(cache=True, error_model="numpy")
def _place(d: float, a: float) -> tuple[float, float, float]:
    """The k with d_k ≤ d < d_(k+1), ᾱ^k, and how far along d lies; k is −1 past every d_k."""
    if a == 1:
        return np.floor(d), 1.0, d % 1
    if d * (1 - a) >= 1 - 1e-12:
        return -1.0, 0.0, 0.0
    step = math.log(a)
    k = np.floor(math.log(1 - d * (1 - a)) / step)
    power = math.exp(k * step)
    return k, power, (d - (1 - power) / (1 - a)) / power


@njit(cache=True, error_model="numpy")
def scores(rule: int, age: Array, success: Array, residual: Array, lots: Array, out: Array) -> None:
    """Each source's score on each channel. The true index is linear between the ages d_k."""
    for n in range(age.size):
        d, a, k, power, share = age[n], residual[n], 0.0, 0.0, 0.0
        if rule == WHITTLE:
            a = 1.0 if a > 1 - 1e-5 else a  # closer to 1, the general formula cancels
            k, power, share = _place(d, a)
        for channel in range(success.shape[1]):
            p = success[n, channel]
            if rule in (GREEDY, RANDOM):
                score = d if rule == GREEDY else lots[n]
            elif rule == MAX_WEIGHT or p == 0:
                score = p * d * (d + 2)
            elif rule != WHITTLE:
                score = gwi(d, p, a) if rule == GWI else gpwi(d, p, a)
            elif k < 0:
                score = p * a * d / (1 - a)
            else:
                score = (1 - share) * index_after(k, power, p, a)
                score += share * index_after(k + 1, power * a, p, a)
            out[channel, n] = score


@njit(cache=True)
def choose(
    rule: int, age: Array, success: Array, residual: Array, lots: Array, score: Array, chosen: Array
) -> None:
    """Write each channel's source into `chosen`. `score` is scratch, shaped like `success.T`."""
    scores(rule, age, success, residual, lots, score)
    if success.shape[1] > 1 and rule not in (GREEDY, RANDOM):
        _match(score, chosen)
        return
    for k in range(chosen.size):
        best = 0
        for n in range(1, age.size):
            if score[0, n] > score[0, best] + _TIE:
                best = n
        chosen[k], score[0, best] = best, -np.inf


@njit(cache=True)
def _match(score: Array, chosen: Array) -> None:
    """(29), by shortest augmenting paths; scipy's solver cannot be called from compiled code."""
    channels, sources = score.shape
    work, links = np.zeros((4, sources + 1)), np.full((2, sources + 1), -1)
    channel_price, source_price, slack, seen = work[0], work[1], work[2], work[3]
    channel_of, came_from = links[0], links[1]
    for channel in range(channels):
        at, channel_of[sources] = sources, channel
        for n in range(sources + 1):
            slack[n], seen[n] = np.inf, 0
        while channel_of[at] >= 0:
            seen[at], k, nearest = 1, channel_of[at], -1
            for n in range(sources):
                if not seen[n]:
                    reduced = -score[k, n] - channel_price[k] - source_price[n]
                    if reduced < slack[n]:
                        slack[n], came_from[n] = reduced, at
                    if nearest < 0 or slack[n] < slack[nearest]:
                        nearest = n
            step = slack[nearest]
            for n in range(sources + 1):
                if seen[n]:
                    channel_price[channel_of[n]] += step
                    source_price[n] -= step
                else:
                    slack[n] -= step
            at = nearest
        while at != sources:
            channel_of[at] = channel_of[came_from[at]]
            at = came_from[at]
    for n in range(sources):
        if channel_of[n] >= 0:
            chosen[channel_of[n]] = n


@njit(cache=True, error_model="numpy")
def learn(
    estimated: bool, slots: int, age: Array, after: Array, others: Array, sums: Array, out: Array
) -> None:
    """Update ᾱ: the mean (8) of what `others` left, or the least-squares slope (19)."""
    for n in range(age.size):
        if estimated:
            x, y = age[n] - 1, after[n] - 1
            sums[0, n] += x
            sums[1, n] += y
            sums[2, n] += x * x
            sums[3, n] += x * y
            spread = slots * sums[2, n] - sums[0, n] ** 2
            value = (
                (slots * sums[3, n] - sums[0, n] * sums[1, n]) / spread if spread > _TIE else 1.0
            )
        else:
            sums[0, n] += others[n]
            value = sums[0, n] / slots
        out[n] = min(max(value, _LEAST_RESIDUAL), 1.0)


@njit(cache=True)
def play(
    rule: int,
    estimated: bool,
    price: float,
    channels: int,
    success: Array,
    correlation: Array,
    luck: Array,
) -> tuple[Array, Array]:
    """One trial: the sum of the ages in each slot, and each ᾱ at its start.

    `luck[0]` decides deliveries and `luck[1]` the random policy, by slot and source. With a `price`
    of 0 or more this is Algorithm 3: every source whose index reaches it sends, on channel 0.
    """
    slots, sources = luck.shape[1], luck.shape[2]
    total, residual = np.zeros(slots), np.ones((slots + 1, sources))
    age, after, others = np.ones(sources), np.ones(sources), np.ones(sources)
    chance, sums = np.zeros(sources), np.zeros((4, sources))
    score, chosen = np.zeros((success.shape[1], sources)), np.zeros(channels, dtype=np.int64)
    for t in range(slots):
        for n in range(sources):
            total[t] += age[n]
            others[n], chance[n] = 1.0, 0.0
        if price >= 0:
            scores(rule, age, success, residual[t], luck[1, t], score)
            for n in range(sources):
                chance[n] = success[n, 0] if score[0, n] >= price else 0.0
        else:
            choose(rule, age, success, residual[t], luck[1, t], score, chosen)
            for k in range(channels):
                chance[chosen[k]] = success[chosen[k], min(k, success.shape[1] - 1)]
        for i in range(sources):
            if luck[0, t, i] < chance[i]:
                own = others[i]
                for n in range(sources):
                    others[n] *= 1 - correlation[i, n]
                others[i] = own
        for n in range(sources):
            after[n] = 1.0 if luck[0, t, n] < chance[n] else 1 + age[n] * others[n]
        learn(estimated, t + 1, age, after, others, sums, residual[t + 1])
        age, after = after, age
    return total, residual[:slots]
