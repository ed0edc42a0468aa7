"""The solution of a constrained MDP."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdp_core.model import Model
from mdp_core.model.mdp import PolicyArray
from mdp_core.model.occupancy import Visits
from mdp_core.reductions.derived import repriced
from mdp_core.runtime.display import Table
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import Plan, PolicyTable
from mdp_core.truncation.larger_caps import Reading


@dataclass(eq=False, repr=False, kw_only=True)
class ConstrainedSolution(Evaluation):
    """The optimum of a constrained MDP. `averages` has the cost of each constrained part.

    `prices` are the Lagrange multipliers: the improvement per unit added to each bound. Drawing one
    policy of `mixture` at the start attains the optimum; so does `policy`, where there is one. The
    values by state are the Lagrangian's.
    """

    optimised: tuple[str, ...]
    best: float
    averages: dict[str, float]
    prices: dict[str, float]
    mixed: list[tuple[float, list[Any]]]  # a chance, and a table for each stage
    subject_to: dict[str, float] | None = None  # None if saved by a release that did not keep them

    @property
    def objective(self) -> tuple[str, ...]:
        return self.optimised

    @property
    def answer(self) -> float:
        if self.pomdp_bounds is not None and self.pomdp_bounds.is_answer:
            return super().answer
        return float(np.clip(self.best, self.lower, self.upper))

    @property
    def mixture(self) -> list[tuple[float, Any]]:
        """(chance, deterministic policy) pairs. Over a horizon, a policy is a list by stage."""
        if self.criterion.horizon is None:
            return [(chance, PolicyTable(self.model, tables[0])) for chance, tables in self.mixed]
        model_at = self.criterion.model_at  # type: ignore[attr-defined]
        return [
            (chance, [PolicyTable(model_at(t), table) for t, table in enumerate(tables)])
            for chance, tables in self.mixed
        ]

    @cached_property
    def policy(self) -> PolicyTable:
        """A randomised policy that is defined in every state, and stationary but for a horizon."""
        if self.estimate.policy is None:
            raise InputError(
                "No stationary policy was found that attains this optimum: it shares time "
                "between parts of the model that do not meet, or meet too rarely for floating "
                "point. Use .mixture, and draw one of its policies at the start."
            )
        return self._policy()

    def _evaluated(self, model: Model, criterion: Criterion, table: PolicyArray) -> Evaluation:
        return Evaluation.of(model, criterion, criterion.evaluation(model, table, 1e-8), 1e-8)

    @cached_property
    def evaluation(self) -> Evaluation | None:
        """The policy's cost in the model as it is, with all its parts."""
        table = self.estimate.policy
        return None if table is None else self._evaluated(self.model, self.criterion, table)

    @cached_property
    def basis(self) -> Evaluation:
        sign = self.model.sign
        weights = dict.fromkeys(self.optimised, float(sign))
        for name, price in self.prices.items():
            weights[name] = weights.get(name, 0) + price
        criterion = self.criterion.mapped(partial(repriced, weights=weights, sign=sign))
        found = self._evaluated(repriced(self.model, weights, sign), criterion, self.policy.table)
        found.problem = self.problem
        return found

    @property
    def h(self) -> Any:
        return self.basis.h

    @property
    def next_h(self) -> Vector:
        return self.basis.next_h

    def at(self, stage: int) -> Evaluation:
        return self.basis.at(stage)

    def visits(self, *, rough: bool = False) -> Iterator[Visits]:
        if self.estimate.policy is not None:
            yield from super().visits(rough=rough)
            return
        for chance, tables in self.mixed:
            criterion = self.criterion.following(Plan(tables, len(tables)))
            found = replace(self.estimate, policy=tables[0])
            for visits in criterion.visits(self.model, found, rough=rough):
                yield visits._replace(mass=chance * visits.mass)

    def reading(self, base: Evaluation) -> Reading:
        return super().reading(base)._replace(limited=tuple(self.averages.values()))

    def details(self) -> dict[str, Any]:
        optimised = " + ".join(self.optimised)
        limits = {"subject_to": self.subject_to} if self.subject_to else {}
        own = {"objective": optimised, **limits, "averages": self.averages, "prices": self.prices}
        return own | super().details()

    def table(self) -> Table | None:
        return None if self.estimate.policy is None else super().table()

    def packed(self, packer: Any) -> dict[str, Any]:
        mixed = [[chance, packer.repeated(tables, packer.table)] for chance, tables in self.mixed]
        numbers = {"best": self.best, "averages": self.averages, "prices": self.prices}
        asked = {"optimised": self.optimised, "subject_to": self.subject_to}
        return numbers | asked | {"mixed": mixed}

    @classmethod
    def unpacked(cls, packed: dict[str, Any], unpacker: Any, model: Model) -> dict[str, Any]:
        mixed = [
            (chance, unpacker.repeated(tables, unpacker.table))
            for chance, tables in packed["mixed"]
        ]
        for _, tables in mixed:
            unpacker.require_table(tables[0], model)
        return packed | {"optimised": tuple(packed["optimised"]), "mixed": mixed}
