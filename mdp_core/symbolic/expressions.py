"""Python expressions that a user types, such as `0 < success <= 1`. They are parsed, never run."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from itertools import islice, pairwise
from typing import Any

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic.polynomials import Poly
from mdp_core.symbolic.symbols import rational, symbol

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Not: operator.not_,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip
BUILT_IN: dict[str, Any] = {"min": min, "max": max, "abs": abs, "sum": sum}
_LARGEST_EXPONENT = 1_000  # so that 9**9**9 is refused, and not computed


def parse(text: str) -> ast.expr:
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise InputError(
            f"{text!r} is not a Python expression. Write one such as `0 < success <= 1`."
        ) from None


def conjuncts(node: ast.expr) -> list[ast.expr]:
    """The parts of `a and b`, or of `a, b`."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        return [part for value in node.values for part in conjuncts(value)]
    if isinstance(node, ast.Tuple):
        return [part for value in node.elts for part in conjuncts(value)]
    return [node]


def names_in(node: ast.expr) -> list[str]:
    return list(dict.fromkeys(n.id for n in ast.walk(node) if isinstance(n, ast.Name)))


def evaluate(node: ast.expr, names: Mapping[str, object]) -> Any:
    """The value, in exact numbers and symbols. A comparison with a list is about each entry."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(float() as number):
                return symbol(Poly.of(rational(number)))
            case ast.Constant(constant):
                return constant
            case ast.Name(name) if name in names or name in BUILT_IN:
                return names[name] if name in names else BUILT_IN[name]
            case ast.Name(name):
                raise InputError(f"There is no {name!r} here; there are: {', '.join(names)}.")
            case ast.Subscript(whole, key):
                return value(whole)[value(key)]
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](value(operand))
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return _arithmetic(op, value(left), value(right))
            case ast.BoolOp(op, values):
                deciding = (x for x in map(value, values[:-1]) if bool(x) is isinstance(op, ast.Or))
                return first[0] if (first := [*islice(deciding, 1)]) else value(values[-1])
            case ast.Compare(
                left, [ast.In() | ast.NotIn() as op], [ast.List(own) | ast.Tuple(own)]
            ):
                return any(value(left) == value(entry) for entry in own) is isinstance(op, ast.In)
            case ast.Compare(left, ops, rest) if all(type(op) in OPERATORS for op in ops):
                pairs = zip(ops, pairwise(map(value, [left, *rest])), strict=True)
                return all(_each(OPERATORS[type(op)], a, b) for op, (a, b) in pairs)
            case ast.Call(ast.Name() as function, arguments, keywords):
                named = {str(k.arg): value(k.value) for k in keywords}
                return value(function)(*map(value, arguments), **named)
        raise InputError(
            f"`{ast.unparse(node)}` is not supported. Use numbers, names, + - * / **, comparisons, "
            "and, or, not, min, max, abs and sum."
        )

    return value(node)


def _arithmetic(op: ast.operator, a: Any, b: Any) -> Any:
    if isinstance(op, ast.Pow) and type(b) is int and abs(b) > _LARGEST_EXPONENT:
        raise InputError(f"The exponent {b} is too large.")
    if type(a) is int and type(b) is int and isinstance(op, ast.Div | ast.Pow):
        return symbol(Poly.of(OPERATORS[type(op)](rational(a), b)))
    return OPERATORS[type(op)](a, b)


def _each(compare: Callable[[Any, Any], bool], a: Any, b: Any) -> bool:
    if isinstance(a, dict) or isinstance(b, dict):
        a, b = (list(x.values()) if isinstance(x, dict) else x for x in (a, b))
    lists = [not isinstance(x, str) and hasattr(type(x), "__len__") for x in (a, b)]
    if not any(lists):
        return compare(a, b)
    left, right = a if lists[0] else [a] * len(b), b if lists[1] else [b] * len(a)
    return all(_each(compare, x, y) for x, y in zip(left, right, strict=True))
