import json
import math
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import structmdp as sm
from bandits.arms import (
    ALMOST_ONE,
    State,
    action_values,
    dense_arrays,
    rough_arm,
    rough_table,
    sensor,
)
from mdp_core.bandits.indices import policy_path, precision, sparse_path
from mdp_core.runtime.context import setting

CASES = Path(__file__).parents[1] / "data" / "cases"
EXPECTED = [c for c in json.loads((CASES / "expected.json").read_text()) if c["task"] == "index"]


@pytest.mark.parametrize("exact", [[], ["--exact"]])
@pytest.mark.parametrize("case", EXPECTED, ids=lambda c: f"{c['file']}-{c.get('discount')}")
def test_hard_arms(cli, case, exact):
    discount = ["--discount", case["discount"]] if "discount" in case else []
    run = cli("index", CASES / case["file"], "--json", *discount, *exact)

    assert (run.exit_code, run.json["indexable"]) == (0, case["indexable"])
    if case["indexable"]:
        expected = {state: float(index) for state, index in case["indices"].items()}
        assert {s: float(x) for s, x in run.json["indices"].items()} == pytest.approx(expected)
    else:
        witness = run.json["witness"]
        assert f"tate {witness['state']} turns passive" in case["why"]
        assert witness["passive_from"] < witness["active_again"]
        assert run.json["indices"] is None


def test_exact_indices_are_printed_as_fractions(cli):
    tied = cli("index", CASES / "arm-tied.csv", "--exact", "--json").json
    assert tied["indices_exact"] == {"hub": "4/3", "east": "18/7", "west": "18/7"}
    assert "18/7" in cli("index", CASES / "arm-tied.csv", "--exact").stdout


@pytest.mark.parametrize("discount", [None, Fraction(9, 10)])
def test_passive_sets_match_rational_policy_iteration_on_multichain_arms(discount):
    rng, kinds = np.random.default_rng(1), set()
    for _ in range(120):
        table = rough_table(rng, int(rng.integers(1, 8)))
        arm = rough_arm(table)
        exact = sm.whittle_indices(arm, discount=discount, exact=True)
        rounded = sm.whittle_indices(arm, discount=discount)
        ends = {x for s in arm.states for spell in exact.active_spells(s) for x in spell}
        kinds |= {exact.indexable, *(x for x in ends if x == math.inf)}
        nudge = Fraction(1, 10**7)
        near = [x + side for x in ends if math.isfinite(x) for side in (-nudge, nudge)]
        for charge in [-(10**6), *near, 10**6]:
            q = action_values(table, [0, charge], discount or ALMOST_ONE)
            passive = [s for s in arm.states if q[s][0] < q[s][1]]
            assert exact.passive_set(charge) == rounded.passive_set(float(charge)) == passive
        assert rounded.indexable == exact.indexable
    assert discount or kinds == {True, False, math.inf}


def test_agrees_with_markovianbandit_on_a_thousand_arms():
    with np.errstate():  # importing it changes numpy's error handling
        peer = pytest.importorskip("markovianbandit")
    rng, verdicts = np.random.default_rng(2), []
    for trial in range(1000):
        p, reward = dense_arrays(rng, int(rng.integers(3, 8)), concentration=0.15)
        p = 0.98 * p + 0.02 / len(p)  # the peer takes only unichain arms
        discount = (None, 0.95)[trial % 2]
        theirs = peer.restless_bandit_from_P0P1_R0R1(p[:, 0], p[:, 1], *reward.T)
        expected = theirs.whittle_indices(discount=discount or 1)
        ours = sm.whittle_indices(sm.from_arrays(p, reward, rewards=True), discount=discount)
        verdicts.append(ours.indexable)
        assert ours.indexable == theirs.is_indexable(discount=discount or 1)
        if ours.indexable:
            np.testing.assert_allclose(ours.values, expected, rtol=1e-7, atol=1e-9)
    assert verdicts.count(False) >= 10


