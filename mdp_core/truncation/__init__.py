"""What caps do to an answer: it is found again at larger ones, within a budget."""

from mdp_core.truncation.cap_rules import choose_caps, measure, watch
from mdp_core.truncation.effect import Truncation
from mdp_core.truncation.larger_caps import at_larger_caps

__all__ = ["Truncation", "at_larger_caps", "choose_caps", "measure", "watch"]
