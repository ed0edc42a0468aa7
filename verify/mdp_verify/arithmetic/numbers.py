"""What a check may read, whichever arithmetic supplies it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np

from mdp_core.model import Coupled, Ints, Mask, Model
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import Number, Vector, short_fraction
from mdp_core.runtime.rationals import to_fraction, to_rational
from mdp_core.runtime.work_limit import allowance
from mdp_core.solvers.criteria.infinite_horizon import Average
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.structured.quantities import Derived, Quantity, joint_codes
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.arithmetic.scales import cost_step
from mdp_verify.effort import Effort, current_effort

# Sizes up to which rationals are used: whenever actions tie; near a tie, while sampling a claim;
# and near a tie otherwise.
ALWAYS_EXACT, SEARCH_EXACT, EXACT = 200, 600, 6_000
EXACT_OUTCOMES = 150_000
# Tuned: seconds' work for a first try in rationals, for what floats leave open, and to confirm the
# failure of a claim.
QUICK, PATIENT, CONFIRMING = 0.5, 3.0, 30.0


class Numbers:
    """One model's numbers under one policy, or at the optimum. All are in the minimised sign.

    `levels` is [h], or [gains, h] where gains differ by state; quantities compare level by level.
    Each number has its own bound on its error. `error` is the largest, which decides most cases
    without the rest being read.
    """

    model: Model
    result: Any  # what the check was given
    source: Any  # the plain result behind it, whose policy and values these are
    optimal: bool
    criterion: Any = Average()
    levels: list[np.ndarray]
    sets: ActionSets
    deciding: Mask | None = None  # the states where the action matters, if that is not all
    finite: Mask | None = None  # and those whose value is finite
    may_stall = False  # a choice among the tied actions may never reach the goal
    span = 1  # action values come cheapest for whole runs of this many states
    exact = False
    usable = True  # the floats' error is bounded at all
    delicate = False  # a tie could change the answer by more than the error bound
    error = 0.0
    interpolated = False  # the model lists only some beliefs, and the errors include that
    knows_policy = False  # `sets` is right even if the values are not `usable`
    has_free_offset = False  # only differences of the values are known
    rationals_are_quick = True
    _rational: Any = None
    _tried = 0.0  # the allowance that rationals were last given
    even = True  # `error` is small enough to stand for every state's
    base = Fraction(0)  # a constant in every cost adds this to gains, or values; they leave it out

    def __init__(self, model: Model) -> None:
        self.model = model
        self._lines: dict[tuple[str | Derived, bool], Lines] = {}
        self._ranks: dict[str, Ints] = {}
        self.last_plane: dict[Any, Any] = {}
        self.undecided: dict[str, None] = {}  # the statements for which floats were too coarse

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()  # a cache: it does not travel with the solution that holds it

    def quantity(self, along: str | Derived) -> Quantity:
        return Quantity.of(self.model.states, along)

    def ranks(self, variable: str) -> Ints:
        """Numbers from 0 that are equal where the variable's values are."""
        if variable not in self._ranks:
            self._ranks[variable] = joint_codes(self.model.states, [variable]).astype(np.int32)
        return self._ranks[variable]

    def lines(self, along: str | Derived, increasing: bool = True) -> Lines:
        if (along, increasing) not in self._lines:
            if self.model.n_states * len(self._lines) > 2e7:
                self._lines.clear()
            found = self.quantity(along).lines() if increasing else self.lines(along).reversed()
            self._lines[along, increasing] = found
        return self._lines[along, increasing]

    @property
    def average(self) -> bool:
        return self.criterion.answer == "gain"

    @property
    def stationary(self) -> bool:
        return self.criterion.horizon is None

    @property
    def scale(self) -> Fraction:
        """From these numbers to the user's sign, and from uniformised steps to time."""
        clock = self.model.clock
        return self.model.sign / short_fraction(clock.rate if clock and clock.real_time else 1)

    def as_given(self, x: float) -> Number:
        """A value, or a difference of values, as the user would have it."""
        return self.scale * (to_fraction(to_rational(x)) if self.exact else x)

    @property
    def remark(self) -> str:
        if self.stationary:
            return ""
        return f"This is of stage {self.criterion.stage}; the result's .at(t) gives the others."

    @property
    def who(self) -> str:
        return "Some optimal policy" if self.optimal else "The policy"

    @property
    def values_name(self) -> str:
        whose = "optimal" if self.optimal else "policy's"
        return f"The {whose} {'relative ' * self.average}value"

    @cached_property
    def unit(self) -> float:
        """The size of the finest comparisons that matter."""
        return cost_step(self.model)

    def rational(self, seconds: float) -> Any:
        """The same numbers in rationals, if that takes no more than about so many seconds' work."""
        if not self._affordable(SEARCH_EXACT if current_effort() is Effort.SEARCH else EXACT):
            return None
        if self._rational is None and seconds > self._tried:
            self._tried = seconds
            with suppress(TooLargeError), allowance(seconds):
                self._rational = self._in_rationals()
        return self._rational

    @property
    def enclosed(self) -> Numbers | None:
        """The same numbers from ball arithmetic, if it applies and is affordable."""
        return None

    def _affordable(self, limit: int) -> bool:
        model = self.model
        if model.n_states > limit:
            return False
        size = model.flat_bytes() / 40 if isinstance(model, Coupled) else model.n_transitions
        return size <= EXACT_OUTCOMES * limit / EXACT + 20_000

    def _in_rationals(self) -> Numbers | None:
        return None

    def action_values(self, at: Ints) -> tuple[list[np.ndarray], Mask]:
        """A (states, actions) table for each level, and which actions are allowed."""
        raise NotImplementedError

    def reading_all(self) -> AbstractContextManager[None]:
        """Announces that every action value is about to be read, in no useful order."""
        return nullcontext()

    def errors(self, level: int, at: Ints) -> np.ndarray:
        """Bounds on the errors of a level in these states."""
        return np.zeros(len(at), dtype=np.int64)

    def action_errors(self, level: int, at: Ints) -> np.ndarray:
        """The same for a table of `action_values`."""
        return np.zeros((len(at), self.model.n_actions), dtype=np.int64)

    def sizes(self, at: Ints) -> Vector:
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
            q[0, actions & allowed[0]].min() - q[0, self.sets.at(state)].min() for q in levels
        )
        compared = [*np.flatnonzero(actions & allowed[0]), *self.sets.at(state)]
        noise = self.action_errors(0, np.array([state]))[0, compared].min().item() if lead else 0
        return float(lead[0] if lead and lead[0] > 2 * noise else loss)

    def visits(self, states: Sequence[int]) -> tuple[bool | None, str]:
        """Whether the policy ever visits one of the states, and a sentence that says so."""
        return None, ""

    reached: Any  # the states that the policy visits
    cap_warning: Any = None

    def far_from(self, base: Numbers) -> str | None:
        """Says so, if the answer at these caps is nowhere near where larger ones take `base`'s."""
        return None

    def larger(self, step: int) -> Numbers | None:
        """The numbers of the model with its caps raised by so many steps."""
        return None
