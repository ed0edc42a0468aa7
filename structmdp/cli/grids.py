"""`--over`: a grid of parameters, for each command that takes one."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

import structmdp as sm
from structmdp.cli.loading import split_setting

_MOST_STEPS = 1_000_000
OVER = "A parameter's values: 1,2,5 or START:STOP:STEP; repeatable."


@contextmanager
def resumable(out: Path | None) -> Iterator[Path | None]:
    """The journal beside the table, which is for the caller to remove once that is written."""
    try:
        yield out and out.with_name(f"{out.name}.progress")
    except KeyboardInterrupt:
        advice = "Run the same command to resume." if out else "With --out, a sweep can resume."
        print(f"Stopped. {advice}", file=sys.stderr)
        raise typer.Exit(130) from None


def grid_of(settings: list[str]) -> dict[str, list[Any]]:
    from mdp_core.io.parameter_files import parse_value

    grid = {}
    for setting in settings:
        name, text = split_setting(setting, "--over")
        if name in grid:
            raise sm.InputError(f"--over names {name} twice. List its values once.")
        values = _steps(text) if ":" in text and "{" not in text else parse_value(text)
        grid[name] = values if isinstance(values, list) else [values]
    return grid


def _steps(text: str) -> list[Any]:
    """START:STOP or START:STOP:STEP, both ends included, counted exactly."""
    from mdp_core.io.number_syntax import parse_number

    pieces = [*text.split(":"), "1"][: max(3, text.count(":") + 1)]
    numbers = [number for piece in pieces if (number := parse_number(piece)) is not None]
    if len(pieces) != 3 or len(numbers) != 3 or numbers[2] == 0:
        raise sm.InputError(
            f"Cannot read the range {text!r}. Write START:STOP:STEP, as in 0:1:0.25."
        )
    start, stop, step = numbers
    count = (stop - start) // step + 1
    if not 0 < count <= _MOST_STEPS:
        raise sm.InputError(
            f"The range {text} has {max(count, 0):,} values; give 1 to {_MOST_STEPS:,}."
        )
    unit = start.denominator * step.denominator  # whole numbers count far faster than fractions
    wholes = range(int(start * unit), int((start + count * step) * unit), int(step * unit))
    return list(wholes) if unit == 1 else [whole / unit for whole in wholes]
