"""Sensors on harvested energy or random arrivals, and a channel that is seen only when used."""

from typing import NamedTuple

from structmdp import MDP, ModelError, Number, Outcomes, build, family
from structmdp.parameters import NUMBER, PROBABILITY, require, whole


class Age(NamedTuple):
    age: int


class Sensor(NamedTuple):
    age: int
    battery: int


class Receiver(NamedTuple):
    age: int
    arrived: int  # whether there is an update in this slot


class Sighting(NamedTuple):
    good: int  # the channel's state when it was last seen
    slots: int  # since then


@family(caps={"age": "cap"})
def energy_harvesting(
    harvest: Number = 0.3, success: Number = 0.8, capacity: int = 5, cap: int = 60
) -> MDP:
    """An update spends a unit of energy; one arrives with chance `harvest`. The cost is age."""
    require(PROBABILITY, harvest=harvest, success=success)
    require(whole(0), capacity=capacity)
    require(whole(1), cap=cap)

    def step(s: Sensor, action: str) -> Outcomes[Sensor]:
        sends = action == "send"
        for chance, gained in ((harvest, 1), (1 - harvest, 0)):
            battery = min(s.battery - sends + gained, capacity)
            yield chance * success * sends, Sensor(1, battery), s.age
            yield chance * (1 - success * sends), Sensor(min(s.age + 1, cap), battery), s.age

    return build(Sensor(1, 0), lambda s: ["wait", "send"] if s.battery else ["wait"], step)


@family(caps={"age": "cap"})
def random_arrivals(arrival: Number = 0.5, charge: Number = 0, cap: int = 60) -> MDP:
    """Hsu's arm: an update can be sent only in the slot in which it arrives.

    A slot costs the age after it, and `charge` for an attempt, with an update or without.
    """
    require(PROBABILITY, arrival=arrival)
    require(NUMBER, charge=charge)
    require(whole(1), cap=cap)

    def step(s: Receiver, action: str) -> Outcomes[Receiver]:
        sends = action == "send"
        age = 1 if sends and s.arrived else min(s.age + 1, cap)
        yield arrival, Receiver(age, 1), age + charge * sends
        yield 1 - arrival, Receiver(age, 0), age + charge * sends

    return build(Receiver(1, 0), ["idle", "send"], step)


def belief(s: Sighting, stay_good: Number, turn_good: Number) -> Number:
    """The probability that the channel is good now."""
    steady = turn_good / (1 - stay_good + turn_good)
    return steady + (s.good - steady) * (stay_good - turn_good) ** s.slots


@family(caps={"slots": "cap"})
def gilbert_elliott(
    stay_good: Number = 0.8, turn_good: Number = 0.2, charge: Number = 0, cap: int = 40
) -> MDP:
    """An arm: using the channel costs `charge`, shows its state, and earns 1 if it is good."""
    require(PROBABILITY, stay_good=stay_good, turn_good=turn_good)
    if stay_good == 1 and turn_good == 0:
        raise ModelError("With stay_good=1 and turn_good=0 the channel never changes. Move one.")
    require(NUMBER, charge=charge)
    require(whole(1), cap=cap)

    def step(s: Sighting, action: str) -> Outcomes[Sighting]:
        if action == "passive":
            yield 1, Sighting(s.good, min(s.slots + 1, cap)), 0
        else:
            good = belief(s, stay_good, turn_good)
            yield good, Sighting(1, 1), 1 - charge
            yield 1 - good, Sighting(0, 1), -charge

    return build(Sighting(1, 1), ["passive", "active"], step, rewards=True)
