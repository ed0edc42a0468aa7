"""The infinite horizon: the average cost, and the discounted one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from mdp_core.linalg.poisson import Chain
from mdp_core.model import Model
from mdp_core.model.mdp import PolicyArray
from mdp_core.model.occupancy import Visits
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.reductions.cost_offset import raised, without_offset
from mdp_core.reductions.time_units import (
    discount_rate_of,
    instant_rows,
    is_uniformised,
    step_discount,
)
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import Ints, Number
from mdp_core.solvers import strategy
from mdp_core.solvers.criteria.criterion import Criterion, Play, Warm, noun
from mdp_core.solvers.criteria.occupancy import OCCUPANCY, Followed
from mdp_core.solvers.criteria.polishing import polished

if TYPE_CHECKING:  # FLINT is slow to import
    from mdp_core.model.rational import RationalModel
    from mdp_core.solvers.methods.rational_policy_iteration import Optimum

_NEGLIGIBLE = 1e-9  # a discount's weight at which a simulated run ends
_INSTANTS = 1e-10  # the share of time for which instant steps stand in, unless more is measured


class _LongRun(Criterion):
    is_long_run = True
    steps: float

    def optimum(
        self, model: Model, stopping: Stopping, method: str, warm: Warm, *, polish: bool = False
    ) -> Estimate:
        excess, offset = without_offset(model)
        offset, report = offset * self.steps, stopping.report
        if offset:
            stopping = replace(stopping, report=lambda ends, h: report(raised(ends, offset), h))
        if polish:
            found = polished(excess, stopping, *warm)
        else:
            found = strategy.run(bellman(excess, self.per_step), method, stopping, *warm)
        return self._in_time(model, replace(found, offset=offset), stopping.tol)

    def evaluation(self, model: Model, table: PolicyArray, tol: float) -> Estimate:
        excess, offset = without_offset(model)
        chain = Chain(model.chain(table), self.per_step)
        found = strategy.evaluate_chain(chain, excess.policy_cost(table), model.initial, tol)
        found = replace(found, policy=table, chain=chain, offset=offset * self.steps)
        return self._in_time(model, found, tol)

    def _in_time(self, model: Model, found: Estimate, tol: float) -> Estimate:
        """Allow for the very short time that steps of no duration stand in with."""
        if (instant := instant_rows(model)) is None:
            return found
        visits = next(self.visits(model, found, rough=False))
        rows = model.flatten().row(visits.states, visits.actions)
        if (share := float(visits.mass @ instant[rows])) > 1e-3:
            state = visits.states[(visits.mass * instant[rows]).argmax()]
            raise ModelError(
                f"From {model.states.describe(state)}, the policy takes steps of no duration for "
                "ever, so no time passes. Give one of them a duration, or a cost."
            )
        lower, upper, rounding = found.bracket
        slack = max(4 * share, _INSTANTS) * (max(-lower, upper) + abs(found.offset))
        narrow = found.stop is not Stop.CONVERGED or 8 * share < tol > 2 * _INSTANTS
        bracket = Bracket(lower - slack, upper + slack, rounding + slack)
        return replace(found, bracket=bracket, stop=found.stop if narrow else Stop.ROUNDING)

    def exactly(
        self, numbers: RationalModel, policy: Ints, *, bias: bool, max_dense: int | None
    ) -> Optimum:
        from mdp_core.runtime.rationals import exact_discount
        from mdp_core.solvers.methods.rational_policy_iteration import policy_iteration

        factor, rows = exact_discount(self.discount), numbers.rows_taken(policy)
        return policy_iteration(numbers, rows, factor, bias=bias, max_dense=max_dense)

    def visits(self, model: Model, found: Estimate, *, rough: bool) -> Iterator[Visits]:
        yield OCCUPANCY.run(Followed(model, found.policy, self.per_step, found.chain, rough))


@dataclass(frozen=True)
class Average(_LongRun):
    name, answer, steps = "average", "gain", 1.0

    def label(self, model: Model) -> str:
        return f"average {noun(model)}{' per unit of time' * is_uniformised(model)}"

    def play(self, model: Model) -> None:
        return None


@dataclass(frozen=True)
class Discounted(_LongRun):
    name = "discounted"
    discount: Number = 0.0

    @property
    def steps(self) -> float:  # type: ignore[override]
        return 1 / self.per_step.termination

    def label(self, model: Model) -> str:
        if (rate := discount_rate_of(model, self.discount)) is not None:
            return f"{noun(model)}, discounted at the rate {rate:.10g}"
        return f"{noun(model)}, discounted by {self.discount}"

    def play(self, model: Model | None) -> Play:
        factor, termination = self.per_step
        slots = math.log(_NEGLIGIBLE) / math.log1p(-termination) if factor else 1
        return Play(math.ceil(slots), factor, rest=1 / termination)

    def packed(self, packer: Any) -> dict[str, Any]:
        return {"discount": packer.label(self.discount)}

    @classmethod
    def unpacked(cls, packed: dict[str, Any], unpacker: Any, model: Model) -> Discounted:
        return cls.of(unpacker.label(packed["discount"]), model)

    @classmethod
    def of(cls, discount: Any, model: Any) -> Discounted:
        """A uniformised model knows its discount to more digits than a float near 1 holds."""
        factor = cls(discount).per_step.factor
        own = model and step_discount(model)
        if own and abs(factor - own) <= 1e-15:
            return cls(own)
        return cls(discount if isinstance(discount, Fraction) else factor)
