"""A policy on a grid of beliefs, run against the hidden chain as a finite controller.

The controller remembers a point of the grid, and moves it by what it observes. Its memory and the
hidden state make a finite chain, whose cost is that of a policy that can really be followed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdp_core.base.limits import require_memory
from mdp_core.base.numbers import Ints, Vector
from mdp_core.beliefs.hidden import Belief, HiddenChain, Signal
from mdp_core.model import MDP, Initial
from mdp_core.model.assemble import Table, assemble
from mdp_core.model.states import ListedStates

Updates = dict[tuple[int, int, Signal], list[tuple[float, int]]]
"""For a point, an action and a signal, the weights of the next points. The start is (-1, -1)."""

_BYTES_PER_LINE = 120  # derived: six columns, and the copies that sorting them takes
_LINEAR = 1e-11  # tuned: the relative misfit that rounding explains


class Pairs(NamedTuple):
    """The model on pairs of a point and a hidden state, and for each of its states, those two."""

    model: MDP
    point: Ints
    state: Ints


class _Block(NamedTuple):
    """One action and signal in one view: the hidden chain's moves, and the memory's."""

    action: int  # in the grid's model
    rows: Ints  # of the hidden chain's model, for each move
    moves: Any  # columns of place, next place and probability
    mixed: Any  # columns of point, next point and weight
    nearest: Any


@dataclass(eq=False)
class Controllers:
    """`cost` and `initial` are those of the grid's model, which these controllers belong to."""

    chain: MDP
    views: list[list[int]]
    points: list[tuple[int, Vector]]
    blocks: list[_Block]
    start: list[tuple[Vector, list[tuple[float, int]]]]
    actions: Sequence[Any]
    cost: Vector
    initial: Initial
    blur: float  # the most that interpolation moves a probability, on average

    @classmethod
    def of(
        cls, hidden: HiddenChain, beliefs: Sequence[Belief], updates: Updates, model: MDP
    ) -> Controllers:
        points = [(view, np.array(chances, dtype=float)) for view, chances in beliefs]
        start = [
            (float(p) * np.array(belief.chances, dtype=float), updates[-1, -1, signal])
            for signal, (p, belief) in hidden.start.items()
        ]
        blocks = list(_blocks(hidden, points, updates, model))
        return cls(
            hidden.chain, hidden.views, points, blocks, start, model.actions, model.cost,
            model.initial, max(_blur(points, mixture) for mixture in updates.values()),
        )  # fmt: skip

    def fit(self, model: MDP) -> bool:
        """Whether the model still has the costs and the start that it was built with."""
        same_start = all(map(np.array_equal, model.initial, self.initial))
        return same_start and np.array_equal(model.cost, self.cost)

    @cached_property
    def nearest(self) -> Pairs:
        """The memory moves to the weightiest point of each mixture."""
        return self._pairs(nearest=True)

    @cached_property
    def mixed(self) -> Pairs:
        """It draws a point by the weights, and so follows a drift too slow to round to."""
        return self._pairs(nearest=False)

    def _pairs(self, *, nearest: bool) -> Pairs:
        sizes = [len(chances) for _, chances in self.points]
        first = np.cumsum([0, *sizes])
        memories = [block.nearest if nearest else block.mixed for block in self.blocks]
        count = sum(len(m) * len(b.moves) for m, b in zip(memories, self.blocks, strict=True))
        require_memory(_BYTES_PER_LINE * count, "A controller on the hidden chain")
        lines = []
        for block, memory in zip(self.blocks, memories, strict=True):
            here, there = (
                np.add.outer(first[memory[:, k].astype(int)], block.moves[:, k].astype(int)).ravel()
                for k in (0, 1)
            )
            chance = np.outer(memory[:, 2], block.moves[:, 2]).ravel()
            rows = np.tile(block.rows, len(memory))
            lines.append((here, np.full(len(here), block.action), there, chance, rows))
        here, action, there, chance, rows = map(np.concatenate, zip(*lines, strict=True))
        costs = {name: part[rows] for name, part in self.chain.cost_parts.items()}
        begin = {
            int(first[point]) + k: weight * p
            for chances, mixture in self.start
            for weight, point in ([(1.0, max(mixture)[1])] if nearest else mixture)
            for k, p in enumerate(chances.tolist())
        }
        table = Table(
            ListedStates(range(first[-1])), self.actions, here, action, there, chance, costs
        )
        model = assemble(table, initial=begin, rewards=self.chain.sign < 0)
        state = np.concatenate([self.views[view] for view, _ in self.points])
        return Pairs(model, np.repeat(np.arange(len(sizes)), sizes), state)

    def by_hidden_state(self, values: Vector) -> Vector | None:
        """The function of the hidden state that has these means at the points, if there is one."""
        found = np.zeros(self.chain.n_states)
        for view, at in _by_view(self.points).items():
            beliefs = np.array([self.points[k][1] for k in at])
            found[self.views[view]] = own = np.linalg.lstsq(beliefs, values[at], rcond=None)[0]
            if np.abs(beliefs @ own - values[at]).max() > _LINEAR * np.abs(values).max():
                return None
        return found


def _blur(points: Sequence[tuple[int, Vector]], mixture: list[tuple[float, int]]) -> float:
    weights = np.array([weight for weight, _ in mixture])
    members = np.array([points[k][1] for _, k in mixture])
    return float((weights @ np.abs(members - weights @ members)).max())


def _by_view(points: Sequence[tuple[int, Vector]]) -> dict[int, list[int]]:
    members = defaultdict(list)
    for k, (view, _) in enumerate(points):
        members[view].append(k)
    return members


def _blocks(
    hidden: HiddenChain, points: Sequence[tuple[int, Vector]], updates: Updates, model: MDP
) -> Iterator[_Block]:
    members = _by_view(points)
    for (view, a), moves in hidden.moves.items():
        by_signal = defaultdict(list)
        for k, signal, j, p in moves:
            by_signal[signal].append((k, j, float(p)))
        for signal, listed in by_signal.items() if view in members else ():
            table, among = np.array(listed), members[signal[0]]
            place, reached = table[:, :2].astype(int).T
            mixtures = [updates.get((point, a, signal)) for point in members[view]]
            if None in mixtures:
                # A point may rule out what then happens. The controller starts afresh, from the
                # signal alone.
                guess = np.bincount(reached, table[:, 2], len(hidden.views[signal[0]]))
                gaps = np.array([points[k][1] for k in among]) - guess / guess.sum()
                afresh = [(1.0, among[int(np.abs(gaps).sum(axis=1).argmin())])]
                mixtures = [mixture or afresh for mixture in mixtures]
            own: Any = list(zip(members[view], mixtures, strict=True))
            yield _Block(
                model.action_number(hidden.chain.actions[a]),
                hidden.chain.row(np.array(hidden.views[view])[place], a),
                table,
                np.array([(point, to, w) for point, mixture in own for w, to in mixture]),
                np.array([(point, max(mixture)[1], 1) for point, mixture in own]),
            )
