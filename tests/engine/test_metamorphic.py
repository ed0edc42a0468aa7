"""Changes to a model move each answer only as they should, on every path that a solve can take."""

from functools import cache

import numpy as np
import pytest

import structmdp as sm
import transforms
from samples import random_graph, sensor

pytestmark = pytest.mark.filterwarnings("error")


def queue(n):
    def step(x, speed):
        cost = x / 8 + 16 * (speed == 0.5)
        return [
            (0.375, min(x + 1, n - 1), cost),
            (speed, max(x - 1, 0), cost),
            (0.625 - speed, x, cost),
        ]

    return sm.build(3, [0.3828125, 0.5], step)


def graph(n):
    p, cost = random_graph(np.random.default_rng(n), n)
    return sm.from_arrays(p, np.round(64 * cost) / 8)


@cache
def model(path):
    """By a word of the method that solves it under the average cost."""
    return {
        "policy-iteration": lambda: graph(60),
        "modified": lambda: graph(3000),
        "then policy-iteration": lambda: queue(900),
        "accelerated": lambda: sm.Coupled(
            [sensor(p, 2, cap) for p, cap in ((0.5, 9), (0.75, 10), (0.875, 11))],
            [sm.Budget(["send"], 1)],
        ),
    }[path]()


def any_policy(model):
    return np.zeros(model.n_states, int)


ENTRIES = {
    "average": lambda m, **o: sm.solve(m),
    "rvi": lambda m, **o: sm.solve(m, method="rvi", discount=0.75),
    "discounted": lambda m, **o: sm.solve(m, discount=0.9375),
    "horizon": lambda m, **o: sm.solve(m, horizon=12),
    "until": lambda m, goal: sm.solve(m, until=goal),
    "evaluate": lambda m, **o: sm.evaluate(m, any_policy(m)),
    "evaluate discounted": lambda m, **o: sm.evaluate(m, any_policy(m), discount=0.75),
}
PATHS = ["policy-iteration", "modified", "then policy-iteration", "accelerated"]


def agree(result, lower, upper, size=None):
    """Both brackets hold, so they meet; and the new one is as narrow as ever."""
    slack = 1e-15 * abs(upper)
    meet = result.lower <= upper + slack and lower - slack <= result.upper
    return result.converged and meet and result.upper - result.lower <= 2e-8 * (size or abs(upper))


@pytest.mark.parametrize("path", PATHS)
def test_each_model_takes_its_path(path):
    assert path in sm.solve(model(path)).method


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("path", PATHS)
def test_the_answer_moves_only_as_it_should(path, entry):
    given, run = model(path), ENTRIES[entry]
    goal = np.arange(given.n_states) % 50 == 17
    base = run(given, goal=goal)
    ends = np.array([base.lower, base.upper])

    for factor in (2.0**-200, 2.0**200):
        assert agree(run(transforms.scaled(given, factor), goal=goal), *(factor * ends))
    if entry != "until":
        added = 2.0**40 * len(given.components) * base.criterion.steps
        raised = run(transforms.shifted(given, 2.0**40), goal=goal)
        assert agree(raised, *(added + ends), size=1e-5 * added)
        rest = ends + (added - raised.excess.estimate.offset)  # which keeps all its digits
        assert agree(raised.excess, *rest, size=base.upper)
    beside = transforms.with_bystander(given)
    assert agree(run(beside, goal=np.repeat(goal, 3)), *ends)
    larger = transforms.with_unreachable(given)
    mask = np.pad(goal.reshape([part.n_states for part in given.components]), (0, 1))
    assert agree(run(larger, goal=mask.ravel()), *ends)
    if not given.is_joint:
        shuffled, new = transforms.renamed(given, np.random.default_rng(1))
        found = run(shuffled, goal=goal[np.argsort(new)])
        assert agree(found, *ends)
        if entry == "evaluate":
            assert found.stationary[new] == pytest.approx(base.stationary, rel=1e-6, abs=1e-180)


@pytest.mark.parametrize("entry", ["average", "discounted", "horizon"])
def test_raising_a_harmless_cap_changes_nothing(entry):
    small, large = (
        ENTRIES[entry](
            sm.Coupled([sensor(0.875, 2, cap), sensor(0.75, 1, cap)], [sm.Budget(["send"], 1)])
        )
        for cap in (35, 70)
    )

    assert agree(large, small.lower, small.upper)
    assert all(
        large.policy[state] == small.policy[state] for state in list(small.model.states)[:10]
    )
