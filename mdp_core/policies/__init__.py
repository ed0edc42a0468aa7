"""The policy interface, and policies for systems too large to solve."""

from mdp_core.policies.derived import (
    lp,
    myopic,
    one_step_improvement,
    partial_index,
    random,
    whittle,
)
from mdp_core.policies.independent import Independent
from mdp_core.policies.interface import ArmPolicy, Policy, Step
from mdp_core.policies.schedulers import Matching, Priority

__all__ = [
    "ArmPolicy",
    "Independent",
    "Matching",
    "Policy",
    "Priority",
    "Step",
    "lp",
    "myopic",
    "one_step_improvement",
    "partial_index",
    "random",
    "whittle",
]
