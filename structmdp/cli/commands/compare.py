"""`structmdp compare`."""

import inspect
import sys
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

import structmdp as sm
from structmdp.catalogue import PAPERS
from structmdp.cli.loading import is_function, load_function, load_model, open_caps, users_code
from structmdp.cli.options import (
    DiscountOption,
    DiscountRateOption,
    HorizonOption,
    JsonOption,
    ModelArgument,
    ParamsOption,
    SetOption,
    UncappedOption,
    option,
)
from structmdp.cli.output import print_json, print_table, progress_bar

if TYPE_CHECKING:
    from mdp_core.experiments.compare import Comparison, ComparisonRow
    from mdp_core.model.kinds import Listed

_GENERAL = "whittle", "partial_index", "lp", "myopic", "random"


def _users_policy(name: str, model: "Listed") -> Any:
    """A policy as it stands; or a class, or a function of `model`, that makes one."""
    from mdp_core.solvers.results.policy import remembering_maker

    found = load_function(name)
    if not (inspect.isclass(found) or inspect.isfunction(found)):
        return found
    make: Any = found
    with users_code(name):
        if next(iter(inspect.signature(found).parameters), None) in ("model", "system"):
            return remembering_maker(make)(model)
        return found() if inspect.isclass(found) else found


def _under(make: Any, asked: dict[str, Any]) -> Any:
    """The maker, told whatever it takes of the criterion."""
    taken = {name: x for name, x in asked.items() if name in inspect.signature(make).parameters}
    if taken.get("discount") == 1 and "horizon" not in taken:
        del taken["discount"]
    return partial(make, **taken)


def _policies(name: str, model: Any, wanted: list[str], asked: dict[str, Any]) -> dict[str, Any]:
    from mdp_core.bandits import policies
    from mdp_core.model.kinds import has_arms
    from mdp_core.solvers.results.policy import remembering_maker

    paper = vars(PAPERS[name].beside("policies")) if name in PAPERS else {}
    own = paper.get("POLICIES", {})
    general = {name: vars(policies)[name] for name in _GENERAL if has_arms(model)}
    known, made = general | own | paper.get("LEARNING_POLICIES", {}), {}
    if not wanted and not own and general:
        two_actions = all(arm.n_actions == 2 for arm in model.components)
        del general["partial_index" if two_actions else "whittle"]
    for policy in wanted or own or general:
        if is_function(policy):
            made[policy] = _users_policy(policy, model)
        elif policy in known:
            try:
                made[policy] = remembering_maker(_under(known[policy], asked))(model)
            except sm.InputError as error:
                if wanted:
                    raise
                print(f"Left out {policy}: {error}", file=sys.stderr)
        elif policy not in ("optimal", "bound"):
            raise sm.InputError(
                f"There is no policy {policy!r}. Give {', '.join([*known, 'file.py:function'])}."
            )
    return made


def _how(row: "ComparisonRow", pooled: bool, uncapped: bool) -> str:
    if row.policy == "bound":
        return "pooled relaxation" if pooled else "relaxation"
    if row.truncation.status == "unstable":
        return "unstable"
    if uncapped and row.converged and not row.exact and not row.truncation.caps:
        return "estimated"
    how = "exact" if row.converged else "not converged"
    how = how if row.exact else "simulated, no interval" if row.withheld else "simulated, 95%"
    return how if row.keeps_budgets else f"{how}; ignores the budgets"


def _as_json(row: "ComparisonRow") -> dict[str, Any]:
    own = {name: x for name, x in row._asdict().items() if name not in ("truncation", "withheld")}
    own |= {"withheld": row.withheld} if row.withheld else {}
    return own | ({"truncation": row.truncation.to_dict()} if row.truncation.caps else {})


def _doubt(row: "ComparisonRow") -> str | None:
    """The distance to the further end, since an interval need not be symmetric."""
    if row.withheld or (row.exact and row.converged):
        return None
    return f"{max(row.upper - row.gain, row.gain - row.lower):.2g}"


def _print_comparison(result: "Comparison", uncapped: bool) -> None:
    def percent(gap: float | None) -> str | None:
        return None if gap is None else f"{round(100 * gap, 2) + 0:.2f}%"

    bases = [name for name in ("optimal", "bound") if name in result]
    capped = ["truncation"] * any(row.truncation.caps for row in result)
    print_table(
        ["policy", result.table()[0][1], "±", *(f"gap to {x}" for x in bases), "how", *capped],
        (
            (
                row.policy,
                row.gain,
                _doubt(row),
                *(percent(result.gap(row.policy, name)) for name in bases),
                _how(row, result._pooled, uncapped),
                *(row.truncation for _ in capped),
            )
            for row in result
        ),
    )


def command(
    model: ModelArgument,
    sets: SetOption = None,
    params: ParamsOption = None,
    policy: Annotated[
        list[str] | None, option("P", "A policy's name, or file.py:function. May be repeated.")
    ] = None,
    discount: DiscountOption = None,
    discount_rate: DiscountRateOption = None,
    horizon: HorizonOption = None,
    max_states: Annotated[
        int, option("N", "Solve and evaluate exactly up to this size.")
    ] = 200_000,
    steps: Annotated[
        int | None, option("T", "Slots counted in each run: 10,000 or more. For a total, the most.")
    ] = None,
    runs: Annotated[int | None, option("R", "Independent runs: 20, or more for a total.")] = None,
    warmup: Annotated[int | None, option("T", "Slots played first; as many as it takes.")] = None,
    seed: Annotated[int, option("S", "Seed of the simulation.")] = 0,
    workers: Annotated[int, option("N", "Processes that simulate.")] = 1,
    scheduler: Annotated[str | None, option("ADDRESS", "Simulate on this Dask cluster.")] = None,
    uncapped: UncappedOption = False,
    as_json: JsonOption = False,
) -> None:
    """Compare policies with the optimum and the relaxed bound."""
    from mdp_core.bandits.arm_criterion import ArmCriterion
    from mdp_core.bandits.relaxation.bound import POOLED
    from mdp_core.experiments.compare import compare
    from mdp_core.experiments.sweeps import Executor
    from mdp_core.model.kinds import has_arms, is_listed
    from mdp_core.problem import with_stated_discount

    system = load_model(model, sets, params)
    asked = with_stated_discount(system, ArmCriterion(discount, discount_rate, horizon).options)
    if has_arms(system):
        ArmCriterion.of(system, **asked)  # or each policy would be left out for the same reason
    policies = _policies(model, system, policy or [], asked)
    with ExitStack() as stack:
        executor = None
        if workers != 1 or scheduler:
            executor = stack.enter_context(Executor(workers, scheduler=scheduler))
        if users := [name for name in (*policies, model) if is_function(name)]:
            stack.enter_context(users_code(users[0]))
        result = compare(
            open_caps(system),
            policies,
            **asked,
            max_states=max_states,
            steps=steps,
            runs=runs,
            warmup=warmup,
            seed=seed,
            executor=executor,
            uncapped=uncapped,
            progress=stack.enter_context(progress_bar("Comparing")),
        )
    if "optimal" not in result and is_listed(system):
        print("The model is too large to solve here; see --max-states.", file=sys.stderr)
    if result._pooled:
        print(POOLED, file=sys.stderr)
    if as_json:
        print_json([_as_json(row) | ({"value": row.value} if asked else {}) for row in result])
    else:
        _print_comparison(result, uncapped)
    # That a given policy's cost does not settle is a finding, which its row states.
    found = (row for row in result if row.policy not in policies or not row.truncation.matters)
    if not all(row.converged for row in found):
        raise typer.Exit(1)
