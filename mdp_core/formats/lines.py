"""What the file readers have in common: a line for each outcome, made into an MDP."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mdp_core.base.errors import ModelError
from mdp_core.model import MDP, ListedStates, Table, assemble

_MOST_ROUNDING = 0.02  # a sum further from 1 is a mistake, and is never rescaled


class LabelledStates(ListedStates):
    """States with PRISM's labels: `sets` maps each label to the numbers of its states."""

    def __init__(
        self, labels: Sequence[Any], columns: Mapping[str, Any], sets: Mapping[str, Sequence[int]]
    ) -> None:
        super().__init__(labels, columns)
        self.sets = dict(sets)


@dataclass(frozen=True)
class Lines:
    table: Table
    rewards: bool
    place: Callable[[int], str]
    exact: Callable[[], tuple[list[Fraction], dict[str, list[Fraction]]]]
    initial: Sequence[int] = (0,)

    def model(self, *, rescale: bool) -> MDP:
        """With `rescale`, probabilities that were rounded are divided by their sum."""
        try:
            return assemble(
                _rescaled(self.table) if rescale else self.table,
                initial=dict.fromkeys(self.initial, Fraction(1, len(self.initial))),
                rewards=self.rewards,
                where=self.place,
                typed=self.exact,  # exact arithmetic rescales every row by itself
            )
        except ModelError as error:
            if "were rounded" not in str(error):
                raise
            advice = "Or divide them by their sum, with --set rescale=true."
            raise ModelError(f"{error} {advice}") from None


def _rescaled(table: Table) -> Table:
    key = table.state.astype(np.int64) * len(table.actions) + table.action
    pair = np.unique(key, return_inverse=True)[1]
    sums = np.bincount(pair, table.probability)
    divisors = np.where(np.abs(sums - 1) <= _MOST_ROUNDING, sums, 1)
    return table._replace(probability=table.probability / divisors[pair])
