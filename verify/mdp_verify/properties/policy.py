"""The shape of a policy.

For a solution, each property says that *some* optimal policy has the shape, so ties never count
against it. For an evaluation it speaks of that policy, which may randomise where it switches.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.base.errors import InputError
from mdp_core.model import Coupled, Mask, Model
from mdp_core.structured.lines import component_of, select_actions, whose
from mdp_verify.choices import unbroken
from mdp_verify.deciding import decide
from mdp_verify.effort import Effort, current_effort
from mdp_verify.facts import Facts, Subject, facts_of
from mdp_verify.finding import NOTHING, Finding
from mdp_verify.properties.best_threshold import priced
from mdp_verify.properties.patterns import Groups, in_runs, in_stages, persisting
from mdp_verify.regions import Where, named_states, only_variable, place, region_of, rises
from mdp_verify.verdict import Verdict


def threshold(
    subject: Subject,
    action: Any,
    along: str | None = None,
    *,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The action is taken exactly when `along` is at or above a threshold (below, if decreasing).

    The threshold may depend on the other variables; the verdict's `thresholds` has them all.
    `action` is an action, a list of them or a predicate. In a `Coupled` model it is an action of
    `component`, by default the one that `along` belongs to. A failure reports its cost as `gap`.
    """
    facts, along, component = _arguments(subject, along, component)
    increasing = rises(direction)
    chosen, name = select_actions(facts.model, action, component)
    grouping = partial(on_and_off, action=action, component=component)
    test = partial(in_stages, grouping=grouping, stages=(0, 1), along=along, increasing=increasing)
    side = "upwards" if increasing else "downwards"
    statement = f"{facts.who} takes {name} from a threshold in {along} {side}"
    verdict = decide(facts, statement, test, where, truncation)
    if verdict.holds:
        return verdict.noting(verdict.thresholds.summary())
    if verdict.fails and facts.optimal and current_effort() in (Effort.FULL, Effort.CONFIRM):
        lines = facts.lines(along, increasing).within(region_of(facts.model.states, where))
        return priced(verdict, facts, lines, chosen)
    return verdict


