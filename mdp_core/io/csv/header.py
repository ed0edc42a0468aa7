"""Finding the header of a CSV model, and what each of its columns means."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TextIO

from mdp_core.io.number_syntax import fold
from mdp_core.io.result_tables import unguard
from mdp_core.runtime.errors import InputError

HEADER = "state,action,next_state,probability,cost"
_SEARCHED_LINES = 100
_DELIMITERS = ",;\t| "

_SPELLINGS = {
    "next_state": "nextstate next to tostate statenext stateto s' s′ sprime snext nexts s2 state' "
    "newstate successor successorstate target targetstate destination dest dst",
    "state": "state s from fromstate statefrom current currentstate source sourcestate src s1",
    "action": "action a act decision control choice",
    "probability": "probability p pr prob proba transitionprobability transitionprob",
    "cost": "cost c",
    "reward": "reward r payoff",
    "initial_probability": "initialprobability",
    "uniformisation_rate": "uniformisationrate uniformizationrate",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_HAS_PARTS = ("state", "next_state", "cost", "reward")


class Column(NamedTuple):
    position: int
    title: str
    role: str
    part: str | None  # the `age` of `state.age`


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    width: int
    columns: tuple[Column, ...]

    def plain(self, role: str) -> Column | None:
        return next((c for c in self.columns if c.role == role and c.part is None), None)

    def parts(self, role: str) -> dict[str, Column]:
        return {c.part: c for c in self.columns if c.role == role and c.part is not None}

    @property
    def roles(self) -> set[str]:
        return {column.role for column in self.columns}


def find_header(stream: TextIO, file: str) -> Header:
    """The first line that names the columns; titles and notes may stand above it."""
    best, is_blank = Header(0, ",", 0, ()), True
    for number, line in enumerate(islice(stream, _SEARCHED_LINES), start=1):
        is_blank &= not line.strip()
        for delimiter in _DELIMITERS:
            header = _parse(line[:100_000], number, delimiter)
            # Any sentence splits at spaces, so there every word must name a column.
            if delimiter == " " and len(header.columns) < header.width:
                continue
            if not _missing(header):
                return _checked(header, f"{file}, line {number}")
            if len(header.roles) > len(best.roles):
                best = header
    if is_blank:
        raise InputError(f"{file} is an empty file.")
    if len(best.roles) < 2:
        raise InputError(
            f"{file} has no header, or none in words that are known. Put this line above the rows: "
            f"{HEADER}"
        )
    raise InputError(
        f"{file}, line {best.line}: missing column {' and '.join(_missing(best))}. "
        f"The header needs {HEADER} (or reward)."
    )


def _parse(line: str, number: int, delimiter: str) -> Header:
    titles = next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    columns = [
        Column(position, title.strip(), *meaning)
        for position, title in enumerate(titles)
        if (meaning := _meaning(title))
    ]
    # Beside a `state` column, one called `source` or `s` is the user's own note.
    spelt_out = {c.role for c in columns if _letters(c.title) == _letters(c.role)}
    kept = [
        c
        for c in columns
        if c.part or c.role not in spelt_out or _letters(c.title).startswith(_letters(c.role))
    ]
    return Header(number, delimiter, len(titles), tuple(_matched(kept)))


def _matched(columns: list[Column]) -> Iterator[Column]:
    """`Next State.Wear` is the next value of `state.wear`, if no variable is spelt just so."""
    variables = [c.part for c in columns if c.role == "state" and c.part]
    for column in columns:
        own = column.role == "next_state" and column.part
        alike = [name for name in variables if own and _letters(name) == _letters(own)]
        yield column._replace(part=alike[0]) if len(alike) == 1 else column


def _letters(title: str) -> str:
    return re.sub(r"[\s_.\-#\ufeff]", "", title).casefold().replace("’", "'")


def _role(title: str) -> str | None:
    word = _letters(title)
    return _ROLES.get(word) or _ROLES.get(re.sub(r"(?<=\w{3})(s|id|name|label|%)$", "", word))


def _meaning(title: str) -> tuple[str, str | None] | None:
    title = unicodedata.normalize("NFC", unguard(fold(title)))
    if len(title) > 200:
        return None
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", title)  # a unit, as in "cost (EUR)"
    head, dot, part = bare.partition(".")
    if dot and part.strip() and _letters(bare) not in _ROLES and _role(head) in _HAS_PARTS:
        return str(_role(head)), part.strip()
    if role := _role(bare):
        return role, None
    # Dropping `cost_energy` as an unknown column would silently change the model.
    match = re.fullmatch(r"(?i)(next[ _]?state|state|cost|reward)s?[ _:]+(.+)", bare)
    if match:
        return str(_role(match[1])), match[2]
    match = re.fullmatch(r"(?i)(.+?)[ _]+(cost|reward)s?", bare)
    return (match[2].lower(), match[1]) if match else None


def _missing(header: Header) -> list[str]:
    found = header.roles | ({"cost"} if "reward" in header.roles else set())
    return [role for role in HEADER.split(",") if role not in found]


def _checked(header: Header, place: str) -> Header:
    seen: dict[tuple[str, str | None], Column] = {}
    for column in header.columns:
        first = seen.setdefault((column.role, column.part), column)
        if first is not column:
            raise InputError(
                f"{place}: columns {first.title!r} and {column.title!r} both give the "
                f"{column.role}. Remove one, or name the parts, as in cost.age and cost.energy."
            )
    if {"cost", "reward"} <= header.roles:
        raise InputError(f"{place}: there are both cost and reward columns. Keep one kind.")
    for role in ("cost", "reward"):
        if header.plain(role) and (parts := header.parts(role)):
            raise InputError(
                f"{place}: is {role!r} the total, or paid on top of "
                f"{next(iter(parts.values())).title!r}? Remove it, or name it, as in {role}.other."
            )
    if header.plain("state") and header.plain("next_state"):
        return header
    variables, successors = header.parts("state"), header.parts("next_state")
    for role, has, needs in (
        ("next_state", successors, variables),
        ("state", variables, successors),
    ):
        if absent := [name for name in needs if name not in has]:
            raise InputError(f"{place}: missing column {role}.{absent[0]}.")
    return header
