"""Written proofs, counterexamples and refusals say what is so, in the user's own names."""

import json
import re
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.typesetting import INDEX, Typesetter
from proofs.families import SENSOR, Age, sensor, sensor_with
from structmdp.verify import prove, recheck


def written(proofs, folder):
    proofs.save(folder / "proof.md")
    return (folder / "proof.md").read_text().replace(r"\textit{age}", "y")


def costing(cost):
    @sm.family(caps={"age": "cap"})
    def family(t=2, price=3, cap=20):
        def step(s, action):
            age = 1 if action == "send" else min(s.age + 1, cap)
            return [(1, Age(age), cost(t, s.age) + price * (action == "send"))]

        return sm.build(Age(1), ["wait", "send"], step)

    return family


@pytest.mark.parametrize(
    ("cost", "text"),
    [
        (lambda t, age: t**age, "= {t}^{y} +"),
        (lambda t, age: age**t, "= {y}^{t} +"),
        (lambda t, age: 3 * 2**age, r"= 3 \cdot {2}^{y} +"),
    ],
)
def test_a_power_is_written_as_it_is(cost, text, tmp_path):
    assert text in written(
        prove(costing(cost), ["t >= 1", "price >= 0"], "threshold(send)"), tmp_path
    )


def test_no_parameter_is_written_as_one_of_the_proofs_own_symbols(tmp_path):
    @sm.family(caps={"age": "cap"})
    def clashing(V=1, W=1, a=0.5, x=1, k=1, j=1, i=1, m=1, n=1, cap=9):
        def step(s, action):
            p, reward = a * (action == "send"), W * (action == "wait") - V * s.age
            return [(p, Age(1), reward), (1 - p, Age(min(s.age + 1, cap)), reward)]

        return sm.build(Age(1), ["wait", "send"], step, rewards=True)

    proofs = prove(clashing, ["V >= 0", "W >= 0", "0 < a <= 1", *"xkjimn"], "threshold(send)")
    text = written(proofs, tmp_path)

    assert r"{\texttt{V}} \ge 0" in text and r"{\texttt{W}} \ge 0" in text
    assert r"$TV(s) = \min_u Q(s; u)$" in text
    assert Typesetter(proofs.certificate["model"]).tex(f"{INDEX} + n") == "l + n"


def test_a_written_proof_explains_its_terms(tmp_path):
    text = written(prove(sensor, ["price <= 0", SENSOR[0]], "dominated(wait)"), tmp_path)

    assert "$V$ is the least expected cost" in text and "is taken to be infinite" in text
    assert r"wherever $\textsf{wait}$ is optimal" in text


def test_no_bound_is_assumed_of_costs_that_have_none(tmp_path):
    falling = prove(sensor_with(lambda age, _: -age), SENSOR, "monotone_value(decreasing)")

    assert "Nothing is claimed of the average cost" in falling.criteria
    assert not re.search("Sennott|are bounded below", written(falling, tmp_path))


def test_a_counterexample_in_continuous_time_brackets_the_values():
    def trunk(gold=2.0, high=5.0, low=2.0):
        def events(busy, action):
            yield gold * (busy < 5), min(busy + 1, 5), high
            yield 3 * (busy < 5 and action == "open"), min(busy + 1, 5), low
            yield busy, max(busy - 1, 0), 0

        return sm.ContinuousTime(0, ["open", "reserve"], events, rewards=True)

    (proof,) = prove(trunk, ["gold > 0", "0 < low < high"], "V(state) - V(state + 1) <= low")
    text, given = proof.counterexample.description, proof.counterexample.parameters
    above, _, below = re.search(r"rate ([\d/]+)", text)[1].partition("/")
    model = trunk(**{name: float(x) for name, x in given.items()})
    values = sm.solve(model, discount_rate=int(above) / int(below or 1)).state_values
    found = re.findall(r"V\(state=(\d)\) is between (\S+) and ([\d.]*\d)", text)

    assert all(float(low) <= values[int(x)] <= float(high) for x, low, high in found)
    (_, least, _), (_, _, most) = found
    assert float(least) - float(most) > given["low"]


def test_a_verdict_does_not_depend_on_the_order_of_the_properties():
    @sm.family(caps={"state": "cap"})
    def stock(demand=0.4, margin=10, holding=1, cap=25):
        def step(x, action):
            yield demand, max(x - 1, 0), margin * (x > 0) - holding * x
            yield 1 - demand, min(x + (action == "make"), cap), -holding * x

        return sm.build(0, ["rest", "make"], step, rewards=True)

    assume = ["0 < demand < 1", "margin > 0", "holding > 0"]
    stated = ["threshold(make, decreasing)", "V(state + 1) - V(state) <= margin"]

    assert prove(stock, assume, stated) and prove(stock, assume, stated[::-1])


class Pair(NamedTuple):
    slope: float
    base: float


@pytest.mark.parametrize("free", [[], ["t >= 0"]], ids=["fixed", "symbols"])
@pytest.mark.parametrize(
    ("given", "cost"),
    [
        ((1, 2), lambda t, age: sum(t + (1,)) * age),  # noqa: RUF005
        (np.array([1, 2]), lambda t, age: (2 * t)[1] * age + t.size),
        (Pair(1, 2), lambda t, age: t.slope * age + t.base),
        ({1: 2.0, 2: 3.0}, lambda t, age: t[1] * age + t[2]),
        ({"a": 2.0, "b": (1, 2)}, lambda t, age: t["a"] * age + t["b"][1]),
    ],
    ids=["tuple", "array", "named", "numbered", "nested"],
)
def test_a_family_accepts_its_own_certificate(given, cost, free):
    family = costing(cost)
    proofs = prove(family, ["price >= 0", *free], "monotone_value", values={"t": given})

    assert recheck(json.loads(json.dumps(proofs.certificate)), family)


def test_a_region_may_compare_with_a_list():
    family = costing(lambda t, age: t[0] * age + t[1])

    assert prove(family, "t >= 0", "monotone_value where age >= t", values={"t": (1, 2)})


def test_recheck_names_what_differs():
    certificate = prove(costing(lambda t, age: age), "price >= 0", "monotone_value").certificate

    with pytest.raises(Invalid, match=r"'wait', as at age=3, the cost is age in .*age \+ 1"):
        recheck(certificate, costing(lambda t, age: age + (age == 3)))
    with pytest.raises(Invalid, match="fixed t: 2 in the certificate, and 5 in the family"):
        recheck(certificate, costing(lambda t, age: age), values={"t": 5})


def test_or_gives_its_operand():
    (proof,) = prove(sensor, SENSOR, "V(age + 1) + (3 or 1) >= V(age)")

    assert "V(age + 1) + 3 >=" in proof.statement
