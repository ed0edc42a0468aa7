"""A result says what was checked and no more, and each pitfall gets its right answer."""

import enum
import math
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from fractions import Fraction

import pytest
import sympy

import structmdp as sm
from formulas import arms, pitfalls
from mdp_core.runtime import deadline
from mdp_verify.formulas import derivation, quantities
from structmdp.verify import equal, formula

LOSSY = "0 < success <= 1"
KADOTA = "(age + success*age*(age - 1)/2)"
PAIR = {"active": "send", "passive": "wait"}
age, success = sympy.symbols("age success")


@pytest.fixture(scope="module")
def kadota():
    return formula(arms.linear, "index", LOSSY)


def renewal(threshold):
    """Charge at age 1, wait up to the threshold, and then send until it works."""
    sending = sum(0.3**k * (threshold + k + 3) for k in range(200))
    return (sum(range(threshold)) + sending) / (threshold - 1 + 1 / 0.7)


def test_a_forced_third_action_is_kept():
    cost = formula(pitfalls.recharging, "threshold_cost", [LOSSY, "price >= 0"], **PAIR)
    best, gain = (formula(pitfalls.recharging, of, **PAIR) for of in ("threshold", "gain"))

    assert cost.at(success=0.7, price=3, threshold=3) == pytest.approx(renewal(3))
    assert best.at() == min(range(2, 20), key=renewal)
    assert cost and best and gain and gain.at() == pytest.approx(renewal(int(best.at())))


def test_the_index_beside_a_forced_action_is_where_two_thresholds_tie():
    index = formula(pitfalls.recharging, "index", **PAIR)
    cost = formula(pitfalls.recharging, "threshold_cost", "price", **PAIR)

    price = 3 + index.at(age=4, charged=1)
    assert index and cost.at(price=price, threshold=4) == cost.at(price=price, threshold=5)


def test_an_offered_third_action_is_said_to_be_left_out_except_from_the_gain():
    values = {"full": ("wait", "send", "cable")}
    best, gain = (
        formula(pitfalls.recharging, of, values=values, **PAIR) for of in ("threshold", "gain")
    )

    assert best and best.at() == min(range(2, 20), key=renewal)
    assert "Left out wherever 'send' or 'wait' is offered" in str(best) and "'cable'" in str(best)
    assert gain.at() == 1 and "Left out" not in str(gain)


def test_a_choice_among_other_actions_is_refused():
    values = {"empty": ("recharge", "cable")}

    found = formula(pitfalls.recharging, "threshold_cost", values=values, **PAIR)

    assert found.verdict == "none" and "Offer one action in such a state" in str(found)


def test_indexability_is_not_claimed_in_a_gap():
    found = formula(pitfalls.not_always_indexable, "index", "0 <= r <= 2", discount=0.9)

    assert found and found.gaps and "Where a piece holds, the arm is indexable." in found.notes
    assert "The arm is indexable" not in str(found) and "With discount=0.9." in str(found)


def test_a_threshold_has_a_range():
    found = formula(pitfalls.whole_price, "threshold_cost")

    assert found.to_dict()["pieces"][0]["where"] == "threshold >= 1" and "geq 1" in found.latex()
    for threshold in (0, 1.5):
        with pytest.raises(sm.InputError, match="whole threshold >= 1"):
            found.at(threshold=threshold)


def test_a_whole_parameter_and_an_assumption_with_or_are_printed():
    found = formula(pitfalls.whole_price, "gain", ["0 <= price <= 6", "price <= 1 or price >= 4"])

    assert found and "whole(price)" in found.assumptions and "mathbb{Z}" in found.latex()
    assert "(price <= 1 or price >= 4)" in str(found) and "With success=0.5." in str(found)
    for price, words in ((0.5, "assumes whole"), (2, "price <= 1 or"), (7, "price <= 6")):
        with pytest.raises(sm.InputError, match=words):
            found.at(price=price)


def test_each_policy_is_said_with_its_parameters():
    assume = ["0 < p < 1", "-1 <= price <= 1"]

    notes = formula(pitfalls.two_links, "threshold", assume, active="a").notes

    assert "Where p > 1/2: the policy takes 'a' where age >= threshold" in " ".join(notes)
    assert "Where p < 1/2: the policy takes 'b' where age >= threshold" in " ".join(notes)


@pytest.mark.parametrize(
    ("point", "words"),
    [
        ({"success": 2}, "assumes success <= 1"),
        ({"age": 0}, "whole age >= 1"),
        ({"age": 2.5}, "whole age >= 1"),
        ({"price": 4}, "derived with price=0"),
    ],
)
def test_at_refuses_what_was_not_derived(kadota, point, words):
    with pytest.raises(sm.InputError, match=words):
        kadota.at({"success": 0.5, "age": 2, "weight": 1} | point)


