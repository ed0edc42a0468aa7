"""The shape of a policy.

For a solution, each property says that *some* optimal policy has the shape, so ties never count
against it. For an evaluation it speaks of that policy, which may randomise where it switches.
`along` is a variable's name, a function of the state, or over a horizon "stage".
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mdp_core.model import Mask, Model
from mdp_core.model.states import Action
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.actions import (
    choices,
    component_of,
    field_meant,
    fields_meant,
    in_order,
    select_actions,
    whose,
)
from mdp_core.solvers.structured.quantities import Along, Derived, named_states
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_along, numbers_of
from mdp_verify.checking import check
from mdp_verify.effort import Effort, current_effort
from mdp_verify.properties.best_threshold import with_optimality_gap
from mdp_verify.properties.catalogue import (
    ALWAYS,
    DOMINATED,
    INTERVAL,
    MONOTONE_POLICY,
    MULTI_THRESHOLD,
    PERSISTS,
    THRESHOLD,
)
from mdp_verify.properties.patterns import OneRunEach, Pattern, Persisting
from mdp_verify.properties.walk import Groups, allowed_actions, unbroken
from mdp_verify.property import OfSomePolicy
from mdp_verify.state_regions import Where, only_variable, place, region_of, rises
from mdp_verify.trial import NOTHING, Trial
from mdp_verify.verdict import Verdict, apart

Actions: TypeAlias = Action | Sequence[Action] | Mapping[str, object] | Callable[..., object]
"""An action, a list of them, a predicate, or a field: "serve", "speed=2" or a mapping."""


@THRESHOLD.checked_by
def threshold(
    subject: Subject,
    action: Actions,
    along: Along | None = None,
    *,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The action is taken exactly when `along` is at or above a threshold (below, if decreasing).

    The threshold may depend on the other variables; the verdict's `thresholds` has them all.
    `action` is an action, a list of them, a predicate, or a field of the action, as "serve" or
    "speed=2". In a `Coupled` model it is an action of `component`, by default the one that `along`
    belongs to. A failure reports its cost as `gap`.
    """
    numbers, by, component = _arguments(subject, along, component, where)
    increasing = rises(direction)
    chosen, name = select_actions(numbers.model, action, component)
    grouping = partial(on_and_off, action=action, component=component)
    statement = THRESHOLD.said(increasing, policy=numbers.who, actions=name, along=by)
    field = field_meant(numbers.model, action, component)
    claimed = Pattern(statement, grouping, by, increasing, action_field=field)
    verdict = check(numbers, claimed, where, truncation)
    if verdict.holds:
        verdict = verdict.noting(verdict.thresholds.summary())
    if numbers.interpolated:
        if verdict.fails or not (numbers.usable or numbers.knows_policy):
            return verdict
        return verdict.noting(_where_it_switches(numbers, by, increasing, chosen, where))
    if verdict.fails and numbers.optimal and current_effort() in (Effort.FULL, Effort.CONFIRM):
        lines = numbers.lines(by, increasing).within(region_of(numbers.model.states, where))
        return with_optimality_gap(verdict, numbers, lines, chosen)
    return verdict


def _where_it_switches(
    numbers: Numbers, by: str | Derived, increasing: bool, chosen: Mask, where: Where
) -> str:
    """Between the last belief that is sure to be off and the first that is sure to be on."""
    along, sets = numbers.quantity(by), numbers.sets
    lines = numbers.lines(by, increasing).within(region_of(along.states, where))
    lines = lines.within(numbers.deciding)
    off, on = sets.table(2, chosen.astype(np.int64))[sets.kind[lines.order]].T
    if not lines.order.size:
        return ""
    way, begins = 1 if increasing else -1, np.flatnonzero(lines.starts)
    x = way * along.positions(lines.order).astype(float)
    last = np.maximum.reduceat(np.where(on, -np.inf, x), begins)
    first = np.minimum.reduceat(np.where(off, np.inf, x), begins)
    widths = np.where(np.isfinite(first - last), first - last, 0)
    if widths[k := int(np.argmax(widths))] <= 0:
        return ""
    low, high = apart(*sorted((way * last[k] + 0.0, way * first[k] + 0.0)))
    if len(begins) == 1:
        return f"A threshold may lie anywhere between {low} and {high}."
    line = place(along.states, lines.firsts[k], along.held)
    return f"A threshold is least certain at {line}: it may lie between {low} and {high}."


