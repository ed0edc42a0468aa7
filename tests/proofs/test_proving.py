"""Known theorems are proved, false ones are refuted, and the rest say where they are stuck."""

import re
import subprocess
import sys
from enum import Enum
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_models.channel_aware.model import sensor as channel_sensor
from mdp_models.costly_channels.model import arm
from mdp_verify.proofs import prover
from proofs.families import BUFFER, SENSOR, Age, action_values, buffer, sensor
from structmdp.verify import prove

EXAMPLE = f"{Path(__file__).parents[2]}/models/examples/sensor.py:sensor"
RATES = ["arrival > 0", "service > 0"]


@pytest.mark.parametrize(
    ("name", "assume", "stated"),
    [
        ("replacement", ["wearing", "running >= 0", "price"], "threshold(replace, wear)"),
        ("admission", [*RATES, "reward", "holding >= 0"], "threshold(reject, jobs)"),
        ("service-rate", ["arrival", "nondecreasing(rates)", "effort"], "monotone_policy(jobs)"),
        ("routing", RATES, "threshold(second, first)"),
        ("tandem", [*RATES, "holding >= 0"], "threshold(serve, second, decreasing)"),
        ("energy-harvesting", ["harvest", "success", "capacity"], "threshold(send, age)"),
        (
            "c-mu",
            [*RATES, "holding >= 0", "holding[0]*service[0] >= holding[1]*service[1]"],
            "dominated(second) where first >= 1",
        ),
    ],
)
def test_the_classic_theorems_are_proved(name, assume, stated):
    assert prove(sm.builtin(name), assume, stated)


def test_a_cost_may_be_any_function_of_a_known_shape():
    proofs = prove(arm, ["nondecreasing(holding)", "success", "price", "S"], "threshold(send)")

    assert proofs and "every nondecreasing function holding" in proofs.scope
    assert "Blackwell" in proofs.criteria and "Sennott" not in proofs.criteria
    assert prove(buffer, BUFFER, ["threshold(reject)", "convex_value"])
    assert not prove(buffer, [BUFFER[0], "nondecreasing(holding)"], "convex_value")


def test_the_statement_says_what_is_assumed_for_each_criterion():
    def weighted(weight=1.0):
        return sm.build(0, ["stop"], lambda x, _: [(1, x + 1, weight * x)])

    falling = prove(weighted, "weight", "convex_value")  # for some weights only
    timed = prove(sm.builtin("admission"), RATES, "concave_value(jobs)")

    assert "every horizon" in falling.criteria and "only where Sennott's" in falling.criteria
    assert "assuming that the costs are bounded below" in falling.criteria
    assert "horizon" not in timed.criteria and "bounded" not in timed.criteria


def test_exponential_costs_and_every_kind_of_property():
    def ladder(low=0.3, high=0.8, cheap=3, dear=4, base=1.5):
        def step(s, action):
            p, paid = {"wait": (0, 0), "slow": (low, cheap), "fast": (high, dear)}[action]
            cost = base**s.age + paid
            return [(p, Age(1), cost), (1 - p, Age(min(s.age + 1, 30)), cost)]

        return sm.build(Age(1), ["wait", "slow", "fast"], step)

    assume = ["0 < low <= high <= 1", "dear >= 0", "cheap*high >= dear*low", "base >= 1"]
    stated = [
        "dominated(slow)",
        "interval(slow)",
        "multi_threshold",
        "persists(fast)",
        "submodular",
    ]

    assert prove(ladder, assume, [*stated, "V(age + 2) >= V(age)"])


def test_a_hazard_that_rises_needs_a_bound_against_the_new_machine():
    Act = Enum("Act", "KEEP REPLACE")

    def ageing(hazard=lambda age: 1 - 0.9**age, planned=1, failure=5):
        def step(s, action):
            if action is Act.REPLACE:
                return [(1, Age(0), planned)]
            return [(hazard(s.age), Age(0), failure), (1 - hazard(s.age), Age(s.age + 1), 0)]

        return sm.build(Age(0), list(Act), step)

    assume = ["probability(hazard)", "nondecreasing(hazard)", "0 <= planned <= failure"]
    proofs = prove(ageing, assume, ["threshold(REPLACE)", "V(age) <= V(0) + failure"])

    assert proofs and any("V(0) +" in lemma for lemma in proofs.lemmas)
    assert prove(ageing, assume, "V(age) <= V(0) + planned/2")[0].verdict == "fails"


def test_a_coupled_system_and_one_arm_with_a_charge():
    two = {"weights": [1, 2], "on_probability": [0.3, 0.6]}
    system = sm.builtin("channel-aware")

    assert prove(system, ["weights", "on_probability"], "monotone_value(age_0, age_1)", values=two)
    assert prove(system, ["on_probability", "charge"], "threshold(send, age)", arm=2)
    assert prove(channel_sensor(csi=True), ["weight", "p", "charge"], "threshold(send, age)")