@pytest.mark.parametrize("discount", [None, 0.9])
def test_each_index_of_a_large_dense_arm_is_a_tie(discount):
    p, cost = dense_arrays(np.random.default_rng(3), 130)
    indices = sm.whittle_indices(sm.from_arrays(p, cost), discount=discount).values
    for s in range(0, 130, 13):
        charged = cost + np.array([0, indices[s]])
        q = sm.solve(sm.from_arrays(p, charged), discount=discount).polish().action_values(s)
        assert q[0] == pytest.approx(q[1], abs=1e-9)


def test_a_dense_arm_that_goes_multichain_is_still_indexed():
    # Resting freezes the state, so every policy but one has several closed classes.
    p, reward = dense_arrays(np.random.default_rng(4), 70)
    p[:, 0], reward[:, 0] = np.eye(70), 0
    arm = sm.from_arrays(p, reward, rewards=True)
    limit = sm.whittle_indices(arm, discount=1 - 1e-6).values
    assert sm.whittle_indices(arm).values == pytest.approx(limit, abs=1e-4)


@pytest.mark.parametrize("success", [0.7, 1])
def test_long_age_arm_matches_the_closed_form(success):
    indices, age = sm.whittle_indices(sensor(success, 600)).values, np.arange(1, 551)
    assert indices[:550] == pytest.approx(age + success * age * (age - 1) / 2, rel=1e-9)
    assert indices[-1] == indices[-2]


def test_costs_that_level_off_tie_without_breaking_indexability():
    for holding in (lambda age: min(age, 5), lambda age: 2 - Fraction(1, 2) ** age):
        arm = sensor(Fraction(7, 10), 70, holding)
        exact = sm.whittle_indices(arm, exact=True)
        assert sm.whittle_indices(arm).values == pytest.approx(exact.values, rel=1e-9)
    assert sm.whittle_indices(sensor(0.7, 2000, lambda age: min(age, 5))).values[4:] == (
        pytest.approx(7)
    )


