"""Whittle indices of single arms, the bound on many distinct ones, and `compare` on 200."""

import time
from functools import partial

import numpy as np
import scipy.sparse as sp

import structmdp as sm
from benchmarks.case import OURS, Case, Clock, Goal

SUCCESS = 0.7


def dense(n: int, warm_up: bool):
    n, rng = 100 if warm_up else n, np.random.default_rng(0)
    return [rng.dirichlet(np.ones(n), n) for _ in range(2)], rng.random((n, 2))


def ages(n: int, warm_up: bool):
    n = 100 if warm_up else n
    age = np.arange(n)
    older = sp.csr_array((np.ones(n), (age, np.minimum(age + 1, n - 1))), shape=(n, n))
    fresh = sp.csr_array((np.ones(n), (age, 0 * age)), shape=(n, n))
    return [older, SUCCESS * fresh + (1 - SUCCESS) * older], np.repeat(age + 1.0, 2).reshape(n, 2)


def age_indices(n: int) -> list[float]:
    """The closed form, in which the ages cut off by the cap enter as a geometric tail."""
    age, miss = np.minimum(np.arange(1, n + 1), n - 1), 1 - SUCCESS
    return (age + SUCCESS * age * (age - 1) / 2 - age * miss ** (n - age)).tolist()


def ours(arm, clock: Clock):
    model = sm.from_arrays(*arm)
    clock.built()
    return sm.whittle_indices(model).values


def markovianbandit(arm, clock: Clock):
    from markovianbandit import restless_bandit_from_P0P1_R0R1

    transitions, cost = arm
    matrices = [p.toarray() if sp.issparse(p) else p for p in transitions]
    model = restless_bandit_from_P0P1_R0R1(*matrices, *-cost.T)
    clock.built()
    return model.whittle_indices()


def _user(success: float, cap: int, **given):
    def step(age, action, fading=1):
        delivery = success * fading * (action == "send")
        return [(delivery, 1, age), (1 - delivery, min(age + 1, cap), age)]

    return sm.build(1, ["wait", "send"], step, **given)


def _buffered_user(arrival: float, cap: int):
    def step(state, action):
        age = 1 if action == "send" and state[1] else min(state[0] + 1, cap)
        return [(arrival, (age, 1), age), (1 - arrival, (age, 0), age)]

    return sm.build((1, 0), ["wait", "send"], step)


def _queue(speed: float):
    def events(jobs, action):
        service = (2 + 2 * speed) * (action == "serve" and jobs > 0)
        return [(1, min(jobs + 1, 30), 0), (service + jobs * (1 - speed) / 2, max(jobs - 1, 0), 0)]

    return sm.ContinuousTime(0, ["idle", "serve"], events, lambda jobs, action: jobs)


def distinct(make, n: int, action: str, room: int, warm_up: bool):
    draws = np.random.default_rng(0).uniform(0.2, 0.9, 8 if warm_up else n).round(4)
    return sm.Coupled(map(make, draws), [sm.Budget([action], 2 if warm_up else room)])


def fading_users(warm_up: bool):
    channel = sm.Shared(1, lambda now, used: [(0.8, now), (0.2, 0.3 if now == 1 else 1)])
    return distinct(partial(_user, cap=30, given=channel), 200, "send", 40, warm_up)


def bound(model, clock: Clock):
    """The bound over the arms' own optima at its price, less the budget's worth: that is 1."""
    for arm in model.components:
        sm.whittle_indices(arm)
    clock.built()
    found = sm.relaxed_bound(model)
    indices = clock.solve_began - clock.began
    clock.notes["bound over indices"] = (time.perf_counter() - clock.solve_began) / indices
    worth, arms = found.prices[0] * model.capacity[0], range(len(model.components))
    return lambda: found.bound / (sum(found.solution(k).gain for k in arms) - worth)


def compared(model, clock: Clock):
    """The Whittle policy's gain over the bound, which is a little above 1."""
    names = "whittle", "lp", "myopic", "random"
    table = sm.compare(model, {name: getattr(sm.policies, name)(model) for name in names})
    return table["whittle"].gain / table["bound"].gain


_BOTH = {OURS: ours, "markovianbandit": markovianbandit}
_case = partial(Case, gigabytes=6)
CASES = [
    *(
        _case(
            f"Whittle indices of {n:,} dense states",
            partial(dense, n),
            _BOTH,
            [Goal("total", "ratio", 2)],
        )
        for n in (1000, 2000)
    ),
    _case(
        "Whittle indices of 2,000 ages",
        partial(ages, 2000),
        _BOTH,
        [Goal("total", "ratio", 20)],
        answer=age_indices(2000),
        headline=True,
    ),
    _case(
        "Whittle indices of 20,000 ages",
        partial(ages, 20_000),
        {OURS: ours},  # the peer would need several dense matrices of 3.2 GB
        [Goal("peak", "at most", 500)],
        answer=age_indices(20_000),
    ),
    *(
        _case(name, describe, {OURS: bound}, [Goal("bound over indices", "at most", 2)], answer=1)
        for name, describe in {
            "distinct arms, 100 of 600 states": partial(
                distinct, partial(_buffered_user, cap=300), 100, "send", 1
            ),
            "distinct arms, 1,000 of 30 states": partial(
                distinct, partial(_user, cap=30), 1000, "send", 100
            ),
        }.items()
    ),
    *(
        _case(name, describe, {OURS: compared}, [Goal("total", "at most", 60)], answer=1, tol=0.06)
        for name, describe in {
            "compare, 200 users on one channel": fading_users,
            "compare, 200 queues": partial(distinct, _queue, 200, "serve", 50),
        }.items()
    ),
]
