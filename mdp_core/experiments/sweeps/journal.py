"""The finished rows of a sweep, kept on disk so that it can resume."""

import json
import os
from pathlib import Path
from typing import Any

from mdp_core.io.input_files import PathLike
from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError, warn

Finished = dict[int, dict[str, Any]]


class Journal:
    """A line of JSON that identifies the sweep, then a line for each finished batch of points."""

    def __init__(self, path: PathLike, identity: str) -> None:
        self.path = Path(path)
        self.rows: Finished = {}
        self._failed = False
        head = json.dumps({"structmdp sweep": 1, "identity": identity})
        try:
            lines = self.path.read_text("utf-8", "replace").splitlines()
        except FileNotFoundError:
            lines = []
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        if lines and lines[0] != head:
            raise InputError(
                f"{path} is not the progress of this sweep: the model, grid, columns or options "
                "differ. Delete it to start again, or choose another name."
            )
        whole = [line for line in lines[1:] if self._take(line)]
        with atomic_write(path, "w") as file:  # without a line that a crash cut short
            file.writelines(f"{line}\n" for line in [head, *whole])

    def _take(self, line: str) -> bool:
        try:
            self.rows |= {int(point): dict(row) for point, row in json.loads(line).items()}
        except (ValueError, TypeError, AttributeError):
            return False
        return True

    def add(self, rows: Finished) -> None:
        """A full disk must not cost the points that are solved, so the sweep goes on."""
        try:
            with self.path.open("a", encoding="utf-8") as file:
                # A write that failed may have left part of a line.
                file.write("\n" * self._failed + json.dumps(rows) + "\n")
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            if not self._failed:
                warn(
                    f"Cannot write {self.path}: {error.strerror}. The sweep goes on, but would "
                    "solve these points again if it were resumed.",
                    UserWarning,
                )
            self._failed = True
