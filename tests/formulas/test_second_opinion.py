"""With a safeguard switched off, the second opinion alone withholds the false verdict."""

import pytest
import sympy

import structmdp as sm
from formulas import arms, pitfalls
from formulas.pitfalls import SOLD, Channel, cycle, fading, house
from mdp_core.symbolic import TraceError, trace
from mdp_verify.formulas import (
    case_splitting,
    derivation,
    equality,
    foster_lyapunov,
    poisson,
    quasi_birth_death,
    results,
)
from structmdp.verify import equal, formula

LOSSY = "0 < success <= 1"
KADOTA = "(age + success*age*(age - 1)/2)"


def is_withdrawn(found, words=""):
    return found.verdict == "none" and "withdrawn" in str(found) and words in str(found)


def trace_instead(monkeypatch, twin):
    """The user's family is given the equations of its twin."""

    def wrong(family, *given, **named):
        traced = trace(twin, *given, **named)
        traced.setting.family = family
        return traced

    monkeypatch.setattr(derivation, "trace", wrong)


MISTRACED = {
    "enum": (fading(lambda c: c is Channel.GOOD), fading(lambda c: False), None, 3.55928),
    "sentinel": (house(lambda s: s is SOLD), house(lambda s: False), 0.9, 160 / 11),
    "floats": (cycle(lambda x: 5 * (0.1 * x > 0.6)), cycle(lambda x: 5 * (x > 6)), None, 2 / 3),
    "cache": (cycle(pitfalls.penalty), cycle(lambda x: 5 if x < -2 else 1), None, 13 / 5),
}


@pytest.mark.parametrize("name", MISTRACED)
def test_a_wrong_trace_is_withdrawn(monkeypatch, name):
    family, twin, discount, right = MISTRACED[name]
    trace_instead(monkeypatch, twin)

    found = formula(family, "gain", discount=discount)

    assert is_withdrawn(found, f"a solve {right:.8g}"[:13]) and not found.pieces
    assert equal(found, "1").status == "inconclusive"


@pytest.mark.parametrize("name", MISTRACED)
def test_a_model_that_is_hard_to_trace_gets_its_gain_or_a_refusal(name):
    family, _, discount, right = MISTRACED[name]
    try:
        found = formula(family, "gain", discount=discount)
    except TraceError as error:
        assert "line" in str(error) or ".py" in str(error)
    else:
        assert found.verdict == "none" or found.at() == pytest.approx(right, rel=1e-5)


def aged(cost):
    @sm.family(caps={"age": "cap"})
    def family(success=0.7, price=9, cap=60):
        return arms.aged(lambda age: cost(age, success), success, price, cap)

    return family


@pytest.mark.parametrize(
    ("of", "cost"),
    [
        *((of, lambda age, p: 3 * age) for of in ("index", "gain", "threshold", "threshold_cost")),
        ("index", lambda age, p: age * 1.0001),
        ("index", lambda age, p: age + (age == 1) * (p == 1)),  # at a closed end alone
        ("gain", lambda age, p: age + (p == 0.5625)),
        ("threshold_cost", lambda age, p: age + 1e9 * (age > 25)),
    ],
)
def test_each_quantity_is_held_against_the_users_function(monkeypatch, of, cost):
    trace_instead(monkeypatch, aged(lambda age, p: age))

    assert is_withdrawn(formula(aged(cost), of, "0.5625 <= success <= 1"))


def test_a_dropped_action_is_withdrawn(monkeypatch):
    monkeypatch.setattr(quasi_birth_death.QuasiBirthDeath, "_others", lambda self, state: {})
    ask = {
        "family": pitfalls.recharging,
        "of": "threshold_cost",
        "active": "send",
        "passive": "wait",
    }
    assert "do not determine" in str(formula(**ask))

    monkeypatch.setattr(poisson.Values, "_determined", lambda self, form: self.field.zero)
    assert is_withdrawn(formula(**ask), "gives 0")


def test_indexability_in_a_gap_is_withdrawn(monkeypatch):
    monkeypatch.setattr(derivation, "_indexability", lambda gaps: "The arm is indexable.")

    found = formula(pitfalls.not_always_indexable, "index", "0 <= r <= 2", discount=0.9)

    assert is_withdrawn(found, "called indexable")


