"""Values, action values, comparisons, and conditions on the model."""

import math
import pickle
from fractions import Fraction

import pytest

import structmdp as sm
from checks.examples import Age, Pair, preferring, scripted, sensor, valued

verify = sm.verify


@pytest.mark.parametrize(
    ("check", "holds", "fails"),
    [
        (verify.monotone_value, [1, 2, 2, 5], [1, 2, 1, 5]),
        (lambda s: verify.monotone_value(s, direction="decreasing"), [3, 3, 1], [3, 4, 1]),
        (verify.convex_value, [4, 1, 0, 1, 2], [0, 2, 3, 5]),
        (verify.concave_value, [0, 2, 3, 4], [0, 2, 3, 5]),
    ],
)
@pytest.mark.parametrize("rewards", [False, True])
def test_each_shape_holds_and_fails_in_the_models_own_sign(check, holds, fails, rewards):
    assert check(valued(holds, rewards=rewards)).holds
    assert check(valued(fails, rewards=rewards)).fails


def test_convexity_allows_for_uneven_spacing():
    line = valued([0, 3, 4], at=[0, 3, 4])

    assert verify.convex_value(line)
    assert verify.concave_value(line)
    assert verify.convex_value(valued([0, 2, 4], at=[0, 1, 4])).fails


def test_thirds_kept_as_floats_do_not_break_a_tie():
    thirds = [Fraction(k, 3) for k in range(5)]
    line = valued(thirds, at=thirds)

    def step(s, action):  # b pays 1 now, a pays 3 in the next step
        yield (1, 1, 0) if (s, action) == (0, "a") else (1, 2, [1, 3, 0][s])

    tied = sm.solve(sm.build(0, ["a", "b"], step), discount=Fraction(1, 3))

    assert verify.convex_value(line) and verify.concave_value(line)
    assert verify.dominated(tied, "a") and verify.dominated(tied, "b")


def test_violation_of_1e_12_beside_large_values_fails():
    verdict = verify.monotone_value(valued([1, 0.999999999999, 1e6]))

    assert (verdict.status, verdict.evidence) == ("fails", "exact")
    assert verdict.margin == pytest.approx(-1e-12, rel=1e-6, abs=0)


def test_gain_is_compared_before_bias():
    def step(s, action):  # state 1 is dear once and then free; state 0 costs a little for ever
        yield 1, [0, 2, 2][s], [1, 100, 0][s]

    verdict = verify.monotone_value(sm.build(0, ["go"], step, states=[1]), where={"state": [0, 1]})

    assert verdict.fails
    assert "gain changes by -1" in str(verdict)


def test_policys_own_value_can_fall_where_the_optimum_rises():
    model = sensor(success=1, price=0, cap=4)
    late = sm.evaluate(model, lambda s: "send" if s.age == 4 else "wait")

    assert verify.monotone_value(model, truncation=False)
    assert verify.monotone_value(late).counterexample.states == (Age(3), Age(4))


def test_modularity_follows_the_order_of_the_actions():
    solution = sm.solve(sensor(cap=8))

    assert verify.submodular(solution)
    assert verify.supermodular(solution).fails
    assert verify.supermodular(solution, order=["send", "wait"])
    assert verify.submodular(sm.Coupled([sensor(cap=4)] * 2), "age_1", truncation=False)


def test_own_inequality_on_values():
    solution = sm.solve(sensor(success=0.5, cap=12))

    def rises_by(least):
        return lambda s, V, Q: V(Age(s.age + 1)) - V(s) >= least

    assert verify.values_satisfy(solution, rises_by(1), truncation=False).evidence == "exact"
    assert verify.values_satisfy(solution, rises_by(1.000000000001), truncation=False).fails
    assert verify.values_satisfy(solution, lambda s, V, Q: Q(s, "wait") <= Q(s, "send")).fails
    with pytest.raises(sm.InputError, match="list of comparisons"):
        verify.values_satisfy(solution, lambda s, V, Q: V(s) >= 0 and V(s) <= 9)


