"""Continuous-time and semi-Markov models, reduced to discrete time by uniformisation.

Puterman, Markov Decision Processes, Sections 11.4 and 11.5.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from numbers import Real
from typing import Any, cast

from mdp_core.base.errors import InputError, ModelError
from mdp_core.base.numbers import Cost, Number, Outcomes
from mdp_core.model.build import Actions, build
from mdp_core.model.description import Described, Description, describing
from mdp_core.model.mdp import MDP

Events = Callable[[Any, Any], Outcomes[Any]]


class ContinuousTime:
    """A model written in rates.

    `events(state, action)` yields (rate, next state, cost paid when it happens), and
    `cost_rate(state, action)` is paid per unit of time. The rest is as in `build`.
    """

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
            self.description = keep(
                Description(initial, actions, events, states, rewards, cost_rate)
            )
            return
        self._initial, self._states, self._rewards = initial, list(states), rewards
        self._actions = actions if callable(actions) or isinstance(actions, str) else list(actions)
        self._events, self._cost_rate = events, cost_rate
        fastest: Any = 0

        def explore(state: Any, action: Any) -> Outcomes[Any]:
            nonlocal fastest
            moves = self._moves(state, action)
            fastest = max(fastest, sum(rate for rate, _, _ in moves))
            targets = [target for _, target, _ in moves] or [state]
            return [(1 / len(targets), target, 0) for target in targets]

        self._build(explore)
        self.rate: Number = fastest or 1
        """The uniformisation rate: the greatest total rate of any state and action."""

    def uniformise(self) -> MDP:
        """The MDP whose gain is the average cost per unit of time.

        Its stationary distribution gives shares of time. Its bias is `rate` times the true one.
        """
        return cast(MDP, Described(self.description)) if describing.get() else self._uniformised(1)

    def discounted(self, discount_rate: Number) -> tuple[MDP, Number]:
        """An MDP and the discount to solve it with, for costs that shrink as exp(−rate × time)."""
        if not 0 < discount_rate < math.inf:
            raise InputError(f"discount_rate is {discount_rate}; give a positive number.")
        total = self.rate + discount_rate
        return self._uniformised(_ratio(1, total)), _ratio(self.rate, total)

    def in_total(self) -> MDP:
        """The MDP whose total cost until a goal is this model's, for `solve_until`."""
        return self._uniformised(_ratio(1, self.rate))

    def _uniformised(self, scale: Number) -> MDP:
        def step(state: Any, action: Any) -> Outcomes[Any]:
            moves = self._moves(state, action)
            charges = [(1, self._cost_rate(state, action)), *((r, c) for r, _, c in moves)]
            cost = _weighted_sum((scale * weight, charge) for weight, charge in charges)
            for rate, target, _ in moves:
                yield _ratio(rate, self.rate), target, cost
            yield 1 - _ratio(sum(rate for rate, _, _ in moves), self.rate), state, cost

        return self._build(step)

    def _build(self, step: Events) -> MDP:
        return build(self._initial, self._actions, step, states=self._states, rewards=self._rewards)

    def _moves(self, state: Any, action: Any) -> list[tuple[Any, Any, Any]]:
        moves = _tuples(self._events, state, action, ("rate", "next state", "cost"))
        return [move for move in moves if move[0] != 0]


class SemiMarkov(ContinuousTime):
    """A model whose steps take time. `step` yields (probability, next state, cost, duration).

    The cost covers the whole step, and the duration is its mean. Means decide the average and the
    total cost, but not the discounted one.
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

        def events(state: Any, action: Any) -> Outcomes[Any]:
            outcomes = _tuples(
                step, state, action, ("probability", "next state", "cost", "duration")
            )
            place = f"In {state!r}, action {action!r}:"
            total = sum(outcome[0] for outcome in outcomes)
            if abs(total - 1) > 1e-9:
                raise ModelError(f"{place} probabilities sum to {float(total):.12g}, not 1.")
            mean = sum(chance * duration for chance, _, _, duration in outcomes)
            if mean == 0:
                raise ModelError(f"{place} the step takes no time. Merge it with the next one.")
            return [(_ratio(chance, mean), target, cost) for chance, target, cost, _ in outcomes]

        super().__init__(initial, actions, events, states=states, rewards=rewards)

    def discounted(self, discount_rate: Number) -> tuple[MDP, Number]:
        raise InputError(
            "Discounting depends on the law of each duration, and a SemiMarkov model has only "
            "their means. If they are exponential, use ContinuousTime."
        )


def _tuples(function: Any, state: Any, action: Any, fields: tuple[str, ...]) -> list[Any]:
    """What the user's function yields, checked against the `fields` it should have."""
    place = f"In {state!r}, action {action!r}:"
    items = list(function(state, action) or ())
    for item in items:
        if not isinstance(item, tuple | list) or len(item) != len(fields):
            raise ModelError(f"{place} expected ({', '.join(fields)}), and got {item!r}.")
        for field, value in zip(fields, item, strict=True):
            is_size = field not in ("next state", "cost")
            if is_size and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise ModelError(
                    f"{place} the {field} is {value!r}; give a finite number, 0 or more."
                )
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
