"""A PRISM or JANI property: as it is handed to Storm, and what it turns out to ask."""

import json
import re
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mdp_core.io.prism_jani.jani_model import add_label
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints

_FILTERS = ("min", "max", "avg", "sum", "state")
_FILTER = re.compile(r"\s*filter\s*\(\s*(\w+)\s*,(.*\])\s*(?:,(.*))?\)\s*;?\s*", re.DOTALL)
_NAME = re.compile(r'\s*"[^"]*"\s*:')
_JANI_OPERATORS = ("Pmin", "Pmax", "Emin", "Emax", "Smin", "Smax")
# Storm ignores a key that it does not expect, so all others are refused.
_JANI_KEYS = {
    "P": {"op", "exp"},
    "E": {"op", "exp", "accumulate", "reach", "step-instant"},
    "S": {"op", "exp", "accumulate"},
}
_PATH_KEYS = {"op", "exp", "left", "right", "step-bounds"}
_CONDITIONS = ("exp", "left", "right")  # of a path
_ZERO = "_structmdp_zero"


@dataclass(frozen=True)
class QueryFormula:
    """`operator [path]` in each state `among` some, and the `filter` that makes one number of it.

    The path F is to reach the `target` by way of the states `through`, within `steps` if given.
    """

    operator: Literal["P", "R", "T", "S"]
    path: Literal["F", "C", "S"]
    maximise: bool | None
    steps: int | None
    timed: bool  # the model is a CTMC
    filter: str | None
    among: Ints | None = None  # the initial states, if None
    target: Ints | None = None
    through: Ints | None = None


class PreparedQuery(NamedTuple):
    query: str | None  # in PRISM's language, without its filter; None for a JANI property
    filter: str | None = None
    among: str | None = None
    accumulates: bool = False  # the property says where its reward is paid
    unpaid: str | None = None  # "state" or "action", if the property leaves out that reward


def prepare_query(query: str, jani: Any = None) -> PreparedQuery:
    """If the query names a property of the `jani` model, that is left as the model's only one."""
    if not query.strip():
        raise InputError('The query is empty. Give a property, such as Pmax=? [F "done"].')
    if jani is not None and (posed := _jani_property(jani, query)) is not None:
        return posed
    query = _NAME.sub("", query, count=1) if _NAME.match(query) else query
    if (match := _FILTER.fullmatch(query)) is None:
        return PreparedQuery(query)
    return PreparedQuery(match[2], _filter(match[1]), match[3] or "true")


def _filter(name: str) -> str:
    if name not in _FILTERS:
        raise InputError(f"The filter {name!r} is not offered. There are: {', '.join(_FILTERS)}.")
    return name


def _jani_property(model: dict[str, Any], name: str) -> PreparedQuery | None:
    """None if `name` is a query in PRISM's language."""
    listed = {one["name"]: one["expression"] for one in model.pop("properties", ())}
    if name in listed:
        return _alone(model, listed[name], name)
    if "[" in name:
        return None
    raise InputError(f"There is no property {name!r}. The file has: {', '.join(listed) or 'none'}.")


def _alone(model: dict[str, Any], whole: dict[str, Any], name: str) -> PreparedQuery:
    initial = {"op": "initial"}
    asked, states, how = whole, initial, "values"
    if whole["op"] == "filter":
        asked, states, how = whole["values"], whole["states"], whole["fun"]
    operator = asked.get("op") if isinstance(asked, dict) else asked
    if operator not in _JANI_OPERATORS:
        raise InputError(
            f"The property {name!r} is not offered: it has {operator!r} where one of "
            f"{', '.join(_JANI_OPERATORS)} gives a number."
        )
    others = asked.keys() - _JANI_KEYS[operator[0]]
    if operator[0] == "P" and isinstance(asked["exp"], dict):
        others |= asked["exp"].keys() - _PATH_KEYS
    if {"reach", "step-instant"} <= asked.keys():
        others.add("both reach and step-instant")
    for key in sorted(key for key in others if key != "comment" and not key.startswith("x-")):
        raise InputError(f"The property {name!r} is not offered: it has {key}.")
    unpaid, accumulates = None, operator[0] == "E" or "accumulate" in asked
    if accumulates:
        unpaid = _unpaid(asked.get("accumulate", ()), model["type"] == "ctmc", name)
        # Storm would take a constant for time, whatever is accumulated; a sum it takes as it is.
        zero = {"name": _ZERO, "type": "real", "transient": True, "initial-value": 0}
        model["variables"] = [*model.get("variables", ()), zero]
        asked = asked | {"exp": {"op": "+", "left": asked["exp"], "right": _ZERO}}
    if operator[0] == "P" and isinstance(path := asked["exp"], dict):
        conditions = {key: _labelled(model, path[key]) for key in _CONDITIONS if key in path}
        asked = asked | {"exp": path | conditions}
    elif "reach" in asked:
        asked = asked | {"reach": _labelled(model, asked["reach"])}
    wanted = {"asked": asked}
    if states != initial:
        wanted["among"] = {"op": "Pmin", "exp": {"op": "F", "exp": _labelled(model, states)}}
    model["properties"] = [
        {"name": key, "expression": {"op": "filter", "fun": "values", "states": initial} | one}
        for key, one in ((key, {"values": values}) for key, values in wanted.items())
    ]
    return PreparedQuery(None, None if how == "values" else _filter(how), None, accumulates, unpaid)


def _labelled(model: dict[str, Any], condition: Any) -> Any:
    """Storm expands functions and arrays in a model only, so such a condition moves there."""
    if not re.search(r'"op": "(call|aa)"', json.dumps(condition)):
        return condition
    add_label(model, name := f"_structmdp_{len(model.get('variables', ()))}", condition)
    return name


def _unpaid(accumulate: list[str], timed: bool, name: str) -> str | None:
    in_states = "time" if timed else "exit"
    counted = {"steps", in_states} & set(accumulate)
    if not counted or (timed and "exit" in accumulate):
        raise InputError(
            f"The property {name!r} is not offered: it accumulates "
            f"{', '.join(accumulate) or 'nothing'}, where this model has steps and {in_states}."
        )
    return "state" if in_states not in counted else None if "steps" in counted else "action"
