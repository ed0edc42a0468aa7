"""`structmdp sweep`: solve over a grid of parameters."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import structmdp as sm
from structmdp.cli import options as shared
from structmdp.cli.loading import (
    fit_to_defaults,
    is_function,
    load_family,
    load_function,
    load_params,
    split_setting,
)
from structmdp.cli.options import option
from structmdp.cli.output import print_json, print_table, progress_bar
from structmdp.cli.solving import given_flags

_MOST_STEPS = 1_000_000


def command(
    model: shared.ModelArgument,
    over: Annotated[
        list[str],
        option("NAME=VALUES", "A parameter's values: 1,2,5 or START:STOP:STEP; repeatable."),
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
    from mdp_core.experiments.sweeps.grid import sweep
    from mdp_core.io.result_tables import require_table_suffix, write_table
    from mdp_figures import save, sweep_plot
    from mdp_figures.style import figure_format

    if out is not None:
        require_table_suffix(out)
    if plot is not None:
        figure_format(plot)
    family, grid = load_family(model), _grid(over)
    totals = total or (horizon, goal, reach) != (None, None, None)
    columns = _columns(column or [], "total" if totals else "mean")
    fixed = {name: v for name, v in load_params(sets, params).items() if name not in grid}
    fit_to_defaults(family, fixed)
    # The first two are part of a journal's identity, whether they are given or not.
    options = {"discount": discount, "tol": None} | given_flags(locals())
    journal = out and out.with_name(f"{out.name}.progress")
    try:
        with Executor(workers, scheduler=scheduler) as executor, progress_bar("Sweeping") as update:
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
    except KeyboardInterrupt:
        advice = "Run the same command to resume." if out else "With --out, a sweep can resume."
        print(f"Stopped. {advice}", file=sys.stderr)
        raise typer.Exit(130) from None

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


def _grid(settings: list[str]) -> dict[str, list[Any]]:
    from mdp_core.io.parameter_files import parse_value

    grid = {}
    for setting in settings:
        name, text = split_setting(setting, "--over")
        if name in grid:
            raise sm.InputError(f"--over names {name} twice. List its values once.")
        values = _steps(text) if ":" in text and "{" not in text else parse_value(text)
        grid[name] = values if isinstance(values, list) else [values]
    return grid


def _steps(text: str) -> list[Any]:
    """START:STOP or START:STOP:STEP, both ends included, counted exactly."""
    from mdp_core.io.number_syntax import parse_number

    pieces = [*text.split(":"), "1"][: max(3, text.count(":") + 1)]
    numbers = [number for piece in pieces if (number := parse_number(piece)) is not None]
    if len(pieces) != 3 or len(numbers) != 3 or numbers[2] == 0:
        raise sm.InputError(
            f"Cannot read the range {text!r}. Write START:STOP:STEP, as in 0:1:0.25."
        )
    start, stop, step = numbers
    count = (stop - start) // step + 1
    if not 0 < count <= _MOST_STEPS:
        raise sm.InputError(
            f"The range {text} has {max(count, 0):,} values; give 1 to {_MOST_STEPS:,}."
        )
    unit = start.denominator * step.denominator  # whole numbers count far faster than fractions
    wholes = range(int(start * unit), int((start + count * step) * unit), int(step * unit))
    return list(wholes) if unit == 1 else [whole / unit for whole in wholes]