@INTERVAL.checked_by
def interval(
    subject: Subject,
    action: Actions,
    along: Along | None = None,
    *,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The action is taken on one interval of `along`, which may be empty or reach an end."""
    numbers, by, component = _arguments(subject, along, component, where)
    _, name = select_actions(numbers.model, action, component)
    grouping = partial(on_and_off, action=action, component=component)
    statement = INTERVAL.said(policy=numbers.who, actions=name, along=by)
    field = field_meant(numbers.model, action, component)
    claimed = Pattern(statement, grouping, by, stages=(0, 1, 0), action_field=field)
    return check(numbers, claimed, where, truncation)


@MONOTONE_POLICY.checked_by
def monotone_policy(
    subject: Subject,
    along: Along | None = None,
    *,
    order: Sequence[Actions] | None = None,
    field: str | None = None,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """As `along` grows the action only moves on through `order`, by default the model's own.

    An entry of `order` may be a list of actions that rank alike. With `field`, the entries are that
    field's values. The verdict's `switches` has a curve for each entry but the first.
    """
    numbers, by, component = _arguments(subject, along, component, where)
    grouping = partial(
        ranked, order=order, component=component, increasing=rises(direction), field=field
    )
    names = grouping(numbers.model, owned=False).names
    listed = ", then ".join(names) if len(names) <= 6 else f"{names[0]}, {names[1]}, …, {names[-1]}"
    owner = whose(numbers.model, component)
    statement = MONOTONE_POLICY.said(policy=numbers.who, whose=owner, along=by, order=listed)
    return check(numbers, Pattern(statement, grouping, by, action_field=field), where, truncation)


@MULTI_THRESHOLD.checked_by
def multi_threshold(
    subject: Subject,
    along: Along | None = None,
    *,
    field: str | None = None,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Each action, or value of its `field`, is taken on one interval of `along`, in any order."""
    numbers, by, component = _arguments(subject, along, component, where)
    grouping = partial(ranked, order=None, component=component, increasing=True, field=field)
    owner = whose(numbers.model, component)
    choice = "action" if field is None else f"value of {field}"
    statement = MULTI_THRESHOLD.said(policy=numbers.who, choice=choice, whose=owner, along=by)
    return check(
        numbers, OneRunEach(statement, grouping, by, action_field=field), where, truncation
    )


@PERSISTS.checked_by
def persists(
    subject: Subject,
    action: Actions,
    along: Along | None = None,
    *,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Wherever the action is optimal, it stays optimal as `along` grows.

    Ties count here, and in a `Coupled` model the whole joint action must stay optimal. This is
    what `solve_structured` assumes. A field need only stay part of some optimal action.
    """
    numbers, by, component = _arguments(subject, along, component, where)
    _, name = select_actions(numbers.model, action, component)
    grouping = partial(each_apart, action=action, component=component)
    is_whole = whose(numbers.model, component) and not _names_fields(
        numbers.model, action, component
    )
    joint = "a joint action with " if is_whole else ""
    state = "optimal" if numbers.optimal else "taken"
    statement = PERSISTS.said(rises(direction), joint=joint, actions=name, optimal=state, along=by)
    field = field_meant(numbers.model, action, component)
    claimed = Persisting(statement, grouping, by, rises(direction), action_field=field)
    return check(numbers, claimed, where, truncation)


@DOMINATED.checked_by
def dominated(
    subject: Subject,
    action: Actions,
    *,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The action is never needed: in every state another one is at least as good."""
    return _check_action(DOMINATED.said, _Never, subject, action, component, where, truncation)


@ALWAYS.checked_by
def always(
    subject: Subject,
    action: Actions,
    *,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The action is taken in every state that allows it."""
    return _check_action(ALWAYS.said, _Always, subject, action, component, where, truncation)


def _check_action(
    said: Callable[..., str],
    kind: type[_Never],
    subject: Subject,
    action: Actions,
    component: int | None,
    where: Where,
    truncation: bool,
) -> Verdict:
    numbers = numbers_along(subject, None, where)
    component = component_of(numbers.model, (), component)
    _, name = select_actions(numbers.model, action, component)
    statement = said(policy=numbers.who, actions=name)
    field = field_meant(numbers.model, action, component)
    claimed = kind(statement, action, component, action_field=field)
    return check(numbers, claimed, where, truncation)


def policy_satisfies(
    subject: Subject,
    predicate: Callable[[Any, Any], bool],
    *,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """In every state the action taken meets `predicate(state, action)`."""
    numbers = numbers_of(subject)
    name = getattr(predicate, "__name__", "<lambda>")
    what = "the predicate" if name == "<lambda>" else name
    statement = f"{numbers.who} meets {what} in every state"
    return check(numbers, _Meets(statement, predicate), where, truncation)


@dataclass(frozen=True)
class _Never(OfSomePolicy):
    action: Actions
    component: int | None

    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial:
        barred, sets = select_actions(numbers.model, self.action, self.component)[0], numbers.sets
        return _admissible(numbers, region, _must_take(sets, barred), lambda s: ~barred)


class _Always(_Never):
    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial:
        chosen = select_actions(numbers.model, self.action, self.component)[0]
        broken = _must_take(numbers.sets, ~chosen)
        for at, allowed in allowed_actions(numbers, np.flatnonzero(broken)):
            broken[at] = allowed[:, chosen].any(axis=1)
            if (broken[at] & (True if region is None else region[at])).any():
                break  # the first is all that is shown
        return _admissible(numbers, region, broken, lambda s: chosen)


def _must_take(sets: ActionSets, actions: Mask) -> Mask:
    """The states that cannot do without one of these actions."""
    combine = np.logical_or if sets.randomised else np.logical_and
    return combine.reduceat(actions[sets.action], sets.first[:-1])[sets.kind]


@dataclass(frozen=True)
class _Meets(OfSomePolicy):
    predicate: Callable[[Any, Any], bool]

    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial:
        model, sets = numbers.model, numbers.sets
        states = list(named_states(model.states))
        fits = all if sets.randomised else any
        broken = np.zeros(len(states), dtype=bool)
        for s in range(len(states)) if region is None else np.flatnonzero(region):
            broken[s] = not fits(self.predicate(states[s], model.actions[a]) for a in sets.at(s))

        def others(s: int) -> Mask:
            allowed = zip(np.isfinite(model.costs([s])[0]), model.actions, strict=True)
            return np.array([ok and bool(self.predicate(states[s], a)) for ok, a in allowed])

        return _admissible(numbers, region, broken, others)


def _admissible(
    numbers: Numbers, region: Mask | None, broken: Mask, acceptable: Callable[[int], Mask]
) -> Trial:
    """`broken` marks the states whose actions will not do, and `acceptable(s)` what would."""
    sets = numbers.sets
    if region is not None and not region.any():
        return NOTHING
    broken &= True if region is None else region
    if not broken.any():
        return unbroken(numbers, region)
    s = int(np.argmax(broken))
    taken = (repr(numbers.model.actions[a]) for a in sets.at(s))
    names = (" or " if numbers.optimal else " and ").join(taken)
    subject = "an optimal policy must take" if numbers.optimal else "the policy takes"
    text = f"At {place(numbers.model.states, s)} {subject} {names}."
    regret = numbers.regret(s, acceptable(s))
    return Trial(True, True, regret and -regret, sets.tolerance_at(s), text, [s])


def _arguments(
    subject: Subject, along: Along | None, component: int | None, where: Where
) -> tuple[Numbers, str | Derived, int | None]:
    numbers = numbers_along(subject, along, where)
    read = only_variable(numbers.model.states, along)
    return numbers, read, component_of(numbers.model, numbers.quantity(read).uses, component)


def on_and_off(model: Model, action: Actions, component: int | None) -> Groups:
    chosen, name = select_actions(model, action, component)
    field = field_meant(model, action, component)
    own, of_action = choices(model, component, field)
    others, other = np.unique(of_action[~chosen]), "another action"
    if field and len(others) == 1:
        other = select_actions(model, own[others[0]], component)[1]
    elif len(own) == 2 and not isinstance(action, list) and action in own:
        other = select_actions(model, own[1 - own.index(action)], component)[1]
    return Groups(chosen.astype(np.int64), [other, name])


def each_apart(model: Model, action: Actions, component: int | None) -> Groups:
    """Each action that is meant is a group; but a field stays optimal whatever the others do."""
    chosen, _ = select_actions(model, action, component)
    group = 0 if _names_fields(model, action, component) else np.arange(model.n_actions)
    return Groups(np.where(chosen, group, -1), list(map(repr, model.actions)))


def _names_fields(model: Model, action: Actions, component: int | None) -> bool:
    return bool(field_meant(model, action, component) or fields_meant(model, action, component))


def ranked(
    model: Model,
    order: Sequence[Actions] | None,
    component: int | None,
    increasing: bool,
    owned: bool = True,
    field: str | None = None,
) -> Groups:
    order = in_order(model, component, order, field)
    rank, names = np.full(model.n_actions, -1), []
    for k, entry in enumerate(order if increasing else order[::-1]):
        chosen, name = select_actions(model, entry, component, owned)
        if (rank[chosen] >= 0).any():
            raise InputError(f"order lists {name} twice.")
        rank[chosen] = k
        names.append(name)
    if (rank < 0).any():
        raise InputError(
            f"order leaves out {model.actions[int(np.argmin(rank))]!r}: rank every action."
        )
    return Groups(rank, names)
