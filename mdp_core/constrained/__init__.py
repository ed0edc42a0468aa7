"""Limits on the long-run averages of named cost parts."""

from mdp_core.constrained.budgets import ConstrainedSolution, solve_constrained
from mdp_core.constrained.curve import Tradeoff, tradeoff

__all__ = ["ConstrainedSolution", "Tradeoff", "solve_constrained", "tradeoff"]