def test_the_arm_and_the_sign_under_rewards_are_said():
    assert "in arm 2" in formula(sm.builtin("channel-aware"), "index", arm=2).statement
    assert "taken from the reward of 'send'" in str(formula(arms.fading, "index"))


def test_the_statement_of_equal_has_its_states_and_assumptions(kadota):
    verdict = equal(kadota, "1", where="age == 1")

    assert verdict.outcome == "proved" and "the formula where age == 1." in verdict.statement
    assert "success > 0, success <= 1" in verdict.statement and "price=0" in verdict.statement


@pytest.mark.parametrize(
    "printed",
    [
        f"{KADOTA}*(1 - success)/(1 - success)",
        f"{KADOTA}*(7*success - 3)/(7*success - 3)",
        f"{KADOTA} + 0/(age - 500)",
        f"{KADOTA} + 0*(1/price)",
        f"{KADOTA} + exp(log(-age)) + age",
        f"{KADOTA} + sqrt(age - 2)**2 - age + 2",
        f"{KADOTA} + 0*(1 - success)**(1 - age)",
        f"{KADOTA} + (0/(age - 3) if age > 2 else 0)",
        lambda age, success: age + success * age * (age - 1) / 2 + 0 / (7 * success - 3),
        sympy.Add(
            age + success * age * (age - 1) / 2,
            sympy.Mul(0, 1 / (7 * success - 3), evaluate=False),
            evaluate=False,
        ),
    ],
)
def test_a_formula_with_no_value_somewhere_is_not_equal(kadota, printed):
    verdict = equal(kadota, printed)

    assert verdict.status == "inconclusive" and "may have no value where" in verdict.reason


@pytest.mark.parametrize(
    "printed",
    [
        f"{KADOTA}*success*age/(success*age)",
        f"{KADOTA} + (0/(1 - success) if success < 1 else 0)",
        f"{KADOTA} + (0/(age - 2) if age > 2 else 0)",
        f"{KADOTA} + sqrt(age - 1)**2 - age + 1",
        f"{KADOTA} + 0*(1 - success)**(age - 1)",
        lambda age, success: success * age * (1 / success + (age - 1) / 2),
    ],
)
def test_a_division_that_is_safe_or_guarded_is_no_obstacle(kadota, printed):
    assert equal(kadota, printed).outcome == "proved"


@pytest.mark.parametrize(
    "printed",
    [
        lambda age, success: 0 if age == 500 else age + success * age * (age - 1) / 2,
        lambda age, success: age + success * age * (age - 1) / 2 if 7 * success - 3 else 0,
    ],
)
def test_a_function_that_branches_on_a_symbol_is_refused(kadota, printed):
    with pytest.raises(sm.InputError, match="branches on"):
        equal(kadota, printed)


def test_a_function_may_use_sympy_and_branch_on_a_fixed_value(kadota):
    def printed(age, success, weight):
        rest = sympy.Rational(1, 2) * success * sympy.sqrt(age) ** 2 * (age - 1)
        whole = age + rest + 0 * (sympy.Max(age, 1) + sympy.floor(age) + sympy.exp(age))
        own = sympy.Piecewise((1, sympy.Eq(age, 1)), (whole + 0 / (age - 1), age > 1), (age, True))
        return own if weight == 1 else 0

    assert equal(kadota, printed).outcome == "proved"


def test_a_threshold_in_closed_form_is_equal_to_its_own_text():
    found = formula(arms.linear, "threshold", [LOSSY, "price > 2"])

    assert equal(found, found.pieces[0].shown).outcome == "proved"


@pytest.mark.parametrize(
    "printed",
    [
        "log(age, 2, 3)",
        "abs(age, 2)",
        "age % 0",
        "min(age, sqrt(-1))",
        "(9**999)**999 + age",
        "((age + 1)**999 + 1)**999",
        "2**(10**9*age)",
    ],
)
def test_malformed_text_is_refused(kadota, printed):
    with pytest.raises(sm.InputError):
        equal(kadota, printed)


Colour = enum.Enum("Colour", "RED GREEN")


@pytest.mark.parametrize(
    "kinds",
    [
        (False, True),
        ("off", "100% on"),
        (None, "on"),
        (0.25, 0.7),
        (frozenset(), frozenset({1})),
        tuple(Colour),
        tuple(pitfalls.Channel),
    ],
)
def test_labels_of_every_kind_are_states(kinds):
    family, values = pitfalls.fading(lambda channel: channel == kinds[1], kinds), {"low": 0}
    found = formula(family, "index", values=values)

    solved = sm.whittle_indices(family(**values), check_caps=False)
    assert found and "did not confirm" not in str(found)
    for state in (pitfalls.Link(3, channel) for channel in kinds):
        assert found.at(state._asdict()) == pytest.approx(solved[state])
    with pytest.raises(sm.InputError, match="is for"):
        found.at(age=3, channel="other")


