"""Optimal policies and their values in rational arithmetic."""

from mdp_core.base.rationals import fraction_text, to_fraction
from mdp_core.exact.model import RationalModel
from mdp_core.exact.solve import ExactSolution, evaluate_exact, solve_exact

__all__ = [
    "ExactSolution",
    "RationalModel",
    "evaluate_exact",
    "fraction_text",
    "solve_exact",
    "to_fraction",
]
