"""`structmdp tune`."""

from typing import Annotated

import typer

from structmdp.cli import comparisons
from structmdp.cli import options as shared
from structmdp.cli.grids import grid_of
from structmdp.cli.loading import load_function, load_model, open_caps, users_code
from structmdp.cli.options import option
from structmdp.cli.output import print_json


def command(
    model: shared.ModelArgument,
    policy: Annotated[str, option("FILE.py:RULE", "A function from parameters to a policy.")],
    over: Annotated[
        list[str], option("NAME=VALUES", "A parameter of the rule: 1,2,5 or START:STOP:STEP.")
    ],
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    discount: shared.DiscountOption = None,
    discount_rate: shared.DiscountRateOption = None,
    horizon: shared.HorizonOption = None,
    goal: shared.GoalOption = None,
    subject_to: shared.SubjectToOption = None,
    objective: shared.ObjectiveOption = None,
    max_states: comparisons.MaxStatesOption = 200_000,
    steps: comparisons.StepsOption = None,
    runs: comparisons.RunsOption = None,
    warmup: comparisons.WarmupOption = None,
    seed: comparisons.SeedOption = 0,
    workers: Annotated[int, option("N", "Processes that share the members.")] = 1,
    scheduler: comparisons.SchedulerOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Find the best member of a family of policies, and its gap to the optimum."""
    from mdp_core.experiments.compare_over import records
    from mdp_core.experiments.sweeps import Executor
    from mdp_core.experiments.tuning import tune

    options, grid, rule = (
        comparisons.given_flags_and_sizes(locals()),
        grid_of(over),
        load_function(policy),
    )
    system = load_model(
        model, sets, params, limited=options.get("subject_to", ()), objective=objective
    )
    with Executor(workers, scheduler=scheduler) as executor, users_code(policy):
        best = tune(open_caps(system), rule, grid, executor=executor, **options)
    if as_json:
        *_, row = rows = records(best.comparison)
        found = {"parameters": best.parameters, "gap": best.gap, "gap_to": best.reference}
        print_json(row | found | {"rivals": best.rivals, "rows": rows})
    else:
        for name, text in best.facts():
            if text is not None and not name.startswith("gap"):
                print(f"{name}: {text}")
        comparisons.print_comparison(best.comparison)
    if not all(row.converged for row in best.comparison):
        raise typer.Exit(1)
