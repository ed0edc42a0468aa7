"""`structmdp export`: write a model as CSV or DRN."""

from pathlib import Path
from typing import Annotated

import typer

from structmdp.cli.options import ModelArgument, ParamsOption, SetOption


def command(
    model: ModelArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .csv or .drn file to write.")],
    sets: SetOption = None,
    params: ParamsOption = None,
) -> None:
    """Write a model as CSV, or as DRN for Storm."""
    from mdp_core.formats import write_model
    from structmdp.cli.loading import load_model

    write_model(load_model(model, sets, params), out)
    print(out)
