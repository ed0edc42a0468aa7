"""A certificate's expressions as TeX. A user's names and labels stay text."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache
from string import ascii_lowercase
from typing import Any

import sympy

from mdp_core.runtime.latex import in_text, variable, variables
from mdp_core.symbolic.expressions import OPERATORS
from mdp_verify.proofs.certificate_format import ModelData
from mdp_verify.proofs.checker.arithmetic import BEST, STEPS
from mdp_verify.proofs.labels import AFTER, NUMBER

_RELATIONS = {
    ast.GtE: r"\ge",
    ast.Gt: ">",
    ast.LtE: r"\le",
    ast.Lt: "<",
    ast.Eq: "=",
    ast.In: r"\in",
}
_LONGEST_STATE = 8  # tuned: letters in all the variables' names, beyond which they are numbered
VALUE, INDEX = "__V", "__k"  # the proof's own, whatever the model's names are
_OWN_SYMBOLS = (
    *"VQTDLCRG", r"\gamma", r"\Delta", *(f"{x}_{{{k}}}" for x in "LTQ" for k in range(1, 100))
)  # fmt: skip


class Typesetter:
    def __init__(self, model: ModelData):
        self.functions, state = model["functions"], model["variables"]
        quantity, draw = (str(model.get(key) or "") for key in ("quantity", "draw"))
        names = {*state, *model["symbols"], *self.functions}
        used = {variable(name).lstrip("{")[0] for name in names}

        def unused(letters: str) -> str:
            free = (x for x in letters + ascii_lowercase if x not in used)
            used.add(letter := next(free, letters[0]))
            return letter

        self.state, self.action, index = map(unused, ("xszy", "aubv", "kjimnl"))
        self.option = unused("uvb")
        long = len(state) > 1 and sum(map(len, state)) > _LONGEST_STATE
        self.short = {name: f"{self.state}_{{{k}}}" for k, name in enumerate(state, 1) if long}
        own = {VALUE: "V", INDEX: index} | {name: unused("ijmnl") for name in STEPS}
        own |= {AFTER: r"\operatorname{after}", NUMBER: r"\operatorname{number}"}
        if quantity:
            own[quantity] = self.action
            own |= {name: f"{self.action}_{{{j}}}" for j, name in enumerate(BEST, 1)}
        if draw:
            self.short[draw] = unused("dw")
        taken = [*_OWN_SYMBOLS, *self.short.values(), *own.values(), self.state, self.action]
        self.names = own | variables(names, [*taken, self.option])

    @contextmanager
    def in_full(self) -> Iterator[None]:
        """Within it, no name is shortened."""
        short, self.short = self.short, {}
        yield
        self.short = short

    def name(self, name: str, *, full: bool = False) -> str:
        if name in self.short and not full:
            return self.short[name]
        return self.names.get(name) or variable(name)

    def tex(self, text: str) -> str:
        return self._tex(ast.parse(text, mode="eval").body)

    def _tex(self, node: ast.expr) -> str:
        def part(node: ast.expr, *loose: type) -> str:
            text = self._tex(node)
            return f"({text})" if isinstance(getattr(node, "op", None), loose) else text

        sums = ast.Add, ast.Sub
        match node:
            case ast.Constant(str() | bool() | None as label):
                return rf"\textsf{{{in_text(str(label))}}}"
            case ast.Constant(value):
                return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", str(value))
            case ast.List(entries):
                return rf"\{{{', '.join(map(part, entries))}\}}"
            case ast.Name() | ast.Subscript():
                return self.name(ast.unparse(node))
            case ast.UnaryOp(ast.USub(), operand):
                return f"-{part(operand, *sums)}"
            case ast.BinOp(left, ast.Add(), right):
                return f"{part(left)} + {part(right, ast.USub)}"
            case ast.BinOp(left, ast.Sub(), right):
                return f"{part(left)} - {part(right, *sums, ast.USub)}"
            case ast.BinOp(left, ast.Mult(), right):
                a, b = part(left, *sums, ast.Mod), part(right, *sums, ast.Mod, ast.USub)
                dot = (
                    b.lstrip("{")[0].isdigit()
                    or b.startswith(r"\tfrac")
                    or (a[-1] == "}" and b.lstrip("{").startswith(r"\textit"))
                )
                return rf"{a} \cdot {b}" if dot else rf"{a}\,{b}"
            case ast.BinOp(ast.UnaryOp(ast.USub(), left), ast.Div(), right):
                return rf"-\tfrac{{{part(left)}}}{{{part(right)}}}"
            case ast.BinOp(left, ast.Div(), right):
                return rf"\tfrac{{{part(left)}}}{{{part(right)}}}"
            case ast.BinOp(left, ast.Mod(), right):
                return rf"{part(left, *sums, ast.USub)} \bmod {part(right)}"
            case ast.BinOp(left, ast.Pow(), right):
                return f"{{{part(left, ast.operator, ast.USub)}}}^{{{part(right)}}}"
            case ast.Compare(left, ops, rest):
                sides = (
                    f" {_RELATIONS[type(op)]} {part(x)}" for op, x in zip(ops, rest, strict=True)
                )
                return part(left) + "".join(sides)
            case ast.Call(ast.Name(name), arguments):
                if name in self.functions and (formula := self.functions[name]["formula"]):
                    power = ast.parse(formula, mode="eval").body  # a parameter may be called t too
                    setattr(power, "left" if formula.startswith("t") else "right", arguments[0])
                    return self._tex(power)
                function = f"\\{name}" if name in ("min", "max") else self.name(name)
                return f"{function}({', '.join(map(part, arguments))})"
        raise ValueError(f"{ast.unparse(node)} cannot be typeset")


def added(terms: Iterable[str]) -> str:
    return " + ".join(terms).replace(" + -", " - ")


def _read(text: str) -> sympy.Expr:
    """As sympy's expression, in which a call or an entry of a list is one symbol."""

    def read(node: ast.expr) -> sympy.Expr:
        match node:
            case ast.Constant(value):
                return sympy.Integer(value)
            case ast.UnaryOp(ast.USub(), operand):
                return -read(operand)
            case ast.BinOp(left, op, right) if not isinstance(op, ast.Mod):
                return OPERATORS[type(op)](read(left), read(right))
            case ast.Compare(left, [op], [right]):
                return (read(left) - read(right)) * (1 if isinstance(op, ast.GtE | ast.Gt) else -1)
        text = ast.unparse(node)
        return sympy.Symbol(f"({text})" if isinstance(node, ast.BinOp) else text)

    return read(ast.parse(text, mode="eval").body)


