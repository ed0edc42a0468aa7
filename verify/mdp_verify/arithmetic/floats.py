"""A subject's numbers in floating point, each with a bound on its error."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.linalg.poisson import Chain
from mdp_core.model import MDP, Ints, Mask, Vector, fits_in_memory
from mdp_core.operators.graph import end_components, reachable
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.errors import AccuracyWarning, InputError, TooLargeError
from mdp_core.runtime.numbers import EPS
from mdp_core.runtime.work_limit import allowance
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.truncation.effect import caps_text
from mdp_verify.arithmetic import balls
from mdp_verify.arithmetic.action_sets import ActionSets, of_policy
from mdp_verify.arithmetic.larger_caps import at_larger_caps, cap_warning
from mdp_verify.arithmetic.numbers import (
    ALWAYS_EXACT,
    EXACT,
    EXACT_OUTCOMES,
    PATIENT,
    SEARCH_EXACT,
    Numbers,
)
from mdp_verify.arithmetic.rationals import RationalModelData, RationalNumbers
from mdp_verify.arithmetic.scales import (
    base_cost,
    cost_step,
    level_rounding,
    level_total,
    nearest_zero,
)
from mdp_verify.arithmetic.ties import near_best
from mdp_verify.effort import Effort, current_effort
from mdp_verify.trial import LOOSEST

ROUNDING = 8 * EPS  # tuned: of the terms of an action value, or of a difference of a few values
EXACT_STAGES = 200  # tuned: each stage adds digits to the rationals
SAME_GAIN = 2.0**-42  # tuned: gains this close, against the costs that make them, are equal
_FAR = 0.1  # tuned: of the answer, which larger caps would still add
_SPARSE = 4  # tuned: entries of an elimination for each state, as in ages and single queues
EVEN = LOOSEST / 16  # an error this small against the finest costs is not worth finding by state


class FloatModelData(Numbers):
    """A model's own numbers, for conditions that need no solve."""

    def __init__(self, model: MDP) -> None:
        super().__init__(model)
        self.row_costs, self.chances = model.cost, model.transitions.data

    def _in_rationals(self) -> Numbers:
        return RationalModelData(self.model)

    def _affordable(self, limit: int) -> bool:
        surveying = current_effort() is Effort.SURVEY  # there they only suggest a reason
        return not surveying and len(self.chances) <= EXACT_OUTCOMES * limit / EXACT + 20_000


