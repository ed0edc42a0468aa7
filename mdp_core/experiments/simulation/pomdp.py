"""A policy on a POMDP, as one on a finite model whose states hold the hidden ones.

A controller is played on the pairs of node and hidden state, and so are arms that remember a point
of their grid. Any other policy is given its beliefs by Bayes' rule.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.policies import ArmPolicy, Policy
from mdp_core.bandits.policies.interface import NoTable
from mdp_core.experiments.simulation.belief_policy import Believing, takes_any_belief
from mdp_core.model import MDP, Coupled, Model
from mdp_core.model.initial_states import require_start
from mdp_core.model.kinds import components_as_written
from mdp_core.model.mdp import gathered
from mdp_core.model.occupancy import Visits
from mdp_core.operators.graph import reachable
from mdp_core.reductions.unrolling import TERMINAL
from mdp_core.runtime.errors import InputError, ModelError, TooLargeError
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria import Criterion, Horizon, Reach, Until, canonicalise
from mdp_core.solvers.pomdp import arms
from mdp_core.solvers.pomdp.arrays import BeliefPoints, NoHiddenProblem, Pomdp, owners
from mdp_core.solvers.pomdp.controller import Controller
from mdp_core.solvers.pomdp.filtering import Filter
from mdp_core.solvers.pomdp.policy import controller_of
from mdp_core.solvers.pomdp.product_mdp import ProductMDP
from mdp_core.solvers.pomdp.unfolding import rule_of, unfoldings
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import (
    PolicyLike,
    PolicyTable,
    as_table,
    at_stage,
    same_labels,
    stages_of,
)

Options = Mapping[str, Any]
_ROUNDS, _MOST_PAIRS = 6, 20_000  # tuned: an unfolding that takes about a second


class Hidden(NamedTuple):
    """What is played for `model`. For each axis, `points` has a state of `model` for each of
    `system`, with the same visible fields."""

    model: Model
    points: list[Ints]
    system: Model
    policy: Any
    options: Options
    stages: int | None  # of the policy

    def shown(self, occupancy: Iterable[Visits]) -> Iterator[Visits]:
        """On the states of `model`, where its caps are."""
        for visits in occupancy:
            k = visits.component or 0
            value, own = np.divmod(visits.states, len(self.points[k]))
            size = self.model.shape[k] if isinstance(self.model, Coupled) else 0
            states = value * size + self.points[k][own]
            yield visits._replace(model=self.model.components[k], states=states)


def on_hidden_chain(model: Model, policy: PolicyLike, options: Options) -> Hidden:
    try:
        if isinstance(model, Coupled):
            return _of_arms(model, policy, options)
        return _of_one(model.flatten(), policy, options)
    except NoHiddenProblem as why:
        raise InputError(f"The hidden chain cannot be simulated: {why}.") from None


def _rules(policy: PolicyLike) -> tuple[list[Any], int | None]:
    """One for each stage, and how many those are; or the one rule."""
    stages = None if isinstance(policy, Policy) else stages_of(policy)
    return [at_stage(policy, t) for t in range(stages)] if stages else [policy], stages


def _asked(options: Options, criterion: Criterion, lifted: Any) -> Options:
    """`lifted` takes the criterion's goal or terminal costs to the states that are played."""
    name = "terminal" if isinstance(criterion, Horizon) else criterion.name
    return {**options, name: lifted()} if name in options.keys() - {"total"} else options


def _nearest(model: MDP, pairs: ProductMDP) -> Ints:
    sure = np.eye(model.beliefs.kind.shape[1])[pairs.place]
    return model.beliefs.nearest(BeliefPoints(pairs.view, sure))


# One POMDP


def _of_one(model: MDP, policy: PolicyLike, options: Options) -> Hidden:
    posed, criterion = canonicalise(model, **options)
    require_start(posed, "Each run needs a start")
    arms.require_hidden_chains(model, criterion)
    beliefs, views = model.beliefs, model.beliefs.pomdp.views
    beliefs.require_same_between(model, criterion, options)
    ends = np.zeros(beliefs.kind.shape)  # by view and place: the terminal costs, or the goal
    if isinstance(criterion, Horizon):
        ends = model.sign * beliefs.linear(criterion.terminal)
    elif isinstance(criterion, Until | Reach):
        ends = beliefs.posed(posed, criterion).ended
    played: Any
    if found := _controller(model, policy, criterion, ends):
        (controller, stages), pairs = found, found[0].pairs
        parts = {name: x for name, x in pairs.model.cost_parts.items() if name != TERMINAL}
        system = replace(pairs.model, actions=beliefs.actions, cost_parts=parts)
        played, views = PolicyTable(system, system.row_action), views * controller.pomdp.stages
    else:
        (rules, stages), own = _rules(policy), Filter(model)
        pairs, system, played = own.pairs, own.pairs.model, Believing(model, rules, {0: own})
    # A horizon's controller has paid the terminal costs when it comes to its last view.
    by_pair = ends[pairs.view % len(ends), pairs.place] * (pairs.view < views)
    asked = _asked(options, criterion, lambda: by_pair)
    return Hidden(model, [_nearest(model, pairs)], system, played, asked, stages)


