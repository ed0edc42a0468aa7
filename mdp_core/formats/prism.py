"""Reading PRISM and JANI models through Storm, which the `prism` extra installs."""

import importlib.util
import json
import re
import signal
import subprocess
import sys
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mdp_core.base.errors import InputError, TooLargeError
from mdp_core.base.limits import bytes_text, free_memory
from mdp_core.formats.drn import read_drn
from mdp_core.formats.storm_input import of_jani, of_prism
from mdp_core.formats.text import PathLike, open_text
from mdp_core.model import MDP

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
    suffix = Path(path).suffix
    given = (of_jani if suffix.lower() == ".jani" else of_prism)(text)
    definitions = ",".join(_definition(name, value) for name, value in constants.items())
    with TemporaryDirectory() as name:
        folder = Path(name)
        files = {"source": f"model{suffix}", "idling": f"idling{suffix}"}
        files |= {"drn": "expanded.drn", "findings": "findings.json"}
        job: dict[str, Any] = {key: str(folder / file) for key, file in files.items()}
        Path(job["source"]).write_text(given.text, encoding="utf-8")
        if given.idling is None:
            job["idling"] = None
        else:
            Path(job["idling"]).write_text(given.idling, encoding="utf-8")
        _expand(job | {"constants": definitions, "rescale": bool(rescale)}, folder, str(path))
        found = json.loads(Path(job["findings"]).read_text(encoding="utf-8"))
        model = read_drn(
            job["drn"],
            objective=objective,
            maximise=maximise,
            rescale=rescale,
            source=str(path),
            expansion=replace(given.expansion, **found),
        )
    for doubt in filter(None, map(given.doubts.get, model.parts)):
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return model


def _expand(job: dict[str, Any], folder: Path, name: str) -> None:
    # A division by zero kills Storm in rationals. In floats it gives inf, as it does in PRISM,
    # and the reader can then name the state.
    for floats in (False, True):
        (folder / "job.json").write_text(json.dumps(job | {"floats": floats}), encoding="utf-8")
        code, complaint = _run_storm(folder / "job.json", name)
        if code != -signal.SIGFPE:
            break
    if floats and code:
        complaint = "an expression divides by zero, or takes mod 0. Add a guard that excludes it."
    if code < 0 and not complaint:
        complaint = f"Storm crashed ({signal.strsignal(-code)}). Check the file in PRISM or Storm."
    if code:
        complaint = complaint.replace(job["source"], name) or f"Storm stopped with code {code}."
        raise InputError(f"{name}: {complaint}")


def _definition(name: str, value: Any) -> str:
    text = str(value).lower()
    if not name.isidentifier() or not re.fullmatch(r"true|false|[-+0-9./e]+", text):
        raise InputError(f"The constant {name} is {value!r}; it must be a number, true or false.")
    return f"{name}={text}"


def _run_storm(job: Path, name: str) -> tuple[int, str]:
    """Return Storm's exit code, and its complaint.

    It runs in a child process because it logs to standard output, and because nothing else can
    stop it when a model outgrows the memory.
    """
    import psutil

    allowed = free_memory() * _SHARE_OF_MEMORY
    command = [sys.executable, "-P", str(Path(__file__).with_name("storm_child.py")), str(job)]
    log = job.with_name("errors.txt")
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
    return int(child.returncode), log.read_text(encoding="utf-8", errors="replace").strip()
