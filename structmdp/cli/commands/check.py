"""`structmdp check`: say what structure a model's optimal policy has."""

from typing import Annotated

import typer

from structmdp.cli.options import DiscountOption, JsonOption, ModelArgument, ParamsOption, SetOption


def command(
    model: ModelArgument,
    sets: SetOption = None,
    params: ParamsOption = None,
    discount: DiscountOption = None,
    truncation: Annotated[
        bool, typer.Option(help="Solve again with larger caps, to tell their artefacts apart.")
    ] = True,
    as_json: JsonOption = False,
) -> None:
    """Try every property on every variable and action: what holds, what fails, and where."""
    import warnings

    from mdp_core.truncation import TruncationWarning
    from mdp_verify import discover
    from structmdp.cli.output import print_json, progress_bar
    from structmdp.cli.saved import load_solution

    with warnings.catch_warnings():
        if truncation:  # the report then says it
            warnings.simplefilter("ignore", TruncationWarning)
        solution = load_solution(model, sets, params, discount)
    with progress_bar("Checking") as update:
        found = discover(solution, truncation=truncation, progress=update)
    if as_json:
        print_json([verdict.to_dict() for verdict in found])
    else:
        print(found)
    if not solution.converged:
        raise typer.Exit(1)
