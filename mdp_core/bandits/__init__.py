"""Restless bandits and weakly coupled MDPs: indices, Lagrangian relaxation, and policies."""

from mdp_core.bandits.indices.partial import PartialIndices, partial_indices
from mdp_core.bandits.indices.switching import NonIndexability
from mdp_core.bandits.indices.whittle import Indices, gittins_indices, whittle_indices
from mdp_core.bandits.relaxation.bound import Relaxation, relaxed_bound

__all__ = [
    "Indices",
    "NonIndexability",
    "PartialIndices",
    "Relaxation",
    "gittins_indices",
    "partial_indices",
    "relaxed_bound",
    "whittle_indices",
]
