"""Indices of single arms, and the relaxation that bounds a system of them."""

from mdp_core.bandits.partial import PartialIndices, partial_indices
from mdp_core.bandits.relaxation import Relaxation, relaxed_bound
from mdp_core.bandits.switching import Witness
from mdp_core.bandits.whittle import Indices, gittins_indices, whittle_indices

__all__ = [
    "Indices",
    "PartialIndices",
    "Relaxation",
    "Witness",
    "gittins_indices",
    "partial_indices",
    "relaxed_bound",
    "whittle_indices",
]
