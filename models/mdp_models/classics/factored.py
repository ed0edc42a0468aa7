"""Three problems with many outcomes to an action, as factored models."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.stats import gamma, poisson

from structmdp import MDP, Number, build_factored, distribution, family, limits, on_arrays
from structmdp.parameters import NUMBER, POSITIVE, Kind, integer, require, require_each

Stage = Iterator[tuple[Any, dict[str, Any], Any]]


def tuples(most: int, length: int) -> list[tuple[int, ...]]:
    limits.require("states", (most + 1) ** min(length, 99), f"A tuple of {length} up to {most}")
    return list(itertools.product(range(most + 1), repeat=length))


@family
def lost_sales(lead: int = 2, demand: Number = 5, holding: Number = 1, penalty: Number = 4) -> MDP:
    """Zipkin, "Old and new methods for lost-sales inventory systems". Demand is Poisson, and an
    order arrives after `lead` periods. Morton's bounds on stock and orders lose nothing."""
    require(integer(1), lead=lead)
    require(POSITIVE, demand=demand, holding=holding, penalty=penalty)
    fractile, mean = float(penalty / (penalty + holding)), float(demand)
    top, most = (int(poisson.ppf(fractile, periods * mean)) for periods in (lead + 1, 1))
    law = distribution(poisson(mean))

    @on_arrays
    def order(pipeline: Any, action: Any) -> Stage:
        placed = (*pipeline, action)
        yield 1, {"due": placed[0], "pipeline": placed[1:]}, {}

    def sell(stock: int, due: int) -> Stage:
        for wanted, chance in law:
            left, lost = max(stock - wanted, 0), max(wanted - stock, 0)
            cost = {"holding": holding * left, "lost": penalty * lost}
            yield chance, {"stock": min(left + due, top)}, cost

    variables = {"stock": range(top + 1), "pipeline": tuples(most, lead - 1)}
    return build_factored(variables, range(most + 1), [order, sell])


@family
def perishable(
    life: int = 2, lead: int = 1, oldest_first: bool = False, waste: Number = 7, most: int = 10
) -> MDP:
    """De Moor, Gijsbrechts and Boute, "Reward shaping to improve the performance of deep
    reinforcement learning in perishable inventory management". `stock` lists the newest first."""
    require(integer(1), life=life, lead=lead, most=most)
    require(Kind("True or False", lambda x: x in (0, 1)), oldest_first=oldest_first)
    require(NUMBER, waste=waste)
    law = distribution(gamma(4), rounded=True)

    def order(transit: tuple[int, ...], action: int) -> Stage:
        placed = (action, *transit)
        yield 1, {"due": placed[-1], "transit": placed[:-1]}, {"ordering": 3 * action}

    @on_arrays
    def sell(stock: Any) -> Stage:
        for wanted, chance in law:
            left, unmet = list(stock), wanted
            for age in range(life)[:: -1 if oldest_first else 1]:
                sold = np.minimum(left[age], unmet)
                left[age], unmet = left[age] - sold, unmet - sold
            cost = {"shortage": 5 * unmet, "waste": waste * left[-1], "holding": sum(left[:-1])}
            yield chance, {"left": tuple(left[:-1])}, cost

    @on_arrays
    def receive(due: Any, left: Any) -> Stage:
        yield 1, {"stock": (due, *left)}, {}

    variables = {"transit": tuples(most, lead - 1), "stock": tuples(most, life)}
    return build_factored(variables, range(most + 1), [order, sell, receive])


@family
def car_rental(
    cars: int = 20, moved: int = 5, requests: Any = (3, 4), returns: Any = (3, 2)
) -> MDP:
    """Jack's car rental, from Sutton and Barto, Reinforcement Learning, Example 4.2. The action
    moves cars overnight from the first lot to the second."""
    require(integer(0), cars=cars, moved=moved)
    require_each(POSITIVE, requests=requests, returns=returns)
    asked, back = ([distribution(poisson(float(x))) for x in own] for own in (requests, returns))

    def transfers(first: int, second: int) -> range:
        return range(-min(second, moved), min(first, moved) + 1)

    @on_arrays
    def move(first: Any, second: Any, action: Any) -> Stage:
        after = np.minimum(first - action, cars), np.minimum(second + action, cars)
        yield 1, {"first": after[0], "second": after[1]}, -2 * abs(action)

    def rent(lot: str, k: int, held: int) -> Stage:
        return ((p, {lot: max(held - n, 0)}, 10 * min(n, held)) for n, p in asked[k])

    def take_back(lot: str, k: int, held: int) -> Stage:
        return ((p, {lot: min(held + n, cars)}, 0) for n, p in back[k])

    stages = [
        move,
        lambda first: rent("first", 0, first),
        lambda first: take_back("first", 0, first),
        lambda second: rent("second", 1, second),
        lambda second: take_back("second", 1, second),
    ]
    lots = {"first": range(cars + 1), "second": range(cars + 1)}
    return build_factored(lots, transfers, stages, rewards=True)
