"""Where a model came from, in text: what a report calls it, and a saved result keeps."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

_Model = TypeVar("_Model")


class Source(NamedTuple):
    """`values` is None if the parameters are not known."""

    name: str
    values: Mapping[str, str] | None = None
    defaults: Mapping[str, str] = {}

    @classmethod
    def of(
        cls, name: Any, values: Mapping[str, Any] | None, defaults: Mapping[str, Any]
    ) -> "Source":
        def texts(given: Mapping[str, Any]) -> dict[str, str]:
            return {key: _text(value) for key, value in given.items()}

        return cls(str(name), None if values is None else texts(values), texts(defaults))


def _text(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_text, value))}]"
    if callable(value) and hasattr(value, "__name__"):
        return "a function" if value.__name__ == "<lambda>" else f"the function {value.__name__}"
    return str(value)


def marked(model: _Model, source: Source | None) -> _Model:
    vars(model)["_source"] = source
    return model


def written_in(step: object) -> Source | None:
    """The function or class around a user's step function; or else its file."""
    if str(getattr(step, "__module__", "")).startswith("mdp_core."):
        return None
    around, _, _ = getattr(step, "__qualname__", "").replace(".<locals>", "").rpartition(".")
    file = Path(getattr(getattr(step, "__code__", None), "co_filename", ""))
    name = around.rpartition(".")[2] or (file.name if file.stem.isidentifier() else "")
    return Source(name) if name and not name.startswith("<") else None


def source_of(model: object) -> Source | None:
    if origin := getattr(model, "origin", None):
        called, module = origin.family.name, getattr(origin.family, "__module__", "").split(".")
        is_paper = called == "system" and len(module) > 1  # each is `system`, in its own folder
        return Source.of(module[-2] if is_paper else called, origin.params, origin.family.defaults)
    return getattr(model, "_source", None)


def source_of_result(result: Any) -> Source | None:
    """Of the model that was solved, or of the one posed, from which it may be derived."""
    found = [*filter(None, map(source_of, (result.model, result.problem and result.problem.model)))]
    return next((one for one in found if one.values is not None), found[-1] if found else None)
