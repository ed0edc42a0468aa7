"""Anderson acceleration (Walker and Ni, "Anderson acceleration for fixed-point iterations").

The history is kept in single precision: it only proposes the next h, and the bracket comes from a
backup in double precision.
"""

import numpy as np
from numpy.typing import NDArray

from mdp_core.operators.bracket import Bracket
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.threads import in_parallel
from mdp_core.runtime.vectors import CHUNK, Vectors

History = NDArray[np.float32]
_DAMPING = 0.9
_SETBACK = 10.0  # times the narrowest bracket so far: the history is then forgotten
DEPTH = 5


def history_bytes(n_states: int, depth: int) -> int:
    return 8 * n_states * (depth + 1) if depth else 0


@njit(nogil=True, fastmath=True)
def _remember(
    start: int, stop: int, cuts: Ints, residual: Vector, centre: float, scale: float,
    residuals: History, new: int, count: int, sums: Vector,
) -> None:  # fmt: skip
    """Store the residual in row `new`; sum it, and its products with all `count` rows."""
    for chunk in range(start, stop):
        part = slice(cuts[chunk], cuts[chunk + 1])
        fresh, stored, total = residual[part], residuals[new, part], 0.0
        for s in range(len(fresh)):
            stored[s] = (fresh[s] - centre) * scale
            total += stored[s]
        sums[chunk, count] = total
        for row in range(count):
            other, total = residuals[row, part], 0.0
            for s in range(len(stored)):
                total += np.float64(stored[s]) * other[s]
            sums[chunk, row] = total


@njit(nogil=True, fastmath=True)
def _move(
    start: int, stop: int, cuts: Ints, residual: History, mean: float, moves: History, order: Ints,
    along: History, carried: float, unit: float, h: Vector, undo: Vector, offset: float,
) -> None:  # fmt: skip
    """Move h by the damped residual and by a combination of the moves in `order`.

    The last of them is new: it gets that combination. The one before it is first completed by the
    damped residual, `carried` into its own unit. If `undo` is not empty, h has already moved by
    that less `offset`.
    """
    damped = np.empty(CHUNK, dtype=np.float32)
    for chunk in range(start, stop):
        part = slice(cuts[chunk], cuts[chunk + 1])
        here, fresh, total = h[part], residual[part], moves[order[-1], part]
        for s in range(len(here)):
            damped[s], total[s] = np.float32(_DAMPING) * (fresh[s] - np.float32(mean)), 0
        if len(along):
            latest = moves[order[-2], part]
            for s in range(len(here)):
                latest[s] += np.float32(carried) * damped[s]
        for k in range(len(along)):
            weight, earlier = along[k], moves[order[k], part]
            for s in range(len(here)):
                total[s] += weight * earlier[s]
        for s in range(len(here)):
            here[s] += unit * (np.float64(total[s]) + damped[s])
        moved = undo[part]
        for s in range(len(moved)):
            here[s] -= moved[s] - offset


@njit(nogil=True)
def _follow(
    start: int, stop: int, residual: Vector, offset: float, move: History, scale: float, h: Vector
) -> None:
    """Take a plain step, and add it to the last stored move."""
    change, stored, here = residual[start:stop], move[start:stop], h[start:stop]
    for s in range(len(here)):
        here[s] += change[s] - offset
        stored[s] += (change[s] - offset) * scale


