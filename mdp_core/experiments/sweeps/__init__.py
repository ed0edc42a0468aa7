"""Parameter grids, and the executor that runs them."""

from mdp_core.experiments.sweeps.executor import Executor, Failure

__all__ = ["Executor", "Failure"]
