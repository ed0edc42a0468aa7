"""Results to stdout, progress to stderr."""

import json
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from structmdp.cli.activity import activity

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 1.0  # work that ends sooner shows no bar
_LINE_SECONDS = 10.0  # between lines, where stderr is a log and not a terminal


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, Fraction):
        return f"{value.numerator}/{value.denominator}"
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def print_json(value: object) -> None:
    """Strict JSON: infinities are "inf" and "-inf", nan is null, a fraction is "p/q"."""
    print(json.dumps(_plain(value), allow_nan=False, default=str))


def print_truncation(result: object) -> None:
    """The line that says what the caps do to an answer, if it has any."""
    if found := measured(result):
        print(f"Truncation {found['truncation']['summary']}.")


def measured(result: object) -> dict[str, Any]:
    """The same, for `--json`."""
    found = vars(result).get("truncation")
    return {"truncation": found.to_dict()} if found and found.caps else {}


def _cell(value: object) -> str:
    from mdp_core.runtime.display import number_text

    text = (
        "" if value is None else number_text(value, 8) if isinstance(value, float) else str(value)
    )
    encoding = sys.stdout.encoding or "utf-8"  # escaped before the columns are measured
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def print_table(
    columns: Sequence[str], rows: Iterable[Sequence[object]], bold: bool = True
) -> None:
    """Cells print as text, never as markup; long ones wrap in a terminal."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, header_style="bold" if bold else "")
    for column in columns:
        table.add_column(Text(_cell(column)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_cell(value)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000, highlight=False)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None]]:
    """Yields `update(share done, note="")`, which draws only once the work has taken a while."""
    due = time.monotonic() + (_QUIET_SECONDS if sys.stderr.isatty() else _LINE_SECONDS)
    bar: Progress | None = None

    def update(share: float, note: str = "") -> None:
        nonlocal bar, due
        if time.monotonic() < due:
            return
        if not sys.stderr.isatty():
            print(f"{title}: {share:.0%} {note}".rstrip(), file=sys.stderr)
            due = time.monotonic() + _LINE_SECONDS
            return
        activity.has_bar = True
        bar = bar or _start_bar(title)
        bar.update(bar.task_ids[0], completed=share, note=note)

    with activity.titled(title):
        try:
            yield update
        finally:
            if bar is not None:
                bar.stop()


def _start_bar(title: str) -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task(title, total=1, note="")
    bar.start()
    return bar
