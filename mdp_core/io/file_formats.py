"""The table of model file formats. A new format is a folder beside this file, and a row here.

Readers and writers are named, and imported on use: some load the solvers, and a query starts Storm
before that.
"""

from __future__ import annotations

from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from mdp_core.io.input_files import PathLike, readable
from mdp_core.runtime.errors import InputError

if TYPE_CHECKING:
    from mdp_core.model import MDP
    from mdp_core.model.continuous_time import ContinuousTime
    from mdp_core.model.kinds import BuiltModel


class FileFormat(NamedTuple):
    suffixes: tuple[str, ...]  # a file is written under the first
    reader: str  # (path, **options) gives the model
    writer: str | None  # (mdp, its uniformisation rate or None, path)
    options: tuple[str, ...] | None  # None for any, which are the file's own constants
    is_model_checkers: bool = False  # it has reward structures, and answers queries


FILE_FORMATS = (
    FileFormat(
        suffixes=(".csv", ".tsv", ".txt"),
        reader="mdp_core.io.csv.reader:read_csv",
        writer="mdp_core.io.csv.writer:write_csv",
        options=("rescale",),
    ),
    FileFormat(
        suffixes=(".drn",),
        reader="mdp_core.io.drn.reader:read_drn",
        writer="mdp_core.io.drn.writer:write_drn",
        options=("objective", "maximise", "rescale", "initial"),
        is_model_checkers=True,
    ),
    FileFormat(
        suffixes=(".prism", ".nm", ".pm", ".sm", ".jani"),
        reader="mdp_core.io.prism_jani.reader:read_prism",
        writer=None,
        options=None,
        is_model_checkers=True,
    ),
    FileFormat(
        suffixes=(".pomdp", ".mdp"),
        reader="mdp_core.io.cassandra.reader:read_pomdp",
        writer=None,
        options=("grid", "discount", "rescale"),
    ),
)
_BY_SUFFIX = {suffix: kind for kind in FILE_FORMATS for suffix in kind.suffixes}
_WRITERS = {kind.suffixes[0]: kind.writer for kind in FILE_FORMATS if kind.writer}
CHECKER_SUFFIXES = tuple(suffix for suffix, kind in _BY_SUFFIX.items() if kind.is_model_checkers)


def read_model(path: PathLike, /, **options: object) -> MDP | ContinuousTime:
    """Read a CSV, DRN, PRISM, JANI or POMDP file, as its suffix says.

    `rescale=True` divides rounded probabilities by their sum. For DRN, PRISM and JANI, `objective`
    names the reward structure, which is minimised unless `maximise=True`. A list of names reads
    each as a cost part; True reads all, and False none. Of several initial states, `initial` is a
    condition that picks one, or "uniform". Any other option is the value of a PRISM or JANI
    constant. A POMDP file takes the options of `read_pomdp`.
    """
    from mdp_core.model.sources import Source, marked

    suffix = (file := readable(path)).suffix.lower()
    if suffix not in _BY_SUFFIX:
        advice = "Save the sheet as CSV" if suffix in (".xlsx", ".xls", ".ods") else "Rename it"
        raise InputError(f"{path}: a model file ends in {', '.join(_BY_SUFFIX)}. {advice}.")
    for flag in ("rescale", "maximise"):
        if options.get(flag) not in (None, True, False):
            raise InputError(f"{flag} is {options[flag]!r}; give true or false.")
    known = _BY_SUFFIX[suffix].options
    if known is not None and (unknown := [name for name in options if name not in known]):
        raise InputError(f"{path} has no parameter {unknown[0]!r}; it takes {', '.join(known)}.")
    model = resolve_name(_BY_SUFFIX[suffix].reader)(path, **options)
    return marked(model, Source.of(file.name, options, {}))


def write_model(model: BuiltModel, path: PathLike, *, uniformised: bool = False) -> None:
    """Write a `.csv` or `.drn` file. A `Coupled` model is flattened first.

    With `uniformised`, a model in continuous time is written as its steps, with no unit of time.
    """
    from mdp_core.io.export import with_rate

    if (writer := _WRITERS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"Cannot export a model as {path}: name it {' or '.join(_WRITERS)}.")
    resolve_name(writer)(*with_rate(model, uniformised), path)
