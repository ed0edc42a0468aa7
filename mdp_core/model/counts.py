"""Identical arms with two actions, as counts: how many are in each state, and how many there act.

The arms that rest and those that act move independently, so a step has one dense matrix for each.
A vector of counts is numbered by its running sums, in the combinatorial number system. That number
does not depend on the total, so the vectors of a smaller total come first.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model.by_pairs import ByPairs
from mdp_core.model.coupled import Coupled
from mdp_core.model.mdp import MDP, Initial
from mdp_core.model.multisets import Multisets
from mdp_core.model.states import Column, State
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.jit import njit
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Vector

_NEGLIGIBLE = 1e-150  # a product of two such chances would be subnormal, and slow


def vectors(total: int, length: int) -> int:
    """How many vectors of counts have this total."""
    return math.comb(total + length - 1, total)


def acting(model: Coupled) -> tuple[int, list[int]]:
    """The action that draws more on the budgets, and how many arms may take it at once."""
    usage, n = model.usage[0], len(model.components)
    active = int(usage[1].sum() >= usage[0].sum())
    uses = (k * usage[active] + (n - k) * usage[1 - active] for k in range(n + 1))
    fit = (np.where(model.exact, use == model.capacity, use <= model.capacity) for use in uses)
    return active, [k for k, own in enumerate(fit) if own.all()]


@njit(nogil=True)
def _with_one_more(law: Vector, chances: Vector, up: Ints, out: Vector) -> None:
    """Add to `out` the law of the counts, once an arm has joined them with these chances."""
    for z in range(len(law)):
        for s in range(len(chances)):
            out[up[z, s]] += law[z] * chances[s]


@njit(nogil=True)
def _next_power(
    before: Vector, moves: Vector, parent: Ints, state: Ints, up: Ints, out: Vector
) -> None:
    for u in range(len(out)):
        _with_one_more(before[parent[u]], moves[state[u]], up, out[u])


class CountStates(Multisets):
    """A state is a tuple of counts, by the arm's state. A joint state finds its number too."""

    def __init__(self, model: Coupled):
        super().__init__(model)
        self.arms, self.length = len(model.components), model.shape[0]
        self._choose = np.array(
            [
                [math.comb(x + j, j + 1) for x in range(self.arms + 2)]
                for j in range(self.length - 1)
            ]
        )

    @cached_property
    def sums(self) -> Ints:
        """Each vector's running sums, but for the last."""
        found = np.array([*combinations_with_replacement(range(self.arms + 1), self.length - 1)])
        return found[np.argsort(self.of_sums(found))]

    def of_sums(self, sums: Ints) -> Ints:
        return np.asarray(sum(own[sums[..., j]] for j, own in enumerate(self._choose)))

    def of_counts(self, counts: Ints) -> Ints:
        return self.of_sums(np.cumsum(counts, axis=-1))

    def counts(self, total: int | None = None) -> Ints:
        total = self.arms if total is None else total
        return np.diff(self.sums[: vectors(total, self.length)], prepend=0, append=total)

    @cached_property
    def up(self) -> Ints:
        """By vector and state: the vector with one more there."""
        more = np.arange(self.length - 1) >= np.arange(self.length)[:, None]
        return self.of_sums(self.sums[:, None] + more)

    def law(self, start: Vector, total: int, arms: Sequence[Vector]) -> Vector:
        """From a law on vectors with this total, that after arms with these laws have joined."""
        for k, chances in enumerate(arms, total + 1):
            before, start = start, np.zeros(vectors(k, self.length))
            _with_one_more(before, chances, self.up, start)
        return start

    def places(self, numbers: Ints) -> Ints:
        return (self.sums[numbers, :, None] <= np.arange(self.arms)).sum(axis=1)

    @cached_property
    def _of_multiset(self) -> Ints:
        return np.argsort(super().numbers(self.places(np.arange(self.size))))

    def numbers(self, places: Ints) -> Ints:
        return self._of_multiset[super().numbers(places)]

    @property
    def variables(self) -> tuple[str, ...]:
        own = self.model.components[0].states
        return tuple(f"n[{own.text(s)}]" for s in range(self.length))

    def _label(self, number: int) -> Any:
        return tuple(np.diff(self.sums[number], prepend=0, append=self.arms).tolist())

    def _find(self, state: State) -> int | None:
        counts = state if isinstance(state, tuple) and len(state) == self.length else ()
        if (
            all(isinstance(x, int | np.integer) and x >= 0 for x in counts)
            and sum(counts) == self.arms
        ):
            return int(self.of_counts(np.array(counts)))
        return super()._find(state)

    def _column(self, name: str, at: Ints | None) -> Column:
        return self.counts()[slice(None) if at is None else at, self.variables.index(name)]


class ActiveBlock(NamedTuple):
    """The pairs in which so many arms act: by the counts that rest, and those that act."""

    first_action: int
    resting: Ints
    acting: Ints
    state: Ints


