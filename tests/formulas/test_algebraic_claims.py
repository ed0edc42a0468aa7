"""Claims that algebra proves: by their own check on symbols, or by a rising index."""

import math
from fractions import Fraction

import pytest

import structmdp as sm
from formulas import arms
from mdp_verify.formulas.quantities import Quantities
from structmdp.verify import Between, Claim, ForAll, Integers, OneOf

DOMAIN = {"p": Between(0.1, 0.9), "n": Integers(1, 10**6), "a": OneOf(0.1, 0.7)}


def outcome(check):
    return Claim("It is so.", domain=DOMAIN, check=check, algebraic=True, instances=5).run()


@pytest.mark.parametrize(
    "check",
    [
        lambda p, a: (1 - p * p) / (1 - p) + 3 * a == 1 + p + a + a + a,
        lambda p, n: n / p > n if n > 7 else None,
    ],
)
def test_an_identity_or_an_inequality_is_proved(check):
    assert outcome(check).outcome == "proved"


@pytest.mark.parametrize(
    "check",
    [
        lambda p: 1000 * p != 123,
        lambda n: n != 4321,
        lambda p: (1000 * p - 123) / (1000 * p - 123) == 1,
        lambda p: math.exp(p) > 1,
        lambda n: not isinstance(n, int) or n != 4321,
        lambda n: n != 4321 if type(n) is int else None,
        lambda p: 1000 * p != 123 or not isinstance(p, Fraction),
    ],
    ids=[
        "false at one real",
        "false at one whole number",
        "undefined at one",
        "not algebra",
        "asks for an int",
        "asks for the type",
        "asks for a fraction",
    ],
)
def test_what_holds_only_on_the_instances_is_not_proved(check):
    verdict = outcome(check)

    assert verdict.outcome.startswith("holds on") and "Not proved" in str(verdict)


@sm.family(caps={"age": "cap"})
def reversed_roles(success=0.7, cap=60):
    """The passive action is the one that resets the age, so the index falls."""

    def step(s, action):
        through = success * (action == "wait")
        yield through, arms.Age(1), s.age
        yield 1 - through, arms.Age(min(s.age + 1, cap)), s.age

    return sm.build(arms.Age(1), ["wait", "send"], step)


@pytest.mark.parametrize(("family", "rises"), [(arms.linear, True), (reversed_roles, False)])
def test_an_index_is_nondecreasing_only_if_that_was_derived(family, rises):
    theorem = ForAll(family, ["0 < success < 1"], formulas={"index": "nondecreasing"})
    domain = {"success": Between(0.1, 0.9)}
    verdict = Claim("It rises.", domain=domain, check=lambda: True, proofs=[theorem]).run()

    assert (verdict.outcome == "proved") == rises
    assert ("not shown to be nondecreasing" in str(verdict)) != rises


def test_the_second_opinion_withdraws_an_index_that_is_said_to_rise(monkeypatch):
    monkeypatch.setattr(Quantities, "rising", property(lambda _: True, lambda *given: None))

    assert "the index falls" in str(sm.verify.formula(reversed_roles, "index"))
