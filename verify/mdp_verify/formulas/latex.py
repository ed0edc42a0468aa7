"""A formula as LaTeX, in which users' names and labels stay text."""

import ast
import re
from collections.abc import Iterable

import sympy

from mdp_core.runtime.latex import in_math, variables


def latex(expression: sympy.Basic, beside: Iterable[sympy.Basic] = ()) -> str:
    """For math mode, with amsmath. Left to itself, sympy reads `critical` as an accented word.

    No name is written like another that occurs in the expressions `beside` it.
    """
    symbols = expression.atoms(sympy.Symbol)
    every = symbols.union(*(own.atoms(sympy.Symbol) for own in beside))
    names = variables({symbol.name for symbol in every if _is_name(symbol.name)})
    written = {symbol: names.get(symbol.name) or _label(symbol.name) for symbol in symbols}
    words = sum(r"\text" in names.get(s.name, "") for s in symbols)  # two would read as one
    times = "dot" if words > 1 else r" \, "
    return str(sympy.latex(expression, symbol_names=written, mul_symbol=times))


def _is_name(text: str) -> bool:
    """Of a parameter, of one of its entries or of a state variable; not the repr of a label."""
    return text.partition("[")[0].isidentifier() and text not in ("True", "False", "None")


def _label(shown: str) -> str:
    """Words lose their quotes. Other strings keep them, lest `'1'` be taken for 1."""
    if shown[0] in "'\"":
        text = ast.literal_eval(shown)
        words = re.fullmatch(r"(?!(True|False|None)$)[A-Za-z][\w -]*(?<! )", text)
        shown = text if words else f"'{text}'"
    return in_math(shown, "textsf")