@pytest.mark.parametrize("arrival", [1, 5e8])
def test_rates_of_a_billion(arrival):
    @sm.family(caps={"jobs": "cap"})
    def queue(service=1e9, cap=30):
        def events(s, action):
            yield arrival, arms.Queue(min(s.jobs + 1, cap)), 0
            yield service, arms.Queue(max(s.jobs - 1, 0)), 0

        return sm.ContinuousTime(arms.Queue(0), ["serve"], events, lambda s, _: s.jobs)

    found = formula(queue, "gain")

    assert found and not found.notes and found.at() == Fraction(int(arrival), int(1e9 - arrival))


def test_two_threads_derive_at_once():
    def settled(printed):
        return equal(formula(arms.linear, "index", LOSSY), printed).status

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(settled, [KADOTA, "age"] * 2)) == ["holds", "fails"] * 2


def test_ctrl_c_is_not_swallowed(monkeypatch):
    monkeypatch.setattr(quantities, "policy_path", lambda *_: signal.raise_signal(signal.SIGINT))

    with pytest.raises(KeyboardInterrupt):
        formula(arms.linear, "index", LOSSY)


@pytest.mark.parametrize("step", ["trace", "second_opinion"])
def test_every_step_is_within_the_time_limit(monkeypatch, step):
    def endless(*_, **__):
        assert deadline.seconds_left() <= 30
        raise deadline.OutOfTime

    monkeypatch.setattr(derivation, step, endless)

    found = formula(arms.linear, "index", LOSSY, time_limit=30)

    assert found.verdict == "none" and "Raise the time limit" in str(found)
    assert equal(found, KADOTA).status == "inconclusive"


def test_equal_keeps_a_time_limit(kadota):
    with deadline.time_limited(-math.inf):
        assert "time ran out" in equal(kadota, KADOTA).reason


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{KADOTA}*(success or 1)", "must join comparisons"),
        (f"{KADOTA}*(age > 0 and (success or 1))", "must join comparisons"),
        ("(age + success + 1)**150", "over 10,000 terms"),
        (f"{KADOTA} if age < 5000 else 0", r"a number of at most \d+"),
    ],
)
def test_equal_refuses_what_it_would_misread_or_never_finish(kadota, text, words):
    with pytest.raises(sm.InputError, match=words):
        equal(kadota, text)


@pytest.mark.parametrize(
    ("power", "outcome"),
    [
        ("(success - 1000)**success", "inconclusive"),
        ("(success - 1000)**age", "proved"),
        ("(success + 1)**success", "proved"),
        ("(age > 1 or age < 5)", "proved"),
    ],
)
def test_a_power_that_need_not_be_whole_needs_a_base_that_is_not_negative(kadota, power, outcome):
    assert equal(kadota, f"{KADOTA} + {power} - {power}").outcome == outcome


def test_latex_tells_names_apart_throughout_and_says_what_is_fitted():
    def twins(p1=1.0, p_1=1.0):
        return sm.build(0, ["run"], lambda x, _: [(1, 0, p1)])

    found = formula(twins, "gain", ["p1 > 0", "p_1 > 1"])

    assert "p_{1}" not in found.latex() and "fitted" not in found.latex()
    assert "fitted, not proved" in replace(found, evidence="fitted").latex()


def two_speeds(service=1.0, price=3.0, cap=8):
    def events(x, action):
        return [(0.2, min(x + 1, cap), 0), (service * (1 + (action == "fast")), max(x - 1, 0), 0)]

    return sm.ContinuousTime(0, ["slow", "fast"], events, lambda x, u: x + price * (u == "fast"))


def test_a_tie_at_the_lowest_threshold_is_covered(monkeypatch):
    family = sm.family(caps={"state": "cap"})(two_speeds)

    assert formula(family, "gain", "price >= 0").at(price=0) == Fraction(1, 9)  # M/M/1, always fast
    optimal = quantities.Quantities._optimal
    monkeypatch.setattr(quantities.Quantities, "_optimal", lambda *given: [*optimal(*given)][1:])
    assert "withdrawn" in str(formula(family, "gain", "price >= 0"))


def test_the_scalar_kalman_index_fits_on_two_lines():
    @sm.family(caps={"age": "cap"})
    def sensor(a=1.2, q=1, P=1, success=0.8, cap=20):
        def variance(age):
            return a ** (2 * age) * P + q * (a ** (2 * age) - 1) / (a * a - 1)

        return arms.aged(variance, success, 0, cap)

    assume = ["a > 1", "q > 0", "P > 0", "0 < success <= 1", "a*a*(1 - success) < 1"]
    (piece,) = formula(sensor, "index", assume).pieces

    assert len(piece.shown) <= 160 and "(P*(a**2 - 1) + q)" in piece.shown
