"""What is asked of a model, when a method is to stop, and what it gives back."""

from mdp_core.model.kinds import OpenCaps
from mdp_core.problem.options import require_options, with_stated_discount
from mdp_core.problem.problem import Problem, built

__all__ = ["OpenCaps", "Problem", "built", "require_options", "with_stated_discount"]
