"""Lagrangian decomposition: a block for each kind of arm and for the shared state, tied by prices.

The supplier holds the shared value, if there is one, and is paid for what the budgets offer. So
every constraint says that a sum over the blocks is 0, or at most 0.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.identical_arms import kinds
from mdp_core.model import MDP, Coupled, Initial, ListedStates
from mdp_core.model.mdp import gathered
from mdp_core.reductions.cost_offset import common_part
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.limits import count_text, require_memory
from mdp_core.runtime.numbers import EPS, Ints, Mask, Number, Vector
from mdp_core.runtime.strategy import Method, Strategy

_BYTES_A_ROW = 400  # tuned: of an arm, for each window of a history
_COUNTLESS, _SHORTEN = 1e100, "Shorten it"
# All tuned, for arms that follow an action-dependent shared state: the occupancies past which the
# linear program takes more than about 20 s, and the cells past which its factors fill in.
_MOST_FOLLOWING, _MOST_FILLING_IN, _MANY_CELLS = 250_000, 80_000, 60


class Block(NamedTuple):
    """An arm that moves together with the supplier. Each row is one of the arm and one of that."""

    mdp: MDP
    own_row: Ints
    cell: Ints


def _unlabelled(row_state: Ints, moves: sp.csr_array, cost: Vector, initial: Initial) -> MDP:
    """The actions of each state are numbered from 0."""
    n = moves.shape[1]
    first_row = np.searchsorted(row_state, np.arange(n + 1))
    action = (np.arange(len(row_state)) - first_row[row_state]).astype(np.int32)
    states, actions = ListedStates(range(n)), range(action.max() + 1)
    return MDP(states, actions, first_row, action, moves, cost, {"cost": cost}, initial)


def drift(model: Coupled) -> sp.csr_array:
    """How the shared value moves, where the least is used."""
    if model.shared is None:
        return sp.csr_array(np.ones((1, 1)))
    return model.shared.transitions[model.shared.first_row[:-1]]


def _require_few_windows(p: sp.csr_array, start: Initial, history: int, rows: int) -> None:
    """Count the windows before listing them: the short ones from the start, then all full ones."""
    what = f"A history of {history:,} values"
    require_memory(4 * history**2, f"{what}, even with only one window of each length,", _SHORTEN)
    links, short = sp.csr_array((np.ones(p.nnz), p.indices, p.indptr), p.shape), 0.0
    walks = np.ones(p.shape[0])  # from each value
    for _ in range(history):
        short, walks = short + walks[start.states].sum(), links @ walks
        if walks.sum() > _COUNTLESS:
            raise TooLargeError(f"{what} has over {_COUNTLESS:g} windows. {_SHORTEN}.")
    count = int(short + walks.sum())
    size = count * (_BYTES_A_ROW * rows + 4 * history)
    require_memory(size, f"{what}, with {count_text(count)} windows,", _SHORTEN)


def _remembering(model: Coupled, history: int) -> tuple[MDP, Ints]:
    """The chain of the shared value with `history` values before it, and each state's last."""
    start = Initial(np.zeros(1, np.int64), np.ones(1))
    start, p = start if model.shared is None else model.shared.initial, drift(model)
    if not history:
        values = np.arange(p.shape[0])
        return _unlabelled(values, p, np.zeros(len(values)), start), values
    windows: list[tuple[int, ...]] = [(int(z),) for z in start.states]
    numbers, entries = {window: w for w, window in enumerate(windows)}, []
    rows = sum(len(model.components[k].cost) for k in kinds(model).first) // model.n_values
    _require_few_windows(p, start, history, rows)
    for w, window in enumerate(windows):
        for e in range(p.indptr[window[-1]], p.indptr[window[-1] + 1]):
            after = (*window[-history:], int(p.indices[e]))
            if numbers.setdefault(after, len(windows)) == len(windows):
                windows.append(after)
            entries.append((p.data[e], w, numbers[after]))
    chance, source, target = zip(*entries, strict=True)
    moves, each = sp.csr_array((chance, (source, target)), (len(windows),) * 2), np.arange(w + 1)
    start = start._replace(states=each[: len(start.states)])
    return _unlabelled(each, moves, np.zeros(len(each)), start), np.array([x[-1] for x in windows])


