"""Inventory problems with many outcomes, from their stages to an answer within 1e-7."""

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from scipy.stats import binom, poisson

import structmdp as sm
from benchmarks import bespoke
from benchmarks.case import MDPAX_PYTHON, OURS, Case, Clock, Goal

BESPOKE = "bespoke NumPy"


def two_products(most: int = 10) -> sm.MDP:
    """Hendrix et al., "On computing optimal policies in perishable inventory control using value
    iteration": each keeps for two periods, and half of those who find no B take A."""
    demand = sm.distribution(poisson(5))
    halves = [sm.distribution(binom(n, 0.5)) if n else [(0, 1)] for n in range(len(demand))]

    def sold(stock: tuple[int, int], wanted: int) -> tuple[int, int]:
        """The units sold, oldest first, and the new ones that are left."""
        return min(sum(stock), wanted), max(stock[0] - max(wanted - stock[1], 0), 0)

    def sell_b(b: tuple[int, int]) -> Any:
        for wanted, chance in demand:
            units, left = sold(b, wanted)
            for extra, share in halves[wanted - units]:
                yield chance * share, {"left_b": left, "extra": extra}, units

    def sell_a(a: tuple[int, int], extra: int) -> Any:
        for wanted, chance in demand:
            units, left = sold(a, wanted + extra)
            yield chance, {"left_a": left}, units

    def order(left_a: int, left_b: int, action: tuple[int, int]) -> Any:
        yield 1, {"a": (action[0], left_a), "b": (action[1], left_b)}, -0.5 * sum(action)

    pairs = list(itertools.product(range(most + 1), repeat=2))
    return sm.build_factored({"a": pairs, "b": pairs}, pairs, [sell_b, sell_a, order], rewards=True)


def car_rental(cars: int) -> sm.MDP:
    scale = cars / 20
    means = {"requests": (3 * scale, 4 * scale), "returns": (3 * scale, 2 * scale)}
    return sm.builtin("car-rental")(cars, cars // 4, **means)


def ours(make: Callable[..., sm.MDP], discount: float | None, size: Any, clock: Clock) -> float:
    model = make(*size)
    clock.built()
    return sm.solve(model, discount=discount, tol=bespoke.TOL).answer


def mdpax(problem: str, small: Any, size: Any, clock: Clock) -> float:
    """JAX compiles for each size, so it has no warm-up; its imports are not counted."""
    if size == small:
        return 0.0
    script = Path(__file__).parent.with_name("mdpax_command.py")
    command = [os.environ.get(MDPAX_PYTHON, sys.executable), "-P", script, problem, *map(str, size)]
    variables = os.environ | {"JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True)
    answer, seconds = map(float, done.stdout.split()[-2:])
    clock.began = clock.solve_began = time.perf_counter() - seconds
    return answer


def _sized(small: Any, size: Any) -> Callable[[bool], Any]:
    return lambda warm_up: small if warm_up else size


def _lost_sales(lead: int, goals: list[Goal], answer: float | None, *more: float) -> Case:
    """`more` is the penalty and the mean demand, where they are not Zipkin's."""

    def make(lead: int, penalty: float = 4, mean: float = 5) -> sm.MDP:
        return sm.builtin("lost-sales")(lead, mean, 1, penalty)

    entries = {
        OURS: partial(ours, make, None),
        BESPOKE: lambda size, clock: bespoke.lost_sales(*size),
    }
    name = f"lost sales, lead time {lead}" + (
        ", penalty {}, demand {}".format(*more) if more else ""
    )
    sizes = _sized((4, *more), (lead, *more))
    return Case(name, sizes, entries, goals, answer, 2e-7, 300, headline=lead == 6)


def _perishable(life: int, goal: Goal, answer: float | None, rival: str) -> Case:
    rivals = {
        "mdpax": partial(mdpax, "perishable", (3, 2)),
        BESPOKE: lambda size, clock: bespoke.perishable(*size),
    }
    entries = {OURS: partial(ours, sm.builtin("perishable"), 0.99), rival: rivals[rival]}
    name = f"perishable stock, life {life}, lead time 2, beside {rival}"
    is_headline = (life, rival) in ((4, "mdpax"), (5, BESPOKE))
    return Case(
        name, _sized((3, 2), (life, 2)), entries, [goal], answer, 2e-7, 400, 40, is_headline
    )


def _ratio(target: float) -> Goal:
    return Goal("total", "ratio", target)


CASES = [
    _lost_sales(4, [_ratio(1)], 4.728526),
    _lost_sales(5, [_ratio(1)], 4.813897),
    _lost_sales(6, [_ratio(2), Goal("peak", "at most", 400)], 4.872515),
    _lost_sales(7, [Goal("peak", "at most", 3000)], None),
    _lost_sales(5, [_ratio(2)], None, 9.137, 6.313),
    _perishable(4, _ratio(30), 1546.3733, "mdpax"),
    _perishable(4, _ratio(1), 1546.3733, BESPOKE),
    _perishable(5, _ratio(1), None, BESPOKE),
    Case(
        "two perishable products",
        _sized((5,), ()),
        {OURS: partial(ours, two_products, None), "mdpax": partial(mdpax, "two-products", (5,))},
        [_ratio(5)],
        4.503203,
        seconds=400,
        gigabytes=40,  # JAX reserves far more than it uses
        headline=True,
    ),
    *(
        Case(
            f"car rental, {cars} cars",
            _sized((20,), (cars,)),
            {OURS: partial(ours, car_rental, 0.9)},
            [Goal("total", "at most", 1)],
            answer,
            2e-7,
        )
        for cars, answer in ((20, 421.41406), (100, 2201.4342))
    ),
]
