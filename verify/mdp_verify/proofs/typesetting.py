"""A certificate's expressions as TeX. A user's names and labels stay text."""

from __future__ import annotations

import ast
import re
import unicodedata
from typing import Any

import sympy

_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "sigma",
    "tau",
    "upsilon",
    "phi",
    "chi",
    "psi",
    "omega",
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Phi",
    "Psi",
    "Omega",
]
_RELATIONS = {ast.GtE: r"\ge", ast.Gt: ">", ast.LtE: r"\le", ast.Lt: "<", ast.Eq: "="}
_NAMED_IN_FULL = 2  # state variables up to which each keeps its name


def escaped(text: str) -> str:
    """Safe in TeX's text mode and in Markdown. What is not is given by its code point."""
    return re.sub(
        r"[^A-Za-z0-9 .,:;+()=/'?-]",
        lambda m: (
            "\\" + m[0]
            if m[0] in "_#%&{}"
            else {"[": "(", "]": ")"}.get(m[0], f"U+{ord(m[0]):04X}")
        ),
        text,
    )


def _word(word: str) -> str:
    if len(word) == 1 and not word.isascii():
        found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))
        if found:
            letter = found[2].lower().replace("lamda", "lambda")
            word = letter if found[1] == "SMALL" else letter.title()
    if word in _GREEK:
        return f"\\{word}"
    plain = len(word) == 1 and word.isascii() and word.isalnum()
    return (
        word if plain or (word.isdecimal() and word.isascii()) else rf"\textit{{{escaped(word)}}}"
    )


class Formulas:
    def __init__(self, model: dict[str, Any]):
        self.functions, variables = model["functions"], model["variables"]
        long = len(variables) > _NAMED_IN_FULL and max(map(len, variables)) > 2
        self.short = {name: f"x_{{{k}}}" for k, name in enumerate(variables, 1) if long}

    def name(self, name: str, *, full: bool = False) -> str:
        if name in self.short and not full:
            return self.short[name]
        stem, *indices = re.split(r"\]?\[", name.removesuffix("]"))
        prime = "'" * (len(stem) - len(stem.rstrip("_")))
        if match := re.fullmatch(r"(.*?[^\d_])_?(\d+)", stem := stem.rstrip("_")):
            stem, indices = match[1], [match[2], *indices]
        below = ",".join(_word(index.strip("'")) for index in indices)
        return _word(stem) + prime + f"_{{{below}}}" * bool(below)

    def tex(self, text: str) -> str:
        return self._tex(ast.parse(text, mode="eval").body)

    def _tex(self, node: Any, bound: dict[str, Any] | None = None) -> str:
        def part(node: Any, *loose: type) -> str:
            node = (bound or {}).get(getattr(node, "id", ""), node)
            text = self._tex(node, bound if node not in (bound or {}).values() else None)
            return f"({text})" if isinstance(getattr(node, "op", None), loose) else text

        sums = ast.Add, ast.Sub
        match node:
            case ast.Constant(value):
                return str(value)
            case ast.Name() | ast.Subscript():
                return self.name(ast.unparse(node))
            case ast.UnaryOp(ast.USub(), operand):
                return f"-{part(operand, *sums)}"
            case ast.BinOp(left, ast.Add(), right):
                return f"{part(left)} + {part(right, ast.USub)}"
            case ast.BinOp(left, ast.Sub(), right):
                return f"{part(left)} - {part(right, *sums, ast.USub)}"
            case ast.BinOp(left, ast.Mult(), right):
                a, b = part(left, *sums), part(right, *sums, ast.USub)
                dot = (
                    b[0].isdigit()
                    or b.startswith(r"\tfrac")
                    or (a[-1] == "}" and b.startswith(r"\textit"))
                )
                return rf"{a} \cdot {b}" if dot else rf"{a}\,{b}"
            case ast.BinOp(ast.UnaryOp(ast.USub(), left), ast.Div(), right):
                return rf"-\tfrac{{{part(left)}}}{{{part(right)}}}"
            case ast.BinOp(left, ast.Div(), right):
                return rf"\tfrac{{{part(left)}}}{{{part(right)}}}"
            case ast.BinOp(left, ast.Pow(), right):
                return f"{{{part(left, ast.operator, ast.USub)}}}^{{{part(right)}}}"
            case ast.Compare(left, ops, rest):
                sides = (
                    f" {_RELATIONS[type(op)]} {part(x)}" for op, x in zip(ops, rest, strict=True)
                )
                return part(left) + "".join(sides)
            case ast.Call(ast.Name(name), arguments):
                if formula := self.functions.get(name, {}).get("formula"):
                    return self._tex(ast.parse(formula, mode="eval").body, {"t": arguments[0]})
                return f"{self.name(name)}({self.joined(map(part, arguments))})"
        raise ValueError(f"{ast.unparse(node)} cannot be typeset")

    @staticmethod
    def joined(parts: Any) -> str:
        return ", ".join(parts)

    def factored(self, text: str) -> str:
        """The same expression as a product, with 1 − p and not p − 1."""
        atoms: dict[str, Any] = {}

        def read(node: Any) -> Any:
            match node:
                case ast.Constant(value):
                    return sympy.Integer(value)
                case ast.UnaryOp(ast.USub(), operand):
                    return -read(operand)
                case ast.BinOp(left, op, right):
                    a, b = read(left), read(right)
                    return {ast.Add: a + b, ast.Sub: a - b, ast.Mult: a * b}.get(type(op), a / b)
            name = ast.unparse(node)
            return atoms.setdefault(name, sympy.Symbol(name))

        scale, factors = sympy.factor_list(read(ast.parse(text, mode="eval").body))
        if sum(power for _, power in factors) < 2:
            return text
        texts = []
        for factor, power in factors:
            constant, rest = factor.as_coeff_Add()
            if constant < 0 and rest.is_Symbol:
                scale, factor = scale * (-1) ** power, f"{-constant} - {rest}"
            texts.append(f"({factor})" + f"**{power}" * (power != 1))
        return "*".join([str(scale)] * (scale != 1) + sorted(texts, key=lambda t: " " in t))
