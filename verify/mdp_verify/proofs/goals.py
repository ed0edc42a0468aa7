"""What must be shown for a property, or for a lemma to be kept."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, permutations
from typing import Any

import numpy as np

from mdp_core.symbolic import Inequality, Poly, Trace
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.checker.arithmetic import BEST, STEPS
from mdp_verify.proofs.conjectures import Conjecture, labels_of, taking
from mdp_verify.proofs.lemmas import Lemma, Offset, To, chord, shifted, strides, times, unit
from mdp_verify.proofs.operators import Operator
from mdp_verify.properties.catalogue import (
    BASE_STOCK,
    DOMINATED,
    MONOTONE_POLICY,
    PERSISTS,
    THRESHOLD,
)

_MOST_ORDERS = 24  # tuned: all the orders of four actions


@dataclass(frozen=True)
class Goal:
    """To be shown at x + each offset, where they are all states and x meets `where`.

    With `wanted`: if action a is optimal at the first point, one of `wanted[a]` is at the last.
    Otherwise `terms` and `constant` sum to 0 or more. A term is a coefficient, a point's number,
    and "V", "TV", or the action whose Q is meant.
    """

    offsets: tuple[Offset, ...]
    where: tuple[Inequality, ...]
    terms: tuple[tuple[Poly, int, str | int], ...] = ()
    constant: Poly = ZERO
    wanted: tuple[frozenset[int], ...] = ()
    amounts: tuple[Poly | None, Poly] | None = None  # between which a wanted quantity lies
    operator: Operator | None = None  # if it is not the whole step

    @property
    def is_of_value(self) -> bool:
        return not self.wanted and all(which == "V" for _, _, which in self.terms)


@dataclass(frozen=True)
class Route:
    """Goals that together give a property, and the choices that the certificate must record."""

    goals: tuple[Goal, ...]
    ties: str | None = None
    order: tuple[tuple[str, ...], ...] | None = None


def _region(trace: Trace, stated: Conjecture, offsets: Sequence[Offset]) -> tuple[Inequality, ...]:
    """As conditions on x. An inequality's is about x alone; any other's, about every point."""
    if stated.inequality:
        return stated.where
    points = [dict(zip(trace.variables, shifted(trace.variables, o), strict=True)) for o in offsets]
    return tuple(dict.fromkeys(trace.logic.moved(f, at) for f in stated.where for at in points))


def step_goal(trace: Trace, lemma: Lemma, operator: Operator | None = None) -> Goal:
    """TV meets the lemma."""
    terms = tuple((c, j, "TV") for j, (c, _) in enumerate(lemma.terms))
    constant = lemma.constant * (operator or trace).total
    return Goal(tuple(o for _, o in lemma.terms), lemma.where, terms, constant, operator=operator)


def goal_of(lemma: Lemma) -> Goal:
    """V meets the lemma."""
    terms = tuple((c, j, "V") for j, (c, _) in enumerate(lemma.terms))
    return Goal(tuple(o for _, o in lemma.terms), lemma.where, terms, lemma.constant)


def value_terms(trace: Trace, stated: Conjecture) -> Iterator[list[tuple[int, Offset]]]:
    """The inequalities of a property of the value, as terms in the order that the checker has."""
    sign = (-1 if trace.rewards else 1) * (1 if stated.direction == "increasing" else -1)
    axes = np.eye(len(trace.variables), dtype=np.int64)
    axes = np.array(strides(trace)) if stated.kind.variables == 1 else axes
    for terms in stated.kind.stencils([axes[trace.variables.index(x)] for x in stated.along]):
        yield [(sign * weight, tuple(offset.tolist())) for weight, offset in terms]


def as_lemmas(trace: Trace, stated: Conjecture) -> list[Lemma]:
    """A property of the value as lemmas; none for a property of the policy."""
    if stated.inequality:
        found = [stated.inequality]
    elif stated.constant is not None:
        found = [chord(trace, trace.variables.index(stated.along[0]), stated.constant)]
    else:
        found = [*map(Lemma.of, value_terms(trace, stated))] if stated.kind.about == "value" else []
    regions = [_region(trace, stated, [o for _, o in own.terms]) for own in found]
    return [replace(own, where=own.where + w) for own, w in zip(found, regions, strict=True)]


def ranks_of(trace: Trace, stated: Conjecture, order: Sequence[Sequence[str]]) -> dict[int, int]:
    return {a: k for k, own in enumerate(order) for a in taking(trace, stated.component, own)}


def routes(trace: Trace, stated: Conjecture) -> list[Route]:
    """The ways to show a property. Any one will do."""
    width, labels = len(trace.variables), labels_of(trace)
    origin, every = (0,) * width, frozenset(range(len(labels)))

    def goal(offsets: Sequence[Offset], where: Sequence[Inequality] = (), **asks: Any) -> Goal:
        return Goal(tuple(offsets), (*where, *_region(trace, stated, offsets)), **asks)

    def of_values(terms: Sequence[tuple[Poly | int, Offset]], **more: Any) -> Goal:
        own = tuple((Poly.of(c), j, "V") for j, (c, _) in enumerate(terms))
        return goal([offset for _, offset in terms], terms=own, **more)

    if lemma := stated.inequality:
        return [Route((of_values(lemma.terms, where=lemma.where, constant=lemma.constant),))]
    if stated.constant is not None:
        return [Route(tuple(map(goal_of, as_lemmas(trace, stated))))]
    if stated.kind.about == "value":
        return [Route(tuple(map(of_values, value_terms(trace, stated))))]
    if trace.quantity:
        asked = _of_orders(trace, stated)
        wanted: tuple[frozenset[int], ...] = (every,)
        return [Route(tuple(goal([origin, o], w, wanted=wanted, amounts=a) for o, w, a in asked))]
    group = frozenset(ranks_of(trace, stated, [stated.actions]))
    if stated.kind is DOMINATED:
        wanted = tuple(every - group if a in group else every for a in sorted(every))
        return [Route((goal([origin], wanted=wanted),))]
    k = trace.variables.index(stated.along[0])
    step = unit(width, k) if stated.kind.about == "action values" else strides(trace)[k]
    pair = [origin, step if stated.direction == "increasing" else times(-1, step)]
    if stated.kind is PERSISTS:
        wanted = tuple(frozenset([a]) if a in group else every for a in sorted(every))
        return [Route((goal(pair, wanted=wanted),))]
    if stated.kind.about == "action values":
        rank, c = ranks_of(trace, stated, stated.order), stated.component
        w = ONE if (stated.kind.sign > 0) != trace.rewards else -ONE
        others = [(*action[:c], *action[c + 1 :]) for action in labels]
        goals = [
            goal(pair, terms=((w, 1, b), (-w, 1, a), (-w, 0, b), (w, 0, a)))
            for a, b in permutations(sorted(rank), 2)
            if rank[a] < rank[b] and others[a] == others[b]
        ]
        return [Route(tuple(goals))] if goals else []
    found = []
    unnamed = (own[stated.component] for a, own in enumerate(labels) if a not in group)
    for order in _orders(stated, list(dict.fromkeys(unnamed))):
        rank = ranks_of(trace, stated, order)
        for ties, side in (("last", 1), ("first", -1)):
            wanted = tuple(
                frozenset(b for b in every if side * rank[b] >= side * rank[a])
                for a in sorted(every)
            )
            free = stated.kind not in (THRESHOLD, MONOTONE_POLICY)
            found.append(Route((goal(pair[::side], wanted=wanted),), ties, order if free else None))
    return found


def of_a_field(trace: Trace, stated: Conjecture, goal: Goal) -> Goal:
    """What `persists` means of a field: some action that has it stays optimal. The goal of the
    proof is stronger, since it keeps the whole action."""
    names = {own[stated.component] for own in labels_of(trace)}
    if stated.kind is not PERSISTS or names.issuperset(stated.actions):
        return goal
    group = frozenset(ranks_of(trace, stated, [stated.actions]))
    return replace(goal, wanted=tuple(group if own <= group else own for own in goal.wanted))


def _of_orders(
    trace: Trace, stated: Conjecture
) -> Iterator[tuple[Offset, list[Inequality], tuple[Poly | None, Poly]]]:
    """Each other point, what is given of the optimal quantity at x, and what is wanted there."""
    k, q, far = trace.variables.index(stated.along[0]), Poly.of(BEST[0]), Poly.of(STEPS[0])
    x, up = Poly.of(stated.along[0]), unit(len(trace.variables), k)
    if stated.kind is MONOTONE_POLICY:
        yield times(-1 if stated.direction == "increasing" else 1, up), [], (None, q)
        return
    order, idle = (q - x, x + far) if stated.up_to else (q, ZERO)
    orders, less = [trace.logic.inequality(order - 1)], int(not stated.up_to)
    yield times(-1, up), orders, (q + less, q + less)
    beyond = tuple(To(x + far) if u else 0 for u in up)
    yield beyond, [*orders, trace.logic.inequality(far - order)], (idle, idle)
    if stated.kind is BASE_STOCK:
        yield up, orders, (q - less, q - less)


def _orders(stated: Conjecture, rest: list[str]) -> list[tuple[tuple[str, ...], ...]]:
    """`rest` has the actions that the property does not name."""
    if stated.kind is MONOTONE_POLICY:
        return [stated.order]
    if stated.kind is THRESHOLD:
        return [(tuple(rest), stated.actions)]
    entries = [(label,) for label in rest] + [stated.actions] * bool(stated.actions)
    return list(islice(permutations(entries), _MOST_ORDERS))
