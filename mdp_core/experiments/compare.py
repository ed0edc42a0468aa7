"""Policies beside the optimum and the bound, each evaluated exactly where that is feasible."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from mdp_core.experiments.assessment import MAX_STATES, Assessment
from mdp_core.experiments.comparison import REFERENCES, Comparison, ComparisonRow
from mdp_core.experiments.simulation.experiment import Length
from mdp_core.model import Number
from mdp_core.model.kinds import ModelLike
from mdp_core.problem import require_options
from mdp_core.problem.options import Goal, Terminal, criterion_options
from mdp_core.runtime.errors import InputError, TruncationWarning, warn

if TYPE_CHECKING:
    from mdp_core.experiments.sweeps import Executor


def compare(
    model: ModelLike,
    policies: Mapping[str, Any],
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    horizon: int | None = None,
    terminal: Terminal | None = None,
    until: Goal = None,
    reach: Goal = None,
    maximise: bool | None = None,
    total: bool = False,
    subject_to: Mapping[str, float] | None = None,
    objective: str | None = None,
    max_states: int = MAX_STATES,
    steps: int | None = None,
    runs: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: Callable[[float, str], None] | None = None,
    uncapped: bool = False,
    check_caps: bool = True,
) -> Comparison:
    """What each named policy costs, with the optimum and the relaxed bound.

    The model, the criterion and the constraints are as `solve` takes them. Under constraints each
    row is of the objective alone, and says which limits its policy `breaks`.

    A model of up to `max_states` states is solved, and its policies are evaluated exactly. Larger
    ones, and policies that learn, are simulated on common random numbers. A `System` gets a bound
    if its method `relaxed()` returns a `Coupled` model that costs no more than it does. On a POMDP,
    a policy is simulated unless its cost on the hidden chain is soon found exactly.

    A family's unset caps, and `uncapped`, are as for `solve`: each row has the caps that it needs.
    A row that is simulated starts from those at which the bound has settled. `steps`, `runs`,
    `warmup`, `seed` and `executor` are as for `simulate`.
    """
    criterion = criterion_options(locals())
    require_names(policies)
    require_options({"progress": progress})
    length = Length(steps, runs, warmup, seed)
    setting = Assessment(
        model, criterion, subject_to, objective, max_states, length, executor, uncapped, check_caps
    )
    with warnings.catch_warnings(action="ignore", category=TruncationWarning):  # one serves all
        rows = [*filter(None, [setting.bound(policies.values())])]
        if (best := setting.optimum()) is not None:
            rows.append(setting.exact_row("optimal", best))
        for done, (name, policy) in enumerate(policies.items()):
            if progress is not None:
                progress(done / len(policies), name)
            rows.append(setting.row(name, policy))
    warn_of(rows)
    return setting.table(rows)


def require_names(policies: object) -> None:
    if not isinstance(policies, Mapping) or {*REFERENCES} & set(policies):
        raise InputError('policies maps names, other than "bound" and "optimal", to policies.')


def warn_of(rows: list[ComparisonRow]) -> None:
    for row in (row for row in rows if row.withheld):
        warn(f"There is no interval for {row.policy}: {row.withheld}.")
    if shaped := {row.policy: text for row in rows if (text := row.truncation.warning)}:
        name, text = next(iter(shaped.items()))
        message = f"The caps shape these rows: {', '.join(shaped)}. For {name}: {text}"
        warn(message, TruncationWarning)
