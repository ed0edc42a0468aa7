"""Constrained POMDPs: column generation, whose columns are controllers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mdp_core.model import MDP, Model
from mdp_core.model.kinds import components_as_written
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.unrolling import TERMINAL
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.constrained.column_generation import Blend, ColumnGeneration
from mdp_core.solvers.constrained.pricing import Corner, Pricing, by_parts
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.pomdp.arms import has_hidden_chain, on_grid
from mdp_core.solvers.pomdp.arrays import NoHiddenProblem, Pomdp
from mdp_core.solvers.pomdp.bounds import Options, reporter, search_for
from mdp_core.solvers.pomdp.controller import Controller, mixed
from mdp_core.solvers.pomdp.policy import FINE, BeliefPolicy
from mdp_core.solvers.pomdp.results import HiddenConstrainedSolution, Played, answered
from mdp_core.solvers.pomdp.search import EFFORT, TOL, BeliefSearch, is_narrow, widened
from mdp_core.solvers.pomdp.successors import Successors
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation

_LEAST_SCALE = 0.05  # tuned: of the priced cost, where the objective's own size is less


class HiddenPricing(Pricing):
    """The `grid`'s pricing gives a first floor, and the search a controller and a better one.

    Totals here have their constants in them.
    """

    effort = EFFORT

    def __init__(
        self, model: MDP, grid: Pricing, search: BeliefSearch, optimised: Sequence[str],
        limited: Sequence[str], tol: float,
    ):  # fmt: skip
        self.model, self.grid, self.search, self.resolution = model, grid, search, tol
        parts, sign = search.pomdp.parts, search.pomdp.sign
        objective = sum(sign * parts[name] for name in (*optimised, TERMINAL) if name in parts)
        self.by_choice = np.array([objective, *(parts[name] for name in limited)])
        self.sizes = np.abs(self.by_choice).reshape(len(self.by_choice), -1)
        self.offsets, self.offsets = np.zeros(len(self.by_choice)), grid.offsets
        self.controllers: dict[Corner, Controller] = {}

    def best(self, prices: np.ndarray, weight: float = 1.0) -> tuple[Corner, float]:
        factors = np.append(weight, prices)
        cost = np.tensordot(factors, self.by_choice, 1)
        floor = self.grid.best(prices, weight)[1] + float(factors @ self.offsets)
        own = min((corner.sizes[0] for corner in self.controllers), default=math.inf)
        scale = max(own, _LEAST_SCALE * abs(floor)) if weight else math.inf
        found = self.search.optimum(cost, floor, self.resolution / 2, scale=scale or math.inf)
        if found.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if found.run is None:
            raise NoHiddenProblem("no controller was found that is sure to reach the goal")
        self.stop = self.stop if found.stop is Stop.CONVERGED else found.stop
        corner = self._corner(found.controller, found.run, cost)
        self.controllers[corner] = found.controller
        return corner, found.bracket.lower

    def _corner(self, controller: Controller, run: Evaluation, cost: np.ndarray) -> Corner:
        (visits,), pairs, pomdp = run.visits(), controller.pairs, controller.pomdp
        lines = self.by_choice[:, pairs.choice[visits.states], pairs.place[visits.states]]
        beliefs = self.model.beliefs
        ahead = Successors(pomdp, beliefs.points)
        table = pomdp.action[ahead.choice[ahead.best(controller.action_values(ahead, cost))]]
        played = Played.of(pairs, run, cost.shape[1])
        shares = np.bincount(beliefs.nearest(played.points), played.mass, len(table))
        policy = BeliefPolicy(self.model, table, controller, is_priced=True)
        return Corner(policy, shares, lines @ visits.mass, np.abs(lines) @ visits.mass)

    def corner_ceilings(self, corner: Corner) -> np.ndarray:
        if corner.ceilings is None:
            runs = map(self.controllers[corner].run, self.by_choice)
            corner.ceilings = np.array([run.upper if run else math.inf for run in runs])
        return corner.ceilings


def on_hidden(
    model: Model, criterion: Criterion, grid: Pricing, optimised: Sequence[str], part: str
) -> Pricing:
    """For a trade-off: the pricing that answers for the hidden chain, if the model has one."""
    if not has_hidden_chain(model):
        return grid
    try:
        if model.is_joint:
            arms = [arm for arm in components_as_written(model) if on_grid(arm)]
            if all(arm.beliefs and arm.beliefs.blur <= FINE for arm in arms):
                return grid
            raise NoHiddenProblem("its arms are on coarse grids. Build them with a larger grid=")
        flat = model.flatten()
        if flat.beliefs is None:
            raise NoHiddenProblem("a model that an earlier release saved has none")
        search = search_for(flat, flat.beliefs.posed(flat, criterion), {})
    except NoHiddenProblem as why:
        raise InputError(f"The curve cannot be found on the hidden chain: {why}.") from None
    return HiddenPricing(flat, grid, search, optimised, [part], TOL)


def hidden_optimum(grid: ConstrainedSolution, pomdp: Pomdp, options: Options) -> Evaluation:
    """`grid` is the optimum on the model's own beliefs, which bounds this one."""
    model, tol, report = grid.model.flatten(), options.get("tol", TOL), reporter(grid, options)
    assert grid.subject_to is not None
    names, limits = list(grid.subject_to), np.array(list(grid.subject_to.values()))
    whole, stationary, _, offsets = grid.criterion.as_stationary(model)
    own, optimised = by_parts(whole, names, options.get("objective"), stationary)
    pricing = HiddenPricing(model, own, search_for(model, pomdp, options), optimised, names, tol)
    constant = model.sign * math.fsum(offsets.get(name, 0) for name in (*optimised, TERMINAL))
    pricing.offsets = np.add(own.offsets, [constant, *(offsets.get(name, 0) for name in names)])
    search = ColumnGeneration([pricing], [1])

    def floor() -> float:
        return max(search.floor(limits), grid.estimate.bracket.lower)

    def goes_on(blend: Blend) -> bool:
        bracket = widened(floor(), float(blend.totals[0]) if blend.feasible else math.inf)
        report(bracket)
        return not is_narrow(bracket, tol / 2, lambda: blend.sizes[0])

    search.goes_on = goes_on
    try:
        blend = search.optimum(limits)
    except KeyboardInterrupt:
        search.goes_on, pricing.stop = lambda blend: False, Stop.INTERRUPTED
        if not (blend := search.optimum(limits)).feasible:
            raise
    search.goes_on = lambda blend: False
    if not blend.feasible:
        closest = ", ".join(f"{n} = {x:.7g}" for n, x in zip(names, blend.totals[1:], strict=True))
        sure = search.floor(limits, weight=0) > 0
        what = "No policy meets" if sure else "No controller was found that meets"
        raise InputError(f"{what} the limits on the hidden chain. The closest has {closest}.")
    upper = search.ceiling(blend)
    bracket = widened(min(floor(), upper), upper)
    drawn = [(chance, pricing.controllers[corner]) for chance, corner in blend.blocks[0] if chance]
    controller = mixed(drawn)
    run = controller.run(pomdp.cost)
    assert run is not None
    stop: Stop = Stop.BELIEFS if pricing.stop is Stop.CONVERGED else pricing.stop
    stop = Stop.CONVERGED if is_narrow(bracket, tol, lambda: blend.sizes[0]) else stop
    result = HiddenConstrainedSolution(
        model, grid.criterion, replace(grid.estimate, iterations=len(search.rounds)),
        problem=grid.problem, optimised=optimised, best=model.sign * float(blend.totals[0]),
        averages=dict(zip(names, blend.totals[1:].tolist(), strict=True)),
        prices=dict(zip(names, blend.prices.tolist(), strict=True)),
        mixed=grid.mixed, subject_to=grid.subject_to, controllers=drawn, controller=controller,
        played=Played.of(controller.pairs, run, pomdp.cost.shape[1]),
    )  # fmt: skip
    said = f"those of {len(drawn)} controllers, of which one is drawn at the start"
    return answered(result, bracket, float(blend.totals[0]), stop, said)
