"""`structmdp index`."""

import warnings
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import structmdp as sm
from structmdp.cli.loading import load_model, open_caps, split_setting
from structmdp.cli.options import (
    DiscountOption,
    DiscountRateOption,
    JsonOption,
    ModelArgument,
    ParamsOption,
    SetOption,
    UncappedOption,
    option,
)
from structmdp.cli.output import measured, print_json, print_table, print_truncation

if TYPE_CHECKING:
    from mdp_core.bandits.indices.partial import PartialIndices
    from mdp_core.bandits.indices.table import IndexTable
    from mdp_core.bandits.indices.whittle import Indices
    from mdp_core.model.kinds import BuiltModel

_ESTIMATE = " Without the caps, this is an estimate."
_ON_GRID = " The beliefs are on a grid, whose error is estimated."


def _action(arm: Any, text: str | None) -> Any:
    return next((action for action in arm.actions if str(action) == text), text)


def _prices(arm: "BuiltModel", settings: list[str]) -> dict[Any, Any]:
    prices = {}
    for name, text in (split_setting(setting, "--price") for setting in settings):
        try:
            prices[_action(arm, name)] = Fraction(text)
        except (ValueError, ZeroDivisionError):
            raise sm.InputError(f"The price of {name} is {text!r}; give a number.") from None
    return prices


def _verdict(result: "IndexTable", word: str) -> dict[str, Any]:
    witness = result.witness
    summary = f"Inconclusive: {result.doubt}." if result.doubt else f"{word.capitalize()}."
    estimated = result.uncapped or result.errors is not None
    return {
        "indexable": result.indexable,
        "witness": witness
        and {
            "state": result.model.states.text(result.model.states.index(witness.state)),
            "action": witness.action,
            "passive_from": float(witness.passive_from),
            "active_again": float(witness.active_again),
        },
        "summary": f"Not {word}: {witness}." if witness else summary,
        **({"evidence": result.evidence} if estimated else {}),
        **({} if result.uncapped else measured(result)),
    }


def _sorted(states: Any, rows: Iterable[Any]) -> list[Any]:
    from mdp_core.solvers.results.natural_order import natural_order

    listed = list(rows)
    return [listed[s] for s in natural_order(states)]


def _show_whittle(result: "Indices", as_json: bool) -> None:
    states, report = result.model.states, _verdict(result, "indexable")
    names = [states.text(s) for s in range(states.size)]
    report["indices"] = None
    if not result.witness:
        report["indices"] = dict(zip(names, result.values.tolist(), strict=True))
        if result.errors is not None:
            report["errors"] = dict(zip(names, result.errors.tolist(), strict=True))
        if result.exact:
            report["indices_exact"] = dict(zip(names, (x for _, x in result.items()), strict=True))
    if as_json:
        return print_json(report)
    print(report["summary"] + _ESTIMATE * result.uncapped + _ON_GRID * (result.errors is not None))
    if not result.witness:
        print(f"Each index is the charge on {result.active!r} at which {result.passive!r} ties.")
        own = {"index": [x for _, x in result.items()]} if result.exact else result.shown()
        columns = own | result.at_larger_caps()
        rows = zip(names, *columns.values(), strict=True)
        print_table([",".join(states.variables), *columns], _sorted(states, rows))
    print_truncation(result)
    return None


def _show_partial(result: "PartialIndices", as_json: bool) -> None:
    arm, report = result.model, _verdict(result, "partially indexable")
    table = {
        arm.states.text(s): {action: result[state, action] for action in arm.actions}
        for s, state in enumerate(arm.states)
    }
    report["prices"] = {action: float(price) for action, price in result.prices.items()}
    report["precise_division"] = result.precise_division
    report["indices"] = {s: {a: float(x) for a, x in row.items()} for s, row in table.items()}
    if result.exact:
        report["indices_exact"] = table
    if (errors := result.errors) is not None:
        by_action = (dict(zip(arm.actions, row, strict=True)) for row in errors.tolist())
        report["errors"] = dict(zip(table, by_action, strict=True))
    if as_json:
        return print_json(report)
    division = {True: "holds", False: "fails", None: "is undecided"}[result.precise_division]
    print(report["summary"], f"Precise division {division}.")
    if note := _ESTIMATE * result.uncapped + _ON_GRID * (errors is not None):
        print(note.strip())
    print("Prices:", ", ".join(f"{a} {price:.8g}" for a, price in report["prices"].items()))
    columns = result.shown()
    lines = map(dict.values, table.values()) if result.exact else zip(*columns.values())  # noqa: B905
    rows = ((s, *(x if x == x else None for x in row)) for s, row in zip(table, lines, strict=True))
    print_table(
        [",".join(arm.states.variables), *(x.removeprefix("index.") for x in columns)],
        _sorted(arm.states, rows),
    )
    print_truncation(result)
    return None


