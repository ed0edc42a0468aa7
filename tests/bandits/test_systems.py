"""Scheduling under every criterion, of systems that share a budget, a clock or a state."""

import contextlib
from itertools import product

import numpy as np
import pytest

import structmdp as sm
from bandits.arms import State, network, sensor
from bandits.systems import RandomSystem
from mdp_core.bandits import decomposition
from mdp_core.bandits.indices import precision
from mdp_core.bandits.relaxation import bound, linear_program, subproblems
from mdp_core.experiments.simulation import experiment, runs
from mdp_core.experiments.simulation.system import FiniteSystem
from structmdp.cli import main

SEARCH = "column generation in floats"
SLOTTED = [{}, {"discount": 0.8}, {"horizon": 6}, {"horizon": 3, "discount": 0.5}]
TIMED = [{}, {"discount_rate": 1.5}]
KINDS = [
    *((budgets, None) for budgets in ("one", "exactly", "weights", "exact weights", "two")),
    *((budgets, "clock") for budgets in ("one", "exactly", "exact weights", "two")),
    ("two, one exact", None),
    *((b, sharing) for b in ("by value", "exactly by value") for sharing in ("channel", "battery")),
    ("either", "clock"),
]


def ready_made(model, criterion):
    stationary = {name: x for name, x in criterion.items() if name != "horizon"}
    index = sm.policies.whittle if model.components[0].n_actions == 2 else sm.policies.partial_index
    policies = {
        "lp": sm.policies.lp(model, **criterion),
        "myopic": sm.policies.myopic(model),
        "lottery": sm.policies.Priority(model, lambda k, s, a: (k + s + a) % 3, requests=0.4),
    }
    with contextlib.suppress(sm.InputError):  # a random arm need not be indexable
        policies["index"] = index(model, **stationary)
    return policies


def on_labels(policy, model):
    """As a mapping, which the flat model refuses wherever it breaks a budget."""
    if isinstance(policy, list):
        return [on_labels(own, model) for own in policy]
    return dict(sm.PolicyTable(model, policy.tabulate(model)))


@pytest.mark.parametrize(("budgets", "sharing"), KINDS)
def test_bound_then_optimum_then_every_policy_and_simulations_cover(budgets, sharing):
    seed = KINDS.index((budgets, sharing))
    system = RandomSystem(seed, budgets, sharing, rewards=bool(seed % 2))
    model, flat, sign = system.coupled(), system.flat(), -1 if system.rewards else 1
    for criterion in TIMED if sharing == "clock" else SLOTTED:
        found, optimum = sm.relaxed_bound(model, **criterion), sm.solve(flat, **criterion)
        assert found.converged
        assert found.bound == pytest.approx(system.by_program(**criterion), abs=1e-6)
        assert sign * found.bound <= sign * optimum.answer + 1e-7
        for name, policy in ready_made(model, criterion).items():
            exact = sm.evaluate(flat, on_labels(policy, model), **criterion).answer
            assert sign * exact >= sign * optimum.answer - 1e-7
            assert name != "lp" or abs(exact - optimum.answer) < 0.08 * (1 + abs(optimum.answer))
            run = sm.simulate(
                model, policy, runs=100, steps=None if criterion else 300, **criterion
            )
            for own in (run, run.plain):
                assert abs(own.answer - exact) <= own.upper - own.lower + 1e-9 < np.inf, name


@pytest.mark.parametrize(
    ("sharing", "budgets", "criterion"),
    [
        (None, "two, one exact", {"horizon": 10, "discount": 0.9}),
        ("channel", "by value", {"horizon": 7}),
        ("battery", "by value", {}),
        ("battery", "exactly by value", {"horizon": 3}),
    ],
)
@pytest.mark.parametrize("method", ["interior point", "iterative interior point", SEARCH])
def test_the_methods_for_large_systems_find_the_same_bound(
    sharing, budgets, criterion, method, during
):
    tried = during(bound.DUAL_METHODS.forced(SEARCH if method == SEARCH else "linear program"))
    if method != SEARCH:
        during(linear_program.LP_SOLVERS.forced(method))
    system = RandomSystem(20, budgets, sharing, rewards=True)
    found, best = sm.relaxed_bound(system.coupled(), **criterion), system.by_program(**criterion)
    assert found.converged and len(tried) == 1
    assert best - 1e-8 <= found.bound <= best + 1e-5


