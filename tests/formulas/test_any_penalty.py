"""Indices and thresholds' costs for an unknown monotone function, as sums."""

from fractions import Fraction
from functools import cache
from itertools import product
from random import Random

import pytest
import sympy

import structmdp as sm
from formulas import arms
from formulas.arms import Age
from mdp_core.symbolic.exponential_polynomials import Field
from mdp_core.symbolic.step_functions import at_steps
from mdp_verify.formulas import lumping, quantities, sums
from structmdp.verify import equal, formula

RISING = ("nondecreasing(penalty)", "0 < success <= 1")
CAPPED = (*RISING, "cap >= 1")
# Tripathi and Modiano, A Whittle Index Approach to Minimizing Functions of Age of Information.
PUBLISHED = (
    "success**2*age*sum(penalty(k + age)*(1 - success)**(k - 1) for k in count(1))"
    " - success*sum(penalty(j) for j in range(1, age + 1))"
)


def paying(cost, rewards=False):
    @sm.family(caps={"age": "cap"})
    def family(penalty=lambda age: age, success=0.7, cap=60):
        return arms.aged(lambda age: cost(penalty, age, cap), success, 0, cap, rewards)

    return family


arm = paying(lambda penalty, age, cap: penalty(age))


@cache
def derived(of="index", assume=RISING):
    return formula(arm, of, assume)


def uneven(age):
    return age**2 + 9 * (age > 3)


def test_the_index_for_any_penalty_is_the_solvers():
    index, solved = derived(), sm.whittle_indices(arm(lambda age: age**1.5, 0.6, 120))

    assert index.verdict == "proved" and len(index.pieces) == 1
    assert "The arm is indexable." in index.notes
    assert "sum((1 - success)**k*penalty(k) for k in count(2)) converges" in str(index)
    for age in (1, 4, 9):
        found = index.at(age=age, success=0.6, penalty=lambda age: age**1.5)
        assert found == pytest.approx(solved[Age(age)], rel=1e-9)


def test_a_rise_far_out_is_not_missed():
    found = derived().at(age=1, success=0.1, penalty=lambda age: 1 + 1e9 * (age >= 500))

    assert found == pytest.approx(0.1 * 1e9 * 0.9**498, abs=1e-15)
    assert derived().at(age=1, success=0.1, penalty=lambda age: int(age >= 60)) == pytest.approx(
        0.1 * 0.9**58
    )


@pytest.mark.parametrize(
    ("penalty", "words"),
    [
        (lambda age: 3**age, "diverges"),
        (lambda age: 2.0**age / age, "diverges"),
        (lambda age: abs(age - 3), "assumes that penalty is nondecreasing"),
        (None, "Give a function"),
    ],
)
def test_a_penalty_outside_the_theorem_is_refused(penalty, words):
    with pytest.raises(sm.InputError, match=words):
        derived().at(age=4, success=0.5, penalty=penalty)


@pytest.mark.parametrize(("cap", "success"), [(1, 0.5), (2, 1), (5, 0.25)])
def test_with_the_cap_as_a_symbol_the_index_is_exact(cap, success):
    index = derived("index", CAPPED)
    solved = sm.whittle_indices(arm(uneven, success, cap), exact=True, check_caps=False)

    assert index.verdict == "proved" and "converges" not in str(index)
    for state, value in solved.items():
        assert index.at(age=state.age, success=success, cap=cap, penalty=uneven) == value
    with pytest.raises(sm.InputError, match="from 1 to cap"):
        index.at(age=cap + 1, success=success, cap=cap, penalty=uneven)


def test_a_thresholds_cost_for_any_penalty():
    model = arm(uneven, 0.25, 6)
    solved = sm.evaluate_exact(model, lambda s: "send" if s.age >= 3 else "wait", check_caps=False)
    cost = derived("threshold_cost", CAPPED)

    assert cost.at(threshold=3, success=0.25, cap=6, penalty=uneven) == solved.gain


def test_a_published_sum_is_proved_as_text_and_in_sympy():
    age, p, k = sympy.symbols("age success k")
    f = sympy.Function("penalty")
    tail = sympy.Sum(f(k) * (1 - p) ** (k - age - 1), (k, age + 1, sympy.oo))

    assert equal(derived(), PUBLISHED).outcome == "proved"
    assert (
        equal(derived(), p**2 * age * tail - p * sympy.Sum(f(k), (k, 1, age))).outcome == "proved"
    )


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("range(1, age + 1)", "range(1, age)"), ("(k + age)", "(k + age + 1)"), ("**2", "")],
)
def test_a_sum_that_is_a_little_off_fails(right, wrong):
    verdict = equal(derived(), PUBLISHED.replace(right, wrong))

    assert verdict.fails and "penalty=lambda t" in str(verdict)


