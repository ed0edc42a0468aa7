"""Policies that learn while they act, and their regret."""

from mdp_core.experiments.learning import *  # noqa: F403
from mdp_core.experiments.learning import __all__ as __all__
