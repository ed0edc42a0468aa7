"""The relaxed bound of a weakly coupled MDP whose cost parts have limits too.

Each limit gets a multiplier, and the parts are priced into the cost. Any multipliers from 0 up give
a bound; the best are sought by Kelley's cutting planes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from mdp_core.bandits.identical_arms import kinds
from mdp_core.bandits.relaxation.bound import Relaxation, relaxed_bound
from mdp_core.model import Coupled
from mdp_core.reductions.derived import repriced
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector

# All tuned.
_ROUNDS, _NARROW = 200, 1e-7
_WIDEST = 1e9  # of a multiplier, against the objective for each unit of its part


class Priced(NamedTuple):
    """`bound` has the model's sign, and `shortfall` is how much tighter the best one may be."""

    bound: float
    shortfall: float
    multipliers: Vector
    relaxation: Relaxation  # at those

    @property
    def converged(self) -> bool:
        return self.shortfall <= 100 * _NARROW * abs(self.bound) and self.relaxation.converged


def optimised_parts(
    parts: Sequence[str], limits: Mapping[str, float], objective: str | None
) -> list[str]:
    for name in (name for name in (*limits, objective) if name and name not in parts):
        raise InputError(f"There is no cost part {name!r}. There are: {', '.join(parts)}.")
    return [objective] if objective else [name for name in parts if name not in limits]


def _averages(model: Coupled, relaxation: Relaxation, names: Sequence[str]) -> Vector:
    first, _, counts = kinds(model)
    found = np.zeros(len(names))
    for k, count in zip(first, counts, strict=True):
        arm = model.components[k]
        mass = count * relaxation.occupancy(k)[arm.row_state, arm.row_action]
        found += [mass @ arm.cost_parts[name] if name in arm.parts else 0 for name in names]
    return found


def constrained_bound(model: Coupled, limits: Mapping[str, float], objective: str | None) -> Priced:
    """For the long-run average, in discrete time."""
    names, most = list(limits), np.array([*limits.values()], dtype=float)
    weights = dict.fromkeys(optimised_parts(model.parts, limits, objective), float(model.sign))
    cuts, multipliers, widths = [], np.zeros(len(names)), np.zeros(0)
    best: tuple[float, Vector, Any] = -np.inf, multipliers, None
    for _ in range(_ROUNDS):
        own = {name: weights.get(name, 0) + x for name, x in zip(names, multipliers, strict=True)}
        priced: Any = repriced(model, weights | own, 1)
        found = relaxed_bound(priced, check_caps=False)
        value, used = found.bound - multipliers @ most, _averages(model, found, names)
        best = max(best, (value, multipliers, found), key=lambda own: own[0])
        cuts.append([*(most - used), 1, value + found._shortfall - multipliers @ (used - most)])
        if not widths.size:
            widths = units = (abs(value) or 1) / np.maximum(np.abs(most) + np.abs(used), 1e-12)
        planes = np.array(cuts)
        bounds = [*((0, x) for x in widths), (None, None)]
        top = linprog([0] * len(names) + [-1], planes[:, :-1], planes[:, -1], bounds=bounds)
        multipliers, at_edge = top.x[:-1].clip(min=0), top.x[:-1] > 0.99 * widths
        gap = max(-top.fun - best[0], 0)
        if gap <= _NARROW * abs(best[0]) and not (best[1] > 0.49 * widths).any():
            break
        widths = np.where(at_edge | (best[1] > 0.49 * widths), 4 * widths, widths)
        if (widths > _WIDEST * units).any():
            raise InputError("No policy meets these limits, even with the budgets met on average.")
    return Priced(float(model.sign * best[0]), float(gap), best[1], best[2])
