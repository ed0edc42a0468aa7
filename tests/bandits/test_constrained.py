import numpy as np
import pytest
from scipy.optimize import linprog

import structmdp as sm
from bandits.arms import State, rough_table, sensor


def test_a_sure_channel_mixes_two_thresholds():
    # Sending every 3 or 4 slots, with mean gap 10/3: two gaps of 3 for each of 4.
    result = sm.solve_constrained(sensor(1, energy=True), {"energy": 0.3})
    assert result.lower <= (2 * 6 + 10) / 10 <= result.upper
    assert result.gain == pytest.approx(2.2)
    assert result.averages == pytest.approx({"energy": 0.3})
    assert result.prices == pytest.approx({"energy": 6})
    assert result.policy[State(3)] == pytest.approx({"send": 2 / 3, "wait": 1 / 3})
    assert {result.policy[State(age)] for age in range(4, 21)} == {"send"}


def test_the_policy_is_right_in_states_almost_never_visited():
    arm = sensor(0.9, 200, energy=True)
    result = sm.solve_constrained(arm, {"energy": 0.2})
    assert {result.policy[State(age)] for age in range(8, 201)} == {"send"}
    assert sm.evaluate(arm, result.policy).average("age") == pytest.approx(result.gain)


@pytest.mark.parametrize("rewards", [False, True])
def test_two_limits_agree_with_the_occupation_program(rewards):
    rng, sign = np.random.default_rng(0), -1 if rewards else 1
    for _ in range(12):
        p = rng.dirichlet(np.full(6, 0.4), (6, 3))
        parts = {name: rng.random((6, 3)) for name in "abc"}
        balance = np.vstack((np.repeat(np.eye(6), 3, axis=1) - p.reshape(18, 6).T, np.ones(18)))
        limited = [parts["b"].ravel(), parts["c"].ravel()]
        program = linprog(sign * parts["a"].ravel(), limited, [0.42, 0.45], balance, np.eye(7)[6])
        model = sm.from_arrays(p, parts, rewards=rewards)
        if not program.success:
            with pytest.raises(sm.InputError, match="No policy meets the limits"):
                sm.solve_constrained(model, {"b": 0.42, "c": 0.45})
            continue
        result = sm.solve_constrained(model, {"b": 0.42, "c": 0.45})
        check = sm.evaluate(model, result.policy)
        assert result.gain == pytest.approx(sign * program.fun) == check.average("a")
        assert list(result.prices.values()) == pytest.approx(-program.ineqlin.marginals, abs=1e-6)
        assert check.average("b") <= 0.42 + 1e-8


def test_a_choice_made_once_is_randomised_where_it_is_made():
    def step(s, action):
        if s == "start":
            return [(1, action, 0)]
        return [(1, s, {"delay": 1, "energy": 1} if s == "fast" else {"delay": 5})]

    model = sm.build("start", lambda s: ["fast", "slow"] if s == "start" else ["stay"], step)
    result = sm.solve_constrained(model, {"energy": 0.25})
    assert result.gain == pytest.approx(4)
    assert result.policy["start"] == pytest.approx({"fast": 0.25, "slow": 0.75})


def test_an_optimum_that_no_stationary_policy_attains_says_so():
    def step(s, action):
        staying = s == "fast" and action == "stay"
        return [(1, "fast", {"delay": 1, "energy": 1}) if staying else (1, "slow", {"delay": 5})]

    result = sm.solve_constrained(sm.build("fast", ["stay", "quit"], step), {"energy": 0.25})
    assert result.gain == pytest.approx(4)
    assert {policy["fast"]: w for w, policy in result.mixture} == {"stay": 0.25, "quit": 0.75}
    with pytest.raises(sm.InputError, match="mixture"):
        _ = result.policy


