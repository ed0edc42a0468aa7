"""`structmdp compare`."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import structmdp as sm
from structmdp.cli import comparisons
from structmdp.cli import options as shared
from structmdp.cli.comparisons import named_policies, print_comparison
from structmdp.cli.comparisons_over import Outputs, compare_on_grid
from structmdp.cli.grids import OVER
from structmdp.cli.loading import is_function, load_model, open_caps, users_code
from structmdp.cli.options import option
from structmdp.cli.output import print_json, progress_bar
from structmdp.cli.plotting import WidthOption


def command(
    model: shared.ModelArgument,
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    policy: Annotated[
        list[str] | None, option("P", "A policy's name, or file.py:function. May be repeated.")
    ] = None,
    discount: shared.DiscountOption = None,
    discount_rate: shared.DiscountRateOption = None,
    horizon: shared.HorizonOption = None,
    goal: shared.GoalOption = None,
    reach: shared.ReachOption = None,
    total: shared.TotalOption = False,
    subject_to: shared.SubjectToOption = None,
    objective: shared.ObjectiveOption = None,
    over: Annotated[list[str] | None, option("NAME=VALUES", OVER)] = None,
    out: Annotated[
        Path | None,
        option("FILE", "With --over: every row as .csv, or the gaps as .tex. It resumes."),
    ] = None,
    plot: Annotated[Path | None, option("FILE", "Plot against the first --over.")] = None,
    y: Annotated[
        str | None, typer.Option("--y", metavar="WHAT", help="Plot a cost part, or the gap.")
    ] = None,
    per: Annotated[str | None, option("NAME", "Divide the plot by: user, or a parameter.")] = None,
    log: Annotated[str | None, option("AXES", "The plot's log axes: x, y or xy.")] = None,
    label: Annotated[list[str] | None, option("NAME=TEXT", "Rename this in the plot.")] = None,
    width: WidthOption = None,
    max_states: comparisons.MaxStatesOption = 200_000,
    steps: comparisons.StepsOption = None,
    runs: comparisons.RunsOption = None,
    warmup: comparisons.WarmupOption = None,
    seed: comparisons.SeedOption = 0,
    workers: Annotated[
        int | None, option("N", "Processes: 1; with --over, one for each core.")
    ] = None,
    scheduler: comparisons.SchedulerOption = None,
    uncapped: shared.UncappedOption = False,
    as_json: shared.JsonOption = False,
) -> None:
    """Compare policies with the optimum and the relaxed bound."""
    from mdp_core.experiments.sweeps import Executor

    options, outputs = comparisons.given_flags_and_sizes(locals()), Outputs.of(locals())
    with Executor(workers if over or workers is not None else 1, scheduler=scheduler) as executor:
        if over:
            return compare_on_grid(
                model, sets, params, policy or [], over, options, executor, outputs
            )
        limited = options.get("subject_to", ())
        system = load_model(
            model, sets, params, costs=reach is None, limited=limited, objective=objective
        )
        shares = executor if workers not in (None, 1) or scheduler else None
        return _compare(model, system, policy or [], options | {"executor": shares}, as_json)


def _made(name: str, system: Any, wanted: list[str], criterion: dict[str, Any]) -> dict[str, Any]:
    from mdp_core.experiments.policy_makers import made_for

    made = {}
    for own, policy in named_policies(name, system, wanted, "subject_to" in criterion).items():
        try:
            with users_code(own) if is_function(own) else ExitStack():
                made[own] = made_for(policy, system, criterion)
        except sm.InputError as error:
            if wanted:
                raise
            print(f"Left out {own}: {error}", file=sys.stderr)
    return made


def _compare(
    name: str, system: Any, wanted: list[str], options: dict[str, Any], as_json: bool
) -> None:
    from mdp_core.bandits.arm_criterion import ArmCriterion
    from mdp_core.bandits.relaxation.bound import POOLED
    from mdp_core.experiments.compare import compare
    from mdp_core.experiments.compare_over import records
    from mdp_core.model.kinds import has_arms, is_listed
    from mdp_core.problem import with_stated_discount
    from mdp_core.problem.options import criterion_options

    asked = with_stated_discount(system, criterion_options(options))
    limits = {x: options[x] for x in ("subject_to", "objective") if x in options}
    if has_arms(system) and asked.keys() <= {*ArmCriterion._fields}:
        ArmCriterion.of(system, **asked)  # or each policy would be left out for the same reason
    policies = _made(name, system, wanted, asked | limits)
    with ExitStack() as stack:
        if users := [own for own in (*policies, name) if is_function(own)]:
            stack.enter_context(users_code(users[0]))
        progress = stack.enter_context(progress_bar("Comparing"))
        result = compare(open_caps(system), policies, **options, progress=progress)
    if "optimal" not in result and is_listed(system):
        print("The model is too large to solve here; see --max-states.", file=sys.stderr)
    if result._pooled:
        print(POOLED, file=sys.stderr)
    if as_json:
        print_json(records(result))
    else:
        print_comparison(result, options.get("uncapped", False))
    # That a given policy's cost does not settle is a finding, which its row states.
    found = (row for row in result if row.policy not in policies or not row.truncation.matters)
    if not all(row.converged for row in found):
        raise typer.Exit(1)
