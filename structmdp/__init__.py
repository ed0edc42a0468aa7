"""Solve finite Markov decision processes, and check what is claimed about them.

`__init__.pyi` lists the public names. Each is imported on first use, so that start-up is quick.
"""

import ast
import atexit
import importlib
import sys
from pathlib import Path
from typing import Any


def _read_public_names() -> dict[str, str | None]:
    """Each name's module; None for the subpackages."""
    stub = ast.parse(Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    return {name.name: node.module for node in imports for name in node.names}


@atexit.register
def _leave_mpi_job() -> None:
    """Here, since a rank may fail before its first solve."""
    if sys.modules.get("mpi4py.MPI"):
        importlib.import_module("mdp_core.solvers.mpi.ranks").leave()


_SOURCES = _read_public_names()
__all__ = sorted(_SOURCES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("structmdp")
    if name not in _SOURCES:
        raise AttributeError(f"module 'structmdp' has no attribute {name!r}")
    if (module := _SOURCES[name]) is None:
        return importlib.import_module(f"{__name__}.{name}")
    globals()[name] = getattr(importlib.import_module(module), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
