"""What is optimised: the long-run average, or a total with a discount, a horizon or a goal."""

from mdp_core.criteria.base import Criterion, Play
from mdp_core.criteria.goal import Reach, Total, Until
from mdp_core.criteria.horizon import Horizon
from mdp_core.criteria.long_run import Average, Discounted
from mdp_core.criteria.posing import KINDS, OPTIONS, kind_of, pose

__all__ = [
    "KINDS", "OPTIONS", "Average", "Criterion", "Discounted", "Horizon", "Play", "Reach", "Total",
    "Until", "kind_of", "pose",
]  # fmt: skip
