"""What the commands that play policies share: policies by name, flags, and tables."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import structmdp as sm
from structmdp.catalogue import PAPERS
from structmdp.cli.loading import is_function, load_function
from structmdp.cli.options import option
from structmdp.cli.output import print_table
from structmdp.cli.plotting import require_place
from structmdp.cli.solving import given_flags

if TYPE_CHECKING:
    import pandas as pd

    from mdp_core.experiments.comparison import Comparison, ComparisonRow

MaxStatesOption = Annotated[int, option("N", "Solve and evaluate exactly up to this size.")]
StepsOption = Annotated[
    int | None, option("T", "Slots counted in each run: 10,000 or more. For a total, the most.")
]
RunsOption = Annotated[int | None, option("R", "Independent runs: 20, or more for a total.")]
WarmupOption = Annotated[int | None, option("T", "Slots played first; as many as it takes.")]
SeedOption = Annotated[int, option("S", "Seed of the simulation.")]
SchedulerOption = Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")]
_GENERAL = "whittle", "partial_index", "lp", "myopic", "random"


def given_flags_and_sizes(flags: Mapping[str, Any]) -> dict[str, Any]:
    """What to solve, up to what size, and how long to simulate beyond it."""
    sizes = "max_states", "steps", "runs", "warmup", "seed"
    return given_flags(flags) | {name: flags[name] for name in sizes}


def named_policies(name: str, model: Any, wanted: list[str], limited: bool) -> dict[str, Any]:
    """Policies, or what makes them. With none `wanted`, the paper's own or the general ones."""
    from mdp_core.bandits import policies
    from mdp_core.model.kinds import has_arms

    paper = vars(PAPERS[name].beside("policies")) if name in PAPERS else {}
    own = paper.get("POLICIES", {})
    general = {name: vars(policies)[name] for name in _GENERAL if has_arms(model)}
    known, found = general | own | paper.get("LEARNING_POLICIES", {}), {}
    if general:
        known = {"lp_update": policies.lp_update, "max_weight": policies.max_weight} | known
        general |= {"max_weight": policies.max_weight} if limited else {}
    if not wanted and not own and general:
        two_actions = all(arm.n_actions == 2 for arm in model.components)
        del general["partial_index" if two_actions else "whittle"]
    for policy in wanted or own or general:
        if is_function(policy):
            found[policy] = load_function(policy)
        elif policy in known:
            found[policy] = known[policy]
        elif policy not in ("optimal", "bound"):
            raise sm.InputError(
                f"There is no policy {policy!r}. Give {', '.join([*known, 'file.py:function'])}."
            )
    return found


def require_outputs(model: str, table: Path | None, plot: Path | None, width: str | None) -> None:
    """A file that cannot be written is refused before the work."""
    from mdp_core.io.result_tables import require_table_suffix

    for path in filter(None, (table, plot)):
        require_place(path, model)
    if table:
        require_table_suffix(table)
    if plot:
        from mdp_figures.saving import inches
        from mdp_figures.style import figure_format

        figure_format(plot)
        inches(width or "column")


def cells_of(frame: "pd.DataFrame") -> list[list[object]]:
    return frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


def write_frame(frame: "pd.DataFrame", path: Path) -> None:
    from mdp_core.io.result_tables import write_table

    write_table(path, list(frame.columns), cells_of(frame))


def short_names(policies: Iterable[str]) -> dict[str, str]:
    """For print, each `file.py:name` as its name, unless two would be alike."""
    names = {x: x.rpartition(":")[2] if ".py:" in x else x for x in policies}
    return names if len({*names.values()}) == len(names) else {x: x for x in names}


def percent(gap: float | None) -> str | None:
    return None if gap is None else f"{round(100 * gap, 2) + 0:.2f}%"


def _how(row: "ComparisonRow", pooled: bool, uncapped: bool) -> str:
    if row.policy == "bound":
        return "pooled relaxation" if pooled else "relaxation"
    if row.truncation.status == "unstable":
        return "unstable"
    if uncapped and row.converged and not row.exact and not row.truncation.caps:
        return "estimated"
    how = "exact" if row.converged else "not converged"
    how = how if row.exact else "simulated, no interval" if row.withheld else "simulated, 95%"
    return how if row.keeps_budgets else f"{how}; ignores the budgets"


def _doubt(row: "ComparisonRow") -> str | None:
    """The distance to the further end, since an interval need not be symmetric."""
    if row.withheld or (row.exact and row.converged):
        return None
    return f"{max(row.upper - row.gain, row.gain - row.lower):.2g}"


def print_comparison(result: "Comparison", uncapped: bool = False) -> None:
    bases = [name for name in ("optimal", "bound") if name in result]
    more = {name.removeprefix("part."): cells for name, cells in result.further().items()}
    capped = {"truncation": more.pop("truncation")} if "truncation" in result.further() else {}
    print_table(
        [
            "policy",
            result.table()[0][1],
            "±",
            *(f"gap to {x}" for x in bases),
            *more,
            "how",
            *capped,
        ],
        (
            (
                row.policy,
                row.gain,
                _doubt(row),
                *(percent(result.gap(row.policy, name)) for name in bases),
                *(cells[k] for cells in more.values()),
                _how(row, result._pooled, uncapped),
                *(cells[k] for cells in capped.values()),
            )
            for k, row in enumerate(result)
        ),
    )
