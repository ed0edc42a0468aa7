"""`structmdp check`: say what structure a model's optimal policy has."""

import warnings
from typing import Annotated

import typer

import structmdp as sm
from structmdp.cli import options as shared
from structmdp.cli import plotting
from structmdp.cli.output import print_json, progress_bar
from structmdp.cli.properties import named_check
from structmdp.cli.saved import load_solution
from structmdp.cli.solving import given_flags

PropertyOption = Annotated[
    list[str] | None,
    typer.Option(
        "--property",
        metavar="CALL",
        help="Check only this, as mlr_monotone_value or 'threshold(replace, p_2)'.",
    ),
]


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
    property_: PropertyOption = None,
    truncation: Annotated[
        bool, typer.Option(help="Solve again with larger caps, to tell their artefacts apart.")
    ] = True,
    plot: plotting.PlotOption = None,
    x: plotting.XOption = None,
    y: plotting.YOption = None,
    fix: plotting.FixOption = None,
    field: plotting.FieldOption = None,
    distorted: plotting.DistortedOption = None,
    width: plotting.WidthOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Try every property on every variable and action: what holds, what fails, and where."""
    from mdp_verify import Discovery, discover

    options = given_flags(locals()) | {"check_caps": truncation}
    named = [named_check(text) for text in property_ or ()]
    picture = plotting.Plot.of(locals())
    if picture:
        picture.require_place(model)
    with warnings.catch_warnings(action="ignore", category=sm.TruncationWarning):  # it is reported
        solution = load_solution(model, sets, params, **options)
    if picture:
        picture.draw(solution)  # first: a slip in a name must not cost the checks
    with progress_bar("Checking") as update:
        found = Discovery(check(solution, truncation) for check in named) or discover(
            solution, truncation=truncation, progress=update
        )
    if as_json:
        print_json([verdict.to_dict() for verdict in found])
    else:
        print(found)
    if not solution.converged:
        raise typer.Exit(1)
