"""Properties as a user names them, such as `threshold(send, age)`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from itertools import pairwise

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
from mdp_core.symbolic.polynomials import ZERO
from mdp_verify.proofs.lemmas import Lemma
from mdp_verify.proofs.typed_inequalities import (
    known_of_x,
    read_constant,
    read_inequality,
    read_region,
    require_order,
)
from mdp_verify.properties.catalogue import (
    BASE_STOCK,
    INEQUALITY,
    K_CONVEX,
    MONOTONE_POLICY,
    MONOTONE_VALUE,
    MULTI_THRESHOLD,
    OF_ORDERS,
    PROVABLE,
    S_S,
    PropertyKind,
)

_NAMED = {kind.name: kind for kind in (*PROVABLE, *OF_ORDERS)}
_KEYWORDS = "action|along|direction|order|component|field|K|up_to"
_DIRECTIONS = ("increasing", "decreasing")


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
    ranked = [a for entry in order for own in entry for a in taking(trace, int(component), [own])]
    for word in (word for entry in (actions, *order) for word in entry):
        if not taking(trace, int(component), [word]):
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


def taking(trace: Trace, component: int, labels: Sequence[str]) -> list[int]:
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
