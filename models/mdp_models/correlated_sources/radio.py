"""Section VII: sources scattered over a 40 m square, with the base station at its centre."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .model import Network

SIDE = 40.0
DECAY = 0.05  # κ


def line_of_sight(distance: np.ndarray) -> np.ndarray:
    """(38)."""
    near, far = np.exp(-(distance - 1.2) / 4.7), 0.32 * np.exp(-(distance - 6.5) / 32.6)
    return np.where(distance <= 6.5, np.minimum(near, 1), far)


def sources_at(density: float) -> int:
    """λ = N / (πR²), for the largest circle in the square."""
    return round(density * np.pi * (SIDE / 2) ** 2)


class Layout(NamedTuple):
    position: np.ndarray
    success: np.ndarray
    fading: np.ndarray  # ξ, by source and channel
    correlation: np.ndarray

    def chances(self, channels: int, alike: bool) -> np.ndarray:
        return self.success[:, None] * (1.0 if alike else self.fading[:, :channels])

    def least_residuals(self, channels: int) -> np.ndarray:
        """`Network.least_residuals` in floats, fast enough for a new layout in every trial."""
        left = 1 - self.correlation + np.eye(len(self.success))
        return np.sort(left.T)[:, :channels].prod(axis=1)

    def network(self, channels: int, alike: bool = True) -> Network:
        return Network(channels, self.chances(channels, alike).tolist(), self.correlation.tolist())


def scatter(sources: int, rng: np.random.Generator, channels: int = 14) -> Layout:
    position = rng.uniform(0, SIDE, (sources, 2))
    apart = cdist(position, position)
    correlation = rng.random((sources, 1)) * np.exp(-DECAY * apart)
    np.fill_diagonal(correlation, 1)
    success = line_of_sight(np.linalg.norm(position - SIDE / 2, axis=1))
    return Layout(position, success, rng.random((sources, channels)), correlation)
