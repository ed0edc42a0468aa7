"""The search for the Lagrange multipliers, or prices. It proves nothing: any prices give a bound.

Both searches are column generation. With few prices the master program is in rationals, and holds
costs of any size. With many it is in floats, and its prices are kept in a box about the best so far
(Marsten, Hogan and Blankenship, "The Boxstep Method for Large-Scale Optimization").
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.bandits.relaxation.subproblems import BestResponse, Subproblems
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector, least_size
from mdp_core.solvers.constrained.column_generation import MET, Blend, ColumnGeneration
from mdp_core.solvers.constrained.master import Mix

# All tuned.
_SETTLED = 1e-8  # of the costs paid: the gap at which the search in floats ends
_MOST_ROUNDS = 2000
_WIDEN, _NARROW = 2.0, 0.8  # the box, after a step to its edge that gains and one that does not
_CLIMBS, _FIRST_BOX = 200, 0.02  # solves before the first box, and its share of a typical price
_IDLE_ROUNDS = 8  # that a column stays in the master program unused


class DualSolution(NamedTuple):
    """Prices, and an occupancy that keeps the budgets on average, if one was found."""

    prices: Vector
    occupancy: Vector
    feasible: bool = True


def least_cost(subproblems: Subproblems) -> float:
    """The smallest cost other than 0, or 1: a scale for totals of 0."""
    return least_size(subproblems.system.cost) or 1.0


def _mixed(subproblems: Subproblems, rounds: list[BestResponse], weights: Vector) -> Vector:
    """The occupancy where block k follows its policy of round j with the chance `weights[j, k]`."""
    used = np.flatnonzero(weights.any(axis=1))
    return np.asarray(
        sum(weights[j, subproblems.system.block_of] * rounds[j].occupancy() for j in used)
    )


class _Few(ColumnGeneration):
    """All the blocks answer at once. An equality is two limits, with a price each."""

    def __init__(self, subproblems: Subproblems) -> None:
        axes = np.eye(len(subproblems.exact))
        self.subproblems, self.sides = subproblems, np.vstack((axes, -axes[subproblems.exact]))
        self.found: list[BestResponse] = []
        self.offsets = np.zeros(1 + len(self.sides))
        self.least_steps = np.append(least_cost(subproblems), np.ones(len(self.sides)))
        self._begin(len(subproblems.system.blocks))

    def ask(self, prices: Vector, weight: float = 1.0) -> float:
        self.found.append(found := self.subproblems.best(prices @ self.sides, weight))
        totals = np.column_stack((found.totals[:, 0], found.totals[:, 1:] @ self.sides.T))
        sizes = np.column_stack((found.sizes[:, 0], found.sizes[:, 1:] @ abs(self.sides.T)))
        return self._record(prices, weight, -np.inf, totals, sizes)

    def _blend(self, mix: Mix, limits: Vector) -> Blend:
        self.mix = mix
        chosen = np.arange(len(self._totals)), np.array(mix.choices)
        totals, sizes = (mix.weights @ x[chosen].sum(axis=1) for x in (self._totals, self._sizes))
        feasible = bool((mix.excess <= MET * sizes[1:]).all())
        return Blend([], totals, sizes, mix.prices, limits + mix.excess, feasible)


def few_prices(subproblems: Subproblems) -> DualSolution:
    if not len(subproblems.exact):
        return DualSolution(np.zeros(0), subproblems.best(np.zeros(0)).occupancy())
    search = _Few(subproblems)
    blend = search.optimum(np.zeros(len(search.sides)))
    if not blend.feasible:
        raise InputError("The arms cannot keep the budgets, even on average. Raise the budgets.")
    weights = np.zeros((len(search.found), len(subproblems.system.blocks)))
    for weight, choice in zip(search.mix.weights, search.mix.choices, strict=True):
        weights[choice, np.arange(len(choice))] += weight
    return DualSolution(blend.prices @ search.sides, _mixed(subproblems, search.found, weights))


class _Boxed:
    """The master program in floats. Its first columns buy and sell each use at the box's edges."""

    def __init__(self, subproblems: Subproblems, unit: float, rows: Vector) -> None:
        """Costs are counted in `unit`, and each use in its entry of `rows`."""
        import highspy

        self.m, self.blocks, self.unit, self.rows = (
            len(rows),
            len(subproblems.system.blocks),
            unit,
            rows,
        )
        self.highs: Any = highspy.Highs()
        self.optimal = highspy.HighsModelStatus.kOptimal
        options: Any = {"output_flag": False, "simplex_strategy": 4, "presolve": "off"}
        tolerances = {f"{side}_feasibility_tolerance": 1e-9 for side in ("primal", "dual")}
        for name, value in (options | tolerances).items():
            self.highs.setOptionValue(name, value)
        sides = np.append(np.zeros(self.m), np.ones(self.blocks))
        self.highs.addRows(len(sides), sides, sides, 0, [], [], [])
        trades = sp.eye_array(self.m, len(sides))
        self._append(np.zeros(2 * self.m), sp.csr_array(sp.vstack((-trades, trades))))
        self.source = np.zeros((0, 3), np.int64)  # each policy's round, block, and round last used

    def _append(self, costs: Vector, columns: sp.csr_array) -> None:
        bounds = np.zeros(len(costs)), np.full(len(costs), np.inf)
        entries = columns.nnz, columns.indptr[:-1], columns.indices, columns.data
        self.highs.addCols(len(costs), costs, *bounds, *entries)

    def add(self, number: int, totals: Vector, blocks: Ints) -> None:
        stale = np.flatnonzero(self.source[:, 2] < number - _IDLE_ROUNDS)
        self.highs.deleteCols(len(stale), stale + 2 * self.m)
        own = sp.eye_array(self.blocks, format="csr")[blocks]
        columns = sp.hstack((sp.csr_array(totals[blocks, 1:] / self.rows), own))
        self._append(totals[blocks, 0] / self.unit, sp.csr_array(columns))
        new = np.column_stack(np.broadcast_arrays(number, blocks, number))
        self.source = np.vstack((np.delete(self.source, stale, axis=0), new))

    def solve(self, number: int, low: Vector, high: Vector) -> tuple[Vector, ...] | None:
        """The prices, what each block pays at them, the policies' chances, and what is bought and
        sold. None if the solver fails."""
        edges = np.append(high * self.rows, -low * self.rows) / self.unit
        self.highs.changeColsCost(len(edges), np.arange(len(edges)), edges)
        self.highs.run()
        if self.highs.getModelStatus() != self.optimal:
            return None
        solution = self.highs.getSolution()
        x, duals = np.array(solution.col_value).clip(min=0), self.unit * np.array(solution.row_dual)
        self.source[np.array(solution.col_dual[2 * self.m :]) <= 0, 2] = number
        prices = (-duals[: self.m] / self.rows).clip(low, high)
        return prices, duals[self.m :], x[2 * self.m :], x[: 2 * self.m].reshape(2, -1)


