"""Solve finite Markov decision processes, and check what is claimed about them.

`__init__.pyi` lists the public names. Each is imported on first use, so that start-up is quick.
"""

import ast
import importlib
from pathlib import Path
from typing import Any


def _read_public_names() -> dict[str, tuple[str, str | None]]:
    sources: dict[str, tuple[str, str | None]] = {}
    for node in ast.parse(Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            sources |= {name.asname or name.name: (node.module, name.name) for name in node.names}
        elif isinstance(node, ast.Assign) and isinstance(node.value, ast.Name):
            sources[ast.unparse(node.targets[0])] = (node.value.id, None)
    return sources


_SOURCES = _read_public_names()
__all__ = sorted(_SOURCES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("structmdp")
    if name not in _SOURCES:
        raise AttributeError(f"module 'structmdp' has no attribute {name!r}")
    module_name, attribute = _SOURCES[name]
    module = __import__(module_name, fromlist=[attribute or "__name__"])  # finds submodules too
    globals()[name] = module if attribute is None else getattr(module, attribute)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
