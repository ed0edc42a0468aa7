"""Independent, seeded runs of a policy, and the interval that they give."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from copy import copy, deepcopy
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from mdp_core.base.errors import AccuracyWarning, InputError
from mdp_core.model import MDP, Coupled, Model, limits, require_memory
from mdp_core.policies import ArmPolicy, Independent, Policy, kernels
from mdp_core.policies.schedulers import Scheduler
from mdp_core.simulation.system import FiniteSystem, System

if TYPE_CHECKING:
    from mdp_core.sweeps import Executor

CONFIDENCE = 0.95
DRIFT_CONFIDENCE = 0.9999
BLOCK = 2**16  # arm-steps between returns to Python


def _half_width(samples: np.ndarray, confidence: float) -> Any:
    """Student's interval for the mean along the first axis."""
    n = len(samples)
    if n < 2:
        return np.full(samples.shape[1:], np.inf)[()]
    return stdtrit(n - 1, (1 + confidence) / 2) * samples.std(axis=0, ddof=1) / n**0.5


@dataclass(frozen=True, eq=False)
class Simulation:
    """The mean cost (or reward) per slot, `gain`, and its 95% interval, `lower` to `upper`.

    `means` has each run's own mean. `trace`, if asked for, has each run's cost in every slot,
    warm-up included.
    """

    means: np.ndarray
    trace: np.ndarray | None = field(default=None, repr=False)

    @property
    def gain(self) -> float:
        return float(self.means.mean())

    @property
    def lower(self) -> float:
        return self.gain - float(_half_width(self.means, CONFIDENCE))

    @property
    def upper(self) -> float:
        return self.gain + float(_half_width(self.means, CONFIDENCE))

    def __sub__(self, other: Simulation) -> Simulation:
        """The difference, run by run. With a shared seed its interval is much the narrower."""
        if self.means.shape != other.means.shape:
            raise InputError("Only simulations with the same number of runs can be subtracted.")
        return Simulation(self.means - other.means)

    def __repr__(self) -> str:
        return (
            f"<Simulation: gain {self.gain:.6g}, 95% interval [{self.lower:.6g}, "
            f"{self.upper:.6g}], {len(self.means)} runs>"
        )


class _Stationary(Policy):
    """A function, mapping or table from a state to an action, or to chances of actions."""

    def __init__(self, rule: Any, system: Model | System) -> None:
        self.rule: Callable[[Any], Any]
        if isinstance(rule, np.ndarray | list) or sparse.issparse(rule):
            self.rule = self._from_table(
                rule if sparse.issparse(rule) else np.asarray(rule), system
            )
        elif callable(rule):
            self.rule = rule
        elif hasattr(rule, "__getitem__") and not isinstance(rule, str):
            self.rule = rule.__getitem__
        else:
            raise InputError(f"A policy is a Policy, a function or a table, not {rule!r}.")

    @staticmethod
    def _from_table(table: Any, model: Any) -> Callable[[Any], Any]:
        if not isinstance(model, MDP | Coupled) or table.shape[0] != model.n_states:
            raise InputError("A policy given as an array needs a row for each state of the model.")
        if table.ndim == 1:
            return lambda state: model.actions[table[model.states.index(state)]]
        rows = sparse.csr_array(table)

        def chances(state: Any) -> dict[Any, float]:
            s = model.states.index(state)
            own = slice(rows.indptr[s], rows.indptr[s + 1])
            return dict(zip((model.actions[a] for a in rows.indices[own]), rows.data[own]))  # noqa: B905

        return chances

    def act(self, state: Any) -> Any:
        choice = self.rule(state)
        if not isinstance(choice, Mapping):
            return choice
        if abs(sum(choice.values()) - 1) > 1e-9 or min(choice.values()) < 0:
            raise InputError(f"In {state!r} the policy's chances are {choice}; they must sum to 1.")
        left = self.rng.random()
        for action, chance in choice.items():
            if chance > 0:
                taken, left = action, left - chance
                if left < 0:
                    break
        return taken


