"""Numerical experiments: simulation, comparisons of policies, and parameter sweeps."""
