"""A `Coupled` whose components have many states that they only pass through.

A component's *core* is what is left after peeling off, layer by layer, the states that nothing
leads to. The product of the cores is closed. Every other joint state leads only to states that
are nearer to it, so one backup of each, in the right order, finishes what the core has found.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from mdp_core.model import MDP, Coupled, Initial, ListedStates
from mdp_core.model.coupled_transitions import Stack
from mdp_core.model.mdp import among, gathered
from mdp_core.operators.coupled_backup import longest_row
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import EPS, Ints, Vector, action_type
from mdp_core.runtime.simd import lesser
from mdp_core.runtime.threads import in_parallel

# All tuned.
_MOST_LAYERS = 256
_LARGEST_CORE = 0.4  # as a share of the states
_MOST_OUTCOMES = 1000  # of one state's actions, past which the pass costs more than the sweeps
_LEAST_STATES = 20_000


def _layers(part: MDP, keep_start: bool) -> list[Ints]:
    """The core, and then the layers from the nearest outwards."""
    p, n = part.transitions, part.n_states
    source = np.repeat(part.row_state, np.diff(p.indptr))
    entering, found = np.bincount(p.indices, minlength=n), list[Ints]()
    entering[part.initial.states] += keep_start
    while len(found) < _MOST_LAYERS and (peeled := entering == 0).any():
        found.append(np.flatnonzero(peeled))
        entering -= np.bincount(p.indices[peeled[source]], minlength=n) + peeled
    return [np.flatnonzero(entering >= 0), *reversed(found)]


def _restricted(part: MDP, kept: Ints, keep_start: bool) -> MDP:
    rows, place = part.rows_of(kept)
    moves, (start, weights) = among(part.transitions[rows], kept), part.initial
    anywhere = Initial(np.zeros(1, dtype=np.int64), np.ones(1))
    return replace(
        part,
        states=ListedStates(range(len(kept))),
        first_row=np.searchsorted(place, np.arange(len(kept) + 1)),
        row_action=part.row_action[rows],
        transitions=moves,
        cost=part.cost[rows],
        cost_parts={},
        initial=Initial(np.searchsorted(kept, start), weights) if keep_start else anywhere,
    )


class _Lists(NamedTuple):
    """A product of sets of states: component k has `states[first[k] : first[k + 1]]`."""

    first: Ints
    states: Ints


class _LastOutcomes(NamedTuple):
    """The last component's outcomes from a list of its states. Under its action a, they run from
    `first[a]` to `first[a + 1]`, and each comes from a `place` in the list."""

    cost: Vector  # (actions, places); infinite where the action is not allowed
    first: Ints
    place: Ints
    successor: Ints
    probability: Vector

    @classmethod
    def of(cls, part: MDP, states: Ints) -> "_LastOutcomes":
        p, (rows, place) = part.transitions, part.rows_of(states)
        order = np.argsort(part.row_action[rows], kind="stable")
        rows, place, action = rows[order], place[order], part.row_action[rows[order]]
        cost = np.full((part.n_actions, len(states)), np.inf)
        cost[action, place] = part.cost[rows]
        entries, own = gathered(p.indptr, rows)
        first = np.searchsorted(action[own], np.arange(part.n_actions + 1))
        place, successor = place[own].astype(np.uint32), p.indices[entries].astype(np.uint32)
        return cls(cost, first, place, successor, p.data[entries])


@njit(nogil=True)
def _back_up(
    start: int, stop: int, parts: Stack, cost: Vector, table: Ints, lists: _Lists,
    own: _LastOutcomes,
    width: int, factor: float, gain: float, error: float, h: Vector, policy: Ints,
) -> None:  # fmt: skip
    """Line by line along the last component: the others' outcomes are multiplied out once."""
    last = len(parts.shape) - 1
    line = lists.states[lists.first[last] :]
    places, offset, weight = np.empty(last, np.int64), np.empty(width, np.int64), np.empty(width)
    q, mean = np.empty((len(table), len(line))), np.empty(parts.shape[last])
    least, best, paid = np.empty(len(line)), np.empty(len(line), np.int64), 0.0
    for number in range(start, stop):
        for k in range(last - 1, -1, -1):
            number, place = divmod(number, lists.first[k + 1] - lists.first[k])
            places[k] = lists.states[lists.first[k] + place]
        least[:] = np.inf
        for action in range(len(table)):
            same = action > 0  # whether the others act as before, so that their mean stands
            for k in range(last):
                same = same and table[action, k] == table[action - 1, k]
            if not same:
                paid = _average(parts, cost, places, table[action], factor, offset, weight, h, mean)
            a, values = table[action, last], q[action]
            for i in range(len(line)):
                values[i] = paid + own.cost[a, i]
            for e in range(uint64(own.first[a]), uint64(own.first[a + 1])):
                values[own.place[e]] += own.probability[e] * mean[own.successor[e]]
            for i in range(len(line)):
                least[i] = lesser(least[i], values[i])
        best[:] = 0
        for action in range(len(table) - 1):  # count the actions before the first best
            values = q[action]
            for i in range(len(line)):
                best[i] += (best[i] == action) & (values[i] > least[i] + error)
        base = 0
        for k in range(last):
            base = (base + places[k]) * parts.shape[k + 1]
        for i in range(len(line)):
            h[uint64(base + line[i])], policy[uint64(base + line[i])] = least[i] - gain, best[i]


