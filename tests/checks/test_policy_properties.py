"""The shape of a policy: a model where each property holds, and one where it fails."""

import math
from fractions import Fraction

import pytest

import structmdp as sm
from checks.examples import Age, Pair, preferring, scripted, sensor
from mdp_verify.arithmetic.subjects import numbers_of
from mdp_verify.arithmetic.ties import near_best

verify = sm.verify


def test_threshold_is_that_of_the_closed_form():
    # A sure channel, sending at age k, costs (k + 1)/2 + price/k: least at k = 4.
    verdict = verify.threshold(sm.solve(sensor(success=1, price=8.5)), action="send", along="age")

    assert verdict.holds
    assert verdict.threshold == 4
    assert [caps["cap"] for caps in verdict.caps] == [30, 45, 60]


def test_failed_threshold_names_its_states_and_its_cost():
    verdict = verify.threshold(scripted([(0, 1), (5, 0), (0, 2), (1, 0)]), "b")

    assert verdict.fails
    assert not verdict
    assert verdict.counterexample.states == (1, 2)
    assert verdict.counterexample.visited
    assert verdict.margin == pytest.approx(-2)
    assert verdict.gap == pytest.approx(2 / 4)  # take b at 2 as well, one step in four


def test_gap_of_a_switching_curve_is_found_by_search():
    wanted = ["abab", "aabb", "abbb"]

    def step(s, action):
        after = Pair((s.x + 1) % 4, (s.y + (s.x == 3)) % 3)
        yield 1, after, (action != wanted[s.y][s.x]) * (1 + s.x)

    verdict = verify.threshold(sm.build(Pair(0, 0), ["a", "b"], step), "b", "x")

    assert verdict.counterexample.variables == ({"x": 1, "y": 0}, {"x": 2, "y": 0})
    assert verdict.gap == pytest.approx(2 / 12)


def test_ragged_argmin_with_ties_holds():
    solution = sm.solve(preferring("a b ab b ab b"))

    assert "".join(solution.policy[s] for s in range(6)) == "ababab"
    assert verify.threshold(solution, "b").outcome == "holds (exact)"
    assert verify.threshold(sm.evaluate(solution.model, solution), "b").fails


@pytest.mark.parametrize("size", [1e-12, 1e-14])
def test_tiny_violation_of_a_threshold_fails(size):
    verdict = verify.threshold(scripted([(0, 9), (9, 0), (1 - size, 1), (9, 0)]), "b")

    assert verdict.fails
    assert verdict.margin == pytest.approx(-size, rel=1e-3, abs=0)


def test_tie_in_a_model_too_large_for_fractions_is_only_within_epsilon():
    verdict = verify.threshold(preferring(" ".join(["a", "b", "ab", *["b"] * 7000])), "b")

    assert verdict.evidence == "within"
    assert str(verdict).startswith("holds within ")


def test_tie_broken_only_by_float_noise_is_not_a_failure():
    verdict = verify.threshold(scripted([(0, 9), (9, 0), (0.3, 0.1 + 0.2), (9, 0)]), "b")

    assert verdict.status == "inconclusive"
    assert "fractions" in verdict.reason


def test_ties_are_those_of_the_optimal_bias():
    # Staying costs 1 anywhere, so every policy that ends up staying has gain 1. From state 1,
    # moving on earns a bonus; h = 0 there would also solve the equations, and hide it.
    def step(s, action):
        yield (1, s, 1) if action == "stay" else (1, 2, [5, 0, 3][s])

    solution = sm.solve(sm.build(0, ["stay", "move"], step, states=[0, 1, 2]))

    assert verify.policy_satisfies(solution, lambda s, a: s != 1 or a == "move")
    assert verify.policy_satisfies(solution, lambda s, a: s != 0 or a == "move").fails


@pytest.mark.parametrize(
    ("check", "holds", "fails"),
    [
        (lambda m: verify.threshold(m, "b", direction="decreasing"), "b b c a", "b a b a"),
        (lambda m: verify.threshold(m, ["b", "c"]), "a c b c", "a c a b"),
        (lambda m: verify.threshold(m, lambda a: a > "a"), "a c b c", "a c a b"),
        (lambda m: verify.interval(m, "b"), "a b bc b c a", "a b c b"),
        (verify.monotone_policy, "a ac b ac c", "a b ac b"),
        (lambda m: verify.monotone_policy(m, order=["c", ["a", "b"]]), "c b a b", "a c"),
        (lambda m: verify.monotone_policy(m, direction="decreasing"), "c b a", "c a b"),
        (verify.multi_threshold, "ac c ab a b", "a b c ab a"),
        (lambda m: verify.persists(m, "b"), "a ab b bc", "a ab a b"),
        (lambda m: verify.dominated(m, "c"), "a ac b", "a c b"),
        (lambda m: verify.policy_satisfies(m, lambda s, a: s % 2 or a == "a"), "a b ab", "a b b"),
    ],
)
def test_each_property_holds_and_fails(check, holds, fails):
    assert check(preferring(holds, "abc")).holds
    assert check(preferring(fails, "abc")).fails


