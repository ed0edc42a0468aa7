"""Continuous-time and semi-Markov models, reduced to discrete time by uniformisation.

Puterman, Markov Decision Processes, Sections 11.4 and 11.5.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from numbers import Real
from operator import methodcaller
from typing import Any, cast

import numpy as np

from mdp_core.base.display import Facts, listed, model_html
from mdp_core.base.errors import InputError, ModelError
from mdp_core.base.numbers import EPS, Cost, Number, Outcomes, as_fraction
from mdp_core.model.build import Actions, build
from mdp_core.model.changeable import is_changeable, on_copies
from mdp_core.model.clock import Clock
from mdp_core.model.description import Described, Description, describing
from mdp_core.model.family import Origin
from mdp_core.model.mdp import MDP, Fractions

Events = Callable[[Any, Any], Outcomes[Any]]
_Read = Callable[[Any], Any]  # how the user's numbers are taken: as they are, or as fractions
INSTANT_DIGITS = 12  # a step of no duration stands in with one this far below the shortest other


class ContinuousTime:
    """A model written in rates.

    `events(state, action)` yields (rate, next state, cost paid when it happens), and
    `cost_rate(state, action)` is paid per unit of time. The rest is as in `build`.
    """

    is_joint = False
    origin: Origin | None = None

    def __init__(
        self,
        initial: Any,
        actions: Actions,
        events: Events,
        cost_rate: Callable[[Any, Any], Cost] = lambda state, action: 0,
        *,
        states: Iterable[Any] = (),
        rewards: bool = False,
    ) -> None:
        if keep := describing.get():
            own = Description(initial, actions, events, states, rewards, cost_rate)
            self.description = keep(own)
            return
        self._initial, self._states, self._rewards = initial, list(states), rewards
        self._actions = actions if callable(actions) or isinstance(actions, str) else list(actions)
        self._events, self._cost_rate = events, cost_rate
        self._fastest: tuple[Any, ...] = (0, None, None)  # a total rate, its state and its action
        skeleton = self._build(self._explore)
        self.states, self.actions = skeleton.states, skeleton.actions
        self.n_states, self.sign = skeleton.n_states, skeleton.sign
        self.rate: Number = self._greatest_rate(_as_given)
        """The uniformisation rate: the greatest total rate of any state and action."""

    def _explore(self, state: Any, action: Any) -> Outcomes[Any]:
        moves = self._moves(state, action, _as_given)
        if (total := sum(rate for rate, _, _ in moves)) > self._fastest[0]:
            self._fastest = total, state, action
        targets = [target for _, target, _ in moves] or [state]
        return [(1 / len(targets), target, 0) for target in targets]

    def _greatest_rate(self, read: _Read) -> Number:
        total, *pair = self._fastest
        return sum(rate for rate, _, _ in self._moves(pair[0], pair[1], read)) if total else 1

    def uniformise(self) -> MDP:
        """The MDP whose gain is the average cost per unit of time.

        Its stationary distribution gives shares of time. Its bias is `rate` times the true one.
        """
        if describing.get():
            return cast(MDP, Described(self.description))
        return self._remembered(self._uniformised(lambda rate, read: 1), "uniformise")

    def discounted(self, discount_rate: Number) -> tuple[MDP, Number]:
        """An MDP and the discount to solve it with, for costs that shrink as exp(−rate × time)."""
        if describing.get():  # what is proved of the model holds at every discount rate
            return self.uniformise(), math.nan
        if not (isinstance(discount_rate, Real) and 0 < float(discount_rate) < math.inf):
            raise InputError(f"discount_rate is {discount_rate}; give a positive number.")
        model = self._uniformised(lambda rate, read: _ratio(1, rate + read(discount_rate)))
        rate = as_fraction(self._greatest_rate(as_fraction))
        model.clock = Clock(self.rate, rate / (rate + as_fraction(discount_rate)))
        factor = _ratio(self.rate, self.rate + discount_rate)
        return self._remembered(model, "in_steps", "discounted", discount_rate), factor

    def in_total(self) -> MDP:
        """The MDP whose total cost until a goal is this model's, for `solve_until`."""
        return self._remembered(self._uniformised(lambda rate, read: _ratio(1, rate)), "in_total")

    def in_steps(self, criterion: str, discount_rate: Number | None = None) -> MDP:
        """The MDP that answers for this model under the criterion of that name."""
        if discount_rate is not None and criterion == "discounted":
            return self.discounted(discount_rate)[0]
        if criterion == "horizon":
            raise InputError(
                "A horizon counts stages, and a ContinuousTime model has none. Use a discount or "
                "a goal; or uniformise() it, and count its steps."
            )
        if criterion != "average":
            return self.in_total()
        model = self.uniformise()
        model.clock = model.clock and replace(model.clock, real_time=True)
        return model

    def _remembered(self, model: MDP, method: str, *arguments: Any) -> MDP:
        if self.origin is not None:
            model.origin = replace(self.origin, then=methodcaller(method, *arguments))
        return model

    def _uniformised(self, scale: Callable[[Any, _Read], Number]) -> MDP:
        """With each step costing `scale` times the cost per unit of time."""

        def made(read: _Read) -> MDP:
            fastest = self.rate if read is _as_given else self._greatest_rate(read)
            factor = scale(fastest, read)

            def step(state: Any, action: Any) -> Outcomes[Any]:
                moves = self._moves(state, action, read)
                paid = _read_cost(self._cost_rate(state, action), read)
                charges = [(1, paid), *((rate, charge) for rate, _, charge in moves)]
                cost = _weighted_sum((factor * weight, charge) for weight, charge in charges)
                for rate, target, _ in moves:
                    yield _ratio(rate, fastest), target, cost
                stay = 1 - _ratio(sum(rate for rate, _, _ in moves), fastest)
                yield stay if stay > 4 * EPS else 0, state, cost  # less is only rounding

            return self._build(step)

        model = made(_as_given)
        model.typed, model.clock = _InFractions(made, replace(model)), Clock(self.rate)
        return model

    def _build(self, step: Events) -> MDP:
        return build(self._initial, self._actions, step, states=self._states, rewards=self._rewards)

    def _moves(self, state: Any, action: Any, read: _Read) -> list[tuple[Any, Any, Any]]:
        moves = _tuples(self._events, state, action, ("rate", "next state", "cost"), read)
        return [move for move in moves if move[0] != 0]

    @property
    def fingerprint(self) -> str:
        return self.uniformise().fingerprint

    @property
    def parts(self) -> tuple[str, ...]:
        return self.uniformise().parts

    def outline(self) -> Facts:
        return [("actions", listed(self.actions))]

    def _repr_html_(self) -> str:
        return model_html(self)

    def __repr__(self) -> str:
        variables = ", ".join(self.states.variables)
        return f"<{type(self).__name__}: {self.n_states:,} states ({variables})>"


