"""A state that all components see, such as a channel or a battery, and arms that move on it."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdp_core.model.description import Description
from mdp_core.model.family import Origin
from mdp_core.model.states import Column, State, StateSpace
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints


@dataclass(frozen=True, eq=False)
class Shared:
    """A state that all components of a `Coupled` model see, such as a channel or a battery.

    `step(value, used)` gives (probability, next value), where `used` has each budget's use in this
    step. `name` is what a plain value is called among the state variables.
    """

    initial: Any
    step: Callable[[Any, tuple[Any, ...]], Iterable[tuple[Any, Any]]]
    name: str = field(default="shared", kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.step):
            raise InputError("Shared takes its first value, and a function of (value, used).")


class Conditional:
    """An arm whose step takes the shared value. `Coupled` finds its states, since the budgets
    decide which values there are."""

    origin: Origin | None = None

    def __init__(self, written: Description, given: Shared):
        if not isinstance(given, Shared):
            raise InputError(f"given is {given!r:.80}; give a Shared(initial, step).")
        if isinstance(written.actions, str):
            raise InputError(f"actions is the text {written.actions!r}; give a list.")
        if not takes(written.step, 3):
            raise InputError("With given=, step takes (state, action, shared value).")
        self.written, self.given = written.frozen(), given  # it is explored later, outside a loop
        self.states = list(written.states)
        self._offers_by_value = callable(written.actions) and _needs(written.actions, 2)

    @property
    def roots(self) -> list[Any]:
        initial = self.written.initial
        return [*(initial if isinstance(initial, Mapping) else [initial]), *self.states]

    def offered(self, state: State, value: object) -> tuple[Any, ...]:
        if self._offers_by_value:
            return tuple(self.written.actions(state, value))
        return self.written.offered(state)

    def __repr__(self) -> str:
        return f"<An arm that moves on the {self.given.name} value; put it in a Coupled>"


def takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # some built-ins have no signature
        pass
    return True


def _needs(function: Callable[..., Any], count: int) -> bool:
    return takes(function, count) and not takes(function, count - 1)


class GivenStates(StateSpace):
    """Pairs of an arm's `own` state and a shared value, value by value."""

    def __init__(self, own: StateSpace, values: StateSpace):
        self.own, self.values, self.size = own, values, own.size * values.size

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.own.variables, *self.values.variables)))

    def _label(self, number: int) -> Any:
        value, own = divmod(number, self.own.size)
        return self.own[own], self.values[value]

    def _find(self, state: State) -> int | None:
        if not isinstance(state, tuple | list) or len(state) != 2:
            return None
        own, value = self.own._find(state[0]), self.values._find(state[1])
        return None if own is None or value is None else value * self.own.size + own

    def _column(self, name: str, at: Ints | None) -> Column:
        value, own = np.divmod(np.arange(self.size) if at is None else at, self.own.size)
        if name in self.own.variables:
            return self.own.column(name, own)
        return self.values.column(name, value)

    def describe(self, number: int | np.integer[Any]) -> str:
        value, own = divmod(int(number), self.own.size)
        return f"{self.own.describe(own)}, at the shared value {self.values[value]!r}"
