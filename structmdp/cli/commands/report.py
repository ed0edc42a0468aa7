"""`structmdp report`: one HTML page about a model's optimal policy."""

from pathlib import Path
from typing import Annotated

import typer

from structmdp.cli.options import (
    DiscountOption,
    DiscountRateOption,
    GoalOption,
    HorizonOption,
    ModelArgument,
    ObjectiveOption,
    ParamsOption,
    SetOption,
    SubjectToOption,
)
from structmdp.cli.solving import Request


def command(
    model: ModelArgument,
    sets: SetOption = None,
    params: ParamsOption = None,
    discount: DiscountOption = None,
    discount_rate: DiscountRateOption = None,
    horizon: HorizonOption = None,
    goal: GoalOption = None,
    subject_to: SubjectToOption = None,
    objective: ObjectiveOption = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path(
        "report.html"
    ),
) -> None:
    """Write one HTML page with the model, the bracket, the structure and heatmaps."""
    from mdp_figures.page import report, require_html_suffix
    from structmdp.cli.saved import load_solution

    require_html_suffix(out)
    solution = load_solution(model, sets, params, **Request.of(locals()).options)
    report(solution, out, title=Path(model).name)
    print(out)
    if not solution.converged:
        raise typer.Exit(1)
