"""Numbers that a user gives for each arm, state and action, laid out for the kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from mdp_core.bandits.identical_arms import shared_arms
from mdp_core.model import Coupled
from mdp_core.model.shared_state import takes
from mdp_core.runtime.errors import InputError

Scores: TypeAlias = float | Callable[..., Any] | Sequence[Any]
"""One number; a function (arm number, state, action) -> number or None; or an array for each arm,
by state or by state and action. None and nan mean "never". With a shared state, the function may
take its value as a fourth argument, and an array may be by the arm's own states or by the pairs."""

TIE = 1e-9  # relative to the two scores compared, and never to a third
_WHOLE = 2.0**46  # up to here a float has six bits of fraction, so rounding seldom makes it whole


class ScoreLayout:
    """Tables with a line per state of each distinct arm, and a column per budgeted action."""

    def __init__(self, model: Coupled, rest: Sequence[Any] | None, **given: Scores | None) -> None:
        self.model, arms = model, shared_arms(model)
        labels = dict.fromkeys(a for budget in model.budgets for a in budget.actions)
        self.labels = [a for a in labels if any(model.allowance.use(a))]
        if not self.labels:
            raise InputError("The model has no budgets, so there is nothing to schedule.")
        self.uses = model.allowance.usage(self.labels)
        self.owed = self.uses[:, model.exact].any(axis=1)  # columns that an exact budget may need
        self.given = {name: value for name, value in given.items() if value is not None}
        lists = {n: v for n, v in self.given.items() if not (callable(v) or isinstance(v, Real))}
        for name, value in (lists | ({} if rest is None else {"rest": rest})).items():
            if not isinstance(value, Sequence | np.ndarray) or len(value) != len(arms):
                raise InputError(f"{name} needs one entry for each of the {len(arms)} arms.")
        # Arms share lines if they are identical, and were given the same objects.
        own: list[Any] = [list(value) for value in (arms, *lists.values(), rest or arms)]  # type: ignore[arg-type]
        if any(map(callable, self.given.values())):
            own.append(list(range(len(arms))))
        numbers: dict[tuple[int, ...], int] = {}
        kind = [numbers.setdefault(tuple(map(id, key)), len(numbers)) for key in zip(*own)]  # noqa: B905
        self.first = np.unique(kind, return_index=True)[1].tolist()
        self.offset = np.cumsum([0, *(arms[k].n_states for k in self.first)])[kind]
        self.action = np.array([self._columns(k) for k in self.first])[kind]
        self.rest = np.concatenate([self._rest(k, rest) for k in self.first])

    def _columns(self, k: int) -> list[int]:
        actions = list(self.model.components[k].actions)
        return [actions.index(a) if a in actions else -1 for a in self.labels]

    def _allowed(self, k: int) -> np.ndarray:
        arm = self.model.components[k]
        return arm.by_action(np.ones(arm.cost.size, bool), None, False)

    def _rest(self, k: int, rest: Sequence[Any] | None) -> np.ndarray:
        free = self._allowed(k) & ~self.model.usage[k].any(axis=1)
        if rest is None:
            return free.argmax(axis=1)
        chosen = np.broadcast_to(self._by_pair(k, np.asarray(rest[k], dtype=np.int64)), len(free))
        if not (np.arange(free.shape[1]) == chosen[:, None])[free].sum() == len(free):
            raise InputError(f"rest gives arm {k} an action that is forbidden or uses a budget.")
        return chosen

    def _by_pair(self, k: int, values: np.ndarray) -> np.ndarray:
        """Numbers given by the arm's own state hold at every shared value."""
        by_own = values.ndim and len(values) == self.model.shape[k]
        return np.concatenate([values] * self.model.n_values) if by_own else values

    def allowed(self) -> np.ndarray:
        return np.concatenate([self._offered(k) for k in self.first])

    def _offered(self, k: int) -> np.ndarray:
        return self._allowed(k)[:, self.action[k]] & (self.action[k] >= 0)

    def table(self, name: str) -> np.ndarray:
        """The numbers given as `name`; nan where there is none, or the action is not allowed."""
        return np.concatenate([self._lines(name, k) for k in self.first])

    def _lines(self, name: str, k: int) -> np.ndarray:
        arm, given, columns = self.model.components[k], self.given[name], self.action[k]
        allowed, shared = self._offered(k), self.model.shared is not None
        if callable(given):
            lines = np.full(allowed.shape, np.nan)
            sees = shared and takes(given, 4)
            for s, c in np.argwhere(allowed).tolist():
                state, *seen = arm.states[s] if shared else [arm.states[s]]
                value = given(k, state, self.labels[c], *seen[:sees])
                lines[s, c] = np.nan if value is None else value
            return lines
        values = np.asarray(given if isinstance(given, Real) else given[k], dtype=float)  # type: ignore[index]
        values = self._by_pair(k, values)
        if values.shape not in ((), (arm.n_states,), (arm.n_states, arm.n_actions)):
            raise InputError(
                f"{name} for arm {k} has shape {values.shape}; give a number, or the shape "
                f"{(arm.n_states,)} or {(arm.n_states, arm.n_actions)}."
            )
        values = values[:, columns] if values.ndim == 2 else values.reshape(-1, 1)
        return np.where(allowed, values, np.nan)


def ranks(scores: np.ndarray) -> np.ndarray:
    """Order scores by whole numbers from 0, equal where scores tie; -1 for nan and -inf."""
    usable = scores > -np.inf
    values, place = np.unique(scores[usable], return_inverse=True)
    size = np.abs(values)
    whole = (size < _WHOLE) & (values == np.floor(values))  # exact, so equal or apart
    apart = (np.diff(values) > TIE * np.minimum(size[:-1], size[1:])) | (whole[:-1] & whole[1:])
    rank = np.full(scores.shape, -1)
    rank[usable] = np.concatenate(([0], np.cumsum(apart)))[place]
    return rank


def exceeding(scores: np.ndarray, floor: float) -> np.ndarray:
    """The scores, with nan for those that do not exceed `floor` by more than a tie."""
    together = ranks(np.append(scores, floor))
    return np.where(together[:-1].reshape(scores.shape) > together[-1], scores, np.nan)
