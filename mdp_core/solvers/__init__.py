"""Solvers for both kinds of model."""

from mdp_core.solvers.bracket import Progress, Stop
from mdp_core.solvers.front import evaluate, solve
from mdp_core.solvers.policy import PolicyTable
from mdp_core.solvers.solution import Evaluation, Solution

__all__ = ["Evaluation", "PolicyTable", "Progress", "Solution", "Stop", "evaluate", "solve"]
