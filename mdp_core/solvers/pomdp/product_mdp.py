"""A controller's memory and the hidden state make a finite model, which can be solved exactly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdp_core.model import MDP
from mdp_core.model.assemble import OutcomeTable, assemble
from mdp_core.model.mdp import gathered
from mdp_core.model.states import ListedStates
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.pomdp.arrays import Pomdp

_BYTES_PER_LINE = 120  # derived: six columns, and the copies that sorting them takes


class Links(NamedTuple):
    """On a `branch`, the memory moves from `node` to `target` with the chance `weight`.

    For the start, `branch` is the number of the first belief, and `node` is not used.
    """

    node: Ints
    branch: Ints
    target: Ints
    weight: Vector


class ProductMDP(NamedTuple):
    """For each state of `model`, its node, view and place; and for each row, its choice."""

    model: MDP
    node: Ints
    view: Ints
    place: Ints
    choice: Ints

    def by_row(self, cost: Vector) -> Vector:
        return cost[self.choice, self.place[self.model.row_state]]

    def posed(self, pomdp: Pomdp, cost: Vector) -> tuple[MDP, Criterion]:
        ended = pomdp.ended[self.view, self.place]
        return self.model.with_cost(self.by_row(cost)), pomdp.criterion(ended)


def paired(
    pomdp: Pomdp, view: Ints, links: Links, start: Links, actions: Sequence[object] | None = None
) -> ProductMDP:
    """`view` is each node's. A node offers the actions whose branches it has links for."""
    moves, sizes = pomdp.moves, pomdp.moves.size[view]
    count = int(np.diff(moves.first_move)[links.branch].sum())
    require_memory(_BYTES_PER_LINE * count, "A controller on the hidden chain")
    first = np.append(0, np.cumsum(sizes))
    move, link = gathered(moves.first_move, links.branch)
    choice, source = pomdp.branch_choice[links.branch][link], moves.source[move]
    table = OutcomeTable(
        ListedStates(range(first[-1])),
        actions or range(int(pomdp.action.max()) + 1),
        first[links.node][link] + source,
        pomdp.action[choice],
        first[links.target][link] + moves.target[move],
        links.weight[link] * moves.chance[move],
        {name: part[choice, source] for name, part in pomdp.parts.items()},
    )
    joint = (start.weight * pomdp.start_chance[start.branch])[:, None]
    joint = joint * pomdp.start.belief[start.branch]
    entry, place = np.nonzero(joint)
    begin = np.bincount(first[start.target[entry]] + place, joint[entry, place])
    initial = {int(s): begin[s] for s in np.flatnonzero(begin)}
    model = assemble(table, initial=initial, rewards=pomdp.sign < 0)
    node = np.repeat(np.arange(len(view)), sizes)
    by_row = pomdp.choice(view[node[model.row_state]], model.row_action)
    return ProductMDP(model, node, view[node], np.arange(len(node)) - first[node], by_row)
