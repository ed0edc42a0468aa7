"""Every result of Tong, Fu and Han as printed, with what does hold beside those that fail."""

from .arm_claims import ARM_CLAIMS
from .system_claims import SYSTEM_CLAIMS

CLAIMS = [*ARM_CLAIMS, *SYSTEM_CLAIMS]
