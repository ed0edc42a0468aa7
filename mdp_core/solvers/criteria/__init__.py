"""What is optimised: the long-run average, or a total with a discount, a horizon or a goal."""

from mdp_core.solvers.criteria.canonicalisation import KINDS, canonicalise, kind_of
from mdp_core.solvers.criteria.criterion import Criterion, Play
from mdp_core.solvers.criteria.finite_horizon import Horizon
from mdp_core.solvers.criteria.infinite_horizon import Average, Discounted
from mdp_core.solvers.criteria.total_cost import Reach, Total, Until

__all__ = [
    "KINDS",
    "Average",
    "Criterion",
    "Discounted",
    "Horizon",
    "Play",
    "Reach",
    "Total",
    "Until",
    "canonicalise",
    "kind_of",
]  # fmt: skip
