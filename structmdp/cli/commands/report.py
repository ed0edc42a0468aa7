"""`structmdp report`: one HTML page about a model's optimal policy."""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import structmdp as sm
from structmdp.catalogue import CATALOGUE, CLASSICS
from structmdp.cli import options as shared
from structmdp.cli.loading import is_function, load_family, load_traceable, users_code
from structmdp.cli.options import option
from structmdp.cli.plotting import require_place
from structmdp.cli.saved import load_solution
from structmdp.cli.solving import given_flags

_SECONDS = 20.0  # tuned: for each proof or formula, so that a page takes minutes at the worst


def command(
    model: shared.ModelArgument,
    sets: shared.SetOption = None,
    params: shared.ParamsOption = None,
    discount: shared.DiscountOption = None,
    discount_rate: shared.DiscountRateOption = None,
    horizon: shared.HorizonOption = None,
    goal: shared.GoalOption = None,
    reach: shared.ReachOption = None,
    total: shared.TotalOption = False,
    subject_to: shared.SubjectToOption = None,
    objective: shared.ObjectiveOption = None,
    out: Annotated[Path, option("FILE", "The page to write.")] = Path("report.html"),
    field: Annotated[str | None, option("NAME", "Open on this field of the action.")] = None,
    certificate: Annotated[
        list[Path] | None, option("FILE", "Recheck this proof, and show it; repeatable.")
    ] = None,
    assume: Annotated[
        list[str] | None, option("EXPR", "Prove and derive what holds under this; repeatable.")
    ] = None,
) -> None:
    """Write one HTML page with the answer, the structure, and the policy and values to explore."""
    from mdp_figures.page import report, require_html_suffix

    require_html_suffix(out)
    asked = given_flags(locals())
    require_place(out, model)
    theorems = {"": [_rechecked(path, model) for path in certificate or ()]}
    solution = load_solution(model, sets, params, **asked)
    if assume:
        theorems[""] += _derived(model, *load_traceable(model, sets, params), assume, discount)
    for heading, theorem in _stored(model) if model in CATALOGUE else ():
        theorems.setdefault(heading, []).append(theorem)
    with redirect_stdout(sys.stderr):  # the user's function is called again, and may print
        report(solution, out, title=Path(model).name, field=field, theorems=theorems)
    print(out)
    if not solution.converged:
        raise typer.Exit(1)


def _rechecked(path: Path, model: str) -> Any:
    if model not in CATALOGUE and not is_function(model):
        raise sm.InputError(f"A certificate is checked against a step function. {model} has none.")
    family = load_family(model)
    try:
        return sm.verify.recheck(path, family)
    except ValueError as error:
        raise sm.InputError(f"{path}: {error}") from error


def _derived(
    name: str,
    family: "sm.Family[Any]",
    values: dict[str, Any],
    assume: list[str],
    discount: float | None,
) -> list[Any]:
    """What `prove` finds, and each closed form that there is."""
    options: Any = {"values": values, "time_limit": _SECONDS}
    with users_code(name):
        found: list[Any] = [sm.verify.prove(family, assume, **options)]
        for of in ("gain", "index"):
            with suppress(sm.InputError):  # it is not that kind of model
                formula = sm.verify.formula(family, of, assume, discount=discount, **options)
                found += [formula] * bool(formula.pieces)
    return found


def _stored(name: str) -> Iterator[tuple[str, Any]]:
    """A built-in model's own theorems, by the function that each is about."""
    entry = CATALOGUE[name]
    family, claims = entry.load(), entry.beside("claims")
    for path in sorted(Path(claims.__file__).with_name("certificates").glob("*.json.gz")):
        about = path.name.rpartition("-")[0]
        if about == family.name:
            yield "", sm.verify.recheck(path)
        elif name not in CLASSICS:
            yield f"Of one {about} alone", sm.verify.recheck(path)
    for theorem in (theorem for claim in claims.CLAIMS for theorem in claim.proofs):
        for of in theorem.formulas if theorem.family is family else ():
            yield "", sm.verify.formula(family, of, theorem.assume, time_limit=_SECONDS)
