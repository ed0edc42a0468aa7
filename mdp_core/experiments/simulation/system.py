"""What the simulator steps, and finite models as such systems."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from threading import Event
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp
from scipy import sparse

from mdp_core.bandits.decomposition import drift
from mdp_core.bandits.identical_arms import shared_arms
from mdp_core.bandits.policies.interface import ArmPolicy, Policy, Step
from mdp_core.bandits.policies.schedulers import Scheduler
from mdp_core.experiments.simulation import stepping
from mdp_core.experiments.simulation.rules import Tabulated
from mdp_core.model import MDP, Ints
from mdp_core.model.occupancy import Visits
from mdp_core.model.states import Action, State
from mdp_core.runtime.errors import ForbiddenAction, InputError
from mdp_core.runtime.numbers import Vector

_REMEMBERED = 2**17  # tuned: arms' states, and actions, whose translation is kept


@runtime_checkable
class System(Protocol):
    """Anything that can be simulated, by `reset(rng)` and `step(state, action, rng)`.

    Its states need not be finite in number. Draw the same amount from `rng` whatever the action,
    so that policies are compared on common random numbers.
    """

    def reset(self, rng: np.random.Generator) -> Any:
        """The first state of a run."""

    def step(self, state: State, action: Action, rng: np.random.Generator) -> Step:
        """Play one slot."""


def cumulative(p: sp.csr_array) -> np.ndarray:
    """Each row's own running sums: one sum over all rows would lose small probabilities."""
    total, lengths = p.data.copy(), np.diff(p.indptr)
    starts = p.indptr[:-1]
    for place in range(1, lengths.max()):
        starts, lengths = starts[lengths > place], lengths[lengths > place]
        total[starts + place] += total[starts + place - 1]
    return total


