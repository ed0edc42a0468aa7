"""`structmdp solve`."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

import structmdp as sm
from structmdp.cli import options as shared
from structmdp.cli import summary
from structmdp.cli.loading import is_saved, load_model, split_setting
from structmdp.cli.options import option
from structmdp.cli.querying import answer_query
from structmdp.cli.saved import load_solution
from structmdp.cli.solving import Request, answer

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
    tol: Annotated[float, option("T", "Relative width of the bracket.")] = Request.tol,
    max_iterations: Annotated[int, option("N", "Stop after this many.")] = Request.max_iterations,
    exact: Annotated[bool, typer.Option("--exact", help="Give the answer as a fraction.")] = False,
    uncapped: shared.UncappedOption = False,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Say how the answer moves with each parameter.")
    ] = False,
    grow_caps: Annotated[
        bool, typer.Option("--grow-caps", help="Raise the caps until the answer settles.")
    ] = False,
    checkpoint: Annotated[Path | None, option("FILE", "Keep progress here, and resume.")] = None,
    out: Annotated[Path | None, option("FILE", "Save: .npz whole, .csv or .tex a table.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the policy: .png, .pdf or .svg.")] = None,
    x: Annotated[str | None, option("VARIABLE", "The plot's horizontal axis.")] = None,
    y: Annotated[str | None, option("VARIABLE", "The plot's vertical axis.")] = None,
    fix: Annotated[list[str] | None, option("VARIABLE=VALUE", "Hold this in the plot.")] = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Find the optimal policy, and bracket its cost. MODEL may also be a saved .npz result."""
    from mdp_core.model.forms import is_listed

    if query is not None:
        answer_query(context)
    request = Request.of(locals())
    fixed = dict(split_setting(setting, "--fix") for setting in fix or ())
    if plot is None and (x or y or fixed):
        raise sm.InputError("--x, --y and --fix describe a plot. Add --plot FILE.")
    _require_places(name, request, out, plot)
    if is_saved(name) and not set(request.given) - {"discount"}:
        solution = load_solution(name, sets, params, **request.options)
    else:
        model = load_model(name, sets, params, costs=reach is None)
        if plot is not None and is_listed(model):
            from mdp_figures.slices import choose_axes

            choose_axes(model, x, y, fixed)  # a slip in a name must not cost the solve
        with redirect_stdout(sys.stderr):  # the user's function may be called again, and print
            solution = answer(model, request)
    try:
        summary.show(summary.of_result(solution), solution, as_json, sensitivity)
    finally:  # a closed pipe must not lose the files
        if out is not None:
            _write(solution, out)
        if plot is not None:
            from mdp_figures import policy_map, save

            save(policy_map(solution, x, y, fixed), plot)
    raise typer.Exit(0 if solution.converged else 1)


def _require_places(name: str, request: Request, out: Path | None, plot: Path | None) -> None:
    """Refuse before the solve what could not be written after it."""
    for path in filter(None, (out, plot, request.checkpoint)):
        if path.is_dir() or not path.parent.is_dir():
            cause = "it is a folder" if path.is_dir() else "no such folder"
            raise sm.InputError(f"Cannot write {path}: {cause}. Choose another place.")
        if path.resolve() == Path(name).resolve():
            raise sm.InputError(f"{path} is the model's own file. Choose another name.")
    if plot is not None:
        from mdp_figures.style import figure_format

        figure_format(plot)
    if out is not None and out.suffix.lower() not in _RESULT_SUFFIXES:
        raise sm.InputError(f"--out {out}: end the name in one of {', '.join(_RESULT_SUFFIXES)}.")


def _write(solution: Any, path: Path) -> None:
    from mdp_core.formats import write_table
    from mdp_core.formats.saved import save_solution

    if is_saved(path.name):
        save_solution(solution, path)
    else:
        frame = solution.to_frame()
        write_table(path, list(frame), frame.itertuples(index=False))
