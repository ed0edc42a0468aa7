"""`structmdp solve FILE --query`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

import typer

import structmdp as sm
from structmdp.cli.loading import load_params
from structmdp.cli.output import print_json, print_table

_TAKEN = {"name", "query", "sets", "params", "tol", "as_json"}


def answer_query(context: typer.Context) -> NoReturn:
    from mdp_core.io.queries.answer import solve_query

    given = {
        option.name: option.opts[0]
        for option in context.command.params
        if option.name
        and getattr(context.get_parameter_source(option.name), "name", "") != "DEFAULT"
    }
    for other in sorted(given.keys() - _TAKEN):
        raise sm.InputError(f"--query cannot be combined with {given[other]}.")
    values = context.params
    constants = load_params(values["sets"], values["params"] and Path(values["params"]))
    options: dict[str, Any] = {"tol": values["tol"]} if "tol" in given else {}
    if (rescale := constants.pop("rescale", False)) not in (True, False):
        raise sm.InputError(f"rescale is {rescale!r}; give true or false.")
    found = solve_query(values["name"], values["query"], constants, rescale=rescale, **options)
    if values["as_json"]:
        print_json(asdict(found) | {"seconds": round(found.seconds, 4)})
    else:
        rows = [
            ("bracket", f"[{found.lower}, {found.upper}]"),
            ("converged", "yes" if found.converged else "no"),
            ("states", f"{found.states:,}"),
            ("seconds", f"{found.seconds:.4g}"),
        ]
        print_table(("value", f"{found.value:.10g}"), rows, bold=False)
    raise typer.Exit(0 if found.converged else 1)
