"""The backup of a factored model, by its backward contraction."""

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model.factored.model import Factored
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.operators.matrix_free import Backup
from mdp_core.runtime.numbers import Ints, Vector


class FactoredBackup(Backup):
    span = 1

    def __init__(self, model: Factored, discount: Discount):
        super().__init__(model.cost_terms, model.dynamics.relative_error)
        self.model, self.given = model, (discount.factor, model.stage_costs)

    @staticmethod
    def scratch_bytes(model: Factored) -> int:
        return model.contraction.scratch_bytes

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        return self.bracket(self.model.contraction.residual(h, *self.given, out))

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        most = np.add(*self.threshold(residual, ties))
        return self.model.contraction.first_within(h, *self.given, most)

    def table(self, h: Vector, at: ArrayLike | None) -> Vector:
        return self.model.table(h, *self.given, at)
