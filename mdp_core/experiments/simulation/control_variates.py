"""Control variates: for any h, c + γPh − h has the mean of c, less h at the start.

So h need only be good, never right. The nearer it is to the policy's own values, the less is left
to chance, above all in the tails.

Henderson and Glynn, "Approximating martingales for variance reduction in Markov process
simulation".
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from mdp_core.bandits import relaxed_bound
from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.policies import Policy
from mdp_core.experiments.simulation.belief_policy import Believing
from mdp_core.experiments.simulation.experiment import Experiment
from mdp_core.model import MDP, Coupled
from mdp_core.operators.bracket import Discount
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.time_units import discounted_step_rate, step_rate
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria.finite_horizon import Horizon
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import Plan

_MOST_ITERATIONS = 2000  # tuned: a rough h serves too


class Control(NamedTuple):
    """By line (a stage, or all of them) and row, in the user's sign."""

    change: Vector  # γPh − h, whose sum over a run has the mean −`start`
    size: Vector  # of its terms, which sets its rounding
    start: float
    terminal: Vector | float = 0.0  # the part of `change` that stands for final costs
    chances: Vector | None = None  # of the policy, where they are known


def work(experiment: Experiment) -> float:
    """About what finding h takes, in transitions."""
    shared = getattr(experiment.model, "shared", None)
    moves = sum(arm.transitions.nnz for arm, _ in experiment.spans())
    return moves * (experiment.horizon or 1) * (1 if shared is None else len(shared.cost))


def control(experiment: Experiment, played: Vector) -> Control | None:
    """None where no h is at hand. `played` is the runs' tally, by line and row."""
    criterion, model = experiment.criterion, experiment.model
    if len(played) != (experiment.horizon or 1) or len(experiment.worlds) > 1:
        return None
    if isinstance(experiment.given, Believing):
        return None  # the values of one who sees the hidden state only add to the noise
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if isinstance(model, Coupled) and criterion is None:
                found = _of_arms(experiment, model)
            elif isinstance(model, MDP) and criterion is not None and criterion.name != "reach":
                found = _of_one(experiment, model, played)
            else:
                return None
    except InputError:  # too large, or with no finite optimum
        return None
    return found if np.isfinite(found.size).all() else None


def _terms(arm: MDP, ahead: Vector, h: Vector) -> tuple[Vector, Vector]:
    """The change and its size, from the discounted h that a move leads to, and the present one."""
    here = h[arm.row_state]
    return arm.sign * (arm.transitions @ ahead - here), arm.transitions @ abs(ahead) + abs(here)


def _of_arms(experiment: Experiment, model: Coupled) -> Control:
    """h is the sum of the arms' values at the relaxation's prices. What is then averaged is the
    bound, plus each arm's regret, plus the price of the budgets left unused."""
    world, arm_criterion = experiment.worlds[0], ArmCriterion.of(model, **experiment.options)
    subproblems = relaxed_bound(model, **arm_criterion.options, check_caps=False)._subproblems
    counts, follows = subproblems.system.counts, model.shared is None or model.exogenous

    def values(kind: int, arm: MDP, stage: int) -> Vector:
        h = subproblems.values(kind, stage - 1)[0]
        if follows:
            return h
        # One arm's row does not say where the shared value goes, so h must not depend on it.
        return np.tile(h.reshape(-1, arm.n_states // model.n_values).mean(axis=0), model.n_values)

    terms, start = [], 0.0
    for kind, arm in enumerate(world.rows):
        factor = Discount.of(arm_criterion.of_arm(arm)).factor
        h = [values(kind, arm, stage) for stage in range(arm_criterion.horizon or 1)]
        later = [*h[1:], np.zeros(arm.n_states)] if arm_criterion.horizon else h
        moves = world.shared_moves(arm)
        terms.append([_terms(arm, factor * (moves @ b), a) for a, b in zip(h, later, strict=True)])
        if arm_criterion.options:
            rate = discounted_step_rate(arm, arm_criterion.discount_rate)
            start += counts[kind] * (world.beginning(arm) @ h[0]) / rate
    change, size = np.concatenate(terms, axis=2).swapaxes(0, 1)
    return Control(change, size, model.sign * start)


def _chances(experiment: Experiment, model: MDP, played: Vector) -> tuple[Plan, Vector] | None:
    """A policy's tables and its chance of each row, if it has such and the runs bear them out."""
    if isinstance(experiment.given, Policy):
        return None
    try:
        plan = Plan(experiment.given, experiment.horizon)
        each = (model.selection(plan(t, model), by_time=False) for t in range(len(played)))
        chances = np.array([own.sum(axis=0) for own in each])
    except Exception:  # it need not be defined in states that it never reaches
        return None
    return None if played[chances == 0].any() else (plan, chances)


def _of_one(experiment: Experiment, model: MDP, played: Vector) -> Control:
    """h is the policy's own, if it has a table; and else the optimum's."""
    world, criterion, play = experiment.worlds[0], experiment.criterion, experiment.play
    assert criterion is not None
    arm, factor = world.model, play.factor if play else 1.0
    plan, chances = _chances(experiment, model, played) or (None, None)
    if isinstance(criterion, Horizon):
        h, terms, firsts = criterion.terminal, [], arm.first_row[:-1]
        terminal = np.zeros(played.shape)
        terminal[-1] = arm.sign * factor * (arm.transitions @ h)
        for stage in reversed(range(len(played))):
            q = arm.cost + arm.transitions @ (ahead := factor * h)
            if chances is None:
                h = np.minimum.reduceat(q, firsts)
            else:
                h = np.add.reduceat(chances[stage] * q, firsts)
            terms.append(_terms(arm, ahead, h))
        change, size = np.array(terms[::-1]).swapaxes(0, 1)
        return Control(change, size, arm.sign * (world.beginning(arm) @ h), terminal, chances)
    found: Evaluation
    if plan is None:
        found = unconstrained.optimum(model, criterion, max_iterations=_MOST_ITERATIONS)
    else:
        found = unconstrained.evaluation(model, criterion, plan(0, model))
    if found.stop is Stop.INTERRUPTED:
        raise KeyboardInterrupt
    h = np.nan_to_num(np.asarray(found.h), posinf=0, neginf=0)
    if play is None and experiment.durations is not None:
        h = h / float(step_rate(model))  # from steps to time
    if experiment.has_goal:
        h = h * ~experiment.ended()
    change, size = _terms(arm, factor * h, h)
    start = arm.sign * (world.beginning(arm) @ h) if play else 0.0
    return Control(change[None], size[None], start, 0.0, chances)
