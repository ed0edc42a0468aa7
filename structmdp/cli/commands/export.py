"""`structmdp export`: write a model as CSV or DRN."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from structmdp.cli.loading import load_model
from structmdp.cli.options import ModelArgument, ParamsOption, SetOption, option


def command(
    model: ModelArgument,
    out: Annotated[Path, option("FILE", "The .csv or .drn file to write.")],
    sets: SetOption = None,
    params: ParamsOption = None,
    uniformised: Annotated[
        bool, typer.Option("--uniformised", help="Write continuous time as steps, with no unit.")
    ] = False,
) -> None:
    """Write a model as CSV, or as DRN for Storm."""
    from mdp_core.io.file_formats import write_model
    from mdp_core.model.caps import variable_caps
    from mdp_core.truncation.effect import caps_text

    write_model(made := load_model(model, sets, params), out, uniformised=uniformised)
    if unset := {cap.parameter: cap.value for cap in variable_caps(made).values() if cap.unset}:
        print(
            f"The file has the default {caps_text(unset)}, and no solve of it can raise that. "
            "`solve` prints the caps that an answer needs; give those with --set.",
            file=sys.stderr,
        )
    print(out)
