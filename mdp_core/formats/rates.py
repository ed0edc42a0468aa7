"""A continuous-time Markov chain from a file."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from mdp_core.base.errors import ModelError
from mdp_core.base.numbers import Number, as_fraction
from mdp_core.formats.lines import Lines
from mdp_core.model import MDP
from mdp_core.model.assemble import looks_computed
from mdp_core.model.clock import Clock
from mdp_core.model.time import ContinuousTime


class ListedRates(ContinuousTime):
    """Its lines have a rate in place of a probability, and their state's cost per unit of time."""

    def __init__(self, lines: Lines) -> None:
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
        self.rate = leaving.max() or 1
        # Each state gains a line that stays, for the rest of the uniformisation rate.
        kept = np.concatenate((moves, first))
        self._chances = np.concatenate((rate, self.rate - leaving[present])) / self.rate
        self._costs = {name: np.array(cost, dtype=object)[kept] for name, cost in costs.items()}
        self._rounded = any(map(looks_computed, rates))
        table = table._replace(
            state=table.state[kept],
            action=table.action[kept],
            next_state=np.concatenate((table.next_state[moves], present)),
            probability=self._chances.astype(float),
            costs={name: cost[kept] for name, cost in table.costs.items()},
        )
        self._lines = replace(lines, table=table, place=lambda line: lines.place(kept[line]))
        steps = self._average = self.uniformise()
        self.states, self.actions = steps.states, steps.actions
        self.n_states, self.sign = steps.n_states, steps.sign

    def _exact_rate(self) -> Fraction:
        return as_fraction(self.rate)

    def _uniformised(self, scaling: Callable[[Any, Any], Number]) -> MDP:
        scale = scaling(self.rate, as_fraction)

        def exact() -> tuple[list[Any], dict[str, list[Any]]]:
            chances = self._chances.astype(float) if self._rounded else self._chances
            return list(chances), {name: list(cost * scale) for name, cost in self._costs.items()}

        table = self._lines.table
        costs = {name: cost * float(scale) for name, cost in table.costs.items()}
        lines = replace(self._lines, table=table._replace(costs=costs), exact=exact)
        return replace(lines.model(rescale=False), clock=Clock(self.rate))
