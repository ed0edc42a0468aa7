"""Running Storm, which the `prism` extra installs, on a PRISM or JANI file.

This module imports no solver, so that Storm can be at work while they load.
"""

import importlib.util
import json
import re
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from mdp_core.io.input_files import PathLike, open_text
from mdp_core.io.prism_jani import prism_query
from mdp_core.io.prism_jani.expression_trees import ExpressionError
from mdp_core.io.prism_jani.jani_model import of_jani, reading_jani
from mdp_core.io.prism_jani.prism_model import of_prism
from mdp_core.io.prism_jani.properties import PreparedQuery, prepare_query
from mdp_core.io.prism_jani.storm_input import StormInput
from mdp_core.io.prism_jani.umb import UmbArchive, Valuations
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.limits import bytes_text, free_memory

_SHARE_OF_MEMORY = 0.5
_DEEPEST = 6000  # tuned: calls, well within a stack of 8 MB
# In floats, a smaller probability may be what is left of 1 − p − q, with few digits or none.
_LEAST_IN_FLOATS = 1e-7


class StormOutput(NamedTuple):
    """What Storm made of `path`: `arrays`, or else a DRN `file`; and what else it `found`."""

    path: PathLike
    given: StormInput
    posed: PreparedQuery | None
    found: dict[str, Any]
    file: str
    arrays: UmbArchive | None
    valuations: Callable[[], Valuations]  # of the arrays' states, for which Storm runs again


@contextmanager
def expanded(
    path: PathLike,
    constants: Mapping[str, object],
    query: str | None = None,
    meanwhile: Callable[[], object] = lambda: None,
    named: bool = False,
) -> Iterator[StormOutput]:
    """Expand the whole model, or what a `query` needs of it. The file lasts as long as the context.

    `meanwhile` is called whenever Storm has been started.
    """
    suffix = Path(path).suffix.lower()
    with _deeper():
        given, posed = _prepared(path, constants, query)

    def valuations() -> Valuations:
        with expanded(path, constants, query, named=True) as again:
            assert again.arrays is not None
            return again.arrays.valuations()

    with TemporaryDirectory() as name:
        folder = Path(name)
        files = {"source": f"model{suffix}", "idling": f"idling{suffix}"}
        files |= {"target": "expanded.drn", "findings": "findings.json"}
        job: dict[str, Any] = {key: str(folder / file) for key, file in files.items()}
        Path(job["source"]).write_text(given.text, encoding="utf-8")
        if given.idling is None:
            job["idling"] = None
        else:
            Path(job["idling"]).write_text(given.idling, encoding="utf-8")
        job |= {"asked": posed and _asked(posed, given), "named": named}
        storm = _Storm(job, folder, str(path), meanwhile)
        arrays = storm.arrays(not given.inexact) if posed and suffix != ".drn" else None
        if arrays is None:
            storm.expand()
        found = json.loads(Path(job["findings"]).read_text(encoding="utf-8"))
        yield StormOutput(path, given, posed, found, job["target"], arrays, valuations)


@contextmanager
def _deeper() -> Iterator[None]:
    """A generated file nests its expressions more deeply than Python allows by default."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, _DEEPEST))
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


def _prepared(
    path: PathLike, constants: Mapping[str, object], query: str | None
) -> tuple[StormInput, PreparedQuery | None]:
    suffix, text = Path(path).suffix.lower(), _text(path)
    values = {name: _definition(name, value) for name, value in constants.items()}
    if suffix != ".jani":
        posed = None if query is None else prepare_query(query)
        return StormInput(text) if suffix == ".drn" else of_prism(text, values, str(path)), posed
    with reading_jani(str(path)):
        model = json.loads(text)
        posed = None if query is None else prepare_query(query, model)
        if posed is None:
            model.pop("properties", None)
        return of_jani(model, values), posed


def _asked(posed: PreparedQuery, given: StormInput) -> dict[str, str | None]:
    """A query that cannot be rewritten is refused, once Storm has had the chance to say why."""
    try:
        query = posed.query and prism_query.query(posed.query, given.meaning)
        among = posed.among and prism_query.condition(posed.among, given.meaning)
    except (ExpressionError, RecursionError) as error:
        return {"query": posed.query, "among": posed.among, "fault": str(error)}
    return {"query": query, "among": among, "fault": None}


def _text(path: PathLike) -> str:
    with open_text(path) as stream:
        text = stream.read().replace("\xa0", " ")
    if importlib.util.find_spec("stormpy") is None:
        raise InputError(
            f"Reading {path} needs the prism extra: pip install '.[prism]' in a clone. "
            "A DRN file exported by Storm needs none, unless there is a query."
        )
    return text


def _definition(name: str, value: object) -> str:
    text = str(value).lower()
    if not name.isidentifier() or not re.fullmatch(r"true|false|[-+0-9./e]+", text):
        raise InputError(f"The constant {name} is {value!r}; it must be a number, true or false.")
    return text


class _Storm(NamedTuple):
    job: dict[str, Any]
    folder: Path
    name: str
    meanwhile: Callable[[], Any]

    def arrays(self, in_floats: bool) -> UmbArchive | None:
        """Built in floats; or in rationals, if floats leave a doubt. None if a number is amiss:
        the reader of DRN then mends it, or says where it is."""
        target = self.folder / "expanded.umb"
        if in_floats and not self._run(target=str(target), floats=True)[0]:
            arrays = UmbArchive(target)
            if arrays.is_regular(_LEAST_IN_FLOATS):
                return arrays
        self.expand(target=str(target))
        arrays = UmbArchive(target)
        return arrays if arrays.is_regular(sys.float_info.min) else None

    def expand(self, **changes: object) -> None:
        # A division by zero kills Storm in rationals. In floats it gives inf, as it does in PRISM,
        # and the reader can then name the state.
        for floats in (False, True):
            code, complaint = self._run(floats=floats, **changes)
            if code != -signal.SIGFPE:
                break
        if floats and code:
            complaint = (
                "an expression divides by zero, or takes mod 0. Add a guard that excludes it."
            )
        if code < 0 and not complaint:
            cause = signal.strsignal(-code)
            complaint = f"Storm crashed ({cause}). Check the file in PRISM or Storm."
        if code:
            complaint = complaint.replace(self.job["source"], self.name)
            raise InputError(f"{self.name}: {complaint or f'Storm stopped with code {code}.'}")

    def _run(self, **changes: object) -> tuple[int, str]:
        """Return Storm's exit code, and its complaint.

        It runs in a child process because it logs to standard output, and because nothing else
        can stop it when a model outgrows the memory.
        """
        import psutil

        job, log = self.folder / "job.json", self.folder / "errors.txt"
        job.write_text(json.dumps(self.job | changes), encoding="utf-8")
        allowed = free_memory() * _SHARE_OF_MEMORY
        command = [sys.executable, "-P", str(Path(__file__).with_name("storm_child.py")), str(job)]
        with log.open("wb") as errors:
            child = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
        try:
            self.meanwhile()
            while child.poll() is None:
                with suppress(psutil.Error):
                    if child.memory_info().rss > allowed:
                        raise TooLargeError(
                            f"Expanding {self.name} passed {bytes_text(allowed)}, half the free "
                            "memory. Narrow the ranges of its variables."
                        )
                    child.wait(0.02)
        finally:
            with suppress(psutil.Error):
                child.kill()
                child.wait()
        return int(child.returncode), log.read_text(encoding="utf-8", errors="replace").strip()
