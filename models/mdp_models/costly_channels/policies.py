"""Wu et al., Table I. A name ending in "-online" learns the success rates; the others know them."""

from collections.abc import Callable
from functools import partial
from math import inf

from structmdp import Coupled, Policy
from structmdp.policies import Priority

from .index import index
from .learning import Online, QLearning, Score
from .model import setting


def offline(
    model: Coupled, score: Score = "index", *, channel_first: bool = False, refined: bool = False
) -> Policy:
    """Algorithm 3 or, with `channel_first`, Algorithms 1 and 4."""
    assert model.origin is not None
    rows, channels = setting(**model.origin.params)
    scores = [
        {
            name: {"holding": h, "age": range(1, len(h) + 1)}.get(score)
            or (index(h, rho, tau) if rho else [-tau] * len(h))
            for name, (rho, tau) in channels.items()
        }
        for h in rows
    ]
    return Priority(
        model,
        lambda n, s, channel: scores[n][channel][s.age - 1],
        above=0 if refined else -inf,
        order=sorted(channels, key=lambda c: -channels[c].success) if channel_first else None,
    )


_RULES: dict[str, dict] = {
    "idx-v": {},
    "idx-c": {"channel_first": True},
    "idx-v-r": {"refined": True},
    "idx-c-r": {"channel_first": True, "refined": True},
    "m-S": {"score": "holding", "channel_first": True},
    "m-T": {"score": "age", "channel_first": True},
}
POLICIES: dict[str, Callable[[Coupled], Policy]] = {
    name: partial(offline, **rule) for name, rule in _RULES.items()
}
LEARNING_POLICIES: dict[str, Callable[[Coupled], Policy]] = {
    **{f"{name}-online": partial(Online, **rule) for name, rule in _RULES.items()},
    "idx-v-r:10": partial(Online, refined=True, sigma=10),
    "idx-v-r:-10": partial(Online, refined=True, sigma=-10),
    "idx-v-r-q": QLearning,
}
