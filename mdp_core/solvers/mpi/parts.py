"""One rank's part of a model's backup."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.model import Coupled, Model
from mdp_core.operators import sparse_rows
from mdp_core.operators.bellman import CoupledBellman, rows_between
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.operators.coupled_backup import slots
from mdp_core.operators.tensor_product import AxisSweep, suits_waves
from mdp_core.runtime.numbers import Ints, Vector, action_type, index_type
from mdp_core.solvers.mpi.partition import Partition

_LEAST_RANKS = 8  # that a model is cut for, so that on fewer the sweeps are the very same


class RowSweep:
    """An `MDP` is cut by rows, and so is a `Coupled` whose axes give too few blocks."""

    span = 1

    def __init__(self, model: Model, discount: Discount, first: int, stop: int):
        self.discount, self.n_actions = discount, model.n_actions
        self.rows = rows_between(model, first, stop)._replace(first_state=0)
        self.chosen = self.rows.argmin(self.rows.cost)
        self.across: Any = None

    def reads(self, own: Ints) -> Ints:
        return np.unique(self.rows.transitions.indices).astype(np.int64)

    def confine(self, own: Ints, held: Ints) -> None:
        p = self.rows.transitions
        index = index_type(max(p.nnz, len(held)))
        arrays = p.data, slots(held, p.indices).astype(index), p.indptr.astype(index)
        self.rows = self.rows._replace(transitions=sp.csr_array(arrays, (p.shape[0], len(held))))

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        own = sparse_rows.backup(self.rows, self.discount, h, out, self.chosen, self.n_actions)
        return Bracket(*self.across(*own))

    def greedy(self, h: Vector, residual: Vector) -> Ints:
        return self.rows.row_action[self.chosen].astype(action_type(self.n_actions))


def layout_of(model: Model, discount: Discount, ranks: int) -> tuple[Partition, Any]:
    """How the model is cut, and its whole sweep; or None, if it is cut by rows."""
    wanted = max(ranks, _LEAST_RANKS)
    if isinstance(model, Coupled):
        kind = CoupledBellman(model, discount).kind
        waves = model.shape[0] if kind is AxisSweep and suits_waves(model) else 1
        for count in dict.fromkeys((waves, 1)):
            sweep = kind.apart(model, discount, count * wanted)
            if sweep is not None and model.n_states // sweep.span >= count * wanted:
                return Partition(model.n_states, sweep.span, count, ranks), sweep
    return Partition(model.n_states, 1, 1, ranks), None
