"""The cells of a CSV model, gathered block by block into compact columns."""

import csv
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import count, islice
from typing import TextIO

import numpy as np

from mdp_core.io.csv.header import Column, Header
from mdp_core.io.number_syntax import fold, is_ambiguous, parse_number
from mdp_core.io.result_tables import unguard
from mdp_core.runtime.errors import InputError

Place = Callable[[int], str]
_BLOCK_ROWS = 2048
_END = "\x1f"  # joins a block's cells


def blocks(
    stream: TextIO, header: Header, file: str
) -> Iterator[tuple[np.ndarray, list[tuple[str, ...]]]]:
    """Yield the line numbers and the columns of each block of rows below the header."""
    reader = csv.reader(
        islice(stream, header.line, None), delimiter=header.delimiter, skipinitialspace=True
    )
    probability = next(c.position for c in header.columns if c.role == "probability")
    while True:
        before = reader.line_num
        try:
            rows = list(islice(reader, _BLOCK_ROWS))
        except csv.Error as error:
            raise InputError(
                f"{file}, line {header.line + reader.line_num}: {error}. "
                "Look for a quotation mark left open above that line."
            ) from None
        if not rows:
            return
        lines = header.line + before + 1 + np.arange(len(rows))
        if reader.line_num - before > len(rows):  # quoted cells span lines
            lines[1:] += np.cumsum(["".join(row).count("\n") for row in rows[:-1]], dtype=int)
        if set(map(len, rows)) != {header.width} or not all(r[probability].strip() for r in rows):
            kept = [i for i, row in enumerate(rows) if not _is_filler(row, header.width)]
            rows = [_fitted(rows[i], header, f"{file}, line {lines[i]}") for i in kept]
            lines = lines[kept]
        if rows:
            yield lines, list(zip(*rows, strict=True))


def _is_filler(row: list[str], width: int) -> bool:
    """A blank row, a comment or a code fence."""
    cells = [cell for cell in map(str.strip, row) if cell.strip("\x1a")]
    if len(cells) > 1:  # a label may start with # too
        return len(row) != width and cells[0].startswith("# ")
    return not cells or cells[0].startswith(("#", "```"))


def _fitted(row: list[str], header: Header, place: str) -> list[str]:
    needed = max(column.position for column in header.columns) + 1
    if len(row) >= needed and not "".join(row[header.width :]).strip():
        return (row + [""] * header.width)[: header.width]
    if any("\n" in cell for cell in row):
        advice = "Look for a quotation mark left open."
    elif len(row) > header.width:
        advice = f"Put quotes around a label or number that holds {header.delimiter!r}."
    else:
        advice = "Complete the row, or remove it."
    raise InputError(f"{place}: {len(row)} cells, but the header has {header.width}. {advice}")


class LabelColumn:
    """Text cells as numbers. Several columns may share one, so that they share its numbers."""

    def __init__(self) -> None:
        self._codes: defaultdict[str, int] = defaultdict(count().__next__)

    def __len__(self) -> int:
        return len(self._codes)

    def encode(self, cells: Sequence[str]) -> np.ndarray:
        return np.fromiter(map(self._codes.__getitem__, cells), np.int32, len(cells))

    def require_apart(self, file: str) -> None:
        """For a file whose code page is a guess: its no-break space may be another's letter."""
        first: dict[str, str] = {}
        for label in (raw.strip(" \t") for raw in self._codes):
            if (other := first.setdefault(label.strip(" \t\xa0"), label)) != label:
                raise InputError(
                    f"{file} is not UTF-8, and its labels {other!r} and {label!r} differ by a byte "
                    "that is a space in one code page and a letter in another. Save it as UTF-8."
                )

    def cleaned(self) -> tuple[list[str], np.ndarray]:
        """The distinct labels, and each code's place among them. Padding does not count."""
        labels = LabelColumn()
        clean = [unguard(unicodedata.normalize("NFC", raw.strip(" \t\xa0"))) for raw in self._codes]
        places = labels.encode(clean)
        return list(labels._codes), places


