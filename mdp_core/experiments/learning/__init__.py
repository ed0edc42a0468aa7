"""Policies that learn while they act, and their regret."""

from mdp_core.experiments.learning.model_based import certainty_equivalence, optimistic, thompson
from mdp_core.experiments.learning.q_learning import q_learning, whittle_q_learning
from mdp_core.experiments.learning.regret import Regret, regret

__all__ = [
    "Regret",
    "certainty_equivalence",
    "optimistic",
    "q_learning",
    "regret",
    "thompson",
    "whittle_q_learning",
]
