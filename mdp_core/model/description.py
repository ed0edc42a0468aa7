"""A model as its author wrote it: `initial`, `actions` and `step`, in any kind of number."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import CellType, FunctionType
from typing import Any, NamedTuple

from mdp_core.model.budgets import Budget
from mdp_core.model.stand_ins import Interval
from mdp_core.model.states import Action, State
from mdp_core.runtime.context import setting
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.limits import suspended
from mdp_core.runtime.numbers import Number

Keeper = Callable[["Description"], "Description"]
describing: ContextVar[Keeper | None] = ContextVar("describing", default=None)
"""While this is set, builders explore nothing. What they return has only a `description`, which
they first pass through this function."""


@dataclass(frozen=True, eq=False)
class Description:
    """With a `cost_rate`, time is continuous and `step` yields rates."""

    initial: Any
    actions: Any
    step: Callable[[Any, Any], Any]
    states: Iterable[Any] = ()
    rewards: bool = False
    cost_rate: Callable[[Any, Any], Any] | None = None

    @property
    def timed(self) -> bool:
        return self.cost_rate is not None

    @property
    def starts(self) -> list[Any]:
        return list(self.initial) if isinstance(self.initial, Mapping) else [self.initial]

    def offered(self, state: State) -> tuple[Any, ...]:
        return tuple(self.choices(state))

    def choices(self, state: State) -> Any:
        """The same, but a range stays one, since it may be too long to list."""
        return _kept(self.actions(state) if callable(self.actions) else self.actions)

    def outcomes(self, state: State, action: Action) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
        """(probability or rate, next state, cost by part)."""
        for weight, target, cost in self.step(state, action) or ():
            yield weight, target, self._parts(cost)

    def running(self, state: State, action: Action) -> dict[str, Any]:
        """The cost per unit of time, by part."""
        return {} if self.cost_rate is None else self._parts(self.cost_rate(state, action))

    def _parts(self, cost: object) -> dict[str, Any]:
        if type(cost) not in (int, float) and isinstance(
            cost, Mapping
        ):  # the first test is quicker
            return dict(cost)
        return {"reward" if self.rewards else "cost": cost}

    def charged(self, paying: Sequence[Any], charge: Number) -> Description:
        """The same, with a charge for each step, or unit of time, under one of these actions."""

        def plus(cost: Mapping[str, Any], action: Any) -> dict[str, Any]:
            due = (-charge if self.rewards else charge) if action in paying else 0
            return {**cost, "charge": cost.get("charge", 0) + due}

        if self.timed:
            return replace(self, cost_rate=lambda s, a: plus(self.running(s, a), a))
        return replace(
            self, step=lambda s, a: [(p, t, plus(c, a)) for p, t, c in self.outcomes(s, a)]
        )

    def frozen(self) -> Description:
        """The same, safe from a loop that goes on to rebind what the functions close over."""
        actions = self.actions if callable(self.actions) else _kept(self.actions)
        done: dict[int, Any] = {}
        own = {"actions": actions, "step": self.step, "cost_rate": self.cost_rate}
        return replace(self, **{name: _frozen(value, done) for name, value in own.items()})

    def recorded(self, state: State, action: Action) -> Description:
        """What the functions give at this moment, as a builder would see it, for one row only."""
        try:
            offered = self.choices(state)
            outcomes = list(self.outcomes(state, action)) if action in offered else []
            running = self.running(state, action) if action in offered else {}
        except Exception:  # the state may be another component's
            return self.frozen()
        cost_rate = (lambda s, a: running) if self.timed else None
        return replace(self, actions=offered, step=lambda s, a: outcomes, cost_rate=cost_rate)

    @property
    def joint(self) -> Joint:
        return Joint((self,), (), coupled=False)


def _kept(actions: Any) -> Any:
    return actions if isinstance(actions, Interval) else tuple(actions)


def _frozen(function: object, done: dict[int, Any]) -> Any:
    if not isinstance(function, FunctionType) or not function.__closure__:
        return function
    if id(function) not in done:
        new = [cell for cell in function.__closure__ if id(cell) not in done]
        cells = tuple(done.setdefault(id(cell), CellType()) for cell in function.__closure__)
        copy = done[id(function)] = FunctionType(
            function.__code__, function.__globals__, None, function.__defaults__, cells
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        vars(copy).update(vars(function))
        for cell in new:
            with suppress(ValueError):  # not bound yet
                done[id(cell)].cell_contents = _frozen(cell.cell_contents, done)
    return done[id(function)]


class Joint(NamedTuple):
    """Components, and the budgets on their joint action."""

    components: tuple[Description, ...]
    budgets: tuple[Budget, ...]
    coupled: bool = True

    @property
    def joint(self) -> Joint:
        return self

    @property
    def form(self) -> Any:
        """All but the functions."""
        return [(c.timed, c.rewards) for c in self.components], self.budgets, self.coupled


class Described:
    """Stands for a model that was not built."""

    def __init__(self, description: Description | Joint):
        self.description = description

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"a model that is only described, and not built, has no {name!r}")


def description_of(model: object) -> Description | Joint:
    if (found := getattr(model, "description", None)) is None:
        raise InputError(
            "this needs a model that its family makes from a step function, with build, "
            "ContinuousTime or Coupled, each time that it is called"
        )
    return found


def coupling(components: Sequence[Any], budgets: Sequence[Budget], shared: object) -> Joint:
    if shared is not None or any(hasattr(part, "given") for part in components):
        raise InputError("a system with a shared state is not traced; write it as one model")
    parts = [description_of(part).joint for part in components]
    if not parts or any(part.coupled for part in parts):
        raise InputError("Coupled takes a list of one or more MDPs, then a list of budgets.")
    timed = [part.components[0].timed for part in parts]
    uniformised = any(isinstance(part, Described) for part in components)
    if len(parts) > 1 and any(timed) and (uniformised or not all(timed)):
        raise InputError("components in continuous time must all be ContinuousTime, as they are")
    return Joint(tuple(part.components[0] for part in parts), tuple(budgets))


def describe(
    function: Callable[..., Any], arguments: Mapping[str, Any], keep: Keeper = Description.frozen
) -> Joint:
    """Call a function that makes a model, and return what it would have been built from."""
    with setting(describing, keep), suspended():  # nothing is built, so nothing is too large
        return description_of(function(**arguments)).joint
