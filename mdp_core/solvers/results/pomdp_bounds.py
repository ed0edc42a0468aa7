"""What a result on a grid of beliefs says of the problem that the grid stands for."""

import math
from typing import Any, NamedTuple


class PomdpBounds(NamedTuple):
    """In the model's own sign. `controller` is what the policy earns on the hidden chain."""

    lower: float
    upper: float
    controller: float | None
    reason: str
    is_answer: bool = False  # or else the result has the answer of its grid

    def details(self) -> dict[str, Any]:
        earned = {} if self.controller is None else {"controller": self.controller}
        return {"beliefs": self.reason} | earned


def one_side(result: Any) -> PomdpBounds:
    """For a result whose policy was not run on the hidden chain."""
    best = result.estimate.bracket.lower if result.is_optimal else -math.inf
    lower, upper = sorted((result.model.sign * float(best), result.model.sign * math.inf))
    return PomdpBounds(
        lower, upper, None, "on a grid, and no controller was run for the other side"
    )