class NumberColumn:
    """A numeric column. It keeps its text, from which exact mode reads fractions."""

    def __init__(self, column: Column) -> None:
        self.title = column.title
        self._divisor = 100 if column.role.endswith("probability") and "%" in column.title else 1
        self._blocks: list[str] = []

    def add(self, cells: Sequence[str]) -> None:
        text = _END.join(cells)
        if text.count(_END) >= len(cells):
            text = _END.join(cell.replace(_END, "\ufffd") for cell in cells)
        self._blocks.append(text if text.isascii() else _END.join(map(fold, text.split(_END))))

    def holding(self, mark: str) -> Iterator[tuple[int, str]]:
        """The rows and cells in which `mark` comes last of the decimal marks, and only once."""
        for first, text in self._numbered():
            if mark in text:
                for row, cell in enumerate(text.split(_END), start=first):
                    if cell.count(mark) == 1 and re.search(rf"[{mark}][^.,]*$", cell):
                        yield row, cell

    def floats(self, decimal: str, place: Place) -> np.ndarray:
        out = []
        for first, text in self._numbered():
            values = self._plain_floats(text, decimal)
            if values is None:
                values = np.array(self._parsed(text, first, decimal, place), dtype=float)
            out.append(values)
        return np.concatenate(out)

    def fractions(self, decimal: str, place: Place) -> list[Fraction]:
        blocks = (self._parsed(text, first, decimal, place) for first, text in self._numbered())
        return [value for block in blocks for value in block]

    def _numbered(self) -> Iterator[tuple[int, str]]:
        first = 0
        for text in self._blocks:
            yield first, text
            first += text.count(_END) + 1

    def _plain_floats(self, text: str, decimal: str) -> np.ndarray | None:
        """The quick way, for a block of nothing but finite decimals."""
        if self._divisor != 1 or "_" in text or (decimal == "," and "." in text):
            return None
        try:
            values = np.array(list(map(float, text.replace(decimal, ".").split(_END))))
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _parsed(self, text: str, first: int, decimal: str, place: Place) -> list[Fraction]:
        cells = text.split(_END)
        values: dict[str, Fraction] = {}
        for row, cell in enumerate(cells, start=first):
            if cell not in values:
                value = parse_number(cell, decimal)
                if value is None or abs(value) > 1e308:
                    raise InputError(f"{place(row)}: {self.title} {_fault(cell, decimal)}")
                values[cell] = value if "%" in cell else value / self._divisor
        return [values[cell] for cell in cells]


def _fault(cell: str, decimal: str) -> str:
    cell = cell.strip()
    if not cell:
        return "is empty. Give a number, or remove the row if it is not a transition."
    if cell.lower().lstrip("+-") in ("inf", "infinity") or parse_number(cell, decimal):
        return f"is {cell!r}, which is not a finite number. To forbid an action, leave it out."
    if parse_number(cell, "," if decimal == "." else ".") is not None:
        return (
            f"is {cell!r}, but other numbers in the file have {decimal!r} as their decimal mark. "
            "Use one mark throughout, and no thousands separators."
        )
    if re.fullmatch(r"\d+[-/. ]+[A-Za-z]{3}\w*|[A-Za-z]{3}[-. ]+\d+|\d+([-/.])\d+\1\d+", cell):
        return f"is {cell!r}, not a number: a spreadsheet may have turned a fraction into a date."
    return f"is {cell[:60]!r}, which is not a number. Write it like 0.25, 1/4 or 25%."


def decimal_mark(columns: Sequence[NumberColumn], delimiter: str, place: Place) -> str:
    """The file's decimal mark, from the first number that leaves no doubt."""
    doubtful = None
    for mark in ".,":
        for column in columns:
            for row, cell in column.holding(mark):
                if parse_number(cell, mark) is None:
                    continue
                if not is_ambiguous(cell) or column is columns[0]:  # no probability is 1,000
                    return mark
                if mark == "," or delimiter == ";":
                    doubtful = doubtful or (row, column.title, cell.strip(), mark)
    if doubtful:
        row, title, cell, mark = doubtful
        raise InputError(
            f"{place(row)}: {title} is {cell!r}, which is ambiguous: no other number shows "
            f"whether {mark!r} is the decimal mark. Write {cell.replace(mark, '')} or {cell}0."
        )
    return "."
