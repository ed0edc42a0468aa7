"""The trade-off between one cost part and the rest, by its corners."""

from __future__ import annotations

import heapq
import warnings
from dataclasses import dataclass, field
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.constrained.pricing import Corner, Pricing
from mdp_core.errors import AccuracyWarning, InputError
from mdp_core.model import Model

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """With the average of `part` at most `limits[i]`, the best gain is `gains[i]`.

    Each corner belongs to the deterministic policy `policies[i]`; between corners the curve is
    straight, and policies mix.
    """

    part: str
    objective: tuple[str, ...]
    limits: np.ndarray
    gains: np.ndarray
    policies: list[Any] = field(repr=False)

    def at(self, limit: float) -> float:
        """The best gain under any limit."""
        if limit < self.limits[0] - 1e-9 * np.abs(self.limits).max():
            raise InputError(f"No policy keeps {self.part} below {self.limits[0]:.8g}.")
        return float(np.interp(limit, self.limits, self.gains))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame({self.part: self.limits, " + ".join(self.objective): self.gains})


def tradeoff(
    model: Model, part: str, *, objective: str | None = None, max_points: int = 200
) -> Tradeoff:
    """The best gain under every limit on the average of `part`.

    Each solve is at the price that makes two known corners tie, so it finds a corner between
    them or proves that there is none.
    """
    if objective == part:
        raise InputError(f"A trade-off needs two different parts, not {part!r} twice.")
    pricing = Pricing(model, [part], objective)
    corners = [pricing.best(np.ones(1), weight=0), pricing.best(np.zeros(1))]
    narrow = 1e-10 * max(abs(corner.used[0]) for corner in corners)
    gaps: list[tuple[float, int, Corner, Corner]] = []
    ticket = count()

    def consider(left: Corner, right: Corner) -> None:
        width, drop = right.used[0] - left.used[0], left.objective - right.objective
        if width > narrow and drop > 1e-10 * abs(left.objective):
            heapq.heappush(gaps, (-width * drop, next(ticket), left, right))

    consider(*corners)
    while gaps and len(corners) < max_points:
        _, _, left, right = heapq.heappop(gaps)
        price = (left.objective - right.objective) / (right.used - left.used)
        found = pricing.best(price)
        saved = left.objective - found.objective + price @ (left.used - found.used)
        if saved > 1e-10 * (abs(left.objective) + price @ np.abs(left.used)):
            corners.append(found)
            consider(left, found)
            consider(found, right)
    if gaps:
        warnings.warn(
            f"The curve has more than {max_points} corners; between those found it may lie a "
            "little lower. Raise max_points (--points).",
            AccuracyWarning,
            stacklevel=2,
        )
    front: list[Corner] = []
    for corner in sorted(corners, key=lambda c: (c.used[0], c.objective)):
        if front and corner.objective >= front[-1].objective - 1e-10 * abs(corner.objective):
            continue
        if front and corner.used[0] <= front[-1].used[0] + narrow:
            front.pop()
        front.append(corner)
    return Tradeoff(
        part,
        tuple(pricing.names),
        np.array([corner.used[0] for corner in front]),
        model.sign * np.array([corner.objective for corner in front]),
        [corner.solution.policy for corner in front],
    )
