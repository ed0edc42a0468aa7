"""What the backups of a `Coupled` have in common, whichever way its components move."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import MDP, require_memory
from mdp_core.model.coupled import Coupled
from mdp_core.operators.bracket import Discount
from mdp_core.operators.matrix_free import Backup
from mdp_core.runtime.numbers import Ints, Vector


class Sweep(Backup):
    """It can be confined to the states of one MPI rank."""

    def __init__(self, components: Sequence[MDP], relative_error: float):
        super().__init__([part.cost for part in components], relative_error)

    @staticmethod
    @abstractmethod
    def scratch_bytes(model: Coupled) -> int:
        """The memory that it needs beside h and the residual."""

    @classmethod
    @abstractmethod
    def apart(cls, model: Coupled, discount: Discount, blocks: int) -> "Sweep | None":
        """One that can be confined: in so many blocks of `span` states, if the axes allow it."""

    @abstractmethod
    def reads(self, blocks: Ints) -> Ints:
        """The blocks of h that the backup of these reads, rising."""

    @abstractmethod
    def confine(self, own: Ints, held: Ints) -> None:
        """Back up only the `own` blocks, from an h of the `held` ones, which begin with those."""


def empty_table(n_states: int, at: ArrayLike | None, width: int, span: int) -> tuple[Ints, Vector]:
    """The states that are asked for, and room for (actions, states)."""
    size = n_states if at is None else np.size(at)
    require_memory(
        8 * width * (size + span), "A table of states by actions", "Ask for fewer states"
    )
    states = np.arange(size) if at is None else np.asarray(at, dtype=np.int64)
    return states, np.empty((width, size))


def slots(held: Ints, blocks: Ints) -> Ints:
    """Where each of `blocks` is among the `held` ones."""
    order = np.argsort(held)
    return order[np.searchsorted(held, blocks, sorter=order)]


def longest_row(part: MDP) -> int:
    return int(np.diff(part.transitions.indptr).max())
