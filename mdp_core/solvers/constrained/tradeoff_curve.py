"""The trade-off between one cost part and the rest, by its corners."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mdp_core.model import Model
from mdp_core.model.initial_states import require_start
from mdp_core.model.kinds import ModelLike
from mdp_core.model.occupancy import Visits
from mdp_core.problem import Problem, built
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.display import Table, Tabled
from mdp_core.runtime.errors import InputError, TruncationWarning, warn
from mdp_core.runtime.numbers import EPS
from mdp_core.solvers.constrained.column_generation import ColumnGeneration
from mdp_core.solvers.constrained.pomdp import on_hidden
from mdp_core.solvers.constrained.pricing import Corner, by_parts
from mdp_core.solvers.criteria import canonicalise
from mdp_core.truncation import Truncation, choose_caps, measure
from mdp_core.truncation.boundary import shares_at_caps
from mdp_core.truncation.effect import MATTERS, caps_text
from mdp_core.truncation.larger_caps import Reading

if TYPE_CHECKING:
    import pandas as pd

# Both tuned, and relative to what the two policies compared pay or use.
SAME_COST = 1e-10
SAME_USE = 1e-12
_AT_CAP = (
    0.5  # tuned: of the time, past which a corner is the cap's own, and no larger one settles it
)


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
    problem: Problem | None = field(default=None, repr=False)
    _shares: list[np.ndarray] = field(default_factory=list, repr=False)  # of each corner, by state
    _is_cut: bool = field(default=False, repr=False)  # a cap hides its thrifty end
    is_optimal: ClassVar[bool] = True

    @property
    def model(self) -> Any:
        return self.policies[0].model

    @cached_property
    def truncation(self) -> Truncation:
        """What the declared caps do to the corners that are not the caps' own."""
        return measure(self)

    @cached_property
    def _at_cap(self) -> np.ndarray:
        pairs = zip(self.policies, self._shares, strict=True)
        visits = (Visits.of(self.model, policy.table, shares) for policy, shares in pairs)
        return np.array([max(shares_at_caps(self.model, [v]).mass.values()) for v in visits])

    def reading(self, base: Tradeoff) -> Reading:
        gains = np.array([self.at(max(limit, self.limits[0])) for limit in base.limits])
        width = np.maximum(
            1e-9 * np.abs(gains), (base.upper - base.lower) * self.model.components[0].interpolated
        )
        return Reading(gains, np.where(base._at_cap < _AT_CAP, width, np.inf))

    def reading_name(self, entry: int) -> str:
        return f"the gain at {self.part} = {self.limits[entry]:.6g}"

    def shares(self, larger: Model | None) -> None:
        """Each corner has its own."""

    def warm_start(self) -> dict[str, Any]:
        return {}

    def at(self, limit: float) -> float:
        """The best gain under any limit."""
        limits, gains = self.limits, self.gains
        near = min(abs(limits[0]), np.diff(limits[:2]).min(initial=np.inf))
        if limit < limits[0] - 1e-9 * near - 4 * EPS * abs(limits[0]):
            if self._is_cut:
                raise InputError(
                    f"Below {self.part} = {limits[0]:.6g} the curve needs larger caps. Set them, "
                    "or give the limit to solve as subject_to."
                )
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
        return Table.of(self._columns() | self.at_larger_caps(), len(self.limits), "corners")

    def at_larger_caps(self) -> dict[str, Any]:
        """A column of the gains at the largest caps measured, to stand beside these."""
        if not (found := vars(self).get("truncation")) or not found.larger_values:
            return {}
        return {f"at {caps_text(found.larger_caps)}": np.array(found.larger_values)}


def _cheaper(first: Corner, second: Corner) -> bool:
    return second.objective - first.objective > SAME_COST * max(first.sizes[0], second.sizes[0])


def _thriftier(first: Corner, second: Corner) -> bool:
    return second.used[0] - first.used[0] > SAME_USE * max(first.sizes[1], second.sizes[1])


