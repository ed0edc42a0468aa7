"""`compare --over`: the grid's rows, its table of gaps, and its figure."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import structmdp as sm
from structmdp.cli.comparisons import (
    cells_of,
    named_policies,
    require_outputs,
    short_names,
    write_frame,
)
from structmdp.cli.grids import grid_of, resumable
from structmdp.cli.loading import (
    fit_to_defaults,
    load_family,
    load_params,
    split_setting,
    users_code,
)
from structmdp.cli.output import print_json, print_table, progress_bar

if TYPE_CHECKING:
    import pandas as pd

    from mdp_core.experiments.sweeps import Executor


@dataclass(frozen=True)
class Outputs:
    table: Path | None
    plot: Path | None
    drawing: dict[str, Any]
    width: str | None
    as_json: bool

    @classmethod
    def of(cls, flags: dict[str, Any]) -> "Outputs":
        """A flag that cannot be honoured is refused here, before the work."""
        for name in ("y", "per", "log", "label", "width"):
            if flags[name] and not flags["plot"]:
                raise sm.InputError(f"--{name} describes a plot. Add --plot FILE.")
        for name in (name for name in ("out", "plot") if flags[name]):
            if not flags["over"]:
                raise sm.InputError(f"--{name} goes with --over.")
        require_outputs(flags["model"], flags["out"], flags["plot"], flags["width"])
        if flags["log"] not in (None, "x", "y", "xy"):
            raise sm.InputError(f"--log {flags['log']}: give x, y or xy.")
        labels = dict(split_setting(text, "--label") for text in flags["label"] or ())
        drawing = {name: flags[name] for name in ("y", "per", "log")} | {"labels": labels}
        return cls(flags["out"], flags["plot"], drawing, flags["width"], flags["as_json"])

    def write(self, frame: "pd.DataFrame") -> None:
        from mdp_core.experiments.compare_over import gap_table

        labels = short_names(frame["policy"]) | self.drawing["labels"]
        if self.table:
            is_printed = self.table.suffix.lower() == ".tex"
            write_frame(
                gap_table(frame).rename(columns=labels) if is_printed else frame, self.table
            )
        if self.plot:
            from mdp_figures import comparison_plot, save

            figure = comparison_plot(frame, **self.drawing | {"labels": labels})
            save(figure, self.plot, width=self.width)


def compare_on_grid(
    name: str,
    sets: Sequence[str] | None,
    params: Path | None,
    wanted: list[str],
    over: list[str],
    options: dict[str, Any],
    executor: "Executor",
    outputs: Outputs,
) -> None:
    from mdp_core.experiments.compare_over import (
        INNER_KEYS,
        ComparisonTask,
        as_frame,
        gap_table,
        place_of,
        records_over,
    )

    family, grid = load_family(name), grid_of(over)
    fixed = {key: x for key, x in load_params(sets, params).items() if key not in grid}
    fit_to_defaults(family, fixed)
    with users_code(name, first := {key: values[0] for key, values in grid.items()} | fixed):
        policies = named_policies(name, family(**first), wanted, "subject_to" in options)
    task = ComparisonTask(family, fixed, policies, options)
    with resumable(outputs.table) as journal, progress_bar("Comparing") as update:
        rows = records_over(
            task,
            grid,
            executor,
            journal,
            lambda done, of: update(done / of, f"{done} of {of} points"),
        )
    frame = as_frame(rows, grid)
    try:
        outputs.write(frame)
        if journal is not None:
            journal.unlink(missing_ok=True)
    finally:  # a file that cannot be written must not cost the table
        if outputs.as_json:
            print_json([{k: x for k, x in row.items() if k not in INNER_KEYS} for row in rows])
        else:
            gaps = gap_table(frame)
            print_table(list(gaps.columns), cells_of(gaps))
    for kind in ("warning", "error"):
        said = (row for row in rows if kind in row)
        for line in dict.fromkeys(f"At {place_of(row, grid)}: {row[kind]}" for row in said):
            print(line, file=sys.stderr)

    def is_answered(row: dict[str, Any]) -> bool:
        """That a policy's cost does not settle is a finding; so is a default that does not suit."""
        is_finding = "unsettled" in row or ("left_out" in row and not wanted)
        return bool(row["converged"] or (is_finding and row["policy"] in policies))

    if not all(map(is_answered, rows)):
        raise typer.Exit(1)
