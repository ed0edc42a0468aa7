"""`structmdp bound`."""

import sys
from typing import Annotated

import typer

import structmdp as sm
from structmdp.cli.loading import load_model, open_caps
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
from structmdp.cli.output import measured, print_json, print_table, print_truncation


def command(
    model: ModelArgument,
    sets: SetOption = None,
    params: ParamsOption = None,
    discount: DiscountOption = None,
    discount_rate: DiscountRateOption = None,
    horizon: HorizonOption = None,
    history: Annotated[int, option("N", "Prices see this many earlier shared values.")] = 0,
    uncapped: UncappedOption = False,
    tol: Annotated[float | None, option("T", "With --uncapped, the last relative move.")] = None,
    mean_field: Annotated[
        bool, typer.Option("--mean-field", help="Is Whittle's policy asymptotically optimal?")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Bound the optimum by Lagrangian relaxation: the budgets hold only on average."""
    from mdp_core.bandits.relaxation.bound import POOLED, relaxed_bound
    from mdp_core.model.kinds import decoupled

    if mean_field and (discount, discount_rate, horizon) != (None, None, None):
        raise sm.InputError("--mean-field is for the average cost. Leave out the other criterion.")
    given = load_model(model, sets, params)
    result = relaxed_bound(
        open_caps(system := decoupled(given)),
        discount=discount,
        discount_rate=discount_rate,
        horizon=horizon,
        history=history,
        uncapped=uncapped,
        tol=tol,
    )
    limit = sm.mean_field(result.model) if mean_field else None
    if result.pooled:
        print(POOLED, file=sys.stderr if as_json else sys.stdout)
    if as_json:
        prices = [
            {system.shared.states.text(z): x for z, x in enumerate(price.values())}
            if system.shared
            else price
            for price in result.prices
        ]
        return print_json(
            {"bound": result.bound, "prices": prices, "usage": result.usage}
            | ({"evidence": result.evidence, "converged": result.converged} if uncapped else {})
            | ({"pooled": True} if result.pooled else {})
            | (
                {"mean_field": {x: y for x, y in vars(limit).items() if x != "fixed_point"}}
                if limit
                else {}
            )
            | measured(result)
        )
    whose = "the" if system is given else "the decoupled arms'"
    kind = "total" if horizon else "average" if discount is discount_rate is None else "discounted"
    side = "cost is at least" if system.sign > 0 else "reward is at most"
    print(
        f"Under any policy, {whose} {kind} {side} {result.bound:.10g}{', by estimate' * uncapped}."
    )
    print_table(*result.table()[:2])
    print_truncation(result)
    if limit:
        print(f"\nWhittle's policy, as the arms and the budget multiply:\n{limit}")
    return None
