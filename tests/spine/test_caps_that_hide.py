"""Caps at which one step outwards changes nothing, or looks like growth without end."""

import math
from functools import partial
from typing import NamedTuple

import pytest

import structmdp as sm


def queue(cost):
    @sm.family(caps={"state": "cap"})
    def family(arrival=0.45, service=0.5, cap=20):
        def step(n, action):
            moves = (arrival, min(n + 1, cap)), (service, max(n - 1, 0)), (1 - arrival - service, n)
            return [(p, after, cost(n)) for p, after in moves]

        return sm.build(0, ["go"], step)

    return family


def sensor(cost):
    @sm.family(caps={"state": "cap"})
    def family(success=0.5, cap=10):
        def step(age, action):
            p, paid = success * (action == "send"), cost(age, int(action == "send"))
            return [(p, 1, paid), (1 - p, min(age + 1, cap), paid)]

        return sm.build(1, ["wait", "send"], step)

    return family


def go(state):
    return "go"


def send(state):
    return "send"


def test_a_cost_that_begins_past_the_cap_is_found():
    tail = queue(lambda n: int(n > 30))

    assert sm.solve(tail).gain == pytest.approx(0.9**31, rel=1e-4)
    assert sm.evaluate(tail, go, uncapped=True).gain == pytest.approx(0.9**31, rel=1e-4)
    assert sm.simulate(tail, go, runs=4, steps=2000).gain == pytest.approx(0.9**31, rel=1e-2)
    with pytest.warns(sm.TruncationWarning, match="depends on the cap"):
        sm.solve(tail())


def test_an_overload_that_is_charged_only_past_the_cap_is_unstable():
    with pytest.warns(sm.TruncationWarning, match="unstable"):
        assert not sm.solve(partial(queue(lambda n: 1 + max(n - 30, 0)), 0.5, 0.25)).converged


@pytest.mark.parametrize("solve", [sm.solve, sm.grow_caps, partial(sm.solve, uncapped=True)])
def test_a_limit_above_the_cap_binds(solve):
    # On a sure channel, sending every 41 slots gives a mean age of 21.
    family = partial(sensor(lambda age, sent: {"age": age, "energy": sent}), 1)

    assert solve(family, subject_to={"age": 21}).gain == pytest.approx(1 / 41)


def test_indices_see_a_penalty_past_the_cap():
    late = sensor(lambda age, sent: 100 * (age > 15) + sent)
    wide = sm.whittle_indices(late(0.1, cap=200), check_caps=False)

    assert sm.whittle_indices(partial(late, 0.1))[10] == pytest.approx(wide[10]) != -1


def test_a_store_that_is_too_small_to_repay_an_order_is_enlarged():
    @sm.family(caps={"state": "cap"})
    def store(cap=60):
        def step(stock, order):
            paid = 400 * (order > 0) + 0.02 * stock
            return [
                (1 / 11, max(stock + order - d, 0), paid + 4 * max(d - stock - order, 0))
                for d in range(11)
            ]

        return sm.build(0, lambda stock: range(cap - stock + 1) if stock < 25 else [0], step)

    # The economic order quantity costs about √(2 × 400 × 5 × 0.02). Never to order costs 20.
    assert sm.solve(store).gain == pytest.approx(math.sqrt(80), rel=0.02)


def test_a_cap_may_be_a_float():
    with pytest.warns(sm.TruncationWarning):
        assert sm.solve(queue(float)(cap=20.0)).truncation.larger == pytest.approx(9, rel=1e-3)


def test_a_long_tail_is_not_called_unstable():
    age = sensor(lambda age, sent: age)
    with pytest.warns(sm.TruncationWarning):
        found = [
            sm.evaluate(age(0.004), send).truncation,
            sm.evaluate(age(0), send, horizon=100).truncation,
            sm.evaluate(age(0), send, discount=0.9999).truncation,
        ]

    assert "unstable" not in [effect.status for effect in found]
    assert found[0].larger == pytest.approx(250, rel=1e-3)
    run = sm.simulate(partial(age, 0.03), send, steps=2000, runs=4)
    assert run.gain == pytest.approx(100 / 3, rel=1e-3)


