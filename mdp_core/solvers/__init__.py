"""Solves as the engine's own parts make them: they watch the caps themselves, or have none."""

from mdp_core.methods.stopping import Progress, Stop
from mdp_core.results.evaluation import Evaluation
from mdp_core.results.policy import PolicyTable
from mdp_core.results.solution import Solution
from mdp_core.solvers.plain import evaluate, solve

__all__ = ["Evaluation", "PolicyTable", "Progress", "Solution", "Stop", "evaluate", "solve"]
