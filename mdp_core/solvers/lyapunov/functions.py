"""Lyapunov functions r^x·v(phase), where the phase is the value of the finite variables."""

import math
from typing import NamedTuple

import numpy as np

from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.lyapunov.box import Box
from mdp_core.solvers.lyapunov.cost_growth import UnsupportedError

# All tuned.
_SWEEPS = 3000
_BISECTIONS = 5
_MIXTURES = 150
_BOLDNESS = 0.8  # how far r lies from the cost's own growth towards the greatest that falls


class LyapunovFunction(NamedTuple):
    """Σ rate^x × v(phase), over the unbounded variables. Far out it falls under `mixture`."""

    rates: dict[str, float]
    shapes: dict[str, Vector]  # v, by phase
    mixture: Vector | None  # chances of the actions; None if one action in each state will do
    growth: dict[str, float]  # of the cost, with each step


class FarRows:
    """The rows in which every unbounded variable is far out: a state for each phase."""

    def __init__(self, box: Box):
        self.box, variables = box, box.equations.variables
        self._far = [variables.index(v) for v in box.tops]
        self.states = np.flatnonzero(np.all([box.far(v) for v in box.tops], axis=0))
        own = np.flatnonzero(np.isin(box.state, self.states))
        self.allowed, self.own = box.allowed[self.states], own
        phase = np.searchsorted(self.states, box.state[own])
        self._cell = phase * box.shape[1] + box.cell[own] % box.shape[1]
        self._after = self.phases(box.after[own])

    def phases(self, points: Ints) -> Ints:
        far = np.array(points)
        far[:, self._far] = list(self.box.tops.values())
        return np.searchsorted(self.states, self.box.numbers(far))

    def gathered(self, variable: str, rate: float, mixture: Vector | None, v: Vector) -> Vector:
        """γE[rate^step × v], over the moves that do not reset the variable: the least, or mixed."""
        box, k = self.box, self.box.equations.variables.index(variable)
        steps = box.after[self.own, k] - box.tops[variable]
        weight = (
            box.chance[self.own]
            * box.follows[self.own, k]
            * rate ** (steps * box.follows[self.own, k])
        )
        sums = np.bincount(self._cell, weight * v[self._after], self.allowed.size)
        table: np.ndarray = box.equations.discount.factor * sums.reshape(self.allowed.shape)
        return (
            mixed(table, self.allowed, mixture)
            if mixture is not None
            else np.where(self.allowed, table, np.inf).min(axis=1)
        )

    def shape(
        self, variable: str, rate: float, mixture: Vector | None, *, quick: bool
    ) -> Vector | None:
        """A v ≥ 1 that the moves lower: by 1/2, or if `quick` at all. None if there is none."""
        v = np.ones(len(self.states))
        for _ in range(_SWEEPS):
            after = self.gathered(variable, rate, mixture, v)
            if (after < v).all() if quick or len(v) == 1 else (after <= v - 0.5).all():
                return v
            if (after >= v).all() or after.max() > 1e12:
                return None
            v = 1 + after
        return v if (self.gathered(variable, rate, mixture, v) < v).all() else None

    def greatest_rate(self, variable: str, growth: float, mixture: Vector | None) -> float:
        """About the greatest rate whose power falls; `growth` if there is none above it."""
        high = math.log(8)
        # Far below the greatest rate the drift is too small to see, so come down from above.
        while self.shape(variable, growth * math.exp(high), mixture, quick=True) is None:
            if (high := high / 2) < 1e-4:
                return growth
        low, high = high, 2 * high
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            falls = self.shape(variable, growth * math.exp(middle), mixture, quick=True) is not None
            low, high = (middle, high) if falls else (low, middle)
        return growth * math.exp(low)

    def growth(self, variable: str) -> float:
        rays = self.box.rays.values()
        own = (t.base for ray in rays for t in ray if t.variable == variable and t.size > 0)
        return max(1.0, max(own, default=1.0))

    def perron(self, variable: str, rate: float) -> Vector:
        """About the v that the least of the moves multiplies by the most."""
        v = np.ones(len(self.states))
        for _ in range(_SWEEPS if len(v) > 1 else 0):
            v = v + self.gathered(variable, rate, None, v)
            v = (v / v.max()).clip(min=1e-12)
        return v


def mixed(table: Vector, allowed: np.ndarray, mixture: Vector) -> Vector:
    """Each state's mean over its allowed actions."""
    weights = allowed * mixture
    return np.where(allowed, table * weights, 0).sum(axis=1) / weights.sum(axis=1)


def find_lyapunov_function(box: Box) -> LyapunovFunction:
    corner, rng = FarRows(box), np.random.default_rng(0)
    growth = {v: corner.growth(v) for v in box.tops}

    def margin(mixture: Vector | None) -> float:
        return min(corner.greatest_rate(v, growth[v], mixture) / growth[v] for v in box.tops)

    mixture = None
    if len(box.tops) > 1:  # no one action need lower every variable
        mixture = np.ones(box.shape[1])
        best = margin(mixture)
        for tried in range(_MIXTURES if len(corner.states) == 1 else _MIXTURES // 25):
            other = mixture * np.exp(rng.normal(0, 0.2 if tried % 2 else 1.5, len(mixture)))
            if (found := margin(other)) > best:
                mixture, best = other / other.max(), found
    rates, shapes = {}, {}
    for variable, own in growth.items():
        rates[variable] = own * (corner.greatest_rate(variable, own, mixture) / own) ** _BOLDNESS
        shape = corner.shape(variable, rates[variable], mixture, quick=False)
        if shape is None or rates[variable] <= own:
            raise UnsupportedError(f"no Lyapunov function was found that brings {variable} back")
        shapes[variable] = shape
    return LyapunovFunction(rates, shapes, mixture, growth)