_factor_list = lru_cache(maxsize=1024)(lambda text: sympy.factor_list(_read(text)))


def content(text: str) -> Fraction:
    """The positive number that can be taken out of it."""
    return abs(Fraction(str(_factor_list(text)[0])))


def factored(text: str, nonnegative: Callable[[str], bool] | None = None) -> str:
    """The same expression as a product, with 1 − p and not p − 1; and with each factor the way
    round in which it is known to be `nonnegative`."""
    scale, factors = _factor_list(text)
    known, open_ = [], []
    for factor, power in factors:
        if nonnegative and nonnegative(_summed(factor)):
            known.append((factor, power))
        elif nonnegative and nonnegative(_summed(-factor)):
            scale *= (-1) ** power
            known.append((-factor, power))
        elif factor.as_coeff_Add()[0] < 0 and (scale < 0 or len(factors) > 1):
            scale *= (-1) ** power
            open_.append((-factor, power))
        else:
            open_.append((factor, power))
    texts = []
    for factor, power in [*open_, *known]:
        if scale < 0 and power % 2 and factor.is_Add:
            scale, factor = -scale, -factor
        texts.append(f"({_summed(factor)})" + f"**{power}" * (power != 1))
    parts = [str(abs(scale))] * (abs(scale) != 1 or not texts)
    parts += sorted(texts, key=lambda t: " " in t)
    return ast.unparse(ast.parse("-" * bool(scale < 0) + "*".join(parts), mode="eval"))


def _summed(expression: sympy.Expr) -> str:
    terms = sorted(expression.as_ordered_terms(), key=lambda t: t.could_extract_minus_sign())
    return " + ".join(map(str, terms)).replace("+ -", "- ")


def with_min_and_max(tree: Any, whole: set[str]) -> Any:
    """The tree of rows, less each fork that only chooses the greater or less of two next states."""
    if tree is None or "if" not in tree:
        return tree
    then, otherwise = (with_min_and_max(tree[side], whole) for side in ("then", "else"))
    test = _read(tree["if"])

    def joined(a: Any, b: Any, coordinate: bool = False) -> object:
        if a == b:
            return a
        if isinstance(a, dict) and isinstance(b, dict) and a.keys() == b.keys():
            return {key: joined(a[key], b[key]) for key in a}
        if isinstance(a, list) and isinstance(b, list) and len(a) == len(b):
            inner = all(isinstance(x, str) for x in a)
            return [joined(x, y, inner) for x, y in zip(a, b, strict=True)]
        if coordinate and {str(name) for name in test.free_symbols} <= whole:
            for name, gap in (("max", _read(a) - _read(b)), ("min", _read(b) - _read(a))):
                if gap - test in (0, 1):  # so the test holds where gap > 0, and fails where gap < 0
                    return f"{name}({b}, {a})"
        raise LookupError

    try:
        return joined(then, otherwise)
    except LookupError:
        return {"if": tree["if"], "then": then, "else": otherwise}
