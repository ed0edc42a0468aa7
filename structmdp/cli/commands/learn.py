"""`structmdp learn`."""

from functools import partial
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

_MODEL_BASED = "certainty_equivalence", "optimistic", "thompson"
_MODEL_FREE = "q_learning", "whittle_q_learning"


def _ranges(texts: list[str]) -> dict[str, tuple[float, float]]:
    found = {}
    for text in texts:
        name, _, ends = text.partition("=")
        try:
            low, high = map(float, (ends or "0:1").split(":"))
        except ValueError:
            raise sm.InputError(f"--unknown is {text!r}; give NAME, or NAME=LOW:HIGH.") from None
        found[name] = low, high
    return found


def command(
    model: shared.ModelArgument,
    unknown: Annotated[
        list[str] | None, option("NAME[=LOW:HIGH]", "A parameter to learn. May be repeated.")
    ] = None,
    learner: Annotated[
        list[str] | None,
        option("L", f"{', '.join(_MODEL_BASED + _MODEL_FREE)}, or any policy. May be repeated."),
    ] = None,
    planner: Annotated[
        str | None, option("P", "The policy to follow for a guess, and to measure regret from.")
    ] = None,
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    steps: Annotated[int, option("T", "Slots in each run.")] = 10_000,
    runs: Annotated[int, option("R", "Independent runs.")] = 20,
    seed: comparisons.SeedOption = 0,
    out: Annotated[Path | None, option("FILE", "The curves, as .csv.")] = None,
    plot: Annotated[Path | None, option("FILE", "Regret and estimates against time.")] = None,
    log: Annotated[bool, typer.Option("--log", help="Draw the regret on log axes.")] = False,
    width: WidthOption = None,
    workers: Annotated[int | None, option("N", "Processes: by default, one for each core.")] = None,
    scheduler: comparisons.SchedulerOption = None,
    as_json: shared.JsonOption = False,
) -> None:
    """Play learners that do not know some probabilities, and give their regret."""
    comparisons.require_outputs(model, out, plot, width)
    system, learners = load_model(model, sets, params), dict[str, Any]()

    def named(name: str) -> Any:
        if name not in (found := comparisons.named_policies(model, system, [name], False)):
            raise sm.InputError(
                f"{name} cannot be named here. With no --planner, the optimum is the planner and "
                "the reference, where the model fits."
            )
        return found[name]

    plan = named(planner) if planner else None
    for name in learner or _MODEL_BASED:
        if name in _MODEL_BASED:
            if not unknown:
                raise sm.InputError(f"{name} needs --unknown, a parameter to learn.")
            learners[name] = partial(
                vars(sm.learning)[name], unknown=_ranges(unknown), planner=plan
            )
        else:
            learners[name] = vars(sm.learning)[name] if name in _MODEL_FREE else named(name)
    with sm.Executor(workers, scheduler=scheduler) as executor, users_code(model):
        found = sm.learning.regret(
            system, learners, reference=plan, steps=steps, runs=runs, seed=seed, executor=executor
        )
    if as_json:
        print_json(found.to_frame().to_dict("records"))
    else:
        print_table(*found.table()[:2])
    if out:
        comparisons.write_frame(found.to_frame(), out)
    if plot:
        sm.figures.save(sm.figures.regret_plot(found, log=log), plot, width=width)
