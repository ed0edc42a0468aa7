"""A JANI model, written again for Storm."""

import copy
import json
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

from mdp_core.io.drn.expansion import Expansion
from mdp_core.io.prism_jani.expression_trees import ExpressionError
from mdp_core.io.prism_jani.jani_expressions import Rewriter, objects
from mdp_core.io.prism_jani.storm_input import StormInput, require_kind
from mdp_core.runtime.errors import InputError

_AWKWARD = re.compile(r'[\s%"&=!,\[\]]')  # in a name, these mean something else in DRN
_IRRATIONAL = {"log", "ln", "exp", "sin", "cos", "e", "π"}  # Storm rounds these even in rationals


@contextmanager
def reading_jani(file: str) -> Iterator[None]:
    """Whatever goes wrong with the JSON is reported as a bad file."""
    try:
        yield
    except InputError:
        raise
    except ExpressionError as error:
        raise InputError(f"{file}: {error}.") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{file}, line {error.lineno}: it is not JSON ({error.msg}).") from None
    except RecursionError:
        raise InputError(
            f"{file}: an expression is nested too deeply, or a function calls itself."
        ) from None
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration) as error:
        cause = f"an object lacks {error}" if isinstance(error, KeyError) else "a part is misshapen"
        raise InputError(f"{file} is not a JANI model: {cause}.") from error


def of_jani(model: dict[str, Any], constants: Mapping[str, str]) -> StormInput:
    require_kind(model["type"])
    _copy_repeated_automata(model)
    named = [one for scope in (model, *model["automata"]) for one in scope.get("variables", ())]
    transient = {one["name"]: one for one in named if one.get("transient")}
    rewriter = Rewriter(model, constants)
    operators = {node.get(key) for node in objects(model) for key in ("op", "constant")}
    on_edges, in_locations = _assigned(model, "edges"), _assigned(model, "locations")
    # Storm pays a transient variable's default both in the state and on the step. It belongs
    # where the variable is assigned.
    unpaid, ambiguous = {}, {}
    for name, variable in transient.items():
        if name not in on_edges or name not in in_locations:
            unpaid[name] = "state" if name in on_edges else "action"
        elif variable.get("initial-value") != 0:
            ambiguous[name] = (
                f"{name!r} is assigned both in locations and on edges, and its initial value is "
                "not 0, so that value could be paid in a state, on a step or both. Make it 0, or "
                "ask with --query for a property that says what it accumulates."
            )
    names = {one["name"] for one in [*named, *model.get("actions", ())]}
    if escaped := {name: quote(name) for name in names if _AWKWARD.search(name)}:
        model = _renamed(model, escaped)
    text = json.dumps(model, ensure_ascii=False)
    _add_self_loops(model)
    rounds = bool(operators & _IRRATIONAL)
    return StormInput(
        text,
        json.dumps(model, ensure_ascii=False),
        Expansion(frozenset(transient), unpaid, rounds=rounds, ambiguous=ambiguous),
        rewriter.meaning,
        next((name for name, variable in transient.items() if variable["type"] != "bool"), ""),
        rewriter.inexact,
    )


def _first_automaton(model: dict[str, Any]) -> Any:
    """The first of the system, which is its only instance from then on."""
    _copy_repeated_automata(model)
    return _automata(model)[model["system"]["elements"][0]["automaton"]]


def _automata(model: dict[str, Any]) -> dict[str, Any]:
    return {automaton["name"]: automaton for automaton in model["automata"]}


def _copy_repeated_automata(model: dict[str, Any]) -> None:
    """Storm makes such copies itself, and fails if it is asked to build a model twice."""
    automata, uses = _automata(model), Counter[str]()
    for element in model["system"]["elements"]:
        uses[name := element["automaton"]] += 1
        if uses[name] > 1:
            element["automaton"] = f"{name}_{uses[name]}"
            model["automata"].append(copy.deepcopy(automata[name]) | {"name": element["automaton"]})


def _renamed(node: Any, names: dict[str, str]) -> Any:
    if isinstance(node, dict):
        return {key: item if key == "op" else _renamed(item, names) for key, item in node.items()}
    if isinstance(node, list):
        return [_renamed(item, names) for item in node]
    return names.get(node, node) if isinstance(node, str) else node


def _assigned(model: dict[str, Any], place: str) -> set[str]:
    within = [automaton[place] for automaton in model["automata"]]
    return {node["ref"] for node in objects(within) if isinstance(node.get("ref"), str)}


def add_label(model: dict[str, Any], name: str, condition: Any) -> None:
    label = {"name": name, "type": "bool", "transient": True, "initial-value": False}
    model.setdefault("variables", []).append(label)
    for location in _first_automaton(model)["locations"]:
        location.setdefault("transient-values", []).append({"ref": name, "value": condition})


def _add_self_loops(model: dict[str, Any]) -> None:
    automaton, rate = (
        _first_automaton(model),
        {"rate": {"exp": 1}} if model["type"] == "ctmc" else {},
    )
    for at in (location["name"] for location in automaton["locations"]):
        automaton["edges"].append({"location": at, "destinations": [{"location": at}]} | rate)
