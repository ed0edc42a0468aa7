"""The states that a goal names. Text is parsed, and never run."""

import ast
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from mdp_core.model.states import StateSpace
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Mask

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": np.inf}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Add: operator.add, ast.Sub: operator.sub,
    ast.Mult: operator.mul, ast.Div: np.true_divide, ast.Mod: np.mod,
    ast.And: np.logical_and, ast.Or: np.logical_or,
}  # fmt: skip
_IN_PYTHON = {"=": "==", "&": " and ", "|": " or ", "!": " not ", "≥": ">=", "≤": "<=", "≠": "!="}
_SIGN = re.compile(r"""("[^"]*"|'[^']*'|[<>=!]=)|([=&|!≥≤≠])\2?""")


def goal_states(space: StateSpace, goal: object) -> Mask:
    """`goal` is a state, a list of goals, a predicate, a mask, a label, or a condition as text."""
    chosen = np.zeros(space.size, dtype=bool)
    if isinstance(goal, np.ndarray) and goal.dtype == bool and goal.shape == chosen.shape:
        chosen[:] = goal
    elif callable(goal):
        chosen[:] = [bool(goal(state)) for state in space]
    elif goal in space:
        chosen[space.index(goal)] = True
    elif isinstance(goal, list | set):
        for one in goal:
            chosen |= goal_states(space, one)
    elif isinstance(goal, str):
        chosen[:] = _named(space, goal)
    if not chosen.any():
        first = space.variables[0]
        raise InputError(
            f"No state is in the goal {goal!r:.80}. Name a state, such as {space.text(0)!r}, "
            f"or a condition, as in {first}={space.column(first, [0])[0]}."
        )
    return chosen


def _named(space: StateSpace, text: str) -> Mask:
    if text in getattr(space, "sets", {}):
        return _labelled(space, text)
    if "=" not in text:
        written = np.array([space.text(number) == text for number in range(space.size)])
        if written.any() or not re.search(r"[<>&|!≥≤≠]|\b(and|or|not)\b", text):
            return written
    return reduce(np.logical_and, (_condition(space, part) for part in text.split(",")))


def _labelled(space: Any, label: str) -> Mask:
    chosen = np.zeros(space.size, dtype=bool)
    chosen[space.sets[label]] = True
    return chosen


def _condition(space: StateSpace, text: str) -> Mask:
    name, equals, value = (piece.strip() for piece in text.partition("="))
    if equals and name in space.variables:  # a value may be any text, such as on-hold
        wanted = (value, _literal(value))
        found = np.array([item in wanted for item in space.column(name).tolist()])
        if found.any():
            return found
    python = _SIGN.sub(lambda sign: sign[1] or _IN_PYTHON[sign[2]], text).strip()
    try:
        with np.errstate(divide="raise", invalid="raise"):
            return _truth(space, ast.parse(python, mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, KeyError, TypeError, ArithmeticError, RecursionError):
        raise InputError(
            f"Cannot read the goal {text.strip()!r:.80}. Compare numbers and variables "
            f"({', '.join(space.variables)}) with =, !=, <, <=, > or >=, and join conditions "
            "with &, | and !. Sums and products are allowed, and division by what is never 0."
        ) from None


def _literal(text: str) -> Any:
    with suppress(ValueError, ZeroDivisionError):
        if "e" in text.lower():  # as a fraction, a long exponent would fill the memory
            return float(text)
        number = Fraction(text.replace("−", "-").removesuffix("%")) / (100 if "%" in text else 1)
        return number if "/" in text or number.denominator == 1 else float(number)
    return _WORDS.get(text.lower(), text.strip("\"'"))


def _truth(space: StateSpace, node: ast.expr) -> Mask:
    match node:
        case ast.BoolOp(op, values):
            return reduce(_OPERATORS[type(op)], (_truth(space, value) for value in values))
        case ast.UnaryOp(ast.Not(), operand):
            return np.logical_not(_truth(space, operand))
        case ast.Compare(left, ops, others):
            sides = [_value(space, left)]
            sides += [_value(space, other, words=sides[0]) for other in others]
            pairs = zip(ops, sides, sides[1:], strict=False)
            return reduce(np.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in pairs))
        case ast.Name(label) | ast.Constant(str(label)) if label in getattr(space, "sets", {}):
            return _labelled(space, label)
    flags = _value(space, node)
    if not np.isin(flags, (0, 1)).all():
        raise TypeError("not a condition")
    return flags == 1


def _value(space: StateSpace, node: ast.expr, words: object = None) -> Any:
    """A bare word is text if it is compared with `words`, a variable that holds text."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name) if name not in space.variables and name.lower() in _WORDS:
            return _WORDS[name.lower()]
        case ast.Name(name):
            is_word = name not in space.variables and np.asarray(words).dtype.kind in "OU"
            return name if is_word and words is not None else space.column(name)
        case ast.BinOp(left, op, right):
            a, b = (np.asarray(_value(space, side), dtype=float) for side in (left, right))
            return _OPERATORS[type(op)](a, b)
        case ast.UnaryOp(ast.USub(), operand):
            return -_value(space, operand)
    raise TypeError("not a value")
