"""What a result says of its model with the caps removed."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mdp_core.runtime.evidence import Evidence


class Untruncated(NamedTuple):
    evidence: Evidence
    reason: str
    act: Callable[[Any], Any] | None = None  # the action in a state that is not listed, or None

    def __reduce__(self) -> Any:
        return Untruncated, self[:2]  # the rule holds a solver, which cannot travel
