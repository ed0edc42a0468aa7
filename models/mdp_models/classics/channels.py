"""Two-state channels, each seen only when it is sensed.

Liu and Zhao, "Indexability of Restless Bandit Problems and Optimality of Whittle Index for Dynamic
Multichannel Access".
"""

from collections.abc import Iterator, Sequence
from functools import cache

from structmdp import MDP, Budget, Coupled, ModelError, Number, Outcomes, build_beliefs, family
from structmdp.parameters import PROBABILITY, integer, require, require_each, require_one_each


@family
def channel(stay_good: Number = 0.8, turn_good: Number = 0.2) -> MDP:
    """Sensing shows the channel's state, and earns 1 if it is good. It was last seen good."""
    require(PROBABILITY, stay_good=stay_good, turn_good=turn_good)
    if stay_good == 1 and turn_good == 0:
        raise ModelError("With stay_good=1 and turn_good=0 the channel never changes. Move one.")

    def step(state: str, action: str) -> Outcomes[str]:
        good = stay_good if state == "good" else turn_good
        reward = int(action == "sense" and state == "good")
        yield good, "good", reward
        yield 1 - good, "bad", reward

    def observe(state: str, action: str, after: str) -> Iterator[tuple[Number, str | None]]:
        yield 1, state if action == "sense" else None

    start = {"good": stay_good, "bad": 1 - stay_good}
    return build_beliefs(start, ["rest", "sense"], step, observe, rewards=True)


@family
def hidden_channels(
    stay_good: Sequence[Number] = (0.8, 0.8),
    turn_good: Sequence[Number] = (0.2, 0.2),
    sensed: int = 1,
) -> Coupled:
    """Up to `sensed` channels are sensed in a slot."""
    require_one_each("channel", stay_good=stay_good, turn_good=turn_good)
    require_each(PROBABILITY, stay_good=stay_good, turn_good=turn_good)
    require(integer(0), sensed=sensed)
    arms = map(cache(channel), stay_good, turn_good)  # like channels share an arm
    return Coupled(arms, [Budget(["sense"], at_most=sensed)])
