"""Gauss–Seidel sweeps for a `Coupled`, from its first component's last states to its first.

Where that component mostly moves on to later states, as an age does, each block is backed up from
blocks that are already new, and one sweep propagates values through a whole cycle of ages. Such
a sweep needs an estimate of the gain and proves nothing: brackets come from the backups between.

Puterman, Markov Decision Processes, Section 6.3.3, has the discounted case.
"""

from typing import Protocol

import numpy as np

from mdp_core.operators.bracket import Bracket
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.methods.anderson import Anderson

_SWEEPS = 7  # between backups
_WORTHWHILE = 0.7  # the factor by which a sweep must narrow the changes, on average


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


class InPlace(Protocol):
    @property
    def model(self) -> Shaped: ...

    def in_place(self, h: Vector, gain: float, *, out: Vector) -> Bracket: ...


class GaussSeidel:
    """A step of `iterate`. Once its sweeps stop paying, it goes on as plain `Anderson`."""

    def __init__(self, sweep: InPlace, anderson: Anderson, tol: float):
        self.sweep, self.anderson, self.tol = sweep, anderson, tol
        self.gain: float | None = None
        self.gains = np.zeros(anderson.slots)  # the estimate that each remembered sweep led to
        self.widths: list[float] = []
        self.pays = True

    def __call__(self, h: Vector, residual: Vector, bounds: Bracket) -> None:
        if not self.pays:
            return self.anderson(h, residual, bounds)
        gain = self.anderson.vectors.mean(residual) if self.gain is None else self.gain
        steps = (self.sweep.model.shape[0] + 1) / 2  # that one sweep stands for, roughly
        for _ in range(_SWEEPS):
            changes = self.sweep.in_place(h, gain, out=residual)
            if changes.width <= self.tol * abs(gain) + 6 * bounds.rounding:
                self.pays = False  # the next backup is likely the last
                break
            slot, mean, weights = self.anderson.mix(h, residual, changes, applied=gain)
            self.gains[slot] = gain + (mean - gain) / steps
            gain = self.gain = float(weights @ self.gains[: len(weights)])
            self.widths.append(changes.width)
        else:
            recent = self.widths[-2 * _SWEEPS :]
            self.pays = min(recent[-2:]) <= _WORTHWHILE ** (len(recent) - 2) * max(recent[:2])
        if not self.pays:
            self.anderson.forget()
        return None
