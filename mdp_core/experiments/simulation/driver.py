"""The `simulate` that users call: runs as long as they need to be, with the caps measured."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from mdp_core.bandits.policies import Policy
from mdp_core.experiments.simulation.experiment import Experiment, Length
from mdp_core.experiments.simulation.intervals import HEAVY, RARE, Estimator
from mdp_core.experiments.simulation.result import Simulation
from mdp_core.experiments.simulation.runs import sample
from mdp_core.model.kinds import ModelLike, is_listed
from mdp_core.model.mdp import MDP
from mdp_core.model.occupancy import Visits
from mdp_core.problem import OpenCaps, Problem, built, with_stated_discount
from mdp_core.runtime.errors import InputError, warn
from mdp_core.runtime.student import CONFIDENCE, half_width
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.extrapolation import uninterrupted
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyLike, PolicyMaker
from mdp_core.solvers.solve import evaluate
from mdp_core.truncation import Truncation, watch
from mdp_core.truncation.boundary import Shares, shares_at_caps
from mdp_core.truncation.cap_rules import can_grow, unmeasured
from mdp_core.truncation.effect import NO_CAPS
from mdp_core.truncation.in_simulation import measure_sampled
from mdp_core.truncation.larger_caps import NoLargerCaps, Reading

if TYPE_CHECKING:
    from mdp_core.experiments.sweeps import Executor


def simulate(
    system: ModelLike,
    policy: PolicyLike,
    *,
    steps: int | None = None,
    runs: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    trace: bool = False,
    executor: Executor | None = None,
    check_caps: bool = True,
    **criterion: Any,
) -> Simulation:
    """Estimate a policy's mean cost per slot, or its total under a `criterion` as `solve` takes it.

    For the mean, each of 20 `runs` plays `warmup` slots and then counts `steps` more. They begin at
    10,000 steps and a fifth as much warm-up, and each that you leave out grows while the cost still
    drifts. With `warmup=0` the answer is the mean over the first `steps` slots, and not the long
    run's. A horizon's policy is followed stage by stage, with no warm-up. For a total there are 400
    runs, or down to 40 for many arms, each to its end or for at most `steps` slots. Among arms in
    continuous time, a slot has as many ticks of the uniformised clock as there are arms; where each
    event schedules many arms again, the default runs are fewer and shorter.

    A POMDP is played on its hidden chain. A solution plays its controller; a function or a `Policy`
    is given the belief by Bayes' rule; and a table acts as in its nearest state. Among arms, a
    table or an `ArmPolicy` sees the point of its grid that each arm remembers.

    Where no 95% interval can be vouched for, there is none, and the result's `withheld` says why.
    What declared caps do is measured on the same random numbers, unless `check_caps` is false.
    Those that a family leaves unset are raised until the estimate settles.

    Under one seed every policy meets the same random numbers. An `executor` shares the runs out,
    with the same result.
    """
    length = Length(steps, runs, warmup, seed)
    result = simulated(system, policy, length, criterion, trace, executor, check_caps)
    if result.withheld:
        warn(f"There is no interval for the estimate {result.answer:.6g}: {result.withheld}.")
    if check_caps:
        watch(result)
    return result


def simulated(
    given: Any,
    policy: Any,
    length: Length,
    criterion: dict[str, Any],
    trace: bool,
    executor: Executor | None,
    check_caps: bool,
) -> Simulation:
    """As `simulate`, with no warning of what the result itself says."""
    if isinstance(given, list | tuple) and criterion.get("horizon") is None:
        criterion = criterion | {"horizon": len(given)}
    system, has_open_caps = built(given)
    criterion = with_stated_discount(system, criterion)
    length.require_valid(criterion)
    by_solves = has_open_caps and check_caps and length.warmup != 0
    exact = _evaluated(system, policy, criterion) if by_solves else None
    if exact is not None and exact.problem is not None:
        trial = _tried(exact.problem.model, policy, length, trace, executor, criterion)
        return _marked(trial.result, exact.truncation)
    trial = _tried(system, policy, length, trace, executor, criterion, is_first=True)
    effect: Truncation = NO_CAPS
    why = trial.unreadable if check_caps else "check_caps is false"
    if trial.model is not None and why:
        effect = unmeasured(trial.model, trial.visits, why)
    elif trial.model is not None:
        trial, effect = measure_sampled(trial, has_open_caps)
    elif is_listed(system):
        effect = unmeasured(system, list, "the model was played stage by stage")
    return _marked(trial.result, effect)


def _evaluated(system: MDP, policy: Any, criterion: dict[str, Any]) -> Evaluation | None:
    """Solves choose the caps of one small model sooner than runs do, and with no noise."""
    is_single = is_listed(system) and not system.is_joint and not has_hidden_chain(system)
    if not (
        is_single and inspect.isfunction(policy) and can_grow(canonicalise(system, **criterion)[0])
    ):
        return None
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        return uninterrupted(evaluate(OpenCaps(system), policy, **criterion))
    return None


def _marked(result: Simulation, effect: Truncation) -> Simulation:
    """An interval is for the family if its caps were ours to choose, so they must have settled."""
    if effect.chosen and effect.matters and not result.withheld:
        result = replace(result, withheld="the cost does not settle as the caps grow")
    return replace(result, truncation=effect)


@dataclass(frozen=True, eq=False)
class _Repeatable:
    """A simulation as an `Answer`, which the truncation module can repeat at larger caps."""

    estimator: Estimator
    result: Simulation
    problem: Problem
    is_optimal: ClassVar[bool] = False

    @property
    def model(self) -> Any:
        experiment = self.estimator.experiment
        return (experiment.hidden or experiment).model

    def visits(self) -> Iterator[Visits]:
        hidden, played = self.estimator.experiment.hidden, self.estimator.visits()
        return hidden.shown(played) if hidden else played

    @property
    def unreadable(self) -> str | None:
        """Why runs at other caps would not show what the caps do."""
        if len(self.result.means) < 2:
            return "one run cannot tell a move from chance"
        if (
            self.estimator.estimate.result.withheld in (RARE, HEAVY)
            or self.estimator.sample.unended
        ):
            return "the runs miss much of the cost"
        return None

    def reading(self, base: _Repeatable) -> Reading:
        if why := self.unreadable:
            raise NoLargerCaps(f"at larger caps, {why}")
        # Chance excuses no move that the first runs' own interval would not hold.
        own = base.result.means
        noise = min(float(half_width(x, CONFIDENCE)) for x in (self.result.means - own, own))
        return Reading(np.array([self.result.answer]), noise)

    def reading_name(self, entry: int) -> str:
        return f"the {self.result.name}"

    def shares(self, larger: Any) -> Shares:
        return shares_at_caps(self.model, self.visits(), larger)

    def warm_start(self) -> dict[str, Any]:
        return {}


def _tried(
    system: ModelLike,
    policy: PolicyLike,
    length: Length,
    trace: bool,
    executor: Executor | None,
    criterion: dict[str, Any],
    is_first: bool = False,
) -> _Repeatable:
    """Only the first try may change a policy that learns, which its user can then look at."""
    experiment = Experiment.of(system, policy, criterion)
    size, must_end = experiment.size(length, trace), experiment.has_goal and length.steps is None
    on_copy = isinstance(policy, Policy) and not is_first
    while True:
        runs = sample(
            experiment, size, trace=trace, executor=executor, must_end=must_end, on_copy=on_copy
        )
        estimator = Estimator(experiment, runs)
        longer = estimator.estimate.is_unsettled and experiment.lengthened(size, length)
        if not longer:
            break
        size = longer
    # At other caps the same slots are counted, so that the runs pair off.
    same = length if experiment.play else Length(*size)
    options = {"length": same, "trace": trace, "executor": executor, "criterion": criterion}
    options["policy"] = PolicyMaker.of(policy)
    problem = Problem(_tried, system, options, by_arm=experiment.arms > 1)
    result = replace(estimator.finished(estimator.estimate), occupancy=estimator.occupancy())
    return _Repeatable(estimator, result, problem)
