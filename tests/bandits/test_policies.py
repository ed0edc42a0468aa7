from itertools import product

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import structmdp as sm
from bandits.arms import State, dense_arrays, network, rough_arm, rough_table, sensor


def random_system(rng, arms=3, actions=2, rewards=False):
    parts = [
        sm.from_arrays(*dense_arrays(rng, int(rng.integers(2, 5)), actions, 0.7), rewards=rewards)
        for _ in range(arms)
    ]
    return sm.Coupled(parts, [sm.Budget([a], at_most=1) for a in range(1, actions)])


def one_state_arms(n, capacities):
    arm = sm.build(0, range(len(capacities) + 1), lambda s, a: [(1, 0, 0)])
    return sm.Coupled([arm] * n, [sm.Budget([m + 1], c) for m, c in enumerate(capacities)])


@pytest.mark.parametrize(("actions", "rewards"), [(2, False), (2, True), (3, False)])
def test_bound_then_optimum_then_every_policy(actions, rewards):
    rng, sign = np.random.default_rng(actions + rewards), -1 if rewards else 1
    for _ in range(8):
        model = random_system(rng, actions=actions, rewards=rewards)
        index = sm.policies.whittle if actions == 2 else sm.policies.partial_index
        policies = {
            "index": index(model),
            "lp": sm.policies.lp(model),
            "myopic": sm.policies.myopic(model),
            "lottery": sm.policies.Priority(model, 0, requests=0.4),
        }
        table = sm.compare(model, policies)
        bound, optimum, *others = (sign * row.gain for row in table)
        assert all(row.exact for row in table)
        assert bound - 1e-7 <= optimum <= min(others) + 1e-7
        assert table.gap("lp", "optimal") < 0.1


def test_bound_lies_below_the_optimum_of_multichain_arms():
    rng = np.random.default_rng(0)
    for _ in range(25):
        arms = [rough_arm(rough_table(rng, 3)) for _ in range(2)]
        alone = sum(sm.solve(arm).gain for arm in arms)
        assert sm.relaxed_bound(sm.Coupled(arms, [sm.Budget([1], 2)])).bound == pytest.approx(
            alone, abs=1e-7
        )
        model = sm.Coupled(arms, [sm.Budget([1], 1)])
        assert alone - 1e-7 <= sm.relaxed_bound(model).bound <= sm.solve(model).gain + 1e-7


def test_bound_of_many_sure_sensors_is_round_robin():
    # 450 sensors and 100 channels: ages cycle to 4 or 5, and the price is the index of age 4.
    relaxation = sm.relaxed_bound(network([1] * 450, cap=12, channels=100))
    assert relaxation.bound == pytest.approx(200 * 2.5 + 250 * 3)
    assert relaxation.prices == pytest.approx((10,))
    assert relaxation.usage == pytest.approx((100,))
    assert relaxation.policy(7)[3] == pytest.approx([0.5, 0.5])


def test_matching_and_its_prices_agree_with_the_hungarian_method():
    def best(weights, capacities):
        columns = np.repeat(weights, capacities, axis=1).clip(min=0)
        return columns[linear_sum_assignment(columns, maximize=True)].sum()

    rng = np.random.default_rng(0)
    for trial in range(150):
        n, capacities = int(rng.integers(1, 12)), rng.integers(0, 4, rng.integers(1, 5))
        weights = rng.normal(1, 1, (n, len(capacities))).round(9 * (trial % 2))
        padded = np.column_stack((np.zeros(n), weights))
        policy = sm.policies.Matching(one_state_arms(n, capacities), list(padded[:, None]))
        actions = policy.choose(np.zeros(n, int))
        total = best(weights, capacities)
        assert (np.bincount(actions, minlength=len(capacities) + 1)[1:] <= capacities).all()
        assert padded[np.arange(n), actions].sum() == pytest.approx(total)
        more = [best(weights, capacities + unit) for unit in np.eye(len(capacities), dtype=int)]
        assert policy.prices == pytest.approx(np.array(more) - total, abs=1e-9)


def test_priority_takes_pairs_by_score_or_action_by_action():
    model, scores = one_state_arms(3, [1, 1]), [[[0, 5, 9]], [[0, 4, 1]], [[0, -1, -2]]]
    start = (0, 0, 0)
    assert sm.policies.Priority(model, scores).act(start) == (2, 1, 0)
    assert sm.policies.Priority(model, scores, order=[1, 2]).act(start) == (1, 2, 0)
    assert sm.policies.Priority(model, scores, order=[1, 2], above=1).act(start) == (1, 0, 0)
    assert sm.policies.Priority(model, lambda k, s, a: 1 + k * 1e-12).act(start) == (1, 2, 0)
    assert sm.policies.Priority(model, lambda k, s, a: k or None).act(start) == (0, 2, 1)


