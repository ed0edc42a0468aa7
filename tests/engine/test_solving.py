import multiprocessing
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import structmdp as sm
from samples import State, random_graph, sensor

METHODS = ["auto", "rvi", "policy-iteration", "lp"]


def queue(n, arrival=0.49, rates=(0.40, 0.42, 0.44, 0.46, 0.48, 0.50)):
    def step(x, mu):
        cost = x / 1000 + 100 * (mu - 0.4) ** 2
        yield arrival, min(x + 1, n - 1), cost
        yield mu, max(x - 1, 0), cost
        yield 1 - arrival - mu, x, cost

    return sm.build(0, rates, step)


@pytest.mark.parametrize("method", ["auto", "rvi"])
def test_a_long_slow_queue_is_handed_to_policy_iteration(method):
    solution = sm.solve(queue(5000), method=method)

    assert solution.converged and solution.iterations < 1000
    assert solution.gain == pytest.approx(0.91427234, abs=1e-8)


def test_a_long_chain_has_its_geometric_distribution():
    result = sm.evaluate(queue(30_000), lambda x: 0.5)

    assert result.stationary[:100] == pytest.approx(0.02 * 0.98 ** np.arange(100))
    assert result.gain == pytest.approx(49 / 1000 + 1)


@pytest.mark.parametrize("discount", [None, 0.999])
def test_methods_agree_on_a_random_graph_too_wide_to_factorise(discount):
    p, cost = random_graph(np.random.default_rng(0), 25_000)
    model = sm.from_arrays(p, cost)
    found = [sm.solve(model, discount=discount, method=method) for method in METHODS[:3]]
    found.append(sm.evaluate(model, found[0], discount=discount))

    assert all(solution.converged for solution in found)
    assert max(s.lower for s in found) <= min(s.upper for s in found)
    assert found[0].stationary @ model.chain(found[0].policy.table) == pytest.approx(
        found[0].stationary, abs=1e-12
    )


def test_a_long_cycle_and_a_long_transient_path_are_solved():
    n = 3000
    path = sm.build(0, ["stay", "on"], lambda s, a: [(1, min(s + (a == "on"), n), 1 + (s < n))])
    cycle = sm.build(0, ["on"], lambda s, a: [(1, (s + 1) % n, s)])

    assert sm.solve(path).gain == pytest.approx(1) and sm.solve(path).iterations < 20
    assert sm.solve(cycle).gain == pytest.approx((n - 1) / 2)


def test_a_policy_that_takes_for_ever_to_reach_its_cap_does_not_derail_policy_iteration():
    model = sensor(price=0, cap=300)
    stuck = sm.evaluate(model, lambda s: "send" if s.age < 300 else "wait")

    assert stuck.gain == pytest.approx(300)
    assert sm.solve(model, start=stuck).gain == pytest.approx(1 / 0.7)
    # Until the cap, 299 failures in a row away, it pays 1/0.7 a step in place of 300.
    assert stuck.bias[0] == pytest.approx((1 / 0.7 - 300) * 0.3**-299 / 0.7)


def test_a_stay_too_long_for_floating_point_is_reported_and_passed_by():
    model = sensor(price=0, cap=900)
    stuck = sm.evaluate(model, lambda s: "send" if s.age < 900 else "wait")

    assert stuck.converged and stuck.gain == pytest.approx(900)
    with pytest.warns(sm.AccuracyWarning, match="bias may be inaccurate"):
        assert stuck.bias[0] < 0
    assert sm.solve(model, start=stuck).gain == pytest.approx(1 / 0.7)


@pytest.mark.parametrize("method", METHODS)
def test_a_gain_of_zero_converges(method):
    model = sm.build(0, ["a", "b"], lambda s, a: [(1, (s + 1) % 4, int(a != "abaa"[s]))])
    for start in (None, np.arange(4.0)):
        solution = sm.solve(model, method=method, start=start)

        assert solution.converged and solution.iterations < 1000
        assert -1e-12 < solution.lower <= 0 <= solution.upper < 1e-12


@pytest.mark.parametrize("stages", [1, 3])
def test_a_horizon_in_which_nothing_is_paid_converges(stages):
    def step(age, action):
        yield 1, min(age + 1, 5), 0.3 * (action == "send") - 0.1 * (age > 3)

    arms = [sm.build(0, ["wait", "send"], step)] * 2
    for model in (arms[0], sm.Coupled(arms, sm.Budget(["send"], 1))):
        solution = sm.solve(model, horizon=stages)

        assert solution.converged and solution.lower <= 0 <= solution.upper < 1e-12


def test_the_error_in_h_is_bounded_where_every_policy_ties():
    devices = {"packets": [2, 3], "success": [0.58, 0.64], "arrival": [0.32, 0.2]}
    caps = {"device_age_cap": 3, "receiver_age_cap": 1, "buffer_age_cap": 2}
    with pytest.warns(sm.TruncationWarning):
        assert sm.solve(sm.builtin("packet-sizes")(**devices, **caps)).polish().h_error < 1e-10


