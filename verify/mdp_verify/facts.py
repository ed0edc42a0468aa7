"""The numbers that checks read: in floating point with a bound on their error, or in rationals."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from mdp_core.base.errors import AccuracyWarning, InputError, TooLargeError
from mdp_core.base.numbers import EPS
from mdp_core.chains.poisson import Chain
from mdp_core.model import MDP, Coupled, Ints, Mask, Model, Vector, fits_in_memory, require_memory
from mdp_core.operators.graph import reachable
from mdp_core.solvers import Evaluation, Solution, Stop, solve
from mdp_core.structured.lines import Lines, lines_along
from mdp_core.truncation import caps_of, mass_at_cap, with_larger_caps
from mdp_verify.choices import Choices, near_best, of_policy
from mdp_verify.effort import Effort, current_effort
from mdp_verify.finding import LOOSEST
from mdp_verify.scales import base_cost, cost_step, level_rounding, level_total, nearest_zero

# Sizes up to which rationals are used: whenever actions tie; near a tie, while sampling a claim;
# and near a tie otherwise.
ALWAYS_EXACT, SEARCH_EXACT, EXACT = 200, 600, 6_000
EXACT_OUTCOMES = 150_000
GROWN_STATES = 100_000  # larger caps may take this many states, or else
GROWTH = 4  # this many times the model's own
ROUNDING = 8 * EPS  # tuned: of the terms of an action value, or of a difference of a few values
SAME_GAIN = 2.0**-42  # tuned: gains this close, against the costs that make them, are equal
EVEN = LOOSEST / 16  # an error this small against the finest costs is not worth finding by state


class Facts:
    """One model's numbers under one policy, or at the optimum. All are in the minimised sign.

    `levels` is [h], or [gains, h] where gains differ by state; quantities compare level by level.
    Each number has its own bound on its error. `error` is the largest, which decides most cases
    without the rest being read.
    """

    model: Model
    source: Any
    optimal: bool
    discount: Any
    levels: list[Any]
    choices: Choices
    average = True
    stationary = True  # not one stage of a finite horizon
    span = 1  # action values come cheapest for whole runs of this many states
    exact = False
    usable = True  # the floats' error is bounded at all
    delicate = False  # a tie could change the answer by more than the error bound
    error = 0.0
    even = True  # `error` is small enough to stand for every state's
    base = Fraction(0)  # a constant in every cost adds this to gains, or values; they leave it out

    def __init__(self, model: Model) -> None:
        self.model = model
        self._lines: dict[tuple[str, bool], Lines] = {}
        self.undecided: dict[str, None] = {}  # the statements for which floats were too coarse

    def __reduce__(self) -> Any:
        return type(None), ()  # a cache: it does not travel with the solution that holds it

    def lines(self, along: str, increasing: bool = True) -> Lines:
        if (along, increasing) not in self._lines:
            if self.model.n_states * len(self._lines) > 2e7:
                self._lines.clear()
            found = (
                lines_along(self.model.states, along)
                if increasing
                else self.lines(along).reversed()
            )
            self._lines[along, increasing] = found
        return self._lines[along, increasing]

    @property
    def who(self) -> str:
        return "Some optimal policy" if self.optimal else "The policy"

    @property
    def values_name(self) -> str:
        whose = "optimal" if self.optimal else "policy's"
        return f"The {whose} {'relative ' * self.average}value"

    @property
    def action_values_name(self) -> str:
        return "The action values are" if self.optimal else "The policy's action values are"

    @cached_property
    def unit(self) -> float:
        """The size of the finest comparisons that matter."""
        return cost_step(self.model)

    @property
    def rational(self) -> Any:
        """The same facts in rationals, if that is affordable."""
        limit = SEARCH_EXACT if current_effort() is Effort.SEARCH else EXACT
        return self._rational if self._affordable(limit) else None

    def _affordable(self, limit: int) -> bool:
        model = self.model
        if model.n_states > limit:
            return False
        size = model.flat_bytes() / 40 if isinstance(model, Coupled) else model.transitions.nnz
        return size <= EXACT_OUTCOMES * limit / EXACT + 20_000

    @cached_property
    def _rational(self) -> Any:
        try:
            return self._in_rationals()
        except TooLargeError:
            return None

    def _in_rationals(self) -> Any:
        return None

    def action_values(self, at: Ints) -> tuple[list[Any], Mask]:
        """A (states, actions) table for each level, and which actions are allowed."""
        raise NotImplementedError

    def reading_all(self) -> AbstractContextManager[None]:
        """Announces that every action value is about to be read, in no useful order."""
        return nullcontext()

    def errors(self, level: int, at: Ints) -> Any:
        """Bounds on the errors of a level in these states."""
        return np.zeros(len(at), dtype=np.int64)

    def action_errors(self, level: int, at: Ints) -> Any:
        """The same for a table of `action_values`."""
        return np.zeros((len(at), self.model.n_actions), dtype=np.int64)

    def sizes(self, at: Ints) -> Any:
        """What the errors in these states must be small against, for a tie to mean something."""
        return np.full(len(at), self.unit)

    def gains_differ(self, states: Ints) -> bool:
        if len(self.levels) == 1:
            return False
        gains, errors = self.levels[0][states], self.errors(0, states)
        if self.exact:
            return bool(gains.max() > gains.min())
        return bool((gains - errors).max() > (gains + errors).min())

    def regret(self, state: int, actions: Mask) -> float | None:
        """How much the best of `actions` loses in a state; None if that has no meaning."""
        hurried = current_effort() is Effort.SURVEY and self.model.n_states > EXACT
        if hurried or not self.optimal:
            return None
        levels, allowed = self.action_values(np.array([state]))
        if not (actions & allowed[0]).any():
            return None
        *lead, loss = (
            q[0, actions & allowed[0]].min() - q[0, self.choices.at(state)].min() for q in levels
        )
        compared = [*np.flatnonzero(actions & allowed[0]), *self.choices.at(state)]
        noise = self.action_errors(0, np.array([state]))[0, compared].min().item() if lead else 0
        return float(lead[0] if lead and lead[0] > 2 * noise else loss)

    def visits(self, states: Sequence[int]) -> tuple[bool | None, str]:
        """Whether the policy ever visits one of the states, and a sentence that says so."""
        return None, ""

    reached: Any  # the states that the policy visits
    cap_warning: Any = None
    can_grow = False

    def larger(self, step: int) -> Facts | None:
        """The facts of the model with its caps raised by so many steps."""
        return None


class ModelFacts(Facts):
    """A model's own numbers, for conditions that need no solve."""

    def __init__(self, model: MDP) -> None:
        super().__init__(model)
        self.row_costs, self.chances = model.cost, model.transitions.data

    def _in_rationals(self) -> Any:
        from mdp_verify.rationals import RationalNumbers

        return RationalNumbers(self.model)

    def _affordable(self, limit: int) -> bool:
        surveying = current_effort() is Effort.SURVEY  # there they only suggest a reason
        return not surveying and len(self.chances) <= EXACT_OUTCOMES * limit / EXACT + 20_000


