"""A weakly coupled MDP's criterion, as each arm meets it alone. It lists no joint states."""

from __future__ import annotations

from typing import Any, NamedTuple

from mdp_core.model import MDP, Coupled
from mdp_core.model.continuous_time import NO_STAGES, require_discount_rate
from mdp_core.operators.bracket import Discount
from mdp_core.reductions.time_units import discount_at_rate, is_in_real_time, is_uniformised
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number
from mdp_core.solvers.criteria import kind_of
from mdp_core.solvers.criteria.canonicalisation import continuous_discount_rate
from mdp_core.solvers.criteria.finite_horizon import require_horizon


class ArmCriterion(NamedTuple):
    """In continuous time a discount is always held as its rate."""

    discount: Number | None = None
    discount_rate: Number | None = None
    horizon: int | None = None

    @classmethod
    def of(
        cls,
        model: Coupled,
        discount: Number | None = None,
        discount_rate: Number | None = None,
        horizon: int | None = None,
    ) -> ArmCriterion:
        kind_of({"discount": discount, "discount_rate": discount_rate, "horizon": horizon})
        if model.timed and horizon is not None:
            raise InputError(f"{NO_STAGES} Use a discount.")
        if model.timed and not is_in_real_time(model):
            raise InputError(
                "This is a solve's own model, in steps. Pass the system as it was built."
            )
        rate = continuous_discount_rate(model, discount, discount_rate)
        if model.timed:
            return cls(None, None if rate is None else require_discount_rate(rate))
        horizon = None if horizon is None else require_horizon(horizon)
        return cls(None if discount == 1 else discount, None, horizon)

    @property
    def options(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @property
    def scale(self) -> float:
        """An arm's total over its mean cost. Over a horizon, totals are kept as they are."""
        if self.discount_rate is not None:
            return 1 / float(self.discount_rate)
        return 1.0 if self.horizon else 1 / (Discount.of(self.discount).termination or 1)

    def of_arm(self, arm: MDP) -> Number | None:
        """The discount of one of the arm's own steps."""
        if self.discount_rate is None or not is_uniformised(arm):
            return self.discount
        return discount_at_rate(arm, self.discount_rate)
