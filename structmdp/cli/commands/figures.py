"""`structmdp figures`: redraw the papers' figures."""

from pathlib import Path
from typing import Annotated

import typer

import structmdp as sm
from structmdp.catalogue import PAPERS
from structmdp.cli.loading import load_function
from structmdp.cli.options import option
from structmdp.cli.output import progress_bar


def command(
    paper: Annotated[
        str | None,
        typer.Argument(
            metavar="[PAPER]",
            help="A paper's model, or file.py with a list FIGURES. All by default.",
        ),
    ] = None,
    out: Annotated[Path, option("FOLDER", "Gets a folder for each paper.")] = Path(
        "figures/gallery"
    ),
    only: Annotated[
        list[str] | None, option("NAME", "One figure, such as fig4; repeatable.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Token sizes, for a trial run.")] = False,
    width: Annotated[
        str | None, option("W", "Set for a journal: column, page, or a number of inches.")
    ] = None,
) -> None:
    """Redraw a paper's numerical figures as PNG and PDF, with their data as CSV."""
    if paper is not None and paper.endswith(".py"):
        lists = {Path(paper).resolve().parent.name: load_function(f"{paper}:FIGURES")}
    elif paper is None or paper in PAPERS:
        lists = {p: PAPERS[p].beside("figures").FIGURES for p in ([paper] if paper else PAPERS)}
    else:
        raise sm.InputError(
            f"There is no paper {paper!r}. Give file.py, or one of: {', '.join(PAPERS)}."
        )
    figures = [(name, figure) for name, listed in lists.items() for figure in listed]
    known = list(dict.fromkeys(figure.name for _, figure in figures))
    if unknown := [name for name in only or () if name not in known]:
        raise sm.InputError(f"There is no figure {unknown[0]!r}. There are: {', '.join(known)}.")
    chosen = [(name, figure) for name, figure in figures if not only or figure.name in only]
    with progress_bar("Drawing") as update:
        for done, (name, figure) in enumerate(chosen):
            update(done / len(chosen), f"{name} {figure.name}")
            # A trial run must not replace the real figures.
            folder = out / name / "quick" if quick else out / name
            print(figure.write(folder, quick=quick, width=width)[0], flush=True)