def _scales(subproblems: Subproblems, found: BestResponse) -> tuple[float, Vector]:
    """The size of the costs paid, and of each use."""
    return found.sizes[:, 0].sum() or least_cost(subproblems), found.sizes[:, 1:].sum(axis=0)


def _roughly(subproblems: Subproblems) -> Vector:
    """Many blocks add up to a nearly smooth bound, which a quasi-Newton method climbs cheaply."""
    from scipy.optimize import Bounds, minimize

    size, uses = _scales(subproblems, subproblems.best(np.zeros(len(subproblems.exact))))
    # The curvature in a price goes with the size of its use.
    unit = np.where(uses > 0, size / np.sqrt(np.where(uses > 0, uses * uses.sum(), 1)), 0)

    def loss(x: Vector) -> tuple[float, Vector]:
        totals = subproblems.best(x * unit).totals.sum(axis=0) / size
        return -float(totals @ np.append(1, x * unit)), -totals[1:] * unit

    bounds = Bounds(np.where(subproblems.exact, -np.inf, 0), np.inf)
    options = {"maxfun": _CLIMBS, "maxcor": 30, "ftol": 1e-9, "gtol": 0}
    return unit * minimize(loss, 0 * unit, jac=True, bounds=bounds, options=options).x


def many_prices(subproblems: Subproblems, centre: Vector | None = None) -> DualSolution:
    """Search from the prices `centre`, if some are known."""
    centre = _roughly(subproblems) if centre is None else centre
    rounds = [first := subproblems.best(centre)]
    size, uses = _scales(subproblems, first)
    blocks = len(first.totals)
    master = _Boxed(subproblems, size / blocks, np.where(uses > 0, uses, 1) / blocks)
    master.add(0, first.totals, np.arange(blocks))
    value, radius = (
        first.totals.sum(axis=0) @ np.append(1, centre),
        _FIRST_BOX * size / (uses.sum() or 1),
    )
    mix, feasible = (master.source, np.ones(blocks)), False
    for number in range(1, _MOST_ROUNDS):
        low = np.where(subproblems.exact, centre - radius, (centre - radius).clip(min=0))
        if (solved := master.solve(number, low, centre + radius)) is None:
            break
        prices, known, chances, (bought, sold) = solved
        at_edge = bool((bought + sold * (subproblems.exact | (low > 0))).max() > MET * blocks)
        if not (at_edge and feasible):
            mix, feasible = (master.source, chances), not at_edge
        rounds.append(found := subproblems.best(prices))
        paid = found.totals @ np.append(1, prices)
        if paid.sum() > value:
            centre, value, radius = prices, paid.sum(), radius * _WIDEN**at_edge
        else:
            radius *= _NARROW if (paid < known).any() else _WIDEN
        settled = _SETTLED * (found.sizes[:, 0].sum() or size)
        if known.sum() - value <= settled:
            if not at_edge:
                break
            radius *= _WIDEN / _NARROW
        master.add(number, found.totals, np.flatnonzero(known - paid > settled / blocks / 4))
    weights = np.zeros((len(rounds), blocks))
    weights[mix[0][:, 0], mix[0][:, 1]] = mix[1]
    return DualSolution(centre, _mixed(subproblems, rounds, weights), feasible)
