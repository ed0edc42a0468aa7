"""The Lagrangian relaxation of a weakly coupled MDP: the budgets need only hold on average.

Whittle, "Restless bandits: activity allocation in a changing world"; Adelman and Mersereau,
"Relaxations of weakly coupled stochastic dynamic programs".
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.decomposition import Decomposition, moving
from mdp_core.bandits.identical_arms import kinds, require_coupled
from mdp_core.bandits.relaxation.dual_search import (
    DualSolution,
    few_prices,
    least_cost,
    many_prices,
)
from mdp_core.bandits.relaxation.linear_program import by_program
from mdp_core.bandits.relaxation.subproblems import Subproblems, solver
from mdp_core.model import Coupled
from mdp_core.model.initial_states import require_start
from mdp_core.model.kinds import ModelLike
from mdp_core.model.occupancy import Visits
from mdp_core.problem import Problem, built
from mdp_core.reductions.time_units import discounted_step_rate
from mdp_core.runtime.display import Facts, Table, Tabled
from mdp_core.runtime.errors import InputError, TruncationWarning, warn
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.numbers import EPS, Number, Vector
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers import finite
from mdp_core.solvers.constrained.column_generation import NARROW, sum_below
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.unconstrained import warn_unless_converged
from mdp_core.truncation import Truncation, choose_caps, measure, watch
from mdp_core.truncation.boundary import Shares, shares_at_caps
from mdp_core.truncation.effect import NO_CAPS
from mdp_core.truncation.larger_caps import Reading
from mdp_core.truncation.to_tolerance import FINEST, grow, uncapped_tol

POOLED = (
    "The bound is pooled, and so looser than usual: the shared state has too many values and uses "
    "for each arm to follow."
)
# All tuned.
_MOST_STATES = 20_000  # of an arm whose caps grow
_FEW = 4  # prices, up to which the search in rationals is the quickest
_SEVERAL = 16  # and up to which the search in floats needs few rounds, whatever the arms
_MANY = 200  # and past which it would take minutes to improve on the linear program
_SMALL, _LARGE = 30_000, 500_000  # variables with which that takes a second, and minutes
_NARROW_IN_FLOATS = 1e-6  # what a linear program's duals can be held to


@dataclass(frozen=True, eq=False)
class Relaxation(Tabled):
    """No policy beats `bound`: it lies below every cost, or above every reward.

    `prices` and `usage` have an entry per budget. Over a horizon a price is a tuple by stage, and
    with a shared state a mapping from its values. The bound is the value of the arms, each solved
    by itself at those prices, so it holds however well they were found. `converged` says that no
    other prices give a bound that is much tighter.
    """

    model: Coupled = field(repr=False)
    bound: float
    prices: tuple[Any, ...]
    usage: tuple[float, ...]
    converged: bool
    evidence: Evidence  # "bounded"; or "estimated", for a model without its caps
    _shortfall: float = field(repr=False)  # how much tighter the best bound may be
    _subproblems: Subproblems = field(repr=False)  # as it was left at the prices
    _found: DualSolution = field(repr=False)
    _history: int = field(repr=False)
    _solutions: dict[int, Solution] = field(default_factory=dict, repr=False)

    is_optimal: ClassVar[bool] = True

    @cached_property
    def problem(self) -> Problem:
        options = self._subproblems.system.arm_criterion.options | {"history": self._history}
        problem = Problem.of(relaxed_bound, self.model, options | {"check_caps": False})
        return replace(problem, by_arm=True)

    @cached_property
    def truncation(self) -> Truncation:
        """What the declared caps do to the bound."""
        return NO_CAPS if self.evidence == "estimated" else measure(self)

    def reading(self, base: Relaxation) -> Reading:
        return Reading(np.array([self.bound]), self._shortfall, is_rough=not self.converged)

    def reading_name(self, entry: int) -> str:
        return "the bound"

    def warm_start(self) -> dict[str, Any]:
        return {}

    def shares(self, larger: Coupled | None) -> Shares:
        """The share of each arm's time and cost at its caps, in the relaxed optimum."""

        def visits() -> Iterator[Visits]:
            for k, arm in enumerate(self.model.components):
                yield Visits(arm, arm.row_state, arm.row_action, self._by_row(k, None), k)

        return shares_at_caps(self.model, visits(), larger)

    @property
    def pooled(self) -> bool:
        """Whether the shared state was too large for each arm to follow, so the bound is looser."""
        return self._subproblems.system.pooled

    def facts(self) -> Facts:
        own = vars(self).get("truncation")
        effect = "truncation", own if own and own.caps else None
        return [("bound", self.bound), ("arms", "pooled" if self.pooled else None), effect]

    def table(self) -> Table:
        def shown(price: object) -> Any:
            if isinstance(price, float):
                return price
            each = np.array(list(price.values()) if isinstance(price, dict) else price)
            return f"{each.min():.6g} to {each.max():.6g}"

        budgets = zip(self.model.budgets, self.usage, self.prices, strict=True)
        rows: Any = [(budget.text, use, shown(price)) for budget, use, price in budgets]
        return Table(["budget", "mean use", "price"], rows)

    def action_prices(self, k: int = 0) -> dict[Hashable, float]:
        """What each budgeted action costs arm k, as `partial_indices` takes it. A price that
        depends on the shared value is averaged over it."""
        if self._subproblems.system.arm_criterion.horizon:
            raise InputError("These prices change with the stage: see prices.")
        return priced_actions(self.model, k, self._mean_prices())

    def _mean_prices(self) -> list[float]:
        """Each budget's price, averaged over the time at each shared value."""
        prices, time = self._subproblems.system.by_cell(*self._found[:2])
        return (time[0] / time.sum() @ prices[0]).tolist()

    def solution(self, k: int) -> Solution:
        """Arm k solved alone, paying the prices."""
        system, kind = self._subproblems.system, kinds(self.model).of_arm[k]
        if system.is_action_dependent or self._history:
            raise InputError(
                "At these prices an arm's state also holds the others' use, or the shared state's "
                "history. See occupancy and policy."
            )
        if kind not in self._solutions:
            arm, arm_criterion = moving(self.model, k), system.arm_criterion
            prices = self._found.prices.reshape(self._subproblems.stages, -1)
            costs = arm.cost + (system.uses[system.rows(kind)] @ prices.T).T
            costs /= discounted_step_rate(arm, arm_criterion.discount_rate)
            stages, discount = list(map(arm.with_cost, costs)), system.discounts[kind]
            self._solutions[kind] = warn_unless_converged(
                finite.optimum(stages, discount=discount)
                if arm_criterion.horizon
                else finite.optimum(stages[0], discount=discount, method="policy-iteration")
            )
        return self._solutions[kind]

    def _by_row(self, k: int, stage: int | None) -> Vector:
        system, kind, stages = (
            self._subproblems.system,
            kinds(self.model).of_arm[k],
            self._subproblems.stages,
        )
        if stage is not None and not (isinstance(stage, Integral) and 0 <= stage < stages):
            raise InputError(f"stage is {stage!r}; the stages are 0 to {stages - 1}.")
        lines = slice(None) if stage is None else [stage]
        mass = self._found.occupancy[lines, system.rows(kind)].sum(axis=0)
        size = len(self.model.components[k].cost)
        return np.bincount(system.own_rows[kind], mass, size) / (mass.sum() or 1)

    def occupancy(self, k: int, stage: int | None = None) -> np.ndarray:
        """The share of (discounted) time that arm k spends in each state and action; or the chance
        of each at one stage of a horizon."""
        return self.model.components[k].by_action(self._by_row(k, stage), None, 0.0)

    def policy(self, k: int, stage: int = 0) -> np.ndarray:
        """Arm k's chance of each action in each state; where it never goes, its best action."""
        arm, kind = self.model.components[k], kinds(self.model).of_arm[k]
        share, uses = self.occupancy(k, stage), self.model.usage[k].sum(axis=1)
        best = arm.by_action(uses[arm.row_action], None, np.inf).argmin(axis=1)
        rows = self._subproblems.system.own_rows[kind][self._subproblems.actions(kind, stage)]
        best[arm.row_state[rows]] = arm.row_action[rows]
        blank = np.flatnonzero(share.sum(axis=1) == 0)
        share[blank, best[blank]] = 1
        return share / share.sum(axis=1, keepdims=True)


