"""All that column generation asks of a model: a best policy at prices, and a policy's totals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdp_core.model import MDP, Model
from mdp_core.model.factored.model import is_kept_in_stages
from mdp_core.model.mdp import PolicyArray
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.cost_offset import common_part
from mdp_core.reductions.unrolling import TERMINAL
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import EPS
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria import Average, Criterion
from mdp_core.solvers.results.policy import PolicyTable
from mdp_core.solvers.results.solution import Solution

_TOLERANCE = 1e-10  # of each solve and evaluation: well inside what the answer is held to


@dataclass(eq=False)
class Corner:
    """A deterministic policy, and its averages or totals: the objective first, then each use."""

    policy: PolicyTable
    shares: np.ndarray  # the criterion's occupancy of each state
    totals: np.ndarray
    sizes: np.ndarray  # the same averages, of absolute values
    ceilings: np.ndarray | None = None  # proved upper ends of the totals, once asked for

    @property
    def objective(self) -> float:
        return float(self.totals[0])

    @property
    def used(self) -> np.ndarray:
        return self.totals[1:]


class Pricing:
    """Minimise the sum of `costs`, plus prices times `uses`. All are numbers by row.

    Every total here lacks its entry of `offsets`: a large constant that all rows share would
    leave no digits for the prices.
    """

    resolution = 0.0  # by how much, relatively, a policy that it finds may miss the best
    effort = 1  # of `best`, in solves of the model
    stop = Stop.CONVERGED  # or why one was last found that may miss it by more

    def __init__(
        self,
        model: MDP,
        costs: Sequence[np.ndarray],
        uses: Sequence[np.ndarray],
        criterion: Criterion | None = None,
    ) -> None:
        self.criterion = criterion or Average()
        self.model, first = model, model.first_row[model.initial.states[0]]
        given = np.array([*costs, *uses], dtype=float)
        # Until a goal, a constant counts as often as the policy likes.
        steps = self.criterion.steps or 0
        offsets = np.array([common_part(line, line[first]) if steps else 0.0 for line in given])
        given -= offsets[:, None]
        starts = [0, *range(len(costs), len(given))]
        self.lines, self.sizes = (np.add.reduceat(x, starts) for x in (given, np.abs(given)))
        self.offsets = steps * np.add.reduceat(offsets, starts)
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
        model, quick = self.model.with_cost(cost), self.criterion.is_long_run
        method = "policy-iteration" if quick and not model.is_matrix_free else "auto"
        start = self.solution if quick else None
        solution = unconstrained.optimum(
            model, self.criterion, method, _TOLERANCE, start=start if weight else None
        )
        if solution.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        taken = solution.policy.actions_taken
        if (key := taken.tobytes()) not in self._corners:
            (visits,), rows = solution.visits(), model.row(np.arange(model.n_states), taken)
            shares, lines = (
                np.bincount(visits.states, visits.mass, model.n_states),
                self.lines[:, rows],
            )
            totals = np.clip(lines @ shares, *self._range(lines))
            policy = PolicyTable(self.model, taken)
            self._corners[key] = Corner(policy, shares, totals, self.sizes[:, rows] @ shares)
        if weight:
            self.solution = solution
        return self._corners[key], max(solution.lower, float(self._range(cost)[0]))

    def _range(self, costs: np.ndarray) -> tuple[Any, Any]:
        """Bounds on the total of any policy that pays only these costs."""
        least, most, steps = costs.min(axis=-1), costs.max(axis=-1), self.criterion.steps
        if steps is None:
            return np.where(least < 0, -np.inf, 0), np.where(most > 0, np.inf, 0)
        slack = 4 * EPS * (steps != 1)
        return steps * (least - slack * abs(least)), steps * (most + slack * abs(most))

    def ceilings(self, table: PolicyArray) -> np.ndarray:
        """Proved upper ends of any stationary policy's totals."""
        rows = self.model.selection(table).indices
        ends = []
        for line, size in zip(self.lines, self.sizes, strict=True):
            raised = line + self.rounding * size
            found = unconstrained.evaluation(
                self.model.with_cost(raised), self.criterion, table, _TOLERANCE
            )
            ends.append(min(found.upper, self._range(raised[rows])[1]))
        return np.array(ends)

    def corner_ceilings(self, corner: Corner) -> np.ndarray:
        if corner.ceilings is None:
            corner.ceilings = self.ceilings(corner.policy.table)
        return corner.ceilings


def by_parts(
    model: Model, limited: Sequence[str], objective: str | None, criterion: Criterion
) -> tuple[Pricing, tuple[str, ...]]:
    """Prices on some named cost parts; and the names of those that are optimised."""
    flat = model if is_kept_in_stages(model) else model.flatten()
    uses = [flat.part(name) for name in limited]
    ends = {TERMINAL} & set(flat.parts)  # they belong to any objective
    rest = tuple(name for name in flat.parts if name not in (*limited, *ends))
    if objective is None and not rest:
        raise InputError(
            f"The model's only cost parts are {', '.join(flat.parts)}, so nothing is "
            'left to optimise. Give costs as named parts, such as {"age": 3, "energy": 1}.'
        )
    names = rest if objective is None else (objective,)
    return Pricing(
        flat, [model.sign * flat.part(name) for name in (*names, *ends)], uses, criterion
    ), names
