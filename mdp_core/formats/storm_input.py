"""PRISM and JANI text as it is handed to Storm, and what the DRN that comes back does not tell."""

import copy
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import quote

_AWKWARD = re.compile(r'[\s%"&=!,\[\]]')  # in a name, these mean something else in DRN
_IRRATIONAL = {"log", "ln", "exp", "sin", "cos", "e", "π"}  # Storm rounds these even in rationals
_PLAIN_MODULE = re.compile(r"\bmodule\s+\w+\s+(?![\s=]).*?(?=\bendmodule\b)", re.DOTALL)


@dataclass(frozen=True)
class Expansion:
    """What is known of a PRISM or JANI file beyond the DRN that Storm made of it."""

    transient: frozenset[str] = frozenset()  # listed among the variables, but no part of a state
    unpaid: Mapping[str, str] = field(default_factory=dict)  # "state" or "action", by reward model
    deadlock_rewards: Mapping[str, Sequence[tuple[int, str]]] = field(default_factory=dict)
    rounds: bool = False  # it uses a function that Storm works out in floats
    reward_models: Sequence[str] | None = None  # if the header cannot tell their names apart


class StormInput(NamedTuple):
    text: str
    idling: str | None  # the model with a self-loop in every state
    expansion: Expansion
    doubts: dict[str, str]  # by reward structure, what a user of it should be told
    default_reward: str = ""  # Storm takes it for a query that names none, and leaves it unnamed


def as_it_is(text: str) -> StormInput:
    return StormInput(text, None, Expansion(), {})


def of_prism(text: str) -> StormInput:
    bare = re.sub(r"//.*", "", text)
    idling, found = _PLAIN_MODULE.subn(r"\g<0> [] true -> true; ", bare, count=1)
    rounds = re.search(r"\blog\b", bare) is not None
    return StormInput(text, idling if found else None, Expansion(rounds=rounds), {})


def of_jani(text: str) -> StormInput:
    try:
        return _of_jani(json.loads(text), text)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return as_it_is(text)  # Storm says what is wrong, and where


def _of_jani(model: dict[str, Any], text: str) -> StormInput:
    scopes = [model, *model["automata"]]
    named = [item for scope in scopes for item in scope.get("variables", ())]
    names = {item["name"] for item in [*named, *model.get("actions", ())]}
    escaped = {name: quote(name) for name in names if _AWKWARD.search(name)}
    if escaped:
        model = _renamed(model, escaped)
        text = json.dumps(model, ensure_ascii=False)
    transient = {item["name"]: item for item in named if item.get("transient")}
    on_edges = _assigned(model, "edges")
    in_locations = _assigned(model, "locations")
    # Storm pays a transient variable's default both in the state and on the step. It belongs
    # where the variable is assigned.
    unpaid, doubts = {}, {}
    for name, variable in transient.items():
        key = escaped.get(name, name)
        if key not in on_edges or key not in in_locations:
            unpaid[name] = "state" if key in on_edges else "action"
        elif variable.get("initial-value") != 0:
            doubts[name] = (
                f"{name!r} is assigned both in locations and on edges, and its initial value is "
                "not 0. That value is paid for each of the two that leaves it unassigned, as when "
                "a property accumulates both 'exit' and 'steps'."
            )
    operators = {node.get(key) for node in _objects(model) for key in ("op", "constant")}
    expansion = Expansion(frozenset(transient), unpaid, rounds=bool(operators & _IRRATIONAL))
    idling = json.dumps(_with_self_loops(model), ensure_ascii=False)
    numeric = (name for name, variable in transient.items() if variable["type"] != "bool")
    return StormInput(text, idling, expansion, doubts, next(numeric, ""))


def _renamed(node: Any, names: dict[str, str]) -> Any:
    if isinstance(node, dict):
        return {key: item if key == "op" else _renamed(item, names) for key, item in node.items()}
    if isinstance(node, list):
        return [_renamed(item, names) for item in node]
    return names.get(node, node) if isinstance(node, str) else node


def _objects(root: Any) -> Iterator[dict[str, Any]]:
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, dict):
            yield node
            waiting.extend(node.values())
        elif isinstance(node, list):
            waiting.extend(node)


def _assigned(model: dict[str, Any], place: str) -> set[str]:
    within = [automaton[place] for automaton in model["automata"]]
    return {node["ref"] for node in _objects(within) if isinstance(node.get("ref"), str)}


def _with_self_loops(model: dict[str, Any]) -> dict[str, Any]:
    first, idling = model["system"]["elements"][0]["automaton"], copy.copy(model)
    idling["automata"] = [copy.copy(automaton) for automaton in model["automata"]]
    for automaton in idling["automata"]:
        if automaton["name"] == first:
            places = [location["name"] for location in automaton["locations"]]
            loops = [{"location": at, "destinations": [{"location": at}]} for at in places]
            automaton["edges"] = [*automaton["edges"], *loops]
    return idling