def command(
    model: ModelArgument,
    sets: SetOption = None,
    params: ParamsOption = None,
    arm: Annotated[int, option("K", "Which arm, counted from 0.")] = 0,
    discount: DiscountOption = None,
    discount_rate: DiscountRateOption = None,
    active: Annotated[
        str | None, option("ACTION", "Weigh this action alone against resting.")
    ] = None,
    price: Annotated[
        list[str] | None, option("ACTION=PRICE", "Partial indices at these prices.")
    ] = None,
    gittins: Annotated[bool, typer.Option("--gittins", help="The arm freezes at rest.")] = False,
    exact: Annotated[bool, typer.Option("--exact", help="Work in rationals.")] = False,
    plot: Annotated[Path | None, option("FILE", "Draw index against state.")] = None,
    plot_passive: Annotated[
        Path | None, option("FILE", "Draw the passive set against the charge.")
    ] = None,
    uncapped: UncappedOption = False,
    tol: Annotated[float | None, option("T", "With --uncapped, the last relative move.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Test a restless bandit arm's indexability, and find its Whittle indices.

    An arm with several budgeted actions gets partial indices, at the relaxation's prices unless
    --price gives others.
    """
    import mdp_figures
    from mdp_core import bandits
    from mdp_core.bandits.indices.whittle import arm_of
    from mdp_core.model.exact_numbers import from_fractions
    from mdp_core.model.kinds import decoupled
    from mdp_figures.style import figure_format

    for path in filter(None, (plot, plot_passive)):
        figure_format(path)
    if price and (gittins or active):
        raise sm.InputError("--price asks for partial indices; leave out --gittins and --active.")
    system = load_model(model, sets, params)
    system = decoupled(from_fractions(system) if exact else system)
    arms = system.components if system.is_joint else [system]
    if not 0 <= arm < len(arms):
        raise sm.InputError(f"There is no arm {arm}; the arms are 0 to {len(arms) - 1}.")
    if exact and system.is_joint and system.shared:
        raise sm.InputError("Indices that depend on a shared value are in floats. Drop --exact.")
    own = arm_of(system, arm) if system.is_joint else system
    asked: Any = {"discount": discount, "discount_rate": discount_rate}
    asked |= {"uncapped": uncapped, "tol": tol}
    action, prices = _action(own, active), _prices(own, price or [])
    if system.is_joint and action is None and not prices:
        budgeted = [a for a, uses in zip(own.actions, system.usage[arm], strict=True) if uses.any()]
        if len(budgeted) == 1:
            action = budgeted[0]
        elif budgeted and not gittins:
            if discount is not None or discount_rate is not None:
                raise sm.InputError("The default prices are for the average cost; give --price.")
            with warnings.catch_warnings(action="ignore", category=sm.TruncationWarning):
                prices = bandits.relaxed_bound(open_caps(system), **asked).action_prices(arm)

    result: Any
    if prices:
        if plot_passive:
            raise sm.InputError("--plot-passive draws one action against resting; give --active.")
        result = bandits.partial_indices(open_caps(own), prices, **asked, exact=exact)
    else:
        find = bandits.gittins_indices if gittins else bandits.whittle_indices
        result = find(open_caps(own), **asked, active=action, exact=exact)
    if plot_passive:
        mdp_figures.save(mdp_figures.passive_sets(result), plot_passive)
    if plot:
        mdp_figures.save(mdp_figures.index_curves(result), plot)
    (_show_partial if prices else _show_whittle)(result, as_json)
