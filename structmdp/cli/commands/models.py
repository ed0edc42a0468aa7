"""`structmdp models`."""

import inspect
from typing import Annotated

import typer

from structmdp.catalogue import CATALOGUE, builtin
from structmdp.cli.options import JsonOption
from structmdp.cli.output import print_json, print_table


def command(
    name: Annotated[str | None, typer.Argument(help="Show this model's parameters.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the built-in models, or one model's parameters."""
    if name is None:
        columns = ["name", "summary"]
        rows = [(key, entry.summary) for key, entry in CATALOGUE.items()]
    else:
        family = builtin(name)
        columns, rows = ["parameter", "default"], list(family.defaults.items())
        if not as_json:
            print(CATALOGUE[name].summary, inspect.getdoc(family.function) or "", "", sep="\n")
    if as_json:
        print_json([dict(zip(columns, row, strict=True)) for row in rows])
    else:
        print_table(columns, rows)
