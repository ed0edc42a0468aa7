"""Whittle's relaxation: the budgets need only hold on average."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdp_core.bandits.kinds import kinds, require_coupled
from mdp_core.base.display import Facts, Table, Tabled
from mdp_core.base.errors import InputError, warn
from mdp_core.constrained.pricing import Pricing
from mdp_core.constrained.search import NARROW, Search
from mdp_core.model import Coupled
from mdp_core.model.caps import Posed, Truncation, TruncationWarning, Visits, watch
from mdp_core.solvers import Solution, solve
from mdp_core.solvers.growing import grow

_MOST_STATES = 20_000  # of an arm whose caps grow. Tuned


@dataclass(frozen=True, eq=False)
class Relaxation(Tabled):
    """No policy beats `bound`: it lies below every cost, or above every reward.

    `prices` and `usage` have an entry per budget. The bound is the value of the arms, each solved
    by itself at those prices, so it holds however well they were found. `converged` says that no
    other prices give a bound that is much tighter.
    """

    model: Coupled = field(repr=False)
    bound: float
    prices: tuple[float, ...]
    usage: tuple[float, ...]
    converged: bool
    _shortfall: float = field(repr=False)  # how much tighter the best bound may be
    _arms: list[Pricing] = field(repr=False)
    _occupancy: list[np.ndarray] = field(repr=False)
    _solutions: dict[int, Solution] = field(default_factory=dict, repr=False)
    evidence: str = "proved"  # or "estimated", for a model without its caps

    @property
    def posed(self) -> Posed:
        return Posed(self.model, partial(relaxed_bound, check_caps=False))

    @cached_property
    def truncation(self) -> Truncation:
        """The share of each arm's time and cost at its caps, in the relaxed optimum."""

        def visits() -> Iterator[Visits]:
            for k, (arm, kind) in enumerate(
                zip(self.model.components, kinds(self.model).of_arm, strict=True)
            ):
                yield Visits(arm, arm.row_state, arm.row_action, self._occupancy[kind], k)

        return Truncation.of(self.model, visits)

    def facts(self) -> Facts:
        return [("bound", self.bound)]

    def table(self) -> Table:
        budgets = zip(self.model.budgets, self.usage, self.prices, strict=True)
        rows: Any = [(", ".join(map(str, b.actions)), b.at_most, *rest) for b, *rest in budgets]
        return Table(["budget", "at most", "mean use", "price"], rows)

    def action_prices(self, k: int = 0) -> dict[Hashable, float]:
        """What each budgeted action costs arm k, as `partial_indices` takes it."""
        arm, usage = self.model.components[k], self.model.usage[k]
        return {
            action: float(uses @ self.prices)
            for action, uses in zip(arm.actions, usage, strict=True)
            if uses.any()
        }

    def _relative_solution(self, k: int) -> Solution:
        """As `solution`, but less any large constant in the costs, which would blur the prices."""
        solution = self._arms[kinds(self.model).of_arm[k]].solution
        assert solution is not None
        return solution

    def solution(self, k: int) -> Solution:
        """Arm k solved alone, paying the prices."""
        if (kind := kinds(self.model).of_arm[k]) not in self._solutions:
            arm = self.model.components[k]
            paying = arm.with_cost(arm.cost + self.model.usage[k][arm.row_action] @ self.prices)
            start = self._relative_solution(k)
            self._solutions[kind] = solve(paying, method="policy-iteration", start=start)
        return self._solutions[kind]

    def occupancy(self, k: int) -> np.ndarray:
        """The share of time that arm k spends in each state and action."""
        return self.model.components[k].by_action(
            self._occupancy[kinds(self.model).of_arm[k]], None, 0.0
        )

    def policy(self, k: int) -> np.ndarray:
        """Arm k's chance of each action in each state; where it never goes, its best action."""
        share, best = self.occupancy(k), self._relative_solution(k).policy.actions_taken
        blank = np.flatnonzero(share.sum(axis=1) == 0)
        share[blank, best[blank]] = 1
        return share / share.sum(axis=1, keepdims=True)


def _uncapped(model: Coupled) -> Relaxation:
    def settled(before: Relaxation, after: Relaxation) -> bool:
        return abs(after.bound - before.bound) <= NARROW * abs(after.bound)

    again = partial(relaxed_bound, check_caps=False)
    grown = grow(model, again, settled, _MOST_STATES, lambda found: found.bound, apart=True)
    if grown.why is not None:
        warn(grown.unsettled, TruncationWarning)
    return replace(
        grown.result, converged=grown.result.converged and not grown.why, evidence="estimated"
    )


def relaxed_bound(model: Coupled, *, uncapped: bool = False, check_caps: bool = True) -> Relaxation:
    """Bound the optimal gain by letting each budget hold only on average.

    With `uncapped`, the declared caps grow until the bound settles: it is then an estimate.
    """
    require_coupled(model, "The relaxed bound")
    if uncapped:
        return _uncapped(model)
    first, _, counts = kinds(model)
    arms = [
        Pricing(arm, [arm.cost], list(model.usage[k][arm.row_action].T))
        for k, arm in ((k, model.components[k]) for k in first)
    ]
    search = Search(arms, counts.tolist())
    limits = model.capacity - search.offsets[1:]
    blend = search.optimum(limits)
    if not blend.feasible:
        raise InputError("The arms cannot keep the budgets, even on average. Raise the budgets.")
    floor = search.floor(limits)
    best = max(float(blend.totals[0]), floor)
    converged = search.narrow(floor, best, blend.sizes)
    bound, tightest = search.restored(floor, best, model.sign)[:: model.sign]
    if not converged:
        warn(
            f"The bound {bound:.10g} holds, but the best one may be as tight as {tightest:.10g}: "
            "rounding leaves the arms' own brackets wide. Lower their caps."
        )
    occupancy = [np.zeros(arm.model.cost.size) for arm in arms]
    for shares, arm, mix in zip(occupancy, arms, blend.blocks, strict=True):
        for weight, corner in mix:
            rows = arm.model.row(np.arange(arm.model.n_states), corner.policy.table)
            shares[rows] += weight * corner.shares
    prices, usage = blend.prices.tolist(), (blend.totals + search.offsets)[1:].tolist()
    found = Relaxation(
        model, bound, tuple(prices), tuple(usage), converged, abs(tightest - bound), arms, occupancy
    )
    if check_caps:
        watch(found)
    return found
