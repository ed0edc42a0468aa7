"""What sweeps ask of a vector over the states, beyond the entries that this process holds."""

from typing import Any

import numpy as np

from mdp_core.runtime.limits import fits_in_memory
from mdp_core.runtime.numbers import Ints, Vector

CHUNK = 4096  # states at most; sums go chunk by chunk, so they do not depend on the threads


class Vectors:
    """Vectors that one process holds whole. Several machines are another kind."""

    most_spare: float = 3e9  # tuned: bytes past which deeper acceleration is not worth its memory

    def __init__(self, n_states: int):
        self.n_states = self.held = n_states
        self.cuts: Ints = np.append(np.arange(0, n_states, CHUNK), n_states)  # between chunks

    def total(self, by_chunk: Vector) -> Vector:
        return by_chunk.sum(axis=0)

    def mean(self, vector: Vector) -> float:
        return float(vector.mean())

    def whole(self, vector: Vector) -> Any:
        """Something to index by state numbers."""
        return vector

    def fit(self, needed: float) -> bool:
        """Whether there is room for so many bytes beside the entries held."""
        return fits_in_memory(needed)
