"""A machine wears, costs more to run as it does, and can be replaced."""

from typing import NamedTuple

from structmdp import MDP, Number, Outcomes, build, family
from structmdp.parameters import NUMBER, PROBABILITY, require, whole


class Machine(NamedTuple):
    wear: int


@family(caps={"wear": "cap"})
def replacement(
    wearing: Number = 0.3, running: Number = 1, price: Number = 40, cap: int = 20
) -> MDP:
    """A step adds wear with probability `wearing`. Replacing takes one step."""
    require(PROBABILITY, wearing=wearing)
    require(NUMBER, running=running, price=price)
    require(whole(0), cap=cap)

    def step(s: Machine, action: str) -> Outcomes[Machine]:
        if action == "replace":
            yield 1, Machine(0), {"replacing": price}
        else:
            cost = {"running": running * s.wear}
            yield wearing, Machine(min(s.wear + 1, cap)), cost
            yield 1 - wearing, s, cost

    return build(Machine(0), ["run", "replace"], step)
