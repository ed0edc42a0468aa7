"""The container of saved solutions and checkpoints: NumPy's archive, with a JSON header and no
pickle."""

import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mdp_core.io.input_files import PathLike, readable
from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.limits import limits, require_memory

_VERSIONS = {"solution": 3, "checkpoint": 1}


def write_archive(
    path: PathLike, kind: str, header: Mapping[str, object], arrays: Mapping[str, Any]
) -> None:
    """An array that comes in `pieces()` is written so, and never held whole."""
    text = json.dumps(
        {"structmdp": kind, "version": _VERSIONS[kind], **header}, separators=(",", ":")
    )
    members: Any = {"header": np.frombuffer(text.encode(), dtype=np.uint8), **arrays}
    with atomic_write(path, "wb") as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not hasattr(array, "pieces"):
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
                    continue
                layout = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(member, layout)
                for piece in array.pieces():
                    member.write(piece.data)


@contextmanager
def reading(
    path: PathLike, kind: str, *, whole: bool = True
) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield the header and arrays. Whatever goes wrong with them is reported as a bad file."""
    file = readable(path)
    fault = f"{file} is not a structmdp {kind}, or is damaged"
    version = newest = _VERSIONS[kind]
    try:
        with zipfile.ZipFile(file) as archive:
            members = archive.infolist() if whole else [archive.getinfo("header.npy")]
            size = sum(member.file_size for member in members)
        limits.require("file_bytes", size, f"{file}, unpacked,")
        require_memory(size, f"Reading {file}")
        with np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["structmdp"] != kind:
                raise InputError(f"it holds a {header['structmdp']}")
            if (version := header["version"]) in range(1, newest + 1):
                yield header, arrays
    except TooLargeError:
        raise
    except Exception as error:
        raise InputError(f"{fault} ({error}).") from error
    if version not in range(1, newest + 1):
        raise InputError(
            f"{file} has format version {version}, and this release reads up to {newest}. "
            "Upgrade structmdp."
        )
