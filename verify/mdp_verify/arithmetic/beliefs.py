"""The numbers of a POMDP whose model lists only some beliefs, with the error that this leaves."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mdp_core.model import Ints, Mask, Model, Vector
from mdp_core.solvers.pomdp.arms import has_hidden_chain, is_fine
from mdp_core.solvers.pomdp.policy import FINE
from mdp_core.solvers.pomdp.results import HiddenSolution
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_verify.arithmetic.floats import FloatNumbers
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.trial import LOOSEST

FINE_TIE = 1e-4  # tuned: as `LOOSEST`, on a grid so fine that its neighbours can only tie
FINER = "build the model with a finer grid="
ONLY_THE_GRID = (
    "The model lists only some beliefs, and its transitions are an interpolation between them. "
    "Check the hidden chain itself, made by build()."
)


def float_numbers(result: Evaluation) -> FloatNumbers:
    if isinstance(result, HiddenSolution):
        return BracketedNumbers(result)
    return GridNumbers(result) if has_hidden_chain(result.model) else FloatNumbers(result)


class BeliefNumbers(FloatNumbers):
    """The model's transitions are only its grid's: nothing is gained by solving it more finely."""

    interpolated = True
    estimated = True  # the errors are no bounds
    delicate = False
    enclosed = None
    even = False
    way_out = f"{FINER.capitalize()}, or leave those beliefs out with where=."

    def rational(self, seconds: float) -> None:
        return None

    @cached_property
    def is_fine(self) -> bool:
        return is_fine(self.result.model)

    def sizes(self, at: Ints) -> Vector:
        return super().sizes(at) * (FINE_TIE / LOOSEST if self.is_fine else 1)

    def visits(self, states: Sequence[int]) -> tuple[bool | None, str]:
        return None, ""

    @property
    def remark(self) -> str:
        error = "an estimate of" if self.estimated else "a bound on"
        own = f"This is of the hidden chain, at the model's beliefs, with {error} the error."
        return f"{own} {super().remark}".strip()

    def _numbers_of(self, larger: Evaluation) -> FloatNumbers:
        return float_numbers(larger)


class BracketedNumbers(BeliefNumbers):
    """The middles of the brackets on the optimal values and action values."""

    source: HiddenSolution
    base = Fraction(0)
    span = 1
    way_out = f"Solve with a smaller tol, {FINER}, or leave those beliefs out with where=."

    def __init__(self, result: HiddenSolution) -> None:
        super().__init__(result)
        self.estimated = self.has_free_offset = self.average
        # Relative values need not lie between the two sides, so they get twice the room.
        self._radius = 1.0 if self.average else 0.5

    @property
    def polished(self) -> Evaluation:
        return self.source

    @cached_property
    def _gaps(self) -> Vector:
        gaps: Any = self.source.h_errors
        return gaps if self.finite is None else np.where(self.finite, gaps, 0)

    @cached_property
    def _h(self) -> Vector:
        h = self.source.h if self.finite is None else np.where(self.finite, self.source.h, 0)
        return h - self._gaps / 2

    @cached_property
    def _h_errors(self) -> Vector:
        return self._radius * self._gaps

    @cached_property
    def levels(self) -> list[np.ndarray]:  # type: ignore[override]
        return [self._h]

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        return float(max(self._h_errors.max(), self._radius * self.source.q_errors().max()))

    @cached_property
    def usable(self) -> bool:  # type: ignore[override]
        return bool(np.isfinite(self.error))

    def action_values(self, at: Ints) -> tuple[list[np.ndarray], Mask]:
        q = self.source.q(at) - self.source.q_errors(at) / 2
        if self.deciding is not None:
            q = np.where(np.isfinite(q) & self.deciding[at, None], q, np.inf)
        return [q], q < np.inf

    def action_errors(self, level: int, at: Ints) -> Vector:
        return self._radius * self.source.q_errors(at)

    def reading_all(self) -> Any:
        return Numbers.reading_all(self)


class GridNumbers(BeliefNumbers):
    """The grid's own values. Each step moves a belief by the blur, and its value by a slope."""

    @cached_property
    def _moved(self) -> float:
        unseen = self.result.pomdp_bounds
        # Only an optimum of linear costs is sure to have no jump between the points.
        is_continuous = self.optimal and unseen is not None and unseen.is_answer
        if not (self.is_fine or is_continuous):
            return np.inf
        later = self.polished.estimate.later
        tables = [self._h, *([] if later is None else [later.h]), *self.levels[:-1]]
        each = (
            _slope(self.model, k, table) * part.beliefs.blur
            for k, part in enumerate(self.result.model.components)
            for table in tables
            if part.interpolated
        )
        return (step := sum(each)) and step * self._steps

    @property
    def _steps(self) -> float:
        found = self.polished
        if self.average:
            return found.chain.mixing_time
        return self.criterion.steps or 1 + sum(float(own.mass.sum()) for own in found.visits())

    def _padded(self, errors: Vector | float, h: Vector) -> Vector:
        return super()._padded(errors + self._moved, h)

    @cached_property
    def _gain_errors(self) -> Vector:
        share = FINE_TIE if self.is_fine else 1
        return super()._gain_errors + share * np.ptp(self.polished.gains)

    @cached_property
    def knows_policy(self) -> bool:  # type: ignore[override]
        """A given policy's actions are what they are. One that keeps limits has a memory."""
        is_given = not self.optimal and not hasattr(self.result, "prices")
        return is_given or (self.is_fine and not self.optimal)


def _slope(model: Model, k: int, values: Vector) -> float:
    """The most that the values change for a unit of a probability of component k."""
    view, belief = model.components[k].beliefs.points
    by_component = values.reshape(model.shape if model.is_joint else -1)
    table = np.moveaxis(by_component, k, 0).reshape(len(view), -1)
    places = np.column_stack([2.0 * view, belief])
    apart, near = (x[:, -1] for x in KDTree(places).query(places, 2, p=np.inf))
    own = np.flatnonzero(apart <= 1)  # the others are alone in their views
    local = np.abs(table[own] - table[near[own]]).max(axis=1) / apart[own].clip(min=FINE / 10)
    return float(max(local.max(initial=0), np.ptp(table, axis=0).max())) * belief.shape[1] / 2
