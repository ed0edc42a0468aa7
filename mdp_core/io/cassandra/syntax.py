"""The words of a file in Cassandra's format: its statements, their numbers and their names."""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from mdp_core.io.number_syntax import fold, parse_number
from mdp_core.runtime.errors import InputError

PREAMBLE = "discount", "values", "states", "actions", "observations", "start"
_KEYWORDS = {word.lower(): word for word in (*PREAMBLE, "T", "O", "R")}
_WORD = re.compile(r":|[^\s:]+")
_NAME = re.compile(r"[^:*,;\"]+")
_LONGEST_COUNT = 100  # digits; int() refuses over 4,300
_SHOWN = 8
_number = lru_cache(maxsize=4096)(parse_number)


class Word(NamedTuple):
    text: str
    line: int
    file: str

    @property
    def place(self) -> str:
        return f"{self.file}, line {self.line}"

    @property
    def shown(self) -> str:
        return repr(self.text if len(self.text) <= 40 else f"{self.text[:40]}…")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")

    @property
    def is_number(self) -> bool:
        return _number(self.text) is not None

    def whole(self) -> int | None:
        is_whole = self.text.isascii() and self.text.isdigit() and len(self.text) <= _LONGEST_COUNT
        return int(self.text) if is_whole else None

    def number(self) -> Fraction:
        if (value := _number(self.text)) is None:
            raise self.error(
                f"{self.shown} is not a number. Write numbers as 0.25 or -1e3, with spaces between "
                "them; a comment starts with #, and a keyword ends in a colon."
            )
        if abs(value) > sys.float_info.max:
            raise self.error(f"{self.shown} is too large for floating point. Use a larger unit.")
        return value

    def probability(self) -> Fraction:
        if (value := self.number()) < 0:
            raise self.error(f"the probability {self.shown} is negative. Give one from 0 to 1.")
        return value


class FileStatement(NamedTuple):
    """A keyword, and the words from its colon to the next keyword."""

    keyword: Word
    words: list[Word]
    variant: str = ""  # "include" or "exclude", after `start`

    def only(self, example: str) -> Word:
        if len(self.words) != 1:
            at, name = [self.keyword, *self.words[1:2]][-1], self.keyword.text
            raise at.error(f"`{name}:` takes one word, as in `{name}: {example}`. {self.found}")
        return self.words[0]

    @property
    def found(self) -> str:
        return f"It has {few([word.shown for word in self.words]) or 'nothing'}."


def few(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:_SHOWN])) + ", …" * (len(items) > _SHOWN)


def statements(lines: Iterable[str], file: str) -> Iterator[FileStatement]:
    """A keyword has a colon after it and none before it, so a state may be called T or start."""
    current: FileStatement | None = None
    words: list[Word] = []
    for number, line in enumerate(lines, 1):
        for text in _WORD.findall(fold(line.partition("#")[0])):
            if text != ":" or not _ends_in_keyword(words, current):
                words.append(Word(text, number, file))
                continue
            following = _begun(words)
            if current is not None:
                yield current
            else:
                _require_none(words)
            current, words = following, following.words
    if current is None:
        _require_none(words)
    else:
        yield current


def _ends_in_keyword(words: list[Word], current: FileStatement | None) -> bool:
    if len(words) > 1:
        return ":" not in (words[-1].text, words[-2].text)
    return bool(words) and (current is None or current.keyword.text in PREAMBLE)


def _begun(words: list[Word]) -> FileStatement:
    """The statement whose keyword ends `words`, which lose it."""
    last, variant = words.pop(), ""
    if last.text.lower() in ("include", "exclude") and words and words[-1].text.lower() == "start":
        last, variant = words.pop(), last.text.lower()
    if (keyword := _KEYWORDS.get(last.text.lower())) is None:
        raise last.error(
            f"{last.shown} is before a colon, but is no keyword. Write one of "
            f"{', '.join(_KEYWORDS.values())}; or put a colon before it, as in `T: action : state`."
        )
    return FileStatement(last._replace(text=keyword), [], variant)


def _require_none(words: list[Word]) -> None:
    if words:
        raise words[0].error(
            f"the file begins with {words[0].shown}. Begin with a keyword and its colon, as in "
            "`discount: 0.95`; a comment starts with #."
        )


@dataclass(frozen=True)
class Names:
    """The states, the actions or the observations. Those that are only counted are numbers."""

    kind: str
    size: int
    numbers: dict[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, statement: FileStatement) -> "Names":
        plural, words = statement.keyword.text, statement.words
        kind, counts = plural.removesuffix("s"), [word.whole() for word in words]
        if len(words) == 1 and counts[0]:
            return cls(kind, counts[0])
        if len(words) > 1 and counts == list(range(len(words))):
            return cls(kind, len(words))
        wrong = [word for word in words if word.is_number or not _NAME.fullmatch(word.text)]
        if wrong or not words:
            raise (*wrong, statement.keyword)[0].error(
                f"`{plural}:` takes a count, 1 or more, or names with spaces between them. A name "
                f"is not a number, and has no comma, quote or star. {statement.found}"
            )
        numbers: dict[str, int] = {}
        for k, word in enumerate(words):
            if numbers.setdefault(word.text, k) != k:
                raise word.error(f"two {plural} are called {word.shown}. Rename one.")
        return cls(kind, len(words), numbers)

    @property
    def labels(self) -> Sequence[str | int]:
        return list(self.numbers) or range(self.size)

    def index(self, word: Word) -> int | None:
        """None stands for all."""
        if word.text == "*":
            return None
        found = self.numbers.get(word.text, word.whole())
        if found is None or found >= self.size:
            named = f"{few(list(self.numbers))}; or " * bool(self.numbers)
            raise word.error(
                f"there is no {self.kind} {word.shown}. Give {named}a number from 0 to "
                f"{self.size - 1}, or * for all."
            )
        return found
