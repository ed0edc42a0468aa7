"""Independent, seeded runs of a policy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from copy import copy, deepcopy
from functools import partial
from itertools import pairwise
from threading import Event
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from mdp_core.bandits.policies import ArmPolicy, Independent, Policy
from mdp_core.bandits.policies.schedulers import is_compiled
from mdp_core.experiments.simulation.experiment import Experiment, Size
from mdp_core.experiments.simulation.rules import StagePolicy, Tabulated
from mdp_core.experiments.simulation.system import FiniteSystem
from mdp_core.experiments.simulation.tails import DEEPEST
from mdp_core.model import Model
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.threads import thread_count
from mdp_core.solvers.criteria import Play

if TYPE_CHECKING:
    from mdp_core.experiments.sweeps import Executor

BLOCK = 2**16  # arm-steps between returns to Python
_THREADED = 2**18  # tuned: arm-steps in a run that repay a thread its own copy of the policy
_SPENT = 1e-6  # tuned: a discount's weight at which a run has as good as ended
_BY_STAGE = 4_000_000  # tuned: the most arm-steps, and stages × rows, that are kept by stage

_Found = TypeVar("_Found")
Tally = tuple[Ints, Vector]
"""The rows that were played, and the weight of each."""


class _Run(NamedTuple):
    """One run. `sums` and `tallies` are of each half of an average; or of a total, and nothing."""

    sums: Vector
    tallies: tuple[Tally, Tally]
    extremes: Vector  # a `System`'s least and greatest costs
    trace: Vector | None
    ended: bool = True


class Sample(NamedTuple):
    """All the runs. `visits` has a line for each, and a column for each row of the arms: or for
    each stage and row, if there are several `lines`."""

    size: Size
    sums: Vector  # (runs, halves)
    visits: tuple[sparse.csr_array, sparse.csr_array]
    lines: int
    extremes: Vector
    trace: Vector | None
    unended: int


def _played(
    world: Any, policy: Any, state: Any, weights: Vector, rng: np.random.Generator
) -> tuple[Any, Vector]:
    """The state after a slot for each of `weights`, and their costs, by the fastest way that the
    policy allows."""
    finite = isinstance(world, FiniteSystem)
    if finite and (isinstance(policy, Tabulated) or is_compiled(policy)):
        state = state.copy()
        return state, world.play(policy, state, weights, rng)
    costs, step = np.empty(len(weights)), _by_number if _numbered(world, policy) else _slot
    for t, weight in enumerate(weights.tolist()):
        if not finite:
            state, costs[t] = step(world, policy, state, rng)
            continue
        counted = world.counted_move(rng)
        for move in range(world.moves_in_slot):
            world.weight = weight * (move == counted)
            state, cost = step(world, policy, state, rng)
            costs[t] = cost if move == counted else costs[t]
    return state, costs


def _rules(policy: Policy) -> list[Policy]:
    return policy.rules if isinstance(policy, StagePolicy) else [policy]


def _numbered(world: object, policy: Policy) -> bool:
    return isinstance(world, FiniteSystem) and isinstance(policy, ArmPolicy | Tabulated)


def _costs(
    world: Any,
    policy: Policy,
    cuts: Iterable[int],
    rng: np.random.Generator,
    weights: Vector | None = None,
) -> Iterator[tuple[int, Vector]]:
    """One run's costs, a block of slots at a time, each with the slot that follows it. No block
    crosses a cut."""
    rules = _rules(policy)
    by_number = all(_numbered(world, rule) for rule in rules)
    state = world.start(rng) if by_number else world.reset(rng)
    block = max(BLOCK // len(state), 1) if by_number else BLOCK
    block = 1 if (staged := by_number and rules[0] is not policy) else block
    for first, last in pairwise([0, *cuts]):
        for done, stop in pairwise([*range(first, last, block), last]):
            if by_number and world.halt is not None and world.halt.is_set():
                raise CancelledError
            own = np.ones(stop - done) if weights is None else weights[done:stop]
            state, costs = _played(world, rules[done] if staged else policy, state, own, rng)
            yield stop, costs


def _by_number(world: Any, policy: Any, state: Any, rng: np.random.Generator) -> tuple[Any, float]:
    state.flags.writeable = False
    actions = policy.choose(state)
    after, cost = world.move(state, actions, rng, budgets=not isinstance(policy, Independent))
    if policy._learns:
        policy._costs_paid = world.arms.cost[world.arms.row[world.arms.offset + state, actions]]
        policy.learn(state, actions, after)
    return after, cost


def _slot(system: Any, policy: Policy, state: Any, rng: np.random.Generator) -> tuple[Any, float]:
    action = policy.act(state)
    step = system.step(state, action, rng)
    policy.observe(state, action, step)
    return step.state, step.cost


_NONE: Tally = np.zeros(0, np.int64), np.zeros(0)


def _taken(worlds: list[Any], factor: float = 1.0) -> Tally:
    """The tally since it was last taken."""
    if not isinstance(worlds[0], FiniteSystem):
        return _NONE
    tally, path = np.concatenate([world.tally for world in worlds]), worlds[0].path
    for world in worlds:
        world.tally[:] = 0
    if path is None:
        return (rows := np.flatnonzero(tally)), tally[rows]
    played = np.concatenate(path)
    stage = np.repeat(np.arange(len(played)), played.shape[1])
    return stage * len(tally) + played.ravel(), factor ** stage.astype(float)


def _extremes(world: object, *costs: Vector) -> Vector:
    """A finite model's are in its tally."""
    if isinstance(world, FiniteSystem):
        return _NONE[1]
    each = np.sort(np.concatenate(costs))
    return each if len(each) <= 2 * DEEPEST else np.append(each[:DEEPEST], each[-DEEPEST:])