class FloatFacts(Facts):
    """The facts of a solution, polished, or of an evaluation."""

    def __init__(self, subject: Evaluation) -> None:
        super().__init__(subject.model)
        self.source, self.discount = subject, subject.discount
        self.optimal, self.average = isinstance(subject, Solution), subject.is_average
        self.stationary = not hasattr(subject, "horizon")
        self.can_grow = self.optimal and self.stationary
        self._q: Vector | None = None
        self._larger: dict[int, Facts | None] = {}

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
        """The error that rounded costs leave in a step's cost, once their constant is gone."""
        return 0.0 if self._finished.excess is None else level_rounding(self.model)

    def _padded(self, errors: Any, h: Vector) -> Vector:
        errors, found = errors + ROUNDING * np.abs(h), self.polished
        if not self._blur:
            return errors
        if not self.stationary:
            return errors + self._blur * self.source.horizon
        steps = 4 * found.chain.mixing_time if self.average else 1 / (1 - self.discount)
        return errors + self._blur * steps

    @cached_property
    def _h_errors(self) -> Vector:
        found = self.polished
        if not isinstance(found, Solution):
            chain = Chain(found.model.chain(found.policy.table), found.discount)
            bounds = chain.errors(found.model.policy_cost(found.policy.table), found.gains, found.h)
            return self._padded(bounds, found.h)
        finished = found.stop in (Stop.CONVERGED, Stop.ROUNDING) and found.h_errors is not None
        return self._padded(found.h_errors if finished else np.inf, found.h)

    @cached_property
    def _next_errors(self) -> Vector:
        """The errors of the values that an action leads to: at a horizon, the next stage's."""
        found: Any = self.polished
        return self._h_errors if self.stationary else self._padded(found.later_errors, found.later)

    @cached_property
    def _gain_errors(self) -> Vector:
        found = self.polished
        cost = found.model.policy_cost(found.policy.table)
        # A gain may be what is left of larger costs.
        paid = found.chain.limit(np.abs(cost)) if cost.min() < 0 < cost.max() else found.gains
        return SAME_GAIN * np.abs(paid) + self._blur

    @cached_property
    def levels(self) -> list[Any]:  # type: ignore[override]
        found = self.polished
        if self.average and np.ptp(found.gains):
            errors = self._gain_errors
            if (found.gains - errors).max() > (found.gains + errors).min():
                return [found.gains, found.h]
        return [found.h]

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        model = self.polished.model
        parts = model.components if isinstance(model, Coupled) else [model]
        largest = sum(np.abs(part.cost).max() for part in parts)
        return float(max(self._h_errors.max(), self._next_errors.max()) + ROUNDING * largest)

    @cached_property
    def even(self) -> bool:  # type: ignore[override]
        return self.error <= EVEN * self.unit

    @cached_property
    def unit(self) -> float:
        found = self.polished
        if self.average:
            paid = nearest_zero(found.gains)
        elif self.stationary:
            paid = (1 - self.discount) * self._least_value
        else:
            return cost_step(found.model)
        return max(abs(paid - base_cost(found.model)), cost_step(found.model))

    @cached_property
    def _least_value(self) -> float:
        return nearest_zero(self.polished.h)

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
        return np.maximum(np.abs(self.polished.h[at] - self._least_value), self.unit)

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
        return len(self.levels) > 1 or self.choices.tied(None)

    @cached_property
    def choices(self) -> Choices:  # type: ignore[override]
        return near_best(self) if self.optimal else of_policy(self.source)

    def action_values(self, at: Ints) -> tuple[list[Any], Mask]:
        q = self.polished.q(at) if self._q is None else self._q[at]
        return [*(self.model.expect(gains, at) for gains in self.levels[:-1]), q], q < np.inf

    @property
    def span(self) -> int:  # type: ignore[override]
        large = isinstance(self.model, Coupled) and self.model.n_states > EXACT
        return self.polished._sweep.span if large else 1

    @contextmanager
    def reading_all(self) -> Iterator[None]:
        size = 8 * self.model.n_states * self.model.n_actions
        self._q = np.ascontiguousarray(self.polished.q()) if fits_in_memory(4 * size) else None
        try:
            yield
        finally:
            self._q = None

    def _in_rationals(self) -> Any:
        from mdp_verify.rationals import RationalFacts

        return RationalFacts(self, self.polished) if self.stationary else None

    @cached_property
    def reached(self) -> Mask:
        return reachable(self.source.chain.transitions, self.model.initial.states)

    def visits(self, states: Sequence[int]) -> tuple[bool | None, str]:
        if not self.stationary or current_effort() is Effort.SURVEY:
            return None, ""
        reached = self.reached[list(states)]
        whose = "The solution's policy" if self.optimal else "The policy"
        if not reached.any():
            return False, f"{whose} never visits {'these states' if len(states) > 1 else 'it'}."
        share = float(self.source.stationary[list(states)].sum())
        which = "it" if len(states) == 1 else "these states" if reached.all() else "some of them"
        when = f"for {100 * share:.3g}% of the time" if share > 1e-9 else "rarely, or only at first"
        return True, f"{whose} visits {which} {when}."

    @cached_property
    def cap_warning(self) -> str | None:
        return mass_at_cap(self.source).warning if self.stationary else None

    def larger(self, step: int) -> Facts | None:
        if step not in self._larger:
            self._larger[step] = self._solve_larger(step)
        return self._larger[step]

    def _solve_larger(self, step: int) -> Facts | None:
        n, capped = self.model.n_states, len(caps_of(self.model))
        room = max(GROWN_STATES, GROWTH * n) / n
        share = min(0.5, (room ** (1 / capped) - 1) / 2)
        try:
            model = with_larger_caps(self.model, share, step)
            if model.n_states > 4 * room * n:
                return None
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)
                return FloatFacts(solve(model, discount=self.discount))
        except InputError:  # too large, or other parameters are tied to the cap
            return None


Subject: TypeAlias = Evaluation | MDP | Coupled | Facts


def model_of(subject: Subject) -> Model:
    if isinstance(subject, MDP | Coupled):
        return subject
    if not isinstance(subject, Evaluation | Facts):
        raise InputError(
            f"A check takes a solution, an evaluation or a model, not {subject!r:.80}. For a "
            "policy of your own, pass evaluate(model, policy)."
        )
    return subject.model


def facts_of(subject: Subject) -> Facts:
    """A subject's facts, kept with it so that later checks share the work. A model is solved."""
    model = model_of(subject)
    if isinstance(subject, Facts):
        return subject
    if hasattr(subject, "goal"):
        raise InputError(
            "Checks take average cost, a discount or a horizon; not a total to a goal."
        )
    require_memory(100 * model.n_states, "Checking every state", "Check a smaller instance")
    if not isinstance(subject, Evaluation):
        return FloatFacts(solve(subject))
    if vars(subject).get("_facts") is None or vars(subject)["_facts"].source is not subject:
        vars(subject)["_facts"] = FloatFacts(subject)
    return vars(subject)["_facts"]
