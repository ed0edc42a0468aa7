"""With each direct safeguard switched off in turn, the second opinion withholds the theorem."""

import copy
import re
from dataclasses import replace
from importlib import import_module

import pytest

import structmdp as sm
from mdp_core.symbolic import layout, symbols
from mdp_verify.proofs import certification, checker, conjectures, goals, prover, statements
from mdp_verify.properties.catalogue import PROVABLE
from proofs import pitfalls
from proofs.families import BUFFER, SENSOR, buffer, sensor
from proofs.pitfalls import FADING, LOSS, WARM
from structmdp.verify import Between, Claim, ForAll, prove, recheck

tracing = import_module("mdp_core.symbolic.trace")
BUG = "cross-check disagrees.*bug in structmdp"


def no_audit(patch):
    patch.setattr(tracing, "audit", lambda *_: None)


def no_enum_members(patch):
    no_audit(patch)
    patch.setattr(layout.Layout, "_value", lambda self, name, x: x)


def symbols_as_cache_keys(patch):
    no_audit(patch)
    patch.setattr(symbols.Symbol, "__hash__", lambda self: hash(symbols._pinned(self.poly, "")))


def no_witness(patch):
    patch.setattr(checker.Checker, "witnesses", lambda self, theorem: [checker.Witness({}, [])])


def region_at_every_point(patch):
    no_witness(patch)
    region, own_goals = goals._region, checker.Checker.goals

    def everywhere(self, stated, theorem):
        return (
            replace(own, where=stated["where"], at=()) for own in own_goals(self, stated, theorem)
        )

    patch.setattr(checker.Checker, "goals", everywhere)
    patch.setattr(goals, "_region", lambda t, own, at: region(t, replace(own, inequality=None), at))


def not_separately(patch):
    patch.setattr(statements.Words, "each", lambda self, names: statements.listed(names))


def no_brackets(patch):
    printed = statements.Words.conditions
    patch.setattr(
        statements.Words, "conditions", lambda *given: re.sub("[()]", "", printed(*given))
    )


def sign_of_rewards_lost(patch):
    printed = statements.Words.inequality

    def as_costs(words, *given):
        return printed(statements.Words(words.model | {"rewards": False}), *given)

    patch.setattr(statements.Words, "inequality", as_costs)


def whole_printed_as_real(patch):
    printed = statements.Words.quantifier
    patch.setattr(statements.Words, "quantifier", lambda w: printed(w).replace("whole", "real"))


def reversed_when_read(patch):
    read = conjectures.read_inequality
    patch.setattr(
        conjectures, "read_inequality", lambda t, text, r: read(t, text.replace("<=", ">="), r)
    )


def odd_between(n=1):
    return sm.build(0, ["run"], lambda x, _: [(1, 1, -x if 0 < n < 1 else x)])


EITHER = ["holding <= 1 or holding >= 5", "holding >= 0"]
FALSE = [
    (no_enum_members, pitfalls.fading, FADING, "threshold(send, channel, decreasing)"),
    (no_enum_members, pitfalls.fading, FADING, "monotone_value(channel)"),
    (no_audit, pitfalls.house, ["0 < p < 1", "fee >= 0"], "V(1) <= V(0) + 10"),
    (no_audit, pitfalls.rounded, [], "dominated(skip) where state <= 6"),
    (symbols_as_cache_keys, pitfalls.cached, [], "dominated(skip) where state >= -2"),
    (no_witness, pitfalls.pool, LOSS, "threshold(admit, busy)"),
    (no_witness, pitfalls.pool, LOSS, "convex_value(busy)"),
    (no_witness, sensor, SENSOR, "V(age) <= V(0) - 1000"),
    (no_witness, sensor, SENSOR, "monotone_value(age, decreasing) where age == 3"),
    (region_at_every_point, sensor, SENSOR, "V(age) <= V(1) + price where age >= 2"),
    (region_at_every_point, pitfalls.warm, WARM, "V(age) >= V(age - 1) where age >= 2"),
    (not_separately, pitfalls.product, ["0 <= p <= 1"], "convex_value(x, y)"),
    (no_brackets, pitfalls.queue, EITHER, "monotone_value"),
    (sign_of_rewards_lost, pitfalls.seats, ["fare >= 0"], "V(state + 1) >= V(state)"),
    (whole_printed_as_real, odd_between, ["whole(n)", "0 <= n <= 1"], "monotone_value"),
    (reversed_when_read, sensor, SENSOR, "V(age + 1) <= V(age)"),
]  # fmt: skip