def priced_actions(model: Coupled, k: int, prices: Sequence[float]) -> dict[Hashable, float]:
    """What each budgeted action of arm k costs, at a price for each budget."""
    uses = zip(model.components[k].actions, model.usage[k] * model.units, strict=True)
    return {action: float(draw @ prices) for action, draw in uses if draw.any()}


def _uncapped(model: Coupled, arm_criterion: ArmCriterion, history: int, tol: float) -> Relaxation:
    def settled(before: Relaxation, after: Relaxation) -> bool:
        return abs(after.bound - before.bound) <= max(tol, FINEST) * abs(after.bound)

    grown = grow(
        model,
        partial(relaxed_bound, **arm_criterion.options, history=history, check_caps=False),
        settled,
        _MOST_STATES,
        lambda found: found.bound,
        by_arm=True,
        from_start=lambda found: bool(arm_criterion.options),
    )
    result, met = grown.result, grown.why is None
    if not met:
        warn(grown.unsettled, TruncationWarning)
    elif tol < NARROW:  # finer than the prices are sought to
        doubt = max(abs(grown.answers[-1] - grown.answers[-2]), result._shortfall)
        if not (met := doubt <= tol * abs(result.bound)):
            warn(f"The bound {result.bound:.10g} is known only to {doubt:.2g}. Loosen tol.")
    return replace(result, converged=result.converged and met, evidence="estimated")


@dataclass
class _Dual:
    """The search for prices, and the last ones that it found."""

    subproblems: Subproblems
    found: DualSolution | None = None

    @property
    def count(self) -> int:
        return len(self.subproblems.exact)

    @property
    def has_few(self) -> bool:
        system = self.subproblems.system
        return self.count <= _FEW or (
            system.model.shared is None and not system.arm_criterion.horizon
        )

    @property
    def suits_program(self) -> bool:
        system = self.subproblems.system
        size = self.subproblems.stages * len(system.cost)
        # Each round adds a policy for each block, and the optimum mixes about one for each price.
        quick = self.count <= _SEVERAL or (size > _SMALL and self.count <= 2 * len(system.blocks))
        return not (self.has_few or quick or size > _LARGE)


