"""`structmdp recheck`: run the checker on a certificate."""

from pathlib import Path
from typing import Annotated

import typer

from structmdp.cli.options import JsonOption, ParamsOption, SetOption


def command(
    certificate: Annotated[
        Path, typer.Argument(metavar="CERTIFICATE", help="From `prove --out FILE.json`.")
    ],
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A built-in name, or file.py:function.")
    ] = None,
    sets: SetOption = None,
    params: ParamsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check a certificate, and that it is about MODEL. Exit 0 if so, and else 1."""
    from mdp_verify.proofs.checker import Invalid
    from mdp_verify.proofs.prove import recheck
    from structmdp.cli.loading import load_traceable, users_code
    from structmdp.cli.output import print_json

    family, values = load_traceable(model, sets, params) if model else (None, {})
    with users_code(model or str(certificate)):
        try:
            proofs, refusal = recheck(certificate, family, values=values), None
        except Invalid as error:
            proofs, refusal = None, str(error)
    if proofs is None:
        print_json({"valid": False, "reason": refusal}) if as_json else print(f"Invalid. {refusal}")
        raise typer.Exit(1)
    if as_json:
        return print_json({"valid": True, "theorems": proofs.to_list()})
    about = f"and about {model}" if model else "for the equations that it holds; no model was given"
    print(f"Valid, {about}.\n{proofs}")
