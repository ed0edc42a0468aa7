"""The T, O and R of a file in Cassandra's format. Entries keep their wildcards until they are
read, so a table takes no more memory than its text."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import count, product
from typing import NamedTuple

from mdp_core.io.cassandra.syntax import FileStatement, Names, Word

Row = dict[int, Fraction]  # without its zeros
Pattern = tuple[int | None, ...]  # None stands for all
_ZERO, _ONE = Fraction(0), Fraction(1)


class _Entry(NamedTuple):
    order: int
    value: Fraction
    word: Word


class WildcardTable:
    """Numbers by `axes`, of which the last runs along a row. Of two entries, the later counts."""

    def __init__(self, keyword: str, axes: Sequence[Names], start: Row | None = None):
        """`start` is what `reset` means."""
        self.keyword, self.axes, self._start = keyword, axes, start
        self._rows: dict[Pattern, dict[int | None, _Entry]] = {}
        self._order = count()
        self._number = Word.number if keyword == "R" else Word.probability

    def read(self, statement: FileStatement) -> None:
        """One number, a row or a matrix, as the entry names all axes, or all but one or two."""
        named, body = self._split(statement)
        pattern = tuple(axis.index(word) for axis, word in zip(self.axes, named, strict=False))
        free, head = self.axes[len(named) :], " : ".join(word.text for word in named)
        word = body[0].text.lower() if len(body) == 1 else ""
        if free and word in ("uniform", "identity", "reset"):
            self._read_word(word, body[0], (*pattern, None)[: len(self.axes) - 1])
            return
        values = [self._number(word) for word in body]
        width = self.axes[-1].size if free else 1
        height = free[0].size if len(free) == 2 else 1
        if len(values) != width * height:
            each = " and ".join(axis.kind for axis in free)
            wanted = f"{width * height:,} numbers, one for each {each}" if free else "one number"
            raise (*body[width * height :], statement.keyword)[0].error(
                f"`{self.keyword}: {head}` takes {wanted}, and has {len(values):,}. Add or remove "
                f"numbers, or name more or fewer of `{self._form}`."
            )
        if not free:
            self._write(pattern[:-1], {pattern[-1]: values[0]}, body[0])
            return
        for k in range(height):
            row = {j: x for j, x in enumerate(values[k * width : (k + 1) * width]) if x}
            self._write_row((*pattern, k)[: len(self.axes) - 1], row, body[k * width])

    @property
    def _form(self) -> str:
        return f"{self.keyword}: {' : '.join(axis.kind for axis in self.axes)}"

    def _split(self, statement: FileStatement) -> tuple[list[Word], list[Word]]:
        """The words between colons, and those after them."""
        words, end = statement.words, 1
        while end < len(words) and words[end].text == ":":
            end += 2
        named, fewest = words[:end:2], len(self.axes) - 2
        if end > len(words) or not fewest <= len(named) <= len(self.axes):
            raise statement.keyword.error(
                f"write this entry as `{self._form}` and a number; or leave out the last name for "
                "a row, or the last two for a matrix."
            )
        return named, words[end:]

    def _read_word(self, word: str, at: Word, pattern: Pattern) -> None:
        rows, columns = self.axes[-2:]
        if self.keyword == "R":
            raise at.error(f"`{word}` is for probabilities. Give the rewards as numbers.")
        if word == "uniform":
            self._write(pattern, {None: Fraction(1, columns.size)}, at)
        elif word == "reset" and self._start is not None:
            self._write_row(pattern, self._start, at)
        elif word == "identity" and rows.size == columns.size:
            for k in range(rows.size) if pattern[-1] is None else [pattern[-1]]:
                self._write_row((*pattern[:-1], k), {k: _ONE}, at)
        else:
            needs = "is for `T:`" if word == "reset" else "needs as many observations as states"
            raise at.error(f"`{word}` {needs}. Give these probabilities as numbers.")

    def _write_row(self, pattern: Pattern, row: Row, word: Word) -> None:
        self._write(pattern, dict([(None, _ZERO), *row.items()]), word)

    def _write(self, pattern: Pattern, values: Mapping[int | None, Fraction], word: Word) -> None:
        entries = self._rows.setdefault(pattern, {})
        if None in values:
            entries.clear()
        for column, value in values.items():
            entries[column] = _Entry(next(self._order), value, word)

    def _matching(self, place: Sequence[int]) -> list[dict[int | None, _Entry]]:
        patterns = product(*((k, None) for k in place))
        return [self._rows[pattern] for pattern in patterns if pattern in self._rows]

    def row(self, *place: int) -> tuple[Row, Word | None]:
        """A row, and where it was last written, if anywhere."""
        matching = self._matching(place)
        if not matching:
            return {}, None
        last = max(entry for entries in matching for entry in entries.values())
        is_filled = _latest(matching, None) != 0
        given = {column for entries in matching for column in entries if column is not None}
        columns = range(self.axes[-1].size) if is_filled else sorted(given)
        return {k: value for k in columns if (value := _latest(matching, k))}, last.word

    def width(self, *place: int) -> tuple[int, Word | None]:
        """About how many numbers a row has, without listing them; and the entry that gave them."""
        whole = [entries for entries in self._matching(place) if None in entries]
        if not whole:
            return 1, None
        entries = max(whole, key=lambda entries: entries[None])
        return self.axes[-1].size if entries[None].value else len(entries) - 1, entries[None].word

    def at(self, place: Sequence[int], columns: Sequence[int]) -> list[Fraction]:
        """Some of a row's numbers."""
        matching = self._matching(place)
        return [_latest(matching, column) for column in columns]


def _latest(matching: list[dict[int | None, _Entry]], column: int | None) -> Fraction:
    found = [entries[key] for entries in matching for key in (column, None) if key in entries]
    return max(found).value if found else _ZERO
