"""Verdicts do not depend on a constant in the costs, on their unit, or on a state far away."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import structmdp as sm
from checks.examples import Age, in_floats, sensor, valued
from mdp_core.operators.bracket import Bracket
from transforms import renamed, scaled, shifted, with_bystander, with_unreachable

verify = sm.verify


def queue(seed, n=30):
    """Admission to a queue whose whole costs have a dent or two, so that some shapes fail."""
    random = np.random.default_rng(seed)
    holding = np.arange(n) ** (1 + seed % 2) + 400 * (random.random(n) < 0.1 * (seed % 3))
    fee = np.where(random.random(n) < 0.1 * (seed % 4), 30_000, 12)
    up, down = np.eye(n, k=1), np.eye(n, k=-1)
    up[-1, -1] = down[0, 0] = 1
    moves = [up * 3 / 8 + down * 5 / 8, np.eye(n) * 3 / 8 + down * 5 / 8]
    return sm.from_arrays(moves, np.c_[holding, holding + fee], actions=["admit", "refuse"])


def statuses(subject, n=20):
    given = {"where": lambda s: s < n}
    checks = [
        verify.threshold(subject, "refuse", "state", **given),
        verify.dominated(subject, "refuse", **given),
        verify.monotone_value(subject, "state", **given),
        verify.convex_value(subject, "state", **given),
        verify.concave_value(subject, "state", **given),
        verify.submodular(subject, "state", **given),
        verify.values_satisfy(
            subject,
            lambda s, V, Q: Q(s, "admit") >= Q(s, "refuse"),
            where=lambda s: 12 < s < n,
        ),
    ]
    return [check.status for check in checks]


CHANGES = {
    "nothing": lambda model: model,
    "a constant": lambda model: shifted(model, 1e12),
    "a negative constant": lambda model: shifted(model, -1e12),
    "a small unit": lambda model: scaled(model, 2.0**-70),
    "a large unit": lambda model: scaled(model, 1e20),
    "a costly state": with_unreachable,
    "a lucrative state": lambda model: with_unreachable(model, -1e30),
    "both": lambda model: with_unreachable(shifted(model, 1e12)),
}


def answered(model, how):
    if how == "a policy":
        policy = (np.arange(model.n_states) >= 7) * 1
        return sm.evaluate(model, policy)
    return sm.solve(model, **how)


@pytest.mark.parametrize("how", [{}, {"discount": 0.9}, {"horizon": 12}, "a policy"], ids=str)
def test_floats_give_the_same_verdicts_on_every_equivalent_model(how):
    expected = [statuses(answered(queue(seed), how)) for seed in range(6)]

    assert sum(set(column) == {"holds", "fails"} for column in zip(*expected, strict=True)) >= 2
    for name, change in CHANGES.items():
        with in_floats():
            found = [statuses(answered(change(queue(seed)), how)) for seed in range(6)]
        assert found == expected, name


@pytest.mark.parametrize("seed", range(3))
def test_renaming_the_states_changes_no_verdict(floats_only, seed):
    model = with_unreachable(queue(seed))
    other, new = renamed(model, np.random.default_rng(seed))
    columns = {"state": np.argsort(new)}
    other = replace(other, states=type(model.states)(np.argsort(new).tolist(), columns))

    assert statuses(sm.solve(other)) == statuses(sm.solve(queue(seed)))


def test_a_costly_absorbing_state_does_not_merge_the_other_gains(floats_only):
    model = sm.from_arrays([sp.eye_array(4, format="csr")], [1, 3, 2, 1e30])

    assert verify.monotone_value(model).margin == pytest.approx(-1)


def exponential(success, cap, cost=lambda age: 2**age, price=lambda age: 0):
    def step(s, action):
        chance, paid = success * (action == "send"), cost(s.age) + price(s.age) * (action == "send")
        yield chance, Age(1), paid
        yield 1 - chance, Age(min(s.age + 1, cap)), paid

    return sm.build(Age(1), ["wait", "send"], step)


@pytest.mark.parametrize("how", [{}, {"discount": 0.9}, {"horizon": 300}], ids=str)
def test_a_violation_among_small_costs_is_seen_beside_two_to_the_200(floats_only, how):
    plain = sm.solve(exponential(0.75, 200, price=lambda age: 20), **how)
    dear = sm.solve(exponential(0.75, 200, price=lambda age: 1000 * (age == 3)), **how)

    assert verify.threshold(plain, "send", "age").outcome == "holds (bounded)"
    assert verify.monotone_value(plain, "age").outcome == "holds (bounded)"
    assert verify.dominated(plain, "wait").fails
    assert Age(3) in verify.threshold(dear, "send", "age").counterexample.states
    assert verify.convex_value(dear, "age", where=lambda s: s.age < 100).fails


def test_conditions_on_costs_are_local(floats_only):
    dented = exponential(0.75, 200, cost=lambda age: 2**age - 5 * (age == 3))

    assert verify.monotone_cost(dented, "age").margin == -1


def test_a_bystander_with_a_constant_cost_changes_no_verdict(floats_only):
    model = with_bystander(sensor(0.5, 4, 12), cost=1e12)
    age = model.states.variables[0]

    assert verify.monotone_value(model, age, truncation=False).outcome == "holds (bounded)"
    assert verify.convex_value(model, age, truncation=False).fails


def test_a_tie_as_wide_as_the_differences_decides_nothing(floats_only):
    # The constant has rounded these costs to 0.125, so the last step's bend of 0.1 is lost.
    costs = [1e15 + x for x in (0, 1.1, 2.2, 3.2)]
    verdict = verify.convex_value(valued(costs))

    assert verdict.status == "inconclusive"
    assert "leaves an error" in verdict.reason
    assert "too coarse to decide these: The optimal value is convex" in str(
        verify.discover(valued(costs))
    )


def test_the_constant_comes_back_where_values_themselves_are_compared(floats_only):
    solution = valued([10**12 + 1, 10**12 + 2])

    assert verify.values_satisfy(solution, lambda s, V, Q: V(s) == 10**12 + 1 + s)
    assert verify.values_satisfy(solution, lambda s, V, Q: Q(s, "stay") <= 10**12 + 1).fails


def test_two_sensors_with_exponential_costs_do_not_cost_a_thousand():
    model = sm.Coupled([exponential(p, 120) for p in (0.9, 0.95)], [sm.Budget(["send"], 1)])
    solution = sm.solve(model)

    assert verify.equal(solution, 1000).fails
    assert verify.at_most(solution, 6.9).fails
    assert verify.at_most(solution, 6.95)


@pytest.mark.parametrize("check", [verify.equal, verify.at_most])
def test_a_wide_bracket_shows_nothing_even_if_it_is_called_converged(floats_only, check):
    solution = sm.solve(sensor())
    wide = replace(solution, estimate=replace(solution.estimate, bracket=Bracket(-2e7, 2e7)))

    assert wide.converged
    assert check(wide, 1000).status == "inconclusive"


def test_a_constant_does_not_make_unequal_gains_equal(either_arithmetic):
    # A sure channel, sending at age k, costs (k + 1)/2 + 4/k: 10/3 at k = 3.
    solution = sm.solve(shifted(sensor(1, 4), 1e12))

    assert verify.equal(solution, 10**12 + Fraction(10, 3)).tolerance < 1e-6
    assert verify.equal(solution, 10**12 + Fraction(10, 3))
    assert verify.equal(solution, 1e12 + 10 / 3)
    assert verify.equal(solution, 10**12 + 3).fails
    assert verify.equal(solution, 1e12 + 3).status == "inconclusive"


def test_small_floats_are_not_equal_for_being_small():
    assert verify.equal(1e-9, 2e-9).status == "inconclusive"
    assert verify.at_most(2e-9, 1e-9).status == "inconclusive"
    assert verify.at_most(1e-9, 2e-9)
    assert verify.equal(1e-9, 1e-9 + 1e-20).tolerance < 1e-15
    assert verify.equal(0.1 + 0.2 - 0.3, 0)
    assert verify.equal(0.01, 0.011, tol=0.01)


def test_a_claim_on_small_numbers_is_not_upheld_by_the_tolerance():
    claim = verify.Claim(
        "The loss is p to the 12th.",
        check=lambda p: verify.equal(p**11, p**12), domain={"p": verify.Between(0.05, 0.2)},
    )  # fmt: skip

    assert not claim.run(instances=10).holds
