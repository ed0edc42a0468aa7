"""The step of relative value iteration with Anderson mixing, and Gauss–Seidel where it suits."""

from functools import partial
from typing import Protocol

import numpy as np

from mdp_core.runtime.vectors import Vectors
from mdp_core.solvers.methods import anderson
from mdp_core.solvers.methods.gauss_seidel import GaussSeidel, InPlace
from mdp_core.solvers.methods.value_iteration import Move, damped_step

ACCELERATED = "accelerated rvi"


class Accelerable(Protocol):
    """What is read of a Bellman operator, in one process or across ranks."""

    @property
    def vectors(self) -> Vectors: ...
    @property
    def diameter(self) -> int: ...
    @property
    def in_place(self) -> InPlace | None: ...


def accelerated_step(operator: Accelerable, tol: float) -> Move:
    """With the longest history that fits in memory; a damped step if none does."""
    vectors = operator.vectors
    for depth in range(anderson.DEPTH, 0, -1):
        needed = anderson.history_bytes(vectors.held, depth)
        if vectors.fit(
            1.2 * (needed + 24 * vectors.held) if needed <= vectors.most_spare else np.inf
        ):
            mixer, sweep = anderson.Anderson(vectors, depth, operator.diameter), operator.in_place
            return mixer if sweep is None else GaussSeidel(sweep, mixer, tol)
    return partial(damped_step, vectors=vectors)