@pytest.mark.parametrize(("fault", "family", "assume", "stated"), FALSE)
def test_a_false_theorem_is_withheld_by_the_second_opinion_alone(
    fault, family, assume, stated, monkeypatch
):
    pitfalls._penalty.cache_clear()
    fault(monkeypatch)

    proofs = prove(family, assume, stated)

    assert not proofs and proofs.certificate is None
    assert proofs[0].verdict == "vacuous" or re.search(BUG, proofs[0].reason)
    monkeypatch.setattr(certification.SecondOpinion, "__init__", lambda *_: None)
    monkeypatch.setattr(certification.SecondOpinion, "confirm", lambda *_: None)
    assert prove(family, assume, stated)  # so nothing else withheld it
    pitfalls._penalty.cache_clear()


@pytest.mark.parametrize("family", [pitfalls.queue, None])
def test_a_hidden_assumption_is_found_by_each_witness(family, monkeypatch):
    forged = prove(pitfalls.queue, "holding >= 0", "monotone_value(jobs)").certificate
    assumed = forged["model"]["assumptions"]
    assumed[assumed.index("holding >= 0")] = "holding + Lambda >= Lambda"

    with pytest.raises(checker.Invalid, match="hides an assumption"):
        recheck(forged, family)
    monkeypatch.setattr(checker.Checker, "check_rate", lambda self, name: None)
    with pytest.raises(checker.Invalid, match=BUG):
        recheck(forged, family)


def test_a_claim_is_not_proved_by_a_wrong_trace(monkeypatch, tmp_path):
    no_enum_members(monkeypatch)
    stated = ["monotone_value(channel)"]
    with monkeypatch.context() as patch:  # store the false theorem's certificate
        patch.setattr(certification.SecondOpinion, "confirm", lambda *_: None)
        false = ForAll(pitfalls.fading, FADING, stated, stored=tmp_path)
        claim = Claim(
            "No.", domain={"price": Between(0, 1)}, check=lambda price: True, proofs=[false]
        )
        assert claim.run(instances=1).outcome == "proved"

    verdict = replace(claim, proofs=[replace(false)]).run(instances=1)

    assert verdict.outcome != "proved" and re.search(BUG, str(verdict))


def three(low=0.3, high=0.8, price=1.0):
    """Sends slowly at ages 2 and 3 and at 6, and fast between: no property of the policy holds."""

    def step(age, action):
        wanted = {1: "wait", 2: "slow", 3: "slow", 4: "fast", 5: "fast", 6: "slow"}[age]
        return [(1, age % 6 + 1, price * (action != wanted) + (age % 2) * age)]

    return sm.build(1, ["wait", "slow", "fast"], step)


def checkerboard(price=1.0):
    def step(s, action):
        moves = [pitfalls.Plane(min(s.x + 1, 3), s.y), pitfalls.Plane(s.x, min(s.y + 1, 3))]
        return [(0.5, to, price * ((s.x + s.y) % 2)) for to in moves]

    return sm.build(pitfalls.Plane(0, 0), ["run"], step)


@pytest.mark.parametrize(
    ("family", "stated"),
    [
        *((three, k.name + "(slow)" * k.names_action) for k in PROVABLE if k.about != "value"),
        (three, "threshold(fast, decreasing)"),
        *((checkerboard, f"{k.name}(x, y)") for k in PROVABLE if k.about == "value"),
        *(
            (checkerboard, f"{k.name}(x, y, negated)")
            for k in PROVABLE
            if k.directed and k.variables > 1
        ),
    ],
)
def test_each_kind_of_property_is_refuted_if_the_checker_accepts_anything(
    family, stated, monkeypatch
):
    monkeypatch.setattr(checker.Checker, "check_theorem", lambda self, theorem: None)
    monkeypatch.setattr(prover, "counterexample", lambda instance, goal: None)
    monkeypatch.setattr(prover, "failures", lambda instance, goal: iter(()))
    monkeypatch.setattr(prover.Houdini, "establish", lambda self, goals, pool: [])

    (proof,) = prove(family, "price > 0", stated)

    assert re.search("cross-check disagrees.*it fails at", proof.reason)


def test_a_sentence_that_cannot_be_read_back_is_no_theorem(monkeypatch):
    monkeypatch.setattr(statements.Words, "_shape", lambda self, stated: "all is well")

    assert "cannot be read" in prove(sensor, SENSOR, "threshold(send)")[0].reason


def test_with_no_model_it_runs_the_certificates_own_equations(monkeypatch):
    certificate = prove(buffer, BUFFER, "convex_value").certificate
    assert recheck(certificate)
    monkeypatch.setattr(checker.Checker, "check_theorem", lambda self, theorem: None)
    forged = copy.deepcopy(certificate)
    forged["theorems"][0]["property"]["name"] = "concave_value"

    with pytest.raises(checker.Invalid, match=BUG):
        recheck(forged)
