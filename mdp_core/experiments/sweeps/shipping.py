"""Pickling tasks and results. A worker may lack the user's scripts, so their code goes along."""

import functools
import io
import os
import pickle
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from mdp_core.model import Family
from mdp_core.model.kinds import ModelLike
from mdp_core.runtime.errors import InputError

_CachedFunction = type(functools.cache(len))


def pack(values: list[Any]) -> list[bytes]:
    """Pickle each value for a worker."""
    registered = cloudpickle.list_registry_pickle_by_value()
    scripts = [
        module
        for name, module in list(sys.modules.items())
        if _is_script(module) and module.__name__ == name and name not in registered
    ]
    for module in scripts:
        cloudpickle.register_pickle_by_value(module)
    try:
        return [dumps(value) for value in values]
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"The task cannot be sent to a worker: {error}. Use one worker.") from None
    finally:
        for module in scripts:
            cloudpickle.unregister_pickle_by_value(module)


def dumps(value: object) -> bytes:
    _Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends a script's functions whole, but what decorators make of them by name."""

    def reducer_override(self, obj: ModelLike) -> Any:
        if type(obj) is _CachedFunction and not _is_installed(obj):
            return _cached, (obj.__wrapped__, obj.cache_parameters())
        if isinstance(obj, Family) and not _is_installed(obj):
            return Family, (obj.function, obj.caps)
        if type(obj) is functools.cached_property:  # before Python 3.12 it holds a lock
            return functools.cached_property, (obj.func,), {"attrname": obj.attrname}
        return super().reducer_override(obj)


def _cached(function: object, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _is_installed(obj: object) -> bool:
    """Whether another process can import this very object by its name."""
    module = sys.modules.get(name := getattr(obj, "__module__", None) or "")
    if name == "__main__" or not hasattr(module, "__file__") or _is_script(module):
        return False
    path = getattr(obj, "__qualname__", "").split(".")
    return functools.reduce(lambda owner, part: getattr(owner, part, None), path, module) is obj


def _is_script(module: object) -> bool:
    """Whether a module is a lone Python file, outside any package or installed library."""
    file = getattr(module, "__dict__", {}).get("__file__")
    if not isinstance(file, str) or not file.endswith(".py") or "-packages" in file:
        return False
    in_library = file.startswith(os.path.dirname(os.__file__))
    return not in_library and not Path(file).with_name("__init__.py").exists()