def _together(model: Coupled, k: int, supplier: MDP, value: Ints, room: Ints) -> Block:
    """Arm k beside the supplier, whose states have these values and whose rows offer `room`."""
    arm, n = model.components[k], model.shape[k]
    row, cell = gathered(arm.first_row[::n], value[supplier.row_state])
    fits = (model.usage[k][arm.row_action[row]] <= room[cell]).all(axis=1)
    state = supplier.row_state[cell].astype(np.int64) * n + arm.row_state[row] % n
    kept = np.flatnonzero(fits)[np.argsort(state[fits], kind="stable")]
    row, cell = row[kept], cell[kept]

    own, common = arm.transitions[row], supplier.transitions[cell]
    widths = np.diff(own.indptr).astype(np.int64)
    lengths = widths * np.diff(common.indptr)
    indptr, owner = np.append(0, lengths.cumsum()), np.repeat(np.arange(len(row)), lengths)
    i, j = np.divmod(np.arange(len(owner)) - indptr[owner], widths[owner])
    i, j = i + common.indptr[owner], j + own.indptr[owner]
    entries = common.data[i] * own.data[j], common.indices[i] * n + own.indices[j] % n, indptr
    moves = sp.csr_array(entries, (len(row), supplier.n_states * n))
    initial = Initial(
        np.add.outer(supplier.initial.states * n, arm.initial.states % n).ravel(),
        np.outer(supplier.initial.weights, arm.initial.weights).ravel(),
    )
    return Block(_unlabelled(state[kept], moves, arm.cost[row], initial), row, cell)


def _choosing(model: Coupled, k: int) -> Block:
    """Arm k on its own states, free to choose the shared value in each slot."""
    arm, n = model.components[k], model.shape[k]
    row = np.argsort(arm.row_state % n, kind="stable")
    (value, state), p = np.divmod(arm.row_state[row], n), arm.transitions[row]
    moves = sp.csr_array((p.data, p.indices % n, p.indptr), (len(row), n))
    initial = arm.initial._replace(states=arm.initial.states % n)
    return Block(_unlabelled(state, moves, arm.cost[row], initial), row, value)


def fills_in(model: Coupled, stages: int) -> bool:
    """Whether the linear program is too tightly knit for a direct factorisation."""
    if model.shared is None or model.exogenous:
        return False
    return stages > 1 or len(model.shared.cost) > _MANY_CELLS


def _can_follow(model: Coupled, stages: int) -> bool:
    assert model.shared is not None
    rows = sum(len(model.components[k].cost) for k in kinds(model).first) / model.n_values
    most = _MOST_FILLING_IN if fills_in(model, stages) else _MOST_FOLLOWING
    return stages * len(model.shared.cost) * rows <= most


IS_POOLED = Strategy[tuple[Coupled, int], bool](
    Method("by shared value", lambda _: False, suits=lambda given: _can_follow(*given)),
    Method("pooled", lambda _: True),
)


def moving(model: Coupled, k: int) -> MDP:
    """Arm k on the pairs (own state, shared value), with a value that ignores the use moving."""
    arm, (supplier, value) = model.components[k], _remembering(model, 0)
    if model.shared is None:
        return arm
    whole = _together(model, k, supplier, value, model.capacities).mdp
    return replace(
        arm, transitions=whole.transitions, initial=whole.initial, typed=None, origin=None
    )


