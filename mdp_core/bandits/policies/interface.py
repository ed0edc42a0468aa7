"""What a policy is, for those who write one and for the simulator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mdp_core.bandits.identical_arms import require_coupled
from mdp_core.model import Coupled, Ints, Model
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector


class Step(NamedTuple):
    """The next state, the cost (or reward), and anything else seen."""

    state: Any
    cost: float
    observation: Any = None


class Policy(ABC):
    """A policy that may remember, learn or randomise. A stationary one can be a plain function.

    Define `act(state)`, and optionally `reset(rng)` and `observe(state, action, step)`.
    """

    rng: np.random.Generator

    def reset(self, rng: np.random.Generator) -> None:
        """Start a run: forget the last one, and draw only from `rng`."""
        self.rng = rng

    @abstractmethod
    def act(self, state: Any) -> Any:
        """The action to take in `state`."""

    def observe(self, state: Any, action: Any, step: Step) -> None:  # noqa: B027
        """Learn from the slot just played."""

    def tabulate(self, model: Model) -> Any:
        """Action numbers by state, or a (states, actions) array of chances, if there are such."""
        raise NoTable(
            f"{type(self).__name__} may depend on the past, so it can only be simulated. "
            "Use simulate, or write the policy as a function of the state."
        )


class NoTable(InputError):
    """The policy cannot be written as a table of the states."""


class ArmPolicy(Policy):
    """A policy for a `Coupled` model that works on arrays of numbers, one entry for each arm.

    A state's number is its place in `arm.states`, and an action's its place in `arm.actions`.
    With a shared state, an arm's states are the pairs (own state, shared value).
    """

    _costs_paid: Vector

    def __init__(self, model: Coupled) -> None:
        require_coupled(model, type(self).__name__)
        self.model = model
        self.rng = np.random.default_rng(0)

    @abstractmethod
    def choose(self, states: Ints) -> Ints:
        """Each arm's action."""

    def learn(self, states: Ints, actions: Ints, next_states: Ints) -> None:
        """Learn from the slot just played."""

    def costs_paid(self) -> Vector:
        """In `learn`: what each arm paid, or earned, in that slot."""
        return self._costs_paid

    @property
    def _learns(self) -> bool:
        return getattr(self.learn, "__func__", None) is not ArmPolicy.learn

    def _told(self, states: Ints, actions: Ints, next_states: Ints) -> None:
        """With the costs that the policy's own model has."""
        if self._learns:
            pairs = zip(self.model.components, states[:, None], actions[:, None], strict=True)
            costs = np.concatenate([arm.pair_costs(s, a) for arm, s, a in pairs])
            self._costs_paid = self.model.sign * costs
            self.learn(states, actions, next_states)

    def _seeing(self, system: Coupled, points: Sequence[Ints]) -> ArmPolicy:
        """The policy on a larger system, in which arm k's state s looks like `points[k][s]`."""
        return _Seeing(system, self, points)

    def _lines(self, points: Sequence[Ints], arms: Iterable[int]) -> list[Ints]:
        """Those arms' points, at each shared value in turn."""
        values = np.arange(self.model.n_values)[:, None]
        return [(values * self.model.shape[k] + points[k]).ravel() for k in arms]

    def _numbers(self, state: Any) -> Ints:
        arms, shared = self.model.components, self.model.shared is not None
        if not isinstance(state, tuple | list) or len(state) != len(arms) + shared:
            raise InputError(
                f"A joint state has one entry for each of {len(arms)} arms"
                f"{', and then the shared value' * shared}: {state!r}."
            )
        state = [(own, state[-1]) for own in state[:-1]] if shared else state
        return np.array([arm.states.index(own) for arm, own in zip(arms, state, strict=True)])

    def act(self, state: Any) -> Any:
        actions = self.choose(self._numbers(state))
        return tuple(arm.actions[a] for arm, a in zip(self.model.components, actions, strict=True))

    def observe(self, state: Any, action: Any, step: Step) -> None:
        if self._learns:
            pairs = zip(self.model.components, action, strict=True)
            actions = np.array([arm.action_number(own) for arm, own in pairs])
            self._told(self._numbers(state), actions, self._numbers(step.state))

    def require_fit(self, model: Model) -> None:
        """Refuse a model other than the policy's own, unless its states and actions agree."""

        def outline(own: Coupled) -> list[Any]:
            arms = [(list(arm.states), list(arm.actions)) for arm in own.components]
            return [own.budgets, arms, [arm.row_action.tobytes() for arm in own.components]]

        if model is self.model:
            return
        if not isinstance(model, Coupled) or outline(model) != outline(self.model):
            raise InputError(
                f"This policy was made for {self.model!r}, whose states, actions or budgets are "
                f"not those of {model!r}. Make it again for this model."
            )


class _Seeing(ArmPolicy):
    def __init__(self, system: Coupled, policy: ArmPolicy, points: Sequence[Ints]) -> None:
        super().__init__(system)
        lines = policy._lines(points, range(len(system.components)))
        self.policy, self.seen = policy, np.concatenate(lines)
        self.offset = np.cumsum([0, *map(len, lines[:-1])])

    def reset(self, rng: np.random.Generator) -> None:
        self.rng = self.policy.rng = rng
        self.policy.reset(rng)

    def choose(self, states: Ints) -> Ints:
        return self.policy.choose(self.seen[self.offset + states])

    def learn(self, states: Ints, actions: Ints, next_states: Ints) -> None:
        before, after = (self.seen[self.offset + own] for own in (states, next_states))
        self.policy._told(before, actions, after)
