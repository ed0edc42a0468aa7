"""The backup of a `Coupled`, one axis at a time, without its joint matrix.

The value vector is a tensor with an axis for each component. Joint actions form a tree with a level
for each axis, so actions with a common prefix share those expectations. The last few axes are
merged into *lanes*, long enough for vector instructions: their expectation is one sparse product,
and every other level adds whole runs of lanes. The first few axes cut the work into *tasks*, each
of which owns a block of the result; the lanes' level comes right after them.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model import MDP, Coupled
from mdp_core.model.multisets import Multisets
from mdp_core.operators import tensor_kernel as axis_kernel
from mdp_core.operators import tensor_numpy
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.operators.coupled_backup import Sweep, empty_table, longest_row, slots
from mdp_core.operators.matrix_free import extremes
from mdp_core.operators.tensor_kernel import TensorPlan
from mdp_core.runtime.jit import COMPILED
from mdp_core.runtime.numbers import EPS, Ints, Vector, action_type
from mdp_core.runtime.simd import WIDTH
from mdp_core.runtime.threads import in_parallel, in_turns, thread_count

if not COMPILED:  # the kernel works by address, which plain Python cannot
    axis_kernel = tensor_numpy  # type: ignore[misc]

# All tuned.
_LANES = 48
_MOST_LANES = 1024
_MOST_LANE_OUTCOMES = 16  # of one row of the merged components
_TASKS = 8
_SHARED_BLOCK = 2**16  # a larger one is cut again, so that threads can share one wave
_CACHED_BLOCK, _LARGEST_BLOCK = 2**18, 2**21
_LONGEST_WAVE_AXIS = 64
_NO_POLICY = np.empty(0, dtype=np.int32)


class IndependentMoves(NamedTuple):
    """Components that all move at once, and their joint actions: what is read of a system."""

    components: Sequence[MDP]
    action_table: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.n_states for part in self.components)

    @property
    def n_states(self) -> int:
        return math.prod(self.shape)

    @property
    def n_actions(self) -> int:
        return len(self.action_table)


class Split(NamedTuple):
    tasks: int  # the number of task axes
    lane: int  # the first lane axis
    leading: list[tuple[int, int]]  # the task axes of each level


def _split(model: Coupled | IndependentMoves) -> Split:
    shape, parts = model.shape, model.components
    lane = len(shape) - 1
    while (
        lane > 0
        and math.prod(shape[lane:]) < _LANES
        and math.prod(shape[lane - 1 :]) <= _MOST_LANES
        and math.prod(map(longest_row, parts[lane - 1 :])) <= _MOST_LANE_OUTCOMES
    ):
        lane -= 1
    tasks = 0
    while tasks < lane and (
        math.prod(shape[:tasks]) < _TASKS
        or (math.prod(shape[:tasks]) < _TASKS**2 and math.prod(shape[tasks:]) > _SHARED_BLOCK)
        or math.prod(shape[tasks:]) > _LARGEST_BLOCK
    ):
        tasks += 1
    # The lanes' level is several times slower on fewer runs than fill a vector, which outweighs
    # threads while a block stays in the cache. Gauss–Seidel sweeps need the first axis cut.
    while (
        tasks > (shape[0] <= _LONGEST_WAVE_AXIS)
        and math.prod(shape[tasks:lane]) < WIDTH
        and math.prod(shape[tasks - 1 :]) <= _CACHED_BLOCK
    ):
        tasks -= 1
    # Apart, a task axis takes its expectation over all states of the next, of which a task needs
    # only the successors of one: so where those are few, the two are merged.
    cuts = [k for k in range(tasks) if not k or not _is_narrow(parts[k])]
    return Split(tasks, lane, list(pairwise([*cuts, tasks])))


def split_apart(models: Sequence[Coupled | IndependentMoves], blocks: int) -> Split | None:
    """One split for all, whose task axes are one level: so a task reads whole blocks of h."""
    splits, shape = list(map(_split, models)), models[0].shape
    tasks, lane = max(split.tasks for split in splits), max(split.lane for split in splits)
    while tasks < lane and math.prod(shape[:tasks]) < max(blocks, _TASKS):
        tasks += 1
    return Split(tasks, lane, [(0, tasks)]) if tasks else None


def suits_waves(model: Coupled) -> bool:
    """For Gauss–Seidel sweeps the first component must be short enough to be an age, and have no
    twin: with one, h would lose the symmetry that ties rest on."""
    return 5 <= model.shape[0] <= _LONGEST_WAVE_AXIS and len(Multisets(model).groups[0]) == 1


def _is_narrow(part: MDP) -> bool:
    return longest_row(part) * part.n_actions <= part.n_states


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


def _plan(model: Coupled | IndependentMoves, factor: float, split: Split) -> TensorPlan:
    tasks, lane, leading = split
    parts, shape, table = model.components, model.shape, model.action_table
    own = [[_Operator.of(part, a) for a in range(part.n_actions)] for part in parts]

    def merged(start: int, stop: int, scale: float) -> tuple[list[_Operator], Ints]:
        """Some axes as one level: its operators, and each joint action's choice among them."""
        if stop == start + 1 and scale == 1:
            return own[start], table[:, start]
        actions, choice = np.unique(table[:, start:stop], axis=0, return_inverse=True)
        each = ((own[start + k][a] for k, a in enumerate(action)) for action in actions)
        joint = (reduce(_Operator.beside, operators) for operators in each)
        return [x._replace(probability=scale * x.probability) for x in joint], choice.reshape(-1)

    axes = [*leading, (lane, len(shape)), *((k, k + 1) for k in range(tasks, lane))]
    made = [merged(start, stop, factor if start == lane else 1) for start, stop in axes]
    levels, choices = [level for level, _ in made], [choice for _, choice in made]
    sizes = [math.prod(shape[start:stop]) for start, stop in axes]
    blocks = [math.prod(shape[tasks if start == lane else stop :]) for start, stop in axes]
    if tasks == lane:  # the minimum is taken at the last level, which the lanes' cannot be
        levels.append([_STAY])
        choices.append(np.zeros(len(table), dtype=np.int64))
        sizes.append(1)
        blocks.append(blocks[-1])
    operators = [operator for level in levels for operator in level]
    lengths = [np.bincount(own.state, minlength=len(own.cost)) for own in operators]
    first_rows = np.cumsum([0, *(len(level) * n for level, n in zip(levels, sizes, strict=True))])
    first_child, node_row, node_action = _tree(np.column_stack(choices), first_rows, sizes)
    return TensorPlan(
        lane_level=len(leading),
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


class AxisSweep(Sweep):
    """Sweeps that take turns may share their work `spaces`."""

    def __init__(
        self,
        model: Coupled | IndependentMoves,
        discount: Discount,
        spaces: dict[Any, Any] | None = None,
        split: Split | None = None,
    ):
        self.model, split = model, split or _split(model)
        self.plan = _plan(model, discount.factor, split)
        self.span = int(self.plan.block[self.plan.lane_level])
        self.tasks = model.n_states // self.span
        self.work = model.n_states * model.n_actions / 4
        self.wave = self.tasks // model.shape[0]  # the tasks of one state of the first component
        layout = *self.plan.size, *self.plan.block, self.plan.lane_level
        self._work_spaces = ({} if spaces is None else spaces).setdefault(layout, {})
        lengths, lane = [longest_row(part) for part in model.components], split.lane
        merged = [*split.leading, (lane, len(lengths))]
        terms = sum(math.prod(lengths[a:b]) for a, b in merged) + sum(lengths[split.tasks : lane])
        terms += 3 * len(lengths) + 4
        super().__init__(model.components, EPS * terms / 2)

    @staticmethod
    def scratch_bytes(model: Coupled | IndependentMoves) -> int:
        tasks, lane, leading = _split(model)
        stops = [*(stop for _, stop in leading), *range(tasks + 1, lane + 1)]
        blocks = [math.prod(model.shape[stop:]) for stop in stops]
        threads = min(thread_count(), math.prod(model.shape[:tasks]))
        return 8 * threads * (sum(blocks) + 2 * math.prod(model.shape[tasks:]))

    @classmethod
    def apart(cls, model: Coupled, discount: Discount, blocks: int) -> "AxisSweep | None":
        split = split_apart([model], blocks)
        return None if split is None else cls(model, discount, split=split)

    def _first_rows(self, blocks: Ints) -> tuple[slice, sp.csr_array, Vector]:
        """The first level's nodes, and their rows and costs for some tasks."""
        plan, nodes = self.plan, slice(*self.plan.first_child[:2])
        rows = np.add.outer(plan.node_row[nodes], blocks).reshape(-1)
        shape = len(plan.cost), int(plan.size.max())
        every = sp.csr_array((plan.probability, plan.successor, plan.indptr), shape)
        return nodes, every[rows], plan.cost[rows]

    def reads(self, blocks: Ints) -> Ints:
        return np.unique(self._first_rows(blocks)[1].indices).astype(np.int64)

    def confine(self, own: Ints, held: Ints) -> None:
        plan, (nodes, p, cost) = self.plan, self._first_rows(own)
        node_row = plan.node_row.copy()
        node_row[nodes] = len(plan.cost) + len(own) * np.arange(nodes.stop - nodes.start)
        self.plan = plan._replace(
            size=np.append(len(own), plan.size[1:]),
            node_row=node_row,
            indptr=np.append(plan.indptr, plan.indptr[-1] + p.indptr[1:]),
            successor=np.append(plan.successor, slots(held, p.indices)),
            probability=np.append(plan.probability, p.data),
            cost=np.append(plan.cost, cost),
        )
        self.work *= len(own) / self.tasks
        self.tasks, self.wave = len(own), len(own) // self.model.shape[0]

    def _work_space(self, owner: int) -> tuple[Vector, Ints, Vector]:
        if owner not in self._work_spaces:
            self._work_spaces[owner] = axis_kernel.work_space(self.plan)
        return self._work_spaces[owner]

    def _back_up(self, first: int, last: int, h: Vector, out: Vector) -> list[Any]:
        def run(owner: int, start: int, stop: int) -> tuple[float, float, float]:
            arrays = h, out, _NO_POLICY, *self._work_space(owner)
            return axis_kernel.backup(first + start, first + stop, self.plan, *arrays)

        return in_turns(run, last - first, self.work * (last - first) / self.tasks)

    def lower(self, h: Vector, out: Vector) -> None:
        """Lower each entry of `out` to Th, where that is less."""

        def run(owner: int, start: int, stop: int) -> None:
            arrays = h, out, _NO_POLICY, *self._work_space(owner)
            axis_kernel.lower_to(start, stop, self.plan, *arrays)

        in_turns(run, self.tasks, self.work)

    def in_place(
        self,
        h: Vector,
        gain: float,
        *,
        out: Vector,
        done: Callable[[int], None] = lambda wave: None,
    ) -> Bracket:
        """Replace h by Th − gain, wave by wave from the last; `out` gets each wave's Th − h."""
        parts = []
        for last in range(self.tasks, 0, -self.wave):
            first = last - self.wave
            parts += self._back_up(first, last, h, out)
            states = slice(first * self.span, last * self.span)
            _advance(h[states], out[states], gain)
            done(first // self.wave)
        return Bracket(*self.across(*extremes(parts))[:2])

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        return self.bracket(self._back_up(0, self.tasks, h, out))

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        policy = np.empty(len(residual), dtype=action_type(self.model.n_actions))
        self.first_best(h, h, *self.threshold(residual, ties), policy)
        return policy

    def first_best(self, h: Vector, here: Vector, most: Vector, tie: float, policy: Ints) -> None:
        """The first action with c + γPh − here ≤ most + tie, or else the number of actions."""

        def run(start: int, stop: int) -> None:
            space = self._work_space(start)
            for task in range(start, stop):
                block = slice(task * self.span, (task + 1) * self.span)
                best = np.full(self.span, self.model.n_actions, dtype=np.int32)
                arrays = h, here[block], most[block], best, tie, *space
                axis_kernel.walk(self.plan, axis_kernel.FIRST_BEST, task, *arrays)
                policy[block] = best

        in_parallel(run, self.tasks, self.work)

    def table(self, h: Vector, at: ArrayLike | None) -> Vector:
        states, table = empty_table(len(h), at, self.model.n_actions, self.span)
        h, task_of = np.ascontiguousarray(h), states // self.span
        order, counts = np.argsort(task_of, kind="stable"), np.bincount(task_of)
        ends, tasks = np.cumsum(counts), np.flatnonzero(counts)

        def run(start: int, stop: int) -> None:
            block, space = np.empty((len(table), self.span)), self._work_space(start)
            arrays = h, h[: self.span], block.reshape(-1), _NO_POLICY, 0.0, *space
            for task in tasks[start:stop]:
                block.fill(np.inf)
                axis_kernel.walk(self.plan, axis_kernel.TABLE, int(task), *arrays)
                places = order[ends[task] - counts[task] : ends[task]]
                wanted = states[places] - task * self.span
                table[:, _as_slice(places)] = block[:, _as_slice(wanted)]

        in_parallel(run, len(tasks), self.work * len(tasks) / self.tasks)
        return table.T


def _advance(h: Vector, change: Vector, gain: float) -> None:
    in_parallel(lambda a, b: axis_kernel.advance(h[a:b], change[a:b], gain), len(h), 2 * len(h))


def _as_slice(numbers: Ints) -> Ints | slice:
    return slice(numbers[0], numbers[-1] + 1) if (np.diff(numbers) == 1).all() else numbers
