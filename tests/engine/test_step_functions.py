"""What a step function yields is read as it was, and its family may not take fractions."""

from collections import Counter, namedtuple
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest

import structmdp as sm

S = namedtuple("S", "x")


def test_arrays_changed_between_yields_are_read_as_they_were():
    def step(s, action):
        chance, x, cost = np.full(4, 0.25), np.zeros(4, dtype=int), np.zeros(4)
        parts = {"paid": cost}
        yield chance, S(x), parts
        chance *= 3
        x += 2
        cost += 10
        parts["extra"] = 4
        yield chance, S(x), parts

    model = sm.build_vectorised(S(range(4)), ["a"], step)

    assert model.transitions.toarray().tolist() == [[0.25, 0, 0.75, 0]] * 4
    assert sm.solve(model).gain == pytest.approx(0.75 * 14)


@pytest.mark.parametrize("make", [Counter, lambda: np.zeros(())])
def test_a_cost_changed_between_yields_is_read_as_it_was(make):
    def step(s, action):
        cost = make()
        yield 0.5, s, cost
        cost["paid" if isinstance(cost, Counter) else ()] += 10
        yield 0.5, s, cost

    assert sm.solve(sm.build(0, ["a"], step)).gain == pytest.approx(5)


def test_a_state_changed_in_place_is_read_as_it_was():
    @dataclass(unsafe_hash=True)
    class Source:
        age: int

    def step(s, action):
        cost, s.age = s.age, min(s.age + 1, 3)
        yield 0.5, s, cost
        s.age = 1
        yield 0.5, s, cost

    model = sm.build(Source(1), ["a"], step)

    assert [s.age for s in model.states] == [1, 2, 3]
    assert sm.solve(model).gain == pytest.approx(1 / 2 + 2 / 4 + 3 / 4)


IRRATIONAL = """
from collections import namedtuple
import numpy as np
import structmdp as sm

S = namedtuple("S", "age")

@sm.family
def arm(rate=0.5):
    def step(s, action):
        delivered = (1 - np.exp(-rate)) * (action == "send")
        yield delivered, S(1), s.age
        yield 1 - delivered, S(min(s.age + 1, 4)), s.age
    return sm.build(S(1), ["wait", "send"], step)
"""


@pytest.mark.parametrize("command", [["check"], ["index", "--exact"], ["solve", "--exact"]])
def test_a_family_that_takes_only_floats_works_wherever_fractions_are_tried(cli, tmp_path, command):
    (tmp_path / "arm.py").write_text(IRRATIONAL)
    run = cli(command[0], f"{tmp_path / 'arm.py'}:arm", *command[1:], "--json")

    assert run.exit_code == 0
    if command[0] == "solve":
        assert run.json["gain"] == pytest.approx(sum(np.exp(-0.5 * np.arange(4))))
        assert "rounded" in run.stderr
    if command[0] == "check":
        assert [v["verdict"] for v in run.json if "indexable" in v["property"]] == ["holds"]


def test_fractions_that_make_another_model_are_not_used(tmp_path):
    @sm.family
    def fee(price=0.1):
        paid = price if isinstance(price, float) else 7
        return sm.build(0, ["a"], lambda s, a: [(1, 0, 10**30 if s else paid)], states=[1])

    sm.save_solution(sm.solve(fee()), tmp_path / "s.npz")

    for model in (fee(), sm.load_solution(tmp_path / "s.npz").model):
        assert sm.solve_exact(model).gain == Fraction(1, 10)


def test_beliefs_that_settle_only_in_floats_get_a_verdict():
    @sm.family
    def arm(p01=0.2, p11=0.8, subsidy=0.55):
        def step(s, action):
            if action == "rest":
                return [(1, S(s.x * p11 + (1 - s.x) * p01), subsidy)]
            return [(s.x, S(p11), 1), (1 - s.x, S(p01), 0)]

        return sm.build(S(p01), ["rest", "sense"], step, rewards=True)

    solution = sm.solve(arm(), discount=0.9)

    # The value of a belief is convex (Smallwood and Sondik), and has a kink here.
    assert not sm.verify.convex_value(solution, "x").fails
    assert sm.verify.concave_value(solution, "x").fails
