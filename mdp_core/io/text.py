"""Opening a text file as people save it, whatever its encoding and line ends."""

import codecs
import os
from pathlib import Path
from typing import TextIO

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.limits import limits

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
}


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
    """Open for reading, with every kind of line end turned into a line feed."""
    file = readable(path)
    return file.open(encoding=_encoding(file))


def _encoding(file: Path) -> str:
    with file.open("rb") as stream:
        head = stream.read(4096)
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{file} is not text: it is {what}.")
    for candidate in _candidates(head):
        if _decodes(file, candidate):
            return candidate
    raise InputError(f"{file} is not text in a known encoding. Save it as UTF-8.")


def _candidates(head: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return [encoding]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    if head.startswith(codecs.BOM_UTF8):
        return ["utf-8-sig"]
    # A wrong guess among the one-byte code pages garbles a label, but never merges two.
    return ["utf-8", "cp1252", "latin-1"]


def _decodes(file: Path, encoding: str) -> bool:
    try:
        with file.open(encoding=encoding) as stream:
            while stream.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True
