"""A theorem is vacuous if the model is shown not to reach its states, and not on a few samples."""

from fractions import Fraction
from itertools import islice
from random import Random
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_core.second_opinion.parameters import spread_out
from mdp_core.symbolic import trace
from structmdp.verify import prove, recheck


class Linked(NamedTuple):
    age: int
    up: int
    down: int


@sm.family(caps={"age": "cap"})
def link(p=0.3, cap=20):
    def step(s, action):
        age = 1 if action == "send" and s.up == 1 else min(s.age + 1, cap)
        cost = s.age + (action == "send") + s.down
        return [(p, Linked(age, 1, 0), cost), (1 - p, Linked(age, 0, 1), cost)]

    return sm.build(Linked(1, 1, 0), ["wait", "send"], step)


def filling(top):
    def step_of(arrival, price, size):
        def step(x, action):
            y, cost = 0 if action == "serve" else x, x + price * (action == "serve")
            return [(arrival, top(y, price, size), cost), (1 - arrival, y, cost)]

        return step

    def family(arrival=0.3, price=2.0, size=10):
        return sm.build(0, ["wait", "serve"], step_of(arrival, price, size))

    return family


queue = filling(lambda y, price, size: min(y + 1, size))


def test_a_conserved_sum_makes_a_theorem_vacuous_in_an_infinite_model():
    stated = [
        "V(down=down + 1) >= V()",
        "threshold(send, age) where up == 1 and down == 1",
        "dominated(send) where up == 0 and down == 0",
    ]

    *empty, full = prove(link, "0 < p < 1", [*stated, "monotone_value(age) where up == 1"])

    assert all(own.verdict == "vacuous" and "down + up == 1" in own.reason for own in empty)
    assert full and not full.note


@pytest.mark.parametrize(
    ("narrow", "stated"),
    [
        ("0 <= arrival <= 0.05", "threshold(serve)"),
        ("0 <= arrival <= 1e-6", "monotone_value where state >= 25"),
        ("0 <= arrival <= 1", "V(state + 1) >= V(state) where state >= 10 and price >= 50"),
    ],
)
def test_an_end_of_a_range_makes_nothing_vacuous(narrow, stated):
    proofs = prove(queue, [narrow, "price >= 0", "size >= 1"], stated)

    assert proofs and not proofs[0].note
    assert recheck(proofs.certificate) and recheck(proofs.certificate, queue)


def test_states_that_only_untried_parameters_reach_are_noted():
    rare = filling(lambda y, price, size: min(y + 1, 5 if 100 < price < 101 else 2))

    (proof,) = prove(rare, "price >= 0", "monotone_value where state >= 3")

    assert proof and "not found to reach them" in str(proof)


def test_states_that_no_parameters_reach_are_vacuous():
    pairs = filling(lambda y, price, size: min(y + 2, size))

    assert prove(pairs, "0 < arrival < 1", "V(state + 1) >= V(state)")[0].verdict == "vacuous"


@pytest.mark.parametrize("low", [Fraction(0), Fraction(1, 2)])
@pytest.mark.parametrize("tied", [False, True])
def test_random_points_lie_inside_a_narrow_range(low, tied):
    def allowed(x):
        return low <= x["p"] <= low + Fraction(1, 1000) and (not tied or x["p"] + x["q"] == 1)

    points = spread_out({"p": low, "q": 1 - low}, ["p", "q"], (), allowed, Random(0))

    for point in (next(points), *islice(points, 2, 5)):
        assert allowed(point) and low < point["p"] < low + Fraction(1, 1000)


@sm.family(caps={"state": "cap"})
def backlog(cap=400):
    def step(x, action):
        return [(0.25, min(x + 1, cap), x), (0.75, max(x - 1, 0), x)]

    return sm.build(300, ["serve"], step)


def test_a_floor_far_below_the_start_is_found():
    found = sm.solve(backlog(), uncapped=True)

    assert [*map(str, trace(backlog).inside)] == ["state >= 0"]
    assert found.evidence == "proved" and found.lower <= 0.5 <= found.upper  # ρ/(1 − ρ), at ρ = 1/3


def test_a_certificate_about_more_states_than_are_guessed_stays_valid():
    def wider(*given, **named):
        return trace(*given, **named | {"bounds": named.get("bounds", [])})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mdp_verify.proofs.prover.trace", wider)
        certificate = prove(backlog, (), "monotone_value").certificate

    assert not certificate["model"]["states"] and recheck(certificate, backlog)
