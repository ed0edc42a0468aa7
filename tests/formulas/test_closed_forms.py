"""Formulas from the literature are derived unaided; what is not shown is not called proved."""

from dataclasses import replace
from fractions import Fraction
from importlib import import_module

import pytest
import sympy

import structmdp as sm
from formulas import arms
from mdp_core.symbolic import signs
from mdp_core.symbolic.exponential_polynomials import LEVEL
from mdp_models.channel_aware.model import sensor
from mdp_models.correlated_sources.model import arm as correlated
from mdp_verify.claims.claim import with_corrections
from structmdp.verify import Between, Claim, ForAll, equal, formula

LOSSY = "0 < success <= 1"
KADOTA = "age + success*age*(age - 1)/2"
SENSOR = "models/examples/sensor.py:sensor"
age, success = sympy.symbols("age success")


@pytest.fixture(scope="module")
def kadota():
    return formula(arms.linear, "index", LOSSY)


def test_kadotas_index_is_one_short_piece(kadota):
    ((where, found, _),) = kadota.pieces

    assert kadota and "indexable" in str(kadota) and where == sympy.true
    assert sympy.expand(found - age - success * age * (age - 1) / 2) == 0
    assert sympy.count_ops(found) <= 5 and kadota.latex().startswith("\\frac{")


@pytest.mark.parametrize("cost", [{"b": 1}, {"a": 0, "c": 2}, {"a": 3, "b": 0.5, "c": 1}])
def test_a_polynomial_cost_has_tripathi_and_modianos_index(cost):
    own = {"a": 1, "b": 0, "c": 0} | cost
    found = formula(arms.polynomial, "index", [LOSSY, "a >= 0", "b >= 0", "c >= 0"])

    def f(age):
        return own["a"] * age + own["b"] * age**2 + own["c"] * age**3

    assert found and not found.gaps
    for h, p in ((1, 0.3), (2, 1), (7, 0.6)):
        later = sum(f(h + k) * (1 - p) ** (k - 1) for k in range(1, 400))
        printed = p * p * h * later - p * sum(map(f, range(1, h + 1)))
        assert found.at(own, age=h, success=p) == pytest.approx(printed)


def test_an_exponential_cost_has_its_index_only_where_the_cost_is_finite():
    found = formula(arms.exponential, "index", [LOSSY, "base > 1"])

    assert found and [p["where"] for p in found.to_dict()["pieces"]] == ["base*(1 - success) < 1"]
    assert found.at(age=2, base=2, success=0.75) == Fraction(9, 16) * 2 * 16 - Fraction(3, 4) * 6
    for success in (0.6, Fraction(2, 3)):
        with pytest.raises(sm.InputError, match="diverges"):
            found.at(age=2, base=3, success=success)


@pytest.mark.parametrize("of", ["index", "gain", "threshold", "threshold_cost"])
@pytest.mark.parametrize(
    ("family", "values", "discount"),
    [
        (arms.exponential, {"base": 3, "success": 0.6}, None),  # a gain of −9 solves its equations
        (arms.exponential, {"base": 3, "success": 0.6}, 0.9),
        (arms.speeds, {"arrival": 0.5, "slow": 0.1, "fast": 0.4}, None),
    ],
)
def test_an_infinite_cost_gets_no_formula(of, family, values, discount):
    found = formula(family, of, values=values, discount=discount)

    assert found.verdict == "none" and not found.pieces and "diverges" in str(found)


def test_a_discount_can_make_that_cost_finite():
    values = {"base": 3, "success": 0.6}
    found = formula(arms.exponential, "gain", values=values, discount=0.5)

    solved = sm.solve(arms.exponential(**values, cap=30), discount=0.5, check_caps=False)
    assert found and found.at() == pytest.approx(solved.value, rel=1e-5)


def test_values_that_outgrow_what_some_policy_pays_are_not_proved():
    """Always sending meets every optimality inequality, at a gain of 2. Never sending costs 1."""

    @sm.family(caps={"age": "cap"})
    def cheap_to_wait(success=0.5, cap=30):
        def step(s, action):
            sends = action == "send"
            cost = s.age if sends else 1
            yield success * sends, arms.Age(1), cost
            yield 1 - success * sends, arms.Age(min(s.age + 1, cap)), cost

        return sm.build(arms.Age(1), ["wait", "send"], step)

    assert "lets age grow for ever" in str(formula(cheap_to_wait, "gain"))
    assert not formula(cheap_to_wait, "index").pieces