def _beats(first: Corner, second: Corner, price: np.ndarray, resolution: float) -> bool:
    factors, sizes = np.append(1, price), np.maximum(first.sizes, second.sizes)
    same = [max(SAME_COST, resolution / 2), SAME_USE]
    return factors @ (second.totals - first.totals) > factors @ (sizes * same)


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


def _watch_caps(curve: Tradeoff) -> None:
    """The thrifty end of a curve is where a cap usually shows."""
    if not (found := curve.truncation).caps:
        return
    larger = np.array(found.larger_values or curve.gains)
    moved = np.abs(larger - curve.gains) >= MATTERS * np.abs(curve.gains)
    if found.larger_values and (moved := np.flatnonzero(moved & (larger != curve.gains))).size:
        k, names = moved[-1], " and ".join(found.larger_caps)
        end = curve.limits[min(k + 1, len(curve.limits) - 1)]
        warn(
            f"Up to {curve.part} = {end:.6g}, the gain depends on the cap: at "
            f"{curve.limits[k]:.6g} it is {curve.gains[k]:.7g}, but {larger[k]:.7g} at "
            f"{caps_text(found.larger_caps)}. Raise {names}.",
            TruncationWarning,
        )
    elif found.warning:
        warn(found.warning, TruncationWarning)


def _past_the_caps(curve: Tradeoff) -> Tradeoff:
    """Without the first corners, if only the caps make them: nor is the line from those true."""
    found = curve.truncation
    if not any(cap.unset for cap in found.caps.values()):
        return curve
    first = int((curve._at_cap < _AT_CAP).argmax())
    moved = np.array(found.larger_values[:first]) - curve.gains[: len(found.larger_values[:first])]
    is_flat = len(moved) and (np.abs(moved) <= MATTERS * np.abs(curve.gains[:first])).all()
    if not first or is_flat:
        return curve
    names = "limits", "gains", "policies", "lower", "upper", "_shares"
    cut = replace(curve, _is_cut=True, **{name: getattr(curve, name)[first:] for name in names})
    vars(cut)["truncation"] = replace(found, larger_values=found.larger_values[first:])
    return cut


def tradeoff(
    model: ModelLike,
    part: str,
    *,
    objective: str | None = None,
    max_points: int = 200,
    check_caps: bool = True,
) -> Tradeoff:
    """The optimal gain as a function of an upper bound on the average of `part`.

    Each solve is at the price that makes two known corners tie, so it finds a corner between them
    or proves that there is none.
    """
    if objective == part:
        raise InputError(f"A trade-off needs two different parts, not {part!r} twice.")
    given, open_caps = built(model)
    model, criterion = canonicalise(given)
    require_start(model, "Limits hold on average from the start")
    pricing, optimised = by_parts(model, [part], objective, criterion)
    pricing = on_hidden(model, criterion, pricing, optimised, part)
    search = ColumnGeneration([pricing], [1])
    search.tol = max(search.tol, pricing.resolution)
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
        beaten = (_beats(found, own, price, pricing.resolution) for own in (left, right))
        if found not in corners and any(beaten):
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
    elif pricing.stop is not Stop.CONVERGED:
        narrow, why = False, pricing.stop.value.partition(";")[0]
        warn(
            f"The curve is attained, but the best may lie well beyond it: {why}. See its lower "
            "and upper."
        )
    elif not narrow:
        warn(
            "Rounding leaves some corners of the curve in doubt: see its lower and upper. "
            "Lower the caps."
        )
    gains, limits = (np.array([corner.totals for corner in front]) + search.offsets).T
    below, above = np.array(brackets).T
    gains, policies = (model.sign * gains).clip(below, above), [c.policy for c in front]
    options = {"part": part, "objective": objective, "max_points": max_points, "check_caps": False}
    problem = Problem(tradeoff, given, options, effort=len(search.rounds) * pricing.effort)
    points = part, optimised, limits, gains, policies, below, above, narrow and not gaps
    curve = Tradeoff(*points, problem, [corner.shares for corner in front])
    if check_caps:
        curve = _past_the_caps(choose_caps(curve).result) if open_caps else curve
        _watch_caps(curve)
    return curve
