"""Limits on named cost parts."""

from mdp_core.constrained.curve import Tradeoff, tradeoff

__all__ = ["Tradeoff", "tradeoff"]