def _averaged(
    worlds: list[Any], policy: Policy, luck: np.random.Generator, size: Size, trace: bool
) -> _Run:
    cuts = size.warmup, size.warmup + size.steps // 2, size.slots
    sums, tallies, blocks, extremes = np.zeros(3), [_NONE] * 3, [], _NONE[1]
    for stop, costs in _costs(worlds[0], policy, cuts, luck):
        stretch = (stop > cuts[0]) + (stop > cuts[1])
        sums[stretch] += costs.sum()
        blocks += [costs] if trace else []
        extremes = _extremes(worlds[0], extremes, costs) if stretch else extremes
        if stop in cuts:
            tallies[stretch] = _taken(worlds)
    kept = np.concatenate(blocks) if trace else None
    return _Run(sums[1:], (tallies[1], tallies[2]), extremes, kept)


def _weighted(
    worlds: list[Any], policy: Policy, luck: np.random.Generator, play: Play, trace: bool
) -> _Run:
    """A total over a set number of slots of one model."""
    assert play.slots is not None
    weights = worlds[0].slot_worth * play.factor ** np.arange(play.slots, dtype=float)
    ended = play.factor**play.slots < _SPENT
    weights[-1] *= play.rest if ended else 1
    costs = np.concatenate(
        [own for _, own in _costs(worlds[0], policy, [play.slots], luck, weights)]
    )
    tallies = _taken(worlds, play.factor), _NONE
    return _Run(np.array([weights @ costs, 0]), tallies, _NONE[1], costs if trace else None, ended)


def _added_up(
    worlds: list[Any],
    policy: Policy,
    luck: np.random.Generator,
    play: Play,
    stages: list[int],
    trace: bool,
) -> _Run:
    """`stages` says which of the worlds each slot is played in, if they change."""
    assert play.slots is not None
    world, total, weight = worlds[0], 0.0, 1.0
    state, costs, kept = world.reset(luck), [], trace or not isinstance(world, FiniteSystem)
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
        costs += [cost] if kept else []
        total, weight = total + counted * cost, weight * play.factor
    sums, paid = np.array([total + weight * (last or 0), 0]), np.array(costs, dtype=float)
    ended, tallies = last is not None or weight < _SPENT, (_taken(worlds, play.factor), _NONE)
    return _Run(sums, tallies, _extremes(world, paid), paid if trace else None, ended)


def _seeded(
    run: Callable[..., _Found],
    worlds: list[Any],
    policy: Policy,
    shared: bool,
    by_stage: bool,
    entropy: Any,
) -> _Found:
    """A worker's threads may have `shared` these objects, and a run writes to them."""
    if shared:
        models = (getattr(owner, "model", None) for owner in (*worlds, *_rules(policy)))
        kept = {id(own): own for own in models if isinstance(own, Model)}  # they never change
        if isinstance(worlds[0], FiniteSystem):
            worlds, policy = list(map(copy, worlds)), deepcopy(policy, kept)
        else:
            worlds, policy = deepcopy((worlds, policy), kept)
    for world in (own for own in worlds if isinstance(own, FiniteSystem)):
        world.tally, world.path = np.zeros(len(world.tally)), [] if by_stage else None
    luck, lots = map(np.random.default_rng, copy(entropy).spawn(2))
    policy.rng = lots
    policy.reset(lots)
    return run(worlds, policy, luck)


