"""The trade-off between one cost part and the rest, by its corners."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.base.display import Table, Tabled
from mdp_core.base.errors import InputError, warn
from mdp_core.base.numbers import EPS
from mdp_core.constrained.pricing import Corner, by_parts
from mdp_core.constrained.search import Search
from mdp_core.criteria import pose
from mdp_core.model.caps import Truncation, TruncationWarning, Visits

if TYPE_CHECKING:
    import pandas as pd

# Both tuned, and relative to what the two policies compared pay or use.
SAME_COST = 1e-10
SAME_USE = 1e-12


@dataclass(frozen=True, eq=False)
class Tradeoff(Tabled):
    """With the average of `part` at most `limits[i]`, the best gain is `gains[i]`.

    Each corner belongs to the deterministic policy `policies[i]`; between corners the curve is
    straight, and policies mix. `lower[i]` and `upper[i]` bracket `gains[i]`, and `converged` says
    that every bracket is narrow and no corner was left out.
    """

    part: str
    objective: tuple[str, ...]
    limits: np.ndarray
    gains: np.ndarray
    policies: list[Any] = field(repr=False)
    lower: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    upper: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    converged: bool = True

    def at(self, limit: float) -> float:
        """The best gain under any limit."""
        limits, gains = self.limits, self.gains
        near = min(abs(limits[0]), np.diff(limits[:2]).min(initial=np.inf))
        if limit < limits[0] - 1e-9 * near - 4 * EPS * abs(limits[0]):
            raise InputError(f"No policy keeps {self.part} below {limits[0]:.8g}.")
        right = int(np.searchsorted(limits, limit))
        if right in (0, len(limits)):
            return float(gains[min(right, len(limits) - 1)])
        # As a mean of the two corners, since one may be too large to subtract from the other.
        weights = np.array([limits[right] - limit, limit - limits[right - 1]])
        return float(weights / weights.sum() @ gains[right - 1 : right + 1])

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        return {self.part: self.limits, " + ".join(self.objective): self.gains}

    def table(self) -> Table:
        return Table.of(self._columns(), len(self.limits), "corners")


def _cheaper(first: Corner, second: Corner) -> bool:
    return second.objective - first.objective > SAME_COST * max(first.sizes[0], second.sizes[0])


def _thriftier(first: Corner, second: Corner) -> bool:
    return second.used[0] - first.used[0] > SAME_USE * max(first.sizes[1], second.sizes[1])


def _beats(first: Corner, second: Corner, price: np.ndarray) -> bool:
    factors, sizes = np.append(1, price), np.maximum(first.sizes, second.sizes)
    return factors @ (second.totals - first.totals) > factors @ (sizes * [SAME_COST, SAME_USE])


def _front(corners: list[Corner]) -> list[Corner]:
    """By rising use, the corners that no other betters."""
    front: list[Corner] = []
    for corner in sorted(corners, key=lambda c: (c.used[0], c.objective)):
        if front and not _cheaper(corner, front[-1]):
            continue
        if front and not _thriftier(front[-1], corner):
            front.pop()
        front.append(corner)
    return front


def _watch_caps(model: Any, part: str, front: list[Corner], offset: float) -> None:
    """The thrifty end of a curve is where a cap usually shows."""
    for corner in reversed(front):
        visits = [Visits.of(model, corner.policy.table, corner.shares)]
        if warning := Truncation.of(model, visits.copy).warning:
            where = f"At {part} = {corner.used[0] + offset:.6g}, and perhaps below"
            return warn(f"{where}: {warning}", TruncationWarning)
    return None


def tradeoff(
    model: Any,
    part: str,
    *,
    objective: str | None = None,
    max_points: int = 200,
    check_caps: bool = True,
) -> Tradeoff:
    """The best gain under every limit on the average of `part`.

    Each solve is at the price that makes two known corners tie, so it finds a corner between
    them or proves that there is none.
    """
    if objective == part:
        raise InputError(f"A trade-off needs two different parts, not {part!r} twice.")
    model, criterion = pose(model)
    pricing, optimised = by_parts(model, [part], objective, criterion)
    search = Search([pricing], [1])
    search.ask(np.ones(1), weight=0)
    corners = [found for (found,) in search.rounds[::-1]]
    gaps: list[tuple[float, int, Corner, Corner]] = []
    ticket = count()

    def consider(left: Corner, right: Corner) -> None:
        if _thriftier(left, right) and _cheaper(right, left):
            width, drop = right.used[0] - left.used[0], left.objective - right.objective
            # Relative to the cost, or an exponential tail would take all the points.
            area = width * drop / max(left.sizes[0], right.sizes[0])
            heapq.heappush(gaps, (-area, next(ticket), left, right))

    consider(*corners)
    while gaps and len(corners) < max_points:
        _, _, left, right = heapq.heappop(gaps)
        price = (left.objective - right.objective) / (right.used - left.used)
        search.ask(price)
        (found,) = search.rounds[-1]
        if found not in corners and (_beats(found, left, price) or _beats(found, right, price)):
            corners.append(found)
            consider(left, found)
            consider(found, right)

    front, brackets, narrow = _front(corners), [], True
    for corner in front:
        upper = float(pricing.corner_ceilings(corner)[0])
        lower = min(search.floor(corner.used), upper)
        narrow &= search.narrow(lower, upper, corner.sizes)
        brackets.append(search.restored(lower, upper, model.sign))
    if gaps:
        warn(
            f"The curve has more than {max_points} corners; between those found it may lie a "
            "little lower. Raise max_points (--points)."
        )
    elif not narrow:
        warn(
            "Rounding leaves some corners of the curve in doubt: see its lower and upper. "
            "Lower the caps."
        )
    if check_caps:
        _watch_caps(model, part, front, search.offsets[1])
    gains, limits = (np.array([corner.totals for corner in front]) + search.offsets).T
    below, above = np.array(brackets).T
    gains, policies = (model.sign * gains).clip(below, above), [c.policy for c in front]
    return Tradeoff(part, optimised, limits, gains, policies, below, above, narrow and not gaps)
