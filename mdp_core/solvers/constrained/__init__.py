"""Constrained MDPs (Altman, Constrained Markov Decision Processes): limits on named cost parts."""

from mdp_core.solvers.constrained.tradeoff_curve import Tradeoff, tradeoff

__all__ = ["Tradeoff", "tradeoff"]