def test_a_threshold_with_no_range_is_withdrawn(monkeypatch):
    monkeypatch.setattr(case_splitting.Span, "conditions", lambda self, floor: [])

    assert is_withdrawn(formula(pitfalls.whole_price, "threshold_cost"), "threshold=-")


@pytest.mark.parametrize(
    ("hidden", "words"),
    [("whole(price)", "neither a piece nor a gap"), ("success <= 1", "there is no model")],
)
def test_an_assumption_that_is_not_printed_is_withdrawn(monkeypatch, hidden, words):
    every = results.FormulaScope.assumptions.fget
    some = property(lambda scope: tuple(text for text in every(scope) if text != hidden))
    monkeypatch.setattr(results.FormulaScope, "assumptions", some)
    of, assume = ("gain", "0 <= price <= 6") if "price" in hidden else ("index", LOSSY)

    assert is_withdrawn(formula(pitfalls.whole_price, of, assume), words)


@pytest.mark.parametrize("kept", [slice(None), slice(1)])
def test_policies_without_their_parameters_are_withdrawn(monkeypatch, kept):
    def bare(self, parts):
        return sorted({f"The policy {part.policy}" for part in parts if part.policy})[kept]

    monkeypatch.setattr(derivation._Derivation, "_policies", bare)
    assume = ["0 < p < 1", "-1 <= price <= 1"]

    assert is_withdrawn(formula(pitfalls.two_links, "threshold", assume, active="a"))


def test_a_solution_that_is_not_the_cost_is_not_proved(monkeypatch):
    monkeypatch.setattr(foster_lyapunov, "_unbounded", lambda region, ratio: None)

    found = formula(arms.exponential, "threshold_cost", values={"base": 3, "success": 0.6})

    assert not found and "does not come closer" in str(found)


@pytest.fixture(scope="module")
def kadota():
    return formula(arms.linear, "index", LOSSY)


@pytest.mark.parametrize(
    "printed",
    [
        f"{KADOTA}*(1 - success)/(1 - success)",
        f"{KADOTA}*(age - 1)/(age - 1)",
        f"{KADOTA} + 0/(age - 40)",
        f"{KADOTA} + exp(log(-age)) + age",
        lambda age, success: age + success * age * (age - 1) / 2 + 0 / (1 - success),
        lambda age, success: (
            age + success * age * (age - 1) / 2 + sympy.sqrt(-age) ** 2 + age + 0 / (age - 1)
        ),
    ],
)
def test_a_formula_with_no_value_is_seen_by_evaluating_it(monkeypatch, kadota, printed):
    monkeypatch.setattr(equality.DerivedFormula, "_undefined", lambda *_: "")

    verdict = equal(kadota, printed)

    assert verdict.status == "inconclusive" and "it has no value" in verdict.reason


def test_a_false_equality_is_withdrawn(monkeypatch, kadota):
    monkeypatch.setattr(equality.DerivedFormula, "_compare", lambda *_, **__: equality._Finding())

    assert "withdrawn" in equal(kadota, f"{KADOTA} + (success == 1)/10**12").reason


@pytest.mark.parametrize(
    ("family", "of", "values"),
    [
        (arms.linear, "index", {"success": 0.001}),
        (arms.linear, "threshold", {"price": 1e5}),
        (arms.speeds, "gain", {"arrival": 0.399, "fast": 0.4}),
        (arms.exponential, "gain", {"success": 0.501}),
    ],
)
def test_a_slow_model_raises_no_alarm_and_is_not_called_confirmed(family, of, values):
    found = formula(family, of, values=values)

    assert found and "A numerical solve did not confirm the formula: " in str(found)


def test_a_piece_that_could_not_be_tried_is_not_proved(monkeypatch):
    monkeypatch.setattr(derivation._Derivation, "_starts", lambda self, parts: [])

    found = formula(arms.linear, "index", LOSSY)

    assert found.verdict == "fitted" and "a numerical solve agrees" in found.unproved[0]
    assert equal(found, KADOTA).status == "inconclusive"


def test_the_command_exits_1_when_a_formula_is_withdrawn(monkeypatch, cli):
    monkeypatch.setattr(case_splitting.Span, "conditions", lambda self, floor: [])

    run = cli("formula", "random-arrivals", "--of", "threshold_cost")

    assert run.exit_code == 1 and "withdrawn" in run.stdout
