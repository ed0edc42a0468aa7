"""Solvers for both kinds of model."""

from mdp_core.methods.stopping import Progress, Stop
from mdp_core.results.policy import PolicyTable
from mdp_core.results.solution import Evaluation, Solution
from mdp_core.solvers.front import evaluate, solve

__all__ = ["Evaluation", "PolicyTable", "Progress", "Solution", "Stop", "evaluate", "solve"]
