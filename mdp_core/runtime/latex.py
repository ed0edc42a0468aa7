"""Users' names and labels in LaTeX. They stay text, and those that differ look different.

The output compiles with pdflatex and no package. What its fonts lack is given by its code point.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import groupby

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_CAPITAL = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", f"{_SMALL} {_CAPITAL}".split(), strict=True))
_IN_MATH = (
    {character: "\\" + character for character in "#$%&_{}"}
    | {letter: f"\\{name}" for letter, name in _GREEK.items()}
    | {"\\": r"\backslash", "~": r"\sim", "^": r"\hat{\ }", "`": r"\grave{\ }", "*": r"\ast"}
    | {"<": r"<", ">": r">", "|": r"\vert", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "∞": r"\infty"}
    | {"×": r"\times", "±": r"\pm", "→": r"\to", "←": r"\gets", "−": "-", "°": r"{}^\circ"}
)
_IN_TEXT = {character: "\\" + character for character in "#%&_{}"} | {
    "\\": r"\textbackslash{}",
    "$": r"\(\mathdollar\)",  # `\$` takes a bitmap font, and ends a formula in Markdown
}
_OGONEK = "\u0328"  # the one Latin accent that the default fonts lack


def _is_plain(character: str) -> bool:
    """Whether it prints as itself in text mode."""
    if character.isascii():
        return character.isprintable() and character not in _IN_MATH
    parts = unicodedata.normalize("NFD", character)
    accented = character < "\u0180" and parts[0].isascii() and _OGONEK not in parts
    return accented or character in "ßæÆøØœŒłŁ"


def _plain(run: str) -> str:
    """TeX would join dashes or quotes, and merge spaces."""
    return re.sub(r"([-' ])(?=\1)", r"\1{}", run)


def _symbol(character: str) -> str:
    return _IN_MATH.get(character, rf"\langle\mathrm{{U{{+}}{ord(character):04X}}}\rangle")


def in_text(text: str) -> str:
    """For text mode. It has no dollar sign, so it may also stand in a box within a formula."""
    return "".join(
        _plain("".join(run))
        if plain
        else "".join(_IN_TEXT.get(character, rf"\({_symbol(character)}\)") for character in run)
        for plain, run in groupby(text, _is_plain)
    )


def in_math(text: str, font: str) -> str:
    """For math mode. Symbols stand outside the `font` command, where notebooks read them too."""
    return "".join(
        rf"\{font}{{{_plain(''.join(run))}}}"
        if plain
        else "".join(f"{{{_symbol(character)}}}" for character in run)
        for plain, run in groupby(text, _is_plain)
    )


def _word(word: str) -> str:
    if (word := _GREEK.get(word, word)) in _GREEK.values():
        return f"\\{word}"
    return word if re.fullmatch(r"[A-Za-z]|[0-9]+", word) else in_math(word, "textit")


def variable(name: str) -> str:
    """As a paper writes it: `mu` is Greek, `p2` and `p[2]` have a subscript, and `x_` a prime."""
    stem, *indices = re.split(r"\]?\[", name.removesuffix("]"))
    primes = "'" * (len(stem) - len(stem := stem.rstrip("_") or stem))
    if match := re.fullmatch(r"(.*?[^\d_])_?(\d+)", stem):
        stem, indices = match[1], [match[2], *indices]
    below = ",".join(_word(index.strip("'")) for index in indices)
    if not below:
        return _word(stem) + primes
    return (f"{{{_word(stem)}{primes}}}" if primes else _word(stem)) + f"_{{{below}}}"


def variables(names: Iterable[str], taken: Collection[str] = ()) -> dict[str, str]:
    """Each as `variable` writes it; or as it was typed, if it would then look like another, or
    like a symbol that is `taken`."""
    written = {name: variable(name) for name in names}
    count = Counter([*written.values(), *taken])
    return {name: own if count[own] == 1 else _as_typed(name) for name, own in written.items()}


def _as_typed(name: str) -> str:
    return rf"\underline{{{_symbol(name)}}}" if name in _GREEK else f"{{{in_math(name, 'texttt')}}}"
