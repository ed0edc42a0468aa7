"""Policies for systems too large to solve."""

from mdp_core.policies import *  # noqa: F403
from mdp_core.policies import __all__ as __all__
