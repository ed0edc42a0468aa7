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
from mdp_core.solvers.structured.fields import (
    FieldValue,
    field_column,
    field_names,
    field_value,
    field_values,
)
from mdp_core.symbolic import Inequality, Poly, Trace, leaves
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.checker.arithmetic import BEST, STEPS
from mdp_verify.proofs.lemmas import Lemma, Offset, To, chord, shifted, strides, times, unit
from mdp_verify.proofs.operators import Operator
from mdp_verify.proofs.typed_inequalities import (
    known_of_x,
    read_constant,
    read_inequality,
    read_region,
    require_order,
)
from mdp_verify.properties.catalogue import (
    BASE_STOCK,
    DOMINATED,
    INEQUALITY,
    K_CONVEX,
    MONOTONE_POLICY,
    MONOTONE_VALUE,
    MULTI_THRESHOLD,
    OF_ORDERS,
    PERSISTS,
    PROVABLE,
    S_S,
    THRESHOLD,
    PropertyKind,
)

_NAMED = {kind.name: kind for kind in (*PROVABLE, *OF_ORDERS)}
_KEYWORDS = "action|along|direction|order|component|field|K|up_to"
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
    constant: Poly | None = None  # the K of K-convexity
    up_to: bool | None = None  # the quantity is the stock after ordering, and not the order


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


def fields_of(trace: Trace) -> list[list[list[str]]]:
    """By action and component, each field with its value, as `serve=True`."""
    columns = [
        [[f"{name}={label_of(x)}" for x in field_column(own, name)] for name in field_names(own)]
        for own in zip(*trace.rows, strict=True)
    ]
    return [[[field[a] for field in own] for own in columns] for a in range(len(trace.rows))]


def names_orders(text: str) -> bool:
    """Whether the property needs the action as a quantity."""
    return text.partition("(")[0].split(" where ")[0].strip().replace("-", "_") in (
        BASE_STOCK.name,
        S_S.name,
    )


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
    fields = {name for own in zip(*trace.rows, strict=True) for name in field_names(own)}
    for argument in arguments:
        keyword = re.fullmatch(rf"({_KEYWORDS})\s*=\s*(.+)", argument)
        if keyword and (keyword[1] not in fields or keyword[2].startswith("[")):
            given[keyword[1]] = keyword[2]
        elif found.kind is K_CONVEX and _words(argument)[0] not in trace.variables:
            given["K"] = argument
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
    if kind is K_CONVEX:
        if "K" not in given or len(along) > 1:
            raise InputError(f"{text}: give K and one variable, as k_convex(K, {along[0]}).")
        return replace(found, constant=read_constant(trace, given["K"]))
    if of_value:
        return found
    if trace.quantity:
        return _of_quantity(trace, text, found, given)
    if kind in OF_ORDERS:
        raise InputError(f"{text}: the actions must be a range of whole numbers, in steps of 1.")
    return _with_actions(trace, text, found, given)


def _of_quantity(trace: Trace, text: str, found: Conjecture, given: dict[str, str]) -> Conjecture:
    if found.kind is MONOTONE_POLICY and "order" not in given:
        return found
    if found.kind not in OF_ORDERS:
        raise InputError(
            f"{text}: the action is any whole number in a range, so ask for base_stock, s_S, or "
            "monotone_policy with no order; or else give the range's ends a value."
        )
    if given.get("up_to", "True") not in ("True", "False"):
        raise InputError(f"{text}: up_to is True or False.")
    stock, (tree,) = found.along[0], trace.rows.values()
    k, rows = trace.variables.index(stock), (row for _, row in leaves(tree, trace.case) if row)
    moved = [to[k] for row in rows for _, to in row.moves if trace.quantity in to[k].names]
    up_to = bool(moved) and not any(stock in x.names for x in moved)
    up_to = given["up_to"] == "True" if "up_to" in given else up_to
    nothing = Poly.of(stock) if up_to else ZERO
    order = Poly.of(str(trace.quantity)) - nothing
    if not all(case.nonnegative(order) for case, row in leaves(tree, trace.case) if row):
        raise InputError(f"{text}: the action can be below {nothing}, so it is no order.")
    return replace(found, up_to=up_to)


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

    taken = [action[int(component)] for action in trace.rows]

    def of_field(value: FieldValue) -> str:
        return f"{value.name}={label_of(value.value)}"

    def label(word: str) -> str:
        name, sign, value = map(str.strip, word.partition("="))
        if word in known or word in spelt or not (field or name in field_names(taken)):
            return word if word in known else spelt.get(word, word)
        if name not in field_names(taken):
            name, sign, value = field, "=", word
        if not sign and not field_values(taken, name)[0].is_flag:
            raise InputError(f"{text}: say which value of {name} is meant, as {name}=1.")
        return of_field(field_value(taken, name, value.strip("'\"") if sign else True))

    def named(text: str) -> list[str]:
        return [*map(label, _words(text))]

    field = _words(given.get("field", ""))[0]
    if field and (found.kind is MULTI_THRESHOLD or found.kind.about == "action values"):
        raise InputError(f"{text}: this is proved of whole actions. Ask for monotone_policy.")
    order = [
        [label] for label in ([*map(of_field, field_values(taken, field))] if field else known)
    ]
    if "order" in given:
        order = [named(entry) for entry in _split(given["order"][1:-1])]
    actions = named(given["action"]) if "action" in given else []
    ranked = [a for entry in order for own in entry for a in _taking(trace, int(component), [own])]
    for word in (word for entry in (actions, *order) for word in entry):
        if not _taking(trace, int(component), [word]):
            raise InputError(f"{text}: there is no action {word!r}; there are: {', '.join(known)}.")
    if found.kind.names_action and not actions:
        raise InputError(f"{text}: name an action first, from: {', '.join(known)}.")
    complete = len(order) > 1 if found.kind.about == "action values" else len(ranked) == len(labels)
    if len(set(ranked)) < len(ranked) or not complete:
        raise InputError(f"{text}: the order must list each action once.")
    return replace(
        found,
        component=int(component),
        actions=tuple(actions),
        order=tuple(map(tuple, order)) if found.kind.names_order else (),
    )


def _taking(trace: Trace, component: int, labels: Sequence[str]) -> list[int]:
    """The actions in which the component has one of these names or fields."""
    pairs = enumerate(zip(labels_of(trace), fields_of(trace), strict=True))
    return [a for a, (own, more) in pairs if {own[component], *more[component]} & {*labels}]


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
    return {a: k for k, own in enumerate(order) for a in _taking(trace, stated.component, own)}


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