def test_a_queue_with_rarely_visited_states_keeps_its_digits():
    def step(x, action):
        down = Fraction(8 if action == "active" else 6, 10)
        yield down, max(x - 1, 0), x
        yield 1 - down, min(x + 1, 59), x

    arm = sm.build(0, ["passive", "active"], step)
    exact, rounded = sm.whittle_indices(arm, exact=True), sm.whittle_indices(arm)
    assert rounded.indexable == exact.indexable
    for x in arm.states:
        expected = np.array(exact.active_spells(x), dtype=float)
        assert np.array(rounded.active_spells(x)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("stay", "turn", "cap"), [(0.9137, 0.0313, 300), (0.8614, 0.0762, 300), (0.931, 0.4616, 1000)]
)
def test_a_crowd_of_breakpoints_needs_only_floats(stay, turn, cap, during):
    during(precision.FALLBACKS.without("rationals"))
    arm = sm.builtin("gilbert-elliott")(stay_good=stay, turn_good=turn, cap=cap)
    with warnings.catch_warnings(action="error"):
        found = sm.whittle_indices(arm, check_caps=False)

    # Liu and Zhao's closed form, in the belief after a bad or a good slot.
    steady, k = turn / (1 - stay + turn), np.arange(1, cap // 2)
    bad, good = (steady + (seen - steady) * (stay - turn) ** k for seen in (0, 1))
    step = bad - (bad * stay + (1 - bad) * turn)
    rising = (step * k + bad) / (1 - stay + step * (k - 1) + bad)
    assert [found[0, slots] for slots in k] == pytest.approx(rising, rel=1e-8)
    assert [found[1, slots] for slots in k] == pytest.approx(good / (1 - stay + good), rel=1e-8)


def light_queue(costs):
    """Its indices turn on the chance that it is full."""

    def step(jobs, action):
        served = Fraction(9137, 10_000) * (action == "active")
        yield (arrives := Fraction(313, 10_000)), min(jobs + 1, len(costs) - 1), costs[jobs]
        yield served, max(jobs - 1, 0), costs[jobs]
        yield 1 - arrives - served, jobs, costs[jobs]

    return sm.build(0, ["passive", "active"], step)


def test_rationals_are_given_up_in_the_middle_of_an_evaluation(monkeypatch):
    arm = light_queue(range(150))
    with setting(precision.share, 0), pytest.raises(sm.InputError, match="Use exact=True"):
        sm.whittle_indices(arm)

    monkeypatch.delattr(sparse_path, "_substitute")  # which the first evaluation would reach
    with pytest.raises(policy_path.TooSlow):
        policy_path.ChargedArm(arm, discount=None, exact=True, patience=0).follow(
            0, arm.row_action == 1
        )


@pytest.mark.parametrize("barred", [["rationals"], []])
def test_rounding_that_matters_is_mended_or_else_never_silent(barred, during):
    during(precision.FALLBACKS.without(*barred))
    # Where costs fall with age, indices turn on chances like 0.01 ** 20.
    costs, warned = np.random.default_rng(6).integers(9, size=(12, 25)).tolist(), 0
    arms = [sensor(Fraction(99, 100), 25, lambda age, c=c: c[age - 1]) for c in costs]

    for arm in [*arms, light_queue(np.random.default_rng(0).integers(9, size=41).tolist())]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rounded = sm.whittle_indices(arm)
        warned += bool(caught)
        exact = sm.whittle_indices(arm, exact=True)
        for s in () if caught else arm.states:
            expected = np.array(exact.active_spells(s), dtype=float)
            assert np.array(rounded.active_spells(s)) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    assert bool(warned) == bool(barred)


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_indices_scale_with_the_costs(unit):
    scaled = sm.whittle_indices(sensor(holding=lambda age: unit * age))
    assert scaled.values / unit == pytest.approx(sm.whittle_indices(sensor()).values)


def test_gittins_index_is_the_value_of_the_restart_problem():
    # Katehakis and Veinott: at each step, go on or restart from the state in question.
    p, reward = dense_arrays(np.random.default_rng(5), 6, actions=1)
    arm = sm.from_arrays(p, reward, rewards=True)
    indices = sm.gittins_indices(arm, discount=0.9)
    for s in range(6):
        value = np.zeros(6)
        for _ in range(400):
            ahead = reward[:, 0] + 0.9 * p[:, 0] @ value
            value = np.maximum(ahead, ahead[s])
        assert indices[s] == pytest.approx(0.1 * value[s])
    assert sm.gittins_indices(arm, discount=0.9, exact=True).values == pytest.approx(indices.values)


def test_a_state_with_one_action_has_an_infinite_index():
    allowed = {"a": ["active"], "b": ["passive"], "c": ["passive", "active"]}
    following = {"a": "b", "b": "c", "c": "a"}
    arm = sm.build("a", allowed.get, lambda s, a: [(1, following[s], 3 * (a == "passive"))])
    assert dict(sm.whittle_indices(arm).items()) == {"a": math.inf, "b": -math.inf, "c": 3}


def test_the_passive_action_is_known_by_its_name():
    def step(s, action):
        yield 1, State(1 if action == "send" else min(s.age + 1, 9)), s.age

    assert sm.whittle_indices(sm.build(State(1), ["send", "idle"], step), exact=True)[(3,)] == 6


def test_misuse_is_explained():
    three = rough_arm(rough_table(np.random.default_rng(0), 3, actions=3))
    with pytest.raises(sm.InputError, match="Name the active one"):
        sm.whittle_indices(three)
    with pytest.raises(sm.InputError, match="discount"):
        sm.whittle_indices(sensor(), discount=1)
    with pytest.raises(sm.InputError, match="components"):
        sm.whittle_indices(sm.Coupled([sensor()]))
    with pytest.raises(sm.InputError, match="not indexable"):
        _ = sm.whittle_indices(sm.read_model(CASES / "arm-not-indexable-average.csv")).values


def test_exact_indices_of_rounded_numbers_say_so():
    def machine(up):
        def step(x, repair):
            start, cost = (0, 5) if repair else (x, 4 * x * x)
            return [(up, min(start + 1, 5), cost), (1 - up, start, cost)]

        return sm.build(0, [0, 1], step)

    with pytest.warns(sm.AccuracyWarning, match="rounded to floats"):
        sm.whittle_indices(machine(0.8), exact=True)
    with warnings.catch_warnings(action="error"):
        assert sm.whittle_indices(machine(Fraction(4, 5)), exact=True)[2] == 30