# Each is tried in turn, until one's prices are good enough.
DUAL_METHODS = Strategy[_Dual, DualSolution](
    Method(
        "column generation in rationals",
        lambda dual: few_prices(dual.subproblems),
        suits=lambda dual: dual.has_few,
    ),
    Method(
        "linear program",
        lambda dual: by_program(dual.subproblems),
        suits=lambda dual: dual.suits_program,
    ),
    Method(
        "column generation in floats",
        lambda dual: many_prices(dual.subproblems, dual.found and dual.found.prices),
        suits=lambda dual: not dual.has_few and (dual.found is None or dual.count <= _MANY),
    ),
)


def _searches(subproblems: Subproblems) -> Iterator[DualSolution]:
    dual = _Dual(subproblems)
    for method in DUAL_METHODS.applicable(dual):
        if (found := method.run(dual)) is not None:
            dual.found = found
            yield found


def _certified(subproblems: Subproblems, found: DualSolution) -> tuple[float, float, bool]:
    """The bound and the cost of the occupancy, both minimised, and whether they nearly meet."""
    system, scale = subproblems.system, subproblems.system.arm_criterion.scale
    floor = sum_below(system.counts * subproblems.floors(found.prices))
    totals, sizes = (x[:, 0].sum() for x in system.totals(found.occupancy))
    gap = abs(totals - floor) if found.feasible else np.inf
    offsets = subproblems.steps * system.counts * system.offsets
    width = NARROW if len(subproblems.exact) <= _FEW else _NARROW_IN_FLOATS
    narrow = gap <= width * (sizes or least_cost(subproblems)) + EPS * abs(offsets.sum())
    if offsets.any():  # the sum of a horizon's weights has a rounding for each stage
        floor = sum_below(np.append(offsets - EPS * (subproblems.stages - 1) * abs(offsets), floor))
    bound = scale * floor - 4 * EPS * abs(scale * floor) * (scale != 1)
    return bound, float(scale * gap), bool(narrow)


def _prices_shown(subproblems: Subproblems, found: DualSolution) -> tuple[Any, ...]:
    """For each budget, by shared value and stage. A value's price is the mean over its cells."""
    system, model = subproblems.system, subproblems.system.model
    prices, time = system.by_cell(*found[:2])
    value, budgets = system.cell_values, len(model.budgets)

    def at(z: int, b: int) -> Any:
        weights = time[:, value == z] + np.finfo(float).tiny
        weights = weights / weights.sum(axis=1, keepdims=True)
        means = ((weights * prices[:, value == z, b]).sum(axis=1) + 0.0).tolist()
        return tuple(means) if system.arm_criterion.horizon else means[0]

    if model.shared is None:
        return tuple(at(0, b) for b in range(budgets))
    labels = list(enumerate(model.shared.states))
    return tuple({label: at(z, b) for z, label in labels} for b in range(budgets))


def relaxed_bound(
    model: ModelLike,
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    horizon: int | None = None,
    history: int = 0,
    uncapped: bool = False,
    tol: float | None = None,
    check_caps: bool = True,
) -> Relaxation:
    """Bound a weakly coupled MDP by Lagrangian relaxation: each budget holds only on average.

    The criterion is as for `solve`. Prices may depend on `history` earlier values of a shared
    state, which tightens the bound. With `uncapped`, the declared caps grow until the bound moves
    by under `tol`, relatively: by default 1e-7. It is then an estimate.
    """
    model, open_caps = built(model)
    require_coupled(model, "The relaxed bound")
    require_start(model, "The relaxed budgets hold on average from the start")
    arm_criterion = ArmCriterion.of(model, discount, discount_rate, horizon)
    tol = uncapped_tol(tol, uncapped)
    if uncapped:
        return _uncapped(model, arm_criterion, history, tol)
    subproblems = solver(system := Decomposition(model, arm_criterion, history))
    for found in _searches(subproblems):
        floor, gap, converged = _certified(subproblems, found)
        if converged:
            break
    bound = model.sign * floor + 0.0
    if not converged:
        warn(
            f"The bound {bound:.10g} holds, but the best one may be as tight as "
            f"{bound + model.sign * gap:.10g}: rounding hides the best prices, or leaves the arms' "
            "own brackets wide. Lower their caps."
        )
    mass = system.counts[system.block_of] * found.occupancy.sum(axis=0) / subproblems.steps
    usage = tuple((mass @ system.drawn.clip(min=0) * model.units).tolist())
    prices = _prices_shown(subproblems, found)
    result = Relaxation(
        model, bound, prices, usage, converged, "bounded", gap, subproblems, found, history
    )
    if check_caps and open_caps:
        result, _, effect = choose_caps(result)
        if effect is not None:
            result = replace(result, converged=result.converged and not effect.matters)
            vars(result)["truncation"] = effect
    if check_caps:
        watch(result)
    return result
