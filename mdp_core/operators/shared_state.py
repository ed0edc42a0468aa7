"""The backup of a `Coupled` with a shared state, one shared value at a time.

At one value, joint actions fall into classes by where they send the shared state: one class if it
ignores the use. For each class, h is averaged over the next value, and what is left is a system
of independent components.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import ArrayLike

from mdp_core.model import Coupled
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.operators.coupled_backup import Sweep, empty_table
from mdp_core.operators.tensor_product import AxisSweep, IndependentMoves, Split, split_apart
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numba_compiler import Kernel
from mdp_core.runtime.numbers import EPS, Ints, Vector, action_type, aligned_zeros
from mdp_core.runtime.threads import in_parallel

_CHUNK = 512  # tuned


@njit(nogil=True)
def _average(
    start: int, stop: int, h: Vector, values: int, successor: Ints, probability: Vector, out: Vector
) -> None:
    """Two outcomes in a pass, over states that stay in the cache: a short inner loop is slow."""
    for first in range(start, stop, _CHUNK):
        mean = out[first : min(first + _CHUNK, stop)]
        mean[:] = 0.0
        for k in range(0, len(successor), 2):
            j = min(k + 1, len(successor) - 1)
            p, q = probability[k], probability[j] * (j > k)
            x, y = h[first * values + successor[k] :], h[first * values + successor[j] :]
            for s in range(uint64(len(mean))):
                mean[s] += p * x[s * uint64(values)] + q * y[s * uint64(values)]


@njit(nogil=True)
def _subtract(
    start: int, stop: int, least: Vector, h: Vector, values: int, value: int, out: Vector
) -> tuple[float, float, float]:
    """Write one value's Th − h, and leave `least` ready for the next."""
    lower, upper, size = np.inf, -np.inf, 0.0
    for s in range(uint64(start), uint64(stop)):
        whole = s * uint64(values) + uint64(value)
        out[whole] = change = least[s] - h[whole]
        lower, upper, size = min(lower, change), max(upper, change), max(size, abs(h[whole]))
        least[s] = np.inf
    return lower, upper, size


def _in_parallel(size: int, kernel: Kernel, *arguments: Any) -> list[Any]:
    return in_parallel(lambda *run: kernel(*run, *arguments), size, 2 * size)


class _Class(NamedTuple):
    successor: Ints
    probability: Vector
    actions: Ints
    sweep: AxisSweep


class SharedSweep(Sweep):
    def __init__(self, model: Coupled, discount: Discount, split: Split | None = None):
        self.values, self.n_actions = model.n_values, model.n_actions
        self.size = model.n_states // self.values
        spaces: dict[Any, Any] = {}
        self.classes = [
            list(_classes(model, z, discount, spaces, split)) for z in range(self.values)
        ]
        self._every = every = [own for classes in self.classes for own in classes]
        error = max(own.sweep.relative_error + EPS * len(own.successor) for own in every)
        super().__init__(model.components, error)
        self.span = self.values * max(own.sweep.span for own in every)
        self._mean = self._least = np.empty(0)  # made at the first backup, when h's size is known

    @staticmethod
    def scratch_bytes(model: Coupled) -> int:
        own = IndependentMoves(model.given(0), model.action_table)
        return 32 * own.n_states + AxisSweep.scratch_bytes(own)

    @classmethod
    def apart(cls, model: Coupled, discount: Discount, blocks: int) -> "SharedSweep | None":
        arms = [IndependentMoves(model.given(z), model.action_table) for z in range(model.n_values)]
        split = split_apart(arms, blocks)
        return None if split is None else cls(model, discount, split)

    def reads(self, blocks: Ints) -> Ints:
        return np.unique(np.concatenate([own.sweep.reads(blocks) for own in self._every]))

    def confine(self, own: Ints, held: Ints) -> None:
        for each in self._every:
            each.sweep.confine(own, held)
        self.size = len(own) * self.span // self.values

    def _averaged(self, h: Vector, value: int) -> Iterator[tuple[_Class, Vector]]:
        if not len(self._mean):
            self._mean = aligned_zeros(len(h) // self.values)
        for own in self.classes[value]:
            arguments = h, self.values, own.successor, own.probability, self._mean
            _in_parallel(len(self._mean), _average, *arguments)
            yield own, self._mean

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        if len(self._least) != self.size:
            self._least = aligned_zeros(self.size)
        least, parts = self._least, []
        least.fill(np.inf)
        for value in range(self.values):
            for own, mean in self._averaged(h, value):
                own.sweep.lower(mean, least)
            parts += _in_parallel(self.size, _subtract, least, h, self.values, value, out)
        return self.bracket(parts)

    def greedy(self, h: Vector, residual: Vector, ties: Vector | None = None) -> Ints:
        most, tie = self.threshold(residual, ties)
        policy = np.empty(len(residual), dtype=action_type(self.n_actions))
        best, first = np.empty((2, self.size), dtype=np.int32)
        for value in range(self.values):
            here, bound = (np.ascontiguousarray(x[value :: self.values]) for x in (h, most))
            best.fill(self.n_actions)
            for own, mean in self._averaged(h, value):
                own.sweep.first_best(mean, here, bound, tie, first)
                numbers = np.append(own.actions, self.n_actions).astype(np.int32)
                np.minimum(best, numbers[first], out=best)
            policy[value :: self.values] = best
        return policy

    def table(self, h: Vector, at: ArrayLike | None) -> Vector:
        states, table = empty_table(len(h), at, self.n_actions, self.span)
        table.fill(np.inf)
        h, (places, values) = np.ascontiguousarray(h), np.divmod(states, self.values)
        for value in np.unique(values).tolist():
            wanted = np.flatnonzero(values == value)
            for own, mean in self._averaged(h, value):
                table[np.ix_(own.actions, wanted)] = own.sweep.table(mean, places[wanted]).T
        return table.T


def _classes(
    model: Coupled, value: int, discount: Discount, spaces: dict[Any, Any], split: Split | None
) -> Iterator[_Class]:
    assert model.shared is not None
    p, arms, alike = model.shared.transitions, model.given(value), defaultdict(list)
    for row in range(*model.shared.first_row[value : value + 2]):
        own = slice(*p.indptr[row : row + 2])
        alike[tuple(p.indices[own]), tuple(p.data[own])].append(model.shared.row_action[row])
    offered = [np.bincount(arm.row_action, minlength=arm.n_actions) > 0 for arm in arms]
    possible = np.all([own[a] for own, a in zip(offered, model.action_table.T, strict=True)], 0)
    for (successor, probability), uses in alike.items():
        actions = np.flatnonzero(possible & np.isin(model.factor_table[:, -1], uses))
        sweep = AxisSweep(
            IndependentMoves(arms, model.action_table[actions]), discount, spaces, split
        )
        yield _Class(np.array(successor, np.int64), np.array(probability), actions, sweep)
