"""The catalogue is shared by checks and proofs, and a slip in it cannot become a theorem."""

import pytest

import structmdp as sm
from mdp_verify.properties import catalogue
from structmdp.verify import Verdict, all_of, prove


@sm.family(caps={"state": "cap"})
def squares(cap=9):
    """The state rises and costs its square, so the value is convex and not concave."""
    return sm.build(0, ["on"], lambda x, a: [(1, min(x + 1, cap), x * x)])


def test_each_name_is_that_of_its_public_check():
    assert all(kind.check is getattr(sm.verify, name) for name, kind in catalogue.BY_NAME.items())


def test_a_proof_and_a_counterexample_each_have_their_evidence():
    proofs = prove(squares, (), ["convex_value", "concave_value"])

    assert [(p.verdict, p.evidence) for p in proofs] == [("proved", "proved"), ("fails", "exact")]


def test_a_wrong_stencil_is_refused_by_the_checker(monkeypatch):
    monkeypatch.setattr(catalogue.CONCAVE_VALUE, "sign", 1)

    (proof,) = prove(squares, (), "concave_value")

    assert not proof and "checker refused" in proof.reason


def test_a_wrong_sentence_is_withdrawn_by_the_second_opinion(monkeypatch):
    monkeypatch.setattr(catalogue.CONVEX_VALUE, "sentence", "{value} is concave in {along}")

    (proof,) = prove(squares, (), "convex_value")

    assert not proof and "cross-check disagrees" in proof.reason


@pytest.mark.parametrize(
    ("stronger", "weaker"),
    [
        ("proved", "exact"),
        ("exact", "bounded"),
        ("bounded", "estimated"),
        ("estimated", "within"),
        ("within", None),
    ],
)
def test_a_conjunction_has_the_weaker_evidence(stronger, weaker):
    verdicts = [Verdict("holds", "So.", evidence) for evidence in (stronger, weaker)]

    assert all_of(verdicts).evidence == all_of(verdicts[::-1]).evidence == weaker
