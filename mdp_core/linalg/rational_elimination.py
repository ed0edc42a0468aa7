"""Sparse linear systems over the rationals.

States are eliminated one at a time, cheapest first, which disposes of the long chains of an age or
a queue without fill-in. What is left once the rows grow dense goes to FLINT's p-adic solver.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping, Sequence

from flint import fmpq, fmpq_mat

from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.rationals import Rational, Row
from mdp_core.runtime.work_limit import spend

MAX_FILL = 400  # entries one elimination may touch; beyond it the dense solver is faster
_BOOKKEEPING, _READING = (
    10,
    10,
)  # tuned: operations to queue a state, and that its value meets later


class RationalElimination:
    """Solves x = b + Qx on some states, for a substochastic Q under which every state is transient.

    I − Q is then a nonsingular M-matrix, so no pivot on the diagonal is ever zero. With a
    `max_dense` of 0 nothing goes to FLINT, so the numbers may be of any field.
    """

    def __init__(self, rows: Mapping[int, Row], max_dense: int | None = None) -> None:
        self._rows = {s: {t: p for t, p in row.items() if t in rows} for s, row in rows.items()}
        self._steps: list[tuple[int, Rational, Row, Row]] = []
        self._eliminate(dense=max_dense != 0)
        self._core = list(self._rows)
        size = len(self._core)
        if max_dense is not None and size > max_dense:
            raise TooLargeError(f"Exact arithmetic would need a dense system of {size:,} states.")
        require_memory(80 * size**2, f"an exact dense system of {size:,} states")
        place = {s: i for i, s in enumerate(self._core)}
        self._dense = fmpq_mat(size, size)
        for s, row in self._rows.items():
            for t, p in row.items():
                self._dense[place[s], place[t]] = -p
            self._dense[place[s], place[s]] += 1

    def _eliminate(self, dense: bool) -> None:
        rows = self._rows
        sources: dict[int, set[int]] = {s: set() for s in rows}
        for s, row in rows.items():
            for t in row:
                if t != s:
                    sources[t].add(s)

        def fill(s: int) -> int:
            return len(sources[s]) * (len(rows[s]) - (s in rows[s]))

        queue = [(fill(s), s) for s in rows]
        heapq.heapify(queue)
        while queue:
            work, s = heapq.heappop(queue)
            if s not in rows or work != fill(s):
                continue  # a stale entry
            if work > MAX_FILL and dense:
                return
            row = rows.pop(s)
            stay = 1 / (fmpq(1) - row.pop(s, 0))
            spend(work + len(row) + _BOOKKEEPING, stay)
            if not stay == 1:  # noqa: SIM201, since a ball may be neither
                row = {t: p * stay for t, p in row.items()}
            into = {u: rows[u].pop(s) for u in sources.pop(s)}
            for t in row:
                sources[t].discard(s)
            for u, weight in into.items():
                target = rows[u]
                for t, p in row.items():
                    target[t] = target[t] + weight * p if t in target else weight * p
                    if t != u:
                        sources[t].add(u)
            self._steps.append((s, stay, row, into))
            for t in {*row, *into}:
                heapq.heappush(queue, (fill(t), t))

    def solve(self, *sides: Mapping[int, Rational] | Sequence[Rational]) -> list[Row]:
        """One solution for each right-hand side, which is indexed by state."""
        states = [*(step[0] for step in self._steps), *self._core]
        solutions = [{s: b[s] for s in states} for b in sides]
        for x in solutions:
            for s, stay, _, into in self._steps:
                x[s] *= stay
                spend(1 + len(into), x[s])
                for u, weight in into.items():
                    x[u] += weight * x[s]
        if self._core:
            right = fmpq_mat([[x[s] for x in solutions] for s in self._core])
            spend(
                len(self._core) * (len(solutions) + 2), right[0, 0], times_as_long=len(self._core)
            )
            left = self._dense.solve(right)
            for j, x in enumerate(solutions):
                x.update({s: left[i, j] for i, s in enumerate(self._core)})
        for x in solutions:
            for s, _, row, _ in reversed(self._steps):
                x[s] += dot(row, x)
                spend(len(row) + _READING, x[s])
        return solutions

    def visits(self, entering: Mapping[int, Rational] | Sequence[Rational]) -> Row:
        """The solution of y = entering + yQ."""
        y = {s: entering[s] for s in (*(step[0] for step in self._steps), *self._core)}
        for s, _, row, _ in self._steps:
            for t, p in row.items():
                y[t] += p * y[s]
        if self._core:
            left = self._dense.transpose().solve(fmpq_mat([[y[s]] for s in self._core]))
            y.update({s: left[i, 0] for i, s in enumerate(self._core)})
        for s, stay, _, into in reversed(self._steps):
            y[s] = stay * (y[s] + dot(into, y))
        return y


def dot(row: Row, x: Mapping[int, Rational] | Sequence[Rational]) -> Rational:
    total = fmpq(0)
    for t, p in row.items():
        total += p * x[t]
    return total
