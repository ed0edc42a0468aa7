"""Periodic-review inventory with a fixed cost for each order, and backlogged Poisson demand."""

import math
from typing import NamedTuple

from structmdp import MDP, Number, Outcomes, build, family, limits
from structmdp.parameters import NUMBER, POSITIVE, integer, require


class Shelf(NamedTuple):
    stock: int  # negative for a backlog


def poisson(mean: Number) -> list[float]:
    """The probabilities of 0, 1, 2, …, until what is left is below rounding."""
    count = int(mean + 9 * math.sqrt(mean)) + 12
    return [math.exp(k * math.log(mean) - mean - math.lgamma(k + 1)) for k in range(count)]


@family(caps={"stock": "cap"})
def inventory(
    demand: Number = 10,
    order_cost: Number = 64,
    holding: Number = 1,
    backlog: Number = 9,
    cap: int = 50,
) -> MDP:
    """The action is the stock after ordering. Orders arrive at once, and must clear a backlog."""
    require(POSITIVE, demand=demand)
    require(NUMBER, order_cost=order_cost, holding=holding, backlog=backlog)
    require(integer(0), cap=cap)
    outcomes = (cap + 1) * (cap + 2) / 2 * (demand + 1)  # at least: (stock, level) pairs × sales
    limits.require("transitions", outcomes, "With this cap and demand, the model")
    chances = poisson(demand)

    def step(s: Shelf, level: int) -> Outcomes[Shelf]:
        for sold, chance in enumerate(chances):
            left = level - sold
            cost = {
                "ordering": order_cost * (level > s.stock),
                "holding": holding * max(left, 0),
                "backlog": backlog * max(-left, 0),
            }
            # Every backlog is cleared by the next order at no extra cost, so −1 stands for all.
            yield chance, Shelf(max(left, -1)), cost

    return build(Shelf(0), lambda s: range(max(s.stock, 0), cap + 1), step)