def test_priority_serves_the_highest_scores_and_the_first_of_equals():
    rng = np.random.default_rng(0)
    for _ in range(200):
        scores, room = rng.integers(5, size=rng.integers(1, 30)), int(rng.integers(30))
        policy = sm.policies.Priority(one_state_arms(len(scores), [room]), scores, above=0)
        chosen = np.argsort(-scores, kind="stable")[: min(room, np.count_nonzero(scores))]
        assert set(np.flatnonzero(policy.choose(0 * scores))) == set(chosen)


def test_priority_keeps_overlapping_budgets_which_matching_refuses():
    arm = one_state_arms(1, [1, 1]).components[0]
    model = sm.Coupled([arm] * 4, [sm.Budget([1], 1), sm.Budget([1, 2], 2)])
    assert sm.policies.Priority(model, [[[0, 2, 1]]] * 4).act((0,) * 4) == (1, 2, 0, 0)
    with pytest.raises(sm.InputError, match="two budgets"):
        sm.policies.Matching(model, 1)


def test_spare_room_goes_to_the_fill_scores():
    model = one_state_arms(3, [2])
    policy = sm.policies.Priority(model, 0, requests=[1, 0, 0], fill=[0, 1, 2])
    assert policy.act((0, 0, 0)) == (1, 0, 1)


def test_requests_are_evaluated_as_the_chances_they_are():
    model = network((0.6, 0.9))

    def by_hand(state):
        older = ("send", "wait") if state[0].age >= state[1].age else ("wait", "send")
        chances = {("wait", "wait"): 0.35, ("send", "wait"): 0.15, ("wait", "send"): 0.35}
        return chances | {older: chances[older] + 0.15}

    policy = sm.policies.Priority(model, lambda k, s, a: s.age, requests=[0.3, 0.5])
    exact = sm.evaluate(model, by_hand).gain
    assert sm.evaluate(model, policy).gain == pytest.approx(exact)
    for form in (policy, by_hand):
        run = sm.simulate(model, form, steps=1500, runs=8)
        assert abs(run.gain - exact) < run.upper - run.lower


def test_whittle_policy_is_optimal_for_identical_sensors():
    model = network((0.7,) * 3, cap=25)
    gain = sm.evaluate(model, sm.policies.whittle(model)).gain
    assert gain == pytest.approx(sm.solve(model).gain, rel=1e-5)


def test_improvement_by_arm_minimises_the_joint_action_value():
    model = random_system(np.random.default_rng(3), actions=3)
    chances = [np.full((arm.n_states, 3), 1 / 3) for arm in model.components]
    base = sm.policies.Independent(model, chances)
    improved = sm.policies.one_step_improvement(model, base)
    for state in product(*map(range, model.shape)):
        values = [own.action_values(s) for own, s in zip(base.evaluations, state, strict=True)]
        totals = {a: sum(q[b] for q, b in zip(values, a, strict=True)) for a in model.actions}
        assert improved.act(state) == min(totals, key=totals.get)
    row = sm.compare(model, {"base": base})["base"]
    run = sm.simulate(model, base, steps=1000, runs=8)
    assert (row.exact, row.keeps_budgets) == (True, False)
    assert abs(run.gain - row.gain) < run.upper - run.lower


def test_repeated_improvement_reaches_the_optimum():
    model = network()
    policy = sm.policies.Priority(model, [3, 2, 1])
    gains = [sm.evaluate(model, policy).gain]
    for _ in range(8):
        policy = sm.policies.one_step_improvement(model, policy)
        gains.append(sm.evaluate(model, policy).gain)
    assert np.diff(gains).max() < 1e-7
    assert gains[-1] == pytest.approx(sm.solve(model).gain)


def test_misuse_is_explained():
    model = network()
    with pytest.raises(sm.InputError, match="one entry for each of the 3 arms"):
        sm.policies.Priority(model, [1, 2])
    with pytest.raises(sm.InputError, match="has shape"):
        sm.policies.Priority(model, [[1, 2]] * 3)
    with pytest.raises(sm.InputError, match="chances"):
        sm.policies.Priority(model, 0, requests=1.5)
    with pytest.raises(sm.InputError, match="forbidden or uses a budget"):
        sm.policies.Priority(model, 0, rest=[1, 1, 1])
    with pytest.raises(sm.InputError, match="state number"):
        sm.policies.whittle(model).choose([0, 0, 99])
    with pytest.raises(sm.InputError, match="made for"):
        sm.simulate(network(cap=7), sm.policies.whittle(model))
    with pytest.raises(sm.InputError, match="only be simulated"):
        sm.evaluate(model, sm.policies.Priority(model, 0, requests=0.5, random_ties=True))
    with pytest.raises(sm.InputError, match="needs a Coupled"):
        sm.relaxed_bound(sensor())
    assert sm.policies.whittle(model).act((State(6), State(1), State(1)))[0] == "send"
