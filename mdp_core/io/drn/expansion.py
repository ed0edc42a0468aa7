"""What a DRN file that Storm made of a PRISM or JANI model does not tell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Expansion:
    """What is known of a PRISM or JANI file beyond the DRN that Storm made of it."""

    transient: frozenset[str] = frozenset()  # listed among the variables, but no part of a state
    unpaid: Mapping[str, str] = field(default_factory=dict)  # "state" or "action", by reward model
    deadlock_rewards: Mapping[str, Sequence[tuple[int, str]]] = field(default_factory=dict)
    rounds: bool = False  # it uses a function that Storm works out in floats
    reward_models: Sequence[str] | None = None  # if the header cannot tell their names apart
    ambiguous: Mapping[str, str] = field(default_factory=dict)  # by reward model, why
