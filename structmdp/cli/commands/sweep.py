"""`structmdp sweep`: solve over a grid of parameters."""

from pathlib import Path
from typing import Annotated, Any

import typer

from structmdp.cli import options as shared
from structmdp.cli.grids import OVER, grid_of, resumable
from structmdp.cli.loading import (
    fit_to_defaults,
    is_function,
    load_family,
    load_function,
    load_params,
)
from structmdp.cli.options import option
from structmdp.cli.output import print_json, print_table, progress_bar
from structmdp.cli.solving import given_flags


def command(
    model: shared.ModelArgument,
    over: Annotated[
        list[str],
        option("NAME=VALUES", OVER),
    ],
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    column: Annotated[
        list[str] | None,
        option(
            "NAME",
            "A cost part or variable to average (with no long run, a part to total), "
            "or file.py:function of the solution.",
        ),
    ] = None,
    discount: shared.DiscountOption = None,
    discount_rate: shared.DiscountRateOption = None,
    horizon: shared.HorizonOption = None,
    goal: shared.GoalOption = None,
    reach: shared.ReachOption = None,
    total: shared.TotalOption = False,
    subject_to: shared.SubjectToOption = None,
    objective: shared.ObjectiveOption = None,
    tol: Annotated[float | None, option("T", "Relative width of each bracket.")] = None,
    out: Annotated[
        Path | None, option("FILE", "The table, as .csv or .tex. Lets the sweep resume.")
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Plot against the first --over.")] = None,
    y: Annotated[
        str | None, typer.Option("--y", metavar="COLUMN", help="What to plot; else the gain.")
    ] = None,
    workers: Annotated[int | None, option("N", "Local processes; else one for each core.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")] = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Solve over a grid of parameters, into one table and a plot."""
    from mdp_core.experiments.sweeps import Executor
    from mdp_core.experiments.sweeps.sweep import sweep
    from mdp_core.io.result_tables import require_table_suffix, write_table
    from mdp_figures import save, sweep_plot
    from mdp_figures.style import figure_format

    if out is not None:
        require_table_suffix(out)
    if plot is not None:
        figure_format(plot)
    family, grid = load_family(model), grid_of(over)
    totals = total or (horizon, goal, reach) != (None, None, None)
    columns = _columns(column or [], "total" if totals else "mean")
    fixed = {name: v for name, v in load_params(sets, params).items() if name not in grid}
    fit_to_defaults(family, fixed)
    # The first two are part of a journal's identity, whether they are given or not.
    options = {"discount": discount, "tol": None} | given_flags(locals())
    with (
        resumable(out) as journal,
        Executor(workers, scheduler=scheduler) as executor,
        progress_bar("Sweeping") as update,
    ):
        table = sweep(
            family,
            grid,
            fixed=fixed,
            columns=columns,
            executor=executor,
            resume=journal,
            progress=lambda done, of: update(done / of, f"{done} of {of} points"),
            **options,
        )

    cells = table.astype(object).where(table.notna(), None)
    try:
        if out is not None:
            write_table(out, list(cells.columns), cells.to_numpy().tolist())
        if plot is not None:
            save(sweep_plot(table, y=y), plot)
        if journal is not None:
            journal.unlink(missing_ok=True)
    finally:  # a file that cannot be written must not cost the table
        shown = [name for name in cells if name not in ("warning", "error") or cells[name].any()]
        if as_json:
            print_json(cells.to_dict("records"))
        else:
            print_table(shown, cells[shown].to_numpy().tolist())
    if cells["error"].any() or not cells["converged"].all():
        raise typer.Exit(1)


def _columns(names: list[str], measure: str) -> dict[str, Any]:
    return {
        name.rpartition(":")[2] if is_function(name) else f"{measure}_{name}": (
            load_function(name) if is_function(name) else name
        )
        for name in names
    }
