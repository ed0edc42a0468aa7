"""`structmdp report`: one HTML page about a model's optimal policy."""

from pathlib import Path
from typing import Annotated

import typer

from structmdp.cli import options as shared
from structmdp.cli.options import option
from structmdp.cli.saved import load_solution
from structmdp.cli.solving import Request


def command(
    model: shared.ModelArgument,
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    discount: shared.DiscountOption = None,
    discount_rate: shared.DiscountRateOption = None,
    horizon: shared.HorizonOption = None,
    goal: shared.GoalOption = None,
    reach: shared.ReachOption = None,
    total: shared.TotalOption = False,
    subject_to: shared.SubjectToOption = None,
    objective: shared.ObjectiveOption = None,
    out: Annotated[Path, option("FILE", "The page to write.")] = Path("report.html"),
) -> None:
    """Write one HTML page with the model, the bracket, the structure and heatmaps."""
    from mdp_figures.page import report, require_html_suffix

    require_html_suffix(out)
    solution = load_solution(model, sets, params, **Request.of(locals()).options)
    report(solution, out, title=Path(model).name)
    print(out)
    if not solution.converged:
        raise typer.Exit(1)
