"""The backup of a `Coupled` in continuous time, without its joint matrix.

One component moves at a time, so what a joint action adds to h is a sum of *terms*, each a cost
plus rates times the differences of h that some events make. What all of a component's actions have
in common is one term, and what each adds to that is another, often empty. The least sum within the
budgets is found component by component, keeping the best for each total use. The last few axes are
merged into runs of *lanes*, so that every step is a loop over neighbouring states.
"""

import itertools
import math
from collections import defaultdict
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model import Coupled
from mdp_core.model.coupled_transitions import moves_away
from mdp_core.operators import event_kernel
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.operators.coupled_backup import Sweep, empty_table, longest_row
from mdp_core.operators.event_kernel import EventPlan
from mdp_core.runtime.numbers import EPS, Ints, Vector, action_type, aligned_zeros
from mdp_core.runtime.threads import in_parallel, in_turns, thread_count

# All tuned.
_LANES, _MOST_LANES = 128, 2048
_GAP = 24  # lanes without an event that are cheaper to run over than to skip
_BLOCK = 2**19  # (state, action) pairs that are written out at a time


class _Term(NamedTuple):
    component: int
    moves: sp.csr_array
    cost: Vector  # infinite where the action is not allowed

    @property
    def is_empty(self) -> bool:
        return not (self.moves.nnz or self.cost.any())


def _terms(model: Coupled, factor: float) -> tuple[list[_Term], Ints]:
    """All terms, and for each joint action the numbers of its components' own."""
    assert model.clock is not None
    common, further, numbers = [], list[_Term](), []
    for k, part in enumerate(model.components):
        away, costs = factor * moves_away(part, model.clock.rate), part.costs()
        rows = part.row(np.arange(part.n_states)[:, None], np.arange(part.n_actions))
        by_action = [away[own] for own in np.where(rows < 0, part.first_row[:-1, None], rows).T]
        least = _Term(k, reduce(lambda a, b: a.minimum(b), by_action), costs.min(axis=1))
        common.append(least)
        numbers.append(len(model.components) + len(further) + model.action_table[:, k])
        own = zip(by_action, costs.T, strict=True)
        further += [_Term(k, moves - least.moves, cost - least.cost) for moves, cost in own]
    return common + further, np.column_stack(numbers)


def _first_lane(shape: tuple[int, ...]) -> int:
    lane = len(shape) - 1
    while lane and math.prod(shape[lane:]) < _LANES and math.prod(shape[lane - 1 :]) <= _MOST_LANES:
        lane -= 1
    return lane