@pytest.mark.parametrize("criterion", SLOTTED[:3])
def test_pooled_arms_give_a_looser_bound_and_still_a_policy(criterion, during):
    during(decomposition.IS_POOLED.forced("pooled"))
    system = RandomSystem(21, "by value", "battery")
    model = system.coupled()
    assert sm.relaxed_bound(model, **criterion).bound < system.by_program(**criterion) - 1e-3
    sm.evaluate(system.flat(), on_labels(sm.policies.lp(model, **criterion), model), **criterion)

    # Sure sensors on 1/2 a unit in each slot: ages cycle to 6, whatever the battery's size.
    battery = sm.Shared(0, lambda z, used: [(0.5, z - used[0]), (0.5, min(z - used[0] + 1, 3))])
    arm = sm.build(
        1,
        ["wait", "send"],
        lambda s, a, z: [(1, 1 if a == "send" else min(s + 1, 9), s)],
        given=battery,
    )
    found = sm.relaxed_bound(sm.Coupled([arm] * 3, [sm.Budget(["send"], lambda z: z)]))
    assert found.bound == pytest.approx(3 * 3.5) and found.usage == pytest.approx((0.5,))


def test_bad_prices_still_give_a_bound_and_say_so(monkeypatch):
    def astray(apart):
        found = few_prices(apart)
        return found._replace(prices=found.prices + 1)

    few_prices, system = bound.few_prices, RandomSystem(22, "exactly", rewards=True)
    monkeypatch.setattr(bound, "few_prices", astray)
    for criterion in ({}, {"discount": 0.8}, {"horizon": 3}):
        with pytest.warns(sm.AccuracyWarning, match="holds, but"):
            found = sm.relaxed_bound(system.coupled(), **criterion)
        assert not found.converged and found.bound > system.by_program(**criterion) + 1e-3


def test_prices_that_see_more_history_tighten_the_bound():
    system = RandomSystem(23, "by value", "channel")
    bounds = [sm.relaxed_bound(system.coupled(), history=n).bound for n in range(3)]
    assert bounds[0] + 1e-4 < bounds[1] < bounds[2] <= sm.solve(system.flat()).gain
    with pytest.raises(sm.InputError, match="ignores the use"):
        sm.relaxed_bound(RandomSystem(0, "by value", "battery").coupled(), history=1)


@pytest.mark.parametrize("method", ["linear program", SEARCH])
def test_an_arm_cannot_start_in_a_class_that_it_never_reaches(method, during):
    def step(s, action, z):  # by chance it ends in state 1 or 2, where sending saves s
        return [(0.5, s or end, 5 - s * (action == "send")) for end in (1, 2)]

    during(bound.DUAL_METHODS.forced(method))
    channel = sm.Shared(0, lambda z, used: [(0.2, after) for after in range(5)])
    arm = sm.build(0, ["wait", "send"], step, given=channel)
    found = sm.relaxed_bound(sm.Coupled([arm] * 4, [sm.Budget(["send"], 3)]))
    assert found.converged and found.bound == pytest.approx(4 * 5 - 2 * 2 - 1)


def test_many_distinct_arms_need_no_general_solve(monkeypatch):
    rng = np.random.default_rng(0)
    arms = [sensor(p, 12) for p in rng.uniform(0.2, 1, 30)] + [sensor(1, 12)]
    model = sm.Coupled(arms, [sm.Budget(["send"], 8)])
    for discount in (None, 0.95):
        with monkeypatch.context() as patch:
            patch.delattr(subproblems.InfiniteHorizonSubproblems, "_in_general")
            found = sm.relaxed_bound(model, discount=discount)
        alone = sum(found.solution(k).answer for k in range(len(arms)))
        paid = 8 * found.prices[0] / (1 - (discount or 0))
        assert found.converged and found.bound == pytest.approx(alone - paid, rel=1e-8)


def test_prices_are_in_the_units_of_the_weights_and_may_be_negative():
    arm = sm.build(0, ["rest", "work"], lambda s, a: [(1, 0, 3 * (a == "work"))])
    model = sm.Coupled([arm] * 4, [sm.Budget({"work": 0.5}, exactly=1)])
    found = sm.relaxed_bound(model, horizon=2, discount=0.5)
    assert found.bound == pytest.approx(9) and found.usage == pytest.approx((1,))
    assert found.prices[0] == pytest.approx((-6, -6))
    assert found.occupancy(0, stage=1)[0] == pytest.approx([0.5, 0.5])


def test_matching_with_weights_is_the_best_of_all_joint_actions():
    rng = np.random.default_rng(0)
    for budgets in ("weights", "exact weights", "two, one exact"):
        system = RandomSystem(0, budgets)
        weights = rng.normal(size=(3, 3, 3)) * [0, 1, 1]
        policy = sm.policies.Matching(system.coupled(), list(weights))
        for state in product(range(3), repeat=3):
            worth = {a: weights[range(3), state, a].sum() for a in system.joint_actions(0)}
            assert policy.act(state) == max(worth, key=worth.get)


