"""Model parameters, from the command line or from a JSON or TOML file."""

import json
import math
import re
import tomllib
from typing import Any

from mdp_core.io.input_files import PathLike, open_text, readable
from mdp_core.io.number_syntax import fold, parse_number
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number

_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf}
_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[][(),;]|[^][(),;]+)""")
_CLOSING = {"[": "]", "(": ")"}
_MAX_DEPTH = 20


def parse_value(text: str) -> Any:
    """Read the VALUE of `--set NAME=VALUE`.

    Numbers (`3`, `0.7`, `1/3`, `70%`), `true`, `false` and `none` are themselves, and other words
    are text. Commas make a list; brackets or semicolons make a list of lists.
    """
    text = fold(text)
    if not text:
        raise InputError("The value is empty. Write NAME=VALUE.")
    if text.startswith("{"):
        return _clean(_load_json(text, f"The value {text!r}"), "the value")
    tokens = [token.strip() for token in _TOKEN.findall(text)][::-1]
    return _sequence(tokens, None, text, 0)


def _sequence(tokens: list[str], closing: str | None, text: str, depth: int) -> object:
    """Consume items up to the `closing` bracket, or to the end."""
    rows: list[list[Any]] = [[]]
    is_list, awaits_item = closing is not None, True
    while (token := tokens.pop() if tokens else None) != closing:
        if token is None or token in "])" or depth > _MAX_DEPTH:
            raise InputError(f"The brackets in {text!r} do not match.")
        if awaits_item == (token in ",;"):
            raise InputError(f"Cannot read {text!r}: put one comma between each two items.")
        awaits_item = token in ",;"
        is_list |= awaits_item
        if token == ";":
            rows.append([])
        elif token in _CLOSING:
            rows[-1].append(_sequence(tokens, _CLOSING[token], text, depth + 1))
        elif token != ",":
            rows[-1].append(_scalar(token))
    if len(rows) > 1:
        return [row for row in rows if row]
    return rows[0] if is_list else rows[0][0]


def _scalar(token: str) -> Number | str | None:
    if len(token) > 1 and token[0] == token[-1] and token[0] in "\"'":
        return token[1:-1]
    if token.lower() == "nan":
        raise InputError("The value nan is not a number.")
    return _WORDS.get(token.lower(), _number_or_text(token))


def _number_or_text(text: str) -> Number | str:
    number = parse_number(text)
    if number is None or re.match(r"0\d", text):
        return text
    if abs(number) > 1e308:
        raise InputError(f"The number {text} is too large for floating point.")
    if number.denominator == 1 and abs(number) < 2**53:
        return int(number)
    return number if "/" in text else float(number)


def read_params(path: PathLike) -> dict[str, Any]:
    """Read a JSON or TOML file of named parameters. Quoted numbers, such as "1/3", are numbers."""
    file = readable(path)
    with open_text(file) as stream:
        text = stream.read().replace("\xa0", " ")
    text = re.sub(r"(?m)^[ \t]*(```|//).*$", "", text)  # blanked, so that lines keep their numbers
    if not text.strip():
        raise InputError(f"{file} is an empty file.")
    suffix = file.suffix.lower()
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    try:
        params = _load_json(text, str(file)) if is_json else tomllib.loads(text)
        if not isinstance(params, dict):
            raise InputError(f'{file} must name its parameters, as in {{"success": 0.7}}.')
        return {name.strip(): _clean(value, f"{file}: {name}") for name, value in params.items()}
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{file} is not valid TOML: {error}. Write lines such as success = [0.6, 0.8], "
            "with decimal points, and text in straight quotes."
        ) from None
    except RecursionError:
        raise InputError(f"{file} nests its lists too deeply.") from None


def _load_json(text: str, source: str) -> object:
    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        found: dict[str, Any] = {}
        for name, value in pairs:
            if name in found:
                raise InputError(f"{source} gives {name!r} twice. Keep one.")
            found[name] = value
        return found

    # Strings are matched first, so that only a comma outside them is dropped.
    text = re.sub(r'("(?:[^"\\\n]|\\.)*")|,(?=\s*[]}])', lambda match: match[1] or " ", text)
    try:
        return json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg}). "
            "Names and text take straight double quotes, and numbers a decimal point."
        ) from None


def _clean(value: object, place: str) -> object:
    if isinstance(value, dict):
        return {name: _clean(item, f"{place}.{name}") for name, item in value.items()}
    if isinstance(value, list):
        if None in value:
            raise InputError(f"{place}[{value.index(None)}] is null. Give it a value.")
        return [_clean(item, f"{place}[{i}]") for i, item in enumerate(value)]
    if isinstance(value, str):
        if re.fullmatch(r"\s*-?\d+,\d+\s*", value):
            raise InputError(
                f"{place} is {value!r}: a list, or a decimal comma? "
                "Write a list in brackets, and a number with a decimal point."
            )
        return _number_or_text(value)
    if isinstance(value, float):
        if math.isnan(value):
            raise InputError(f"{place} is not a number (nan).")
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value
