"""A simulation's interval covers, or is withheld; and its caps are measured."""

import math
import pickle
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
from bandits.arms import network, sensor
from mdp_core.experiments.simulation import driver

ONE = [sm.Budget(["send"], at_most=1)]
pytestmark = pytest.mark.filterwarnings("error::structmdp.AccuracyWarning")


def tracked(base, success, cap=60):
    def step(t, action):
        delivered = success * (action == "send")
        return [(delivered, 0, base**t), (1 - delivered, min(t + 1, cap), base**t)]

    return sm.build(0, ["wait", "send"], step)


def kalman():
    return sm.Coupled([tracked(4.0, 0.8), tracked(1.21, 0.9)], ONE)


class Always(sm.Policy):
    def __init__(self, action="send"):
        self.action, self.slots = action, 0

    def act(self, state):
        self.slots += 1
        return self.action


def covers(run, exact):
    return -math.inf < run.lower <= exact <= run.upper < math.inf


@pytest.mark.parametrize("criterion", [{}, {"discount": 0.9}, {"horizon": 12}])
def test_an_infinite_variance_is_covered_and_far_more_narrowly(criterion):
    model = kalman()
    policy = sm.policies.whittle(model)
    exact = sm.evaluate(model, policy, **criterion).answer
    runs = [sm.simulate(model, policy, seed=seed, **criterion) for seed in range(15)]

    assert sum(covers(run, exact) for run in runs) >= 13
    assert min(run.upper for run in runs) >= sm.relaxed_bound(model, **criterion).bound
    assert np.std([run.plain.answer for run in runs]) > 10 * np.std([run.answer for run in runs])


