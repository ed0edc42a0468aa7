"""Lump a `Coupled` by symmetry: among identical components, only the multiset of states matters.

A multiset is held as its *sorted* joint state, and numbered in the combinatorial number system. In
it, components in equal states take their actions in rising order; other joint actions repeat these.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model.coupled import Coupled
from mdp_core.model.coupled_transitions import Stack
from mdp_core.model.mdp import MDP, Initial
from mdp_core.model.states import Column, ProductStates, State, StateSpace
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Vector, index_type
from mdp_core.runtime.threads import in_parallel


class Ranking(NamedTuple):
    """`twin[k]` is the last identical component before k, or -1; `weight[k, state]` adds up to a
    sorted state's number."""

    twin: Ints
    weight: Ints


@njit(inline="always")
def _sort(twin: Ints, places: Ints, riders: Ints) -> None:
    """Sort each group's states, and equal states by their `riders`, which move with them."""
    for k in range(len(places)):
        j = k
        while twin[j] >= 0 and (places[twin[j]], riders[twin[j]]) > (places[j], riders[j]):
            places[j], places[twin[j]] = places[twin[j]], places[j]
            riders[j], riders[twin[j]] = riders[twin[j]], riders[j]
            j = twin[j]


@njit(inline="always")
def _number(ranking: Ranking, places: Ints) -> int:
    """Sort `places`, and return their number."""
    twin = ranking.twin
    for k in range(len(places)):
        j, place = k, places[k]
        while twin[j] >= 0 and places[twin[j]] > place:
            places[j] = places[twin[j]]
            j = twin[j]
        places[j] = place
    number = 0
    for k in range(len(places)):
        number += ranking.weight[k, places[k]]
    return number


@njit(inline="always")
def _outcomes(parts: Stack, twin: Ints, places: Ints, choice: Ints, rows: Ints) -> float:
    """Fill in each component's row, and count the outcomes; 0 if repeated or forbidden."""
    count = 1.0
    for k in range(len(places)):
        if twin[k] >= 0 and places[twin[k]] == places[k] and choice[twin[k]] > choice[k]:
            return 0.0
        rows[k] = parts.row[
            parts.first_state[k] + parts.given[k] * places[-1] + places[k], choice[k]
        ]
        if rows[k] < 0:
            return 0.0
        width = parts.indptr[rows[k] + 1] - parts.indptr[rows[k]]
        count = count + width if parts.timed else count * width
    return count


@njit(nogil=True)
def _count(parts: Stack, twin: Ints, table: Ints, states: Ints, sizes: Vector) -> None:
    rows = np.empty(len(twin), dtype=np.int64)
    for s in range(len(states)):
        for choice in table:
            count = _outcomes(parts, twin, states[s], choice, rows)
            sizes[s, 0] += count > 0
            sizes[s, 1] += count


@njit(nogil=True)
def _one_at_a_time(
    parts: Stack, ranking: Ranking, state: Ints, rows: Ints, places: Ints, target: Ints,
    chance: Vector, end: int,
) -> int:  # fmt: skip
    away = 0.0
    for k in range(len(rows)):
        for entry in range(parts.indptr[rows[k]], parts.indptr[rows[k] + 1]):
            for j in range(len(rows)):
                places[j] = parts.successor[entry] if j == k else state[j]
            target[end], chance[end] = _number(ranking, places), parts.probability[entry]
            away, end = away + chance[end], end + 1
    target[end], chance[end] = _number(ranking, state), 1 - away
    return end + 1


