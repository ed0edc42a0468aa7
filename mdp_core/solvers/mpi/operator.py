"""The Bellman operator on all ranks together. Its vectors are each rank's own entries."""

from typing import Any

import numpy as np

from mdp_core.model import Model
from mdp_core.operators.bellman import CoupledBellman
from mdp_core.operators.bracket import Bracket, Discount
from mdp_core.operators.coupled_backup import Sweep
from mdp_core.runtime.limits import count_text, require_memory
from mdp_core.runtime.numbers import Ints, Vector, aligned_zeros
from mdp_core.solvers.mpi.partition import Halo, Partition
from mdp_core.solvers.mpi.parts import RowSweep
from mdp_core.solvers.mpi.ranks import Ranks
from mdp_core.solvers.mpi.vectors import SplitVectors

_MORE_RANKS = "Use more machines; identical components take less without MPI, by symmetry"


class SplitBellman:
    """`h` is the only vector that it backs up: the borrowed blocks lie just behind it."""

    def __init__(
        self, model: Model, discount: Discount, layout: Partition, sweep: Sweep | None, ranks: Ranks
    ):
        self.model, self.ranks, self.waves = model, ranks, layout.waves
        what = f"Solving {count_text(model.n_states)} states on {ranks.size} ranks, one machine"
        share = ranks.on_node / ranks.size
        ranks.together(lambda: require_memory(18 * model.n_states * share, what, _MORE_RANKS))
        own = layout.bounds[ranks.rank : ranks.rank + 2]
        self.sweep: Any = sweep or ranks.together(lambda: RowSweep(model, discount, *own))
        self.halo = Halo(layout, ranks, self.sweep.reads)
        self.sweep.confine(self.halo.own, self.halo.held)
        self.sweep.across = self._across  # type: ignore[method-assign]
        self.vectors = SplitVectors(layout, ranks)
        held = len(self.halo.held) * layout.span
        needed = (8 * held + 10 * self.vectors.held) * ranks.on_node
        ranks.together(lambda: require_memory(needed, what, _MORE_RANKS))
        self._held = aligned_zeros(held)
        self.h = self._held[: self.vectors.held]
        self.bytes_sent = 8 * (int(sum(ranks.each(held))) - model.n_states)
        self.initial = model.initial
        self.diameter = CoupledBellman(model, discount).diameter if model.is_joint else 0  # type: ignore[arg-type]
        self.in_place = _Waves(self) if self.waves > 1 else None
        self.interrupted = False

    def _across(self, lower: float, upper: float, size: float) -> tuple[float, float, float]:
        lower, upper, size, stop = self.ranks.greatest(-lower, upper, size, self.ranks.interrupted)
        self.interrupted = bool(stop)
        return -lower, upper, size

    def refresh(self, wave: int) -> None:
        self.halo.refresh(self._held, wave)

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        assert h is self.h
        for wave in range(self.waves):
            self.refresh(wave)
        return self.sweep.backup(self._held, out=out)

    def greedy(self, h: Vector, residual: Vector) -> Ints:
        return self.sweep.greedy(self._held, residual)


class _Waves:
    """Gauss–Seidel sweeps. A wave is sent on as soon as it is new."""

    def __init__(self, whole: SplitBellman):
        self.whole, self.model = whole, whole.model
        first = whole.model.components[0]
        source = np.repeat(first.row_state, np.diff(first.transitions.indptr))
        targets = first.transitions.indices
        self.read_while_old = np.unique(targets[targets <= source]).tolist()

    def in_place(self, h: Vector, gain: float, *, out: Vector) -> Bracket:
        whole = self.whole
        for wave in self.read_while_old:
            whole.refresh(wave)
        return whole.sweep.in_place(whole._held, gain, out=out, done=whole.refresh)
