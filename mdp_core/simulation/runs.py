"""Independent, seeded runs of a policy, and the interval that they give."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from copy import copy, deepcopy
from functools import partial
from itertools import chain, pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdp_core.base.errors import InputError, warn
from mdp_core.criteria import Discounted, Play, kind_of, pose
from mdp_core.model import Model, limits, require_memory
from mdp_core.model.caps import Truncation, Visits, watch
from mdp_core.policies import ArmPolicy, Independent, Policy, kernels
from mdp_core.policies.schedulers import Scheduler
from mdp_core.reductions.derived import by_decision, under
from mdp_core.results.policy import as_table, stages_of
from mdp_core.simulation.result import Simulation, half_width
from mdp_core.simulation.rules import as_policy
from mdp_core.simulation.system import FiniteSystem, System

if TYPE_CHECKING:
    from mdp_core.sweeps import Executor

DRIFT_CONFIDENCE = 0.9999
BLOCK = 2**16  # arm-steps between returns to Python
# A run's total varies far more than its long average does. Tuned.
_STEPS, _RUNS, _RUNS_OF_A_TOTAL, _LONGEST_RUN = 10_000, 20, 400, 10**5
_SPENT = 1e-6  # tuned: a discount's weight at which a run has as good as ended


class _Run(NamedTuple):
    """One run: its cost in each half (or its total, and 0), each stage model's tally, its cost in
    every slot if wanted, and whether it came to an end."""

    sums: np.ndarray
    tallies: list[np.ndarray]
    trace: np.ndarray | None
    ended: bool = True


def _costs(
    system: Any, policy: Policy, cuts: np.ndarray, rng: np.random.Generator
) -> Iterator[Any]:
    """One run's costs, a block of slots at a time, by the fastest way that the policy allows."""
    finite = isinstance(system, FiniteSystem)
    by_number = finite and isinstance(policy, ArmPolicy)
    state = system.start(rng) if by_number else system.reset(rng)
    block = max(BLOCK // len(state), 1) if by_number else BLOCK
    untouched = isinstance(policy, Scheduler) and all(
        getattr(type(policy), name) is getattr(Scheduler, name) for name in ("choose", "learn")
    )
    warmup, slots = int(cuts[0]), int(cuts[-1])
    for done, stop in pairwise([*range(0, warmup, block), *range(warmup, slots, block), slots]):
        costs = np.empty(stop - done)
        if finite and done in (0, warmup):
            system.tally = np.zeros(len(system.tally))
        if by_number and untouched:
            assert isinstance(policy, Scheduler)
            uniform = rng.random((costs.size, state.size))
            kernels.run(
                system.arms, policy.rule, policy.scratch, state, uniform, costs, system.tally
            )
        elif by_number:
            assert isinstance(policy, ArmPolicy)
            budgets = not isinstance(policy, Independent)
            for t in range(costs.size):
                state.flags.writeable = False
                actions = policy.choose(state)
                after, costs[t] = system.move(state, actions, rng, budgets=budgets)
                policy.learn(state, actions, after)
                state = after
        else:
            for t in range(costs.size):
                state, costs[t] = _slot(system, policy, state, rng)
        yield costs


def _slot(system: Any, policy: Policy, state: Any, rng: np.random.Generator) -> tuple[Any, float]:
    action = policy.act(state)
    step = system.step(state, action, rng)
    policy.observe(state, action, step)
    return step.state, step.cost


def _averaged(
    worlds: list[Any], policy: Policy, luck: np.random.Generator, cuts: np.ndarray, trace: bool
) -> _Run:
    sums, blocks, done = np.zeros(2), [], 0
    for costs in _costs(worlds[0], policy, cuts, luck):
        start, middle, end = (cuts - done).clip(min=0)
        sums += costs[start:middle].sum(), costs[middle:end].sum()
        blocks += [costs] if trace else []
        done += costs.size
    return _Run(sums, _tallies(worlds), np.concatenate(blocks) if trace else None)


def _added_up(
    worlds: list[Any],
    policy: Policy,
    luck: np.random.Generator,
    play: Play,
    stages: list[int],
    trace: bool,
) -> _Run:
    """`stages` says which of the worlds each slot is played in, if they change."""
    for own in (world for world in worlds if isinstance(world, FiniteSystem)):
        own.tally = np.zeros(len(own.tally))
    assert play.slots is not None
    world, total, weight = worlds[0], 0.0, 1.0
    state, costs = world.reset(luck), np.zeros(play.slots * trace)
    for slot in range(play.slots + 1):
        if (last := play.ends(slot, state)) is not None or slot == play.slots:
            break
        if stages and worlds[stages[slot]] is not world:
            world = worlds[stages[slot]]
            state = world.enter(state)
        # A tail of little weight still outweighs the interval if the costs are large and alike.
        final = slot == play.slots - 1 and weight * play.factor < _SPENT
        counted = weight * play.rest if final else weight
        if isinstance(world, FiniteSystem):
            world.weight = counted
        state, cost = _slot(world, policy, state, luck)
        costs[slot : slot + 1], total, weight = cost, total + counted * cost, weight * play.factor
    sums = np.array([total + weight * (last or 0), 0])
    ended = last is not None or weight < _SPENT
    return _Run(sums, _tallies(worlds), costs if trace else None, ended)


def _tallies(worlds: list[Any]) -> list[np.ndarray]:
    return [world.tally for world in worlds if isinstance(world, FiniteSystem)]


def _seeded(run: Any, worlds: list[Any], policy: Policy, shared: bool, entropy: Any) -> _Run:
    """A worker's threads may have `shared` these objects, and a run writes to them."""
    if shared:
        models = (getattr(owner, "model", None) for owner in (*worlds, policy))
        kept = {
            id(model): model for model in models if isinstance(model, Model)
        }  # they never change
        if isinstance(worlds[0], FiniteSystem):
            worlds, policy = list(map(copy, worlds)), deepcopy(policy, kept)
        else:
            worlds, policy = deepcopy((worlds, policy), kept)
    luck, lots = map(np.random.default_rng, copy(entropy).spawn(2))
    policy.rng = lots
    policy.reset(lots)
    return run(worlds, policy, luck)


def _whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def _posed(system: Any, policy: Any, options: dict[str, Any]) -> tuple[Model | None, Play | None]:
    """The finite model, if the system is one, and how a total is played, if one is asked for."""
    if not isinstance(system, System):
        model, criterion = pose(system, **options)
        if criterion.steps is None and not isinstance(policy, Policy):
            # The policy's own chain shows where a run would go on for ever to no effect.
            return model, criterion.play(under(model, as_table(model, policy).table))
        return model, criterion.play(model)
    kind_of(options)
    discount, horizon = options.get("discount"), options.get("horizon")
    if options.keys() - {"discount", "horizon"}:
        raise InputError(
            "A System has no list of states: simulate it with a discount or a horizon."
        )
    if horizon is not None:
        return None, Play(_whole("horizon", horizon, 1), 1 if discount is None else float(discount))
    return None, None if discount is None else Discounted(discount).play(None)


def simulate(
    system: Any,
    policy: Any,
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

    For the mean, each of 20 `runs` plays `warmup` slots (by default a fifth of `steps`) and then
    counts `steps` more (10,000). With `warmup=0` the answer is the mean over the first `steps`
    slots; otherwise it stands for the long run, and a cost that is still drifting gives a warning.
    A horizon's policy is followed stage by stage, with no warm-up. For a total there are 400 runs,
    each to its end or for at most `steps` slots.

    Under one seed every policy meets the same random numbers. An `executor` shares the runs out,
    with the same result.
    """
    model, play = _posed(system, policy, criterion)
    planned = None if isinstance(policy, Policy) else stages_of(policy)
    if play is None:
        steps = _whole("steps", (planned or _STEPS) if steps is None else steps, 1)
        warmup = _whole("warmup", (0 if planned else steps // 5) if warmup is None else warmup, 0)
        slots = warmup + steps
    elif warmup:
        raise InputError("A total counts from the first slot: drop warmup.")
    else:
        slots = min(play.slots or np.inf, _whole("steps", steps or play.slots or _LONGEST_RUN, 1))  # type: ignore[assignment]
    if planned is not None and slots > planned:
        raise InputError(
            f"The policy has {planned:,} stages, and a run would take {slots:,} slots."
        )
    runs = _whole("runs", (_RUNS_OF_A_TOTAL if play else _RUNS) if runs is None else runs, 1)
    arms = 1 if model is None else len(model.components)
    limits.require("simulated_steps", runs * slots * arms, "The simulation (steps × runs × arms)")
    require_memory(16 * runs * (slots * trace + 200), "The simulation", "Ask for fewer runs")

    worlds, stages, durations = [system], [], None
    if model is not None:
        if isinstance(policy, ArmPolicy):
            policy.require_fit(model)
        played = model
        if model.clock is not None:
            played, durations = by_decision(model.flatten())
        numbers = {played: 0}
        if play is not None and play.stage is not None:
            stages = [numbers.setdefault(play.stage(t), len(numbers)) for t in range(slots)]
        worlds = list(map(FiniteSystem, numbers))
    if play is None:
        cuts = np.array([warmup, warmup + steps // 2, slots])  # type: ignore[operator]
        one_run = partial(_averaged, cuts=cuts, trace=trace)
    else:
        one_run = partial(
            _added_up, play=play._replace(slots=slots, stage=None), stages=stages, trace=trace
        )
    seeded = partial(_seeded, one_run, worlds, as_policy(policy, model), executor is not None)
    seeds = np.random.SeedSequence(_whole("seed", seed, 0)).spawn(runs)
    done = (map if executor is None else executor.map)(seeded, seeds)
    result, halves, unended = _estimated(model, worlds, done, None if play else steps, durations)
    if play is None and warmup and slots > warmup + 1 and durations is None:
        _check_drift(halves / np.diff(cuts), result)
    if play is not None and unended and slots != play.slots:
        warn(
            f"{unended} of {runs} runs had not ended after {slots:,} slots, so the estimate lacks "
            "what they would still have paid. Raise steps; or the policy may never end."
        )
    if check_caps:
        watch(result)
    return result


def _estimated(
    model: Model | None, worlds: list[Any], done: Iterable[_Run], steps: int | None, durations: Any
) -> tuple[Simulation, np.ndarray, int]:
    """The estimate, each run's two sums, and how many had no end. `steps` is None for a total."""
    sums, lengths, traces, parts, unended = [], [], [], [], 0
    tallies = [np.zeros(len(tally)) for tally in _tallies(worlds)]
    for run in done:
        own: Counter[str] = Counter()
        for world, tally, together in zip(worlds, run.tallies, tallies, strict=False):
            own.update(world.totals(tally))
            together += tally if durations is None else tally * durations
        timed = steps and durations is not None
        lengths.append(run.tallies[0] @ durations if timed else steps or 1)
        sums.append(run.sums), traces.append(run.trace), parts.append(own)  # type: ignore[func-returns-value]
        unended += not run.ended
    halves, name = np.array(sums), "gain" if steps else "value"
    if not np.isfinite(halves).all() or not min(lengths):
        raise InputError("The simulated costs are not finite numbers. Check the system's step.")

    def visits() -> Iterator[Visits]:
        found = chain.from_iterable(map(FiniteSystem.visits, worlds, tallies))
        # Shares of time go with costs per unit of time, and those played were per decision.
        return found if durations is None else (own._replace(model=model) for own in found)

    result = Simulation(
        halves.sum(axis=1) / lengths,
        None if traces[0] is None else np.array(traces),
        {k: Simulation(np.array([own[k] for own in parts]) / lengths, name=name) for k in parts[0]},
        name,
        Truncation({}, {}) if model is None else Truncation.of(model, visits),
    )
    return result, halves, unended


def _check_drift(halves: np.ndarray, result: Simulation) -> None:
    drift = halves[:, 1] - halves[:, 0]
    # The floor spares periodic costs, whose halves differ by a part of one cycle.
    if abs(drift.mean()) > max(half_width(drift, DRIFT_CONFIDENCE), 1e-3 * abs(result.gain)):
        warn(
            f"The cost was still drifting: {halves[:, 0].mean():.6g} in the first half of a run "
            f"and {halves[:, 1].mean():.6g} in the second. The interval may miss the long-run "
            "gain; raise warmup and steps."
        )