class Decomposition:
    """There are `counts[k]` copies of block k. Row r of all, end to end, costs `cost[r]`.

    Costs lack their block's entry of `offsets`, which would leave no digits for the prices. The
    first columns of `uses` are by cell (a row of the supplier) and budget. If the shared value
    depends on the use, more columns make each kind of arm spend the supplier's time in each cell.

    Where that is too large, the arms are `pooled`: they choose the shared value, a cell is a value,
    and only their total time in each must be the supplier's. That bound is looser.
    """

    model: Coupled
    arm_criterion: ArmCriterion
    is_action_dependent: bool
    pooled: bool
    supplier: MDP
    value: Ints  # by state of the supplier
    room: Ints  # by its row: what the budgets offer
    cell_values: Ints
    blocks: list[MDP]
    own_rows: list[Ints]
    offsets: Vector
    counts: Vector
    discounts: list[Number | None]
    first_state: Ints
    first_row: Ints
    # These are by row.
    block_of: Ints
    cell: Ints
    cost: Vector
    drawn: Ints  # on each budget
    uses: sp.csr_array
    exact: Mask  # by column of the uses

    def __init__(self, model: Coupled, arm_criterion: ArmCriterion, history: int = 0) -> None:
        if not isinstance(history, Integral) or history < 0:
            raise InputError(f"history is {history!r}; give a whole number, 0 or more.")
        self.model, self.arm_criterion, (first, _, counts) = model, arm_criterion, kinds(model)
        self.is_action_dependent = model.shared is not None and not model.exogenous
        if history and (model.shared is None or self.is_action_dependent):
            raise InputError("history is for a shared state that ignores the use. Leave it out.")
        if self.is_action_dependent:
            assert model.shared is not None
            self.supplier, self.value = replace(model.shared, sign=1), np.arange(model.n_values)
            self.room = model.shared_uses[model.shared.row_action]
        else:
            self.supplier, self.value = _remembering(model, int(history))
            self.room = model.capacities[self.value]
        self.pooled = self.is_action_dependent and IS_POOLED.run(
            (model, arm_criterion.horizon or 1)
        )
        arms = [self._block(k) for k in first]
        cells = self.supplier.row_state if self.pooled else np.arange(len(self.room))
        self.cell_values = self.value if self.pooled else self.value[self.supplier.row_state]
        self.own_rows = [block.own_row for block in arms]
        self.blocks = [*(block.mdp for block in arms), self.supplier]
        self.counts = np.append(counts, 1).astype(float)
        self.discounts = [arm_criterion.of_arm(model.components[k]) for k in [*first, 0]]
        self.first_state = np.cumsum([0, *(block.n_states for block in self.blocks)])
        self.first_row = np.cumsum([0, *(len(block.cost) for block in self.blocks)])
        self.block_of = np.repeat(np.arange(len(self.blocks)), np.diff(self.first_row))
        self.cell = np.concatenate([*(block.cell for block in arms), cells])
        self.offsets = np.array(
            [common_part(b.cost, b.cost[b.first_row[b.initial.states[0]]]) for b in self.blocks]
        )
        self.cost = np.concatenate([b.cost for b in self.blocks]) - self.offsets[self.block_of]
        drawn = (
            model.usage[k][model.components[k].row_action[rows]]
            for k, rows in zip(first, self.own_rows, strict=True)
        )
        self.drawn = np.concatenate([*drawn, -self.room])
        self.uses, self.exact = self._constraints()

    def _block(self, k: int) -> Block:
        arm = self.model.components[k]
        if self.model.shared is None:
            return Block(arm, np.arange(len(arm.cost)), np.zeros(len(arm.cost), np.int64))
        if self.pooled:
            return _choosing(self.model, k)
        return _together(self.model, k, self.supplier, self.value, self.room)

    def _constraints(self) -> tuple[sp.csr_array, Mask]:
        cells, budgets = len(self.cell_values), len(self.model.budgets)
        row, budget = np.nonzero(self.drawn)
        entries = 1.0 * self.drawn[row, budget], (row, self.cell[row] * budgets + budget)
        uses = sp.csr_array(entries, (len(self.cost), cells * budgets))
        if not self.is_action_dependent:
            return uses, np.tile(self.model.exact, cells)
        rows, groups = (
            self.first_row[-2],
            [self.counts[:-1].sum()] if self.pooled else self.counts[:-1],
        )
        place = (self.block_of * cells * (not self.pooled) + self.cell)[:rows]
        present = sp.eye_array(cells * len(groups), format="csr")[place]
        own = sp.eye_array(cells, format="csr")[self.cell[rows:]]
        expected = sp.kron(sp.csr_array(-np.array([groups])), own)
        uses = sp.csr_array(sp.hstack([uses, sp.vstack([present, expected])]))
        return uses, np.ones(uses.shape[1], bool)

    @cached_property
    def whole(self) -> MDP:
        """The blocks as one model, which starts in all of them at once."""
        parts, shift = [block.transitions for block in self.blocks], self.first_state[:-1]
        lengths = np.concatenate([[0], *(p.indptr[1:] - p.indptr[:-1] for p in parts)])
        targets = np.concatenate([p.indices for p in parts])
        targets = targets + np.repeat(shift, [len(p.indices) for p in parts])
        entries = np.concatenate([p.data for p in parts]), targets, lengths.cumsum()
        moves = sp.csr_array(entries, (len(self.cost), self.first_state[-1]))
        starts = [block.initial for block in self.blocks]
        initial = Initial(
            np.concatenate([own.states + by for own, by in zip(starts, shift, strict=True)]),
            np.concatenate([own.weights for own in starts]),
        )
        state = np.concatenate([block.row_state for block in self.blocks]) + shift[self.block_of]
        return _unlabelled(state, moves, self.cost, initial)

    @cached_property
    def start(self) -> Vector:
        return np.asarray(np.bincount(*self.whole.initial, self.whole.n_states), float)

    def paying(self, prices: Vector, weight: float = 1.0) -> Vector:
        """Each row's cost, counted `weight` times, with the prices of one stage."""
        return weight * self.cost + self.uses @ prices

    def paying_less(self, prices: Vector) -> Vector:
        """The same, surely not rounded up."""
        # Derived: one rounding for each term added, and one each for its level and its price.
        rounding = EPS * (np.diff(self.uses.indptr) + 3)
        return self.paying(prices) - rounding * (np.abs(self.cost) + self._sizes @ np.abs(prices))

    @cached_property
    def _sizes(self) -> Any:
        return abs(self.uses)

    @cached_property
    def _by_block(self) -> sp.csr_array:
        """From an occupancy of the rows to each block's cost, its size, and its uses."""
        lines = sp.coo_array(sp.hstack([np.column_stack((self.cost, abs(self.cost))), self.uses]))
        block, width = self.block_of[lines.row], lines.shape[1]
        entries = lines.data * self.counts[block], (block * width + lines.col, lines.row)
        return sp.csr_array(entries, (len(self.blocks) * width, len(self.cost)))

    def totals(self, occupancy: Vector) -> tuple[Vector, Vector]:
        """By block, the cost and then each stage's uses; and the same of absolute values."""
        found = (self._by_block @ occupancy.T).reshape(len(self.blocks), -1, len(occupancy))
        uses = found[:, 2:].transpose(0, 2, 1).reshape(len(self.blocks), -1)
        cost, size = found[:, 0].sum(axis=1), found[:, 1].sum(axis=1)
        return np.column_stack((cost, uses)), np.column_stack((size, np.abs(uses)))

    def by_cell(self, prices: Vector, occupancy: Vector) -> tuple[Vector, Vector]:
        """By stage and cell: each budget's price in the user's units, and the supplier's time."""
        cells, own = len(self.cell_values), self.rows(len(self.blocks) - 1)
        shape = len(occupancy), cells, len(self.model.budgets)
        prices = prices.reshape(len(occupancy), -1)[:, : cells * shape[2]].reshape(shape)
        time = occupancy[:, own] @ sp.eye_array(cells, format="csr")[self.cell[own]]
        return prices / self.model.units, time

    def rows(self, block: int) -> slice:
        return slice(self.first_row[block], self.first_row[block + 1])

    def states(self, block: int) -> slice:
        return slice(self.first_state[block], self.first_state[block + 1])
