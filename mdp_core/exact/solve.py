"""Exact answers: find the policy in floating point, then check and improve it in rationals."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

from mdp_core.base.errors import AccuracyWarning, InputError
from mdp_core.base.rationals import Rational, recognised, to_fraction, to_rational
from mdp_core.chains.rational import Vector
from mdp_core.chains.rational_linear import dot
from mdp_core.exact.model import RationalModel
from mdp_core.methods.rational import backward_induction, evaluate_chain, policy_iteration
from mdp_core.model import Model, Number
from mdp_core.solvers import evaluate, solve


@dataclass(frozen=True, repr=False)
class ExactEvaluation:
    """What a policy earns, as fractions in the model's own sign."""

    model: Model
    _rational: RationalModel
    _gains: Vector | None
    _h: Vector

    def _from_start(self, x: Vector) -> Fraction:
        return self.model.sign * to_fraction(dot(self._rational.initial, x))

    def _by_state(self, x: Vector) -> dict[Any, Fraction]:
        pairs = zip(self.model.states, x, strict=True)
        return {state: self.model.sign * to_fraction(value) for state, value in pairs}

    def _average(self) -> Vector:
        if self._gains is None:
            raise InputError("With a discount or a horizon there is no gain: use .value.")
        return self._gains

    def _total(self) -> Vector:
        if self._gains is not None:
            raise InputError("Under average cost there is no total value: use .gain.")
        return self._h

    @property
    def gain(self) -> Fraction:
        return self._from_start(self._average())

    @property
    def gains(self) -> dict[Any, Fraction]:
        return self._by_state(self._average())

    @property
    def relative_values(self) -> dict[Any, Fraction]:
        """Under average cost, each state's value less that of the start."""
        self._average()
        start = dot(self._rational.initial, self._h)
        return self._by_state([value - start for value in self._h])

    @property
    def value(self) -> Fraction:
        return self._from_start(self._total())

    @property
    def values(self) -> dict[Any, Fraction]:
        return self._by_state(self._total())

    def __repr__(self) -> str:
        name, x = ("value", self._h) if self._gains is None else ("gain", self._gains)
        text = str(self.model.sign * dot(self._rational.initial, x))
        if len(text) > 60:
            text = f"{float(self._from_start(x)):.15g}… ({len(text) - 1:,} digits)"
        return f"<{type(self).__name__}: {name} {text}>"


@dataclass(frozen=True, repr=False)
class ExactSolution(ExactEvaluation):
    """An optimal policy, proved so in rationals. With a horizon, that of the first step."""

    actions_taken: np.ndarray
    iterations: int

    @property
    def policy(self) -> dict[Any, Any]:
        actions = [self.model.actions[a] for a in self.actions_taken]
        return dict(zip(self.model.states, actions, strict=True))


def solve_exact(
    model: Model, *, discount: Number | None = None, horizon: int | None = None, start: Any = None
) -> ExactSolution:
    """The optimal gain or value as a fraction. `start` is a solution in floating point, if any."""
    rational = _as_given(model)
    flat = rational.flat
    if horizon is not None:
        if not isinstance(horizon, Integral) or horizon < 1:
            raise InputError(f"horizon={horizon!r}: give a whole number of steps, at least 1.")
        factor = to_rational(1) if discount in (None, 1) else exact_discount(discount)
        found = backward_induction(rational, horizon, factor, [to_rational(0)] * flat.n_states)
    else:
        factor = exact_discount(discount)
        if start is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)  # a rough start will do
                start = solve(model, discount=None if discount is None else float(discount))
        rows = flat.row(np.arange(flat.n_states), start.policy.actions_taken).tolist()
        found = policy_iteration(rational, rows, factor, bias=False, max_dense=None)
    taken = flat.row_action[found.rows]
    return ExactSolution(model, rational, found.gains, found.h, taken, found.iterations)


def evaluate_exact(model: Model, policy: Any, *, discount: Number | None = None) -> ExactEvaluation:
    """A policy's gain or value as a fraction. It takes the policies that `evaluate` takes."""
    rational, factor = _as_given(model), exact_discount(discount)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        rough = evaluate(model, policy, discount=None if discount is None else float(discount))
    chain, cost = rational.under(rough.policy.table)
    return ExactEvaluation(model, rational, *evaluate_chain(chain, cost, factor, None))


def _as_given(model: Model) -> RationalModel:
    rational = RationalModel(model)
    if rational.rounded:
        warnings.warn(
            "Some of the model's numbers were rounded to floats, as a logarithm or 1 - 0.7 is. The "
            "fraction is exact for the rounded model only. Where the numbers are rational, give "
            "them as fractions, or as the parameters of a @family.",
            AccuracyWarning,
            stacklevel=3,
        )
    return rational


def exact_discount(discount: Number | None) -> Rational | None:
    if discount is None:
        return None
    if not 0 <= (factor := to_rational(discount)) < 1:
        raise InputError(f"discount={discount!r}: give a number from 0 up to, but not, 1.")
    return recognised(discount) if isinstance(discount, float) and discount < 1 - 1e-9 else factor
