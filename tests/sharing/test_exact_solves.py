"""Systems with weights, exact budgets, a shared state or a shared clock, solved whole."""

import pickle
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from mdp_core.model.caps import with_larger_caps
from mdp_core.operators.bellman import CoupledBellman
from mdp_core.operators.bracket import Discount
from mdp_core.reductions.symmetry import LUMPING
from systems import KINDS, criteria, system


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_is_that_of_the_flat_model(kind, seed):
    coupled, flat = system(kind, seed)
    for criterion in criteria(kind):
        expected = sm.solve(flat, exact=True, **criterion).answer
        solution = sm.solve(coupled, **criterion)

        assert solution.converged and solution.lower <= expected <= solution.upper
        assert sm.solve(coupled, exact=True, **criterion).answer == expected
        if "horizon" not in criterion:
            followed = sm.evaluate(flat, lambda s, p=solution.policy: p[s], **criterion)
            assert followed.answer == pytest.approx(float(expected), rel=1e-7)


@pytest.mark.parametrize("kind", ["clock", "routing"])
def test_relative_values_are_in_units_of_time(kind):
    coupled, flat = system(kind, 1)
    expected = sm.solve(flat, exact=True).relative_values

    assert sm.solve(coupled, exact=True).relative_values == expected
    values = dict(zip(coupled.states, sm.solve(coupled).state_values, strict=True))
    assert values == pytest.approx({state: float(x) for state, x in expected.items()})


def test_the_time_until_a_goal_is_that_of_the_flat_model():
    (coupled, flat), done = system("routing", 3), lambda s: s[0] == s[1] == 1
    assert sm.solve(coupled, reach=done).value == pytest.approx(sm.solve(flat, reach=done).value)
    queues = sm.Coupled([abandoning(3, 0.5, 1, 2), abandoning(2, 0.2, 1, 2)], SERVER)
    alone = sm.ContinuousTime((2, 2), [(0, 1), (1, 0)], two_classes, lambda s, a: sum(s))
    expected = sm.solve(alone, until=[(0, 0)]).value
    assert sm.solve(queues, until=[(0, 0)], check_caps=False).value == pytest.approx(expected)


def two_classes(state, served):
    for k, (service, patience) in enumerate([(3, 0.5), (2, 0.2)]):
        step, n = np.eye(2, dtype=int)[k], state[k]
        yield 1 * (n < 2), tuple((state + step).tolist()), 0
        yield (patience * n + service * served[k]) * (n > 0), tuple((state - step).tolist()), 0


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(
    "sizes", [(150,), (9, 50), (3, 2, 9, 11), (3, 10, 7, 8), (7, 12, 14), (3,) * 6]
)
@pytest.mark.parametrize("kind", ["exactly", "clock", "routing", "channel", "battery"])
def test_sweeps_agree_with_the_joint_rows(kind, sizes, discount):
    model = system(kind, len(sizes) - 1, sizes, flat=False)
    operator = CoupledBellman(model, Discount.of(discount))
    h = np.random.default_rng(0).normal(0, 10, model.n_states)
    expected = model.costs() + (discount or 1) * np.nan_to_num(model.expect(h))

    bracket = operator.backup(h, out=(residual := np.empty_like(h)))

    np.testing.assert_allclose(residual, expected.min(axis=1) - h, rtol=0, atol=1e-11)
    assert bracket.lower < residual.min() < bracket.lower + 1e-9
    assert bracket.upper > residual.max() > bracket.upper - 1e-9
    assert (operator.greedy(h, residual) == expected.argmin(axis=1)).all()
    some = np.random.default_rng(1).integers(model.n_states, size=1500)
    for at, own in [(None, expected), (some, expected[some])]:
        np.testing.assert_allclose(operator.action_values(h, at), own, rtol=0, atol=1e-11)
    assert (operator.cost_range(np.minimum) <= model.costs().min(axis=1) + 1e-12).all()


