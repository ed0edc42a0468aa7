"""c + γPh without P: the stages are applied to h, last to first, each along its own axes.

This is variable elimination on a two-slice Bayesian network (Boutilier, Dean and Hanks,
"Decision-theoretic planning: structural assumptions and computational leverage"). Between stages
the values are a tensor over the live axes: the post-decision state, and those after it.

- A stage with several outcomes is a sparse product. The axes that it neither reads nor sets are
  *lanes*, which lie last, so that they go through it in vectors.
- A stage with one outcome only gathers, and so can lay its result out as the next one needs it.
- The minimum over actions is part of the first stage's gathering.
- The large tensors are never whole. One variable, or the action, is taken a block at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model.factored import kernels
from mdp_core.model.factored.kernels import GROUP, Index
from mdp_core.model.factored.stages import Axes, Costs, Dynamics, StageTable, strides
from mdp_core.runtime.jit import COMPILED, thread_count
from mdp_core.runtime.numbers import Ints, Vector, action_type, aligned_zeros
from mdp_core.runtime.simd import WIDTH
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.runtime.threads import in_parallel, in_turns

# All tuned.
_BLOCK = 2**19  # entries of the tensors of one block
_PACKED_LINES = 256
_INNER = 2**12  # entries of an inner loop, past which no further axis joins it
_COPY = StageTable(
    (), (), sp.csr_array(np.ones((1, 1)))
)  # a stage that only lays a tensor out anew
_FREE = np.zeros(1)


class Pass(NamedTuple):
    """One stage, from a tensor laid out as `source` to one laid out as `target`."""

    number: int | None  # None for a copy
    stage: StageTable
    source: Axes
    target: Axes

    def cost(self, costs: Costs) -> Vector:
        return _FREE if self.number is None else costs[self.number]


def _lanes(stage: StageTable, axes: Axes) -> Axes:
    return tuple(axis for axis in axes if axis not in (*stage.reads, *stage.writes))


def _passes(dynamics: Dynamics) -> list[Pass]:
    """In the order in which they run. The last gathers, and has no target but the states."""
    passes, layout = list[Pass](), dynamics.final
    for number, stage in reversed(list(enumerate(dynamics.stages))):
        lanes = _lanes(stage, layout)
        wanted = (*(axis for axis in layout if axis not in lanes), *lanes)
        if stage.longest_row > 1 and wanted != layout:
            if passes and passes[-1].stage.longest_row <= 1:
                passes[-1] = passes[-1]._replace(target=wanted)
            else:
                passes.append(Pass(None, _COPY, layout, wanted))
            layout = wanted
        passes.append(Pass(number, stage, layout, layout := (*stage.reads, *lanes)))
    if not passes or passes[-1].stage.longest_row > 1:
        passes.append(Pass(None, _COPY, layout, ()))
    return passes


class Blocks(NamedTuple):
    axis: int
    width: int


def _entries(dynamics: Dynamics, axes: Axes) -> int:
    return math.prod(dynamics.sizes[axis] for axis in axes)


def _tensors(dynamics: Dynamics) -> list[Axes]:
    return [own.target for own in _passes(dynamics)[:-1]]


def _held(dynamics: Dynamics, axis: int) -> tuple[int, int]:
    """The entries of the tensors without this axis, and of one slice of the others."""
    sizes = [(axis in axes, _entries(dynamics, axes)) for axes in _tensors(dynamics)]
    whole, sliced = (sum(size for has, size in sizes if has == side) for side in (False, True))
    return whole, sliced // dynamics.sizes[axis]


def _in_blocks(dynamics: Dynamics, most: int, axes: Sequence[int]) -> Blocks | None:
    """Along the axis that leaves the least to hold. One that is never set stays in h itself."""
    if not (able := [axis for axis in axes if axis not in dynamics.final]):
        return None
    axis = min(able, key=lambda own: _held(dynamics, own)[0] + max(_held(dynamics, own)[1], most))
    size = dynamics.sizes[axis]
    count = math.ceil(size / max(most // max(_held(dynamics, axis)[1], 1), 1))
    return Blocks(axis, math.ceil(size / count))


BLOCKING = Strategy[Dynamics, Blocks](
    Method(
        "whole",
        lambda dynamics: Blocks(dynamics.action, dynamics.sizes[dynamics.action]),
        suits=lambda dynamics: (
            sum(_entries(dynamics, axes) for axes in _tensors(dynamics)) <= _BLOCK
        ),
    ),
    Method("blocks", lambda dynamics: _in_blocks(dynamics, _BLOCK, range(dynamics.action + 1))),
    # For tests, whose models are too small to need blocks.
    Method("each value", lambda dynamics: _in_blocks(dynamics, 1, range(dynamics.action))),
    Method(
        "pairs of actions",
        lambda dynamics: Blocks(dynamics.action, min(2, dynamics.sizes[dynamics.action])),
    ),
)


def _index(axes: Axes, sizes: Sequence[int], by: Mapping[int, int], by_action: int = 0) -> Index:
    def table(own: Axes) -> Ints:
        total = np.zeros(1, dtype=np.int64)
        for axis in own:
            total = np.add.outer(total, np.arange(sizes[axis]) * by.get(axis, 0)).ravel()
        return total

    cut = max(len(axes) - 1, 0)
    while cut and math.prod(sizes[axis] for axis in axes[cut - 1 :]) <= _INNER:
        cut -= 1
    return Index(table(axes[:cut]), table(axes[cut:]), by_action)


class _Planned:
    """A pass on blocks of one width. Every block has the same tables, and differs by shifts."""

    def __init__(self, dynamics: Dynamics, own: Pass, blocks: Blocks, *, is_last: bool = False):
        self.own, self.axis, stage = own, blocks.axis, own.stage
        sizes = [blocks.width if k == self.axis else size for k, size in enumerate(dynamics.sizes)]
        self.by_row, self.by_source = dynamics.strides(stage.reads), strides(own.source, sizes)
        self.size = math.prod(sizes[axis] for axis in own.target)
        self.indptr = stage.moves.indptr.astype(np.int64)
        self.row_shift = self.by_row.get(self.axis, 0)
        offsets = dynamics.renumbered(stage.moves.indices, stage.writes, self.by_source)
        if stage.longest_row > 1:
            self.lanes = math.prod(sizes[axis] for axis in _lanes(stage, own.source))
            kept = dynamics.renumbered(np.arange(len(self.indptr) - 1), stage.reads, self.by_source)
            self.line = (offsets + np.repeat(kept, np.diff(self.indptr))) // self.lanes
            self.line_shift = self.by_source.get(self.axis, 0) // self.lanes * bool(self.row_shift)
            self.rows = np.add.outer(*_index(stage.reads, sizes, self.by_row)[:2]).ravel()
            self.work = self.size * stage.moves.nnz / stage.moves.shape[0]
            return
        self.place = np.zeros(len(self.indptr) - 1, dtype=np.int64)
        self.place[np.diff(self.indptr) > 0] = offsets
        by = [self.by_row, self.by_source]
        axes = tuple(range(dynamics.action)) if is_last else own.target
        if is_last:
            by += [dynamics.strides(dynamics.offer_reads), dynamics.strides(axes)]
            self.size, self.actions = math.prod(sizes[: dynamics.action]), sizes[dynamics.action]
        self.indices = [_index(axes, sizes, each, each.get(dynamics.action, 0)) for each in by]
        self.shifts = [each.get(self.axis, 0) * (each is not self.by_source) for each in by]
        self.work = 4.0 * self.size * (self.actions if is_last else 1)

    def run(self, later: Vector, costs: Costs, scale: float, first: int, threaded: bool) -> Vector:
        out, cost, work = np.empty(self.size), self.own.cost(costs), self.work * threaded
        if self.own.stage.longest_row <= 1:
            given = *self.indices, self.place, cost, scale, first * self.row_shift, later, out
            in_parallel(lambda *part: kernels.gather(*part, *given), self.size, work)
            return out
        rows, lanes = self.rows + first * self.row_shift, self.lanes
        moves = rows, self.indptr, self.line, self.own.stage.moves.data, cost
        given = *moves, scale, lanes, -first * self.line_shift, later, out
        if COMPILED and lanes >= GROUP and (span := self._span(rows)):

            def tiles(start: int, stop: int) -> None:
                packed = aligned_zeros(GROUP * len(span))
                kernels.expect_by_tiles(start, stop, *given, span.start, packed)

            in_parallel(tiles, math.ceil(lanes / GROUP), work / WIDTH)
        else:
            wide = COMPILED and lanes >= WIDTH
            kernel = kernels.expect_by_rows if wide else kernels.expect_singly
            in_parallel(
                lambda *part: kernel(*part, *given), len(rows), work / (WIDTH if wide else 1)
            )
        return out

    @cached_property
    def _reach(self) -> tuple[Ints, Ints]:
        """The least and the greatest line of each row."""
        low, high = np.full(len(self.indptr) - 1, 2**62), np.full(len(self.indptr) - 1, -1)
        used = np.diff(self.indptr) > 0
        low[used] = np.minimum.reduceat(self.line, self.indptr[:-1][used])
        high[used] = np.maximum.reduceat(self.line, self.indptr[:-1][used])
        return low, high

    def _span(self, rows: Ints) -> range | None:
        """The lines that these rows read, if they are few, and each is read several times."""
        span = range(self._reach[0][rows].min(), self._reach[1][rows].max() + 1)
        reads = (self.indptr[rows + 1] - self.indptr[rows]).sum()
        return span if len(span) <= min(_PACKED_LINES, reads / 2) else None


class _Block(NamedTuple):
    """What the last pass starts from, in one block."""

    last: _Planned
    first: int
    later: Vector
    scale: float
    threaded: bool


class Contraction:
    def __init__(self, dynamics: Dynamics):
        self.dynamics, self.blocks, self.passes = (
            dynamics,
            BLOCKING.run(dynamics),
            _passes(dynamics),
        )
        self.barrier = np.where(dynamics.offered, 0.0, np.inf)
        self.n_states = math.prod(dynamics.sizes[: dynamics.action])
        self._whole = sum(self.blocks.axis not in own.target for own in self.passes[:-1])
        self._plans: dict[tuple[int, int], _Planned] = {}

    @property
    def scratch_bytes(self) -> int:
        whole, sliced = _held(self.dynamics, self.blocks.axis)
        tables = sum(3 * stage.moves.nnz for stage in self.dynamics.stages)
        return 8 * (whole + tables + thread_count() * sliced * self.blocks.width)

    def _plan(self, k: int, width: int) -> _Planned:
        if (key := (k, width if k >= self._whole else 0)) not in self._plans:
            blocks, is_last = self.blocks._replace(width=width), k == len(self.passes) - 1
            self._plans[key] = _Planned(self.dynamics, self.passes[k], blocks, is_last=is_last)
        return self._plans[key]

    def _each_block(
        self, h: Vector, factor: float, costs: Costs, finish: Callable[[_Block], None],
        firsts: Sequence[int] | None = None,
    ) -> None:  # fmt: skip
        (axis, width), last = self.blocks, len(self.passes) - 1
        size, h = self.dynamics.sizes[axis], np.ascontiguousarray(h, dtype=np.float64)
        firsts = range(0, size, width) if firsts is None else firsts
        scales = [float(factor), *[1.0] * last]
        for k in range(self._whole):
            h = self._plan(k, width).run(h, costs, scales[k], 0, True)
        widths = {min(width, size - first) for first in firsts}
        plans = {own: [self._plan(k, own) for k in range(self._whole, last + 1)] for own in widths}

        def blocks(threaded: bool, start: int, stop: int) -> None:
            for first in firsts[start:stop]:
                later, (*earlier, final) = h, plans[min(width, size - first)]
                for plan, scale in zip(earlier, scales[self._whole :], strict=False):
                    later = plan.run(later, costs, scale, first, threaded)
                finish(_Block(final, first, later, scales[last], threaded))

        # Blocks of a variable are of different states, so each thread can take its own.
        if axis != self.dynamics.action and len(firsts) >= 2 * thread_count():
            work = len(firsts) * sum(plan.work for plan in plans[max(widths)])
            in_turns(lambda _, *part: blocks(False, *part), len(firsts), work)
        else:
            blocks(True, 0, len(firsts))

    def _decide(
        self, kernel: Callable[..., None], costs: Costs, more: Callable[[int], tuple[object, ...]],
        block: _Block,
    ) -> None:  # fmt: skip
        last, first, later, scale, threaded = block
        shifts = tuple(first * shift for shift in last.shifts)
        tables = *last.indices, last.place, last.own.cost(costs), self.barrier
        given = *tables, scale, shifts, last.actions, later, *more(first)
        in_parallel(lambda *part: kernel(*part, *given), last.size, last.work * threaded)

    def least(self, h: Vector, factor: float, costs: Costs, out: Vector) -> None:
        """Write each state's least c + γPh into `out`."""
        by_action = self.blocks.axis == self.dynamics.action
        finish = partial(
            self._decide, kernels.minimise, costs, lambda first: (not (first and by_action), out)
        )
        self._each_block(h, factor, costs, finish)

    def residual(
        self, h: Vector, factor: float, costs: Costs, out: Vector
    ) -> list[tuple[float, float, float]]:
        """Write Th − h into `out`. Return its extremes and the size of h, by part of the states."""
        self.least(h, factor, costs, out)
        return in_parallel(lambda *part: kernels.subtract(*part, h, out), len(h), len(h))

    def first_within(self, h: Vector, factor: float, costs: Costs, most: Vector) -> Ints:
        """Each state's first action whose c + γPh − h is at most `most`."""
        policy = np.full(
            self.n_states, -1, dtype=action_type(self.dynamics.sizes[self.dynamics.action])
        )
        by_action = self.blocks.axis == self.dynamics.action
        finish = partial(
            self._decide, kernels.choose, costs, lambda first: (h, most, first * by_action, policy)
        )
        self._each_block(h, factor, costs, finish)
        return policy

    def at(
        self, h: Vector, factor: float, costs: Costs, states: Ints, actions: Ints | None
    ) -> Vector:
        """c + γPh for these pairs, or for these states by all actions; inf where not allowed."""
        dynamics, (axis, width) = self.dynamics, self.blocks
        every = np.arange(dynamics.sizes[dynamics.action])
        out = np.empty((len(states), len(every)) if actions is None else len(states))
        places = dict(self._by_block(states, actions))

        def finish(block: _Block) -> None:
            last, first, later, scale, _ = block
            at: Ints | tuple[slice, slice] = places[first]
            if actions is not None:
                pairs = states[at], actions[at]
            elif axis != dynamics.action:
                pairs = states[at][:, None], every
            else:
                at = np.s_[:, first : first + width]
                pairs = states[:, None], every[at[1]]
            row = dynamics.of_pairs(*pairs, last.by_row)
            kept = dynamics.of_pairs(*pairs, last.by_source) - first * last.by_source.get(axis, 0)
            value = last.own.cost(costs)[row] + scale * later[last.place[row] + kept]
            out[at] = np.where(dynamics.allows(*pairs), value, np.inf)

        if len(states):
            self._each_block(h, factor, costs, finish, list(places))
        return out

    def _by_block(self, states: Ints, actions: Ints | None) -> Iterator[tuple[int, Ints]]:
        """Where each block that is needed begins, and the places of its pairs."""
        axis, width = self.blocks
        if actions is None and axis == self.dynamics.action:
            return ((first, states) for first in range(0, self.dynamics.sizes[axis], width))
        block = self.dynamics.of_pairs(
            states, 0 * states if actions is None else actions, {axis: 1}
        )
        order = np.argsort(block // width, kind="stable")
        firsts, starts = np.unique(block[order] // width * width, return_index=True)
        return zip(firsts.tolist(), np.split(order, starts[1:]), strict=False)
