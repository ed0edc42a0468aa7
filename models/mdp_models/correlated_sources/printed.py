"""The paper's closed forms, as printed. The indices (17) and (28) are in `scheduling`."""

import math

from structmdp import Number


def threshold_14(p: Number, a: Number, m: Number) -> Number:
    if a == 1:
        return threshold_52(p, a, m)
    return (a * (1 - p) * (p - m) + (m - 1)) / (p * a * (2 - p - (1 - p) * a / p))


def threshold_50(p: Number, a: Number, m: Number, gain: Number) -> Number:
    above = a * (1 - p) * (p - m - gain * p - gain) + (gain + m - 1)
    return above / (p * a * (2 - p - (1 - p) * a))


def threshold_52(p: Number, a: Number, m: Number) -> Number:
    """Also (24); and for ᾱ = 1, (14) and (57)."""
    return -(1 - m + (1 - p) ** 2 / p) if a == 1 else threshold_50(p, a, m, 0)


def gain_15(p: Number, a: Number, m: Number, threshold: Number, sign: int = -1) -> Number | None:
    """(15) and (25), or (53) with `sign` 1; None where the logarithm in (16) is undefined."""
    if a == 1:
        return ((1 - p * p) ** 2 - (m * m + 2) * p * p + 2 * m * p) / (2 * p * (1 - p))
    if threshold * (1 - a) >= 1:
        return None
    n = math.log(1 - threshold * (1 - a), a) - 2
    z = a * (1 - p) * (threshold * p + 1 - p) / (1 - (1 - p) * a)
    if abs(p * n + 1) < 1e-12:
        return None
    rest = p * (n + p + p * a - threshold * a) / ((1 + p * n) * (1 - a))
    return (1 + z + sign * p * m * n) / (p * n + 1) + rest


def value_42(d: Number, p: Number, a: Number, gain: Number) -> Number:
    """Also the first line of (56)."""
    return a * (1 - p) * (d * p + 1 - p) / (p * (1 - (1 - p) * a)) + (1 - gain) / p


def multiplier_34(success: list[Number], channels: int) -> Number:
    """For ᾱ = 1. With one channel it is (37)."""
    n = len(success)
    return ((n - channels) * sum(1 - p for p in success) + n) / sum(success)