def test_the_whittle_policy_ranks_by_index_for_each_unit_of_weight():
    def arm(action, saving):
        return sm.build(0, ["rest", action], lambda s, a: [(1, 0, -saving * (a == action))])

    arms = [arm("boost", 5), arm("send", 3), arm("send", 3)]
    model = sm.Coupled(arms, [sm.Budget({"send": 1, "boost": 2}, 2)])
    assert sm.policies.whittle(model).act((0, 0, 0)) == ("rest", "send", "send")


def queue(service, patience, cap=30):
    def events(n, action):
        yield 1, min(n + 1, cap), 0
        yield patience * n + service * (action == "serve" and n > 0), max(n - 1, 0), 0

    return sm.ContinuousTime(0, ["idle", "serve"], events, lambda n, action: n)


def test_a_queue_with_abandonments_has_the_index_mu_over_theta_plus_the_discount_rate():
    model = sm.Coupled([queue(3, 0.5), queue(2, 0.2)], [sm.Budget(["serve"], 1)])
    assert sm.whittle_indices(queue(3, 0.5), discount_rate=0.1)[10] == pytest.approx(3 / 0.6)
    assert sm.whittle_indices(model, component=0, discount_rate=1)[10] == pytest.approx(3 / 1.5)
    assert sm.policies.whittle(model).act((9, 9)) == ("idle", "serve")
    assert sm.policies.whittle(model, discount_rate=1).act((9, 9)) == ("serve", "idle")


@pytest.mark.parametrize("criterion", TIMED)
@pytest.mark.parametrize("budgets", ["exactly", "two"])
def test_random_ties_in_continuous_time_share_the_time_evenly(budgets, criterion):
    system = RandomSystem(24, budgets, "clock")
    model, full = system.coupled(), [a for a in system.joint_actions(0) if a.count(0) == 1]
    exact = sm.evaluate(system.flat(), lambda s: dict.fromkeys(full, 1 / len(full)), **criterion)
    runs = 2000 if criterion else 20
    run = sm.simulate(model, sm.policies.random(model), runs=runs, **criterion)
    assert abs(run.answer - exact.answer) < run.upper - run.lower < 0.1


@pytest.mark.parametrize("sharing", ["channel", "battery", "clock"])
def test_a_policy_of_ones_own_sees_the_shared_value_and_meets_the_same_luck(sharing):
    model = RandomSystem(25, "one" if sharing == "clock" else "by value", sharing).coupled()

    def score(k, own, action, value=0):
        return (k + own + value) % 3

    def on_states(state):
        value = state[3] if len(state) > 3 else 0
        best = sorted(range(3), key=lambda k: -score(k, state[k], 1, value))
        return tuple(int(k in best[: value if len(state) > 3 else 1]) for k in range(3))

    class OnNumbers(sm.policies.ArmPolicy):
        def choose(self, states):
            own = [arm.states[s] for arm, s in zip(model.components, states, strict=True)]
            return on_states(own if sharing == "clock" else [*(x for x, _ in own), own[0][1]])

    ranked = sm.policies.Priority(model, score)
    forms = ranked, on_states, OnNumbers(model), sm.evaluate(model, ranked)
    first, *others = (sm.simulate(model, p, steps=100, runs=2, trace=True).trace for p in forms)
    for trace in others:
        np.testing.assert_allclose(trace, first)


def test_a_policy_that_misses_a_budget_is_stopped():
    with pytest.raises(sm.InputError, match=r"uses 0 .* asks for exactly 2"):
        sm.simulate(RandomSystem(0, "exactly", "clock").coupled(), lambda state: (0, 0, 0))
    with pytest.raises(sm.InputError, match=r"uses 1 .* allows 0"):
        sm.simulate(RandomSystem(0, "by value", "battery").coupled(), lambda state: (1, 0, 0))


def test_a_table_is_followed_without_labels_and_stopped_where_it_breaks_a_budget(monkeypatch):
    monkeypatch.delattr(FiniteSystem, "step")
    model = RandomSystem(0, "by value", "battery").coupled()
    for criterion in ({}, {"horizon": 4}):
        best = sm.solve(model, **criterion)
        run = sm.simulate(model, best, **criterion)
        assert abs(run.answer - best.answer) < run.upper - run.lower
    with pytest.raises(sm.InputError, match=r"uses 1 .* allows 0"):
        sm.simulate(model, np.full(model.n_states, model.action_number((1, 0, 0))))


def test_compare_gives_a_total_as_many_runs_as_simulate_does():
    model = network()
    policy = sm.policies.myopic(model)
    row = sm.compare(model, {"myopic": policy}, horizon=5, max_states=0)["myopic"]
    assert row.upper == sm.simulate(model, policy, horizon=5, runs=400).upper


