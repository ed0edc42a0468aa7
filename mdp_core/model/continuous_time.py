"""Continuous-time and semi-Markov models, reduced to discrete time by uniformisation."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from numbers import Real
from operator import methodcaller
from typing import Any, cast

import numpy as np

from mdp_core.model.build import Actions, explore, has_changeable
from mdp_core.model.clock import Clock
from mdp_core.model.cuts import Widening, reading_laws
from mdp_core.model.description import Described, Description, describing
from mdp_core.model.family import Origin
from mdp_core.model.mdp import MDP, Fractions
from mdp_core.model.mutable_states import on_copies
from mdp_core.model.sources import marked, written_in
from mdp_core.model.states import Action, InitialLike, State
from mdp_core.model.uniformisation import NOTHING, Rates, ratio
from mdp_core.runtime.display import Facts, listed, model_html
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.numbers import Cost, Number, Outcomes, as_fraction

Events = Callable[[Any, Any], Outcomes[Any]]
_Read = Callable[[Any], Any]  # how the user's numbers are taken: as they are, or as fractions
_USUAL, _SEQUENCES, _INFINITY = (float, int, np.float64), (tuple, list), math.inf
NO_STAGES = "A horizon counts stages, and a ContinuousTime model has none."


def require_discount_rate(rate: Number) -> Number:
    if not (isinstance(rate, Real) and 0 < float(rate) < math.inf):
        raise InputError(f"discount_rate is {rate}; give a positive number.")
    return cast(Number, rate)


class ContinuousTime:
    """A model written in rates.

    `events(state, action)` yields (rate, next state, cost paid when it happens), and
    `cost_rate(state, action)` is paid per unit of time. The rest is as in `build`.
    """

    is_joint = _has_durations = False
    origin: Origin | None = None
    _moves: tuple[Widening, ...] = ()  # of the cuts of the laws that it read

    def __init__(
        self,
        initial: InitialLike,
        actions: Actions,
        events: Events,
        cost_rate: Callable[[Any, Any], Cost] = lambda state, action: 0,
        *,
        states: Iterable[State] = (),
        rewards: bool = False,
    ) -> None:
        if keep := describing.get():
            own = Description(initial, actions, events, states, rewards, cost_rate)
            self.description = keep(own)
            return
        self._initial, self._states, self._rewards = initial, list(states), rewards
        self._actions = actions if callable(actions) or isinstance(actions, str) else list(actions)
        self._events, self._cost_rate = events, cost_rate
        marked(self, written_in(events))
        with reading_laws() as read:
            self._rates, self._moves = self._explored(_as_given), read.moves
        self._average = self._rates.uniformised(1)  # which also checks the model
        self.states, self.actions = self._average.states, self._average.actions
        self.n_states, self.sign = self._average.n_states, self._average.sign
        self.rate: Number = self._rates.fastest
        """The uniformisation rate: the greatest total rate of any state and action."""

    def _explored(self, read: _Read) -> Rates:
        events, cost_rate = self._events, self._cost_rate
        starts = self._initial if isinstance(self._initial, Mapping) else [self._initial]
        if has_changeable([*starts, *self._states]):
            events = on_copies(events)
        fields = _DURATIONS if self._has_durations else _RATES
        if read is not _as_given:
            events, cost_rate = _reading(events, cost_rate, fields, read)
        step = _with_mean(events) if self._has_durations else _with_total(events, cost_rate)
        found, start = explore(self._initial, self._actions, step, self._states, self._rewards)
        return Rates.of(found, start, self._rewards, self._has_durations)

    def _exact_rate(self) -> Fraction:
        return sum(map(as_fraction, self._rates.moves(self._rates.fastest_row))) or Fraction(1)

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
        require_discount_rate(discount_rate)
        model = self._uniformised(lambda rate, read: ratio(1, rate + read(discount_rate)))
        rate = self._exact_rate()
        model.clock = Clock(self.rate, rate / (rate + as_fraction(discount_rate)))
        factor = ratio(self.rate, self.rate + discount_rate)
        return self._remembered(model, "in_steps", "discounted", discount_rate), factor

    def in_total(self) -> MDP:
        """The MDP whose total cost until a goal is this model's, for `solve_until`."""
        return self._remembered(self._uniformised(lambda rate, read: ratio(1, rate)), "in_total")

    def in_steps(self, criterion: str, discount_rate: Number | None = None) -> MDP:
        """The MDP that answers for this model under the criterion of that name."""
        if discount_rate is not None and criterion == "discounted":
            return self.discounted(discount_rate)[0]
        if criterion == "horizon":
            raise InputError(
                f"{NO_STAGES} Use a discount or a goal; or uniformise() it, and count its steps."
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

        factor = scale(self.rate, _as_given)
        rounded = self._average if factor == 1 else self._rates.uniformised(factor)

        def exact() -> MDP:
            with reading_laws(self._moves):  # the family's call is over
                rates = self._explored(as_fraction)
            if len(rates.means) == len(self._rates.means):  # rounding must not change the clock
                rates.fastest_row = self._rates.fastest_row
            return rates.uniformised(scale(rates.fastest, as_fraction))

        return replace(rounded, typed=_InFractions(exact, rounded), clock=Clock(self.rate))

    @property
    def fingerprint(self) -> str:
        return self._average.fingerprint

    @property
    def parts(self) -> tuple[str, ...]:
        return self._average.parts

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

    _has_durations = True

    def __init__(
        self,
        initial: InitialLike,
        actions: Actions,
        step: Callable[[Any, Any], Iterable[tuple[Number, Any, Cost, Number]]],
        *,
        states: Iterable[State] = (),
        rewards: bool = False,
    ) -> None:
        if describing.get():
            raise InputError("a SemiMarkov model has no discounted value to reason about")
        super().__init__(initial, actions, cast(Events, step), states=states, rewards=rewards)

    def uniformise(self) -> MDP:
        model, rates = super().uniformise(), self._rates
        rows = model.row(rates.pairs.state, rates.pairs.action)
        durations, instant = np.empty(len(rows)), None
        durations[rows] = rates.lasting
        if rates.instant is not None:
            instant = np.empty(len(rows), dtype=bool)
            instant[rows] = rates.instant
        model.clock = Clock(self.rate, durations=durations, instant=instant)
        return model

    def discounted(self, discount_rate: Number) -> tuple[MDP, Number]:
        raise InputError(
            "Discounting depends on the law of each duration, and a SemiMarkov model has only "
            "their means. If they are exponential, use ContinuousTime."
        )

    def in_total(self) -> MDP:
        """The MDP with a step for each decision: durations do not matter to a total."""
        return self._remembered(self._rates.by_decision(), "in_total")

    def in_steps(self, criterion: str, discount_rate: Number | None = None) -> MDP:
        if discount_rate is not None:
            return self.discounted(discount_rate)[0]
        return self.in_total() if criterion == "horizon" else super().in_steps(criterion)


class _InFractions:
    """The model made again from its numbers as typed, so that 0.3 / 1.7 is 3/17."""

    def __init__(self, made: Callable[[], MDP], rounded: MDP):
        self.made, self.rounded = made, rounded

    def __reduce__(self) -> Any:  # the user's functions need not travel with the model
        return getattr, (self.rounded, "rational")

    def __call__(self) -> Fractions:
        try:
            exact = self.made()
        except (InputError, TypeError):
            return self.rounded.rational()
        p, q = exact.transitions, self.rounded.transitions
        same = np.array_equal(p.indptr, q.indptr) and np.array_equal(p.indices, q.indices)
        return (exact if same else self.rounded).rational()


def _as_given(number: Number) -> Number:
    return number


def _place(state: State, action: Action) -> str:
    return f"In {state!r}, action {action!r}:"


_RATES = "rate", "next state", "cost"
_DURATIONS = "probability", "next state", "cost", "duration"


def _with_total(events: Events, cost_rate: Callable[[Any, Any], Cost]) -> Events:
    """The events, and then the closing line that `Rates` asks for."""

    def step(state: State, action: Action) -> Outcomes[Any]:
        rates = []
        for item in events(state, action) or ():
            if type(item) not in _SEQUENCES or len(item) != 3:
                item = _checked(item, _RATES, state, action)
            if type(rate := item[0]) not in _USUAL or not 0 <= rate < _INFINITY:
                item = _checked(item, _RATES, state, action)
            rates.append(item[0])
            yield item
        yield sum(rates) or NOTHING, state, cost_rate(state, action)

    return step


def _with_mean(outcomes: Callable[[Any, Any], Any]) -> Events:
    """The outcomes less their durations, and then the closing line that `Rates` asks for."""

    def step(state: State, action: Action) -> Outcomes[Any]:
        chances, times = [], []
        for item in outcomes(state, action) or ():
            if type(item) not in _SEQUENCES or len(item) != 4:
                item = _checked(item, _DURATIONS, state, action)
            chance, target, cost, time = item
            usual = type(chance) in _USUAL and type(time) in _USUAL
            if not (usual and 0 <= chance < _INFINITY and 0 <= time < _INFINITY):
                chance, target, cost, time = _checked(item, _DURATIONS, state, action)
            chances.append(chance)
            times.append(chance * time)
            yield chance, target, cost
        if abs((total := sum(chances)) - 1) > 1e-9:
            raise ModelError(
                f"{_place(state, action)} probabilities sum to {float(total):.12g}, not 1."
            )
        mean = sum(times)
        yield (mean, state, sum([p / mean for p in chances])) if mean else (NOTHING, state, 0)

    return step


def _reading(events: Any, cost_rate: Any, fields: tuple[str, ...], read: _Read) -> tuple[Any, Any]:
    def outcomes(state: Any, action: Any) -> Iterable[Any]:
        for item in events(state, action) or ():
            size, target, cost, *duration = _checked(item, fields, state, action)
            yield read(size), target, _read_cost(cost, read), *map(read, duration)

    return outcomes, lambda state, action: _read_cost(cost_rate(state, action), read)


def _read_cost(cost: object, read: _Read) -> Any:
    if isinstance(cost, Mapping):
        return {name: _read_cost(value, read) for name, value in cost.items()}
    return read(cost[()] if isinstance(cost, np.ndarray) else cost)


def _checked(item: object, fields: tuple[str, ...], state: State, action: Action) -> Any:
    """What the user's function has yielded, held against the `fields` it should have."""
    if not isinstance(item, _SEQUENCES) or len(item) != len(fields):
        raise ModelError(
            f"{_place(state, action)} expected ({', '.join(fields)}), and got {item!r}."
        )
    size, target, cost, *duration = item
    numbers = []
    for field, value in zip((fields[0], *fields[3:]), (size, *duration), strict=True):
        if not (isinstance(value, Real) and 0 <= float(value) < _INFINITY):
            raise ModelError(
                f"{_place(state, action)} the {field} is {value!r}; give a finite number, "
                "0 or more."
            )
        numbers.append(value.item() if isinstance(value, np.generic) else value)
    return numbers[0], target, cost, *numbers[1:]
