"""Writing tables as CSV and LaTeX, in which a label stays text."""

import csv
import re
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import TypeGuard

from mdp_core.io.input_files import PathLike
from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.latex import in_text

TABLE_SUFFIXES = (".csv", ".tex")
_FORMULA = re.compile(r"'*\s*[=+\-@＝＋－＠]|'*[\t\r]")
# A spreadsheet that splits on semicolons or tabs starts a cell after one, or after a line break.
_BEFORE_FORMULA = r"""(?=['"\s]*+[=+\-@＝＋－＠])"""
_SPLIT = re.compile(rf"(?<=[;\t\n]){_BEFORE_FORMULA}")
_GUARDED = re.compile(rf"(?<=[;\t\n])'{_BEFORE_FORMULA}")
_SIGNED_NUMBER = re.compile(r"[+-]\d+\.?\d*([eE][+-]?\d+)?")


def guard(label: str) -> str:
    """Put an apostrophe before whatever of a label a spreadsheet would run as a formula."""
    label = _SPLIT.sub("'", label)
    return "'" + label if _starts_formula(label) else label


def unguard(cell: str) -> str:
    return _GUARDED.sub("", cell[1:] if cell[:1] == "'" and _starts_formula(cell[1:]) else cell)


def _starts_formula(label: str) -> bool:
    return bool(_FORMULA.match(label)) and not _SIGNED_NUMBER.fullmatch(label)


def require_table_suffix(path: PathLike) -> None:
    if Path(path).suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"Cannot write a table to {path}: name it .csv or .tex.")


def write_table(path: PathLike, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write `rows` under the headings `columns`: as CSV, or as a LaTeX `tabular` to a `.tex` file.

    None is an empty cell. Text is escaped, so that neither a spreadsheet nor TeX runs it.
    """
    require_table_suffix(path)
    with atomic_write(path, "w") as file:
        if Path(path).suffix.lower() == ".tex":
            file.write(_tabular(columns, list(rows)))
        else:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(map(_csv_cell, columns))
            writer.writerows(map(_csv_cell, row) for row in rows)


def _csv_cell(value: object) -> object:
    if value is None or isinstance(value, float | int | Real):
        return value
    return guard(str(value).replace("\r", "\n"))


def _is_number(value: object) -> TypeGuard[Real]:
    return isinstance(value, Real) and not isinstance(value, bool)


def _latex_cell(value: object) -> str:
    if not _is_number(value):
        text = "" if value is None else in_text(str(value))
        return re.sub(r"^( *)\[", r"\1{[}", text)  # a bracket would extend the `\\` before it
    if isinstance(value, Integral):
        return f"${value}$"
    text = f"{float(value):.6g}".replace("inf", r"\infty").replace("nan", r"\mathrm{nan}")
    return "$" + re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text) + "$"


def _tabular(columns: Sequence[str], rows: list[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        return " & ".join(map(_latex_cell, cells)) + r" \\"

    alignment = "".join(
        "r" if any(_is_number(row[i]) for row in rows) else "l" for i in range(len(columns))
    )
    body = [r"\hline", line(columns), r"\hline", *map(line, rows), r"\hline"]
    return "\n".join([rf"\begin{{tabular}}{{{alignment}}}", *body, r"\end{tabular}", ""])
