"""What is to be simulated, and for how long."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.policies import ArmPolicy, Independent, Policy
from mdp_core.bandits.policies.schedulers import is_compiled
from mdp_core.experiments.simulation import factored
from mdp_core.experiments.simulation.continuous_time import TimedSystem
from mdp_core.experiments.simulation.pomdp import Hidden, on_hidden_chain
from mdp_core.experiments.simulation.rules import Tabulated, as_policy
from mdp_core.experiments.simulation.system import FiniteSystem, System
from mdp_core.model import MDP, Coupled, Model, limits, require_memory
from mdp_core.model.initial_states import require_start
from mdp_core.model.kinds import ModelLike
from mdp_core.operators.bracket import Discount
from mdp_core.problem.options import given_options
from mdp_core.reductions.derived import under
from mdp_core.reductions.time_units import by_decision, is_in_real_time, is_uniformised
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.criteria import Criterion, Discounted, Play, canonicalise, kind_of
from mdp_core.solvers.criteria.finite_horizon import require_horizon
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.results.policy import PolicyLike, PolicyMaker, as_table, stages_of

# A run's total varies far more than its long average does. Tuned.
_STEPS, _RUNS, _RUNS_OF_A_TOTAL = 10_000, 20, 400
_ARM_RUNS = 8000  # of a total: many arms average their luck out within one run. Tuned
# Tuned: where each event schedules all arms again, the (arm, action) pairs that default runs weigh
# in all, which take about 10 s; and the fewest runs and steps to which that lowers the defaults.
_MOST_PAIRS, _FEWEST_RUNS, _FEWEST_STEPS = 8e8, 6, 500
# Tuned: the arm-steps to which runs that drift are lengthened, compiled and in Python.
_MOST_COMPILED, _MOST_IN_PYTHON = 4e8, 5e6
_ON_ARRAYS = 200  # tuned: arms that double the time of a slot in Python
_LONGER, _MOST_STEPS = 4, 640_000
# Tuned: the slots after which a run is given up, if its policy is known to end, and if not.
_LONGEST_RUN, _LONGEST_IN_DOUBT = 10**8, 10**6


class Length(NamedTuple):
    """None where it is ours to choose."""

    steps: int | None = None
    runs: int | None = None
    warmup: int | None = None
    seed: int = 0

    def require_valid(self, criterion: Mapping[str, Any]) -> None:
        for (name, value), least in zip(self._asdict().items(), (1, 1, 0, 0), strict=True):
            is_left = value is None and name != "seed"
            if not is_left and (not isinstance(value, Integral) or int(value) < least):
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if kind_of(criterion).answer != "gain" and self.warmup:
            raise InputError("A total counts from the first slot: drop warmup.")


class Size(NamedTuple):
    """As it was chosen. For a total, `steps` is the most that a run may take."""

    steps: int
    runs: int
    warmup: int
    seed: int

    @property
    def slots(self) -> int:
        return self.warmup + self.steps


@dataclass(frozen=True, eq=False)
class Experiment:
    """A policy on a system, under a criterion."""

    model: Model | None  # None for a `System`
    options: Mapping[str, Any]
    criterion: Criterion | None  # None for arms that are played with no list of joint states
    play: Play | None  # None for an average
    given: Any  # the policy, as the user gave it
    policy: Policy
    worlds: list[Any]  # several, if the model changes with the stage
    stages: list[int]  # which of them each slot is then played in
    durations: Vector | None  # by row, of a semi-Markov model
    planned: int | None  # the policy's stages
    hidden: Hidden | None = None  # the POMDP that all this stands for

    @classmethod
    def of(cls, system: Any, policy: Any, options: Mapping[str, Any]) -> Experiment:
        options = given_options(options)
        policy = policy.make(system) if isinstance(policy, PolicyMaker) else policy
        if isinstance(system, Model) and has_hidden_chain(system):
            hidden = on_hidden_chain(system, policy, options)
            finite = cls.of(hidden.system, hidden.policy, hidden.options)
            return replace(finite, planned=hidden.stages, hidden=hidden)
        system = factored.played(system, policy, options)
        world, play = _of_arms(system, policy, options) or (None, None)
        model, criterion, play = (system, None, play) if world else _posed(system, policy, options)
        for rule in policy if isinstance(policy, list | tuple) else [policy]:
            if model is not None and isinstance(rule, ArmPolicy):
                rule.require_fit(model)
        worlds, stages, durations = [world or system], [], None
        if model is not None and world is None:
            played = model
            if is_uniformised(model):
                played, durations = by_decision(model.flatten())
            numbers = {played: 0}
            if play is not None and play.stage is not None:
                limits.require("simulated_steps", play.slots or 0, "One run of the simulation")
                each = map(play.stage, range(play.slots or 0))
                stages = [numbers.setdefault(own, len(numbers)) for own in each]
            if any(map(has_hidden_chain, numbers)):
                raise InputError(
                    "A hidden chain cannot be simulated with a model for each stage. Give one "
                    "model and a horizon, and make the stage a visible field."
                )
            worlds = list(map(FiniteSystem, numbers))
        rule = as_policy(policy, model)
        planned = None if isinstance(policy, Policy) else stages_of(policy)
        own = policy, rule, worlds, stages, durations, planned
        return cls(model, options, criterion, play, *own)

    @property
    def arms(self) -> int:
        return 1 if self.model is None else len(self.model.components)

    @property
    def is_compiled(self) -> bool:
        return isinstance(self.policy, Tabulated) or is_compiled(self.policy)

    @property
    def horizon(self) -> int | None:
        return self.options.get("horizon") or (self.criterion and self.criterion.horizon) or None

    @property
    def has_goal(self) -> bool:
        """Whether a run goes on until something ends it."""
        return self.play is not None and self.play.slots is None

    def spans(self) -> Iterator[tuple[MDP, slice]]:
        """Each distinct arm of each world, and its place among all their rows."""
        first = 0
        for world in self.worlds if self.model is not None else ():
            for arm, rows in world.rows.items():
                yield arm, slice(first + rows.start, first + rows.stop)
            first += len(world.tally)

    def costs(self, part: str | None = None) -> Vector:
        """By row, in the user's sign."""
        if part is None:
            return np.concatenate([world.arms.cost for world in self.worlds])
        each = (arm.cost_parts.get(part, np.zeros(len(arm.cost))) for arm, _ in self.spans())
        return np.concatenate(list(each))

    def ended(self) -> np.ndarray:
        """The states of a single model in which a run to a goal stops."""
        assert self.play is not None and self.model is not None
        return np.array([self.play.ends(0, state) is not None for state in self.model.states])

    def size(self, length: Length, trace: bool) -> Size:
        steps, runs, warmup, seed = length
        play, planned = self.play, self.planned
        if play is None:
            if steps is None and runs is None and not planned:
                steps, runs = self._affordable()
            steps = steps or planned or _STEPS
            warmup = (0 if planned else steps // 5) if warmup is None else warmup
        elif play.slots is not None:
            steps = min(play.slots, steps or play.slots)
        elif steps is None:
            steps = planned or (_LONGEST_IN_DOUBT if self.given is self.policy else _LONGEST_RUN)
        usual = int(np.clip(_ARM_RUNS // self.arms, 2 * _RUNS, _RUNS_OF_A_TOTAL)) if play else _RUNS
        size = Size(int(steps), int(runs or usual), int(warmup or 0), int(seed))
        if planned is not None and size.slots > planned:
            raise InputError(
                f"The policy has {planned:,} stages, and a run would take {size.slots:,} slots."
            )
        slots = 1 if self.has_goal and length.steps is None else size.slots
        what = "The simulation (steps × runs × arms)"
        limits.require("simulated_steps", size.runs * slots * self.arms, what)
        needed = 16 * size.runs * (slots * trace + 200)
        require_memory(needed, "The simulation", "Ask for fewer runs")
        return size

    def _affordable(self) -> tuple[int, int]:
        """The default steps and runs of an average. Runs go first, since each needs its warm-up."""
        world: Any = self.worlds[0]
        slow = isinstance(world, TimedSystem) and is_compiled(self.policy)
        if not (pairs := slow and world.pairs_in_slot(self.policy)):
            return _STEPS, _RUNS
        steps = _MOST_PAIRS / pairs
        runs = int(np.clip(steps // _STEPS, _FEWEST_RUNS, _RUNS))
        return int(np.clip(steps // runs, _FEWEST_STEPS, _STEPS)), runs

    def lengthened(self, size: Size, length: Length) -> Size | None:
        """The next try at runs that still drift: all that they have played becomes the warm-up.
        None if the user has set both lengths, or the work would be too much."""
        steps = length.steps or _LONGER * size.steps
        warmup = length.warmup or max(size.slots, _LONGER * size.warmup)
        longer, world = size._replace(steps=steps, warmup=warmup), self.worlds[0]
        work, most = self.arms, _MOST_COMPILED
        if not self.is_compiled:
            work = self.arms if isinstance(world, TimedSystem) else 1 + self.arms // _ON_ARRAYS
            most = _MOST_IN_PYTHON
        elif isinstance(world, TimedSystem) and not isinstance(self.policy, Tabulated):
            work = max(work, world.pairs_in_slot(self.policy) // 4)  # type: ignore[arg-type]
        is_too_long = max(steps, warmup) > max(_MOST_STEPS, _LONGER * (length.steps or 0))
        if longer == size or is_too_long or longer.runs * longer.slots * work > most:
            return None
        return longer


def _of_arms(
    system: Any, policy: PolicyLike, asked: dict[str, Any]
) -> tuple[Any, Play | None] | None:
    """A `Coupled` model's world and how it is played, unless that takes its joint states."""
    if not isinstance(system, Coupled) or asked.keys() - set(ArmCriterion._fields):
        return None
    if system.timed and not is_in_real_time(system):
        return None
    discount, rate, horizon = ArmCriterion.of(system, **asked)
    if system.timed:
        world = TimedSystem(system, float(rate or 0), isinstance(policy, Independent))
        return world, Discounted(world.slot_discount).play(None) if rate else None
    if horizon is not None:
        return FiniteSystem(system), Play(horizon, Discount.of(discount).factor)
    return FiniteSystem(system), None if discount is None else Discounted(discount).play(None)


def _posed(
    system: ModelLike, policy: PolicyLike, options: dict[str, Any]
) -> tuple[Model | None, Criterion | None, Play | None]:
    """The finite model, if the system is one, and how a total is played, if one is asked for."""
    if not isinstance(system, System):
        model, criterion = canonicalise(system, **options)
        require_start(model, "Each run needs a start")
        if criterion.steps is None and not isinstance(policy, Policy):
            # The policy's own chain shows where a run would go on for ever to no effect.
            return model, criterion, criterion.play(under(model, as_table(model, policy).table))
        return model, criterion, criterion.play(model)
    discount, horizon = options.get("discount"), options.get("horizon")
    if options.keys() - {"discount", "horizon"}:
        raise InputError(
            "A System has no list of states: simulate it with a discount or a horizon."
        )
    if horizon is not None:
        factor = 1 if discount is None else float(discount)
        return None, None, Play(require_horizon(horizon), factor)
    return None, None, None if discount is None else Discounted(discount).play(None)
