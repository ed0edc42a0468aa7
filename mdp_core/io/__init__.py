"""Files and other tools' formats, in and out."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mdp_core.io.export import write_model as write_model
    from mdp_core.io.files import read_model as read_model
    from mdp_core.io.params import parse_value as parse_value
    from mdp_core.io.params import read_params as read_params
    from mdp_core.io.pomdp import read_pomdp as read_pomdp
    from mdp_core.io.tables import write_table as write_table

# Imported on first use: some of them load the solvers, and a query starts Storm before that.
_MODULES = {
    "write_model": "export", "read_model": "files", "parse_value": "params",
    "read_params": "params", "read_pomdp": "pomdp", "write_table": "tables",
}  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