@njit(inline="always")
def _average(
    parts: Stack, cost: Vector, places: Ints, choice: Ints, factor: float, offset: Ints,
    weight: Vector, h: Vector, mean: Vector,
) -> float:  # fmt: skip
    """Write the `mean` of h over the moves of all components but the last; return their cost."""
    offset[0], weight[0], count, paid = 0, factor, 1, 0.0
    for k in range(len(places)):
        row = parts.row[parts.first_state[k] + places[k], choice[k]]
        if row < 0:
            count, paid = 0, np.inf
            break
        paid, first = paid + cost[row], parts.indptr[row]
        outcomes = parts.indptr[row + 1] - first
        for j in range(count - 1, -1, -1):  # backwards, so that it can expand in place
            base, chance = offset[j] * parts.shape[k], weight[j]
            for e in range(outcomes):
                offset[j * outcomes + e] = base + parts.successor[first + e]
                weight[j * outcomes + e] = chance * parts.probability[first + e]
        count *= outcomes
    mean[:] = 0.0
    for j in range(count):
        later, chance = h[offset[j] * len(mean) :], weight[j]
        for y in range(len(mean)):
            mean[y] += chance * later[y]
    return paid


class Core:
    """`model` is the product of the cores. With `keep_start` it holds the initial states too."""

    def __init__(self, whole: Coupled, layers: list[list[Ints]], keep_start: bool):
        self.whole, self.layers = whole, layers
        self.depth = sum(len(own) - 1 for own in layers)  # the most steps outside the core
        pairs = list(zip(whole.components, layers, strict=True))
        made = {part: _restricted(part, own[0], keep_start) for part, own in pairs}
        self.model = whole.with_components(made[part] for part in whole.components)
        self.states = np.ravel_multi_index(np.ix_(*(own[0] for own in layers)), whole.shape).ravel()

    @classmethod
    def of(cls, model: Coupled, keep_start: bool) -> "Core | None":
        """None where it would not pay."""
        if model.timed or model.shared or model.n_states < _LEAST_STATES:
            return None
        peeled = {part: _layers(part, keep_start) for part in set(model.components)}
        layers = [peeled[part] for part in model.components]
        if math.prod(len(own[0]) for own in layers) > _LARGEST_CORE * model.n_states:
            return None
        is_narrow = model.flat_bytes(1) < 20 * _MOST_OUTCOMES + 100 * model.n_actions
        return cls(model, layers, keep_start) if is_narrow else None

    def extend(
        self, h: Vector, core_policy: Ints, factor: float, gain: float
    ) -> tuple[Ints, float]:
        """Set h outside the core so that Th − h is `gain` there. Return the whole policy, and a
        bound on the rounding in that."""
        whole, cost = self.whole, self.whole.stacked_costs(None)
        policy = np.empty(whole.n_states, dtype=action_type(whole.n_actions))
        policy[self.states] = core_policy
        lengths = list(map(longest_row, whole.components))
        width = math.prod(lengths[:-1])
        relative = EPS * (width + lengths[-1] + 3 * len(lengths) + 4)
        paid = sum(np.abs(part.cost).max() for part in whole.components) + abs(gain)
        size, every = np.abs(h[self.states]).max(), [np.arange(n) for n in whole.shape]
        whole_line = _LastOutcomes.of(last := whole.components[-1], every[-1])
        for k in reversed(range(len(every))):
            for layer in self.layers[k][1:]:
                size += paid
                own = [*(layers[0] for layers in self.layers[:k]), layer, *every[k + 1 :]]
                lists = _Lists(np.cumsum([0, *map(len, own)]), np.concatenate(own))
                line = _LastOutcomes.of(last, layer) if k == len(every) - 1 else whole_line
                fixed = whole.stack, cost, whole.action_table, lists, line, width, factor, gain
                run = partial(_on_lines, (*fixed, relative * size, h, policy))
                lines = math.prod(map(len, own[:-1]))
                in_parallel(run, lines, 8 * lines * len(own[-1]) * whole.n_actions)
        return policy, float(relative * size)


def _on_lines(arguments: tuple[Any, ...], start: int, stop: int) -> None:
    _back_up(start, stop, *arguments)
