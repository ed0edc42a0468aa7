"""Arms of three kinds under the Whittle index policy, with a channel for every ten arms."""

import time
from functools import partial

import structmdp as sm
from benchmarks.case import OURS, Case, Clock, Goal

ARM_STEPS = 30_000_000


def describe(arms: int, warm_up: bool):
    groups = [arms // 3] * 3
    model = sm.builtin("heterogeneous-channels")(groups, [[0.5], [0.7], [0.9]], [arms // 10], 50)
    return model, 100 if warm_up else ARM_STEPS // arms


def ours(problem, clock: Clock):
    """The gain over the relaxed bound, which is just above 1 if the simulation is right."""
    model, steps = problem
    policy = sm.policies.whittle(model)
    clock.built()
    run = sm.simulate(model, policy, steps=steps, runs=1, warmup=0)
    seconds = time.perf_counter() - clock.solve_began
    clock.notes["million arm-steps a second"] = steps * len(model.components) / seconds / 1e6
    return lambda: run.gain / sm.relaxed_bound(model).bound


CASES = [
    Case(
        f"simulator, {arms:,} arms",
        partial(describe, arms),
        gigabytes=6,
        entries={OURS: ours},
        goals=[Goal("million arm-steps a second", "at least", 20)],
        answer=1,
        tol=0.02,
        threads={OURS: 1},
    )
    for arms in (30, 3000)
]