@pytest.mark.parametrize("name", ["abandonment", "index-routing"])
def test_an_action_that_adds_nothing_is_passed_over_rightly(name):
    three = {"service": [2, 1, 3], "cap": 7}
    more = {"arrival": [1] * 3, "patience": [0.5, 0.2, 0.3], "holding": [1, 2, 1]}
    model = sm.builtin(name)(**three | (more if name == "abandonment" else {}))
    h = np.random.default_rng(0).normal(0, 10, model.n_states)

    CoupledBellman(model, Discount.of(None)).backup(h, out=(residual := np.empty_like(h)))

    expected = (model.costs() + np.nan_to_num(model.expect(h))).min(axis=1) - h
    np.testing.assert_allclose(residual, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_identical_components_are_solved_on_multisets(kind, during):
    model = system(kind, 1, [4] * 4, twins=True, flat=False)
    whole = [sm.solve(model, **criterion) for criterion in criteria(kind)[:2]]
    during(LUMPING.forced("multisets"))

    for criterion, expected in zip(criteria(kind), whole, strict=False):
        lumped = sm.solve(model, **criterion)
        assert f"on {35 * model.n_values} states by symmetry" in lumped.method
        np.testing.assert_allclose(lumped.state_values, expected.state_values, atol=1e-5)
        assert sm.evaluate(model, lumped, **criterion).answer == pytest.approx(expected.answer)


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_is_saved_and_pickled_whole(kind, tmp_path):
    model = system(kind, 1, flat=False)
    for criterion in criteria(kind):
        solution = sm.solve(model, **criterion)
        sm.save_solution(solution, tmp_path / "result.npz")
        for copy in (
            sm.load_solution(tmp_path / "result.npz"),
            pickle.loads(pickle.dumps(solution)),
        ):
            assert (copy.label, copy.answer) == (solution.label, solution.answer)
            assert copy.model.fingerprint == solution.model.fingerprint
            assert copy.to_frame().equals(solution.to_frame())
            np.testing.assert_array_equal(copy.q(), solution.q())
    sm.save_solution(sm.solve(model), tmp_path / "result.npz")
    again = sm.solve(sm.load_solution(tmp_path / "result.npz").model, exact=True)
    assert again.gain == sm.solve(model, exact=True).gain


SERVER = [sm.Budget(["serve"], 1)]


@sm.family(caps={"state": "cap"})
def abandoning(service, patience, arrival=1, cap=30):
    def events(n, action):
        yield arrival, min(n + 1, cap), 0
        yield patience * n + service * (action == "serve" and n > 0), max(n - 1, 0), 0

    return sm.ContinuousTime(min(cap, 2), ["idle", "serve"], events, lambda n, action: n)


def test_queues_in_continuous_time_move_one_at_a_time():
    queues = sm.Coupled([abandoning(3, 0.5), abandoning(2, 0.2)], SERVER)
    assert sm.solve(queues).gain == pytest.approx(1.454595, abs=1e-6)


@sm.family(caps={"state": "cap"})
def routed(arrival=1.5, service=(1, 2), cap=3):
    def queue(rate):
        def events(n, action):
            yield arrival * (action == "admit"), min(n + 1, cap), 0
            yield rate, max(n - 1, 0), 0

        return sm.ContinuousTime(0, ["pass", "admit"], events, lambda n, action: n)

    return sm.Coupled(map(queue, service), [sm.Budget(["admit"], exactly=1)])


@pytest.mark.parametrize("criterion", [{}, {"discount_rate": 0.2}])
def test_coupled_queues_are_traced_one_event_at_a_time(criterion):
    uncapped = sm.solve(routed(), uncapped=True, **criterion)
    assert uncapped.evidence == "proved"
    assert uncapped.answer == pytest.approx(sm.solve(routed(cap=40), **criterion).answer)

    def policy(arrival):
        return dict(sm.solve(routed(arrival), check_caps=False, **criterion).policy.items())

    points = sm.regions(routed, "arrival", 0.5, 3, **criterion).breakpoints
    assert points and all(policy(x - 1e-4) != policy(x + 1e-4) for x in points)


class Source(NamedTuple):
    age: int


BATTERY = sm.Shared(
    0,
    lambda level, used: [(0.5, level - used[0]), (0.5, min(level - used[0] + 1, 4))],
    name="level",
)


@sm.family(caps={"age": "cap"})
def sensor(success=0.7, cap=6):
    def step(s, action, level):
        assert level > 0 or action == "wait"
        delivered = success * (action == "send")
        yield delivered, Source(1), s.age
        yield 1 - delivered, Source(min(s.age + 1, cap)), s.age

    return sm.build(Source(1), ["wait", "send"], step, given=BATTERY)


def sensors(**options):
    budget = sm.Budget(["send"], at_most=lambda level: level)
    return sm.Coupled([sensor(**options), sensor(0.9, **options)], [budget])


def test_the_shared_values_are_found_under_the_budgets():
    model = sensors()
    assert model.states.variables == ("age_0", "age_1", "level")
    assert sorted(set(model.states.column("level"))) == [0, 1, 2, 3, 4]
    solution = sm.solve(model, check_caps=False)
    assert list(solution.action_values((Source(3), Source(3), 0))) == [("wait", "wait")]
    assert len(solution.action_values((Source(3), Source(3), 1))) == 3


def test_exact_numbers_come_from_each_arms_family():
    in_floats = sm.solve(sensors(cap=3), exact=True, check_caps=False).gain
    arms = [sensor(Fraction(7, 10), 3), sensor(Fraction(9, 10), 3)]
    in_fractions = sm.Coupled(arms, [sm.Budget(["send"], lambda level: level)])
    assert in_floats == sm.solve(in_fractions, exact=True, check_caps=False).gain


@pytest.mark.parametrize(
    ("make", "criterion"),
    [
        (sensors, {}),
        (lambda cap: sm.Coupled([abandoning(3, 0.5, cap=cap)] * 2, SERVER), {}),
        (lambda cap: sm.Coupled([abandoning(3, 0.5, cap=cap)] * 2, SERVER), {"discount_rate": 0.1}),
    ],
)
def test_caps_are_watched_and_grown(make, criterion):
    with pytest.warns(sm.TruncationWarning, match="Raise cap"):
        sm.solve(make(cap=3), **criterion)
    expected = sm.solve(make(cap=60), **criterion).answer
    assert sm.grow_caps(make(cap=3), **criterion).answer == pytest.approx(expected, rel=1e-5)


def test_one_arm_is_made_again_at_larger_caps_on_the_same_shared_values():
    larger = with_larger_caps(sensors(cap=4).components[0], 1.0)
    assert larger.fingerprint == sensors(cap=8).components[0].fingerprint


def test_checks_run_along_own_and_shared_variables():
    solution = sm.solve(sensors(cap=12), check_caps=False)
    assert sm.verify.monotone_value(solution, "level", direction="decreasing")
    assert sm.verify.monotone_value(solution, "level", direction="increasing").status == "fails"
    assert sm.verify.monotone_value(solution, "age_0")
    assert any("level" in str(line) for line in sm.verify.discover(solution))


def test_an_arm_that_ignores_the_shared_state_can_join():
    def step(s, action):
        yield 1, Source(1 if action == "send" else min(s.age + 1, 4)), s.age

    plain, budget = sm.build(Source(1), ["wait", "send"], step), sm.Budget(["send"], lambda z: z)
    given = sm.build(Source(1), ["wait", "send"], lambda s, a, z: step(s, a), given=BATTERY)
    expected = sm.solve(sm.Coupled([given] * 2, [budget])).gain
    assert sm.solve(sm.Coupled([plain, given], [budget])).gain == pytest.approx(expected)
    assert sm.solve(sm.Coupled([plain] * 2, [budget], shared=BATTERY)).gain == pytest.approx(
        expected
    )


def test_arms_made_in_a_loop_keep_their_own_parameters():
    channel, arms = sm.Shared(0, lambda z, used: [(1, 1 - z)]), []
    for cost in (1, 10):
        arms.append(sm.build(0, ["wait"], lambda s, a, z: [(1, s, cost * z)], given=channel))  # noqa: B023
    assert sm.solve(sm.Coupled(arms)).gain == pytest.approx(5.5)


def door(open_when):
    actions = lambda n: ["pass", "admit"] if n in open_when else ["pass"]  # noqa: E731
    return sm.build(0, actions, lambda n, action: [(1, (n + 1) % 3, n)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.Budget(["a"]), "one limit"),
        (lambda: sm.solve(sensor()), "no budgets"),
        (lambda: sm.Budget(["a"], 1, exactly=1), "one limit"),
        (lambda: sm.Budget({"a": -1}, 1), "weight of 'a' is -1"),
        (lambda: sm.Budget(["a"], exactly=1.5), "whole number"),
        (
            lambda: sm.Coupled([door([0, 1]), door([0, 2])], sm.Budget(["admit"], exactly=1)),
            r"joint state \(2, 1\)",
        ),
        (lambda: sm.Coupled([door([0, 1, 2])], sm.Budget(["admit"], exactly=2)), "no joint action"),
        (
            lambda: sm.Coupled([door([0, 1, 2])] * 3, sm.Budget({"admit": 2}, exactly=3)),
            "no joint action",
        ),
        (lambda: sm.Coupled([door([0])], sm.Budget(["admit"], lambda z: z)), "no shared value"),
        (lambda: sm.Coupled([sensor()], sm.Budget(["send"], lambda z: z - 1)), "shared value 0"),
        (lambda: sm.Coupled([door([0]), abandoning(1, 1)]), "others in slots"),
        (lambda: sm.Coupled([abandoning(1, 1)], shared=BATTERY), "moves in slots"),
        (lambda: sm.solve(sm.Coupled([abandoning(1, 1)]), horizon=3), "counts stages"),
        (lambda: sm.build(0, ["a"], lambda s, a: [], given=BATTERY), "shared value"),
        (
            lambda: sm.Coupled([door([0])], shared=sm.Shared(0, lambda z, used: [(0.9, z)])),
            "sum to 0.9",
        ),
        (
            lambda: sm.Coupled([sensor()], shared=sm.Shared(0, lambda z, used: [(1, z)])),
            "not the Shared state",
        ),
    ],
)
def test_an_ill_posed_system_says_why(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()


def test_uniformised_components_are_not_coupled():
    with pytest.raises(sm.InputError, match="would all move at once"):
        sm.Coupled([abandoning(3, 0, cap=4).uniformise()] * 2, SERVER)