def _on_threads(world: FiniteSystem, run: Any, seeds: list[Any]) -> Iterator[_Run]:
    world.halt = Event()
    try:
        with ThreadPoolExecutor(thread_count()) as pool:
            try:
                yield from pool.map(run, seeds)
            finally:
                world.halt.set()  # after an error or Ctrl-C
    finally:
        world.halt = None


def _matrix(tallies: Iterable[Tally], columns: int) -> sparse.csr_array:
    rows, weights = zip(*tallies, strict=True)
    entries = np.concatenate(weights), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return sparse.csr_array(entries, (len(rows), columns))


def _course(
    worlds: list[Any], policy: Policy, luck: np.random.Generator, cuts: list[int]
) -> list[tuple[float, dict[str, float]]]:
    total, found = 0.0, []
    for stop, costs in _costs(worlds[0], policy, cuts, luck):
        total += costs.sum()
        found += [(total, dict(getattr(policy, "estimates", {})))] if stop in cuts else []
    return found


def courses(
    experiment: Experiment, size: Size, cuts: list[int], executor: Executor | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """By run and cut: the cost so far, and each of the policy's `estimates`."""
    one_run = partial(_course, cuts=cuts)
    seeded = partial(_seeded, one_run, experiment.worlds, experiment.policy, bool(executor), False)
    mapped: Any = executor.map if executor else map
    done = list(mapped(seeded, np.random.SeedSequence(size.seed).spawn(size.runs)))
    names = dict.fromkeys(name for run in done for _, own in run for name in own)
    totals = np.array([[total for total, _ in run] for run in done])
    return totals, {
        name: np.array([[own.get(name, np.nan) for _, own in run] for run in done], dtype=float)
        for name in names
    }


def sample(
    experiment: Experiment,
    size: Size,
    *,
    trace: bool = False,
    executor: Executor | None = None,
    must_end: bool = False,
    on_copy: bool = False,
) -> Sample:
    """Play the runs. `on_copy` leaves the policy as it is."""
    worlds, policy, play = experiment.worlds, experiment.policy, experiment.play
    finite, arm_steps = experiment.model is not None, size.slots * experiment.arms
    rows, lines = sum(len(world.tally) for world in worlds) if finite else 0, 1
    if finite and len(worlds) == 1 and size.slots == experiment.horizon:
        lines = size.slots if max(size.slots * rows, size.runs * arm_steps) <= _BY_STAGE else 1
    plain_total = finite and not (experiment.has_goal or experiment.stages)
    if play is None:
        one_run = partial(_averaged, size=size, trace=trace)
    elif plain_total:
        one_run = partial(_weighted, play=play._replace(slots=size.slots), trace=trace)
    else:
        own = play._replace(slots=size.slots, stage=None)
        one_run = partial(_added_up, play=own, stages=experiment.stages, trace=trace)
    mapped: Any = map
    worth_threads = arm_steps >= _THREADED and min(size.runs, thread_count()) > 1
    if executor:
        mapped = executor.map
    elif finite and (play is None or plain_total) and worth_threads and experiment.is_compiled:
        mapped = partial(_on_threads, worlds[0])
    seeded = partial(_seeded, one_run, worlds, policy, on_copy or mapped is not map, lines > 1)
    done: list[_Run] = []
    for run in mapped(seeded, np.random.SeedSequence(size.seed).spawn(size.runs)):
        if must_end and not run.ended:
            raise InputError(
                f"A run had not ended after {size.slots:,} slots, so the policy may never end. "
                "Give a horizon; or steps, to say how long a run may be."
            )
        done.append(run)
    sums, traces = np.array([run.sums for run in done]), None
    if not np.isfinite(sums).all():
        raise InputError("The simulated costs are not finite numbers. Check the system's step.")
    if trace:  # a run that has ended pays nothing
        each = [run.trace for run in done if run.trace is not None]
        width = max(map(len, each)) if must_end else size.slots
        traces = np.array([np.pad(own, (0, width - len(own))) for own in each])
    first, second = (_matrix([run.tallies[k] for run in done], lines * rows) for k in (0, 1))
    unended = 0 if play and size.slots == play.slots else sum(not run.ended for run in done)
    extremes = np.concatenate([run.extremes for run in done])
    return Sample(size, sums, (first, second), lines, extremes, traces, unended)
