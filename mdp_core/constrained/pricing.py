"""All that column generation asks of a model: a best policy at prices, and a policy's totals."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdp_core.base.errors import AccuracyWarning, InputError
from mdp_core.base.numbers import EPS
from mdp_core.methods.stopping import Stop
from mdp_core.model import MDP, Model
from mdp_core.reductions.level import common_part
from mdp_core.results.policy import PolicyTable
from mdp_core.solvers import Solution, evaluate, solve

_TOLERANCE = 1e-10  # of each solve and evaluation: well inside what the answer is held to


@dataclass(eq=False)
class Corner:
    """A deterministic policy, and its long-run averages: the objective first, then each use."""

    policy: PolicyTable
    shares: np.ndarray  # of time, in each state
    totals: np.ndarray
    sizes: np.ndarray  # the same averages, of absolute values
    ceilings: np.ndarray | None = None  # proved upper ends of the totals, once asked for

    @property
    def objective(self) -> float:
        return float(self.totals[0])

    @property
    def used(self) -> np.ndarray:
        return self.totals[1:]


@contextmanager
def judged_later() -> Iterator[None]:
    """A step's bracket may be wide in silence: the answer's own bracket says if that mattered."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        yield


class Pricing:
    """Minimise the sum of `costs`, plus prices times `uses`. All are numbers by row.

    Every total here lacks its entry of `offsets`: a large constant that all rows share would
    leave no digits for the prices.
    """

    def __init__(self, model: MDP, costs: Sequence[np.ndarray], uses: Sequence[np.ndarray]) -> None:
        self.model, first = model, model.first_row[model.initial.states[0]]
        given = np.array([*costs, *uses], dtype=float)
        offsets = np.array([common_part(line, line[first]) for line in given])
        given -= offsets[:, None]
        starts = [0, *range(len(costs), len(given))]
        self.lines, self.sizes = (np.add.reduceat(x, starts) for x in (given, np.abs(given)))
        self.offsets = np.add.reduceat(offsets, starts)
        # Derived: one rounding for each term added, and one each for its offset and its price.
        self.rounding = (len(given) + 2) * EPS
        self.solution: Solution | None = None  # at the latest prices
        self._corners: dict[bytes, Corner] = {}

    @property
    def least_steps(self) -> np.ndarray:
        """The smallest number other than 0 in each line, or 1: a scale for totals of 0."""
        least = self.sizes.min(axis=1, where=self.sizes > 0, initial=np.inf)
        return np.where(least < np.inf, least, 1)

    def best(self, prices: np.ndarray, weight: float = 1.0) -> tuple[Corner, float]:
        """A best policy with the objective counted `weight` times, and a floor under its cost."""
        factors = np.append(weight, prices)
        cost = factors @ self.lines - self.rounding * (factors @ self.sizes)
        with judged_later():
            solution = solve(
                self.model.with_cost(cost),
                method="policy-iteration",
                tol=_TOLERANCE,
                start=self.solution if weight else None,
            )
            if solution.stop is Stop.INTERRUPTED:
                raise KeyboardInterrupt
            taken = solution.policy.actions_taken
            if (key := taken.tobytes()) not in self._corners:
                rows = self.model.row(np.arange(self.model.n_states), taken)
                shares, lines = np.maximum(solution.stationary, 0), self.lines[:, rows]
                totals = (lines @ shares).clip(lines.min(axis=1), lines.max(axis=1))
                policy = PolicyTable(self.model, taken)
                self._corners[key] = Corner(policy, shares, totals, self.sizes[:, rows] @ shares)
        if weight:
            self.solution = solution
        return self._corners[key], max(solution.lower, float(cost.min()))

    def ceilings(self, table: Any) -> np.ndarray:
        """Proved upper ends of any stationary policy's totals."""
        rows = self.model.selection(table).indices
        ends = []
        for line, size in zip(self.lines, self.sizes, strict=True):
            raised = line + self.rounding * size
            with judged_later():
                end = evaluate(self.model.with_cost(raised), table, tol=_TOLERANCE).upper
            ends.append(min(end, raised[rows].max()))
        return np.array(ends)

    def corner_ceilings(self, corner: Corner) -> np.ndarray:
        if corner.ceilings is None:
            corner.ceilings = self.ceilings(corner.policy.table)
        return corner.ceilings


def by_parts(
    model: Model, limited: Sequence[str], objective: str | None
) -> tuple[Pricing, tuple[str, ...]]:
    """Prices on some named cost parts; and the names of those that are optimised."""
    flat = model.flatten()
    uses = [flat.part(name) for name in limited]
    rest = tuple(name for name in flat.parts if name not in limited)
    if objective is None and not rest:
        raise InputError(
            f"The model's only cost parts are {', '.join(flat.parts)}, so nothing is "
            'left to optimise. Give costs as named parts, such as {"age": 3, "energy": 1}.'
        )
    names = rest if objective is None else (objective,)
    return Pricing(flat, [model.sign * flat.part(name) for name in names], uses), names
