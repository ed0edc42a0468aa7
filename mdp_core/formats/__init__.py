"""Files and other tools' formats, in and out."""

from mdp_core.formats.export import write_model
from mdp_core.formats.files import MODEL_SUFFIXES, read_model
from mdp_core.formats.params import parse_value, read_params
from mdp_core.formats.tables import write_table

__all__ = [
    "MODEL_SUFFIXES", "parse_value", "read_model", "read_params", "write_model", "write_table",
]  # fmt: skip
