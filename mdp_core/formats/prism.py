"""Reading PRISM and JANI models through Storm, which the `prism` extra installs."""

import importlib.util
import json
import re
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

import numpy as np

from mdp_core.base.errors import InputError, TooLargeError
from mdp_core.base.limits import bytes_text, free_memory
from mdp_core.formats.drn import read_drn
from mdp_core.formats.questions import Question, pose
from mdp_core.formats.storm_input import StormInput, as_it_is, of_jani, of_prism
from mdp_core.formats.text import PathLike, open_text
from mdp_core.model import MDP
from mdp_core.model.time import ContinuousTime

_SHARE_OF_MEMORY = 0.5
_ASKED = "reward"  # the one reward model that is built for a question


def read_prism(
    path: PathLike,
    /,
    *,
    objective: str | bool | None = None,
    maximise: bool | None = None,
    rescale: bool = False,
    **constants: Any,
) -> MDP | ContinuousTime:
    """Read a PRISM or JANI file, with values for its undefined constants."""
    given = _storm_input(path, _text(path))
    with _expanded(path, given, constants, rescale) as (drn, found):
        model = read_drn(
            drn,
            objective=objective,
            maximise=maximise,
            rescale=rescale,
            source=str(path),
            expansion=replace(given.expansion, **found),
        )
    for name, doubt in given.doubts.items():
        if objective in (None, name):
            warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return model


def read_question(
    path: PathLike, query: str, constants: Mapping[str, Any], rescale: bool
) -> tuple[Any, Question]:
    """A PRISM, JANI or DRN file's model, whose cost is the reward that `query` is about."""
    suffix = Path(path).suffix.lower()
    posed = pose(_text(path), query, is_jani=suffix == ".jani")
    given, asked = _storm_input(path, posed.text), {"query": posed.query, "among": posed.among}
    with _expanded(path, given, constants, rescale, asked) as (drn, found):
        fields = found["question"]
        name, rewarded = fields.pop("reward"), fields["operator"] == "R"
        options: dict[str, Any] = {"maximise": False, "rescale": rescale, "averaging": False}
        if suffix == ".drn":
            model = read_drn(path, objective=name if rewarded else False, **options)
        else:
            own = unquote(name) if name else given.default_reward * rewarded
            unpaid = posed.unpaid if posed.accumulates else given.expansion.unpaid.get(own)
            if own in given.doubts:
                warnings.warn(f"{path}: {given.doubts[own]}", stacklevel=3)
            expansion = replace(
                given.expansion,
                reward_models=[_ASKED] * rewarded,
                unpaid={_ASKED: unpaid} if unpaid else {},
                deadlock_rewards=dict(
                    zip([_ASKED], found["deadlock_rewards"].values(), strict=False)
                ),
            )
            objective = _ASKED if rewarded else False
            model = read_drn(
                drn, objective=objective, source=str(path), expansion=expansion, **options
            )
    fields |= {key: np.array(states, dtype=np.int64) for key, states in found["sets"].items()}
    return model, Question(filter=posed.filter, **fields)


def _text(path: PathLike) -> str:
    with open_text(path) as stream:
        text = stream.read().replace("\xa0", " ")
    if importlib.util.find_spec("stormpy") is None:
        raise InputError(
            f"Reading {path} needs the prism extra: pip install '.[prism]' in a clone. "
            "A DRN file exported by Storm needs none, unless there is a query."
        )
    return text


def _storm_input(path: PathLike, text: str) -> StormInput:
    prepare = {".jani": of_jani, ".drn": as_it_is}.get(Path(path).suffix.lower(), of_prism)
    return prepare(text)


@contextmanager
def _expanded(
    path: PathLike,
    given: StormInput,
    constants: Mapping[str, Any],
    rescale: bool,
    asked: dict[str, Any] | None = None,
) -> Iterator[tuple[str, dict[str, Any]]]:
    """The DRN file that Storm writes, for as long as it is needed, and what else Storm found."""
    suffix = Path(path).suffix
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
        job |= {"constants": definitions, "rescale": bool(rescale), "asked": asked}
        _expand(job, folder, str(path))
        yield job["drn"], json.loads(Path(job["findings"]).read_text(encoding="utf-8"))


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
