"""`structmdp solve`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import structmdp as sm
from structmdp.cli import options as shared
from structmdp.cli import plotting, summary
from structmdp.cli.loading import is_saved, load_model
from structmdp.cli.options import option
from structmdp.cli.querying import answer_query
from structmdp.cli.saved import load_solution
from structmdp.cli.solving import among_ranks, answer, given_flags

_RESULT_SUFFIXES = (".npz", ".csv", ".tex")


def command(
    context: typer.Context,
    name: shared.ModelArgument,
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    discount: shared.DiscountOption = None,
    discount_rate: shared.DiscountRateOption = None,
    horizon: shared.HorizonOption = None,
    goal: shared.GoalOption = None,
    subject_to: shared.SubjectToOption = None,
    objective: shared.ObjectiveOption = None,
    query: Annotated[str | None, option("Q", "A PRISM property, or a JANI one's name.")] = None,
    reach: shared.ReachOption = None,
    total: shared.TotalOption = False,
    method: Annotated[str, option("M", "auto, rvi, policy-iteration or lp.")] = "auto",
    tol: Annotated[
        float | None,
        option("T", "Relative width of the bracket: 1e-8; 1e-7 with limits or uncapped."),
    ] = None,
    max_iterations: Annotated[int | None, option("N", "Stop after this many.")] = None,
    exact: Annotated[bool, typer.Option("--exact", help="Give the answer as a fraction.")] = False,
    uncapped: shared.UncappedOption = False,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Say how the answer moves with each parameter.")
    ] = False,
    grow_caps: Annotated[
        bool, typer.Option("--grow-caps", help="Raise the caps until the answer settles.")
    ] = False,
    checkpoint: Annotated[Path | None, option("FILE", "Keep progress here, and resume.")] = None,
    mpi: Annotated[bool, typer.Option("--mpi", help="Share the solve among MPI ranks.")] = False,
    out: Annotated[Path | None, option("FILE", "Save: .npz whole, .csv or .tex a table.")] = None,
    plot: plotting.PlotOption = None,
    x: plotting.XOption = None,
    y: plotting.YOption = None,
    fix: plotting.FixOption = None,
    field: plotting.FieldOption = None,
    distorted: plotting.DistortedOption = None,
    width: plotting.WidthOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Find the optimal policy, and bracket its cost. MODEL may also be a saved .npz result."""
    together, speaks = among_ranks() if mpi else (lambda work: work(), True)
    if query is not None:
        answer_query(context)
    flags = dict(locals())
    asked, picture = given_flags(flags), plotting.Plot.of(flags)
    together(lambda: _require_places(name, checkpoint, out, picture) if speaks else None)
    if is_saved(name) and not asked.keys() - {"discount"}:
        solution = load_solution(name, sets, params, **asked)
    else:
        parts: Any = {"limited": asked.get("subject_to", ()), "objective": objective}
        model = together(lambda: load_model(name, sets, params, costs=reach is None, **parts))
        if picture:
            picture.require_axes(model, horizon)
        with redirect_stdout(sys.stderr):  # the user's function may be called again, and print
            solution = answer(model, asked)
    if not speaks:
        raise typer.Exit(0 if solution.converged else 1)
    try:
        facts = summary.of_result(solution)
        if not (sensitivity and as_json):
            summary.show(facts, solution, as_json)
    finally:  # a closed pipe must not lose the files
        if out is not None:
            _write(solution, out)
        if picture:
            picture.draw(solution)
    if sensitivity:
        summary.show_sensitivity(facts, solution, as_json)
    if checkpoint is not None and solution.converged:
        sys.stdout.flush()  # it may be the only record of the result
        checkpoint.unlink(missing_ok=True)
    raise typer.Exit(0 if solution.converged else 1)


def _require_places(
    name: str, checkpoint: Path | None, out: Path | None, picture: plotting.Plot | None
) -> None:
    for path in filter(None, (out, checkpoint)):
        plotting.require_place(path, name)
    if picture:
        picture.require_place(name)
    if out is not None and out.suffix.lower() not in _RESULT_SUFFIXES:
        raise sm.InputError(f"--out {out}: end the name in one of {', '.join(_RESULT_SUFFIXES)}.")


def _write(solution: Any, path: Path) -> None:
    from mdp_core.io.result_tables import write_table
    from mdp_core.io.saved.solutions import save_solution

    if is_saved(path.name):
        save_solution(solution, path)
    else:
        frame = solution.to_frame()
        write_table(path, list(frame), frame.itertuples(index=False))
