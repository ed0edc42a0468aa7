"""A model in continuous time, from a file."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from mdp_core.io.transition_list import TransitionList
from mdp_core.model import MDP
from mdp_core.model.assemble import looks_computed
from mdp_core.model.clock import Clock
from mdp_core.model.continuous_time import ContinuousTime
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import Number, as_fraction


class ListedCTMDP(ContinuousTime):
    """Its lines are the uniformised model's, at `rate`, with costs per unit of time."""

    def __init__(self, lines: TransitionList, rate: Fraction, rescale: bool = False) -> None:
        self._lines, self.rate, self._rescale = lines, rate, rescale
        steps = self._average = self.uniformise()
        self.states, self.actions = steps.states, steps.actions
        self.n_states, self.sign = steps.n_states, steps.sign

    def _exact_rate(self) -> Fraction:
        return as_fraction(self.rate)

    def _uniformised(self, scaling: Callable[[Any, Any], Number]) -> MDP:
        scale, table = scaling(self.rate, as_fraction), self._lines.table

        def exact() -> tuple[list[Any], dict[str, list[Any]]]:
            chances, costs = self._lines.exact()
            return chances, {name: [x * scale for x in cost] for name, cost in costs.items()}

        costs = {name: cost * float(scale) for name, cost in table.costs.items()}
        lines = replace(self._lines, table=table._replace(costs=costs), exact=exact)
        return replace(lines.model(rescale=self._rescale), clock=Clock(self.rate))


def of_rates(lines: TransitionList) -> ListedCTMDP:
    """A chain's lines have a rate for a probability, and their state's cost per unit of time."""
    table, (rates, costs) = lines.table, lines.exact()
    if (negative := np.flatnonzero(table.probability < 0)).size:
        line = negative[0]
        raise ModelError(
            f"In {table.states.describe(table.state[line])} ({lines.place(line)}): the rate "
            f"is {table.probability[line]:g}; give one that is 0 or more."
        )
    present, first = np.unique(table.state, return_index=True)
    moves = np.flatnonzero(table.state != table.next_state)
    rate = np.array([as_fraction(rates[line]) for line in moves], dtype=object)
    leaving = np.full(table.states.size, Fraction(0), dtype=object)
    np.add.at(leaving, table.state[moves], rate)
    fastest = leaving.max() or Fraction(1)
    # Each state gains a line that stays, for the rest of the uniformisation rate.
    kept = np.concatenate((moves, first))
    chances = np.concatenate((rate, fastest - leaving[present])) / fastest
    typed = list(chances.astype(float) if any(map(looks_computed, rates)) else chances)
    paid = {name: [cost[line] for line in kept] for name, cost in costs.items()}
    table = table._replace(
        state=table.state[kept],
        action=table.action[kept],
        next_state=np.concatenate((table.next_state[moves], present)),
        probability=chances.astype(float),
        costs={name: cost[kept] for name, cost in table.costs.items()},
    )
    steps = replace(
        lines, table=table, place=lambda line: lines.place(kept[line]), exact=lambda: (typed, paid)
    )
    return ListedCTMDP(steps, fastest)
