"""From the words of a command to a model."""

import difflib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import structmdp as sm
from structmdp.catalogue import CATALOGUE

if TYPE_CHECKING:
    from mdp_core.model import Model
    from mdp_core.model.family import Family
    from mdp_core.solvers.results.evaluation import Evaluation


def split_setting(setting: str, flag: str = "--set") -> tuple[str, str]:
    """NAME=VALUE as two pieces of text."""
    name, equals, value = setting.partition("=")
    if not (equals and name.strip() and value.strip()):
        raise sm.InputError(f"{flag} takes NAME=VALUE, and got {setting!r}.")
    return name.strip(), value.strip()


def load_params(sets: Sequence[str] | None, params: Path | None) -> dict[str, Any]:
    """The parameters of `--params`, overridden by each `--set`."""
    if not sets and params is None:
        return {}
    from mdp_core.io.parameter_files import parse_value, read_params

    values = {} if params is None else dict(read_params(params))
    return values | {name: parse_value(text) for name, text in map(split_setting, sets or ())}


@contextmanager
def users_code(what: str, given: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Report a failure of the user's own code, or parameters, as bad input with its place."""
    try:
        with redirect_stdout(sys.stderr):  # its prints must not break --json
            yield
    except (sm.InputError, MemoryError):
        raise
    except Exception as error:
        path = Path(what.rpartition(":")[0] or what).resolve()
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).resolve() == path]
        place = f"{path.name}, line {lines[-1]}" if lines else what
        notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
        if given:
            notes += f" The parameters given: {given!r:.300}."
        raise sm.InputError(f"{place}: {type(error).__name__}: {error}.{notes}") from error


def is_saved(name: str) -> bool:
    return name.lower().endswith(".npz")


def is_function(name: str) -> bool:
    return name.rpartition(":")[0].endswith(".py") or name.endswith(".py")


def _search_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _name_in_package(path: Path) -> str | None:
    """The name under which a package's file has its relative imports, here and in a worker."""
    folders = list(takewhile(lambda folder: (folder / "__init__.py").is_file(), path.parents))
    names = [*(folder.name for folder in reversed(folders)), path.stem]
    if not folders or "." in "".join(names):
        return None
    _search_in(folders[-1].parent)
    found = importlib.util.find_spec(names[0])  # another package may have the same name
    is_own = found and found.origin and Path(found.origin).resolve().parent == folders[-1]
    return ".".join(names) if is_own else None


def _run(path: Path) -> Any:
    name = _name_in_package(path)
    _search_in(path.parent)  # so that it can import its neighbours
    if name is not None:
        return importlib.import_module(name)
    spec: Any = importlib.util.spec_from_file_location(f"_structmdp_user_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def load_function(name: str) -> Any:
    """The object that `file.py:name` names. The file is run, as Python would run it."""
    file, _, attribute = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise sm.InputError(f"There is no file {file}.")
    if path.suffix != ".py":
        raise sm.InputError(f"{file} is not a Python file. Write file.py:function.")
    with users_code(name):
        module = _run(path)
    if not hasattr(module, attribute):
        own = [
            key
            for key, value in vars(module).items()
            if inspect.isfunction(inspect.unwrap(value)) and value.__module__ == module.__name__
        ]
        problem = f"{file} has no {attribute!r}" if attribute else f"Write {file}:function"
        raise sm.InputError(f"{problem}. Its functions are: {', '.join(own) or 'none'}.")
    return getattr(module, attribute)


def load_family(name: str) -> "Family":
    """The `Family` of a built-in name or of `file.py:function`; a file's takes its constants."""
    from mdp_core.model import Family

    if name in CATALOGUE:
        return CATALOGUE[name].load()
    if is_function(name):
        found = load_function(name)
        if isinstance(found, Family):
            return found
        return Family(found if callable(found) else lambda: found)
    if not Path(name).exists():
        close = difflib.get_close_matches(name, CATALOGUE, n=1)
        hint = f"Did you mean {close[0]}?" if close else "`structmdp models` lists the built-ins."
        raise sm.InputError(f"There is no file or built-in model {name!r}. {hint}")
    from mdp_core.io.file_formats import read_model

    return Family(lambda **constants: read_model(name, **constants))


def load_model(
    name: str,
    sets: Sequence[str] | None = None,
    params: Path | None = None,
    *,
    costs: bool = True,
    limited: Iterable[str] = (),
    objective: str | None = None,
) -> Any:
    """The model that MODEL, `--set` and `--params` describe.

    Without `costs`, a model checker's file needs no reward structure, nor a choice among several.
    Its structures that are `limited`, or the `objective`, are read as cost parts.
    """
    from mdp_core.model.kinds import is_model

    if is_saved(name):
        from mdp_core.io.saved.solutions import load_solution

        if sets or params:
            raise sm.InputError(f"{name} is solved already. To change it, solve its model again.")
        return _model_of(load_solution(name), name)
    family, values = load_family(name), load_params(sets, params)
    if name not in CATALOGUE and not is_function(name):
        from mdp_core.io.drn.reader import with_constraints
        from mdp_core.io.file_formats import CHECKER_SUFFIXES

        if Path(name).suffix.lower() in CHECKER_SUFFIXES:
            if not costs:
                values.setdefault("objective", False)
            if limited:
                values["objective"] = with_constraints(values.get("objective"), limited, objective)
        return family.function(**values)  # a file's model has no origin to rebuild it from
    fit_to_defaults(family, values)
    with users_code(name, values):
        model = family(**values)
    if not is_model(model):
        raise sm.InputError(
            f"{name} returned {model!r:.80}, not a model. Return structmdp.build(…)."
        )
    return model


def open_caps(model: Any) -> Any:
    """A command is given a family, so the caps that it leaves unset are ours to choose."""
    from mdp_core.problem import OpenCaps

    return OpenCaps(model)


def _model_of(saved: "Evaluation", name: str) -> "Model":
    """A result keeps the model that answers its own criterion, which may lack the costs (for a
    probability), the later stages, or the unit of time."""
    from mdp_core.reductions.time_units import is_in_real_time, step_discount

    if (
        not saved.criterion.is_long_run
        or is_in_real_time(saved.model)
        or step_discount(saved.model)
    ):
        raise sm.InputError(
            f"{name} holds its model only as posed for the {saved.label}. "
            "To ask something else, name the model itself."
        )
    return saved.model


def load_traceable(
    name: str, sets: Sequence[str] | None, params: Path | None
) -> tuple[Any, dict[str, Any]]:
    """A family that is written in Python, and the values given for its parameters."""
    if name not in CATALOGUE and not is_function(name) and Path(name).exists():
        raise sm.InputError(f"{name} has no step function to trace. Give file.py:function.")
    family, values = load_family(name), load_params(sets, params)
    fit_to_defaults(family, values)
    return family, values


def fit_to_defaults(family: "Family", values: dict[str, Any]) -> None:
    for key, default in family.defaults.items():
        # On a command line, a list of one has no comma to tell it from a number.
        if type(default) in (list, tuple) and not isinstance(values.get(key, []), list | tuple):
            values[key] = [values[key]]
        if type(default) in (int, float) and isinstance(values.get(key), str):
            raise sm.InputError(
                f"{key} is {values[key]!r}, but it takes a number, such as {default}."
            )
