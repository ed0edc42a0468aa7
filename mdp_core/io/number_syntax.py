"""Numbers as people type them: decimals, fractions, percentages, with either decimal mark."""

import re
import unicodedata
from decimal import Decimal
from fractions import Fraction

ROUNDING = 1e-12  # by which a row of floats, written in full, may miss a sum of 1
_DIGITS = r"\d{1,100000}"  # tuned: 0.999 to the power 30,000; longer ones take seconds to reduce
_DECIMAL = rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][+-]?\d{{1,3}})?"
_NUMBER = re.compile(rf"([+-]?{_DECIMAL})(?: */ *({_DECIMAL}))? *(%?)", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:([, '’])\d{3})(?:\1\d{3})*(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:([. '’])\d{3})(?:\1\d{3})*(?:,\d*)?"),
}
_LONE_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Compatibility folding would read 10² as 102 and 1½ as 11/2, so only these are folded.
_FOLD = {ord("−"): "-", ord("–"): "-"} | {
    code: unicodedata.normalize("NFKC", chr(code))
    for code in (0xA0, 0x2009, 0x202F, 0x3000, *range(0xFF01, 0xFF5F))
}


def fold(text: str) -> str:
    """Replace typographic minus signs, spaces and full-width characters by plain ones."""
    return text.translate(_FOLD).strip()


def is_ambiguous(text: str) -> bool:
    """Whether the one mark in `text` could be a decimal mark or group thousands, as in 1,234."""
    return _LONE_MARK.fullmatch(fold(text)) is not None


def parse_number(text: str, decimal: str = ".") -> Fraction | None:
    """The exact value of `text`, or None if it is not a finite number with that decimal mark."""
    text = fold(text)
    if grouped := _GROUPED[decimal].fullmatch(text):
        if is_ambiguous(text):
            return None
        text = text.replace(grouped[1], "")
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    match = _NUMBER.fullmatch(text)
    if match is None:
        return None
    # Through Decimal, because int() refuses over 4,300 digits.
    divisor = Fraction(Decimal(match[2] or 1)) * (100 if match[3] else 1)
    return Fraction(Decimal(match[1])) / divisor if divisor else None
