"""`structmdp distribution`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import structmdp as sm
from structmdp.cli import comparisons
from structmdp.cli import options as shared
from structmdp.cli.loading import load_model, users_code
from structmdp.cli.options import option
from structmdp.cli.output import print_json, print_table
from structmdp.cli.plotting import WidthOption


def command(
    model: shared.ModelArgument,
    variable: Annotated[str, option("NAME", "A state variable, or that of every arm.")],
    policy: Annotated[
        list[str] | None, option("P", "optimal, a policy's name, or file.py:function. Repeatable.")
    ] = None,
    tail: Annotated[list[float] | None, option("X", "Give the chance of exceeding this.")] = None,
    quantile: Annotated[list[float] | None, option("Q", "Give this quantile, as 0.99.")] = None,
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    out: Annotated[Path | None, option("FILE", "Each value's probability and tail.")] = None,
    plot: Annotated[Path | None, option("FILE", "The law and the tail.")] = None,
    width: WidthOption = None,
    keep_caps: Annotated[
        bool, typer.Option("--keep-caps", help="The capped model's own law.")
    ] = False,
    max_states: comparisons.MaxStatesOption = 200_000,
    steps: comparisons.StepsOption = None,
    runs: comparisons.RunsOption = None,
    warmup: comparisons.WarmupOption = None,
    seed: comparisons.SeedOption = 0,
    as_json: shared.JsonOption = False,
) -> None:
    """Give a variable's long-run law, tail and quantiles, under the optimum or other policies."""
    import pandas as pd

    from mdp_core.experiments.assessment import Assessment
    from mdp_core.experiments.policy_makers import made_for
    from mdp_core.experiments.simulation.experiment import Length
    from mdp_core.problem import OpenCaps
    from mdp_core.solvers.results.marginal import owners_of

    comparisons.require_outputs(model, out, plot, width)
    system, wanted = load_model(model, sets, params), policy or ["optimal"]
    given, length = system if keep_caps else OpenCaps(system), Length(steps, runs, warmup, seed)
    setting = Assessment(given, {}, max_states=max_states, length=length, check_caps=not keep_caps)
    if setting.finite is not None:
        owners_of(setting.finite, variable)
    policies, laws = comparisons.named_policies(model, system, wanted, False), {}
    for name in wanted:
        with users_code(name if name in policies else model):
            if name in policies:
                own = made_for(policies[name], system, {})
                result = setting.evaluated(own) or setting.run(own)
            elif name != "optimal" or (result := setting.optimum()) is None:  # type: ignore[assignment]
                raise sm.InputError(f"{name} has no law here. Give a --policy, or --max-states.")
            laws[name] = result.distribution(variable, check_caps=not keep_caps)
    frame = pd.concat(law.to_frame().assign(policy=name) for name, law in laws.items())
    frame = frame[["policy", *frame.columns.drop("policy")]]
    asked: list[tuple[Any, ...]] = []
    for name, law in laws.items():
        for x in tail or ():
            asked.append((name, f"P({variable} > {x:g})", law.tail(x), *law.tail_interval(x)))
        for q in quantile or ():
            asked.append((name, f"{q:g} quantile", law.quantile(q), *law.quantile_interval(q)))
    shown = frame
    if asked:
        shown = pd.DataFrame(
            asked, columns=["policy", "of", "answer", "lower", "upper"], dtype=object
        )
        shown = shown if any(law.simulated for law in laws.values()) else shown.iloc[:, :3]
    if as_json:
        print_json(shown.to_dict("records"))
    else:
        print_table(list(shown.columns), comparisons.cells_of(shown))
    if out:
        comparisons.write_frame(frame, out)
    if plot:
        named = dict(zip(comparisons.short_names(laws).values(), laws.values(), strict=True))
        sm.figures.save(sm.figures.distribution_plot(named), plot, width=width)
