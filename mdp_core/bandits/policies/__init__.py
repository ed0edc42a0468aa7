"""The policy interface, and policies for systems too large to solve."""

from mdp_core.bandits.policies.drift_plus_penalty import max_weight
from mdp_core.bandits.policies.heuristics import (
    lp,
    myopic,
    one_step_improvement,
    partial_index,
    random,
    whittle,
)
from mdp_core.bandits.policies.independent import Independent
from mdp_core.bandits.policies.interface import ArmPolicy
from mdp_core.bandits.policies.interface import Policy as Policy
from mdp_core.bandits.policies.interface import Step as Step
from mdp_core.bandits.policies.model_predictive import lp_update
from mdp_core.bandits.policies.schedulers import Matching, Priority

__all__ = [
    "ArmPolicy",
    "Independent",
    "Matching",
    "Priority",
    "lp",
    "lp_update",
    "max_weight",
    "myopic",
    "one_step_improvement",
    "partial_index",
    "random",
    "whittle",
]
