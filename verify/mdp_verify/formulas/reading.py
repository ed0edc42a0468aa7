"""Formulas that a user gives: as text, which is parsed and never run, in sympy, or as functions."""

from __future__ import annotations

import ast
import inspect
import math
import operator
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import sympy

from mdp_core.base.errors import InputError
from mdp_core.tracing.expressions import parse
from mdp_core.tracing.symbols import is_number, rational
from mdp_verify.formulas.algebra import LEVEL, NoFormula, Ratio
from mdp_verify.formulas.signs import Region

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Lt: sympy.Lt, ast.LtE: sympy.Le,
    ast.Gt: sympy.Gt, ast.GtE: sympy.Ge, ast.Eq: sympy.Eq, ast.NotEq: sympy.Ne,
}  # fmt: skip
_FUNCTIONS = {
    "min": sympy.Min, "max": sympy.Max, "abs": sympy.Abs, "sqrt": sympy.sqrt, "log": sympy.log,
    "exp": sympy.exp, "floor": sympy.floor, "ceil": sympy.ceiling,
}  # fmt: skip
_LARGEST_EXPONENT = 1_000  # so that 9**9**9 is refused, and not computed


def constant(value: Any) -> sympy.Expr:
    """A number, exactly as it was meant; or a label, as the symbol that prints as it does."""
    if is_number(value):
        return sympy.Rational(rational(value)) if abs(value) < math.inf else sympy.S(float(value))
    return sympy.Symbol(repr(getattr(value, "name", value)))


def expression(given: Any, names: Mapping[str, Any]) -> Any:
    """`names` has what each name stands for, with an entry of a list as `rates[0]`."""
    if isinstance(given, str):
        return _parsed(parse(given), names)
    if callable(given) and not isinstance(given, sympy.Basic):
        given = given(**{n: _argument(n, names) for n in inspect.signature(given).parameters})
    if not isinstance(given, sympy.Basic):
        if isinstance(given, bool):
            return sympy.S(given)
        if not (is_number(given) and math.isfinite(given)):
            raise InputError(f"{given!r:.60} is not a formula. Give text, sympy or a function.")
        return constant(given)
    exact = {number: constant(float(number)) for number in given.atoms(sympy.Float)}
    return given.xreplace({s: _named(s.name, names) for s in given.free_symbols} | exact)


def _named(name: str, names: Mapping[str, Any]) -> Any:
    if name not in names:
        raise InputError(f"The formula has {name!r}, but the names here are: {', '.join(names)}.")
    return names[name]


def _argument(name: str, names: Mapping[str, Any]) -> Any:
    entries: list[Any] = []
    while (entry := f"{name}[{len(entries)}]") in names:
        entries.append(names[entry])
    return entries or _named(name, names)


def _parsed(node: ast.expr, names: Mapping[str, Any]) -> Any:
    def truth(node: ast.expr) -> Any:
        found = value(node)
        return sympy.Ne(found, 0) if isinstance(found, sympy.Expr) else found

    def number(node: ast.expr) -> Any:
        found = value(node)
        return found if isinstance(found, sympy.Expr) else sympy.Piecewise((1, found), (0, True))

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(str() | int() | float() as own) if own != math.inf:
                return constant(own)
            case ast.Name() | ast.Subscript():
                return _named(ast.unparse(node), names)
            case ast.UnaryOp(ast.Not(), operand):
                return sympy.Not(truth(operand))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](number(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                a, b = number(left), number(right)
                if isinstance(op, ast.Pow) and b.is_Rational and abs(b) > _LARGEST_EXPONENT:
                    raise InputError(f"The exponent {b} is too large.")
                return _OPERATORS[type(op)](a, b)
            case ast.BoolOp(op, values):
                return (sympy.And if isinstance(op, ast.And) else sympy.Or)(*map(truth, values))
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                pairs = zip(ops, pairwise(map(number, [left, *rest])), strict=True)
                return sympy.And(*(_OPERATORS[type(op)](a, b) for op, (a, b) in pairs))
            case ast.IfExp(test, then, otherwise):
                if (known := truth(test)) in (sympy.true, sympy.false):
                    return number(then if known else otherwise)
                return sympy.Piecewise((number(then), truth(test)), (number(otherwise), True))
            case ast.Call(ast.Name(name), [_, *_] as arguments, []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](*map(number, arguments))
        raise InputError(
            f"`{ast.unparse(node)}` is not supported. Use numbers, names, + - * / **, comparisons, "
            f"`a if test else b`, and {', '.join(_FUNCTIONS)}."
        )

    return value(node)


def ratio_of(
    region: Region,
    formula: Any,
    variable: str | None,
    low: int,
    high: int | None,
    poles: list[Ratio],
) -> Ratio:
    """It raises `NoFormula` unless the formula is rational in polynomials and powers.

    `variable` is the level, from `low` to `high`. `poles` gathers what the formula divides by.
    """
    level = region.field.number(low) if low == high else region.field.generator(LEVEL)
    state = {variable or "": level}

    def read(part: Any) -> Ratio:
        if part.is_Rational:
            return region.field.number(rational(part.p) / part.q)
        if part.is_Symbol and (part.name in state or part.name in region.values):
            return {**region.values, **state}[part.name]
        if part.is_Add or part.is_Mul:
            first, *rest = map(read, part.args)
            return sum(rest, first) if part.is_Add else math.prod(rest, start=first)
        if not part.is_Pow:
            raise NoFormula(f"{part} is not a polynomial or a power.")
        base, exponent = map(read, part.args)
        if part.exp.is_negative:
            poles.append(base)
        return region.raised(base, exponent, low)

    return read(formula)
