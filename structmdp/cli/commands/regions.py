"""`structmdp regions`: the exact values of a parameter at which the optimal policy changes."""

from pathlib import Path
from typing import Annotated, Any

from structmdp.cli.options import (
    DiscountOption,
    DiscountRateOption,
    JsonOption,
    ModelArgument,
    ParamsOption,
    SetOption,
    option,
)


def command(
    model: ModelArgument,
    vary: Annotated[list[str], option("NAME=LOW:HIGH", "The parameter; a second one for --plot.")],
    sets: SetOption = None,
    params: ParamsOption = None,
    discount: DiscountOption = None,
    discount_rate: DiscountRateOption = None,
    plot: Annotated[
        Path | None, option("FILE", "Draw the phase diagram of two parameters.")
    ] = None,
    lines: Annotated[int, option("N", "The exact lines of that diagram.")] = 32,
    as_json: JsonOption = False,
) -> None:
    """Find every value of a parameter at which an optimal action changes, and what changes."""
    from mdp_core.parametric.regions import regions
    from mdp_core.runtime.errors import InputError
    from structmdp.cli.loading import load_traceable, users_code
    from structmdp.cli.output import print_json, progress_bar

    ranges = list(map(_range, vary))
    if len(ranges) != (1 if plot is None else 2):
        raise InputError("Give one --vary for the breakpoints, or two with --plot FILE.")
    family, values = load_traceable(model, sets, params)
    options: Any = {"values": values, "discount": discount, "discount_rate": discount_rate}
    if plot is not None:
        from mdp_figures import phase_diagram, save
        from mdp_figures.style import figure_format

        figure_format(plot)
        with progress_bar("Drawing") as update, users_code(model):
            ax = phase_diagram(
                family, ranges[0], ranges[1], lines=lines, progress=update, **options
            )
        save(ax, plot)
        return print_json({"plot": str(plot)}) if as_json else print(plot)
    with progress_bar("Covering the range") as update, users_code(model):
        found = regions(family, *ranges[0], progress=update, **options)
    if not as_json:
        return print(found)
    changes = [
        [{"state": repr(s), "from": list(a), "to": list(b)} for s, (a, b) in change.changes.items()]
        for change in found.changes
    ]
    return print_json({"breakpoints": found.breakpoints, "changes": changes})


def _range(setting: str) -> tuple[str, Any, Any]:
    from mdp_core.io.number_syntax import parse_number
    from mdp_core.runtime.errors import InputError
    from structmdp.cli.loading import split_setting

    name, text = split_setting(setting, "--vary")
    ends = [parse_number(end) for end in text.split(":")]
    if len(ends) != 2 or None in ends:
        raise InputError(f"Cannot read the range {text!r}. Write LOW:HIGH, as in 0.1:0.9.")
    return name, ends[0], ends[1]
