"""A claim reads "proved" only where a certificate covers its model, caps, domain and criterion."""

import gzip
from dataclasses import dataclass, field, replace
from importlib import import_module

import numpy as np
import pytest

import structmdp as sm
from mdp_verify.claims import theorem_coverage
from proofs.families import SENSOR, sensor
from structmdp.verify import Between, Claim, ForAll, Integers, Lists, OneOf

DOMAIN = {"success": Between(0.1, 1), "price": Between(0, 9), "cap": Integers(2, 9)}
UNSURE = ["0 <= success <= 1", "price >= 0"]


def run(domain=DOMAIN, assume=SENSOR, stated="threshold(send)", **options):
    def check(**parameters):
        return sm.verify.threshold(sensor(**parameters), "send", truncation=False)

    proofs = [ForAll(sensor, assume, [stated], **options)]
    return Claim("A threshold.", domain=domain, check=check, proofs=proofs, instances=2).run()


def test_a_covered_claim_is_proved_and_says_for_what():
    verdict = run()

    assert verdict.holds and verdict.outcome == "proved"
    assert "all whole cap with 0 < success <= 1" in str(verdict)
    assert run(DOMAIN | {"price": Integers(1, 2)}, SENSOR[:1]).outcome == "proved"
    assert run({"price": Between(0, 9)}, uncapped=True).outcome == "proved"


def test_a_claim_about_a_system_needs_each_arm_covered_in_any_system():
    def outcome(stated, least):
        def each(successes):
            return [{"success": own} for own in (0.5, *successes)]

        domain = {"successes": Lists(Between(least, 1), Integers(1, 2))}
        proofs = [ForAll(sensor, SENSOR, [stated], each=each)]
        return Claim("It is.", domain=domain, check=lambda: True, proofs=proofs).run().outcome

    assert outcome("monotone_value", 0.1) == "proved"
    assert "proved" not in (outcome("monotone_value", 0), outcome("threshold(send)", 0.1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"domain": DOMAIN | {"success": Between(0, 1)}}, "does not ensure that success > 0"),
        ({"domain": DOMAIN | {"price": OneOf(1, -1)}}, "does not ensure that price >= 0"),
        ({"assume": [*SENSOR, "price <= 5*success + 8"]}, "does not ensure"),
        ({"assume": [*SENSOR, "whole(price)"]}, "about whole price"),
        ({"assume": SENSOR[:1]}, "leave fixed"),
        ({"stated": "convex_value"}, "Not proved: fails"),
        (
            {"domain": {"price": Between(0, 9)}, "assume": UNSURE, "uncapped": True},
            "if also success > 0",
        ),
        ({"uncapped": True, "discounted": True}, "gives cap a value"),
    ],
)
def test_a_claim_that_is_not_covered_holds_on_its_instances(change, words):
    verdict = run(**change)

    assert verdict.outcome.startswith("holds on 2 instances") and words in str(verdict)


def test_a_certificate_is_stored_and_a_damaged_one_is_not_believed(tmp_path, monkeypatch):
    run(stored=tmp_path)
    (path,) = tmp_path.iterdir()
    monkeypatch.setattr(theorem_coverage, "Prover", None)
    assert run(stored=tmp_path).outcome == "proved"

    text = gzip.decompress(path.read_bytes()).replace(b'[["1 - success"]]', b'[["success"]]')
    path.write_bytes(gzip.compress(text))

    with pytest.raises(TypeError, match="not callable"):  # it would search again
        run(stored=tmp_path)


@pytest.mark.parametrize(
    ("folder", "proved"),
    [
        (
            "channel_aware",
            [f"Lemma {k}" for k in (1, 2, 3, "3, conditions", 4, 6, 7, 8, "8, conditions", 9)],
        ),
        ("costly_channels", ["Lemma 1"]),
        ("heterogeneous_channels", ["Lemma 4.2 (1)", "Lemma 4.2 (2)"]),
        (
            "packet_sizes",
            [
                "Lemma 2",
                "Theorem 1",
                "Lemma 4",
                "Lemma 5",
                "Theorem 3",
                "Appendix A, value",
                "Appendix A, threshold",
            ],
        ),
        (
            "classics",
            [
                "control limit",
                "admission threshold",
                "monotone rate",
                "switching curve",
                "switching curve",
                "cμ rule",
                "slow-server threshold",
                "age threshold",
            ],
        ),
    ],
)
def test_the_built_in_claims_are_proved_from_stored_certificates(folder, proved, monkeypatch):
    monkeypatch.setattr(theorem_coverage, "Prover", None)
    monkeypatch.setattr(theorem_coverage, "SystemProver", None)
    claims = [c for c in import_module(f"mdp_models.{folder}.claims").CLAIMS if c.proofs]
    claims = [c for c in claims if not c.proofs[0].formulas]

    verdicts = {c: replace(c, check=lambda **_: True).run(instances=1) for c in claims}

    assert [c.name for c, verdict in verdicts.items() if verdict.outcome == "proved"] == proved
    assert not any("Not proved" in str(verdict) for verdict in verdicts.values())


@dataclass
class Weight:
    size: int = field(repr=False)

    def __getitem__(self, _):
        return self.size


@sm.family(caps={"state": "cap"})
def weighted(weights=None, cap=9):
    def step(age, action):
        yield 1, 1 if action == "send" else min(age + 1, cap), weights[1] * age

    return sm.build(1, ["wait", "send"], step)


@pytest.mark.parametrize(
    ("rising", "other"),
    [(Weight(1), Weight(-1)), (np.array([1, 1, 1]), np.array([1, -1, 1]))],
    ids=["objects", "arrays"],
)
def test_values_that_print_alike_do_not_share_a_proof(rising, other):
    def outcome(*weights, **shown):
        proofs, domain = [ForAll(weighted, [], **shown)], {"weights": OneOf(*weights)}
        return Claim("So.", domain=domain, check=lambda: True, proofs=proofs).run().outcome

    index = {"index": f"({rising[1]})*state*(state + 1)/2"}
    with np.printoptions(threshold=2, edgeitems=1):  # as a long array is printed
        assert outcome(rising, properties=["monotone_value"]) == "proved"
        assert outcome(rising, other, properties=["monotone_value"]) != "proved"
        assert outcome(rising, formulas=index) == "proved"
        assert outcome(other, formulas=index) != "proved"