class Counts(ByPairs, MDP):
    """An action is a tuple: how many arms act in each state."""

    states: CountStates

    def __init__(self, system: Coupled):
        self.states, self.sign, self.arm = CountStates(system), system.sign, system.components[0]
        self.active, self.totals = acting(system)
        self.taken = np.concatenate([self.states.counts(k) for k in self.totals])
        self.actions = [*map(tuple, self.taken.tolist())]
        self.n_arms, self._counts = self.states.arms, self.states.counts()
        self._cost = self.n_arms * self.arm.cost
        starts: Any = (np.bincount(*x.initial, self.arm.n_states) for x in system.components)
        start = self.states.law(np.ones(1), 0, [*starts])
        self.initial = Initial(np.flatnonzero(start), start[start > 0])

    def __repr__(self) -> str:
        return f"<{self.n_arms} identical arms as {self.n_states:,} vectors of counts>"

    def __getattr__(self, name: str) -> Any:
        if name in ("first_row", "row_action", "transitions", "cost", "cost_parts"):
            raise TooLargeError("The rows of identical arms as counts are too many to write out.")
        raise AttributeError(name)

    def __getstate__(self) -> dict[str, object]:
        return {name: x for name, x in vars(self).items() if name not in ("powers", "splits")}

    @cached_property
    def moves(self) -> Vector:
        """The arm's matrices: at rest, and acting. A row that is not allowed is 0."""
        arm, dense = self.arm, np.zeros((2, self.arm.n_states, self.arm.n_states))
        dense[1 * (arm.row_action == self.active), arm.row_state] = arm.transitions.toarray()
        return dense

    @cached_property
    def powers(self) -> list[dict[int, Vector]]:
        """At rest and acting, by the number of arms: the matrix from counts to counts."""
        found, states = [], self.states
        wanted = {self.n_arms - k for k in self.totals}, {*self.totals}
        for moves, totals in zip(self.moves, wanted, strict=True):
            matrix, kept = np.ones((1, 1)), dict[int, Vector]()
            for n in range(max(totals) + 1):
                if n:
                    state = (counts := states.counts(n)).argmax(axis=1)
                    parent = states.of_counts(counts - np.eye(states.length, dtype=int)[state])
                    before, matrix = matrix, np.zeros((len(counts),) * 2)
                    _next_power(before, moves, parent, state, states.up, matrix)
                    matrix[matrix < _NEGLIGIBLE] = 0
                kept |= {n: matrix} if n in totals else {}
            found.append(kept)
        return found

    @cached_property
    def splits(self) -> dict[int, ActiveBlock]:
        found, first, states = {}, 0, self.states
        for k in self.totals:
            resting, acts = states.counts(self.n_arms - k), states.counts(k)
            sums = states.sums[: len(resting), None] + states.sums[: len(acts)]
            found[k] = ActiveBlock(first, resting, acts, states.of_sums(sums).astype(np.int32))
            first += len(acts)
        return found

    @property
    def parts(self) -> tuple[str, ...]:
        return self.arm.parts

    @property
    def cost_terms(self) -> tuple[Vector, ...]:
        return (self._cost,)

    def with_cost_terms(self, terms: Sequence[Vector]) -> Counts:
        made = copy.copy(self)
        made.powers, made.splits, (made._cost,) = self.powers, self.splits, terms
        return made

    def weighted(self, weights: Mapping[str, float]) -> tuple[Vector, ...]:
        return (self.n_arms * self.arm.weighted(weights)[0],)

    def paid(self, counts: Ints, acts: bool, part: str | None = None) -> Vector:
        """By so many arms in each state; inf if one may not."""
        cost = self._cost / self.n_arms if part is None else self.arm.part(part)
        own = self.arm.by_action(cost, None, np.inf)[:, self.active if acts else 1 - self.active]
        allowed = np.isfinite(own)
        fits = (counts >= 0).all(axis=1) & ~counts[:, ~allowed].any(axis=1)
        return np.where(fits, counts[:, allowed] @ own[allowed], np.inf)

    def pair_costs(self, states: Ints, actions: Ints, part: str | None = None) -> Vector:
        taken = self.taken[actions]
        return self.paid(self._counts[states] - taken, False, part) + self.paid(taken, True, part)

    def pair_transitions(self, states: Ints, actions: Ints) -> sp.csr_array:
        require_memory(24 * len(states) * self.n_states, "A matrix on the counts", "Use fewer arms")
        rows, taken = np.zeros((len(states), self.n_states)), self.taken[actions]
        resting = self._counts[states] - taken
        for k in np.flatnonzero(np.isfinite(self.pair_costs(states, actions))):
            total = int(resting[k].sum())
            start = self.powers[0][total][self.states.of_counts(resting[k])]
            rows[k] = self.states.law(start, total, [*np.repeat(self.moves[1], taken[k], axis=0)])
        rows[rows < _NEGLIGIBLE] = 0
        return sp.csr_array(rows)

    def _pairs(self, at: ArrayLike | None) -> tuple[Ints, Ints]:
        states = np.arange(self.n_states) if at is None else np.asarray(at, dtype=np.int64)
        return np.repeat(states, self.n_actions), np.tile(np.arange(self.n_actions), len(states))

    def costs(self, at: ArrayLike | None = None, part: str | None = None) -> Vector:
        return self.pair_costs(*self._pairs(at), part).reshape(-1, self.n_actions)

    def ahead(self, h: Vector, k: int) -> Vector:
        """E h(next state) for the pairs of one split."""
        resting, acts = self.powers[0][self.n_arms - k], self.powers[1][k]
        return resting @ h[self.splits[k].state] @ acts.T

    def expect(self, h: Vector, at: ArrayLike | None = None) -> Vector:
        table = np.zeros((self.n_states, self.n_actions))
        for k, split in self.splits.items():
            table[split.state, split.first_action + np.arange(len(split.acting))] = self.ahead(h, k)
        table = table if at is None else table[np.asarray(at)]
        return np.where(np.isfinite(self.costs(at)), table, np.nan)

    def flat_bytes(self, n_states: int | None = None) -> int:
        pairs = sum(split.state.size for split in self.splits.values())
        return 24 * pairs * (n_states or self.n_states)