class FiniteSystem:
    """An `MDP` or `Coupled` model. Each arm, and any shared value, moves by one uniform number a
    slot. States are numbered as in the components, so each holds the shared value."""

    moves_in_slot = 1
    halt: Event | None = None  # set to end the runs on other threads
    path: list[Ints] | None = None  # the rows played in each slot, if they are being kept
    slot_worth = 1.0  # what a cost of 1 comes to in the first slot
    _ticks: stepping.Ticks | None = None  # in continuous time

    def __init__(self, model: Any) -> None:
        self.model = model
        self.joint = model.is_joint
        self.components = shared_arms(model)
        distinct = list({id(arm): arm for arm in self.components}.values())
        lines = np.cumsum([0, *(arm.n_states for arm in distinct)])
        offset = dict(zip(map(id, distinct), lines, strict=False))
        row, rows = np.full((lines[-1], max(arm.n_actions for arm in distinct)), -1), 0
        self.rows: dict[MDP, slice] = {}
        for arm in distinct:
            self.rows[arm] = slice(rows, rows + arm.cost.size)
            row[offset[id(arm)] + arm.row_state, arm.row_action] = rows + np.arange(arm.cost.size)
            rows += arm.cost.size
        lengths = np.concatenate([[0], *(np.diff(arm.transitions.indptr) for arm in distinct)])
        self.arms = stepping.Arms(
            np.array([offset[id(arm)] for arm in self.components]),
            row,
            lengths.cumsum(),
            np.concatenate([arm.transitions.indices for arm in distinct]).astype(np.int64),
            np.concatenate([cumulative(self._sizes(arm)) for arm in distinct]),
            np.concatenate([arm.cost for arm in distinct]) * model.sign,
        )
        self.tally, self.weight = np.zeros(rows), 1.0  # how much each row has been played
        self._labels: dict[bytes, Any] = {}  # these two halve the time of a slot in Python
        self._valid: dict[Any, bool] = {}
        self._n_actions = np.array([arm.n_actions for arm in self.components], np.uint64)
        if model.budgets:
            usage = dict(zip(map(id, self.components), model.usage, strict=True))
            firsts = dict(zip(usage, np.cumsum([0, *map(len, usage.values())]), strict=False))
            self._usage = np.concatenate(list(usage.values()))
            self._first_use = np.array([firsts[id(arm)] for arm in self.components])
        self.shared = model.shared if self.joint else None
        self.supply = self._supply(self.shared)
        self._begins = [part.initial for part in (*self.components, self.shared) if part]
        self._surely = np.array([own.states[0] for own in self._begins], dtype=np.int64)
        self._in_doubt = [k for k, own in enumerate(self._begins) if len(own.states) > 1]

    def _sizes(self, arm: MDP) -> Any:
        """The chances of each row's moves."""
        return arm.transitions

    def _supply(self, shared: MDP | None) -> stepping.Supply:
        if shared is None:
            return stepping.Supply._make([*np.zeros((7, 0), np.int64), np.zeros(0)])
        model, (code, first, added) = self.model, np.zeros((3, 0), np.int64)
        if not model.exogenous:
            # Odd multipliers, wrapping at 64 bits, give each use its own code.
            digits = np.random.default_rng(0).integers(2**62, size=len(model.budgets)) * 2 + 1
            code = (model.shared_uses @ digits)[shared.row_action]
            first, added = self._first_use, self._usage @ digits
        p, own = shared.transitions, np.array(model.shape[:-1])
        numbers = own, shared.first_row, code, first, added, p.indptr, p.indices
        return stepping.Supply(*(x.astype(np.int64) for x in numbers), cumulative(p))  # type: ignore[call-arg]

    def start(self, rng: np.random.Generator) -> Ints:
        states, uniform = self._surely.copy(), rng.random(len(self._begins))
        for k in self._in_doubt:
            numbers, weights = self._begins[k]
            states[k] = numbers[weights[:-1].cumsum().searchsorted(uniform[k], "right")]
        if self.shared is None:
            return states
        return states[-1] * self.supply.own + states[:-1] % self.supply.own

    def counted_move(self, rng: np.random.Generator) -> int:
        """The move at which the next slot is costed."""
        return 0

    def _uniform(self, slots: int, rng: np.random.Generator) -> np.ndarray:
        return rng.random((slots, len(self._begins)))

    def play(
        self, policy: Scheduler | Tabulated, states: Ints, weights: Vector, rng: np.random.Generator
    ) -> Vector:
        """Play a slot for each of `weights`, compiled, and return their costs."""
        uniform = self._uniform(len(weights), rng)
        costs, played = np.empty(len(weights)), self._played(len(weights))
        slots = stepping.Slots(uniform, weights, costs, self.tally, played)
        if isinstance(policy, Scheduler):
            policy.require_met(self._schedule(policy, states, slots))
            return slots.costs
        world, actions = (self.arms, self.supply, self._ticks, self._joint), np.empty_like(states)
        if not stepping.run_table(*world, policy.table, states, actions, slots):
            self.move(states, actions, rng)  # which says what is wrong with them
        return slots.costs

    def _played(self, slots: int) -> Ints:
        """Room for the rows of so many slots."""
        if self.path is None:
            return np.empty((1, len(self.components)), np.int64)
        self.path.append(np.empty((slots, len(self.components)), np.int64))
        return self.path[-1]

    def _schedule(self, policy: Scheduler, states: Ints, slots: stepping.Slots) -> bool:
        return stepping.run(self.arms, self.supply, *policy.parts, states, slots)

    @cached_property
    def _joint(self) -> stepping.JointNumbering:
        model = self.model
        if not self.joint:
            own, each = np.array([model.n_states]), np.arange(model.n_actions)
            return stepping.JointNumbering(own, each.reshape(-1, 1), np.ones((1, len(each)), bool))
        used = sum(own[a] for own, a in zip(model.usage, model.action_table.T, strict=True))
        fits = ~self._broken(used, model.capacities[:, None]).any(axis=2)
        return stepping.JointNumbering(np.array(model.shape), model.action_table, fits)

    def _broken(self, used: Any, limits: Ints) -> Any:
        return np.where(self.model.exact, used != limits, used > limits)

    def _move(self, states: Ints, actions: Ints, rng: np.random.Generator) -> float:
        uniform = rng.random(len(self._begins))
        arguments = self.arms, self.supply, states, actions, uniform, self.tally, self.weight
        return stepping.move(*arguments, self._played(1)[0])

    def _require_budgets(self, states: Ints, actions: Ints) -> None:
        model = self.model
        used = np.bincount(self._first_use + actions, minlength=len(self._usage)) @ self._usage
        limits = model.capacities[states[0] // model.shape[0]]
        if (broken := self._broken(used, limits)).any():
            b = broken.argmax()
            verb = "asks for exactly" if model.exact[b] else "allows"
            raise ForbiddenAction(
                f"The policy uses {used[b] * model.units[b]:g} on "
                f"{list(model.budgets[b].actions)}, but the budget {verb} "
                f"{limits[b] * model.units[b]:g}."
            )

    def move(
        self, states: Ints, actions: Ints, rng: np.random.Generator, *, budgets: bool = True
    ) -> tuple[Ints, float]:
        """The next states and the slot's cost, all by number."""
        actions = np.ascontiguousarray(actions, dtype=np.int64)
        value = int(states[0]) // self.model.shape[0] if self.shared else 0
        if (key := (actions.tobytes(), actions.ndim, value, budgets)) not in self._valid:
            if actions.shape != states.shape or (actions.view(np.uint64) >= self._n_actions).any():
                raise InputError(f"The policy must give each arm an action number, not {actions}.")
            if budgets and self.model.budgets:
                self._require_budgets(states, actions)
            self._remember(self._valid, key, True)
        cost = self._move(after := states.copy(), actions, rng)
        if cost != cost:
            k = int(self.arms.row[self.arms.offset + states, actions].argmin())
            arm = self.components[k]
            raise ForbiddenAction(
                f"The policy takes {arm.actions[actions[k]]!r} in {arm.states.describe(states[k])}"
                f"{f' of arm {k}' * self.joint}, where the model does not allow it."
            )
        return after, cost

    def beginning(self, arm: MDP) -> Vector:
        """The chance that the arm starts in each of its states."""
        states, weights = arm.initial
        if self.shared is None:
            return np.bincount(states, weights, arm.n_states).astype(float)
        values = np.zeros(self.shared.n_states)
        values[self.shared.initial.states] = self.shared.initial.weights
        size = arm.n_states // len(values)
        return np.outer(values, np.bincount(states % size, weights, size).astype(float)).ravel()

    def shared_moves(self, arm: MDP) -> Any:
        """What follows the arm's own move, as a chain on its states: the move of the shared value,
        where the least is used."""
        if self.shared is None:
            return sparse.eye_array(arm.n_states, format="csr")
        own = sparse.eye_array(arm.n_states // self.shared.n_states)
        return sparse.kron(drift(self.model), own, format="csr")

    def action_of(self, policy: Policy, states: Ints, k: int) -> int:
        """What the policy would have arm k do."""
        if isinstance(policy, ArmPolicy):
            return int(policy.choose(states)[k])
        return self.components[k].action_number(policy.act(self._label(states))[k])

    def visits(self, tally: np.ndarray) -> Iterator[Visits]:
        """Each component's occupancy. Identical ones share theirs."""
        seen = {}
        for arm, span in self.rows.items():
            rows = np.flatnonzero(own := tally[span])
            seen[arm] = arm, arm.row_state[rows], arm.row_action[rows], own[rows]
        return (Visits(*seen[arm], k) for k, arm in enumerate(self.components))

    def enter(self, state: Any) -> Any:
        """Go on from a state that another stage's model has reached."""
        state = [(own, state[-1]) for own in state[:-1]] if self.shared else state
        pairs = zip(self.components, state if self.joint else [state], strict=True)
        return self._label(np.array([arm.states.index(own) for arm, own in pairs]))

    def _label(self, numbers: Ints) -> Any:
        if (label := self._labels.get(key := numbers.tobytes())) is None:
            pairs = zip(self.components, numbers.tolist(), strict=True)
            labels = [arm.states[s] for arm, s in pairs]
            labels = [*(own for own, _ in labels), labels[0][1]] if self.shared else labels
            self._remember(self._labels, key, label := tuple(labels) if self.joint else labels[0])
        self._last = label, numbers
        return label

    def _remember(self, known: dict[Any, Any], key: object, value: object) -> None:
        if len(known) * len(self.components) < _REMEMBERED:
            known[key] = value

    def reset(self, rng: np.random.Generator) -> Any:
        return self._label(self.start(rng))

    def step(self, state: State, action: Action, rng: np.random.Generator) -> Step:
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