def interval(
    subject: Subject,
    action: Any,
    along: str | None = None,
    *,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The action is taken on one interval of `along`, which may be empty or reach an end."""
    facts, along, component = _arguments(subject, along, component)
    _, name = select_actions(facts.model, action, component)
    grouping = partial(on_and_off, action=action, component=component)
    test = partial(in_stages, grouping=grouping, stages=(0, 1, 0), along=along)
    statement = f"{facts.who} takes {name} on one interval of {along}"
    return decide(facts, statement, test, where, truncation)


def monotone_policy(
    subject: Subject,
    along: str | None = None,
    *,
    order: Sequence[Any] | None = None,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """As `along` grows the action only moves on through `order`, by default the model's own.

    An entry of `order` may be a list of actions that rank alike. The verdict's `switches` has a
    curve for each entry but the first.
    """
    facts, along, component = _arguments(subject, along, component)
    grouping = partial(ranked, order=order, component=component, increasing=rises(direction))
    names = [
        name.removesuffix(whose(facts.model, component)) for name in grouping(facts.model).names
    ]
    listed = ", then ".join(names) if len(names) <= 6 else f"{names[0]}, {names[1]}, …, {names[-1]}"
    test = partial(in_stages, grouping=grouping, stages=None, along=along)
    statement = (
        f"{facts.who} switches{whose(facts.model, component)} at thresholds in {along}, in the "
        f"order {listed}"
    )
    return decide(facts, statement, test, where, truncation)


def multi_threshold(
    subject: Subject,
    along: str | None = None,
    *,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Each action is taken on one interval of `along`, in any order; see also `monotone_policy`."""
    facts, along, component = _arguments(subject, along, component)
    grouping = partial(ranked, order=None, component=component, increasing=True)
    statement = (
        f"{facts.who} takes each action{whose(facts.model, component)} on one interval of {along}"
    )
    return decide(
        facts, statement, partial(in_runs, grouping=grouping, along=along), where, truncation
    )


def persists(
    subject: Subject,
    action: Any,
    along: str | None = None,
    *,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Wherever the action is optimal, it stays optimal as `along` grows.

    Ties count here, and in a `Coupled` model the whole joint action must stay optimal. This is
    what `solve_structured` assumes.
    """
    facts, along, component = _arguments(subject, along, component)
    _, name = select_actions(facts.model, action, component)

    def grouping(model: Model) -> Groups:
        chosen, _ = select_actions(model, action, component)
        own = np.where(chosen, np.arange(model.n_actions), -1)
        return Groups(own, [repr(a) for a in model.actions])

    test = partial(persisting, grouping=grouping, along=along, increasing=rises(direction))
    what = f"a joint action with {name}" if whose(facts.model, component) else name
    state = "optimal" if facts.optimal else "taken"
    moves = "grows" if rises(direction) else "falls"
    statement = f"Where {what} is {state}, it stays {state} as {along} {moves}"
    return decide(facts, statement, test, where, truncation)


def dominated(
    subject: Subject,
    action: Any,
    *,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The action is never needed: in every state another one is at least as good."""
    facts = facts_of(subject)
    component = component_of(facts.model, None, component)
    _, name = select_actions(facts.model, action, component)

    def test(facts: Facts, region: Mask | None) -> Finding:
        barred, _ = select_actions(facts.model, action, component)
        choices = facts.choices
        combine = np.logical_or if choices.randomised else np.logical_and
        broken = combine.reduceat(barred[choices.action], choices.first[:-1])[choices.kind]
        return _admissible(facts, region, broken, lambda s: ~barred)

    return decide(facts, f"{facts.who} never takes {name}", test, where, truncation)


def policy_satisfies(
    subject: Subject,
    predicate: Callable[[Any, Any], bool],
    *,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """In every state the action taken meets `predicate(state, action)`."""
    facts = facts_of(subject)

    def test(facts: Facts, region: Mask | None) -> Finding:
        actions, choices = facts.model.actions, facts.choices
        states = list(named_states(facts.model.states))
        fits = all if choices.randomised else any
        broken = np.zeros(len(states), dtype=bool)
        for s in range(len(states)) if region is None else np.flatnonzero(region):
            broken[s] = not fits(predicate(states[s], actions[a]) for a in choices.at(s))

        def others(s: int) -> Mask:
            allowed = np.isfinite(facts.model.costs([s])[0])
            return np.array(
                [
                    ok and bool(predicate(states[s], a))
                    for ok, a in zip(allowed, actions, strict=True)
                ]
            )

        return _admissible(facts, region, broken, others)

    name = getattr(predicate, "__name__", "<lambda>")
    statement = (
        f"{facts.who} meets {'the predicate' if name == '<lambda>' else name} in every state"
    )
    return decide(facts, statement, test, where, truncation)


def _admissible(
    facts: Facts, region: Mask | None, broken: Mask, acceptable: Callable[[int], Mask]
) -> Finding:
    """`broken` marks the states whose choices will not do, and `acceptable(s)` what would."""
    choices = facts.choices
    if region is not None and not region.any():
        return NOTHING
    if region is not None:
        broken &= region
    if not broken.any():
        return unbroken(facts, region)
    s = int(np.argmax(broken))
    names = (" or " if facts.optimal else " and ").join(
        repr(facts.model.actions[a]) for a in choices.at(s)
    )
    subject = "an optimal policy must take" if facts.optimal else "the policy takes"
    text = f"At {place(facts.model.states, s)} {subject} {names}."
    regret = facts.regret(s, acceptable(s))
    return Finding(True, True, regret and -regret, choices.tolerance_at(s), text, [s])


def _arguments(
    subject: Subject, along: str | None, component: int | None
) -> tuple[Facts, str, int | None]:
    facts = facts_of(subject)
    along = only_variable(facts.model.states, along)
    return facts, along, component_of(facts.model, along, component)


def on_and_off(model: Model, action: Any, component: int | None) -> Groups:
    chosen, name = select_actions(model, action, component)
    own = own_actions(model, component)
    other = "another action"
    if len(own) == 2 and not isinstance(action, list) and action in own:
        other = select_actions(model, own[1 - own.index(action)], component)[1]
    return Groups(chosen.astype(np.int64), [other, name])


def own_actions(model: Model, component: int | None) -> Sequence[Any]:
    if isinstance(model, Coupled) and component is not None:
        return model.components[component].actions
    return model.actions


def own_order(model: Model, component: int | None) -> list[Any]:
    """The actions by size if they are numbers, and else as the model lists them."""
    actions = list(own_actions(model, component))
    return sorted(actions) if all(isinstance(a, Real) for a in actions) else actions


def ranked(
    model: Model, order: Sequence[Any] | None, component: int | None, increasing: bool
) -> Groups:
    order = own_order(model, component) if order is None else order
    rank, names = np.full(model.n_actions, -1), []
    for k, entry in enumerate(order if increasing else order[::-1]):
        chosen, name = select_actions(model, entry, component)
        if (rank[chosen] >= 0).any():
            raise InputError(f"order lists {name} twice.")
        rank[chosen] = k
        names.append(name)
    if (rank < 0).any():
        raise InputError(
            f"order leaves out {model.actions[int(np.argmin(rank))]!r}: rank every action."
        )
    return Groups(rank, names)