@pytest.mark.parametrize(
    "nothing",
    [
        "sum(penalty(k) for k in range(age, 3)) + sum(penalty(k) for k in range(3, age))",
        "sum(penalty(k + 1)/2**k for k in count(0)) - 2*sum(penalty(k)/2**k for k in count(1))",
    ],
    ids=["ends before it starts", "may diverge"],
)
def test_what_cancels_only_formally_is_not_proved(nothing):
    assert not equal(derived(), f"{PUBLISHED} + {nothing}").holds


def test_a_formula_that_forgets_the_cap_fails():
    assert equal(derived("index", CAPPED), PUBLISHED).fails


@pytest.mark.parametrize(
    ("cost", "assume"),
    [
        (lambda f, age, cap: f(age), ["nonincreasing(penalty)", "0 < success < 1"]),
        (lambda f, age, cap: f(age), ["convex(penalty)", "0 < success < 1"]),
        (lambda f, age, cap: f(age) - age, RISING),
        (lambda f, age, cap: f(age) + 9 * (age == 2), RISING),
        (lambda f, age, cap: f(age) * f(age), RISING),
        (lambda f, age, cap: f(age + 1), CAPPED),
        (lambda f, age, cap: f(age - 1), CAPPED),
        (lambda f, age, cap: f(age) + (age == cap), CAPPED),
    ],
)
def test_false_neighbours_are_not_proved_even_without_the_second_opinion(monkeypatch, cost, assume):
    monkeypatch.setattr("mdp_verify.formulas.derivation.second_opinion", None)

    assert formula(paying(cost), "index", assume).verdict == "none"


def test_a_falling_reward_has_an_index():
    family = paying(lambda f, age, cap: f(age), rewards=True)
    index = formula(family, "index", ["nonincreasing(penalty)", "success == 0.5"])
    solved = sm.whittle_indices(family(lambda age: 1 / age, 0.5, 80), check_caps=False)

    assert index.verdict == "proved"
    assert index.at(age=3, success=0.5, penalty=lambda age: 1 / age) == pytest.approx(
        solved[Age(3)]
    )


def test_the_second_opinion_withdraws_a_wrong_sum(monkeypatch):
    monkeypatch.setattr(quantities, "LevelRange", lambda low, cap: sums.LevelRange(low))

    assert "withdrawn" in str(formula(arm, "threshold_cost", CAPPED))


def test_the_second_opinion_withdraws_a_wrong_lumping(monkeypatch):
    monkeypatch.setattr(lumping._Lumping, "gives", lambda *given: True)
    family = paying(lambda f, age, cap: f(age) + (age == cap))

    assert "withdrawn" in str(formula(family, "threshold_cost", CAPPED))


@pytest.mark.parametrize("seed", range(6))
def test_every_step_function_is_among_the_cases(seed):
    rng, field = Random(seed), Field([], {"f": 1})
    slopes = [(0, 0), rng.choice([(1, 0), (0, 1)]), (1, 1)]
    terms = [
        (rng.randint(-999, 999), rng.choice([None, 1, Fraction(1, 3)]), (*own, rng.randint(0, 2)))
        for own in rng.choices(slopes, k=5)
    ]
    third = field.number(Fraction(1, 3))
    ratio = field.sum("f", third, None) + sum(
        field.sum("f", base and field.number(base), line) * times for times, base, line in terms
    )

    def at_step(level, threshold, step):
        found = Fraction(3, 2) / 3 ** max(step, 0)
        for times, base, (a, b, c) in terms:
            end = a * level + b * threshold + c
            summed = sum(base**k for k in range(max(step, 0), end)) if base else end >= step
            found += times * summed
        return found

    parts = list(at_steps(field, ratio))
    points = [field.arguments({}, *point) for point in product(range(3), range(3), range(9))]
    cases = {str(own.above(*point) / own.below(*point)) for own in parts for point in points}

    assert {str(at_step(*point)) for point in product(range(3), range(3), range(-2, 9))} <= cases