@pytest.mark.parametrize(
    ("family", "assume", "words"),
    [
        (sm.builtin("routing"), [], "no bound"),
        (sm.builtin("gilbert-elliott"), [], "level by level"),
        (arms.deadline, ["late >= 1", "whole(late)"], "The model tests whether"),
        (arms.linear, ["cap >= 2"], "A symbol bounds the states"),
        (arms.ripening, ["growth > 0"], "level by level"),
    ],
)
def test_a_model_of_an_unknown_kind_is_told_so(family, assume, words):
    found = formula(family, "index", assume)

    assert found.verdict == "none" and words in str(found)


def test_a_cost_that_falls_and_then_rises_has_no_index_for_all_parameters():
    found = formula(arms.polynomial, "index", [LOSSY], values={"a": -30, "b": 1})

    assert not found.pieces or found.gaps
    with pytest.raises(sm.InputError, match="No piece"):
        found.at(age=1, success=1)


def test_a_negative_weight_is_split_off():
    found = formula(arms.linear, "index", [LOSSY, "weight"])

    assert found.at(age=3, success=1, weight=2) == 12
    with pytest.raises(sm.InputError, match="No piece"):
        found.at(age=3, success=1, weight=-2)


def test_an_inequality_that_is_only_confirmed_makes_the_formula_fitted(monkeypatch):
    proving = signs.ParameterRegion._irreducible
    monkeypatch.setattr(
        signs.ParameterRegion,
        "_irreducible",
        lambda self, poly, *more: LEVEL not in poly.generators and proving(self, poly, *more),
    )

    found = formula(arms.linear, "index", LOSSY)

    assert found.verdict == "fitted" and not found and "indexable" not in str(found)
    assert found.at(age=3, success=1) == 6 and "Not proved" in str(found)
    assert equal(found, KADOTA).status == "inconclusive"


def test_what_is_left_at_the_time_limit_is_a_gap():
    assert "time ran out" in str(formula(arms.linear, "index", LOSSY, time_limit=1e-9))


@pytest.mark.parametrize(
    "printed",
    [
        KADOTA,
        age * (success * age + 2 - success) / 2,
        lambda age, success: age + 0.5 * success * age * (age - 1),
        f"1 if age == 1 else {KADOTA}",
        f"age*(age + 1)/2 if success == 1 else weight*({KADOTA})",
    ],
)
def test_a_right_formula_is_proved_however_it_is_given(kadota, printed):
    assert equal(kadota, printed).outcome == "proved"


@pytest.mark.parametrize(
    ("printed", "agree"),
    [
        ("age*(age + 1)/2", "age == 1; or success == 1"),
        (f"{KADOTA} + 1", "agree nowhere"),
        (f"{KADOTA} + (age == 40)", "age >= 41"),
        (f"{KADOTA} + (success > 0.999)", "success < 999/1000"),
        ("sqrt(age)", "The right formula is age*("),
    ],
)
def test_a_wrong_formula_is_refuted_with_the_right_one(kadota, printed, agree):
    verdict = equal(kadota, printed)

    assert verdict.fails and verdict.evidence == "exact" and "right formula" in str(verdict)
    assert all(words in str(verdict) for words in agree.split("; or "))


@pytest.mark.parametrize(
    "printed", [f"min({KADOTA}, 10**9)", f"({KADOTA})*(age**2 - 4)/((age - 2)*(age + 2))", "1/0"]
)
def test_a_formula_that_agrees_only_where_it_was_tried_is_not_proved(kadota, printed):
    assert not equal(kadota, printed).holds


def test_a_gain_that_is_right_only_at_low_prices_is_refuted():
    verdict = equal(formula(arms.linear, "gain", [LOSSY, "price >= 0"]), "1/success + price")

    assert verdict.fails and verdict.counterexample.parameters["price"] > 1
    assert "agree where price <= 1" in str(verdict)


def test_a_formula_with_gaps_settles_nothing_in_them():
    found = formula(arms.exponential, "index", ["0 < success < 1"])
    printed = "success**2*age*2**(age + 1)/(2*success - 1) - 2*success*(2**age - 1)"
    finite = formula(arms.exponential, "index", ["0.5 < success < 1"])

    assert equal(found, printed).status == "inconclusive" and equal(finite, printed)


