"""Solve on all ranks, and answer on any one."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import Model
from mdp_core.model.occupancy import Visits
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import AVERAGE, Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Progress, Stop, Stopping
from mdp_core.reductions.cost_offset import lift, raised, without_offset
from mdp_core.reductions.time_units import instant_rows
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Mask, Vector
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.criteria.occupancy import SOLVED_STATES
from mdp_core.solvers.methods.accelerated_value_iteration import ACCELERATED, accelerated_step
from mdp_core.solvers.methods.value_iteration import first_look, iterate
from mdp_core.solvers.mpi.operator import SplitBellman
from mdp_core.solvers.mpi.parts import layout_of
from mdp_core.solvers.mpi.ranks import Ranks
from mdp_core.solvers.mpi.vectors import PIECE, Spread
from mdp_core.solvers.results.solution import Solution

_PATIENCE = 30_000  # tuned: sweeps that may seem left, before one rank tries policy iteration


def optimum(
    model: Model,
    criterion: Criterion,
    ranks: Ranks,
    tol: float,
    max_iterations: int,
    start: object,
    progress: Callable[[Progress], None] | None,
) -> Solution:
    """As `unconstrained.optimum`. `start` may be anything that gives its h in `pieces()`."""
    if not criterion.is_long_run or instant_rows(model) is not None:
        raise InputError(
            "A solve across ranks takes the average cost or a discount, and no steps of no "
            "duration. Leave MPI out."
        )
    stopping = unconstrained.stopping_of(model, criterion, tol, max_iterations, progress)
    if len(set(ranks.each(_digest(model)))) > 1:
        raise InputError(
            "The ranks have built different models. Seed what is random, and list states and "
            "actions in a fixed order, not from a set."
        )

    def on_one_rank(h: Any) -> Estimate:
        whole = np.concatenate(list(h.pieces())) if hasattr(h, "pieces") else h
        found = unconstrained.optimum(model, criterion, "auto", tol, max_iterations, whole).estimate
        return found.noting(" on one rank")

    with ranks.in_step():
        excess, offset = without_offset(model)
        layout, sweep = ranks.together(lambda: layout_of(excess, criterion.per_step, ranks.size))
        if layout.groups < ranks.size:  # too few states to share out
            return Solution(model, criterion, ranks.on_first(lambda: on_one_rank(start)))
        operator = SplitBellman(excess, criterion.per_step, layout, sweep, ranks)
        swept = _swept(operator, stopping, start, offset * criterion.steps)  # type: ignore[operator]
        if swept.stop in (Stop.STALLED, Stop.ROUNDING) and ranks.on_first(lambda: _fits(operator)):
            rest = ranks.on_first(lambda: on_one_rank(swept.h))
            return Solution(model, criterion, rest.after(swept))
        return SplitSolution(model, criterion, swept, bytes_sent=operator.bytes_sent)


def _digest(model: Model) -> int:
    digest = zlib.crc32(repr((model.n_states, model.budgets)).encode())
    for part in model.factors:
        for array in (part.cost, part.transitions.indices, part.transitions.data, *part.initial):
            digest = zlib.crc32(np.ascontiguousarray(array).data, digest)
    return digest


def _fits(operator: SplitBellman) -> bool:
    try:
        bellman(operator.model, AVERAGE).require_room("auto")
    except TooLargeError:
        return False
    return True


def _pieces(start: Any, n_states: int) -> Iterator[Vector]:
    h = getattr(start, "h", start)
    h = h if hasattr(h, "pieces") else np.asarray(h, dtype=np.float64)
    wrong = InputError(f"start must be a solution of this model, or {n_states:,} finite numbers.")
    if h.shape != (n_states,):
        raise wrong
    for piece in h.pieces() if hasattr(h, "pieces") else np.split(h, range(PIECE, len(h), PIECE)):
        if not np.isfinite(piece).all():
            raise wrong
        yield piece


def _swept(operator: SplitBellman, stopping: Stopping, start: object, offset: float) -> Estimate:
    vectors, ranks, own = operator.vectors, operator.ranks, operator.h
    h, report = Spread(vectors, own), stopping.report
    if start is not None:
        ranks.on_first(lambda: h.fill(_pieces(start, len(h))))
        own -= vectors.whole(own)[0]
    move = accelerated_step(operator, stopping.tol)

    def step(own: Vector, residual: Vector, bounds: Bracket) -> Stop | None:
        return Stop.INTERRUPTED if operator.interrupted else move(own, residual, bounds)

    def reported(bracket: Bracket, own: Vector) -> None:
        report(raised(bracket, offset) if offset else bracket, h)  # type: ignore[arg-type]
        ranks.meet()  # until then another rank's report may be reading h

    found = iterate(
        operator,
        own,
        step,
        replace(stopping, report=reported),
        method=ACCELERATED,
        first_look=2 * first_look(operator.diameter),
        patience=_PATIENCE,
        vectors=vectors,
    ).noting(f" on {ranks.size} rank{'s' * (ranks.size > 1)}")
    if offset:
        found = lift(replace(found, offset=offset), stopping.tol, total=False)
        own += offset if stopping.discount.termination else 0
    spread: Any = h, Spread(vectors, found.policy)
    ranks.meet()
    if ranks.has_many_windows:  # so these two are closed at the next solve
        spread = ranks.together(lambda: _on_every_rank(spread, ranks))
    return replace(found, h=spread[0], policy=spread[1])


def _on_every_rank(vectors: Any, ranks: Ranks) -> list[Any]:
    what = "MPI can keep no more solutions on the ranks, and a copy of this one on each"
    size = sum(vector.dtype.itemsize * len(vector) for vector in vectors)
    require_memory(size * ranks.on_node, what, "Keep fewer solutions")
    return [np.asarray(vector) for vector in vectors]


@dataclass(eq=False, repr=False, kw_only=True)
class SplitSolution(Solution):
    """Its h and policy stay on the ranks. Whatever needs them whole gathers them, if they fit."""

    bytes_sent: int

    def details(self) -> dict[str, Any]:
        return super().details() | {"bytes_per_sweep": self.bytes_sent}

    @cached_property
    def _gathered(self) -> Solution:
        found = self.estimate
        whole = replace(found, h=np.asarray(found.h), policy=np.asarray(found.policy))
        return Solution(self.model, self.criterion, whole, self.seconds, self.problem)

    def __reduce__(self) -> Any:
        return self._gathered.__reduce__()

    def q(self, at: ArrayLike | None = None) -> Vector:
        if at is None or np.size(at) > SOLVED_STATES:
            return self._gathered.q(at)
        cost = self.model.costs(at)
        place, action = np.nonzero(cost < np.inf)
        p = self.model.pair_transitions(np.asarray(at)[place], action)
        later = np.add.reduceat(p.data * self.h[p.indices], p.indptr[:-1])
        cost[place, action] += self.criterion.per_step.factor * later
        return cost

    def optimal(self, at: ArrayLike | None = None, tol: float | None = None) -> Mask:
        if at is None:
            return self._gathered.optimal(None, tol)
        q = self.q(at)
        least = q.min(axis=1, keepdims=True)
        width = self.estimate.bracket.width * (self.criterion.per_step.termination or 1)
        return q <= least + (width + 1e-13 * np.abs(least) if tol is None else tol)

    def visits(self, *, rough: bool = False) -> Iterator[Visits]:
        if rough and self.model.n_states > SOLVED_STATES:
            return super().visits(rough=True)
        return self._gathered.visits(rough=rough)

    def polish(self) -> Solution:
        return self._gathered.polish()

    def average(self, quantity: Any) -> float:
        return self._gathered.average(quantity)

    chain = property(lambda self: self._gathered.chain)
    stationary = property(lambda self: self._gathered.stationary)
    bias = property(lambda self: self._gathered.bias)
