"""Rewriting every expression of a JANI model."""

import math
from collections import ChainMap
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from mdp_core.io.prism_jani.expression_trees import (
    Expression,
    ExpressionError,
    Kind,
    constant,
    is_short,
    require_assignable,
    require_in_range,
    variable,
    written,
)
from mdp_core.io.prism_jani.operator_semantics import apply
from mdp_core.io.prism_jani.storm_input import given_constants, undeclared

Scope = MutableMapping[str, Any]  # a name's term; under "name()", a function

_SPELLED = {"∧": "&", "∨": "|", "¬": "!", "≠": "!=", "≤": "<=", "≥": ">=", "%": "mod"}
_JANI = {ours: theirs for theirs, ours in _SPELLED.items()}
_ALIKE = "= < > + - * / min max pow log floor ceil abs sgn trc ite"
_OPERATORS = _SPELLED | {"⇒": "=>"} | {op: op for op in _ALIKE.split()}
_OPERANDS = {1: ("exp",), 2: ("left", "right"), 3: ("if", "then", "else")}
_EXPRESSIONS = {
    "exp", "left", "right", "index", "length", "values", "states", "reach", "step-instant",
    "expression", "value", "initial-value", "lower-bound", "upper-bound", "lower", "upper",
}  # fmt: skip


def objects(root: object) -> Iterator[dict[str, Any]]:
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if isinstance(node, dict):
            yield node
            waiting.extend(node.values())
        elif isinstance(node, list):
            waiting.extend(node)


class Rewriter:
    """Changes `model` in place. Its constants get their values, and its functions are inlined."""

    def __init__(self, model: dict[str, Any], constants: Mapping[str, str]) -> None:
        self.inexact = False
        self.scope: Scope = {}
        refs = (node.get("ref") for node in objects(model["automata"]))
        self.assigned = {ref for ref in refs if isinstance(ref, str)}
        listed = model.get("constants", ())
        undefined = {one["name"]: _kind(one["type"]) for one in listed if "value" not in one}
        given = given_constants(constants, undefined)
        self._add_functions(model, self.scope)
        for one in listed:
            term = given.get(one["name"]) or self._term(one["value"], self.scope)
            is_array = term.op == "other"
            self.scope[one["name"]] = self._declared(one, self.scope) if is_array else term
            one["value"] = written(term, _json)
        self._add_variables(model, self.scope)
        for automaton in model["automata"]:
            own = ChainMap({}, self.scope)
            self._add_functions(automaton, own)
            self._add_variables(automaton, own)
            self._within(automaton, own)
        for key in model.keys() & {"variables", "restrict-initial", "properties"}:
            self._within(model[key], self.scope)

    def meaning(self, name: str) -> Expression:
        """In a query in PRISM's language."""
        term = self.scope.get(name)
        return term if term and term.op in ("name", "number") else undeclared(name)

    def _add_functions(self, owner: Any, scope: Scope) -> None:
        scope.update({f"{one['name']}()": (one, scope) for one in owner.pop("functions", ())})

    def _add_variables(self, owner: Any, scope: Scope) -> None:
        for one in owner.get("variables", ()):
            scope[one["name"]] = self._declared(one, scope)

    def _declared(self, one: Any, scope: Scope) -> Expression:
        """An array stands for its elements, as far as their type and range go."""
        name, kind = one["name"], one["type"]
        while isinstance(kind, dict) and kind["kind"] == "array":
            kind = kind["base"]
        low, high = (
            self._term(kind[end], scope) if isinstance(kind, dict) and end in kind else None
            for end in ("lower-bound", "upper-bound")
        )
        if "initial-value" in one and not one.get("transient"):
            start = self._term(one["initial-value"], scope)
            if _kind(kind) == "int" and start.value is not None:
                require_in_range(name, start, low, high)
            if name not in self.assigned and start.op == "number":  # as Storm does too
                return start
        return variable(name, _kind(kind), low, high)

    def _within(self, node: Any, scope: Scope) -> None:
        if isinstance(node, list):
            for item in node:
                self._within(item, scope)
        for key, item in node.items() if isinstance(node, dict) else ():
            if key in _EXPRESSIONS:
                term = self._term(item, scope)
                if key == "value" and isinstance(ref := node.get("ref"), str):
                    require_assignable(ref, self._term(ref, scope), term)
                node[key], self.inexact = written(term, _json), self.inexact or term.inexact
            elif not key.startswith("x-"):
                self._within(item, scope)

    def _term(self, node: Any, scope: Scope) -> Expression:
        if isinstance(node, str):
            return scope.get(node) or variable(node, "unknown")
        if not isinstance(node, dict):
            return constant(node)
        if (op := node.get("op")) in _OPERATORS:
            keys = next(keys for keys in _OPERANDS.values() if keys[0] in node)
            return apply(_OPERATORS[op], *[self._term(node[key], scope) for key in keys])
        if op == "call":
            if f"{node['function']}()" not in scope:
                raise ExpressionError(f"there is no function {node['function']}")
            function, home = scope[f"{node['function']}()"]
            pairs = zip(function["parameters"], node["args"], strict=True)
            bound = {one["name"]: self._term(arg, scope) for one, arg in pairs}
            return self._term(function["body"], ChainMap(bound, home))
        return self._other(node, scope)

    def _other(self, node: Any, scope: Scope) -> Expression:
        """What Storm is left to evaluate, or to refuse: arrays, sines, a property's operators."""
        if node.get("op") == "ac":
            scope = ChainMap({node["var"]: variable(node["var"], "int")}, scope)
        source = dict(node)  # a function's body is rewritten once for each call
        if "elements" in source:
            source["elements"] = [written(self._term(x, scope), _json) for x in node["elements"]]
        self._within(source, scope)
        if node.get("op") == "aa" and (array := self._term(node["exp"], scope)).kind != "unknown":
            return replace(array, op="other", args=(), source=source)
        if (value := {"e": math.e, "π": math.pi}.get(node.get("constant"))) is not None:
            return Expression("other", (), "real", value, value, value, source)
        return Expression("other", source=source)


def _kind(declared: Any) -> Kind:
    base = declared["base"] if isinstance(declared, dict) else declared
    return base if base in ("bool", "int", "real") else "unknown"


def _json(term: Expression, args: list[Any]) -> Any:
    if term.op in ("name", "other"):
        return term.source
    if term.op != "number":
        return {
            "op": _JANI.get(term.op, term.op),
            **dict(zip(_OPERANDS[len(args)], args, strict=True)),
        }
    if not isinstance(value := term.value, Fraction):
        return value
    if value.denominator > 1 and is_short(value):
        return {"op": "/", "left": value.numerator, "right": value.denominator}
    return int(value) if term.kind == "int" else float(value)