class SemiMarkov(ContinuousTime):
    """A model whose steps take time. `step` yields (probability, next state, cost, duration).

    The cost covers the whole step, and the duration is its mean. Means decide the average and the
    total cost, but not the discounted one. A step may take no time, if time passes in others.
    """

    def __init__(
        self,
        initial: Any,
        actions: Actions,
        step: Callable[[Any, Any], Iterable[tuple[Number, Any, Cost, Number]]],
        *,
        states: Iterable[Any] = (),
        rewards: bool = False,
    ) -> None:
        if describing.get():
            raise InputError("a SemiMarkov model has no discounted value to reason about")
        self._step = step
        self._shortest: Number = math.inf
        self._durations: dict[tuple[Any, Any], float] = {}
        self._instant: tuple[Any, Any] | None = None
        events: Any = step  # only `_outcomes` reads it
        super().__init__(initial, actions, events, states=states, rewards=rewards)
        if self._instant and self._shortest == math.inf:
            raise ModelError(
                f"{_place(*self._instant)} the step takes no time, and nor does any other. "
                "Give some step a duration."
            )

    def _explore(self, state: Any, action: Any) -> Outcomes[Any]:
        outcomes, mean = self._outcomes(state, action, _as_given)
        self._durations[state, action] = float(mean)
        if not mean:
            self._instant = self._instant or (state, action)
        elif mean < self._shortest:
            self._shortest, self._fastest = mean, (1, state, action)
        return [(chance, target, 0) for chance, target, _ in outcomes]

    def _outcomes(self, state: Any, action: Any, read: _Read) -> tuple[list[Any], Number]:
        """(probability, next state, cost) triples, and the mean duration."""
        fields = "probability", "next state", "cost", "duration"
        outcomes = _tuples(self._step, state, action, fields, read)
        if abs((total := sum(outcome[0] for outcome in outcomes)) - 1) > 1e-9:
            raise ModelError(
                f"{_place(state, action)} probabilities sum to {float(total):.12g}, not 1."
            )
        mean = sum(chance * duration for chance, _, _, duration in outcomes)
        return [outcome[:3] for outcome in outcomes if outcome[0] != 0], mean

    @property
    def _moment(self) -> Fraction:
        return Fraction(10) ** (math.floor(math.log10(self._shortest)) - INSTANT_DIGITS)

    def _greatest_rate(self, read: _Read) -> Number:
        if self._instant and self._shortest < math.inf:
            return 1 / self._moment
        return super()._greatest_rate(read)

    def _moves(self, state: Any, action: Any, read: _Read) -> list[tuple[Any, Any, Any]]:
        outcomes, mean = self._outcomes(state, action, read)
        mean = mean or self._moment
        return [(_ratio(chance, mean), target, cost) for chance, target, cost in outcomes]

    def uniformise(self) -> MDP:
        model = super().uniformise()
        states, actions = list(model.states), model.actions
        rows = zip(model.row_state.tolist(), model.row_action.tolist(), strict=True)
        durations = np.array([self._durations[states[s], actions[a]] for s, a in rows])
        instant = durations == 0 if self._instant else None
        durations[durations == 0] = self._moment
        model.clock = Clock(self.rate, durations=durations, instant=instant)
        return model

    def discounted(self, discount_rate: Number) -> tuple[MDP, Number]:
        raise InputError(
            "Discounting depends on the law of each duration, and a SemiMarkov model has only "
            "their means. If they are exponential, use ContinuousTime."
        )

    def in_total(self) -> MDP:
        """The MDP with a step for each decision: durations do not matter to a total."""
        model = self._build(lambda state, action: self._outcomes(state, action, _as_given)[0])
        return self._remembered(model, "in_total")

    def in_steps(self, criterion: str, discount_rate: Number | None = None) -> MDP:
        if discount_rate is not None:
            return self.discounted(discount_rate)[0]
        return self.in_total() if criterion == "horizon" else super().in_steps(criterion)