class FloatNumbers(Numbers):
    """The numbers of a result: of a solution, polished, or else of its policy."""

    def __init__(self, result: Evaluation) -> None:
        self.result, self.source = result, result.basis
        super().__init__(self.source.model)
        self.optimal, self.criterion = self.source.is_optimal, self.source.criterion
        idle = self.criterion.idle(self.source.estimate)
        if idle is not None:
            self.deciding, self.finite = ~idle, np.isfinite(self.source.h)
        self._q: Vector | None = None
        self._readers = 0
        self._larger: dict[int, Numbers | None] = {}

    @cached_property
    def _finished(self) -> Evaluation:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the verdict says it
            return self.source.polish() if self.optimal else self.source

    @property
    def polished(self) -> Evaluation:
        """The subject, less the `base`, with h as accurate as floating point allows."""
        return self._finished.excess or self._finished

    @cached_property
    def base(self) -> Fraction:  # type: ignore[override]
        return Fraction(0) if self._finished.excess is None else level_total(self._finished)

    @cached_property
    def _blur(self) -> float:
        """The error that rounded costs leave in a step's cost, once their constant is gone; or
        that is left of terms which cancel."""
        rounded = 0.0 if self._finished.excess is None else level_rounding(self.model)
        return rounded + self.model.cost_error

    def _padded(self, errors: Vector | float, h: Vector) -> Vector:
        errors = np.where(np.isinf(h), 0, errors + ROUNDING * np.abs(h))
        if not self._blur:
            return errors
        steps = 4 * self.polished.chain.mixing_time if self.average else self.criterion.steps
        return errors + self._blur * (np.inf if steps is None else steps)

    @cached_property
    def _h(self) -> Vector:
        """With 0 for the infinite values, which no check reads."""
        h = self.polished.h
        return h if self.finite is None else np.where(self.finite, h, 0)

    @cached_property
    def _h_errors(self) -> Vector:
        found = self.polished
        bounds: Any = found.estimate.h_errors
        if bounds is None and not self.optimal:
            chain = Chain(found.model.chain(found.policy.table), self.criterion.per_step)
            gains = np.broadcast_to(found.gains, len(found.h))
            bounds = chain.errors(found.model.policy_cost(found.policy.table), gains, found.h)
        elif bounds is None or found.stop not in (Stop.CONVERGED, Stop.ROUNDING, Stop.UNSETTLED):
            bounds = np.inf
        return self._padded(bounds, found.h)

    @cached_property
    def _next_errors(self) -> Vector:
        """The errors of the values that an action leads to: at a horizon, the next stage's."""
        later = self.polished.estimate.later
        return self._h_errors if later is None else self._padded(later.errors, later.h)

    @cached_property
    def _gain_errors(self) -> Vector:
        found = self.polished
        cost = found.model.policy_cost(found.policy.table)
        # A gain may be what is left of larger costs.
        paid = found.chain.limit(np.abs(cost)) if cost.min() < 0 < cost.max() else found.gains
        return SAME_GAIN * np.abs(paid) + self._blur

    @cached_property
    def levels(self) -> list[np.ndarray]:  # type: ignore[override]
        found = self.polished
        if self.average and np.ptp(found.gains):
            errors = self._gain_errors
            if (found.gains - errors).max() > (found.gains + errors).min():
                return [found.gains, found.h]
        return [self._h]

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        model = self.polished.model
        largest = sum(np.abs(part.cost).max() for part in model.components)
        return float(max(self._h_errors.max(), self._next_errors.max()) + ROUNDING * largest)

    @cached_property
    def even(self) -> bool:  # type: ignore[override]
        return self.error <= EVEN * self.unit

    @cached_property
    def unit(self) -> float:
        found = self.polished
        if self.average:
            paid = nearest_zero(found.gains)
        elif self.criterion.is_long_run:
            paid = self.criterion.per_step.termination * self._least_value
        else:
            return cost_step(found.model)
        return max(abs(paid - base_cost(found.model)), cost_step(found.model))

    @cached_property
    def _least_value(self) -> float:
        return nearest_zero(self._h)

    def errors(self, level: int, at: Ints) -> Vector:
        return (self._gain_errors if level < len(self.levels) - 1 else self._h_errors)[at]

    def action_errors(self, level: int, at: Ints) -> Vector:
        model = self.polished.model
        if level < len(self.levels) - 1:
            return model.expect(self._gain_errors, at)
        if self.even:
            return np.broadcast_to(self.error, (len(at), model.n_actions))
        return model.expect(self._next_errors, at) + ROUNDING * np.abs(model.costs(at))

    def sizes(self, at: Ints) -> Vector:
        return np.maximum(np.abs(self._h[at] - self._least_value), self.unit)

    @cached_property
    def usable(self) -> bool:  # type: ignore[override]
        return bool(np.isfinite(self.error)) and not self._merges_gains()

    def _merges_gains(self) -> bool:
        """Whether gains would be taken for equal that differ by enough to matter."""
        if not self.average or not np.ptp(gains := self.polished.gains):
            return False
        distinct, first = np.unique(gains, return_index=True)
        gaps, errors = np.diff(distinct), self._gain_errors[first]
        sizes = np.maximum(np.abs(distinct[1:] - nearest_zero(distinct)), self.unit)
        return bool(((gaps <= errors[1:] + errors[:-1]) & (gaps > LOOSEST * sizes)).any())

    @property
    def delicate(self) -> bool:  # type: ignore[override]
        # Under average cost, a near tie between two recurrent classes moves the bias by a lot.
        if not self.average or self.model.n_states > ALWAYS_EXACT:
            return False
        return len(self.levels) > 1 or self.sets.tied(None)

    @cached_property
    def sets(self) -> ActionSets:  # type: ignore[override]
        return near_best(self) if self.optimal else of_policy(self.source, self.deciding)

    def action_values(self, at: Ints) -> tuple[list[np.ndarray], Mask]:
        q = self.polished.q(at) if self._q is None else self._q[at]
        if self.deciding is not None:
            q = np.where(np.isfinite(q) & self.deciding[at, None], q, np.inf)
        return [*(self.model.expect(gains, at) for gains in self.levels[:-1]), q], q < np.inf

    @cached_property
    def may_stall(self) -> bool:  # type: ignore[override]
        if self.deciding is None or not self.optimal:
            return False
        flat, sets = self.model.flatten(), self.sets
        offers = sets.table(flat.n_actions, np.arange(flat.n_actions))
        # Where nothing more is to be had, staying for ever is as good; but a goal must be reached.
        owed = self.deciding & ((self._h != 0) | (self.criterion.name == "until"))
        tied = offers[sets.kind[flat.row_state], flat.row_action] & owed[flat.row_state]
        return bool(end_components(flat, tied)[1].any())

    @property
    def span(self) -> int:  # type: ignore[override]
        return self.polished.operator.span if self.model.n_states > EXACT else 1

    @contextmanager
    def reading_all(self) -> Iterator[None]:
        size = 8 * self.model.n_states * self.model.n_actions
        if self._q is None and fits_in_memory(4 * size):
            self._q = np.ascontiguousarray(self.polished.q())
        self._readers += 1
        try:
            yield
        finally:
            self._readers -= 1
            self._q = self._q if self._readers else None

    @property
    def rationals_are_quick(self) -> bool:  # type: ignore[override]
        """They are in a small, sparse model, and where its chain is eliminated without fill."""
        n = self.model.n_states
        if self._rational is not None:
            return True
        if n <= SEARCH_EXACT:
            return self._affordable(SEARCH_EXACT)
        if n > EXACT // 2 or not self.criterion.is_long_run:
            return False
        direct = self.polished.chain.direct
        return direct is not None and direct.system.entries <= _SPARSE * n

    def _in_rationals(self) -> Numbers:
        known = vars(self).get("enclosed")  # its policy saves iterations
        return RationalNumbers(self, (known or self).polished)

    @cached_property
    def enclosed(self) -> FloatNumbers | None:
        plain = self.criterion.is_long_run and self._finished.excess is None
        found = None
        if plain and self._affordable(2 * EXACT):
            with suppress(TooLargeError), allowance(PATIENT):
                found = balls.enclosed(self.polished, self.unit)
        if found is None:
            return None
        numbers = FloatNumbers(found.result)
        numbers.result, numbers._lines, numbers._ranks = self.result, self._lines, self._ranks
        numbers.sets = found.sets or numbers.sets
        return numbers

    def _affordable(self, limit: int) -> bool:
        stages = (self.criterion.horizon or 0) - getattr(self.criterion, "stage", 0)
        short = stages <= EXACT_STAGES and stages * self.model.n_states <= 4 * limit
        priced = self.model is not self.result.model  # under limits: the prices are only floats
        return short and not priced and super()._affordable(limit)

    @cached_property
    def reached(self) -> Mask:
        moves = self.source.chain.transitions
        if self.deciding is not None:
            moves = sp.csr_array(moves.multiply(self.deciding[:, None]))
            moves.eliminate_zeros()
        return reachable(moves, self.model.initial.states)

    def visits(self, states: Sequence[int]) -> tuple[bool | None, str]:
        if not self.stationary or current_effort() is Effort.SURVEY:
            return None, ""
        reached = self.reached[list(states)]
        whose = "The solution's policy" if self.optimal else "The policy"
        if not reached.any():
            return False, f"{whose} never visits {'these states' if len(states) > 1 else 'it'}."
        which = "it" if len(states) == 1 else "these states" if reached.all() else "some of them"
        if not self.criterion.is_long_run:
            return True, f"{whose} can visit {which}."
        share = float(self.source.stationary[list(states)].sum())
        when = f"for {100 * share:.3g}% of the time" if share > 1e-9 else "rarely, or only at first"
        return True, f"{whose} visits {which} {when}."

    @cached_property
    def cap_warning(self) -> str | None:
        return cap_warning(self.result)

    def far_from(self, base: Numbers) -> str | None:
        if not isinstance(base, FloatNumbers) or not base.cap_warning:
            return None
        effect, own = base.result.truncation, float(self.result.answer)
        if effect.larger is None or effect.status == "unstable":
            return None
        # A violation can outlast a few steps of the caps, if those show little of their effect.
        if abs(effect.larger - own) <= max(abs(own - effect.own), _FAR * abs(effect.larger)):
            return None
        there = f"{effect.larger:.6g} at {caps_text(effect.larger_caps)}"
        return f"the answer is {own:.6g} with them, and {there}. Check it with such caps"

    def larger(self, step: int) -> Numbers | None:
        if step not in self._larger:
            self._larger[step] = None
            if (larger := at_larger_caps(self.result, step)) is not None:
                with suppress(InputError):  # under limits, only a mixture may attain it
                    self._larger[step] = self._numbers_of(larger)
        return self._larger[step]

    def _numbers_of(self, larger: Evaluation) -> FloatNumbers:
        return FloatNumbers(larger)