class Anderson:
    """A step of `iterate`: go to the mixture of the last iterates with the least residual.

    What is mixed is where a damped step leads from each iterate; `moves` run from one such point
    to the next.
    """

    def __init__(self, vectors: Vectors, depth: int = DEPTH, diameter: int = 0):
        self.vectors, self.slots = vectors, depth + 1
        # Tuned, in mixtures: the bracket may stand still until a change has crossed the model.
        self.patience = max(3 * self.slots, diameter // 8)
        self.residuals = np.zeros((self.slots, vectors.held), dtype=np.float32)
        self.moves = np.zeros((self.slots, vectors.held), dtype=np.float32)
        self.unit = np.ones(self.slots)  # each slot is stored in units of its bracket's width
        self.total = np.zeros(self.slots)
        self.gram = np.zeros((self.slots, self.slots))
        self.order: list[int] = []  # the slots in use, oldest first
        self.narrowest, self.waited, self.rest = np.inf, 0, 0
        self.mixed = False  # whether the last step was a mixture

    def _forget_if_misled(self, width: float) -> None:
        """Plain steps never widen the bracket, so fall back on them for longer each time."""
        self.waited = 0 if width < self.narrowest else self.waited + 1
        if width > _SETBACK * self.narrowest or self.waited > self.patience:
            self.rest = 2 * max(self.rest, 1)
            self.narrowest, self.waited = width, -self.rest
        self.narrowest = min(self.narrowest, width)

    def forget(self) -> None:
        self.order.clear()
        self.narrowest, self.waited, self.rest, self.mixed = np.inf, 0, 0, False

    def __call__(self, h: Vector, residual: Vector, bounds: Bracket) -> None:
        """Every other step is a plain one: that needs no more backups, and half the mixing."""
        if self.mixed:
            stored = self.moves[self.order[-1]], 1 / self.unit[self.order[-1]]
            arrays = residual, self.vectors.whole(residual)[0], *stored, h
            in_parallel(lambda *run: _follow(*run, *arrays), len(h), len(h))
        else:
            self.mix(h, residual, bounds)
        self.mixed = not self.mixed

    def mix(
        self, h: Vector, residual: Vector, bounds: Bracket, applied: float | None = None
    ) -> tuple[int, float, Vector]:
        """Move h; return the residual's slot and mean, and the weight of each slot.

        With `applied`, h has already moved by the residual less that number.
        """
        n, cuts = self.vectors.n_states, self.vectors.cuts
        chunks = len(cuts) - 1
        if self.waited < 0:
            self.waited, self.narrowest = self.waited + 1, bounds.width
        else:
            self._forget_if_misled(bounds.width)
        if self.waited < 0:
            self.order.clear()
        new = self.order.pop(0) if len(self.order) == self.slots else len(self.order)
        self.order.append(new)
        count, self.unit[new] = len(self.order), bounds.width
        sums = np.empty((chunks, count + 1))
        stored = cuts, residual, bounds.middle, 1 / bounds.width, self.residuals, new, count, sums
        in_parallel(lambda *run: _remember(*run, *stored), chunks, len(h) * count / 2)
        *products, self.total[new] = self.vectors.total(sums)
        # Residuals are compared without their means: a constant residual is a solution.
        self.gram[new, :count] = np.array(products) - self.total[:count] * self.total[new] / n
        self.gram[:count, new] = self.gram[new, :count]
        relative = self.unit[:count] / bounds.width
        weights = self._weights(count, relative)
        order, mean = np.array(self.order), self.total[new] / n
        along = (-np.cumsum(weights[order]) * relative[order])[:-1].astype(np.float32)
        carried = 1 / relative[order[-2]] if count > 1 else 0.0
        arrays = cuts, self.residuals[new], mean, self.moves, order, along, carried, bounds.width, h
        undo = (residual[:0], 0.0) if applied is None else (residual, applied)
        in_parallel(lambda *run: _move(*run, *arrays, *undo), chunks, len(h) * count / 2)
        return new, bounds.middle + bounds.width * mean, weights

    def _weights(self, count: int, relative: Vector) -> Vector:
        """The weights, summing to 1, whose mixture of residuals is shortest."""
        gram = self.gram[:count, :count]
        ridge = 1e-10 * np.trace(gram) + 1e-30
        weights = np.linalg.solve(gram + ridge * np.eye(count), 1 / relative) / relative
        return weights / weights.sum()