class _InFractions:
    """The model made again from its numbers as typed, so that 0.3 / 1.7 is 3/17."""

    def __init__(self, made: Callable[[_Read], MDP], rounded: MDP):
        self.made, self.rounded = made, rounded

    def __reduce__(self) -> Any:  # the user's functions need not travel with the model
        return getattr, (self.rounded, "rational")

    def __call__(self) -> Fractions:
        try:
            exact = self.made(as_fraction)
        except (InputError, TypeError):
            return self.rounded.rational()
        p, q = exact.transitions, self.rounded.transitions
        same = np.array_equal(p.indptr, q.indptr) and np.array_equal(p.indices, q.indices)
        return (exact if same else self.rounded).rational()


def _as_given(number: Any) -> Any:
    return number


def _place(state: Any, action: Any) -> str:
    return f"In {state!r}, action {action!r}:"


def _read_cost(cost: Any, read: _Read) -> Any:
    """A copy too: the user's function may go on to change what it has yielded."""
    if isinstance(cost, Mapping):
        return {name: _read_cost(value, read) for name, value in cost.items()}
    return read(cost[()] if isinstance(cost, np.ndarray) else cost)


def _tuples(
    function: Any, state: Any, action: Any, fields: tuple[str, ...], read: _Read
) -> list[Any]:
    """What the user's function yields, checked against the `fields` it should have."""
    items = []
    for item in (on_copies(function) if is_changeable(state) else function)(state, action) or ():
        if not isinstance(item, tuple | list) or len(item) != len(fields):
            raise ModelError(
                f"{_place(state, action)} expected ({', '.join(fields)}), and got {item!r}."
            )
        size, target, cost, *duration = item
        for field, value in zip((fields[0], *fields[3:]), (size, *duration), strict=True):
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise ModelError(
                    f"{_place(state, action)} the {field} is {value!r}; give a finite number, "
                    "0 or more."
                )
        items.append((read(size), target, _read_cost(cost, read), *map(read, duration)))
    return items


def _ratio(above: Any, below: Any) -> Number:
    """Whole numbers divide exactly, so that exact mode sees the true model."""
    both_whole = isinstance(above, int) and isinstance(below, int)
    return Fraction(above, below) if both_whole else above / below


def _weighted_sum(terms: Iterable[tuple[Any, Cost]]) -> Cost:
    plain: Any = 0
    parts: dict[str, Any] = defaultdict(int)
    for weight, cost in terms:
        if isinstance(cost, Mapping):
            for name, value in cost.items():
                parts[name] += weight * value
        else:
            plain += weight * cost
    if parts and plain:
        parts["other"] += plain
    return dict(parts) or plain
