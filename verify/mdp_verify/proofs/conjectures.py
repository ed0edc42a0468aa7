"""Properties as a user names them, such as `threshold(send, age)`, and what each asks for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import islice, pairwise, permutations
from typing import Any

import numpy as np

from mdp_core.model.states import Action
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.fields import field_names
from mdp_core.symbolic import Inequality, Poly, Trace
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.lemmas import Lemma, Offset, shifted, times, unit
from mdp_verify.proofs.operators import Operator
from mdp_verify.proofs.typed_inequalities import (
    known_of_x,
    read_inequality,
    read_region,
    require_order,
)
from mdp_verify.properties.catalogue import (
    DOMINATED,
    INEQUALITY,
    MONOTONE_POLICY,
    MONOTONE_VALUE,
    PERSISTS,
    PROVABLE,
    THRESHOLD,
    PropertyKind,
)

_NAMED = {kind.name: kind for kind in PROVABLE}
_DIRECTIONS = ("increasing", "decreasing")
_MOST_ORDERS = 24  # tuned: all the orders of four actions


@dataclass(frozen=True)
class Conjecture:
    """Actions are named by their text, and are those of `component`."""

    kind: PropertyKind
    along: tuple[str, ...] = ()
    direction: str = "increasing"
    actions: tuple[str, ...] = ()
    order: tuple[tuple[str, ...], ...] = ()
    component: int = 0
    where: tuple[Inequality, ...] = ()
    inequality: Lemma | None = None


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


def label_of(action: Action) -> str:
    return action.name if isinstance(action, Enum) else str(action)


def labels_of(trace: Trace) -> list[tuple[str, ...]]:
    labels = [tuple(map(label_of, action)) for action in trace.rows]
    if len(set(labels)) < len(labels):
        raise InputError("Two actions print alike. Give them different names.")
    return labels


def read_conjecture(trace: Trace, text: str, region: str | None = None) -> Conjecture:
    """From `name(arguments)`, or an inequality on V. Either may end in `where CONDITION`."""
    text, *regions = re.split(r"\s+where\s+", text.strip(), maxsplit=1)
    named = not re.search(r"\bV\(", text)
    regions = [*filter(None, [region]), *regions]
    known = trace.case if named else known_of_x(trace, text)
    where = tuple(fact for own in regions for fact in read_region(trace, own, known))
    match = re.fullmatch(r"([\w-]+)\s*(?:\((.*)\))?", text, re.DOTALL)
    if not named:
        lemma = read_inequality(trace, text, where)
        return Conjecture(INEQUALITY, where=where, inequality=lemma)
    name = match[1].replace("-", "_") if match else ""
    kind = _NAMED.get(name) or _NAMED.get(f"{name}_value")
    if not (match and kind):
        raise InputError(
            f"{text!r} is not a property that can be proved. Write one such as threshold(send, "
            f"age), from: {', '.join(_NAMED)}; or an inequality "
            "such as V(age + 1) >= V(age)."
        )
    return _with_arguments(trace, text, Conjecture(kind, where=where), _split(match[2] or ""))


def _split(text: str) -> list[str]:
    """At the commas outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def _words(text: str) -> list[str]:
    listed = text.startswith("[") and text.endswith("]")
    return (
        [word for part in _split(text[1:-1]) for word in _words(part)]
        if listed
        else [text.strip("'\"")]
    )


def _with_arguments(trace: Trace, text: str, found: Conjecture, arguments: list[str]) -> Conjecture:
    given: dict[str, str] = {}
    along: list[str] = []
    for argument in arguments:
        _refuse_field(trace, text, argument)
        if keyword := re.fullmatch(
            r"(action|along|direction|order|component)\s*=\s*(.+)", argument
        ):
            given[keyword[1]] = keyword[2]
        elif found.kind.names_action and "action" not in given:
            given["action"] = argument
        elif argument.replace(" ", "") in ("negated", "negated=True"):
            given["direction"] = "decreasing"
        elif _words(argument) in (["increasing"], ["decreasing"]):
            given["direction"] = argument
        elif (
            found.kind.about != "value"
            and not found.kind.names_action
            and argument[0] == "["
            and _words(argument)[0] not in trace.variables
        ):
            given["order"] = argument
        else:
            along += _words(argument)
    along += _words(given["along"]) if "along" in given else []
    kind = found.kind
    if kind.about == "action values" and len(along) > 1:
        kind = _NAMED[f"{kind.name}_value"]
    least, of_value = kind.variables, kind.about == "value"
    if not along and least and (len(trace.variables) == 1 or least > 1):
        along = list(trace.variables)
    for variable in along:
        _require_ordered(trace, variable, evenly=of_value and kind is not MONOTONE_VALUE)
    if len(set(along)) < max(least, len(along)) or (not of_value and len(along) > least):
        raise InputError(f"{text}: name {least} of the variables {', '.join(trace.variables)}.")
    direction = _words(given.get("direction", "increasing"))[0]
    if direction not in _DIRECTIONS[: 1 + kind.directed]:
        raise InputError(f"{text}: the direction cannot be {direction!r}.")
    found = replace(found, kind=kind, along=tuple(along), direction=direction)
    return found if of_value else _with_actions(trace, text, found, given)


def _refuse_field(trace: Trace, text: str, argument: str) -> None:
    fields = {name for own in zip(*trace.rows, strict=True) for name in field_names(own)}
    name = re.split(r"[=:]", (_words(argument) or [""])[0])[0].strip(" {'\"")
    is_order = re.match(r"order\s*=\s*\[", argument)
    if fields and not is_order and name in {*fields, "field"} - {*trace.variables}:
        raise InputError(
            f"{text}: a proof is about whole actions, and cannot name a field of one. List the "
            "actions that are meant, or check the field on an instance, with `check`."
        )


