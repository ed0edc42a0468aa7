"""`structmdp verify`: check a paper's claims, or your own."""

import json
import shlex
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import structmdp as sm
from structmdp.catalogue import CLASSICS, PAPERS
from structmdp.cli.loading import is_function, load_function, load_params, users_code
from structmdp.cli.options import JsonOption, SetOption, option
from structmdp.cli.output import print_json, print_table, progress_bar


def command(
    paper: Annotated[
        str | None,
        typer.Argument(
            metavar="[PAPER]",
            help="A paper's model, or file.py with a list CLAIMS, or file.py:NAME. All by default.",
        ),
    ] = None,
    claim: Annotated[
        list[str] | None, option("NAME", "One claim, such as 'Lemma 2'; repeatable.")
    ] = None,
    sets: SetOption = None,
    seed: Annotated[int, typer.Option(help="Another seed draws other instances.")] = 0,
    instances: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Instances for each claim.")
    ] = None,
    write: Annotated[
        Path | None, option("PAGE", "Put the table into a Markdown page, between its markers.")
    ] = None,
    workers: Annotated[int, option("N", "Processes to check instances in.")] = 1,
    scheduler: Annotated[
        str | None, option("ADDRESS", "A Dask scheduler to check instances on.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Search each claim's domain for a counterexample. Exits 1 on an unexpected verdict."""
    from mdp_core.experiments.sweeps import Executor
    from mdp_verify.claims.tables import VerdictRow, around_table, write_into

    chosen, parameters = _choose(paper, claim), load_params(sets, None)
    if parameters and (len(chosen) != 1 or write):
        raise sm.InputError("--set checks one instance of one claim: give --claim, and no --write.")
    if write:
        around_table(write)  # refuse a bad page before the work
    rows = []
    with Executor(workers, scheduler=scheduler) as pool, progress_bar("Checking") as update:
        executor = pool if workers != 1 or scheduler else None
        for done, (name, one) in enumerate(chosen):
            update(done / len(chosen), f"{name} {one.name}")
            with users_code(name):
                if parameters:
                    verdict = one.at(**_as_lists(one, parameters))
                else:
                    verdict = one.run(seed=seed, instances=instances, executor=executor)
            rows.append(VerdictRow(name, one, _with_command(name, one, verdict)))
    # One instance may well hold where the claim as a whole is expected to fail.
    surprises = [r for r in rows if r.surprise and not (parameters and r.verdict.holds)]
    if as_json:
        print_json([row.to_dict() for row in rows])
    else:
        _print(rows, surprises)
    if write:
        write_into(write, rows)
    if surprises:
        raise typer.Exit(1)


def _choose(paper: str | None, names: list[str] | None) -> list[tuple[str, Any]]:
    from mdp_verify.claims.claim import with_corrections

    if paper is not None and is_function(paper):
        found = load_function(f"{paper}:CLAIMS" if paper.endswith(".py") else paper)
        lists = {paper: found if isinstance(found, list | tuple) else [found]}
    elif paper is None or paper in PAPERS:
        lists = {p: PAPERS[p].beside("claims").CLAIMS for p in ([paper] if paper else PAPERS)}
    elif paper in CLASSICS or paper == "classics":
        every = next(iter(CLASSICS.values())).beside("claims").CLAIMS_OF
        lists = {name: claims for name, claims in every.items() if paper in (name, "classics")}
    else:
        raise sm.InputError(
            f"There is no paper {paper!r}. Give file.py, classics, or one of: {', '.join(PAPERS)}."
        )
    claims = [(name, one) for name, listed in lists.items() for one in with_corrections(listed)]
    known = list(dict.fromkeys(one.name for _, one in claims))
    if not claims:
        raise sm.InputError(f"{paper} lists no claims.")
    if unknown := [name for name in names or () if name not in known]:
        raise sm.InputError(f"There is no claim {unknown[0]!r}. There are: {'; '.join(known)}.")
    return [(name, one) for name, one in claims if not names or one.name in names]


def _as_lists(claim: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    """On a command line, a list of one has no comma to tell it from a number."""
    from mdp_verify import Lists

    def wanted(name: str, value: Any) -> bool:
        return isinstance(claim.domain.get(name), Lists | list) and not isinstance(value, list)

    return {name: [v] if wanted(name, v) else v for name, v in parameters.items()}


def _with_command(paper: str, claim: Any, verdict: Any) -> Any:
    """The verdict, reproduced by a command in place of a line of Python."""
    found = verdict.counterexample
    if found is None or not found.reproduce:
        return verdict
    words = ["structmdp", "verify", paper, "--claim", claim.name]
    try:
        for name, value in found.parameters.items():
            words += ["--set", f"{name}={json.dumps(value, separators=(',', ':'))}"]
    except TypeError:  # not a value that a command line can carry
        return verdict
    return replace(verdict, counterexample=replace(found, reproduce=shlex.join(words)))


def _print(rows: list[Any], surprises: list[Any]) -> None:
    def summary(row: Any) -> str:
        return textwrap.shorten(row.claim.statement, 90, placeholder=" …")

    def outcome(row: Any) -> str:
        return row.outcome + (f" — UNEXPECTED, not {row.claim.expected!r}" * (row in surprises))

    print_table(
        ["paper", "claim", "verdict", "statement"],
        ([row.paper, row.claim.name, outcome(row), summary(row)] for row in rows),
    )
    for row in rows:
        if not row.verdict.holds or row in surprises:
            print(f"\n{row.paper}, {row.claim.name}: {row.claim.statement}")
            for line in dict.fromkeys([*row.verdict.details, *row.remarks]):
                print(f"  {line}")
        elif row.obstacle:
            print(f"\n{row.paper}, {row.claim.name} is not proved: {row.obstacle}")
    count = len(surprises)
    print(f"\n{len(rows)} checked, {count or 'none'} unexpected.")
