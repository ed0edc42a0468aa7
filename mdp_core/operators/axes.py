"""The backup of a `Coupled`, one axis at a time, without its joint matrix.

The value vector is a tensor with an axis for each component. Joint actions form a tree with a level
for each axis, so actions with a common prefix share those expectations. The last few axes are
merged into *lanes*, long enough for vector instructions: their expectation is one sparse product,
and every other level adds whole runs of lanes. The first few axes cut the work into *tasks*, each
of which owns a block of the result; the lanes' level comes right after them.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.base.jit import COMPILED
from mdp_core.base.numbers import EPS, Ints, Vector, action_type
from mdp_core.base.threads import in_parallel, thread_count
from mdp_core.model import MDP, Coupled, require_memory
from mdp_core.operators import axis_kernel, axis_twin
from mdp_core.operators.axis_kernel import Plan
from mdp_core.operators.bracket import Bracket, Discount

if not COMPILED:  # the kernel works by address, which plain Python cannot
    axis_kernel = axis_twin  # type: ignore[misc]

_LANES = 48
_MOST_LANES = 1024
_MOST_LANE_OUTCOMES = 16  # of one row of the merged components
_TASKS = 8
_SHARED_BLOCK = 2**16  # a larger one is cut again, so that threads can share one wave
_LARGEST_BLOCK = 2**21
_NO_POLICY = np.empty(0, dtype=np.int32)


def _longest_row(part: MDP) -> int:
    return int(np.diff(part.transitions.indptr).max())


def _split(model: Coupled) -> tuple[int, int]:
    """The number of task axes, and the first lane axis."""
    shape, parts = model.shape, model.components
    lane = len(shape) - 1
    while (
        lane > 0
        and math.prod(shape[lane:]) < _LANES
        and math.prod(shape[lane - 1 :]) <= _MOST_LANES
        and math.prod(map(_longest_row, parts[lane - 1 :])) <= _MOST_LANE_OUTCOMES
    ):
        lane -= 1
    tasks = 0
    while tasks < lane and (
        math.prod(shape[:tasks]) < _TASKS
        or (math.prod(shape[:tasks]) < _TASKS**2 and math.prod(shape[tasks:]) > _SHARED_BLOCK)
        or math.prod(shape[tasks:]) > _LARGEST_BLOCK
    ):
        tasks += 1
    return tasks, lane


def scratch_bytes(model: Coupled) -> int:
    """The memory that the threads need for their partial expectations."""
    tasks, lane = _split(model)
    blocks = [math.prod(model.shape[k + 1 :]) for k in range(lane)]
    threads = min(thread_count(), math.prod(model.shape[:tasks]))
    return 8 * threads * (sum(blocks) + 2 * math.prod(model.shape[tasks:]))


class _Operator(NamedTuple):
    """One action's outcomes, state by state, and its costs: infinite where it is not allowed.

    Plain arrays, because scipy's checks on such small matrices would outlast a small solve.
    """

    state: Ints
    successor: Ints
    probability: Vector
    cost: Vector

    @classmethod
    def of(cls, part: MDP, action: int) -> "_Operator":
        p, taken = part.transitions, part.row_action == action
        lengths, cost = np.diff(p.indptr), np.full(part.n_states, np.inf)
        cost[part.row_state[taken]] = part.cost[taken]
        entries = np.repeat(taken, lengths)
        state = np.repeat(part.row_state[taken], lengths[taken]).astype(np.int64)
        return cls(state, p.indices[entries].astype(np.int64), p.data[entries], cost)

    def beside(self, other: "_Operator") -> "_Operator":
        """Both components at once: the Kronecker product."""
        n = len(other.cost)
        state = np.add.outer(self.state * n, other.state).reshape(-1)
        order = np.argsort(state, kind="stable")
        successor = np.add.outer(self.successor * n, other.successor).reshape(-1)
        probability = np.outer(self.probability, other.probability).reshape(-1)
        cost = np.add.outer(self.cost, other.cost).reshape(-1)
        return _Operator(state[order], successor[order], probability[order], cost)


_STAY = _Operator(np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1), np.zeros(1))


def _plan(model: Coupled, factor: float) -> Plan:
    tasks, lane = _split(model)
    parts, shape, table = model.components, model.shape, model.action_table
    lane_actions, lane_choice = np.unique(table[:, lane:], axis=0, return_inverse=True)
    own = [[_Operator.of(part, a) for a in range(part.n_actions)] for part in parts]
    merged = []
    for choice in lane_actions:
        joint = reduce(_Operator.beside, (own[lane + k][a] for k, a in enumerate(choice)))
        merged.append(joint._replace(probability=factor * joint.probability))
    levels = [*own[:tasks], merged, *own[tasks:lane]]
    choices = [*table.T[:tasks], lane_choice.reshape(-1), *table.T[tasks:lane]]
    sizes = [*shape[:tasks], math.prod(shape[lane:]), *shape[tasks:lane]]
    blocks = [math.prod(shape[k + 1 :]) for k in range(lane)]
    blocks.insert(tasks, math.prod(shape[tasks:]))
    if tasks == lane:  # the minimum is taken at the last level, which the lanes' cannot be
        levels.append([_STAY])
        choices.append(np.zeros(len(table), dtype=np.int64))
        sizes.append(1)
        blocks.append(blocks[-1])
    operators = [operator for level in levels for operator in level]
    lengths = [np.bincount(own.state, minlength=len(own.cost)) for own in operators]
    first_rows = np.cumsum([0, *(len(level) * n for level, n in zip(levels, sizes, strict=True))])
    first_child, node_row, node_action = _tree(np.column_stack(choices), first_rows, sizes)
    return Plan(
        lane_level=tasks,
        size=np.array(sizes),
        block=np.array(blocks),
        first_child=first_child,
        node_row=node_row,
        node_action=node_action,
        indptr=np.cumsum(np.concatenate([[0], *lengths])),
        successor=np.concatenate([own.successor for own in operators]),
        probability=np.concatenate([own.probability for own in operators]),
        cost=np.concatenate([own.cost for own in operators]),
    )


def _tree(choices: Ints, first_rows: Ints, sizes: list[int]) -> tuple[Ints, Ints, Ints]:
    """The prefix tree of the joint actions, level by level, with the root as node 0."""
    parents, rows, actions = [], [np.zeros(1, dtype=np.int64)], [np.zeros(1, dtype=np.int64)]
    node, count = np.zeros(len(choices), dtype=np.int64), 1
    for level, choice in enumerate(choices.T):
        key = node * (choice.max() + 1) + choice
        _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
        parents.append(node[first])
        rows.append(first_rows[level] + choice[first] * sizes[level])
        actions.append(first)
        node, count = count + inverse, count + len(first)
    first_child = 1 + np.searchsorted(np.concatenate(parents), np.arange(count + 1))
    return first_child, np.concatenate(rows), np.concatenate(actions)


class AxisSweep:
    """One `Coupled` under one discount, ready to be backed up many times."""

    def __init__(self, model: Coupled, discount: Discount):
        self.model = model
        self.plan = _plan(model, discount.factor)
        self.span = int(self.plan.block[self.plan.lane_level])
        self.tasks = model.n_states // self.span
        self.work = model.n_states * model.n_actions / 4
        self.wave = self.tasks // model.shape[0]  # the tasks of one state of the first component
        self._work_spaces: dict[int, tuple[Vector, Ints, Vector]] = {}
        lane = _split(model)[1]
        lengths = [_longest_row(part) for part in model.components]
        terms = sum(lengths[:lane]) + math.prod(lengths[lane:]) + 3 * len(lengths) + 4
        self.relative_error = EPS * terms / 2
        self.cancelling = (
            float(sum(max(-part.cost.min(), 0) for part in model.components)),
            float(sum(max(part.cost.max(), 0) for part in model.components)),
        )
        self._rounding = 0.0

    def _work_space(self, first_task: int) -> tuple[Vector, Ints, Vector]:
        if first_task not in self._work_spaces:
            self._work_spaces[first_task] = axis_kernel.work_space(self.plan)
        return self._work_spaces[first_task]

    def _back_up(self, first: int, last: int, h: Vector, out: Vector) -> tuple[float, float, float]:
        def run(start: int, stop: int) -> tuple[float, float, float]:
            arrays = h, out, _NO_POLICY, *self._work_space(start)
            return axis_kernel.backup(first + start, first + stop, self.plan, *arrays)

        parts = in_parallel(run, last - first, self.work * (last - first) / self.tasks)
        lower, upper, size = zip(*parts, strict=True)
        return min(lower), max(upper), max(size)

    def in_place(self, h: Vector, gain: float, *, out: Vector) -> Bracket:
        """Replace h by Th − gain, wave by wave from the last; `out` gets each wave's Th − h."""
        lower, upper = np.inf, -np.inf
        for last in range(self.tasks, 0, -self.wave):
            first = last - self.wave
            low, high, _ = self._back_up(first, last, h, out)
            lower, upper = min(lower, low), max(upper, high)
            states = slice(first * self.span, last * self.span)
            axis_kernel.advance(h[states], out[states], gain)
        return Bracket(lower, upper)

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        low, high, size = self._back_up(0, self.tasks, h, out)
        # An action near the minimum costs at most this much, whatever the others cost.
        cost = 2 * size + max(abs(low), abs(high)) + 2 * self.cancelling[0]
        self._rounding = float(self.relative_error * (size + cost))
        # `greedy` may take an action that is one rounding worse than the best.
        return Bracket(low - self._rounding, high + 2 * self._rounding, 2 * self._rounding)

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        most, tie = (residual, self._rounding) if ties is None else (residual + ties, 0.0)
        policy = np.empty(len(h), dtype=action_type(self.model.n_actions))

        def run(start: int, stop: int) -> None:
            space = self._work_space(start)
            for task in range(start, stop):
                block = slice(task * self.span, (task + 1) * self.span)
                best = np.full(self.span, self.model.n_actions, dtype=np.int32)
                arrays = h, most[block], best, tie, *space
                axis_kernel.walk(self.plan, axis_kernel.FIRST_BEST, task, *arrays)
                policy[block] = best

        in_parallel(run, self.tasks, self.work)
        return policy

    def table(self, h: Vector, at: ArrayLike | None) -> Vector:
        """c + γPh as (states, actions), for all states or the numbers `at`; inf if not allowed."""
        size, width = len(h) if at is None else np.size(at), self.model.n_actions
        needed = 8 * width * (size + self.span)
        require_memory(needed, "A table of states by actions", "Ask for fewer states")
        states = np.arange(size) if at is None else np.asarray(at, dtype=np.int64)
        table, block = np.empty((width, size)), np.empty((width, self.span))
        task_of = states // self.span
        arrays = np.ascontiguousarray(h), block.reshape(-1), _NO_POLICY, 0.0, *self._work_space(0)
        order, counts = np.argsort(task_of, kind="stable"), np.bincount(task_of)
        ends = np.cumsum(counts)
        for task in np.flatnonzero(counts):
            block.fill(np.inf)
            axis_kernel.walk(self.plan, axis_kernel.TABLE, int(task), *arrays)
            places = order[ends[task] - counts[task] : ends[task]]
            wanted = states[places] - task * self.span
            table[:, _as_slice(places)] = block[:, _as_slice(wanted)]
        return table.T


def _as_slice(numbers: Ints) -> Ints | slice:
    return slice(numbers[0], numbers[-1] + 1) if (np.diff(numbers) == 1).all() else numbers
