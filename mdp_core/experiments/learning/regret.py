"""What learners have paid by each time, beyond a policy that was told the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.experiments.learning.model_based import best_plan
from mdp_core.experiments.learning.unknowns import require_observable, true_values
from mdp_core.experiments.policy_makers import made_for
from mdp_core.experiments.simulation.driver import simulated
from mdp_core.experiments.simulation.experiment import Experiment, Length
from mdp_core.experiments.simulation.runs import courses
from mdp_core.experiments.sweeps.executor import Executor
from mdp_core.model import Model
from mdp_core.runtime.display import Facts, Table, Tabled, number_text
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints
from mdp_core.runtime.student import CONFIDENCE, half_width
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.truncation import watch

if TYPE_CHECKING:
    import pandas as pd

_TIMES = 40  # on a log scale, and as many evenly spaced


@dataclass(frozen=True, eq=False)
class Regret(Tabled):
    """`regrets[learner]` has a line for each run, and a column for each of `slots`.

    `estimates[learner][name]` is laid out alike, and `truth` has the values that they are of.
    """

    slots: Ints
    regrets: dict[str, np.ndarray] = field(repr=False)
    estimates: dict[str, dict[str, np.ndarray]] = field(repr=False)
    truth: dict[str, float]

    def to_frame(self) -> pd.DataFrame:
        """By learner, quantity and slot: the mean over the runs, and its 95% interval."""
        import pandas as pd

        frames = []
        for learner, regrets in self.regrets.items():
            for name, runs in ({"regret": regrets} | self.estimates[learner]).items():
                mean, half = runs.mean(axis=0), half_width(runs, CONFIDENCE)
                own = {"slot": self.slots, "mean": mean, "lower": mean - half, "upper": mean + half}
                frames.append(pd.DataFrame({"learner": learner, "quantity": name, **own}))
        return pd.concat(frames, ignore_index=True)

    def facts(self) -> Facts:
        return [("slots", int(self.slots[-1])), ("runs", len(next(iter(self.regrets.values()))))]

    def table(self) -> Table:
        """Regret that grows linearly is as large for each slot in both halves."""
        half, rows = int(np.searchsorted(self.slots, self.slots[-1] // 2)), list[Any]()
        first, last = self.slots[[half, -1]]

        def shown(runs: np.ndarray) -> str:
            return f"{number_text(runs.mean(), 4)} ± {half_width(runs, CONFIDENCE):.2g}"

        for learner, runs in self.regrets.items():
            halves = runs[:, half] / first, (runs[:, -1] - runs[:, half]) / (last - first)
            rows.append((learner, shown(runs[:, -1]), *map(shown, halves)))
        return Table(["learner", "regret", "per slot, first half", "second half"], rows)


def regret(
    model: Model,
    learners: Mapping[str, Any],
    *,
    reference: Any = None,
    steps: int = 10_000,
    runs: int = 20,
    seed: int = 0,
    executor: Executor | None = None,
    check_caps: bool = True,
) -> Regret:
    """Each learner's total cost less the `reference` policy's, on the same random numbers.

    By default that is the learners' planner, given the true model; with none, it is the optimum, or
    the LP policy for many arms. A learner is any policy. If it has `estimates`, a mapping from
    names to numbers, they are recorded too.
    """
    require_observable(model, "Regret")
    length = Length(steps, runs, 0, seed)
    length.require_valid({})
    if not isinstance(learners, Mapping) or not learners or steps < 2:
        raise InputError("Give learners by name, as in {'Thompson': learner}, and 2 steps or more.")
    made = {name: made_for(own, model, {}) for name, own in learners.items()}
    if reference is None:
        planners: set[Any] = {getattr(own, "planner", None) for own in made.values()} - {None}
        if len(planners) > 1:
            raise InputError("The learners have different planners. Give reference=, a policy.")
        reference = (planners.pop() if planners else best_plan)(model)
    reference = made_for(reference, model, {})
    spread = np.append(np.geomspace(1, steps, _TIMES), np.arange(1, _TIMES + 1) * steps // _TIMES)
    slots = np.unique(spread.round().clip(1, steps).astype(np.int64))

    def played(policy: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        experiment = Experiment.of(model, policy, {})
        return courses(experiment, experiment.size(length, False), slots.tolist(), executor)

    if check_caps:
        is_solved = isinstance(reference, Evaluation)  # its table cannot be played at larger caps
        watch(
            reference if is_solved else simulated(model, reference, length, {}, False, None, True)
        )
    base, regrets, estimates = played(reference)[0], {}, {}
    for name, policy in made.items():
        totals, estimates[name] = played(policy)
        regrets[name] = model.sign * (totals - base) + 0.0
    names = [name for own in estimates.values() for name in own]
    return Regret(slots, regrets, estimates, true_values(model, names))
