"""`structmdp prove`: prove structure for all parameters, with no cap."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from structmdp.cli.options import JsonOption, ModelArgument, ParamsOption, SetOption


def command(
    model: ModelArgument,
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[EXPR]...", help="Further assumptions.")
    ] = None,
    assume: Annotated[
        list[str] | None,
        typer.Option(metavar="EXPR", help="Such as '0 < success <= 1'; what it names is a symbol."),
    ] = None,
    properties: Annotated[
        list[str] | None,
        typer.Option("--property", metavar="P", help="Such as 'threshold(send, age)'."),
    ] = None,
    lemma: Annotated[
        list[str] | None, typer.Option(metavar="L", help="A hint, such as 'V(age + 1) >= V(age)'.")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="EXPR", help="The states that the properties are about.")
    ] = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(metavar="F", help="The certificate as .json; the proof as .tex or .md."),
    ] = None,
    arm: Annotated[
        int | None, typer.Option(metavar="K", help="This component alone, counted from 0.")
    ] = None,
    in_any_system: Annotated[
        bool,
        typer.Option("--in-any-system", help="As one of any number of arms that share budgets."),
    ] = False,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For each property; by default 100.")
    ] = None,
    sets: SetOption = None,
    params: ParamsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Prove properties for all parameters that meet the assumptions, with the caps removed.

    Without --property it tries all that `check` finds. It exits 1 if a property that was named is
    not proved.
    """
    from mdp_verify.proofs.prove import TIME_LIMIT, prove
    from mdp_verify.proofs.results import suffix_of
    from structmdp.cli.loading import load_traceable, users_code
    from structmdp.cli.output import print_json, progress_bar

    for path in out or ():
        suffix_of(path)
    family, values = load_traceable(model, sets, params)
    with progress_bar("Proving") as update, users_code(model):
        proofs = prove(
            family,
            [*(assume or ()), *(more or ())],
            properties or (),
            lemmas=lemma or (),
            where=where,
            values=values,
            arm=arm,
            in_any_system=in_any_system,
            time_limit=TIME_LIMIT if time_limit is None else time_limit,
            progress=update,
        )
    print_json(proofs.to_list()) if as_json else print(proofs)
    for path in out or ():
        if proofs.certificate is None:
            print(f"Nothing was proved, so {path} is not written.", file=sys.stderr)
        else:
            proofs.save(path)
    if properties and not proofs:
        raise typer.Exit(1)
