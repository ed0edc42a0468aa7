"""Results in rationals."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np

from mdp_core.model import Model
from mdp_core.model.mdp import PolicyArray
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Later
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.time_units import lift_rate
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.numbers import EPS, Ints, Number, Vector, short_fraction
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyTable
from mdp_core.solvers.results.solution import Solution

_LARGEST = 10**300


class _PolicyDict(dict[Any, Any], PolicyTable):
    def __init__(self, model: Model, table: Any):
        PolicyTable.__init__(self, model, table)
        dict.__init__(self, zip(model.states, map(self.at, range(model.n_states)), strict=True))

    def __reduce__(self) -> Any:
        return _PolicyDict, (self.model, self.table)


def _floats(numbers: list[Any]) -> Vector:
    return np.array(
        [x if isinstance(x, float) else float(max(-_LARGEST, min(x, _LARGEST))) for x in numbers]
    )


def _fraction(number: Any) -> Number:
    """Infinite totals stay floats."""
    return (
        number
        if isinstance(number, float)
        else Fraction(int(number.numerator), int(number.denominator))
    )


@dataclass(eq=False, repr=False, kw_only=True)
class ExactEvaluation(Evaluation):
    """What a policy earns, as fractions in the model's own sign."""

    exact_answer: Any
    exact_gains: list[Any] | None  # minimised, as `exact_h` is
    exact_h: list[Any]
    exact_start: Any  # h at the start

    @classmethod
    def from_rationals(
        cls, rough: Evaluation, found: Any, policy: PolicyArray, initial: dict[int, Any]
    ) -> Self:
        """`found` is an `Optimum` of the problem that `rough` solved in floats."""

        def from_start(values: list[Any]) -> Number:
            return sum(_fraction(weight) * _fraction(values[s]) for s, weight in initial.items())

        answer, h = from_start(found.gains or found.h), _floats(found.h)
        near = float(answer)
        lower = near if near <= answer else math.nextafter(near, -math.inf)
        upper = near if near >= answer else math.nextafter(near, math.inf)
        later = found.later and _floats(found.later)
        estimate = replace(
            rough.estimate,
            h=h,
            policy=policy,
            bracket=Bracket(lower, upper),
            iterations=found.iterations,
            earlier=(),
            stop=Stop.CONVERGED,
            last_method=rough.method,
            detail=", checked exactly",
            gains=found.gains and _floats(found.gains),
            h_errors=None
            if rough.criterion.is_long_run
            else EPS * np.abs(np.nan_to_num(h, posinf=0, neginf=0)),
            accurate=True,
            later=None if later is None else Later(later, EPS * np.abs(later), 0.0),
            chain=None,
        )
        return cls(
            rough.model, rough.criterion, estimate, exact_answer=answer, exact_gains=found.gains,
            exact_h=found.h, exact_start=from_start(found.h),
        )  # fmt: skip

    @cached_property
    def basis(self) -> Evaluation:
        kind = Solution if self.is_optimal else Evaluation
        return kind(self.model, self.criterion, self.estimate, self.seconds, self.problem)

    @property
    def answer(self) -> Any:
        return self.model.sign * self.exact_answer

    @property
    def evidence(self) -> Evidence:
        return "exact" if self.pomdp_bounds is None else "bounded"  # a saved grid's fraction

    def _by_state(self, values: Any, less: Any = 0, unit: Any = 1) -> dict[Any, Fraction]:
        pairs = zip(self.model.states, values, strict=True)
        return {state: self.model.sign * (_fraction(x) - less) / unit for state, x in pairs}

    @property
    def gains(self) -> dict[Any, Fraction]:
        _ = self.gain
        return self._by_state(self.exact_gains)

    @property
    def relative_values(self) -> dict[Any, Fraction]:
        """Under average cost, each state's value less that of the start."""
        _, rate = self.gain, short_fraction(lift_rate(self.model))
        return self._by_state(self.exact_h, self.exact_start, rate)

    @property
    def values(self) -> dict[Any, Fraction]:
        _ = self.value
        return self._by_state(self.exact_h)

    @cached_property
    def policy(self) -> PolicyTable:
        return _PolicyDict(self.model, self.estimate.policy)

    def details(self) -> dict[str, Any]:
        from mdp_core.runtime.rationals import fraction_text

        text = str(self.answer) if isinstance(self.answer, float) else fraction_text(self.answer)
        return {f"{self.criterion.answer}_exact": text} | super().details()

    def __repr__(self) -> str:
        text = next(iter(self.details().values())).removesuffix("/1")
        if len(text) > 60:
            text = f"{float(self.answer):.15g}… ({len(text) - 1:,} digits)"
        return f"<{type(self).__name__}: {self.criterion.answer} {text}>"

    def packed(self, packer: Any) -> dict[str, Any]:
        lists = [self.exact_answer, self.exact_start], self.exact_gains or [], self.exact_h
        return {"fractions": [packer.fractions(numbers) for numbers in lists]}

    @classmethod
    def unpacked(cls, packed: dict[str, Any], unpacker: Any, model: Model) -> dict[str, Any]:
        (answer, start), gains, h = map(unpacker.fractions, packed["fractions"])
        return {
            "exact_answer": answer,
            "exact_start": start,
            "exact_gains": gains or None,
            "exact_h": h,
        }


@dataclass(eq=False, repr=False, kw_only=True)
class ExactSolution(ExactEvaluation, Solution):
    """An optimal policy, checked in rationals. With a horizon, that of the first step."""

    @property
    def actions_taken(self) -> Ints:
        return self.estimate.policy

    def polish(self) -> Solution:
        basis: Any = self.basis
        return basis.polish()
