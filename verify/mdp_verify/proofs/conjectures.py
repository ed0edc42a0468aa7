"""Properties as a user names them, such as `threshold(send, age)`, and what each asks for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import combinations, islice, pairwise, permutations
from typing import Any

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Inequality, Poly, Trace
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.lemmas import Lemma, Offset, plus, shifted, times, unit
from mdp_verify.proofs.typed_inequalities import (
    known_of_x,
    read_inequality,
    read_region,
    require_order,
)

OF_ACTIONS = ("threshold", "interval", "persists", "dominated")
OF_ORDER = ("monotone_policy", "multi_threshold", "submodular", "supermodular")
OF_VALUES = (
    "monotone_value", "convex_value", "concave_value", "supermodular_value", "submodular_value",
    "multimodular_value", "l_natural_convex_value",
)  # fmt: skip
_DIRECTIONS = ("increasing", "decreasing")
_MOST_ORDERS = 24  # tuned: all the orders of four actions


@dataclass(frozen=True)
class Conjecture:
    """Actions are named by their text, and are those of `component`."""

    name: str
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


@dataclass(frozen=True)
class Route:
    """Goals that together give a property, and the choices that the certificate must record."""

    goals: tuple[Goal, ...]
    ties: str | None = None
    order: tuple[tuple[str, ...], ...] | None = None


def label_of(action: Any) -> str:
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
        return Conjecture("inequality", where=where, inequality=lemma)
    name = match[1].replace("-", "_") if match else ""
    name = f"{name}_value" if f"{name}_value" in OF_VALUES and name not in OF_ORDER else name
    if not match or name not in (*OF_ACTIONS, *OF_ORDER, *OF_VALUES):
        raise InputError(
            f"{text!r} is not a property that can be proved. Write one such as threshold(send, "
            f"age), from: {', '.join((*OF_ACTIONS, *OF_ORDER, *OF_VALUES))}; or an inequality "
            "such as V(age + 1) >= V(age)."
        )
    return _with_arguments(trace, text, Conjecture(name, where=where), _split(match[2] or ""))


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
        if keyword := re.fullmatch(
            r"(action|along|direction|order|component)\s*=\s*(.+)", argument
        ):
            given[keyword[1]] = keyword[2]
        elif found.name in OF_ACTIONS and "action" not in given:
            given["action"] = argument
        elif argument.replace(" ", "") in ("negated", "negated=True"):
            given["direction"] = "decreasing"
        elif _words(argument) in (["increasing"], ["decreasing"]):
            given["direction"] = argument
        elif (
            found.name in OF_ORDER
            and argument[0] == "["
            and _words(argument)[0] not in trace.variables
        ):
            given["order"] = argument
        else:
            along += _words(argument)
    along += _words(given["along"]) if "along" in given else []
    name = found.name
    if name in ("submodular", "supermodular") and len(along) > 1:
        name += "_value"
    if not along and name != "dominated" and (len(trace.variables) == 1 or name in OF_VALUES[3:]):
        along = list(trace.variables)
    for variable in along:
        _require_ordered(trace, variable, evenly=name in OF_VALUES[1:])
    least = 0 if name == "dominated" else 2 if name in OF_VALUES[3:] else 1
    if len(set(along)) < max(least, len(along)) or (name not in OF_VALUES and len(along) > least):
        raise InputError(f"{text}: name {least} of the variables {', '.join(trace.variables)}.")
    direction = _words(given.get("direction", "increasing"))[0]
    directed = name in (
        "threshold",
        "persists",
        "monotone_policy",
        "monotone_value",
        *OF_VALUES[5:],
    )
    if direction not in _DIRECTIONS[: 1 + directed]:
        raise InputError(f"{text}: the direction cannot be {direction!r}.")
    found = replace(found, name=name, along=tuple(along), direction=direction)
    return found if name in OF_VALUES else _with_actions(trace, text, found, given)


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
    if found.name in OF_ACTIONS and not actions:
        raise InputError(f"{text}: name an action first, from: {', '.join(known)}.")
    if len(set(ranked)) < max(len(ranked), 2 if "modular" in found.name else len(known)):
        raise InputError(f"{text}: the order must list each action once.")
    stated = found.name in OF_ORDER and found.name != "multi_threshold"
    return replace(
        found,
        component=int(component),
        actions=tuple(actions),
        order=tuple(map(tuple, order)) if stated else (),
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


def step_goal(trace: Trace, lemma: Lemma) -> Goal:
    """TV meets the lemma."""
    terms = tuple((c, j, "TV") for j, (c, _) in enumerate(lemma.terms))
    return Goal(tuple(o for _, o in lemma.terms), lemma.where, terms, lemma.constant * trace.total)


def value_terms(trace: Trace, stated: Conjecture) -> Iterator[Any]:
    """The inequalities of a property of the value, as terms in the order that the checker has."""
    width, name, sign = len(trace.variables), stated.name, -1 if trace.rewards else 1
    e, origin = [unit(width, trace.variables.index(x)) for x in stated.along], (0,) * width
    if name == "monotone_value":
        k = sign * (1 if stated.direction == "increasing" else -1)
        yield from ([(-k, origin), (k, u)] for u in e)
        return
    pairs: Any = [(u, u) for u in e] if name in OF_VALUES[1:3] else combinations(e, 2)
    if name == "multimodular_value":
        passing = [plus(u, times(-1, w)) for u, w in pairwise(e)]
        pairs = combinations([times(-1, e[0]), *passing, e[-1]], 2)
    elif name == "l_natural_convex_value":
        pairs = combinations([*e, times(-1, plus(*e))], 2)
    k = sign * (1 if name in ("convex_value", "supermodular_value") else -1)
    k *= 1 if stated.direction == "increasing" else -1
    yield from ([(k, origin), (-k, u), (-k, w), (k, plus(u, w))] for u, w in pairs)


def as_lemmas(trace: Trace, stated: Conjecture) -> list[Lemma]:
    """A property of the value as lemmas; none for a property of the policy."""
    if stated.inequality:
        found = [stated.inequality]
    else:
        found = [*map(Lemma.of, value_terms(trace, stated))] if stated.name in OF_VALUES else []
    regions = [_region(trace, stated, [o for _, o in own.terms]) for own in found]
    return [replace(own, where=own.where + w) for own, w in zip(found, regions, strict=True)]


def ranks_of(trace: Trace, stated: Conjecture, order: Sequence[Sequence[str]]) -> dict[int, int]:
    own = [action[stated.component] for action in labels_of(trace)]
    return {a: k for a, label in enumerate(own) for k, entry in enumerate(order) if label in entry}


def routes(trace: Trace, stated: Conjecture) -> list[Route]:
    """The ways to show a property. Any one will do."""
    width, labels = len(trace.variables), labels_of(trace)
    origin, every = (0,) * width, frozenset(range(len(labels)))

    def goal(offsets: Sequence[Offset], where: Any = (), **asks: Any) -> Goal:
        return Goal(tuple(offsets), (*where, *_region(trace, stated, offsets)), **asks)

    def of_values(terms: Any, **more: Any) -> Goal:
        own = tuple((Poly.of(c), j, "V") for j, (c, _) in enumerate(terms))
        return goal([offset for _, offset in terms], terms=own, **more)

    if lemma := stated.inequality:
        return [Route((of_values(lemma.terms, where=lemma.where, constant=lemma.constant),))]
    if stated.name in OF_VALUES:
        return [Route(tuple(map(of_values, value_terms(trace, stated))))]
    group = frozenset(ranks_of(trace, stated, [stated.actions]))
    if stated.name == "dominated":
        wanted = tuple(every - group if a in group else every for a in sorted(every))
        return [Route((goal([origin], wanted=wanted),))]
    step = unit(width, trace.variables.index(stated.along[0]))
    pair = [origin, step if stated.direction == "increasing" else times(-1, step)]
    if stated.name == "persists":
        wanted = tuple(frozenset([a]) if a in group else every for a in sorted(every))
        return [Route((goal(pair, wanted=wanted),))]
    if stated.name in ("submodular", "supermodular"):
        rank, c = ranks_of(trace, stated, stated.order), stated.component
        k = ONE if (stated.name == "supermodular") != trace.rewards else -ONE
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
            free = stated.name in ("interval", "multi_threshold")
            found.append(Route((goal(pair[::side], wanted=wanted),), ties, order if free else None))
    return found


def _orders(stated: Conjecture, known: list[str]) -> list[tuple[tuple[str, ...], ...]]:
    rest = [label for label in known if label not in stated.actions]
    if stated.name == "monotone_policy":
        return [stated.order]
    if stated.name == "threshold":
        return [(tuple(rest), stated.actions)]
    entries = [(label,) for label in rest] + [stated.actions] * bool(stated.actions)
    return list(islice(permutations(entries), _MOST_ORDERS))