@njit(nogil=True)
def _fill(
    start: int, stop: int, parts: Stack, ranking: Ranking, table: Ints, states: Ints, firsts: Ints,
    costs: Vector, row_action: Ints, indptr: Ints, target: Ints, chance: Vector, paid: Vector,
) -> None:  # fmt: skip
    n = len(ranking.twin)
    rows, entry, places = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n, np.int64)
    row, end = firsts[start]
    for s in range(start, stop):
        for action in range(len(table)):
            count = int(_outcomes(parts, ranking.twin, states[s], table[action], rows))
            if not count:
                continue
            for k in range(n):
                entry[k] = parts.indptr[rows[k]]
                for part in range(len(costs)):
                    paid[part, row] += costs[part, rows[k]]
            if parts.timed:
                end = _one_at_a_time(parts, ranking, states[s], rows, places, target, chance, end)
            for _ in range(0 if parts.timed else count):
                probability = 1.0
                for k in range(n):
                    places[k] = parts.successor[entry[k]]
                    probability *= parts.probability[entry[k]]
                target[end], chance[end] = _number(ranking, places), probability
                end += 1
                for k in range(n):  # the next outcome, as an odometer turns
                    entry[k] += 1
                    if entry[k] < parts.indptr[rows[k] + 1]:
                        break
                    entry[k] = parts.indptr[rows[k]]
            row_action[row], indptr[row + 1] = action, end
            row += 1


@njit
def _numbers(ranking: Ranking, states: Ints, out: Ints) -> None:
    for s in range(len(states)):
        out[s] = _number(ranking, states[s].copy())


@njit
def _permuted_actions(
    twin: Ints, table: Ints, states: Ints, actions: Ints, to_sorted: bool
) -> Ints:
    """Carry joint actions from each state to its sorted form, or back."""
    out = np.empty(len(states), dtype=np.int64)
    for s in range(len(states)):
        places, choice = states[s].copy(), table[actions[s]].copy()
        if to_sorted:
            _sort(twin, places, choice)
        else:
            home = np.arange(len(twin))
            _sort(twin, places, home)
            for k in range(len(twin)):
                choice[home[k]] = table[actions[s], k]
        low, high = 0, len(table) - 1  # the table is in dictionary order
        while low < high:
            middle, k = (low + high) // 2, 0
            while k < len(twin) - 1 and table[middle, k] == choice[k]:
                k += 1
            low, high = (middle + 1, high) if table[middle, k] < choice[k] else (low, middle)
        out[s] = low
    return out