def _with_actions(trace: Trace, text: str, found: Conjecture, given: dict[str, str]) -> Conjecture:
    labels = labels_of(trace)
    own = trace.owners.get(found.along[0], 0) if found.along else 0
    if len(labels[0]) > 1 and not found.along and "component" not in given:
        raise InputError(f"{text}: say whose action it is, with component=0.")
    component = given.get("component", str(own))
    if component not in map(str, range(len(labels[0]))):
        raise InputError(f"{text}: there is no component {component}.")
    known = list(dict.fromkeys(action[int(component)] for action in labels))
    spelt = {str(own): label_of(own) for action in trace.rows for own in action}

    def named(text: str) -> list[str]:
        return [word if word in known else spelt.get(word, word) for word in _words(text)]

    order = [[label] for label in known]
    if "order" in given:
        order = [named(entry) for entry in _split(given["order"][1:-1])]
    actions = named(given["action"]) if "action" in given else []
    ranked = [label for entry in order for label in entry]
    for label in (label for label in actions + ranked if label not in known):
        raise InputError(f"{text}: there is no action {label!r}; there are: {', '.join(known)}.")
    if found.kind.names_action and not actions:
        raise InputError(f"{text}: name an action first, from: {', '.join(known)}.")
    if len(set(ranked)) < max(
        len(ranked), 2 if found.kind.about == "action values" else len(known)
    ):
        raise InputError(f"{text}: the order must list each action once.")
    return replace(
        found,
        component=int(component),
        actions=tuple(actions),
        order=tuple(map(tuple, order)) if found.kind.names_order else (),
    )


def _require_ordered(trace: Trace, variable: str, *, evenly: bool) -> None:
    if variable not in trace.variables:
        known = ", ".join(trace.variables)
        raise InputError(f"There is no state variable {variable!r}. The model has: {known}.")
    labels = trace.labels.get(variable, [0, 1])
    require_order(trace, variable)
    if evenly and len({b - a for a, b in pairwise(labels)}) > 1:
        raise InputError(f"{variable} takes the values {labels}, which are not evenly spaced.")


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


def value_terms(trace: Trace, stated: Conjecture) -> Iterator[list[tuple[int, Offset]]]:
    """The inequalities of a property of the value, as terms in the order that the checker has."""
    sign = (-1 if trace.rewards else 1) * (1 if stated.direction == "increasing" else -1)
    axes = np.eye(len(trace.variables), dtype=np.int64)
    for terms in stated.kind.stencils([axes[trace.variables.index(x)] for x in stated.along]):
        yield [(sign * weight, tuple(offset.tolist())) for weight, offset in terms]


def as_lemmas(trace: Trace, stated: Conjecture) -> list[Lemma]:
    """A property of the value as lemmas; none for a property of the policy."""
    if stated.inequality:
        found = [stated.inequality]
    else:
        found = [*map(Lemma.of, value_terms(trace, stated))] if stated.kind.about == "value" else []
    regions = [_region(trace, stated, [o for _, o in own.terms]) for own in found]
    return [replace(own, where=own.where + w) for own, w in zip(found, regions, strict=True)]


def ranks_of(trace: Trace, stated: Conjecture, order: Sequence[Sequence[str]]) -> dict[int, int]:
    own = [action[stated.component] for action in labels_of(trace)]
    return {a: k for a, label in enumerate(own) for k, entry in enumerate(order) if label in entry}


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
    if stated.kind.about == "value":
        return [Route(tuple(map(of_values, value_terms(trace, stated))))]
    group = frozenset(ranks_of(trace, stated, [stated.actions]))
    if stated.kind is DOMINATED:
        wanted = tuple(every - group if a in group else every for a in sorted(every))
        return [Route((goal([origin], wanted=wanted),))]
    step = unit(width, trace.variables.index(stated.along[0]))
    pair = [origin, step if stated.direction == "increasing" else times(-1, step)]
    if stated.kind is PERSISTS:
        wanted = tuple(frozenset([a]) if a in group else every for a in sorted(every))
        return [Route((goal(pair, wanted=wanted),))]
    if stated.kind.about == "action values":
        rank, c = ranks_of(trace, stated, stated.order), stated.component
        k = ONE if (stated.kind.sign > 0) != trace.rewards else -ONE
        others = [(*action[:c], *action[c + 1 :]) for action in labels]
        goals = [
            goal(pair, terms=((k, 1, b), (-k, 1, a), (-k, 0, b), (k, 0, a)))
            for a, b in permutations(sorted(rank), 2)
            if rank[a] < rank[b] and others[a] == others[b]
        ]
        return [Route(tuple(goals))] if goals else []
    found = []
    for order in _orders(stated, list(dict.fromkeys(a[stated.component] for a in labels))):
        rank = ranks_of(trace, stated, order)
        for ties, side in (("last", 1), ("first", -1)):
            wanted = tuple(
                frozenset(b for b in every if side * rank[b] >= side * rank[a])
                for a in sorted(every)
            )
            free = stated.kind not in (THRESHOLD, MONOTONE_POLICY)
            found.append(Route((goal(pair[::side], wanted=wanted),), ties, order if free else None))
    return found


def _orders(stated: Conjecture, known: list[str]) -> list[tuple[tuple[str, ...], ...]]:
    rest = [label for label in known if label not in stated.actions]
    if stated.kind is MONOTONE_POLICY:
        return [stated.order]
    if stated.kind is THRESHOLD:
        return [(tuple(rest), stated.actions)]
    entries = [(label,) for label in rest] + [stated.actions] * bool(stated.actions)
    return list(islice(permutations(entries), _MOST_ORDERS))