def _segments(p: sp.csr_array, stride: int, weights: list[Any]) -> Ints:
    """Cut a matrix with a row for each lane into pieces of diagonals, and add their `weights`.

    Its columns are the component's own states, which lie `stride` lanes apart.
    """
    entries, done = p.tocoo(), sum(map(len, weights))
    lane = entries.row.astype(np.int64)
    step = (entries.col - lane // stride % p.shape[1]) * stride
    order = np.lexsort((lane, step))
    lane, step, data = lane[order], step[order], entries.data[order]
    cuts = np.flatnonzero((np.diff(step) != 0) | (np.diff(lane) > _GAP)) + 1
    found: list[Any] = []
    for a, b in itertools.pairwise([0, *cuts.tolist(), len(lane)]) if len(lane) else ():
        weights.append(np.bincount(lane[a:b] - lane[a], data[a:b]))
        found.append((lane[a], lane[b - 1] + 1, step[a], done))
        done += len(weights[-1])
    return np.array(found, dtype=np.int64).reshape(-1, 4)


def _edges(model: Coupled, terms: list[_Term], numbers: Ints) -> list[Ints]:
    """For each term, its edges. Line 0 of the scratch is the start, and line 1 the end."""
    found: list[list[tuple[int, int, int]]] = [[] for _ in terms]
    empty, fresh = [term.is_empty for term in terms], itertools.count(2)

    def least_of(ways: list[tuple[int, int]], to: int) -> int:
        """The line that has the least of some (term, line). An empty term needs no edge."""
        free = next((way for way in ways if empty[way[0]]), None)
        if free is not None and len(ways) == 1 and to != 1:
            return free[1]
        rival = -1
        if free is not None and len(ways) > 1:
            ways.remove(free)
            rival = free[1]
        for term, source in ways:
            found[term].append((to, source, rival))
            rival = to
        return to

    used = np.zeros((len(numbers), len(model.budgets)), dtype=np.int64)
    line = np.zeros(len(numbers), dtype=np.int64)
    for k, usage in enumerate(model.usage):
        is_last = k == len(model.usage) - 1
        used = (used + usage[model.action_table[:, k]]) * (not is_last)
        total = np.unique(used, axis=0, return_inverse=True)[1].reshape(-1)
        into = defaultdict(list)
        for own, term, source in np.unique(np.column_stack((total, numbers[:, k], line)), axis=0):
            into[own].append((term, source))
        line = np.array([least_of(ways, 1 if is_last else next(fresh)) for ways in into.values()])
        line = line[total]
    return [np.array(own, dtype=np.int64).reshape(-1, 3) for own in found]


def _plan(model: Coupled, terms: list[_Term], numbers: Ints, termination: float) -> EventPlan:
    shape, lane = model.shape, _first_lane(model.shape)
    lanes = np.arange(math.prod(shape[lane:]))
    lane_cost, weights = np.zeros((len(terms), len(lanes))), [np.zeros(0)]
    segments: list[Ints] = []
    places, first_row = [], 0
    for number, (k, moves, cost) in enumerate(terms):
        if k < lane:
            places.append((k, first_row, 0))
        else:
            stride, first = math.prod(shape[k + 1 :]), sum(map(len, segments))
            states = lanes // stride % shape[k]
            lane_cost[number if number >= len(shape) else 0] += cost[states]
            segments.append(_segments(moves[states], stride, weights))
            places.append((k, first, first + len(segments[-1])))
        first_row += shape[k]
    edges = _edges(model, terms, numbers)
    _, kept, own = np.unique(lane_cost, axis=0, return_index=True, return_inverse=True)
    return EventPlan(
        termination,
        slot=np.zeros(0, dtype=np.int64),
        shape=np.array(shape),
        stride=np.array([math.prod(shape[k + 1 : lane]) for k in range(lane)], dtype=np.int64),
        terms=np.column_stack((places, own)),
        cost=np.concatenate([term.cost for term in terms]),
        indptr=np.cumsum(np.concatenate([[0], *(np.diff(term.moves.indptr) for term in terms)])),
        successor=np.concatenate([term.moves.indices for term in terms]).astype(np.int64),
        probability=np.concatenate([term.moves.data for term in terms]),
        lane_cost=lane_cost[kept],
        segments=np.concatenate(segments),
        weight=np.concatenate(weights),
        first_edge=np.cumsum([0, *map(len, edges)]),
        edges=np.concatenate(edges),
    )


class EventSweep(Sweep):
    def __init__(self, model: Coupled, discount: Discount):
        parts = model.components
        super().__init__(parts, EPS * (sum(map(longest_row, parts)) + 2 * len(parts) + 4))
        terms, self.terms = _terms(model, discount.factor)
        self.plan = _plan(model, terms, self.terms, discount.termination)
        self.span = self.plan.lane_cost.shape[1]
        self.first, self.runs = 0, model.n_states // self.span

    @staticmethod
    def scratch_bytes(model: Coupled) -> int:
        lanes = math.prod(model.shape[_first_lane(model.shape) :])
        return 16 * thread_count() * max(_BLOCK, lanes * (model.n_actions + 4))

    @classmethod
    def apart(cls, model: Coupled, discount: Discount, blocks: int) -> "EventSweep":
        return cls(model, discount)

    def reads(self, blocks: Ints) -> Ints:
        plan, found = self.plan, [blocks]
        shape = len(plan.cost), int(plan.shape.max())
        moves = sp.csr_array((plan.probability, plan.successor, plan.indptr), shape)
        for k, first, *_ in plan.terms[plan.terms[:, 0] < len(plan.stride)]:
            state = blocks // plan.stride[k] % plan.shape[k]
            p = moves[first + state].tocoo()
            found.append(np.unique(blocks[p.row] + (p.col - state[p.row]) * plan.stride[k]))
        return np.unique(np.concatenate(found))

    def confine(self, own: Ints, held: Ints) -> None:
        """The `own` blocks are one range."""
        slot = np.zeros(self.runs, dtype=np.int64)
        slot[held] = np.arange(len(held))
        self.plan, self.first, self.runs = self.plan._replace(slot=slot), int(own[0]), len(own)

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        def run(_: int, start: int, stop: int) -> tuple[float, float, float]:
            lines = self.plan.edges[:, 0].max() + 2
            scratch = aligned_zeros(lines * self.span).reshape(lines, self.span)
            return event_kernel.backup(
                self.first + start,
                self.first + stop,
                self.plan,
                h,
                out,
                np.zeros_like(self.plan.shape),
                scratch,
            )

        return self.bracket(in_turns(run, self.runs, len(h) * len(self.plan.terms)))

    def _changes(self, h: Vector, runs: Ints) -> Vector:
        """(actions, the states of these runs)."""
        own = np.empty((len(self.plan.terms), self.span))
        out = np.empty((len(self.terms), len(runs), self.span))
        event_kernel.changes(
            self.plan, runs, self.terms, h, np.zeros_like(self.plan.shape), own, out
        )
        return out.reshape(len(out), -1)

    @property
    def _runs_at_once(self) -> int:
        return max(_BLOCK // (self.span * len(self.terms)), 1)

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        most, tie = self.threshold(residual, ties)
        policy = np.empty(len(residual), dtype=action_type(len(self.terms)))

        def run(start: int, stop: int) -> None:
            for first in range(start, stop, self._runs_at_once):
                last = min(first + self._runs_at_once, stop)
                block = slice(first * self.span, last * self.span)
                changes = self._changes(h, self.first + np.arange(first, last))
                policy[block] = (changes <= most[block] + tie).argmax(axis=0)

        in_parallel(run, self.runs, len(h) * self.terms.size)
        return policy

    def table(self, h: Vector, at: ArrayLike | None) -> Vector:
        states, table = empty_table(len(h), at, len(self.terms), self.span)
        h, order = np.ascontiguousarray(h), np.argsort(states, kind="stable")
        run, lane = np.divmod(states[order], self.span)
        runs, place = np.unique(run, return_inverse=True)
        for first in range(0, len(runs), self._runs_at_once):
            own = slice(*np.searchsorted(place, [first, first + self._runs_at_once]))
            changes = self._changes(h, runs[first : first + self._runs_at_once])
            wanted = (place[own] - first) * self.span + lane[own]
            table[:, order[own]] = changes[:, wanted] + h[states[order[own]]]
        return table.T
