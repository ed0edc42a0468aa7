"""Read a printed Python expression back, in exact numbers. It is parsed, never run."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import lru_cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from mdp_core.runtime.numbers import Number

Names = Mapping[str, Any]
"""Numbers, labels and functions. An entry of a list has a name of its own, such as `rates[0]`."""
Expression = Callable[[Names], Any]


def _exact(number: Number) -> Number:
    return Fraction(number) if isinstance(number, int) else number


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv, ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Div: lambda a, b: _exact(a) / b, ast.Pow: lambda a, b: _exact(a) ** b,
    ast.Not: operator.not_, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge, ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip
_FUNCTIONS: dict[str, Callable[..., Any]] = {"min": min, "max": max, "abs": abs, "sum": sum}
_LISTS = (list, tuple, dict, np.ndarray)


class Unreadable(ValueError):
    """Printed text is not of a form that is printed."""


def parsed(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise Unreadable(f"`{text}` cannot be read.") from None


def items(text: str) -> list[str]:
    """The entries of a printed list: `a, b and c`, or `a or b`."""

    def entries(node: ast.expr) -> list[ast.expr]:
        if isinstance(node, ast.Tuple | ast.BoolOp):
            parts = node.elts if isinstance(node, ast.Tuple) else node.values
            return [entry for part in parts for entry in entries(part)]
        return [node]

    return [ast.unparse(entry) for entry in entries(parsed(text))]


@lru_cache(maxsize=4096)
def read(text: str) -> Expression:
    """The expression as a function of its names. A comma joins conditions, as `and` does."""
    return _function(parsed(text))


def _deciding(parts: list[Expression], either: bool, names: Names) -> object:
    """As in Python, `and` and `or` give the operand that decides them."""
    found = not either
    for part in parts:
        if bool(found := part(names)) is either:
            break
    return found


def _each(test: Callable[[Any, Any], Any], a: Any, b: Any) -> bool:
    """A comparison with a list is about each entry."""
    if not (isinstance(a, _LISTS) or isinstance(b, _LISTS)):
        return test(a, b)
    a, b = (list(x.values()) if isinstance(x, dict) else x for x in (a, b))
    left = a if isinstance(a, _LISTS) else [a] * len(b)
    right = b if isinstance(b, _LISTS) else [b] * len(a)
    return all(_each(test, x, y) for x, y in zip(left, right, strict=True))


def _function(node: ast.expr) -> Expression:
    match node:
        case ast.Constant(value):
            exact = Fraction(repr(value)) if isinstance(value, float) else value
            return lambda names: exact
        case ast.Name(name):
            return lambda names: names[name] if name in names else _FUNCTIONS[name]
        case ast.Subscript(whole, key):
            entry, outer, inner = ast.unparse(node), _function(whole), _function(key)
            return lambda names: names[entry] if entry in names else outer(names)[inner(names)]
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            unary, only = _OPERATORS[type(op)], _function(operand)
            return lambda names: unary(only(names))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            binary, a, b = _OPERATORS[type(op)], _function(left), _function(right)
            return lambda names: binary(a(names), b(names))
        case ast.BoolOp(values=parts) | ast.Tuple(parts):
            either = isinstance(getattr(node, "op", None), ast.Or)
            return partial(_deciding, [*map(_function, parts)], either)
        case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.List(own) | ast.Tuple(own)]):
            item, entries, wanted = _function(left), [*map(_function, own)], isinstance(op, ast.In)
            return lambda names: any(item(names) == x(names) for x in entries) is wanted
        case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
            tests, sides = [_OPERATORS[type(op)] for op in ops], [*map(_function, [left, *rest])]
            return lambda names: all(
                _each(test, *pair)
                for test, pair in zip(tests, pairwise(side(names) for side in sides), strict=True)
            )
        case ast.IfExp(test, then, otherwise):
            condition, yes, no = map(_function, (test, then, otherwise))
            return lambda names: (yes if condition(names) else no)(names)
        case ast.Call(ast.Name() as called, arguments, keywords):
            function, given = _function(called), [*map(_function, arguments)]
            named = {str(keyword.arg): _function(keyword.value) for keyword in keywords}
            return lambda names: function(names)(
                *[own(names) for own in given], **{key: own(names) for key, own in named.items()}
            )
    raise Unreadable(f"`{ast.unparse(node)}` cannot be read.")