def test_interval_counterexample_has_three_states():
    assert verify.interval(preferring("a b b a a b a"), "b").counterexample.states == (1, 3, 5)


def test_monotone_policy_returns_every_switch():
    verdict = verify.monotone_policy(preferring("a a b b b", "abc"))

    assert [curve[()] for curve in verdict.switches] == [2, math.inf]


@pytest.mark.parametrize(
    "where",
    [lambda s: s < 3, lambda s: s in (0, 1, 2), lambda s: s.state < 3, {"state": [0, 1, 2]}],
)
def test_region_leaves_out_the_violation(where):
    model = preferring("a b b a")

    assert verify.threshold(model, "b").fails
    assert verify.threshold(model, "b", where=where).holds


def test_region_with_a_hole_still_compares_across_it():
    assert verify.threshold(preferring("b b a"), "b", where={"state": [0, 2]}).fails


def test_empty_region_is_not_called_holds():
    assert verify.threshold(preferring("a b"), "b", where=lambda s: s > 9).status == "inconclusive"


def test_randomised_policy_may_mix_only_where_it_switches():
    model = sensor(cap=6)

    def mixing(*ages):
        def rule(s):
            mixed = {"wait": Fraction(1, 3), "send": Fraction(2, 3)}
            return mixed if s.age in ages else "send" if s.age > 3 else "wait"

        return sm.evaluate(model, rule)

    assert verify.threshold(mixing(3), "send").threshold == 3
    assert verify.threshold(mixing(2, 3), "send").fails
    assert verify.multi_threshold(mixing(3))
    assert verify.multi_threshold(mixing(1)).fails
    assert verify.dominated(mixing(1), "send", where={"age": 1}).fails


def test_coupled_switching_curve_serves_the_older_twin():
    twins = sm.Coupled([sensor(price=0, cap=8)] * 2, [sm.Budget(["send"], at_most=1)])
    solution = sm.solve(twins)

    def inside(s):
        return s.age_0 < 7 and s[1].age < 7

    verdict = verify.threshold(solution, "send", "age_0", where=inside, truncation=False)

    assert dict(verdict.thresholds) == {1: 2, 2: 3, 3: 4, 4: 5, 5: 6, 6: math.inf}
    assert verify.threshold(solution, "send", "age_0", component=1, truncation=False).fails


def test_large_coupled_model_has_the_same_sets_block_by_block():
    model = sm.Coupled([sensor(price=0, cap=9)] * 3, [sm.Budget(["send"], at_most=1)])
    whole, by_block = (near_best(numbers_of(model), block) for block in (10**6, 1000))

    assert whole.tied(None)
    assert all(whole.at(s).tolist() == by_block.at(s).tolist() for s in range(model.n_states))


def test_stage_of_a_finite_horizon_is_checked():
    solution = sm.solve(sensor(success=1, price=3.5, cap=10), horizon=2)

    assert verify.threshold(solution, "send").threshold == 4  # it saves the next step's age
    assert verify.dominated(solution.at(1), "send")


def test_unvisited_counterexample_says_so():
    def step(s, action):
        yield 1, Age(1), (action == "b") != (s.age == 2)

    verdict = verify.threshold(sm.build(Age(1), ["a", "b"], step, states=[Age(2), Age(3)]), "b")

    assert verdict.counterexample.visited is False
    assert verdict.gap == 0
    assert "never visits" in str(verdict)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: verify.threshold(m, "sned"), "no action 'sned'"),
        (lambda m: verify.threshold(m, "send", "aeg"), "no state variable 'aeg'"),
        (lambda m: verify.threshold(m, "send", direction="up"), "increasing"),
        (lambda m: verify.threshold(m, "send", component=0), "Coupled"),
        (lambda m: verify.threshold(m, "send", where=3), "function"),
        (lambda m: verify.threshold("model", "send"), "solution"),
        (lambda m: verify.monotone_policy(m, order=["send"]), "leaves out 'wait'"),
        (lambda m: verify.threshold(sm.Coupled([m, m]), "send"), "which variable"),
        (lambda m: verify.dominated(sm.Coupled([m, m]), "send"), "component="),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(sm.InputError, match=message):
        call(sensor(cap=4))