def test_closed_form_of_a_gain():
    solution = sm.solve(sensor(success=1, price=4))

    assert verify.equal(solution, Fraction(10, 3)).outcome == "holds (exact)"
    assert verify.equal(solution, 10 / 3).evidence == "within"
    assert verify.equal(solution, Fraction(10, 3) + Fraction(1, 10**12)).fails
    assert (
        verify.at_most(solution, sm.evaluate(solution.model, lambda s: "send")).evidence
        == "bounded"
    )
    assert verify.at_most(sm.evaluate(solution.model, lambda s: "send"), solution).fails


def test_comparisons_by_key():
    squares = {k: k * k for k in range(4)}

    assert verify.equal(squares, lambda k: k**2).evidence == "exact"
    assert verify.equal(squares, lambda k: k, where=lambda k: k < 2)
    assert verify.equal(squares, lambda k: k).counterexample.states == (2,)
    assert verify.at_most([1.0, math.inf], [1, math.inf])
    assert verify.at_most([math.inf], 5).fails
    assert verify.equal([math.nan], [0]).status == "inconclusive"
    assert verify.equal([], []).status == "inconclusive"
    with pytest.raises(sm.InputError, match="entry for 1"):
        verify.equal([1, 2], [1])


@pytest.mark.parametrize(
    ("name", "status"), [("arm-indexable", "holds"), ("arm-not-indexable-average", "fails")]
)
def test_indexability(name, status, request):
    arm = sm.read_model(request.path.parents[1] / "data" / "cases" / f"{name}.csv")

    assert verify.indexable(arm).outcome == f"{status} (exact)"


def test_chain_properties():
    lossy, sure = sensor(cap=20), sensor(success=1, price=4, cap=20)
    trap = sm.build(0, ["go"], lambda s, a: [(1, 1, 0)])

    assert verify.communicating(lossy)
    assert verify.communicating(trap).counterexample.states == (1, 0)
    assert verify.unichain(lossy)
    assert verify.unichain(sure).fails
    assert verify.unichain(sm.solve(sure))
    assert verify.aperiodic(lossy)
    assert verify.aperiodic(sure).fails
    assert "multiples of 3" in str(verify.aperiodic(sm.solve(sure)))


def test_textbook_conditions():
    model = sensor(cap=6)

    assert verify.monotone_cost(model)
    assert verify.submodular_cost(model)
    assert verify.stochastically_monotone(model).evidence == "exact"
    assert verify.submodular_transitions(model)
    assert verify.monotone_cost(scripted([(0, 2), (1, 1)])).fails
    assert verify.submodular_cost(scripted([(0, 1), (1, 3)])).fails
    assert verify.stochastically_monotone(preferring("a a a")).counterexample.states == (1, 2)
    assert verify.submodular_transitions(model, order=["send", "wait"]).fails


def test_stochastic_order_in_two_variables_needs_a_coupling():
    def model(low, high):
        def step(s, action):
            return [(Fraction(1, 2), Pair(*t), 0) for t in (low if s == (0, 0) else high)]

        return sm.build(Pair(0, 0), ["go"], step, states=[Pair(0, 1), Pair(1, 0), Pair(1, 1)])

    # Both marginals agree in the second model, yet (1, 1) has nowhere higher to go.
    assert verify.stochastically_monotone(model([(0, 0), (0, 1)], [(0, 1), (1, 0)]), ["x", "y"])
    assert verify.stochastically_monotone(
        model([(0, 0), (1, 1)], [(0, 1), (1, 0)]), ["x", "y"]
    ).fails


def test_checked_solution_can_still_be_sent_to_a_worker():
    solution = sm.solve(sm.from_arrays([[[1.0, 0]], [[0, 1]]], [[1.0], [1]]))
    verify.monotone_value(solution)

    assert verify.monotone_value(pickle.loads(pickle.dumps(solution)))