def _costs(system: Any, policy: Policy, slots: int, rng: np.random.Generator) -> Iterator[Any]:
    """One run's costs, a block of slots at a time, by the fastest way that the policy allows."""
    by_number = isinstance(system, FiniteSystem) and isinstance(policy, ArmPolicy)
    state = system.start(rng) if by_number else system.reset(rng)
    block = max(BLOCK // len(state), 1) if by_number else BLOCK
    untouched = isinstance(policy, Scheduler) and all(
        getattr(type(policy), name) is getattr(Scheduler, name) for name in ("choose", "learn")
    )
    for done in range(0, slots, block):
        costs = np.empty(min(block, slots - done))
        if by_number and untouched:
            assert isinstance(policy, Scheduler)
            uniform = rng.random((costs.size, state.size))
            kernels.run(system.arms, policy.rule, policy.scratch, state, uniform, costs)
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
                action = policy.act(state)
                step = system.step(state, action, rng)
                policy.observe(state, action, step)
                state, costs[t] = step.state, step.cost
        yield costs


def _play(
    world: Any, policy: Policy, cuts: np.ndarray, trace: bool, entropy: np.random.SeedSequence
) -> tuple[np.ndarray, np.ndarray | None]:
    """One run: its total cost between each two `cuts`, and its cost in every slot if wanted."""
    luck, lots = map(np.random.default_rng, copy(entropy).spawn(2))
    policy.rng = lots
    policy.reset(lots)
    sums, blocks, done = np.zeros(2), [], 0
    for costs in _costs(world, policy, int(cuts[-1]), luck):
        start, middle, end = (cuts - done).clip(min=0)
        sums += costs[start:middle].sum(), costs[middle:end].sum()
        blocks += [costs] if trace else []
        done += costs.size
    return sums, np.concatenate(blocks) if trace else None


def _play_a_copy(world: Any, policy: Policy, *rest: Any) -> Any:
    """A worker's threads may share these objects, and a run writes to them. Models never change."""
    models = (getattr(owner, "model", None) for owner in (world, policy))
    shared = {id(model): model for model in models if isinstance(model, MDP | Coupled)}
    if isinstance(world, FiniteSystem):
        return _play(copy(world), deepcopy(policy, shared), *rest)
    return _play(*deepcopy((world, policy), shared), *rest)


def _whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def simulate(
    system: Model | System,
    policy: Any,
    *,
    steps: int = 10_000,
    runs: int = 20,
    warmup: int | None = None,
    seed: int = 0,
    trace: bool = False,
    executor: Executor | None = None,
) -> Simulation:
    """Estimate a policy's mean cost per slot, from `runs` independent runs.

    Each run plays `warmup` slots (by default a fifth of `steps`) and then counts `steps` more.
    With `warmup=0` the answer is the mean over the first `steps` slots; otherwise it stands for
    the long run, and a cost that is still drifting gives a warning. Under one seed every policy
    meets the same random numbers. An `executor` shares the runs out, with the same result.
    """
    steps, runs, seed = _whole("steps", steps, 1), _whole("runs", runs, 1), _whole("seed", seed, 0)
    warmup = steps // 5 if warmup is None else _whole("warmup", warmup, 0)
    if not isinstance(system, MDP | Coupled | System):
        raise InputError(f"Simulate a model, or an object with reset and step, not {system!r}.")
    if not isinstance(policy, Policy):
        policy = _Stationary(getattr(policy, "policy", policy), system)
    world: Any = system
    if isinstance(system, MDP | Coupled):
        world = FiniteSystem(system)
        if isinstance(policy, ArmPolicy):
            policy.require_fit(system)
    slots = warmup + steps
    arms = len(system.components) if isinstance(system, Coupled) else 1
    limits.require("simulated_steps", runs * slots * arms, "The simulation (steps × runs × arms)")
    require_memory(16 * runs * (slots * trace + 200), "The simulation", "Ask for fewer runs")
    cuts = np.array([warmup, warmup + steps // 2, slots])
    seeds = np.random.SeedSequence(seed).spawn(runs)
    if executor is None:
        played = [_play(world, policy, cuts, trace, entropy) for entropy in seeds]
    else:
        played = list(executor.map(partial(_play_a_copy, world, policy, cuts, trace), seeds))
    halves = np.array([sums for sums, _ in played])
    traces = np.array([costs for _, costs in played]) if trace else None
    if not np.isfinite(halves).all():
        raise InputError("The simulated costs are not finite numbers. Check the system's step.")
    result = Simulation(halves.sum(axis=1) / steps, traces)
    if warmup and steps > 1:
        _check_drift(halves / np.diff(cuts), result)
    return result


def _check_drift(halves: np.ndarray, result: Simulation) -> None:
    drift = halves[:, 1] - halves[:, 0]
    # The floor spares periodic costs, whose halves differ by a part of one cycle.
    if abs(drift.mean()) > max(_half_width(drift, DRIFT_CONFIDENCE), 1e-3 * abs(result.gain)):
        warnings.warn(
            f"The cost was still drifting: {halves[:, 0].mean():.6g} in the first half of a run "
            f"and {halves[:, 1].mean():.6g} in the second. The interval may miss the long-run "
            "gain; raise warmup and steps.",
            AccuracyWarning,
            stacklevel=3,
        )
