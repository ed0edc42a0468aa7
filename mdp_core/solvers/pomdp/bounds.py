"""From a result on a model's grid of beliefs to the result on the hidden chain."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from mdp_core.model import MDP
from mdp_core.operators.bracket import UNKNOWN, Bracket
from mdp_core.problem.stopping import Progress, Stop
from mdp_core.solvers.pomdp.arms import best_controlled, require_hidden_chains
from mdp_core.solvers.pomdp.arrays import NoHiddenProblem, Pomdp
from mdp_core.solvers.pomdp.point_based import PointBased
from mdp_core.solvers.pomdp.policy import controller_of
from mdp_core.solvers.pomdp.results import (
    HiddenEvaluation,
    HiddenSolution,
    Played,
    answered,
    listed,
)
from mdp_core.solvers.pomdp.search import TOL, BeliefSearch, is_narrow, widened
from mdp_core.solvers.pomdp.unfolding import rule_of, unfoldings
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation

Options = Mapping[str, Any]
Constrained = Callable[[ConstrainedSolution, Pomdp, Options], Evaluation]
_CLOSE = 0.01  # tuned: relatively, of a grid's answer to the true one
_ROUNDS = 4  # tuned: the last estimates, whose spread stands for the error


def on_hidden_chain(result: Evaluation, options: Options, constrained: Constrained) -> Any:
    """`options` are those of the solve. `constrained` answers for one model under limits."""
    model: Any = result.model
    bounds = result.is_optimal or isinstance(result, ConstrainedSolution)
    one_side = Bracket(result.estimate.bracket.lower, math.inf) if bounds else UNKNOWN
    try:
        require_hidden_chains(model, result.criterion)
        pomdp = None if model.is_joint else model.beliefs.posed(model, result.criterion)
        if pomdp is not None:
            model.beliefs.require_same_between(model, result.criterion, options)
    except NoHiddenProblem as why:
        return answered(result, UNKNOWN, None, Stop.NO_CONTROLLER, str(why))
    try:
        if result.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        if pomdp is None:
            return _of_arms(result, options.get("tol", TOL))
        if isinstance(result, ConstrainedSolution):
            return _with_caps(constrained(result, pomdp, options), result)
        return _with_caps((_optimum if bounds else _evaluation)(result, pomdp, options), result)
    except NoHiddenProblem as why:
        return answered(result, one_side, None, Stop.NO_CONTROLLER, str(why))
    except KeyboardInterrupt:
        return answered(result, one_side, None, Stop.INTERRUPTED, "no controller was run yet")


def _with_caps(found: Evaluation, grid: Evaluation) -> Evaluation:
    """What the caps do was measured on the grid. If that is close, they move the answer as far."""
    found.untruncated = grid.untruncated
    if grid.stop is Stop.UNSETTLED:
        found.estimate = replace(found.estimate, stop=grid.stop)
    effect, shift = vars(grid).get("truncation"), float(found.answer) - float(grid.answer)
    if effect is not None and abs(shift) <= _CLOSE * abs(found.answer):
        larger = None if effect.larger is None else effect.larger + shift
        found.truncation = replace(effect, own=effect.own + shift, larger=larger)
    return found


def reporter(result: Evaluation, options: Options) -> Callable[[Bracket], None]:
    rounds, sign = count(result.iterations + 1), result.model.sign

    def report(bracket: Bracket) -> None:
        if "progress" in options:
            lower, upper = sorted((sign * bracket.lower, sign * bracket.upper))
            options["progress"](Progress(next(rounds), lower, upper, result.estimate.h))

    return report


def search_for(model: MDP, pomdp: Pomdp, options: Options) -> BeliefSearch:
    beliefs, start = model.beliefs, options.get("start")
    search = BeliefSearch(
        pomdp, beliefs.seeds(pomdp), beliefs.is_chosen, options.get("max_iterations")
    )
    if isinstance(start, HiddenSolution) and (known := start.controller.on(pomdp)):
        search.controller, search.known = known, start.points
    return search


def _optimum(grid: Evaluation, pomdp: Pomdp, options: Options) -> Evaluation:
    search, floor = search_for(grid.model.flatten(), pomdp, options), grid.estimate.bracket.lower
    found = search.optimum(pomdp.cost, floor, options.get("tol", TOL), reporter(grid, options))
    if found.run is None or found.bracket.upper == math.inf > floor:
        raise NoHiddenProblem("no controller was found whose total is finite")
    controller = PointBased(pomdp, pomdp.cost).extended(found.controller, search.ahead())
    refined = search.interpolation if search.optimistic else None
    estimate = replace(
        grid.estimate,
        iterations=found.rounds,
        last_method="point-based policy iteration",
        detail="",
        earlier=(),
    )
    result = HiddenSolution(
        grid.model, grid.criterion, estimate, problem=grid.problem, controller=controller,
        played=Played.of(found.controller.pairs, found.run, pomdp.cost.shape[1]),
        action_bounds=np.zeros(0),
        points=search.interpolation.points if search.interpolation else None,
    )  # fmt: skip
    bracket = found.bracket
    if grid.untruncated is not None:  # its width is what larger caps may add
        slack = grid.estimate.bracket.width
        bracket = Bracket(bracket.lower - slack, bracket.upper + slack)
    points = (
        f"{len(search.interpolation.values):,} that were chosen"
        if search.interpolation
        else "the grid's"
    )
    said = f"{points}, and a controller of {len(controller.choice):,} nodes"
    return answered(
        listed(result, grid, refined), bracket, float(found.run.answer), found.stop, said
    )


def _evaluation(grid: Evaluation, pomdp: Pomdp, options: Options) -> Evaluation:
    model, policy, tol = grid.model.flatten(), options["policy"], options.get("tol", TOL)
    controller = controller_of(policy, model.beliefs, pomdp)
    run = controller.run(pomdp.cost) if controller else None
    if controller and run:
        pairs, bracket, is_exact, is_settled = controller.pairs, run.estimate.bracket, True, True
    else:
        answers, rule = list[float](), rule_of(model, policy, pomdp.horizon)
        for pairs, run, drift in unfoldings(model, pomdp, rule):  # noqa: B007
            answers.append(answer := float(run.answer))
            last, is_exact = answers[-_ROUNDS:], not drift
            error = 0 if is_exact else 2 * np.ptp(last) + drift * _stake(run)
            error = error and max(error, 0.4 * tol * abs(answer))  # estimates may agree by chance
            bracket = Bracket(answer - error, answer + error)
            paid = np.abs(run.model.flatten().cost).mean
            is_settled = is_exact or (len(last) == _ROUNDS and is_narrow(bracket, tol, paid))
            if is_settled:
                break
    if run is None:
        raise NoHiddenProblem("the policy's total may be infinite on the hidden chain")
    played = Played.of(pairs, run, pomdp.cost.shape[1])
    result = HiddenEvaluation(
        model,
        grid.criterion,
        grid.estimate,
        problem=grid.problem,
        played=played,
        estimated=not is_exact,
    )
    ends = run.estimate.bracket
    bracket = widened(min(bracket.lower, ends.lower), max(bracket.upper, ends.upper))
    said = f"a controller of {pairs.node[-1] + 1:,} nodes"
    stop = Stop.CONVERGED if is_settled else Stop.BUDGET
    return answered(result, bracket, float(run.answer), stop, said)


def _stake(run: Evaluation) -> float:
    """Tuned: what a memory that is wrong by 1 in every step is taken to cost."""
    return 0.1 * abs(float(run.answer))


def _of_arms(result: Evaluation, tol: float) -> Evaluation:
    if isinstance(result, ConstrainedSolution) and result.estimate.policy is None:
        raise NoHiddenProblem("only a mix of policies keeps the limits")
    if (best := best_controlled(result)) is None:
        raise NoHiddenProblem(
            "the system's controller is too large to evaluate, or misses a limit or the goal"
        )
    (cost, ends, _), grid = best, result.estimate.bracket
    upper = ends.upper if result.is_optimal else max(ends.upper, grid.upper)
    bracket = widened(min(grid.lower, ends.lower), upper)
    narrow = is_narrow(
        bracket, tol, lambda: max(np.abs(arm.cost).mean() for arm in result.model.components)
    )
    stop = result.stop if narrow or not result.converged else Stop.ARMS
    return answered(
        result, bracket, cost, stop, "those of the arms' grids, which a controller remembers"
    )
