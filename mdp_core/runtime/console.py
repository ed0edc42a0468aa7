"""Text for a console that lacks some symbols, as Windows' cp1252 lacks ≥ and λ."""

import codecs
import functools
import sys
import unicodedata
from collections.abc import Callable
from typing import Any, TypeVar

SPELL = "structmdp.spell"
"""An `errors=` handler that spells out what an encoding lacks."""

_SIGNS = {
    "≥": ">=", "≤": "<=", "≠": "!=", "−": "-", "–": "-", "—": "-", "±": "+/-", "×": "x", "·": "*",
    "∞": "inf", "⇒": "=>", "⇐": "<=", "→": "->", "′": "'", "’": "'", "\N{COMBINING MACRON}": "-bar",
    "♮": "-natural", "≈": "~", "∓": "-/+",
}  # fmt: skip

_Class = TypeVar("_Class", bound=type)


def _spelled(symbol: str) -> str:
    if symbol in _SIGNS:
        return _SIGNS[symbol]
    if (parts := unicodedata.normalize("NFKD", symbol)) != symbol:  # ₁, ᾱ, ²
        raised = unicodedata.decomposition(symbol).startswith("<super>")
        return "^" * raised + "".join(map(_spelled, parts))
    name = unicodedata.name(symbol, "").replace("LAMDA", "LAMBDA").split()
    if name[:1] == ["GREEK"] and "LETTER" in name:
        return name[-1].title() if "CAPITAL" in name else name[-1].lower()
    return symbol.encode("ascii", "backslashreplace").decode()


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL, _spell)


def for_console(text: str) -> str:
    """The text with the symbols that standard output cannot take spelled out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL).decode(encoding)


def printable(kind: _Class) -> _Class:
    """Decorate a class whose text may hold symbols, so that `print` works on any console."""

    def spelling(method: Callable[[Any], str]) -> Callable[[Any], str]:
        return functools.wraps(method)(lambda self: for_console(method(self)))

    for name in {"__str__", "__repr__"} & vars(kind).keys():
        setattr(kind, name, spelling(vars(kind)[name]))
    return kind
