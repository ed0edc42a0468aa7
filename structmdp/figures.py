"""Plots of solutions, indices and verdicts."""

from mdp_figures import *  # noqa: F403
