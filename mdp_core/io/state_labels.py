"""States whose labels and variables come from a file, as text."""

import re
from collections import namedtuple
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import ListedStates
from mdp_core.model.states import State

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
PLAIN_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)([.,][0-9]+)?([eE][+-]?[0-9]{1,2})?")


class LabelledStates(ListedStates):
    """States with PRISM's labels: `sets` maps each label to the numbers of its states."""

    is_start_open = False  # there are several initial states, and no distribution over them

    def __init__(
        self,
        labels: Sequence[State],
        columns: Mapping[str, ArrayLike],
        sets: Mapping[str, Sequence[int]],
    ) -> None:
        super().__init__(labels, columns)
        self.sets = dict(sets)


def typed_values(texts: Sequence[str]) -> np.ndarray:
    """Numbers if every label is plainly one and they stay distinct; otherwise the text."""
    if all(map(_INTEGER.fullmatch, texts)):
        return np.array(list(map(int, texts)))
    if all(map(PLAIN_DECIMAL.fullmatch, texts)):
        numbers = np.array([float(text.replace(",", ".")) for text in texts])
        if np.unique(numbers).size == numbers.size:
            return numbers
    return np.array(texts, dtype=object)


def named_states(labels: list[str]) -> ListedStates:
    """Text labels. If they are all numbers, plots and checks order them as numbers."""
    return ListedStates(labels, {"state": typed_values(labels)})


def tuples_of(columns: dict[str, np.ndarray]) -> list[Any]:
    """A named tuple for each row of these columns."""
    kind: Any = namedtuple("State", list(columns), rename=True)  # type: ignore[misc]
    return list(map(kind._make, zip(*(c.tolist() for c in columns.values()), strict=True)))
