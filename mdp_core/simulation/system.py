"""What the simulator steps, and finite models as such systems."""

from __future__ import annotations

from typing import Any, Protocol, runtime_checkable

import numpy as np

from mdp_core.bandits.kinds import shared_arms
from mdp_core.base.errors import InputError
from mdp_core.model import MDP, Coupled, Ints, Model
from mdp_core.policies import kernels
from mdp_core.policies.interface import Step


@runtime_checkable
class System(Protocol):
    """Anything that can be simulated; its states need not be finite in number.

    Draw the same amount from `rng` whatever the action, and policies will meet the same luck.
    """

    def reset(self, rng: np.random.Generator) -> Any:
        """The first state of a run."""

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> Step:
        """Play one slot."""


def _cumulative(arm: MDP) -> np.ndarray:
    """Each row's own running sums: one sum over all rows would lose small probabilities."""
    p = arm.transitions
    total, lengths = p.data.copy(), np.diff(p.indptr)
    starts = p.indptr[:-1]
    for place in range(1, lengths.max()):
        starts, lengths = starts[lengths > place], lengths[lengths > place]
        total[starts + place] += total[starts + place - 1]
    return total


class FiniteSystem:
    """An `MDP` or `Coupled` model. Each arm moves by one uniform number a slot."""

    def __init__(self, model: Model) -> None:
        self.model, self.joint = model, isinstance(model, Coupled)
        self.components = shared_arms(model) if isinstance(model, Coupled) else [model]
        distinct = list({id(arm): arm for arm in self.components}.values())
        lines = np.cumsum([0, *(arm.n_states for arm in distinct)])
        offset = dict(zip(map(id, distinct), lines, strict=False))
        row, rows = np.full((lines[-1], max(arm.n_actions for arm in distinct)), -1), 0
        for arm in distinct:
            row[offset[id(arm)] + arm.row_state, arm.row_action] = rows + np.arange(arm.cost.size)
            rows += arm.cost.size
        lengths = np.concatenate([[0], *(np.diff(arm.transitions.indptr) for arm in distinct)])
        self.arms = kernels.Arms(
            np.array([offset[id(arm)] for arm in self.components]),
            row,
            lengths.cumsum(),
            np.concatenate([arm.transitions.indices for arm in distinct]).astype(np.int64),
            np.concatenate([_cumulative(arm) for arm in distinct]),
            np.concatenate([arm.cost for arm in distinct]) * model.sign,
        )
        self._n_actions = np.array([arm.n_actions for arm in self.components], np.uint64)
        if isinstance(model, Coupled):
            usage = dict(zip(map(id, self.components), model.usage, strict=True))
            firsts = dict(zip(usage, np.cumsum([0, *map(len, usage.values())]), strict=False))
            self._usage = np.concatenate(list(usage.values()))
            self._first_use = np.array([firsts[id(arm)] for arm in self.components])

    def start(self, rng: np.random.Generator) -> Ints:
        draws = zip(self.components, rng.random(len(self.components)), strict=True)
        return np.array(
            [
                arm.initial.states[arm.initial.weights[:-1].cumsum().searchsorted(u, "right")]
                for arm, u in draws
            ],
            dtype=np.int64,
        )

    def move(
        self, states: Ints, actions: Ints, rng: np.random.Generator, *, budgets: bool = True
    ) -> tuple[Ints, float]:
        """The next states and the slot's cost, all by number."""
        actions = np.ascontiguousarray(actions, dtype=np.int64)
        if actions.shape != states.shape or (actions.view(np.uint64) >= self._n_actions).any():
            raise InputError(f"The policy must give each arm an action number, not {actions}.")
        if budgets and isinstance(self.model, Coupled):
            used = np.bincount(self._first_use + actions, minlength=len(self._usage)) @ self._usage
            if (over := used > self.model.capacity).any():
                budget = self.model.budgets[over.argmax()]
                raise InputError(
                    f"The policy has {used[over.argmax()]} arms take {list(budget.actions)}, "
                    f"but the budget allows {budget.at_most}."
                )
        after = states.copy()
        cost = kernels.move(*self.arms, after, actions, rng.random(states.size))
        if cost != cost:
            k = int(self.arms.row[self.arms.offset + states, actions].argmin())
            arm = self.components[k]
            raise InputError(
                f"The policy takes {arm.actions[actions[k]]!r} in {arm.states.describe(states[k])}"
                f"{f' of arm {k}' * self.joint}, where the model does not allow it."
            )
        return after, cost

    def _label(self, numbers: Ints) -> Any:
        labels = [arm.states[s] for arm, s in zip(self.components, numbers.tolist(), strict=True)]
        self._last = tuple(labels) if self.joint else labels[0], numbers
        return self._last[0]

    def reset(self, rng: np.random.Generator) -> Any:
        return self._label(self.start(rng))

    def step(self, state: Any, action: Any, rng: np.random.Generator) -> Step:
        """Play one slot from the state last returned."""
        assert state is self._last[0]
        own = action if self.joint else (action,)
        if not isinstance(own, tuple | list | np.ndarray) or len(own) != len(self.components):
            raise InputError(
                f"A joint action has one entry for each of {len(self.components)} arms, "
                f"but the policy gave {action!r}."
            )
        actions = [arm.action_number(a) for arm, a in zip(self.components, own, strict=True)]
        after, cost = self.move(self._last[1], np.array(actions), rng)
        return Step(self._label(after), cost)
