"""`structmdp bound`."""

from structmdp.cli.loading import load_model
from structmdp.cli.options import JsonOption, ModelArgument, ParamsOption, SetOption, UncappedOption
from structmdp.cli.output import print_json, print_table


def command(
    model: ModelArgument,
    sets: SetOption = None,
    params: ParamsOption = None,
    uncapped: UncappedOption = False,
    as_json: JsonOption = False,
) -> None:
    """Bound the optimal gain by letting the budgets hold only on average."""
    from mdp_core.bandits import relaxed_bound
    from mdp_core.model.forms import decoupled

    given = load_model(model, sets, params)
    result = relaxed_bound(system := decoupled(given), uncapped=uncapped)
    if as_json:
        return print_json(
            {"bound": result.bound, "prices": result.prices, "usage": result.usage}
            | ({"evidence": result.evidence} if uncapped else {})
        )
    whose = "the" if system is given else "the decoupled arms'"
    side = "cost is at least" if system.sign > 0 else "reward is at most"
    print(
        f"Under any policy, {whose} average {side} {result.bound:.10g}{', by estimate' * uncapped}."
    )
    print_table(*result.table()[:2])
