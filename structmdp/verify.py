"""Checks of structure, and claims."""

from mdp_verify import *  # noqa: F403
from mdp_verify import __all__ as __all__