def test_random_multichain_models_lie_on_their_tradeoff_curve():
    rng = np.random.default_rng(1)
    for _ in range(15):
        table, energy = rough_table(rng, 5, 3), rng.integers(3, size=(5, 3))

        def step(s, a, table=table, energy=energy):
            targets, cost = table[s, a]
            return [(1 / len(targets), t, {"delay": cost, "energy": energy[s, a]}) for t in targets]

        model = sm.build(0, range(3), step)
        curve = sm.tradeoff(model, "energy")
        limit = curve.limits.mean()
        result = sm.solve_constrained(model, {"energy": limit})
        mixed = sum(w * sm.evaluate(model, p).average("delay") for w, p in result.mixture)
        assert result.gain == pytest.approx(curve.at(limit), abs=1e-8) == mixed


def test_a_coupled_model_and_a_slack_limit():
    model = sm.Coupled([sensor(p, 6, energy=True) for p in (0.6, 0.9)], [sm.Budget(["send"], 1)])
    free = sm.solve(sm.Coupled([sensor(p, 6) for p in (0.6, 0.9)], model.budgets)).gain
    slack = sm.solve_constrained(model, {"energy": 2})
    assert (slack.gain, slack.prices["energy"]) == pytest.approx((free, 0))
    tight = sm.solve_constrained(model, {"energy": 0.5})
    assert tight.gain == pytest.approx(sm.tradeoff(model, "energy").at(0.5))
    assert tight.gain > free


def test_the_corners_of_the_tradeoff_are_the_threshold_policies():
    curve = sm.tradeoff(sensor(1, 8, energy=True), "energy")
    gaps = np.arange(7, 0, -1)
    assert curve.limits == pytest.approx([0, *1 / gaps])
    assert curve.gains == pytest.approx([8, *(gaps + 1) / 2])
    with pytest.warns(sm.AccuracyWarning, match="max_points"):
        sm.tradeoff(sensor(1, 8, energy=True), "energy", max_points=3)


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"energy": -0.1}, "closest has energy = 0"),
        ({"power": 1}, "no cost part 'power'"),
        ({"energy": float("nan")}, "finite"),
        ({"energy": 1, "age": 9}, "nothing is left"),
        ({}, "maps cost parts"),
    ],
)
def test_bad_limits_are_explained(limits, cause):
    with pytest.raises(sm.InputError, match=cause):
        sm.solve_constrained(sensor(energy=True), limits)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("discount", [None, 0.5])
@pytest.mark.parametrize("where", ["age", "energy", "terminal"])
def test_a_constant_changes_no_limited_plan_over_a_horizon(where, discount, sign):
    def plan(constant):
        more = {"age": 0, "energy": 0, "terminal": 0, where: constant}

        def stage(t):
            def step(age, send):
                paid = {
                    "age": sign * (age + (t + 1) * more["age"]),
                    "energy": send + more["energy"],
                }
                return [(0.75 * send, 1, paid), (1 - 0.75 * send, min(age + 1, 8), paid)]

            return sm.build({2: 0.5, 3: 0.5}, [0, 1], step, rewards=sign < 0, states=range(1, 9))

        weights = (discount or 1) ** np.arange(6)
        limit = {"energy": 0.75 + more["energy"] * weights[:5].sum()}
        added = more["age"] * weights[:5] @ np.arange(1, 6) + more["terminal"] * weights[5]
        options = {"horizon": 5, "discount": discount, "subject_to": limit}
        best = sm.solve(stage, terminal=lambda age: sign * (age + more["terminal"]), **options)
        return best, sign * added

    (plain, _), (raised, added) = plan(0), plan(10**12)

    assert raised.converged and raised.upper - raised.lower < 0.1
    assert raised.lower - added <= plain.value + 1e-9 and plain.value - 1e-9 <= raised.upper - added
    assert raised.prices == pytest.approx(plain.prices)


@pytest.mark.parametrize(("limit", "options"), [(2.1, {"horizon": 3}), (2.1, {"discount": 2 / 3})])
def test_a_limit_that_a_constant_just_meets_is_met(limit, options):
    for scale in range(1, 12):
        paid = [{"age": age, "energy": 7 * scale / 10} for age in (2, 1)]
        model = sm.build(0, [0, 1], lambda s, a, paid=paid: [(1, 0, paid[a])])
        best = sm.solve(model, subject_to={"energy": round(limit * scale, 9)}, **options)

        assert best.value == pytest.approx(3)