def test_a_huge_penalty_that_is_avoided_does_not_widen_the_bracket():
    def step(s, action):
        yield (1, "ruin", 1e18) if "ruin" in (s, action) else (1, "fine", Fraction(1, 3))

    for discount in (None, 0.5):
        solution = sm.solve(sm.build("fine", ["ruin", "care"], step), discount=discount)
        truth = Fraction(2 if discount else 1, 3)

        assert solution.converged and solution.lower <= truth <= solution.upper


@pytest.mark.parametrize("model", [queue(2000), sm.builtin("costly-channels")()])
@pytest.mark.parametrize("method", METHODS[:3])
def test_an_interrupted_or_exhausted_solve_returns_its_bracket(model, method):
    def interrupt(now):
        if now.iteration == 2:
            raise KeyboardInterrupt

    truth = sm.solve(model).gain
    for options, words in (
        ({"progress": interrupt}, "interrupted"),
        ({"max_iterations": 2}, "ran"),
    ):
        with pytest.warns(sm.AccuracyWarning, match=words):
            solution = sm.solve(model, method=method, **options)

        assert not solution.converged
        assert solution.lower <= truth <= sm.evaluate(model, solution).upper
        assert sm.evaluate(model, solution).lower <= solution.upper


def test_a_warm_start_saves_iterations_and_is_left_unchanged():
    model = sm.builtin("costly-channels")()
    cold = sm.solve(model)
    h = cold.h.copy()

    assert sm.solve(model, start=h).iterations == sm.solve(model, start=cold).iterations == 1
    assert np.array_equal(h, cold.h)
    assert sm.solve(sensor(cap=60), start=sm.solve(sensor())).iterations == 1


def test_an_unreachable_tolerance_is_reported():
    with pytest.warns(sm.AccuracyWarning, match="rounding"):
        solution = sm.solve(sensor(), tol=1e-18)

    assert not solution.converged and solution.upper - solution.lower < 1e-12


def test_ties_are_listed_and_rewards_keep_their_sign():
    # With a sure channel at price 3, sending at age 2 or at age 3 costs 3 a step.
    solution = sm.solve(sensor(success=1, price=3))
    paid = sm.solve(sm.from_arrays(sp.eye_array(1), [5], rewards=True), horizon=3, terminal=[2])

    assert [solution.optimal_actions(State(age)) for age in (1, 2, 3)] == [
        ["wait"],
        ["wait", "send"],
        ["send"],
    ]
    assert (paid.value, paid.action_values(0), paid.at(2).value) == (17, {0: 17}, 7)


def test_stages_may_number_their_states_differently():
    def stage(t):
        return sm.build(t % 2, ["flip"], lambda s, a: [(1, 1 - s, s * 10**t)])

    solution = sm.solve(stage, horizon=3, terminal=lambda s: 5000 * s, discount=0.5)

    assert solution.value == pytest.approx(0 + 10 / 2 + 0 + 5000 / 8)


def test_a_cap_that_shapes_the_answer_gives_a_warning():
    capped = sm.family(caps={"age": "cap"})(sensor.function)
    with pytest.warns(sm.TruncationWarning, match="Raise cap"):
        solution = sm.solve(capped(price=0, cap=3))

    assert solution.truncation.mass["age"] == pytest.approx(0.3**2)


@pytest.mark.parametrize(
    "options",
    [
        {"discount": 1},
        {"discount": -0.1},
        {"discount": float("nan")},
        {"horizon": 0},
        {"horizon": 2.5},
        {"terminal": [0] * 50},
        {"horizon": 2, "terminal": [1, 2]},
        {"method": "simplex"},
        {"tol": 0},
        {"max_iterations": 0},
        {"start": [1, 2]},
    ],
)
def test_bad_arguments_are_refused_by_name(options):
    with pytest.raises(sm.InputError, match=f"(?i){list(options)[-1]}"):
        sm.solve(sensor(), **options)


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (lambda s: "sleep", "no action 'sleep'"),
        (lambda s: {"send": 0.5}, "sum to 1"),
        (lambda s: {"send": 1.5, "wait": -0.5}, "0 or more"),
        ({State(1): "send"}, r"no action for State\(age=2\)"),
        ([0, 1], "shape"),
        ([2] * 50, "between 0 and 1"),
    ],
)
def test_bad_policies_are_refused(policy, words):
    with pytest.raises(sm.InputError, match=words):
        sm.evaluate(sensor(), policy)


def five_users():
    return sm.solve(sm.builtin("costly-channels")(users=5), tol=1e-3).gain


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_process_can_solve_after_its_parent_did():
    gain = five_users()
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    context.Process(target=lambda: results.put(five_users()), daemon=True).start()

    assert results.get(timeout=60) == gain
