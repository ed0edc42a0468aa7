"""The checks on a file that is to be read, and opening one as text."""

import os
from pathlib import Path
from typing import TextIO

from mdp_core.runtime.errors import InputError, warn
from mdp_core.runtime.limits import limits, require_memory

PathLike = str | os.PathLike[str]

# One code page only: a few labels are too little text to tell two apart.
CODE_PAGE = "cp1252"
_ENCODINGS = (
    "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le",
    "utf-32-be", CODE_PAGE,
)  # fmt: skip


def readable(path: PathLike) -> Path:
    """The path of a file that exists, is not empty and is within the size limit."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file} is a folder, not a file.")
    if not file.exists():
        raise InputError(f"{file}: no such file.")
    if not file.is_file():
        raise InputError(f"{file} is not a regular file. Save its content to a file first.")
    if not os.access(file, os.R_OK):
        raise InputError(f"{file}: no permission to read it.")
    size = file.stat().st_size
    if size == 0:
        raise InputError(f"{file} is an empty file.")
    limits.require("file_bytes", size, str(file))
    return file


def open_text(path: PathLike) -> TextIO:
    """Open Unicode or Windows-1252 text, with every kind of line end turned into a line feed."""
    import chardet  # not at start-up: most commands read no file

    size = (file := readable(path)).stat().st_size
    require_memory(3 * size, f"Reading {file}")
    # All of it, since the only accent may be on the last line.
    found = chardet.detect(
        file.read_bytes().rstrip(b"\x1a"),  # which ends a DOS file
        max_bytes=size,
        include_encodings=_ENCODINGS,
        compat_names=False,
    )
    if (encoding := found["encoding"]) is None:
        raise InputError(
            f"{file} is not text ({found['mime_type']}). Save the sheet as CSV if it is a "
            "workbook, unpack it if it is compressed, and else save it as UTF-8."
        )
    if encoding == CODE_PAGE:
        advice = "If a label looks wrong, save it as UTF-8."
        warn(f"{file} is not UTF-8, and is read as Windows-1252. {advice}", UnicodeWarning)
    return file.open(encoding=encoding, errors="backslashreplace")  # which merges no two labels
