"""Reading a model from a file of any supported kind."""

from collections.abc import Iterable
from typing import Any

from mdp_core.io.csv_model import read_csv
from mdp_core.io.drn import read_drn
from mdp_core.io.input_files import PathLike, readable
from mdp_core.io.prism import read_prism
from mdp_core.io.storm import CHECKER_SUFFIXES, PRISM_SUFFIXES
from mdp_core.model.sources import Source, marked
from mdp_core.runtime.errors import InputError

_CSV = (".csv", ".tsv", ".txt")
_CASSANDRA = (".pomdp", ".mdp")
MODEL_SUFFIXES = (*_CSV, *CHECKER_SUFFIXES, *_CASSANDRA)


def read_model(path: PathLike, /, **options: Any) -> Any:
    """Read a CSV, DRN, PRISM, JANI or POMDP file, as its suffix says: an `MDP`, or a
    `ContinuousTime` model.

    `rescale=True` divides rounded probabilities by their sum. For DRN, PRISM and JANI, `objective`
    names the reward structure, which is minimised unless `maximise=True`. A list of names reads
    each as a cost part; True reads all, and False none. Of several initial states, `initial` is a
    condition that picks one, or "uniform". Any other option is the value of a PRISM or JANI
    constant. A POMDP file takes the options of `read_pomdp`.
    """
    return marked(_read(path, options), Source.of(readable(path).name, options, {}))


def with_limits(chosen: Any, limited: Iterable[str], objective: str | None) -> Any:
    """The option `objective` of `read_model` that serves a solve with limits on some parts."""
    if isinstance(chosen, bool) or not (chosen or objective):
        return chosen is not False
    listed = chosen if isinstance(chosen, list | tuple) else [chosen]
    return [name for name in (*listed, objective, *limited) if name is not None]


def _read(path: PathLike, options: dict[str, Any]) -> Any:
    suffix = readable(path).suffix.lower()
    if suffix not in MODEL_SUFFIXES:
        advice = "Save the sheet as CSV" if suffix in (".xlsx", ".xls", ".ods") else "Rename it"
        raise InputError(f"{path}: a model file ends in {', '.join(MODEL_SUFFIXES)}. {advice}.")
    for flag in ("rescale", "maximise"):
        if options.get(flag) not in (None, True, False):
            raise InputError(f"{flag} is {options[flag]!r}; give true or false.")
    if suffix in PRISM_SUFFIXES:
        return read_prism(path, **options)
    known = ["rescale"] if suffix in _CSV else ["objective", "maximise", "rescale", "initial"]
    known = ["grid", "discount", "rescale"] if suffix in _CASSANDRA else known
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"{path} has no parameter {unknown[0]!r}; it takes {', '.join(known)}.")
    if suffix in _CASSANDRA:
        from mdp_core.io.pomdp import read_pomdp  # only here, since it loads the solvers

        return read_pomdp(path, **options)
    return read_csv(path, **options) if suffix in _CSV else read_drn(path, **options)
