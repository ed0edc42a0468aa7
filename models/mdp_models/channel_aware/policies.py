"""Dedhia and Moharir, Sections III and IV: index, randomised and greedy scheduling."""

from collections.abc import Callable, Sequence
from math import inf, sqrt
from typing import Any

from structmdp import Coupled, Number, policies

from .model import knowledge

Score = Callable[[Any, Number, Number], Any]  # of a state, a weight and an ON probability


def printed_index(s: Any, w: Number, p: Number) -> Number:
    """Theorems 1 to 3."""
    if hasattr(s, "on"):
        return s.on * w * (s.age + 1) * (s.age + 2) / 2
    return w * (s.age + 1) * (s.age + 2) / (2 * (2 - p))


def true_index(s: Any, w: Number, p: Number) -> Number:
    if hasattr(s, "on"):
        return w * (s.age + 1) * (s.age + 2) / (2 * p) if s.on else 0
    return w * (s.age + 1) * (s.age + 2) / 2


def rates(
    weights: Sequence[Number],
    p: Sequence[Number],
    csi: Sequence[bool],
    *,
    as_printed: bool = False,
) -> list[float]:
    """Algorithm 3: Δ for each sensor without CSI, and α for each with it.

    With no CSI at all it is Algorithm 1, and with CSI throughout Algorithm 2. As printed, it does
    not update λ once the last α has reached 1.
    """
    sensors = range(len(weights))
    blind, active = [i for i in sensors if not csi[i]], [i for i in sensors if csi[i]]
    rate, left = [1.0] * len(weights), 1.0

    def root_lambda() -> float:  # (14) to (16)
        demand = sum(sqrt(weights[i]) for i in blind) + sum(sqrt(weights[i] * p[i]) for i in active)
        return demand / left if demand else inf

    root = root_lambda()
    while saturated := [i for i in active if not p[i] or sqrt(weights[i] / p[i]) >= root]:
        active = [i for i in active if i not in saturated]
        left -= sum(p[i] for i in saturated)
        if active or not as_printed:
            root = root_lambda()
    for i in blind + active:
        rate[i] = sqrt(weights[i] / (p[i] if csi[i] else 1)) / root
    return rate


def _sensors(model: Coupled) -> tuple[Sequence[Number], Sequence[Number], list[bool]]:
    assert model.origin is not None
    weights, p, csi = (model.origin.params[key] for key in ("weights", "on_probability", "csi"))
    return weights, p, knowledge(csi, len(weights))


def _highest(model: Coupled, score: Score, requests: Any = None) -> policies.Priority:
    """Schedule the highest score, passing over sensors that are known to be OFF."""
    weights, p, _ = _sensors(model)
    scores = [
        [score(s, w, on) if getattr(s, "on", 1) else None for s in arm.states]
        for arm, w, on in zip(model.components, weights, p, strict=True)
    ]
    return policies.Priority(model, scores, requests=requests)


def whittle(model: Coupled) -> policies.Priority:
    return _highest(model, true_index)


def paper_index(model: Coupled) -> policies.Priority:
    return _highest(model, printed_index)


def greedy(model: Coupled) -> policies.Priority:
    return _highest(model, lambda s, w, p: w * s.age * (1 if hasattr(s, "on") else p))


def randomized(model: Coupled) -> policies.Priority:
    """Each sensor asks at its own rate; of those that ask, the highest weighted age is served."""
    return _highest(model, lambda s, w, p: w * s.age, requests=rates(*_sensors(model)))


POLICIES = {policy.__name__: policy for policy in (whittle, paper_index, randomized, greedy)}
