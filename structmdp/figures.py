"""Plots of solutions, indices and verdicts."""

from mdp_figures import *  # noqa: F403
from mdp_figures import __all__ as __all__