def test_a_users_lemma_is_proved_and_used_or_else_left_out(monkeypatch):
    class Seats(NamedTuple):
        left: int

    def flight(p=0.3, q=0.4, high=5, low=2, size=10):
        def step(s, action):
            yield p, Seats(max(s.left - 1, 0)), high * (s.left > 0)
            yield q, Seats(s.left - (action == "sell")), low * (action == "sell")
            yield 1 - p - q, s, 0

        offered = lambda s: ["keep", "sell"] if s.left else ["keep"]  # noqa: E731
        return sm.build(Seats(size), offered, step, rewards=True)

    assume, stated = ["p > 0, q > 0, p + q <= 1, 0 <= low <= high, size >= 1"], "threshold(sell)"
    assert prove(flight, assume, stated)

    monkeypatch.setattr(prover.Candidates, "_scaled", lambda self: iter(()))
    unaided = prove(flight, assume, stated, lemmas="V(left + 1) - V(left) <= low")
    aided = prove(flight, assume, stated, lemmas="V(left + 1) - V(left) <= high")

    assert unaided[0].verdict == "unproved" and "fails on a solved instance" in str(unaided)
    assert aided and "V(left) + high >= V(left + 1)" in aided.lemmas


def test_a_counterexample_is_exact_at_its_horizon_and_has_no_cap():
    (proof,) = prove(sensor, SENSOR, "convex_value(age)")
    found = proof.counterexample
    success, price = found.parameters.values()

    def step(age, action):
        sent = action == "send"
        return [
            (success * sent, 1, age + price * sent),
            (1 - success * sent, age + 1, age + price * sent),
        ]

    q = action_values(lambda age: ["wait", "send"], step)
    steps = int(re.search(r"horizon (\d+)", found.description)[1])
    a, b, c = (min(q(age, steps).values()) for (age,) in dict.fromkeys(found.states))
    assert proof.verdict == "fails" and a + c < 2 * b and f"= {b};" in found.description


def test_in_continuous_time_a_counterexample_holds_at_its_discount_rate():
    (proof,) = prove(buffer, BUFFER, "threshold(admit)")
    found = proof.counterexample
    rate = Fraction(re.search(r"discount rate ([\d/]+)", found.description)[1])

    model, discount = buffer(**found.parameters).discounted(rate)
    policy = sm.solve(model, discount=float(discount)).policy
    assert [policy[state] for state in found.states] == ["admit", "reject"]


def test_what_runs_out_of_time_is_unproved():
    (proof,) = prove(sm.builtin("routing"), RATES, "threshold(second, first)", time_limit=1e-6)

    assert proof.verdict == "unproved" and "time limit" in proof.reason


def test_with_no_property_it_tries_what_check_finds_and_what_only_a_cap_spoils():
    proofs = prove(sm.builtin("service-rate"), "arrival > 0", values={"cap": 12})

    assert {"monotone_policy(jobs, order=[0, 1, 2])", "convex_value(jobs)"} <= {
        proof.property for proof in proofs if proof
    }


def test_the_command_gives_a_verdict_for_each_property(cli):
    named = ["--property", "threshold(send, age)", "--property", "threshold(wait, age)"]

    run = cli("prove", EXAMPLE, "--assume", *SENSOR, *named, "--json")

    assert run.exit_code == 1
    assert [(own["property"], own["verdict"]) for own in run.json] == [
        ("threshold(send, age)", "proved"),
        ("threshold(wait, age)", "fails"),
    ]
    assert cli("prove", EXAMPLE, "--assume", *SENSOR, *named[:2]).exit_code == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["inventory", "--assume", "demand > 0"], "inventory.py, line"),
        ([EXAMPLE, "--property", "threshold(sned, age)"], "no action 'sned'"),
        ([EXAMPLE, "--property", "threshold(send, aeg)"], "no state variable 'aeg'"),
        ([EXAMPLE, "--property", "indexable"], "not a property"),
        ([EXAMPLE, "--property", "V(2*age) >= V(1)"], "a variable plus a whole number"),
        ([EXAMPLE, "--where", "age != 3"], "linear inequalities"),
        ([EXAMPLE, "--lemma", "threshold(send)"], "about the value"),
        ([EXAMPLE, "--out", "proof.pdf"], "use .json"),
        ([EXAMPLE, "--arm", "1"], "no arm 1"),
    ],
)
def test_bad_input_exits_2(cli, arguments, words):
    run = cli("prove", *arguments)

    assert run.exit_code == 2 and words in run.stderr


def test_z3_and_sympy_are_imported_only_when_proving():
    code = "import sys, structmdp as sm; sm.verify.prove; print({'z3', 'sympy'} & set(sys.modules))"

    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
