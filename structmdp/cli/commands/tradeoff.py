"""`structmdp tradeoff`."""

from pathlib import Path
from typing import Annotated

import typer

from structmdp.cli.loading import load_model, open_caps
from structmdp.cli.options import JsonOption, ModelArgument, ParamsOption, SetOption, option
from structmdp.cli.output import print_json, print_table


def command(
    model: ModelArgument,
    part: Annotated[str, typer.Argument(metavar="PART", help="The cost part that is limited.")],
    sets: SetOption = None,
    params: ParamsOption = None,
    objective: Annotated[
        str | None, option("PART", "Optimise this part, not all the others.")
    ] = None,
    points: Annotated[int, typer.Option(metavar="N", min=2, help="Most corners to find.")] = 200,
    plot: Annotated[Path | None, option("FILE", "Draw the curve.")] = None,
    as_json: JsonOption = False,
) -> None:
    """The best average cost under every limit on the average of one cost part."""
    import mdp_figures
    from mdp_core.solvers.constrained import tradeoff
    from mdp_figures.style import figure_format

    if plot:
        figure_format(plot)
    given = open_caps(load_model(model, sets, params, limited=[part], objective=objective))
    curve = tradeoff(given, part, objective=objective, max_points=points)
    corners = list(zip(curve.limits.tolist(), curve.gains.tolist(), strict=True))
    if as_json:
        print_json([{"limit": limit, "gain": gain} for limit, gain in corners])
    else:
        larger = curve.at_larger_caps()
        rows = zip(curve.limits, curve.gains, *larger.values(), strict=True)
        print_table([part, " + ".join(curve.objective), *larger], rows)
    if plot:
        mdp_figures.save(mdp_figures.tradeoff_curve(curve), plot)
