"""What the simulator steps, and finite models as such systems."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mdp_core.bandits.kinds import shared_arms
from mdp_core.base.errors import InputError
from mdp_core.model import MDP, Ints
from mdp_core.model.caps import Visits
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

    def __init__(self, model: Any) -> None:
        self.model = model
        self.joint = model.is_joint
        self.components = shared_arms(model)
        distinct = list({id(arm): arm for arm in self.components}.values())
        lines = np.cumsum([0, *(arm.n_states for arm in distinct)])
        offset = dict(zip(map(id, distinct), lines, strict=False))
        row, rows = np.full((lines[-1], max(arm.n_actions for arm in distinct)), -1), 0
        self._rows: dict[MDP, slice] = {}
        for arm in distinct:
            self._rows[arm] = slice(rows, rows + arm.cost.size)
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
        self.tally, self.weight = np.zeros(rows), 1.0  # how much each row has been played
        self._n_actions = np.array([arm.n_actions for arm in self.components], np.uint64)
        if model.budgets:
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
        if budgets and self.model.budgets:
            used = np.bincount(self._first_use + actions, minlength=len(self._usage)) @ self._usage
            if (over := used > self.model.capacity).any():
                budget = self.model.budgets[over.argmax()]
                raise InputError(
                    f"The policy has {used[over.argmax()]} arms take {list(budget.actions)}, "
                    f"but the budget allows {budget.at_most}."
                )
        after = states.copy()
        cost = kernels.move(
            *self.arms, after, actions, rng.random(states.size), self.tally, self.weight
        )
        if cost != cost:
            k = int(self.arms.row[self.arms.offset + states, actions].argmin())
            arm = self.components[k]
            raise InputError(
                f"The policy takes {arm.actions[actions[k]]!r} in {arm.states.describe(states[k])}"
                f"{f' of arm {k}' * self.joint}, where the model does not allow it."
            )
        return after, cost

    def totals(self, tally: np.ndarray) -> dict[str, float]:
        """What each cost part came to."""
        totals = dict.fromkeys(self.model.parts, 0.0)
        for arm, rows in self._rows.items():
            for name, cost in arm.cost_parts.items():
                totals[name] += float(tally[rows] @ cost)
        return totals

    def visits(self, tally: np.ndarray) -> Iterator[Visits]:
        """Each component's occupancy. Identical ones share theirs."""
        for k, arm in enumerate(self.components):
            rows = np.flatnonzero(own := tally[self._rows[arm]])
            yield Visits(arm, arm.row_state[rows], arm.row_action[rows], own[rows], k)

    def enter(self, state: Any) -> Any:
        """Go on from a state that another stage's model has reached."""
        pairs = zip(self.components, state if self.joint else [state], strict=True)
        return self._label(np.array([arm.states.index(own) for arm, own in pairs]))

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
