"""A policy on beliefs as a controller, which remembers the nearest of the beliefs that it meets."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP
from mdp_core.model.mdp import forbidden, policy_entries
from mdp_core.model.states import ListedStates
from mdp_core.runtime.errors import ModelError
from mdp_core.solvers import unconstrained
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Pomdp
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.product_mdp import Links, ProductMDP, paired
from mdp_core.solvers.pomdp.search import SECONDS, drifted, visits
from mdp_core.solvers.pomdp.successors import Successors, keys, nearest
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyLike, PolicyTable, as_table, at_stage, stages_of

_FEWEST, _MOST = 50, 200_000  # tuned: beliefs that a round adds at least, and that are kept at most
_SAME = 1e-10  # tuned: a distance between beliefs that rounding explains
Rule = Callable[[BeliefPoints], sp.csr_array]


class Unfolded(NamedTuple):
    """`drift` is how far the memory is from the belief after a step, on average."""

    pairs: ProductMDP
    run: Evaluation
    drift: float


def rule_of(model: MDP, policy: PolicyLike, horizon: int | None) -> Rule:
    """The chances of the actions at any beliefs. A table acts as in its nearest state."""
    beliefs: BeliefModel = model.beliefs
    is_staged = horizon is not None and stages_of(policy) is not None

    def in_stage(own: Any, points: BeliefPoints) -> sp.csr_array:
        own = getattr(own, "policy", own)
        if callable(own) or (isinstance(own, PolicyTable) and type(own) is not PolicyTable):
            asked = replace(model, states=ListedStates(beliefs.named(points)))
            table = as_table(asked, own if callable(own) else own.__getitem__).table
        else:
            table = as_table(model, own).table[beliefs.nearest(points)]
        state, action, chance = policy_entries(table)
        return sp.csr_array((chance, (state, action)), shape=(len(points.view), model.n_actions))

    def rule(points: BeliefPoints) -> sp.csr_array:
        stage = points.view // len(beliefs.seen)
        groups = [np.flatnonzero(stage == t) for t in np.unique(stage)]
        rules = [at_stage(policy, int(stage[at[0]])) if is_staged else policy for at in groups]
        parts = [in_stage(own, points.at(at)) for own, at in zip(rules, groups, strict=True)]
        return sp.vstack(parts, format="csr")[np.argsort(np.concatenate(groups))]

    return rule


def unfoldings(model: MDP, pomdp: Pomdp, rule: Rule) -> Iterator[Unfolded]:
    """Ever larger controllers, until one is exact or the budget is spent."""
    deadline, points = time.monotonic() + SECONDS, pomdp.start.joined(model.beliefs.seeds(pomdp))
    points = points.at(np.sort(np.unique(keys(points), return_index=True)[1]))
    chances, added = rule(points), 0
    if pomdp.horizon:
        points = points.joined(pomdp.corners.at(np.array([-1])))
        chances = sp.vstack([chances, sp.eye_array(1, model.n_actions)], format="csr")
    is_over = pomdp.ended | pomdp.absorbing & ~pomdp.may_pay(np.abs(pomdp.cost))
    for rounds in range(1, 100):
        node, action, weight = policy_entries(chances)
        if ((choice := pomdp.choice(points.view[node], action)) < 0).any():
            k = int(choice.argmin())
            named = ListedStates(model.beliefs.named(points.at(node[k : k + 1])))
            raise forbidden(replace(model, states=named), 0, action[k])
        ahead = Successors(pomdp, points.at(node), choice)
        after = ahead.after.belief / np.where(ahead.chance > 0, ahead.chance, 1)[:, None]
        target = nearest(points, BeliefPoints(ahead.after.view, after))
        first = nearest(points, pomdp.start)
        start = Links(0 * first, np.arange(len(first)), first, np.ones(len(first)))
        links = Links(node[ahead.row], ahead.branch, target, np.ones(len(target)))
        pairs = paired(pomdp, points.view, links, start)
        posed, criterion = pairs.posed(pomdp, pomdp.cost)
        by_state = chances[pairs.node][:, : posed.n_actions]
        going_on = ~is_over[pairs.view, pairs.place]
        mass = np.bincount(pairs.node, visits(pomdp, posed, by_state) * going_on)
        distance = np.abs(after - points.belief[target]).sum(axis=1)
        score = (mass[node] * weight)[ahead.row] * ahead.chance * distance * (distance > _SAME)
        with suppress(ModelError):  # so short a memory may miss a goal that the policy reaches
            run = unconstrained.evaluation(posed, criterion, by_state, 1e-10)
            if math.isfinite(run.answer) or not score.any():
                yield Unfolded(pairs, run, float(score.sum() / (mass.sum() or 1)))
        most = max(_FEWEST, added)
        order = np.argsort(-score, kind="stable")[: min(np.count_nonzero(score), most)]
        if not len(order) or len(points.view) > _MOST or time.monotonic() > deadline:
            return
        new = ahead.beliefs(order)
        new = new.joined(*drifted(pomdp, new, action[ahead.row[order]], 2**rounds, most))
        own = keys(new)
        distinct = np.unique(own, return_index=True)[1]
        new = new.at(distinct[~np.isin(own[distinct], keys(points))])
        new = new.at(new.view < len(model.beliefs.seen) * pomdp.stages)
        if not len(new.view):
            return
        points, added = points.joined(new), added + len(new.view)
        chances = sp.vstack([chances, rule(new)], format="csr")
