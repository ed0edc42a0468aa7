"""Reading PRISM and JANI models through Storm, which the `prism` extra installs."""

import importlib.util
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mdp_core.errors import InputError, TooLargeError
from mdp_core.formats.drn import read_drn
from mdp_core.formats.text import PathLike, open_text
from mdp_core.model import MDP
from mdp_core.model.limits import bytes_text, free_memory

_SHARE_OF_MEMORY = 0.5


def read_prism(
    path: PathLike,
    /,
    *,
    objective: str | None = None,
    maximise: bool | None = None,
    rescale: bool = False,
    **constants: Any,
) -> MDP:
    """Read a PRISM or JANI file, with values for its undefined constants."""
    with open_text(path) as stream:
        text = stream.read().replace("\xa0", " ")
    if importlib.util.find_spec("stormpy") is None:
        raise InputError(
            f"Reading {path} needs the prism extra: pip install '.[prism]' in a clone. "
            "A DRN file exported by Storm needs none."
        )
    with TemporaryDirectory() as folder:
        copy, drn = Path(folder, f"model{Path(path).suffix}"), Path(folder, "expanded.drn")
        copy.write_text(text, encoding="utf-8")
        definitions = ",".join(_definition(name, value) for name, value in constants.items())
        if fault := _run_storm([str(copy), str(drn), definitions], Path(folder), str(path)):
            raise InputError(f"{path}: {fault.replace(str(copy), str(path))}")
        return read_drn(
            drn, objective=objective, maximise=maximise, rescale=rescale, source=str(path)
        )


def _definition(name: str, value: Any) -> str:
    text = str(value).lower()
    if not name.isidentifier() or not re.fullmatch(r"true|false|[-+0-9./e]+", text):
        raise InputError(f"The constant {name} is {value!r}; it must be a number, true or false.")
    return f"{name}={text}"


def _run_storm(arguments: list[str], folder: Path, name: str) -> str | None:
    """Return Storm's complaint, if it has one.

    It runs in a child process because it logs to standard output, and because nothing else can
    stop it when a model outgrows the memory.
    """
    import psutil

    allowed = free_memory() * _SHARE_OF_MEMORY
    command = [sys.executable, "-P", str(Path(__file__).with_name("storm_child.py")), *arguments]
    log = folder / "errors.txt"
    with log.open("wb") as errors:
        child = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
    try:
        while child.poll() is None:
            with suppress(psutil.Error):
                if child.memory_info().rss > allowed:
                    raise TooLargeError(
                        f"Expanding {name} passed {bytes_text(allowed)}, half the free memory. "
                        "Narrow the ranges of its variables."
                    )
                child.wait(0.05)
    finally:
        with suppress(psutil.Error):
            child.kill()
            child.wait()
    if child.returncode == 0:
        return None
    said = log.read_text("utf-8", "replace").strip()
    return said or f"Storm stopped with code {child.returncode}."
