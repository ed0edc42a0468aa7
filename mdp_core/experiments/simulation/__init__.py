"""Seeded simulation with confidence intervals."""

from mdp_core.experiments.simulation.driver import simulate
from mdp_core.experiments.simulation.result import Simulation
from mdp_core.experiments.simulation.system import System

__all__ = ["Simulation", "System", "simulate"]
