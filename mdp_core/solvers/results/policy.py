"""A stationary policy as a table, and the forms in which users give one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from numbers import Number
from typing import Any, Protocol, TypeAlias, TypeGuard, Union

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model import Model
from mdp_core.model.assemble import SUM_TOLERANCE
from mdp_core.model.mdp import PolicyArray
from mdp_core.model.states import State, same_states
from mdp_core.runtime.errors import ForbiddenAction, InputError
from mdp_core.runtime.numbers import Ints, Vector, action_type
from mdp_core.solvers.results.natural_order import natural_order


class HasPolicy(Protocol):
    """A result."""

    @property
    def policy(self) -> "PolicyTable": ...


class Tabulates(Protocol):
    """A ready-made policy, or a `Policy` of the user's."""

    def tabulate(self, model: Model) -> object: ...


PolicyLike: TypeAlias = Union[
    Callable[..., object], Mapping[Any, object], HasPolicy, Tabulates, "PolicyMaker", ArrayLike,
    Sequence["PolicyLike"],
]  # fmt: skip
"""A function or mapping from a state to an action, or to {action: probability}; a result; an array
of action numbers or of probabilities; or, over a horizon, one of these for each stage."""


class PolicyTable(Mapping[Any, Any]):
    """`policy[state]` is the action, or {action: probability} where the policy randomises.

    `table` holds an action number for each state, or a sparse (states, actions) array of chances.
    """

    numbers_actions = True  # `table` is in the order of the model's own actions

    def __init__(
        self, model: Model, table: PolicyArray, beyond: Callable[[Any], Any] | None = None
    ):
        """`beyond` gives the action in a state that the model does not list, or None."""
        self.model, self.beyond = model, beyond
        self.table: Any = table

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"beyond": None}

    @property
    def randomised(self) -> bool:
        return bool(self.table.ndim == 2)

    @property
    def actions_taken(self) -> Ints:
        """Each state's action number; the likeliest one, where the policy randomises."""
        return self.table.argmax(axis=1) if self.randomised else self.table

    def matrix(self) -> Vector:
        """The (states, actions) array of probabilities."""
        if self.randomised:
            return self.table.toarray()
        return (self.table[:, None] == np.arange(self.model.n_actions)) * 1.0

    def at(self, number: int) -> Any:
        """What the policy does in the state with this number."""
        actions, table = self.model.actions, self.table
        if not self.randomised:
            return actions[table[number]]
        entries = range(table.indptr[number], table.indptr[number + 1])
        chances = {actions[table.indices[k]]: float(table.data[k]) for k in entries}
        return chances if len(chances) > 1 else next(iter(chances))

    def __getitem__(self, state: State) -> Any:
        if self.beyond and state not in self and (action := self.beyond(state)) is not None:
            return action
        return self.at(self.model.states.index(state))

    def __contains__(self, state: State) -> bool:
        return state in self.model.states

    def get(self, state: Any, default: Any = None) -> Any:
        return self[state] if state in self.model.states else default

    def __iter__(self) -> Iterator[Any]:
        return iter(self.model.states)

    def __len__(self) -> int:
        return self.model.n_states

    def __repr__(self) -> str:
        states = self.model.states
        shown = [f"{states[s]!r}: {self.at(s)!r}" for s in natural_order(states, 6).tolist()]
        return f"{{{', '.join(shown)}{', …' * (len(self) > 6)}}}"


@dataclass(frozen=True)
class PolicyMaker:
    """A policy that is made anew for each model, as an index policy is at each cap."""

    make: Callable[[Any], Any]

    @classmethod
    def of(cls, policy: Any) -> Any:
        """The policy as it is given at other caps: itself, unless it knows its `maker`."""
        maker = getattr(policy, "maker", None)
        return maker if isinstance(maker, cls) else policy


def remembering_maker(make: Callable[..., Any]) -> Any:
    """Decorate a function from a model to a policy, so that the policy can follow the caps."""

    @wraps(make)
    def made(model: Model, *arguments: Any, **options: Any) -> Any:
        policy = make(model, *arguments, **options)
        if not arguments and hasattr(policy, "__dict__"):
            vars(policy)["maker"] = PolicyMaker(partial(made, **options))
        return policy

    return made


