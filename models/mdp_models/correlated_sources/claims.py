"""Every result of Tong, Fu and Han as printed, with what does hold beside those that fail."""

from mdp_models.correlated_sources.arm_claims import ARM_CLAIMS
from mdp_models.correlated_sources.system_claims import SYSTEM_CLAIMS

CLAIMS = [*ARM_CLAIMS, *SYSTEM_CLAIMS]
