"""Policies for systems too large to solve."""

from mdp_core.bandits.policies import *  # noqa: F403
from mdp_core.bandits.policies import __all__ as __all__
