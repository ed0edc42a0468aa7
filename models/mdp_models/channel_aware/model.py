"""Dedhia and Moharir, Section II: an age grows only in the slots that a sensor could have used."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from structmdp import MDP, Budget, Coupled, Number, Outcomes, build, family, limits
from structmdp.parameters import (
    NUMBER,
    POSITIVE,
    PROBABILITY,
    Kind,
    require,
    require_each,
    require_one_each,
    whole,
)

ACTIONS = ["idle", "send"]
TRUTH = Kind("true or false", lambda x: x in (True, False))


class Blind(NamedTuple):
    age: int


class Informed(NamedTuple):
    age: int
    on: int


@family(caps={"age": "age_cap"})
def sensor(
    weight: Number = 1, p: Number = 0.5, csi: bool = False, age_cap: int = 12, charge: Number = 0
) -> MDP:
    """The decoupled subproblem of Section III-A. A slot costs the weighted age after it."""
    require(POSITIVE, weight=weight)
    require(PROBABILITY, p=p)
    require(whole(1), age_cap=age_cap)
    require(TRUTH, csi=csi)
    require(NUMBER, charge=charge)
    start, step = dynamics(weight, p, csi, age_cap, charge)
    return build(start, ACTIONS, step)


@family(caps={"age": "age_cap"})
def randomized_sensor(
    weight: Number = 1, p: Number = 0.5, rate: Number = 0.5, csi: bool = False, age_cap: int = 12
) -> MDP:
    """A sensor of Section IV's relaxed system. It sends at this rate; with CSI, only when ON."""
    require(PROBABILITY, p=p, rate=rate)
    start, step = dynamics(weight, p, csi, age_cap, 0)

    def drawn(s: Any, _: str) -> Outcomes[Any]:
        sends = rate * getattr(s, "on", 1)
        for share, action in zip((1 - sends, sends), ACTIONS, strict=True):
            yield from ((share * chance, after, cost) for chance, after, cost in step(s, action))

    return build(start, ["draw"], drawn)


def dynamics(
    weight: Number, p: Number, csi: bool, age_cap: int, charge: Number
) -> tuple[Any, Callable[[Any, str], Any]]:
    """A sensor's start and step."""

    def after(age: int, action: str, on: int) -> tuple[int, Number]:
        if on:
            age = 0 if action == "send" else min(age + 1, age_cap)
        return age, weight * age + charge * (action == "send")

    def blind(s: Blind, action: str) -> Outcomes[Blind]:
        for on, chance in enumerate((1 - p, p)):
            age, cost = after(s.age, action, on)
            yield chance, Blind(age), cost

    def informed(s: Informed, action: str) -> Outcomes[Informed]:
        age, cost = after(s.age, action, s.on)
        for on, chance in enumerate((1 - p, p)):
            yield chance, Informed(age, on), cost

    return (Informed(0, 0), informed) if csi else (Blind(0), blind)


@family(caps={"age": "age_cap"})
def system(
    weights: Sequence[Number] = (1, 1, 100),
    on_probability: Sequence[Number] = (0.1, 0.9, 0.5),
    csi: Sequence[bool] = (False,),
    age_cap: int = 25,
) -> Coupled:
    """Sensors share one channel; `csi` says whose channel state the scheduler sees beforehand.

    Each list has an entry per sensor; one `csi` value stands for all. The default is Fig. 4's.
    """
    require_one_each("sensor", weights=weights, on_probability=on_probability)
    limits.require("distinct_components", len(weights), "With these weights, the system")
    require_each(POSITIVE, weights=weights)
    require_each(PROBABILITY, on_probability=on_probability)
    known = knowledge(csi, len(weights))
    require_one_each("sensor", weights=weights, csi=known)
    sensors = zip(weights, on_probability, known, strict=True)
    return Coupled([sensor(*own, age_cap) for own in sensors], [Budget(["send"], at_most=1)])


def knowledge(csi: Sequence[bool], sensors: int) -> list[bool]:
    require_each(TRUTH, csi=csi)
    return list(csi) * sensors if len(csi) == 1 else list(csi)
