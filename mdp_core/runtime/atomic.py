"""Write a file so that it holds either its old content or all of the new."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from mdp_core.runtime.errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "w") -> Iterator[IO[Any]]:
    """Open a draft beside `path` ("w" is UTF-8, "wb" binary) and move it there on success."""
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.part")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device is not to be replaced
            with open(path, mode, **text) as file:
                yield file
            return
        try:
            with open(draft, mode, **text) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        cause = (error.strerror or str(error)) if target.parent.is_dir() else "no such folder"
        raise InputError(f"Cannot write {path}: {cause}. Choose another place.") from error


def is_disk_full(error: InputError) -> bool:
    """Whether `atomic_write` failed for want of room, which may pass, and not for its path."""
    return getattr(error.__cause__, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