def as_table(model: Model, policy: Any) -> PolicyTable:
    """From a solution, a mapping or function of the state, action numbers, or probabilities."""
    policy = policy.tabulate(model) if hasattr(policy, "tabulate") else policy
    policy = getattr(policy, "policy", policy)
    if is_table_of(policy, model):
        return PolicyTable(model, policy.table)
    if isinstance(policy, Mapping) or callable(policy):
        return _from_chances(model, _asked(model, policy))
    shape = (model.n_states, model.n_actions)
    table = policy if sp.issparse(policy) else np.asarray(policy)
    if table.shape == shape and table.dtype.kind in "biuf":
        return _from_chances(model, sp.csr_array(table, dtype=np.float64, copy=True))
    if table.shape != shape[:1] or table.dtype.kind not in "biu":
        raise InputError(
            f"A policy is a function or mapping from states to actions, {shape[0]:,} action "
            f"numbers, or a {shape} array of probabilities; this has shape {table.shape} "
            f"and type {table.dtype}."
        )
    if table.min() < 0 or table.max() >= shape[1]:
        raise InputError(f"The policy's action numbers must lie between 0 and {shape[1] - 1}.")
    return PolicyTable(model, table.astype(action_type(shape[1])))


class Plan:
    """A policy's table at each stage of a horizon, if there is one."""

    def __init__(self, policy: PolicyLike, horizon: int | None):
        self.policy, self.staged = policy, False
        self._last: tuple[Any, Any] = None, None
        self._tables: dict[int, Any] = {}
        if horizon is None:
            return
        if (own := stages_of(policy)) is not None:
            if own != horizon:
                raise InputError(f"The policy has {own:,} stages, and the horizon is {horizon:,}.")
            self.staged = True

    def __getstate__(self) -> dict[str, Any]:
        """Once tabulated, it travels without the user's functions."""
        if self.staged and len(self._tables) == stages_of(self.policy):
            return vars(self) | {"policy": [table for _, table in sorted(self._tables.items())]}
        if self._last[0] is not None:
            return vars(self) | {"policy": PolicyTable(*self._last)}
        return vars(self)

    def __call__(self, stage: int, model: Model) -> Any:
        if self.staged:
            if stage not in self._tables:
                self._tables[stage] = as_table(model, at_stage(self.policy, stage)).table
            return self._tables[stage]
        if model is not self._last[0]:
            self._last = model, as_table(model, self.policy).table
        return self._last[1]


def stages_of(policy: Any) -> int | None:
    """The stages left to a horizon's result, or in a list of policies; None if it is stationary."""
    if isinstance(policy, list | tuple):
        rules = len(policy) and not isinstance(policy[0], Number | list | tuple | np.generic)
        return len(policy) if rules else None
    horizon = getattr(policy, "horizon", None) if hasattr(policy, "criterion") else None
    return horizon and horizon - policy.stage


def at_stage(policy: Any, stage: int) -> Any:
    """A staged policy's rule, counting from its own first stage."""
    if isinstance(policy, list | tuple):
        return policy[stage]
    if stage == 0:
        return policy.policy
    model = policy.criterion.model_at(policy.stage + stage)
    return PolicyTable(model, policy.criterion.table_at(policy.stage + stage, model))


def is_table_of(policy: object, model: Model) -> TypeGuard[PolicyTable]:
    is_table = isinstance(policy, PolicyTable) and policy.numbers_actions
    return is_table and same_labels(policy.model, model)  # type: ignore[attr-defined]


def same_labels(first: Model, second: Model) -> bool:
    return same_states(first.states, second.states) and [*first.actions] == [*second.actions]


def _asked(model: Model, policy: Any) -> sp.csr_array:
    entries = []
    for number, state in enumerate(model.states):
        if isinstance(policy, Mapping) and state not in policy:
            raise InputError(f"The policy has no action for {model.states.describe(number)}.")
        choice = policy[state] if isinstance(policy, Mapping) else policy(state)
        try:
            for action, chance in choice.items() if isinstance(choice, Mapping) else [(choice, 1)]:
                if chance != 0:
                    entries.append((float(chance), number, model.action_number(action)))
        except InputError as error:
            place = model.states.describe(number)
            raise ForbiddenAction(f"The policy, in {place}: {error}") from None
    chances, states, actions = zip(*entries, strict=True) if entries else ((), (), ())
    return sp.csr_array((chances, (states, actions)), shape=(model.n_states, model.n_actions))


def _from_chances(model: Model, chances: sp.csr_array) -> PolicyTable:
    chances.eliminate_zeros()
    totals = chances.sum(axis=1)
    wrong = ~(np.abs(totals - 1) <= SUM_TOLERANCE) | ((chances < 0).sum(axis=1) > 0)
    if wrong.any():
        s = int(np.argmax(wrong))
        raise InputError(
            f"The policy's probabilities in {model.states.describe(s)} are "
            f"{chances[[s]].data.tolist()}. They must be 0 or more, and sum to 1."
        )
    if chances.nnz == model.n_states:
        return PolicyTable(model, chances.indices.astype(action_type(model.n_actions)))
    chances.data /= np.repeat(totals, np.diff(chances.indptr))
    return PolicyTable(model, chances)
