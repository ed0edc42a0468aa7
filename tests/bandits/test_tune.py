"""The best member of a family of policies."""

import json
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import poisson

import structmdp as sm
from bandits.test_compare import every, sensor, sure


def reordering(low, high):
    return None if low >= high else lambda s: high if s.stock <= low else s.stock


def renewal_cost(low, high, mean, order_cost=64, backlog=9):
    """Of an (s, S) policy, by the renewal-reward theorem."""
    p, visits = poisson(mean).pmf(np.arange(200)), []
    for j in range(high - low):
        visits.append(((j == 0) + sum(p[k] * visits[j - k] for k in range(1, j + 1))) / (1 - p[0]))
    left = high - np.arange(high - low)[:, None] - np.arange(200)
    return (order_cost + visits @ (np.maximum(left, -backlog * left) @ p)) / sum(visits)


def test_it_finds_the_levels_of_veinott_and_wagner():
    grid = {"low": range(10, 21), "high": range(55, 76, 2)}

    best = sm.tune(sm.builtin("inventory")(demand=21, cap=90), reordering, grid)

    assert best.parameters == {"low": 15, "high": 65} and best.exact
    assert best.gap == pytest.approx(0, abs=1e-7)
    costs = [renewal_cost(*levels, 21) for levels in product(*grid.values())]
    assert best.to_frame()["gain"].tolist() == pytest.approx(costs)


def test_a_member_that_the_model_forbids_is_left_out_and_a_best_beside_one_is_doubted():
    with pytest.warns(UserWarning, match="next high is left out"):
        grid = {"low": range(4, 12), "high": range(28, 33)}
        best = sm.tune(sm.builtin("inventory")(cap=30), reordering, grid, check_caps=False)

    assert best.parameters["high"] == 30 and best.to_frame()["left_out"].notna().sum() == 16


def test_a_best_at_the_end_of_the_grid_is_doubted():
    with pytest.warns(UserWarning, match="k is at an end"):
        sm.tune(sure(), every, {"k": [4, 5, 6]})


def test_the_first_of_equal_members_wins():
    best = sm.tune(sure(), every, {"k": [3, 2, 1]})  # both 1 and 2 cost 2

    assert (best.parameters, best.rivals) == ({"k": 2}, [{"k": 1}])


@pytest.mark.parametrize("max_states", [100, 0])
def test_under_a_limit_the_best_keeps_it(max_states):
    best = sm.tune(
        sure(),
        every,
        {"k": range(1, 9)},
        subject_to={"energy": 0.3},
        max_states=max_states,
        steps=840,
    )

    assert (best.parameters, best.gain) == ({"k": 4}, pytest.approx(2.5))


def test_a_member_is_not_flattered_by_an_unset_cap():
    """Never sending costs only the cap, which is less than the best threshold's 14."""

    @sm.family(caps={"state": "cap"})
    def dear(cap=10):
        return sm.build(
            1, [0, 1], lambda age, a: [(1, 1 if a else min(age + 1, cap), age + 91 * a)]
        )

    best = sm.tune(dear, lambda k: lambda age: int(age >= k), {"k": [5, 13, 40]})

    assert (best.parameters, best.gain) == ({"k": 13}, pytest.approx(14))


def test_a_simulated_winner_is_reported_from_fresh_runs():
    model = sm.Coupled([sensor(0.2), sensor(0.9)], [sm.Budget(["send"], at_most=1)])

    def weighted(model, weight):
        return sm.policies.Priority(model, lambda k, age, action: age * (weight if k else 1))

    grid = {"weight": [0.1, 2.1, 50]}
    exact = sm.tune(model, weighted, grid)
    found = sm.tune(model, weighted, grid, max_states=0, steps=3000)

    assert found.parameters == exact.parameters == {"weight": 2.1} and not found.exact
    assert found.lower <= exact.gain <= found.upper and found.reference == "bound"
    assert found.gain == sm.simulate(model, found.policy, steps=3000, seed=1).gain
    assert found.to_frame()["gain"][1] == sm.simulate(model, found.policy, steps=3000).gain


def test_the_command(cli, tmp_path):
    (tmp_path / "rule.py").write_text(
        "def rule(k):\n    return lambda s: 'send' if s.age >= k else 'wait'\n", encoding="utf-8"
    )
    words = ["tune", "models/examples/sensor.py:sensor", "--set", "success=1", "--set", "price=4"]
    words += ["--policy", f"{tmp_path}/rule.py:rule", "--over", "k=1:6"]

    found = json.loads(cli(*words, "--json").stdout)

    assert (found["parameters"], found["gain"]) == ({"k": 3}, pytest.approx(10 / 3))
    assert "best: k 3" in cli(*words).stdout


class Age(NamedTuple):
    age: int


@sm.family(caps={"age": "cap"})
def dear(price=200, cap=6):
    def step(s, action):
        sent = action == "send"
        yield 1, Age(1 if sent else min(s.age + 1, cap)), {"age": s.age, "energy": price * sent}

    return sm.build(Age(1), ["wait", "send"], step)


def test_simulated_members_are_ranked_at_the_caps_that_the_winner_needs():
    def threshold(k):
        return lambda s: "send" if s.age >= k else "wait"

    best = sm.tune(dear, threshold, {"k": [4, 8, 20, 40]}, max_states=0, steps=400, runs=3)

    assert best.parameters == {"k": 20}
    assert best.gain == pytest.approx(21 / 2 + 200 / 20)


@sm.family(caps={"age": "cap"})
def dear_pair(cap=6):
    return sm.Coupled([dear(1, cap)] * 2, [sm.Budget(["send"], at_most=1)])


def test_the_bound_under_limits_has_its_caps_chosen_or_measured():
    asked = {"subject_to": {"energy": 0.2}, "max_states": 0}

    assert sm.compare(dear_pair, {}, **asked)["bound"].gain == pytest.approx(11)  # ages 1 to 10
    with pytest.warns(sm.TruncationWarning, match="The bound"):
        sm.compare(dear_pair(6), {}, **asked)