class Pair(NamedTuple):
    first: int
    second: int


def test_a_misspelt_cap_is_refused_beside_a_right_one():
    @sm.family(caps={"first": "cap", "Second": "other"})
    def pair(cap=3, other=3):
        def step(s, action):
            return [(1, Pair(min(s.first + 1, cap), min(s.second + 1, other)), 1)]

        return sm.build(Pair(0, 0), ["go"], step)

    with pytest.raises(sm.InputError, match="caps names first, Second"):
        sm.solve(pair)


@pytest.mark.parametrize("floor", [0, 1])
def test_a_floor_that_is_not_negative_falls(floor):
    @sm.family(caps={"state": "floor"})
    def stock(floor=-5):
        def step(n, action):
            return [(0.3, max(n - 1, floor), 3 - n), (0.7, min(n + 1, 3), 3 - n)]

        return sm.build(3, ["go"], step)

    with pytest.warns(sm.TruncationWarning):
        assert sm.solve(stock(floor)).truncation.larger == pytest.approx(0.75, rel=1e-3)


@sm.family(caps={"state": "cap"})
def plants(growth, cap=10):
    def plant(base, success):
        def step(age, action):
            p = success * (action == "send")
            return [(p, 0, base**age), (1 - p, min(age + 1, cap), base**age)]

        return sm.build(0, ["wait", "send"], step)

    return sm.Coupled([plant(growth, 0.8), plant(1.2, 0.7)], [sm.Budget(["send"], at_most=1)])


@pytest.mark.parametrize("growth", [1.3, 1.5, 2.0])
def test_noise_at_larger_caps_is_not_taken_for_agreement(growth, recwarn):
    family, policy = partial(plants, growth), sm.policies.random(plants(growth))
    run = sm.simulate(family, policy, steps=4000)
    row = sm.compare(family, {"random": policy}, max_states=0, steps=4000)["random"]
    truth = (0.4 / (1 - 0.6 * growth) if growth < 1 / 0.6 else math.inf) + 0.35 / (1 - 1.2 * 0.65)

    for found in run, row:
        assert found.lower <= truth <= found.upper
        assert growth > 1.3 or found.upper - found.lower < 0.2


def test_a_tradeoff_with_unset_caps_has_no_corner_that_the_cap_makes():
    curve = sm.tradeoff(
        partial(sensor(lambda age, sent: {"age": age, "energy": sent}), 1), "energy"
    )

    assert curve.gains == pytest.approx((1 / curve.limits + 1) / 2)  # of sending every k slots
    with pytest.raises(sm.InputError, match="needs larger caps"):
        curve.at(0.001)


@pytest.mark.parametrize("caps", [{"state": ("top", "debt")}, {"state": "top", "owed": "debt"}])
def test_a_second_cap_of_a_variable_is_raised_too(caps):
    @sm.family(caps=caps)
    def walk(top=40, debt=1):
        def step(x, action):
            inwards = 0.5 + 0.25 * ((x < 0) - (x > 0))
            return [(inwards, min(x + 1, top), abs(x)), (1 - inwards, max(x - 1, -debt), abs(x))]

        return sm.build(0, [0], step)

    # The law of |x| is 1/3 at 0, and then (4/3)/3^k.
    assert sm.solve(walk).gain == pytest.approx(1, rel=1e-4)
    with pytest.warns(sm.TruncationWarning, match="debt"):
        assert sm.solve(walk(debt=1)).gain < 0.9


def test_the_cap_of_a_variable_that_the_family_lacks_is_not_reported():
    @sm.family(caps={"state": "cap", "buffer": "spare"})
    def walk(cap=9, spare=3):
        return sm.build(0, [0], lambda x, a: [(0.1, min(x + 1, cap), x), (0.9, 0, x)])

    assert list(sm.solve(walk).truncation.caps) == ["state"]