class Multisets(StateSpace):
    """The sorted joint states of a `Coupled`. Any permutation of one finds its number."""

    def __init__(self, model: Coupled):
        self.model = model
        groups = defaultdict(list)
        sizes = Counter(
            (part.n_states, part.transitions.nnz, part.cost.sum()) for part in model.components
        )
        for k, part in enumerate(model.components):
            alone = sizes[part.n_states, part.transitions.nnz, part.cost.sum()] == 1
            rate = part.clock.rate if model.timed and part.clock else None
            groups[k if alone else (part.fingerprint, rate)].append(k)
        self.groups: list[list[int]] = list(groups.values())
        self.groups += [[len(model.components)]] if model.shared else []
        self.size = math.prod(map(self._group_size, self.groups))

    def _group_size(self, group: list[int]) -> int:
        return math.comb(self.model.shape[group[0]] + len(group) - 1, len(group))

    @cached_property
    def ranking(self) -> Ranking:
        shape, stride = self.model.shape, 1
        twin, weight = np.full(len(shape), -1), np.zeros((len(shape), max(shape)), dtype=np.int64)
        for group in reversed(self.groups):
            twin[group[1:]] = group[:-1]
            for i, k in enumerate(group):
                weight[k, : shape[k]] = [stride * math.comb(x + i, i + 1) for x in range(shape[k])]
            stride *= self._group_size(group)
        return Ranking(twin, weight)

    def places(self, numbers: Ints) -> Ints:
        """The component state numbers of the sorted states with these numbers."""
        rest, shape = np.array(numbers, dtype=np.int64), self.model.shape
        places = np.empty((len(rest), len(shape)), dtype=np.int64)
        for k in (k for group in self.groups for k in reversed(group)):
            weight = self.ranking.weight[k, : shape[k]]
            places[:, k] = np.searchsorted(weight, rest, side="right") - 1
            rest -= weight[places[:, k]]
        return places

    def unravel(self, joint: ArrayLike) -> Ints:
        """The component state numbers of joint state numbers, which may pass 64 bits."""
        shape = self.model.shape
        rest = np.array(joint, dtype=np.int64 if self.model.n_states < 2**63 else object, ndmin=1)
        places = np.empty((len(rest), len(shape)), dtype=np.int64)
        for k in reversed(range(len(shape))):
            rest, places[:, k] = rest // shape[k], rest % shape[k]
        return places

    def numbers(self, places: Ints) -> Ints:
        out = np.empty(len(places), dtype=np.int64)
        _numbers(self.ranking, places, out)
        return out

    def carry_actions(self, places: Ints, actions: Ints, *, to_sorted: bool) -> Ints:
        """Action numbers in the states `places` as those of their sorted forms, or the reverse."""
        table, actions = self.model.factor_table, actions.astype(np.int64)
        return _permuted_actions(self.ranking.twin, table, places, actions, to_sorted)

    @property
    def _whole(self) -> ProductStates:
        return self.model.states

    @property
    def variables(self) -> tuple[str, ...]:
        return self._whole.variables

    def _label(self, number: int) -> Any:
        places = self.places(np.array([number]))[0]
        return tuple(factor[x] for factor, x in zip(self._whole.factors, places, strict=True))

    def _find(self, state: State) -> int | None:
        joint = self._whole._find(state)
        return None if joint is None else int(self.numbers(self.unravel(joint))[0])

    def _column(self, name: str, at: Ints | None) -> Column:
        k, own_name = self._whole.owners[name]
        places = self.places(np.arange(self.size) if at is None else at)
        return self._whole.factors[k].column(own_name, places[:, k])

    def _sizes(self, states: Ints) -> Vector:
        """Each state's rows and outcomes."""
        sizes, table = np.zeros((len(states), 2)), self.model.factor_table
        fixed = self.model.stack, self.ranking.twin, table

        def run(start: int, stop: int) -> None:
            _count(*fixed, states[start:stop], sizes[start:stop])

        in_parallel(run, len(states), len(states) * table.size)
        return sizes

    def lumped_bytes(self) -> float:
        """About how much memory the lumped model and its solve need, from a sample of states."""
        sample = np.linspace(0, self.size - 1, min(self.size, 500)).astype(np.int64)
        rows, outcomes = self._sizes(self.places(sample)).mean(axis=0)
        per_row = 24 + 8 * len(self.model.parts)
        return self.size * (14 * outcomes + per_row * rows + 8 * len(self.model.shape) + 200)

    def lump(self) -> MDP:
        model, states = self.model, self.places(np.arange(self.size))
        firsts = np.zeros((self.size + 1, 2), dtype=np.int64)
        np.cumsum(self._sizes(states).astype(np.int64), axis=0, out=firsts[1:])
        rows, outcomes = firsts[-1]
        index = index_type(outcomes)
        costs = np.array([model.stacked_costs(part) for part in (None, *model.parts)])
        row_action, paid = np.empty(rows, dtype=np.int32), np.zeros((len(costs), rows))
        indptr, target, chance = (
            np.zeros(rows + 1, index),
            np.empty(outcomes, index),
            np.empty(outcomes),
        )
        inputs = self.model.stack, self.ranking, model.factor_table, states, firsts, costs
        outputs = row_action, indptr, target, chance, paid
        in_parallel(lambda *run: _fill(*run, *inputs, *outputs), self.size, 10 * outcomes)
        matrix = sp.csr_array((chance, target, indptr), shape=(rows, self.size))
        matrix.sum_duplicates()
        parts = dict(zip(model.parts, paid[1:], strict=True))
        first_row: Ints = firsts[:, 0].astype(index)
        arrays = first_row, row_action, matrix, paid[0], parts, self._initial(model.factors)
        return MDP(self, model.actions, *arrays, model.sign, clock=model.clock)

    def _initial(self, components: Sequence[MDP]) -> Initial:
        """Add the components one at a time, merging permutations as they appear."""
        places = np.zeros((1, len(components)), dtype=np.int64)
        weights: Any = np.ones(1)
        for k, (states, chances) in enumerate(part.initial for part in components):
            places = np.repeat(places, len(states), axis=0)
            places[:, k] = np.tile(states % self.model.shape[k], len(weights))
            numbers, first, same = np.unique(self.numbers(places), True, True)
            places, weights = places[first], np.bincount(same, np.kron(weights, chances))
        return Initial(numbers, weights)