def test_dedhia_and_moharirs_printed_index_is_right_only_on_a_sure_channel():
    found = formula(sensor, "index", ["0 < p <= 1", "weight > 0"])

    verdict = equal(found, "weight*(age + 1)*(age + 2)/(2*(2 - p))")

    assert verdict.fails and verdict.notes == (
        "The right formula is weight*(age + 1)*(age + 2)/2.",
        "The two agree only where p == 1.",
    )
    assert verdict.counterexample.parameters["p"] == Fraction(1, 2)


def test_an_index_that_divides_by_a_parameter_is_derived_on_each_side():
    found = formula(correlated, "index", ["0 < success <= 1", "0 <= residual <= 1"])

    assert found and not found.gaps
    values = [found.at(slots=k, success=[0.5], residual=a) for k, a in ((1, 0.5), (3, 1), (2, 0))]
    assert values == [Fraction(1, 3), Fraction(9, 2), 0]


@pytest.mark.parametrize(
    ("folder", "count"),
    [("channel_aware", 11), ("correlated_sources", 6), ("costly_channels", 8), ("classics", 1)],
)
def test_the_papers_corrected_formulas_read_proved(folder, count):
    every = with_corrections(import_module(f"mdp_models.{folder}.claims").CLAIMS)
    claims = [claim for claim in every if claim.proofs and claim.proofs[0].formulas]

    outcomes = [replace(c, check=lambda **_: True).run(instances=1).outcome for c in claims]

    assert outcomes == ["proved"] * count


@pytest.mark.parametrize(
    ("low", "printed", "words"), [(0, KADOTA, "does not ensure"), (0.1, "age", "Not proved: fails")]
)
def test_a_claim_is_not_proved_by_a_formula_that_is_wrong_or_too_narrow(low, printed, words):
    proofs = [ForAll(arms.linear, [LOSSY], formulas={"index": printed})]
    claim = Claim("It is.", domain={"success": Between(low, 1)}, check=lambda: True, proofs=proofs)

    verdict = claim.run(instances=1)

    assert verdict.evidence != "proved" and words in str(verdict)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"of": "bias"}, "no formula of 'bias'"),
        ({"discount": 1}, "discount is 1"),
        ({"discount": "age"}, "cannot name"),
        ({"active": "sned"}, "no action 'sned'"),
        ({"assume": "sucess > 0"}, "not a parameter"),
        ({"family": sm.builtin("channel-aware")}, "Take one arm"),
        ({"family": sm.builtin("admission"), "discount": 0.9}, "continuous time"),
    ],
)
def test_a_bad_request_is_refused(options, words):
    with pytest.raises(sm.InputError, match=words):
        formula(**{"family": arms.linear, "of": "index"} | options)


@pytest.mark.parametrize("printed", ["__import__('os').getcwd()", "agee", "9**9**9", "age > 1"])
def test_printed_text_is_parsed_and_not_run(kadota, printed):
    with pytest.raises(sm.InputError):
        equal(kadota, printed)


def test_the_command_gives_python_expressions(cli):
    run = cli("formula", SENSOR, "--of", "gain", "--assume", LOSSY, "price >= 0", "--json")

    assert run.exit_code == 0 and run.json["verdict"] == "proved"
    for price in (0.5, 3, 170):
        names = {"__builtins__": {}, "success": 0.7, "price": price}
        (piece,) = [piece for piece in run.json["pieces"] if eval(piece["where"], names)]
        solved = sm.solve(arms.linear(price=price), check_caps=False)
        assert eval(piece["formula"], names) == pytest.approx(solved.gain)


def test_the_command_takes_an_arm_and_says_when_there_is_no_formula(cli):
    arm = cli("formula", "channel-aware", "--arm", 2, "--assume", "weights > 0", "--latex")
    none = cli("formula", "routing", "--of", "gain", "--json")

    assert arm.exit_code == 0 and arm.stdout.startswith("\\frac{\\textit{weights}_{2}")
    assert (none.exit_code, none.json["verdict"], none.json["pieces"]) == (1, "none", [])
    assert cli("formula", "models/examples/machine.csv").exit_code == 2
