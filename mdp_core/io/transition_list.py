"""What each file reader produces: a list of transitions, with their lines, made into an MDP."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mdp_core.io.number_syntax import ROUNDING
from mdp_core.model import MDP, OutcomeTable, Vector, assemble
from mdp_core.runtime.errors import ModelError

MOST_ROUNDING = 0.02  # a sum further from 1 is a mistake, and is never rescaled


@dataclass(frozen=True)
class TransitionList:
    table: OutcomeTable
    rewards: bool
    place: Callable[[int], str]
    exact: Callable[[], tuple[list[Fraction], dict[str, list[Fraction]]]]
    initial: Mapping[int, Any]

    def require_sums(self) -> None:
        """A program's probabilities may miss 1 only as floats written in full do."""
        sums = _sums(table := self.table)
        for line in np.flatnonzero(np.abs(sums - 1) > ROUNDING)[:1]:
            raise ModelError(
                f"{self.place(line)}, in {table.states.describe(table.state[line])}: the "
                f"probabilities of {table.actions[table.action[line]]!r} do not sum to one, but to "
                f"{sums[line]:.15g}. If they were rounded, divide them by their sum with "
                "--set rescale=true."
            )

    def model(self, *, rescale: bool) -> MDP:
        """With `rescale`, probabilities that were rounded are divided by their sum."""
        try:
            return assemble(
                _rescaled(self.table) if rescale else self.table,
                initial=self.initial,
                rewards=self.rewards,
                where=self.place,
                typed=self.exact,  # exact arithmetic rescales every row by itself
            )
        except ModelError as error:
            if "were rounded" not in str(error):
                raise
            advice = "Or divide them by their sum, with --set rescale=true."
            raise ModelError(f"{error} {advice}") from None


def _sums(table: OutcomeTable) -> Vector:
    """For each line, that of its state and action."""
    key = table.state.astype(np.int64) * len(table.actions) + table.action
    pair = np.unique(key, return_inverse=True)[1]
    return np.bincount(pair, table.probability).astype(float)[pair]


def _rescaled(table: OutcomeTable) -> OutcomeTable:
    divisors = np.where(np.abs((sums := _sums(table)) - 1) <= MOST_ROUNDING, sums, 1)
    return table._replace(probability=table.probability / divisors)
