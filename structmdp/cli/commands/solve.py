"""`structmdp solve`."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from structmdp.cli.loading import load_model, split_setting
from structmdp.cli.options import DiscountOption, JsonOption, ModelArgument, ParamsOption, SetOption
from structmdp.cli.output import print_json, print_table, progress_bar

_LISTED_STATES = 24


def command(
    name: ModelArgument,
    sets: SetOption = None,
    params: ParamsOption = None,
    discount: DiscountOption = None,
    horizon: Annotated[int | None, typer.Option(metavar="T", help="Number of stages.")] = None,
    method: Annotated[
        str, typer.Option(metavar="M", help="auto, rvi, policy-iteration or lp.")
    ] = "auto",
    tol: Annotated[float, typer.Option(help="Relative width of the bracket.")] = 1e-8,
    max_iterations: Annotated[int, typer.Option(help="Stop after this many.")] = 100_000,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the policy: .png, .pdf or .svg.")
    ] = None,
    x: Annotated[str | None, typer.Option(metavar="VARIABLE", help="The plot's x axis.")] = None,
    y: Annotated[str | None, typer.Option(metavar="VARIABLE", help="The plot's y axis.")] = None,
    fix: Annotated[
        list[str] | None, typer.Option(metavar="VARIABLE=VALUE", help="Fix a variable in the plot.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Find the optimal policy, and bracket its cost."""
    from mdp_core.solvers import solve

    model = load_model(name, sets, params)
    fixed = dict(split_setting(setting, "--fix") for setting in fix or ())
    with progress_bar("Solving") as update:
        solution = solve(
            model,
            discount=discount,
            horizon=horizon,
            method=method,
            tol=tol,
            max_iterations=max_iterations,
            progress=_tracker(update, tol, horizon),
        )
    (print_json if as_json else _print_summary)(_summary(solution))
    if not as_json and solution.model.n_states <= _LISTED_STATES:
        states = solution.model.states
        print()
        print_table(["state", "action"], [(states.text(s), solution.policy.at(s)) for s in range(states.size)])
    if plot is not None:
        from mdp_figures import policy_map, save

        save(policy_map(solution, x, y, fixed), plot)
    raise typer.Exit(0 if solution.converged else 1)


def _tracker(update: Callable[..., None], tol: float, horizon: int | None) -> Callable[[Any], None]:
    """The share done is the share of the wanted digits that the bracket has."""

    def track(now: Any) -> None:
        if horizon is not None:
            return update(now.iteration / horizon, f"stage {horizon - now.iteration}")
        width = (now.upper - now.lower) / (max(abs(now.lower), abs(now.upper)) or 1)
        share = math.log(min(max(width, tol), 1)) / math.log(tol)
        return update(abs(share), f"[{now.lower:.9g}, {now.upper:.9g}]")

    return track


def _summary(solution: Any) -> dict[str, Any]:
    model = solution.model
    summary = {
        "gain" if solution.is_average else "value": solution.objective,
        "lower": solution.lower,
        "upper": solution.upper,
        "converged": solution.converged,
        "states": model.n_states,
        "iterations": solution.iterations,
        "method": solution.method,
        "seconds": round(solution.seconds, 4),
    }
    if solution.gains_differ:
        gains = (model.sign * solution.gains).tolist()
        summary["gains"] = {model.states.text(s): gain for s, gain in enumerate(gains)}
    return summary


def _print_summary(summary: dict[str, Any]) -> None:
    for key, value in summary.items():
        if key != "gains":
            print(f"{key:<11} {value}")