@pytest.mark.parametrize("make", [sm.policies.whittle, sm.policies.partial_index])
def test_an_index_policy_of_stable_queues_needs_no_rationals(make):
    model = sm.Coupled([queue(mu, 0, cap=60) for mu in (8, 12)], [sm.Budget(["serve"], 1)])
    with precision.FALLBACKS.without("vanishing discount") as tried:
        in_rationals = make(model).tabulate(model)
    with precision.FALLBACKS.forced() as by_default:
        np.testing.assert_array_equal(make(model).tabulate(model), in_rationals)

    assert "rationals" in tried and "rationals" not in by_default


@pytest.mark.parametrize("declared_by", ["arm", "system"])
def test_the_caps_of_a_component_are_watched_and_can_grow(declared_by):
    channel = sm.Shared(0, lambda z, used: [(0.5, 0), (0.5, 1)])
    capped = sm.family(caps={"age": "cap"})

    def arm(cap=4):
        def step(s, action, z):
            delivery = 0.5 * (action == "send")
            return [(delivery, State(1), s.age), (1 - delivery, State(min(s.age + 1, cap)), s.age)]

        return sm.build(State(1), ["wait", "send"], step, given=channel)

    def pair(arm):
        return sm.Coupled([arm] * 2, [sm.Budget(["send"], 1)])

    model = pair(capped(arm)()) if declared_by == "arm" else capped(lambda cap=4: pair(arm(cap)))()
    with pytest.warns(sm.TruncationWarning):
        sm.whittle_indices(model, component=1)
    found = sm.whittle_indices(model, component=1, uncapped=True)
    assert found[State(3), 0] == pytest.approx(3 + 0.25 * 3 * 2)  # a + p a (a − 1) / 2


def test_a_horizon_of_many_arms_is_compared_without_joint_states():
    model = network([0.5, 0.9] * 30, cap=12, channels=12)
    policies = {"lp": sm.policies.lp(model, horizon=8), "random": sm.policies.random(model)}
    for horizon, own in ((8, policies), (5, {"lp": policies["lp"][0]})):
        table = sm.compare(model, own, horizon=horizon, runs=100)
        assert table["bound"].value == sm.relaxed_bound(model, horizon=horizon).bound
        assert -0.005 < table.gap("lp", "bound") < 0.02
    assert sm.compare(model, policies, horizon=8).gap("random", "bound") > 0.05


def test_threads_do_not_change_a_simulation(monkeypatch):
    model = RandomSystem(3, "two", "clock").coupled()
    policy, found = sm.policies.random(model), []
    monkeypatch.setattr(runs, "_THREADED", 0)
    for threads in (1, 3):
        monkeypatch.setattr(runs, "thread_count", lambda n=threads: n)
        found.append(sm.simulate(model, policy, steps=2000, runs=7, warmup=0).means.tolist())

    assert found[0] == found[1] and len(set(found[0])) == 7


def test_default_runs_shrink_only_where_each_event_schedules_all_arms(monkeypatch):
    monkeypatch.setattr(experiment, "_MOST_PAIRS", 1)
    slow, quick = (RandomSystem(3, budgets, "clock").coupled() for budgets in ("two", "one"))
    policy = sm.policies.myopic(slow)

    found = sm.simulate(slow, policy, trace=True)

    assert found.trace.shape == (6, 600)
    assert found.lower <= sm.evaluate(slow, policy).gain <= found.upper
    assert len(sm.simulate(slow, policy, steps=10, warmup=0).means) == 20
    assert len(sm.simulate(quick, sm.policies.myopic(quick)).means) == 20


@pytest.mark.parametrize("command", [["bound"], ["compare", "--policy", "myopic"]])
def test_commands_say_that_a_bound_is_pooled(command, capsys):
    def printed():
        with contextlib.suppress(SystemExit):
            main([command[0], "shared-battery", "--set", "cap=6", *command[1:]])
        return capsys.readouterr().out

    assert "pooled" not in printed()
    with decomposition.IS_POOLED.forced("pooled"):
        assert "pooled" in printed()


def test_an_action_is_priced_by_the_mean_over_the_shared_values():
    channel = sm.Shared(0, lambda z, used: [(0.75, 0), (0.25, 1)])
    arm = sm.build(0, [0, 1], lambda s, a, z: [(1, 0, -a * (2 + 4 * z))], given=channel)
    found = sm.relaxed_bound(sm.Coupled([arm] * 2, [sm.Budget([1], 1)]))
    assert found.action_prices() == pytest.approx({1: 0.75 * 2 + 0.25 * 6})
