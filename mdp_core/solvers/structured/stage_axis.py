"""The stages of a horizon side by side, so that a check or a plot can run along `stage`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, Self, cast

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model import Ints, Mask, Model, StateSpace, Vector, require_memory
from mdp_core.model.mdp import PolicyArray, policy_entries
from mdp_core.model.states import Action, Column, State
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.criteria.finite_horizon import Horizon
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.solution import Solution

STAGE = "stage"


def names_stage(result: Evaluation, *names: object) -> bool:
    """Whether one of these names the stage of a horizon. A state variable so named comes first."""
    is_named = any(isinstance(name, str) and name == STAGE for name in names)
    is_horizon = result.criterion.horizon is not None
    return is_named and is_horizon and STAGE not in result.model.states.variables


@dataclass(frozen=True)
class AtStage:
    """A state at a stage. The state's variables are attributes too."""

    stage: int
    state: Any
    _space: StateSpace = field(compare=False, repr=False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self._space.variables:
            return getattr(object.__getattribute__(self, "state"), name)
        return self._space.column(name, [self._space.index(self.state)]).tolist()[0]


class StagedStates(StateSpace):
    """The states of each stage from `first` on, one stage after another."""

    def __init__(self, spaces: Sequence[StateSpace], first: int):
        self.spaces, self.first = spaces, first
        self.begins = np.cumsum([0, *(space.size for space in spaces)])
        self.size = int(self.begins[-1])

    @property
    def variables(self) -> tuple[str, ...]:
        return (STAGE, *self.spaces[0].variables)

    @cached_property
    def owners(self) -> dict[str, tuple[int, str]]:
        """The stage is no component's."""
        return self.spaces[0].owners

    def split(self, at: Ints) -> Iterator[tuple[int, Ints, Ints]]:
        """For each of the `spaces` that `at` meets: its place, where in `at`, and which states."""
        space = np.searchsorted(self.begins, at, side="right") - 1
        order = np.argsort(space, kind="stable")
        for places in np.split(order, 1 + np.flatnonzero(np.diff(space[order]))):
            k = int(space[places[0]]) if places.size else 0
            yield k, places, at[places] - self.begins[k]

    def collect(self, read: Callable[[int, Ints], np.ndarray], at: ArrayLike | None) -> np.ndarray:
        """An entry for each state of `at`, from those that `read(k, states)` gives of space k."""
        numbers = np.arange(self.size) if at is None else np.asarray(at, dtype=np.int64)
        parts = [(places, read(k, own)) for k, places, own in self.split(numbers)]
        places, entries = (np.concatenate(side) for side in zip(*parts, strict=True))
        return entries[np.argsort(places)]

    def _label(self, number: int) -> AtStage:
        k = int(np.searchsorted(self.begins, number, side="right")) - 1
        return AtStage(self.first + k, self.spaces[k][number - self.begins[k]], self.spaces[k])

    def _find(self, state: State) -> int | None:
        if not isinstance(state, AtStage) or not 0 <= state.stage - self.first < len(self.spaces):
            return None
        own = self.spaces[k := state.stage - self.first]._find(state.state)
        return None if own is None else int(self.begins[k]) + own

    def places_of(self, other: StateSpace) -> Ints:
        is_alike = isinstance(other, StagedStates) and other.first == self.first
        if not is_alike or len(theirs := cast(StagedStates, other).spaces) != len(self.spaces):
            return super().places_of(other)
        within = lru_cache(maxsize=1)(lambda own, given: own.places_of(given))
        found = zip(map(within, self.spaces, theirs), self.begins, strict=False)
        return np.concatenate([np.where(own < 0, -1, own + begin) for own, begin in found])

    def _column(self, name: str, at: Ints | None) -> Column:
        if name == STAGE:
            numbers = np.arange(self.size) if at is None else at
            return self.first + np.searchsorted(self.begins, numbers, side="right") - 1
        return self.collect(lambda k, own: self.spaces[k].column(name, own), at)


class StagedModel:
    """The labels and costs of the stages' models. It has no transitions, and cannot be solved."""

    # What says nothing of a numbered state is the first stage's.
    _SHARED = frozenset(
        {"sign", "clock", "origin", "initial", "is_joint", "components", "factors", "action_table"}
    )

    def __init__(self, models: Sequence[Model], first: int):
        self.models, self.states = models, StagedStates([model.states for model in models], first)
        self.actions = list(dict.fromkeys(a for own in dict.fromkeys(models) for a in own.actions))
        self.n_states, self.n_actions = self.states.size, len(self.actions)
        if any(model.states.variables != models[0].states.variables for model in models):
            raise InputError("The stages' states have different variables. Give them the same.")
        if models[0].is_joint and self.n_actions > models[0].n_actions:
            raise InputError("A later stage has joint actions that the first lacks. Use .at(t).")
        number = {action: k for k, action in enumerate(self.actions)}
        own = {model: np.array([number[a] for a in model.actions]) for model in set(models)}
        self.action_numbers = [own[model] for model in models]  # of each stage's own actions

    def __getattr__(self, name: str) -> Any:
        if name not in self._SHARED:
            raise AttributeError(name)
        return getattr(self.models[0], name)

    def action_number(self, action: Action) -> int:
        if action not in self.actions:
            return self.models[0].action_number(action)  # refuses it, and lists the others
        return self.actions.index(action)

    def by_action(
        self, read: Callable[[int, Ints], np.ndarray], at: ArrayLike | None, missing: object
    ) -> np.ndarray:
        """A (states, actions) table from the stages' own; `missing` where one lacks an action."""

        def widened(k: int, own: Ints) -> np.ndarray:
            given = read(k, own)
            table = np.full((len(own), self.n_actions), missing, dtype=given.dtype)
            table[:, self.action_numbers[k]] = given
            return table

        return self.states.collect(widened, at)

    def costs(self, at: ArrayLike | None = None) -> Vector:
        return self.by_action(lambda k, own: self.models[k].costs(own), at, np.inf)


@dataclass(eq=False, repr=False, kw_only=True)
class StagedResult(Evaluation):
    """The policy and values of all `stages`, by state of a `StagedModel`. It is only to be read."""

    staged: StagedModel
    stages: Sequence[Evaluation]
    whole: Evaluation  # the result whose stages they are
    stage = None

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()  # a cache: it does not travel with the result that holds it

    @property
    def is_optimal(self) -> bool:  # type: ignore[override]
        return self.stages[0].is_optimal

    def polish(self) -> Self:
        return self  # backward induction bounds every value

    def q(self, at: ArrayLike | None = None) -> Vector:
        return self.staged.by_action(lambda k, own: self.stages[k].q(own), at, np.inf)

    def optimal(self, at: ArrayLike | None = None) -> Mask:
        stages = cast(Sequence[Solution], self.stages)
        return self.staged.by_action(lambda k, own: stages[k].optimal(own), at, False)


def over_stages(result: Evaluation) -> StagedResult:
    """A horizon's result from its own stage on. It is kept, so that later uses share the work."""
    kept = vars(result).get("_staged")
    if kept is None or kept.whole is not result:
        kept = vars(result)["_staged"] = _over_stages(result)
    return kept


def _over_stages(whole: Evaluation) -> StagedResult:
    first = whole.basis
    criterion = cast(Horizon, first.criterion)
    later = range(criterion.stage + 1, criterion.horizon)
    needed = (len(later) + 1) * first.model.n_states * (200 + 16 * first.model.n_actions)
    require_memory(needed, "Holding every stage", "Shorten the horizon, or take one with .at(t)")
    sharing = copy(first)  # `at` asks twice for a stage's model, which a function would build twice
    sharing.criterion = replace(criterion, model_at=lru_cache(maxsize=2)(criterion.model_at))
    stages = [first, *map(sharing.at, later)]
    staged = StagedModel([each.model for each in stages], criterion.stage)
    h = np.concatenate([each.h for each in stages])
    estimate = replace(first.estimate, h=h, policy=_policy(staged, stages), later=None)
    return StagedResult(
        cast(Model, staged), criterion, estimate, staged=staged, stages=stages, whole=whole
    )


def _policy(staged: StagedModel, stages: Sequence[Evaluation]) -> PolicyArray:
    entries = (policy_entries(each.policy.table) for each in stages)
    parts = zip(entries, staged.states.begins, staged.action_numbers, strict=False)
    shifted = ((begin + s, number[a], chance) for (s, a, chance), begin, number in parts)
    states, actions, chances = map(np.concatenate, zip(*shifted, strict=True))
    if len(states) == staged.n_states:
        return actions
    return sp.csr_array((chances, (states, actions)), (staged.n_states, staged.n_actions))
