"""The known structure of the factored classics."""

from collections.abc import Iterator
from functools import partial

import structmdp
from structmdp import Number
from structmdp.verify import Verdict, at_most, monotone_policy, monotone_value

from .factored import car_rental, lost_sales, perishable

solve = partial(structmdp.solve, check_caps=False)  # the checks examine the caps themselves


def orders_fall(demand: Number, penalty: Number) -> Iterator[Verdict]:
    solution = solve(lost_sales(2, demand, 1, penalty))
    top = max(s.stock for s in solution.model.states)
    for along in ("stock", "pipeline_0"):  # past Morton's bound, the model drops what arrives
        yield monotone_policy(
            solution, along, direction="decreasing", where=lambda s: s.stock + s.pipeline_0 <= top
        )


def oldest_first_is_cheaper(waste: Number) -> Verdict:
    return at_most(*(solve(perishable(2, 1, oldest, waste, 8)) for oldest in (True, False)))


def more_cars_earn_more(requests: Number) -> Iterator[Verdict]:
    solution = solve(car_rental(6, 2, (requests, 2), (1, 1)), discount=0.9)
    yield from (monotone_value(solution, lot) for lot in ("first", "second"))