def _controller(
    model: MDP, policy: Any, criterion: Criterion, ends: Any
) -> tuple[Controller, int | None] | None:
    """The policy's controller on this hidden chain, if it fits; and the stages that it has left."""
    rule = getattr(policy, "policy", policy)
    own = None if isinstance(policy, Policy) else getattr(rule, "controller", None)
    if not isinstance(own, Controller):
        return None
    pomdp, stages = model.beliefs.pomdp, None
    if own.pomdp.horizon:
        stages = own.pomdp.stages - rule.stage
        terminal = ends if criterion.horizon == stages else None
        pomdp = pomdp.over(own.pomdp.stages, criterion.discount, terminal)
    elif own.pomdp.ended.any() and isinstance(criterion, Until | Reach):
        pomdp = pomdp.until(ends)
    found = controller_of(rule, model.beliefs, pomdp, rule.stage)
    return (_reached(found), stages) if found else None


def _reached(controller: Controller) -> Controller:
    """Most of a solution's nodes are for beliefs that its start never leads to."""
    count, link = len(controller.choice), controller.link
    moves = sparse.csr_array(
        (np.ones(len(link)), (owners(controller.first_link), link)), (count,) * 2
    )
    kept = reachable(moves, np.unique(controller.start))
    place, link = (
        np.cumsum(kept) - 1,
        link[gathered(controller.first_link, np.flatnonzero(kept))[0]],
    )
    return replace(
        controller, choice=controller.choice[kept], link=place[link], alpha=controller.alpha[kept],
        start=place[controller.start],
    )  # fmt: skip


# Arms


def _of_arms(model: Coupled, policy: PolicyLike, options: Options) -> Hidden:
    is_apart = not options.keys() - set(ArmCriterion._fields)  # no joint state is listed
    criterion = None if is_apart else canonicalise(model, **options)[1]
    arms.require_hidden_chains(model, criterion)
    rules, stages = _rules(policy)
    for rule in (rule for rule in rules if isinstance(rule, ArmPolicy)):
        rule.require_fit(model)
    played: Any
    if any(map(takes_any_belief, rules)):
        written, of = components_as_written(model), cache(Filter)
        filters = {k: of(part) for k, part in enumerate(written) if arms.on_grid(part)}
        own = {
            f.model: f.pairs._replace(node=_nearest(f.model, f.pairs)) for f in {*filters.values()}
        }
        (system, points), played = arms.with_pairs(model, own), Believing(model, rules, filters)
    else:
        system, points = arms.on_pairs(model, _memory(model, policy, options))
        played = [_remembering(model, rule, system, points) for rule in rules]
        played = played if stages else played[0]

    def lifted() -> Vector:
        own: Any = criterion
        values = model.sign * own.terminal if isinstance(own, Horizon) else own.goal
        return values.reshape(model.shape)[np.ix_(*points)].ravel()

    asked = options if criterion is None else _asked(options, criterion, lifted)
    return Hidden(model, points, system, played, asked, stages)


def _memory(model: Coupled, policy: PolicyLike, options: Options) -> str:
    """The kind that a solve or an evaluation answers for, where it matters and can be found."""
    if not arms.is_fine(model) and arms.can_be_evaluated(model):
        with suppress(NoTable, TooLargeError, ModelError):
            if not (isinstance(policy, Evaluation) and same_labels(policy.model, model)):
                if stages_of(policy) not in (None, options.get("horizon")):
                    return arms.usual_memory(model)
                policy = unconstrained.evaluation(*canonicalise(model, **options), policy)
            if best := arms.best_controlled(policy):
                return best.memory
    return arms.usual_memory(model)


def _remembering(model: Coupled, rule: Any, system: Coupled, points: list[Ints]) -> Any:
    if isinstance(rule, ArmPolicy):
        return rule._seeing(system, points)
    table = as_table(model, rule).table
    require_memory(
        system.n_states * (table.itemsize if table.ndim == 1 else 64), "The table on hidden states"
    )
    if table.ndim == 1:
        return PolicyTable(system, table.reshape(model.shape)[np.ix_(*points)].ravel())
    return PolicyTable(system, table[np.ravel_multi_index(np.ix_(*points), model.shape).ravel()])


# What need not be simulated


def is_evaluated_exactly(model: Model, policy: PolicyLike, options: Options) -> bool:
    """Whether `evaluate` soon finds the cost that a simulation would estimate."""
    if isinstance(model, Coupled):
        return arms.is_fine(model) and arms.can_be_evaluated(model)
    if isinstance(policy, Policy):
        return False
    flat, criterion = model.flatten(), canonicalise(model, **options)[1]
    try:
        arms.require_hidden_chains(flat, criterion)
        pomdp: Pomdp = flat.beliefs.posed(flat, criterion)
    except (NoHiddenProblem, TooLargeError):
        return False
    if getattr(getattr(policy, "policy", policy), "controller", None):
        return controller_of(policy, flat.beliefs, pomdp) is not None
    for found in islice(unfoldings(flat, pomdp, rule_of(flat, policy, pomdp.horizon)), _ROUNDS):
        if not found.drift or found.pairs.model.n_states > _MOST_PAIRS:
            return not found.drift
    return False
