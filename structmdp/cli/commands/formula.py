"""`structmdp formula`: derive a closed form in the state and the parameters, with no cap."""

from typing import Annotated

import typer

from structmdp.cli.options import (
    DiscountOption,
    JsonOption,
    ModelArgument,
    ParamsOption,
    SetOption,
    option,
)


def command(
    model: ModelArgument,
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[EXPR]...", help="Further assumptions.")
    ] = None,
    of: Annotated[str, option("WHAT", "index, gain, threshold or threshold_cost.")] = "index",
    assume: Annotated[
        list[str] | None, option("EXPR", "Such as '0 < success <= 1'; what it names is a symbol.")
    ] = None,
    arm: Annotated[int | None, option("K", "This component alone, counted from 0.")] = None,
    discount: DiscountOption = None,
    active: Annotated[str | None, option("ACTION", "The action that pays the charge.")] = None,
    passive: Annotated[str | None, option("ACTION", "The action that rests.")] = None,
    policy: Annotated[
        str | None, option("CONDITION", "For threshold_cost: where the active action is taken.")
    ] = None,
    time_limit: Annotated[float | None, option("SECONDS", "By default 100.")] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print the formula as LaTeX.")] = False,
    sets: SetOption = None,
    params: ParamsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Derive the Whittle index or the optimal gain as a formula, with the caps removed.

    It exits 1 if there is no formula of a kind that it knows, or if a numerical solve disagrees.
    """
    from mdp_verify.formulas.formula import TIME_LIMIT, formula
    from structmdp.cli.loading import load_traceable, users_code
    from structmdp.cli.output import print_json

    family, values = load_traceable(model, sets, params)
    with users_code(model):
        found = formula(
            family,
            of,
            [*(assume or ()), *(more or ())],
            values=values,
            arm=arm,
            discount=discount,
            active=active,
            passive=passive,
            policy=policy,
            time_limit=TIME_LIMIT if time_limit is None else time_limit,
        )
    if as_json:
        print_json(found.to_dict())
    else:
        print(found.latex() if latex and found.pieces else found)
    if not found.pieces:
        raise typer.Exit(1)