def test_seeded_systems_are_covered(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    intervals = pytest.importorskip("benchmarks.intervals")
    slow = {1016, 1018, 1030}  # long averages in Python
    seeds = (seed for seed in range(1012, 1052) if seed not in slow)
    given = [own for own in map(intervals.trial, seeds) if own.has_interval]

    assert len(given) >= 34 and np.mean([own.covers for own in given]) >= 0.92


@pytest.mark.parametrize("policy", [lambda t: "send", Always(), {"send": 1}])
def test_one_model_has_its_closed_form(policy):
    policy = dict.fromkeys(range(201), policy) if isinstance(policy, dict) else policy
    run = sm.simulate(tracked(4.0, 0.8, 200), policy, steps=500)

    assert covers(run, 0.8 / (1 - 4 * 0.2)) and run.upper - run.lower < 0.01


def test_a_policy_that_only_the_cap_makes_stable_has_no_interval():
    model = kalman()
    with pytest.warns(sm.AccuracyWarning, match="no interval .* too rare"):
        run = sm.simulate(model, sm.policies.random(model))
    with pytest.warns(sm.AccuracyWarning, match="no interval for random"):
        table = sm.compare(model, {"random": sm.policies.random(model)}, max_states=0)

    assert (run.lower, run.upper) == (-math.inf, math.inf) and "too rare" in repr(run)
    assert (run - run).withheld and table.gap("random", "bound") is None
    assert table.to_frame()["withheld"]["random"] == run.withheld


def test_a_policy_is_asked_about_states_that_no_run_reaches():
    model = sm.Coupled([sensor(0.9, 30), sensor(0.9, 30)], ONE)
    gives_up = sm.policies.Priority(model, lambda k, s, a: s.age if s.age < 25 else None)

    assert sm.evaluate(model, gives_up).gain == pytest.approx(60)
    with pytest.warns(sm.AccuracyWarning, match="too rare"):
        assert sm.simulate(model, gives_up).gain < 4


class Ageing:
    def __init__(self, cost):
        self.cost = cost

    def reset(self, rng):
        return 0

    def step(self, t, action, rng):
        return sm.Step((t + 1) * (rng.random() < 0.2), self.cost(t))


def test_with_no_values_at_hand_heavy_tails_get_no_interval():
    run = partial(sm.simulate, policy=Always(), steps=2000)
    with pytest.warns(sm.AccuracyWarning, match="heavy-tailed"):
        run(Ageing(lambda t: 4.0**t))
    with pytest.warns(sm.AccuracyWarning, match="same cost"):
        run(Ageing(lambda t: t > 15))

    assert covers(run(Ageing(lambda t: t**2)), 0.2 * 1.2 / 0.8**2)


def test_an_event_that_was_never_seen_is_not_ruled_out():
    risk = 1e-9
    race = sm.build(
        0, ["go"], lambda s, a: [(risk, 1, 0), (1 - risk, 2, 0)][: 2 * (s == 0)] or [(1, s, 0)]
    )
    faulty = sm.build(0, ["send"], lambda s, a: [(risk, 1, s), (1 - risk, 0, s)])
    chance = sm.simulate(race, lambda s: "go", reach=1)

    assert (chance.value, chance.lower) == (0, 0)
    assert chance.upper == pytest.approx(1 - 0.025 ** (1 / 400))
    assert covers(sm.simulate(faulty, Always(), steps=200), risk)
    assert covers(sm.simulate(faulty, Always(), horizon=3), 2 * risk)


def test_nor_is_one_that_was_never_seen_among_arms():
    def step(s, action):
        risk = 1e-9 if action == "send" else 2e-9
        return [(risk, 1, s), (1 - risk, 0, s)]

    model = sm.Coupled([sm.build(0, ["wait", "send"], step)] * 2, ONE)
    run = sm.simulate(model, lambda s: ("send", "wait"), steps=200, trace=True)

    assert not run.trace.any() and covers(run, 3e-9)


def test_the_warm_up_grows_until_it_is_over():
    model = network(cap=5000)
    starving = sm.policies.Priority(model, [3, 2, 1])
    run = sm.simulate(model, starving, trace=True)
    first = sm.evaluate(model.components[0], lambda s: "send").gain

    assert run.warmup > 5000 and covers(run, 10_000 + first)
    assert run.plain.means == pytest.approx(run.trace[:, run.warmup :].mean(axis=1))
    with pytest.warns(sm.AccuracyWarning, match="no interval .* drifting"):
        sm.simulate(model, starving, steps=200, warmup=40)


def test_every_run_goes_on_to_its_end():
    arm, discount = sensor(), 0.9999  # whose weight lasts for over 100,000 slots
    table = [1] * arm.n_states
    run = sm.simulate(arm, table, discount=discount, runs=4)
    slow = sm.build(0, ["send"], lambda s, a: [(0.01, 1, 1), (0.99, s, 1)])

    assert covers(run.plain, sm.evaluate(arm, table, discount=discount).value)
    assert covers(sm.simulate(slow, Always(), until=1, runs=50), 100)
    with pytest.warns(sm.AccuracyWarning, match="had not ended after 20 slots"):
        assert sm.simulate(slow, Always(), until=1, steps=20).withheld


def test_a_run_that_does_not_end_is_refused(monkeypatch):
    monkeypatch.setattr("mdp_core.experiments.simulation.experiment._LONGEST_IN_DOUBT", 100)
    model = sm.build(0, ["wait", "send"], lambda s, a: [(1, int(a == "send"), 1)])
    with pytest.raises(sm.InputError, match="may never end"):
        sm.simulate(model, Always("wait"), until=1)


def test_a_difference_keeps_that_of_the_traces():
    a, b = (
        sm.simulate(sensor(), Always(u), steps=50, warmup=0, runs=1, trace=True)
        for u in ("wait", "send")
    )

    np.testing.assert_array_equal((a - b).trace, a.trace - b.trace)


def test_compare_honours_or_refuses_the_options_of_a_simulation():
    model = network()
    policies = {"myopic": sm.policies.myopic(model)}
    with pytest.warns(sm.AccuracyWarning, match="7 of 7 runs had not ended after 3 slots"):
        row = sm.compare(model, policies, discount=0.9, steps=3, runs=7, max_states=0)["myopic"]
    for bad in ({"steps": 0}, {"warmup": 5, "horizon": 3}, {"seed": -1}, {"max_states": -1}):
        with pytest.raises(sm.InputError, match=next(iter(bad))):
            sm.compare(model, policies, **bad)

    assert row.gain < 3 * 9


def test_the_command_says_when_there_is_no_interval(cli):
    line = "compare channel-aware --policy random --max-states 0 --discount 0.9 --steps 3"
    with warnings.catch_warnings(action="default"):  # as in a user's shell
        *_, row = cli(*line.split(), "--json").json
        printed = cli(*line.split())

    assert row["upper"] == "inf" and "had not ended" in row["withheld"]
    assert "no interval" in printed.stdout and "had not ended" in printed.stderr


@sm.family(caps={"state": "cap"})
def queue(arrival=0.3, cap=4):
    def step(n, action):
        return [(arrival, min(n + 1, cap), n), (1 - arrival, max(n - 1, 0), n)]

    return sm.build(0, ["send"], step)


@sm.family(caps={"state": "cap"})
def pair(base=1.0, cap=4):
    return sm.Coupled([tracked(base, 0.8, cap), tracked(1.21, 0.5, cap)], ONE)


def test_a_cap_that_was_set_is_measured():
    model = pair(1.5, 4)
    with pytest.warns(sm.TruncationWarning, match="depends on the cap"):
        effect = sm.simulate(model, sm.policies.whittle(model)).truncation
    larger = pair(1.5, effect.larger_caps["cap"])
    exact = sm.evaluate(larger, sm.policies.whittle(larger), check_caps=False).gain

    assert effect.larger == pytest.approx(exact, rel=2e-3) and effect.move > 0.01


def test_a_cap_that_no_run_meets_may_still_matter():
    model = pair(4.0, 15)
    with pytest.warns(sm.TruncationWarning, match="depends on the cap"):
        run = sm.simulate(model, sm.policies.whittle(model), trace=True)

    assert run.trace.max() < 4.0**15 and run.truncation.move > 0.01


def test_a_cost_that_grows_with_the_cap_is_unstable():
    policy = Always()
    with pytest.warns(sm.TruncationWarning, match="unstable"):
        run = sm.simulate(queue(0.7, 20), policy, steps=300, warmup=300, runs=5)

    assert run.truncation.status == "unstable"
    assert policy.slots == 5 * 600  # other caps are tried on a copy
    assert pickle.loads(pickle.dumps(run)).gain == run.gain


def test_runs_at_larger_caps_show_a_move_only_where_there_is_one():
    tight, wide = pair(1.1, 16), pair(1.1, 32)
    small, large = (sm.simulate(x, sm.policies.random(x), check_caps=False) for x in (tight, wide))
    with pytest.warns(sm.TruncationWarning, match="depends on the cap"):
        effect = sm.simulate(tight, sm.policies.random(tight), steps=500).truncation

    assert effect.move == pytest.approx(large.gain / small.gain - 1, rel=0.7)
    loose = pair(1.02, 45)
    quiet = sm.simulate(loose, sm.policies.random(loose), steps=500).truncation
    assert not quiet.move and not quiet.matters


def test_nothing_is_simulated_again_far_from_the_caps(monkeypatch):
    calls, sample = [], driver.sample
    monkeypatch.setattr(driver, "sample", lambda *a, **k: calls.append(1) or sample(*a, **k))
    run = sm.simulate(queue(0.3, 60), lambda n: "send", steps=200)

    assert run.truncation.status == "settled" and len(calls) == 1


def test_a_familys_caps_are_chosen():
    run = sm.simulate(queue, lambda n: "send", steps=200)

    assert run.truncation.chosen and run.gain == pytest.approx(0.3 / 0.4, rel=1e-4)
