"""Brackets without caps and regions are of the user's own function, or are withheld."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from enum import IntEnum, StrEnum
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from mdp_core.parametric.rows import Parametric
from mdp_core.problem.stopping import Stop
from mdp_core.solvers import unconstrained
from mdp_core.solvers.lyapunov import untruncated
from mdp_core.solvers.lyapunov.box import Equations

pytestmark = pytest.mark.filterwarnings("error")


@sm.family(caps={"state": "cap"})
def sensor(success=0.7, price=3, start=lambda cap: 1, cost=lambda age: age, cap=30):
    def step(age, action):
        p, paid = success * (action == "send"), cost(age) + price * (action == "send")
        return [(p, 1, paid), (1 - p, min(age + 1, cap), paid)]

    return sm.build(start(cap), ["wait", "send"], step)


def values(steps=600, cost=lambda age: age):
    """The sensor's values under a discount of 0.9, by age from 1."""
    paid, v = cost(np.arange(1, 2001)), np.zeros(2000)
    for _ in range(steps):
        on = np.append(v[1:], v[-1])
        v = paid + np.minimum(0.9 * on, 3 + 0.9 * (0.7 * v[0] + 0.3 * on))
    return v


@sm.family(caps={"state": "cap"})
def queue(arrival=1.0, service=2.0, price=3, cap=10):
    def events(jobs, action):
        rate = service * (2 if action == "fast" else 1) * (jobs > 0)
        return [(arrival, min(jobs + 1, cap), 0), (rate, max(jobs - 1, 0), 0)]

    return sm.ContinuousTime(0, ["slow", "fast"], events, lambda n, a: n + price * (a == "fast"))


class Channel(IntEnum):
    BAD = 0
    GOOD = 1


class Fading(NamedTuple):
    age: int
    channel: Channel


def fading(is_good):
    @sm.family(caps={"age": "cap"})
    def family(cap=60):
        def step(s, action):
            p = (0.9 if is_good(s.channel) else 0.2) * (action == "send")
            cost = s.age + 3 * (action == "send")
            for channel in Channel:
                yield p / 2, Fading(1, channel), cost
                yield (1 - p) / 2, Fading(min(s.age + 1, cap), channel), cost

        return sm.build(Fading(1, Channel.BAD), ["wait", "send"], step)

    return family


FADING_GAIN = 3.55928  # by relative value iteration on 400 ages


def traced_as(monkeypatch, twin, **values):
    """The trace is that of another family, as a fault in tracing would make it."""
    wrong = untruncated.trace(twin, (), values)
    monkeypatch.setattr(untruncated, "trace", lambda *_: wrong)


def is_withdrawn(result):
    return result.evidence == "estimated" and "withdrawn" in result.untruncated.reason


# The start


@pytest.mark.parametrize(
    ("start", "law"),
    [
        (lambda cap: min(100, cap), {100: 1}),
        (lambda cap: 100 if cap > 100 else 1, {100: 1}),
        (lambda cap: {2: 0.25, min(100, cap): 0.75}, {2: 0.25, 100: 0.75}),
    ],
)
def test_an_uncapped_model_starts_where_the_uncapped_family_does(start, law):
    found = sm.solve(sensor(start=start), discount=0.9, uncapped=True)
    over_three = sm.solve(sensor(start=start), discount=0.9, horizon=3, uncapped=True)
    system = sm.Coupled([sensor(start=start)] * 2, [sm.Budget(["send"], 2)])

    def mean(v):
        return sum(chance * v[age - 1] for age, chance in law.items())

    assert found.evidence == "proved" and found.lower <= mean(values()) <= found.upper
    assert over_three.value == pytest.approx(mean(values(3)))
    bound = sm.relaxed_bound(system, discount=0.9, uncapped=True).bound
    assert bound == pytest.approx(2 * mean(values()))


def test_values_that_agree_at_two_clipped_starts_have_not_settled():
    def cost(age):
        return 1 + 50 * (age >= 90)

    model = sensor(start=lambda cap: min(100, cap), cost=cost)

    found = sm.solve(model, discount=0.9, horizon=3, uncapped=True)

    assert found.value == pytest.approx(values(3, cost)[99])


def test_a_start_at_the_cap_is_refused_where_it_matters():
    model = sensor(start=lambda cap: cap)

    with pytest.raises(sm.InputError, match="initial state still moves with the caps"):
        sm.solve(model, discount=0.9, uncapped=True)
    assert sm.solve(model, uncapped=True).gain == pytest.approx(199 / 56)


def test_one_arm_is_not_given_the_bracket_of_its_system():
    from mdp_core.bandits.indices.whittle import arm_of

    @sm.family(caps={"state": "cap"})
    def system(cap=9):
        return sm.Coupled([sensor.function(cap=cap)] * 2, [sm.Budget(["send"], 1)])

    found = sm.solve(arm_of(system(), 0), uncapped=True)

    assert found.gain == pytest.approx(199 / 56) and not is_withdrawn(found)


# Labels


def test_an_enum_tested_by_identity_gives_its_own_gain():
    found = sm.solve(fading(lambda channel: channel is Channel.GOOD)(), uncapped=True)

    assert found.gain == pytest.approx(FADING_GAIN, abs=1e-5) and not is_withdrawn(found)


class Link(StrEnum):
    DOWN = "down"
    UP = "up"


@pytest.mark.parametrize("kinds", [tuple(Channel), (False, True), tuple(Link)])
def test_states_keep_the_users_own_objects(kinds):
    @sm.family(caps={"age": "cap"})
    def family(cap=9):
        def step(s, action):
            age = 1 if s.channel == kinds[1] else min(s.age + 1, cap)
            return [(0.5, Fading(age, kind), s.age) for kind in kinds]

        return sm.build(Fading(1, kinds[0]), ["go"], step)

    found = sm.solve(family(), uncapped=True)

    assert found.evidence == "proved" and found.lower <= 2 <= found.upper
    assert {type(state.channel) for state in found.model.states} == {type(kinds[0])}
    assert found.model.states.column("channel").dtype == family().states.column("channel").dtype
    assert found.policy[Fading(10**6, kinds[1])] == "go"


# The tolerance


@pytest.mark.parametrize("options", [{}, {"horizon": 200}])
@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-10])
def test_uncapped_meets_its_tolerance(tol, options):
    found = sm.solve(sensor(cap=4), discount=0.9, uncapped=True, tol=tol, **options)
    truth = values(options.get("horizon", 600))[0]

    assert found.converged and found.upper - found.lower <= tol * found.upper
    assert found.lower <= truth <= found.upper


@pytest.mark.parametrize(("options", "evidence"), [({}, "proved"), ({"horizon": 9}, "estimated")])
def test_a_tolerance_that_cannot_be_met_is_reported(options, evidence):
    with pytest.warns(sm.AccuracyWarning, match="loosen tol"):
        found = sm.solve(sensor(), discount=0.9, uncapped=True, tol=1e-17, **options)

    assert (found.converged, found.evidence) == (False, evidence)
    assert found.value == pytest.approx(values(options.get("horizon", 600))[0], rel=1e-10)


def test_indices_and_the_bound_settle_to_their_tolerance():
    arm = sensor(0.3, 0, cap=5)
    system = sm.Coupled([arm] * 2, [sm.Budget(["send"], 2)])
    truth = np.array([a + 0.3 * a * (a - 1) / 2 for a in range(1, 6)])

    def errors(tol):
        indices = sm.whittle_indices(arm, uncapped=True, tol=tol).values
        bound = sm.relaxed_bound(system, uncapped=True, tol=tol).bound
        return np.abs(indices / truth - 1).max(), abs(bound * 0.3 / 2 - 1)

    assert max(errors(1e-11)) < 1e-11 and 1e-7 < max(errors(0.1)) < 0.1
    with pytest.warns(sm.AccuracyWarning, match="Loosen tol"):
        assert not sm.relaxed_bound(system, uncapped=True, tol=1e-18).converged
    with pytest.raises(sm.InputError, match="Loosen tol"):
        sm.whittle_indices(arm, uncapped=True, tol=1e-18)
    with pytest.raises(sm.InputError, match="Add uncapped"):
        sm.whittle_indices(arm, tol=1e-3)


def test_indices_of_tiny_costs_settle_as_others_do():
    arm = sensor(0.3, 0, cost=lambda age: 1e-15 * age, cap=5)

    assert sm.whittle_indices(arm, uncapped=True)[5] * 1e15 == pytest.approx(8)


@pytest.mark.parametrize("tol", [1e-8, 1e-10])
def test_the_command_meets_its_tolerance(cli, tol):
    found = cli("solve", "service-rate", "--uncapped", "--tol", tol, "--json").json

    assert found["converged"] and found["upper"] - found["lower"] <= tol * found["upper"]


# Evidence


def test_only_a_proof_is_called_one():
    arm = sensor()
    system = sm.Coupled([arm] * 2, [sm.Budget(["send"], 1)])
    in_floats = [sm.whittle_indices(arm), sm.partial_indices(arm, {"send": 1})]
    bounded = [sm.solve(arm), sm.evaluate(arm, lambda age: "send"), sm.relaxed_bound(system)]
    exact = [sm.solve(arm, exact=True), sm.whittle_indices(arm, exact=True)]

    for word, results in {"estimated": in_floats, "bounded": bounded, "exact": exact}.items():
        assert {result.evidence for result in results} == {word}
        assert not any("evidence" in str(result) for result in results)


# The second opinion on a bracket


def test_a_clipped_start_is_withdrawn(monkeypatch):
    monkeypatch.setattr(Equations, "start", {30: 1.0})

    found = sm.solve(sensor(start=lambda cap: min(100, cap)), discount=0.9, uncapped=True)

    assert is_withdrawn(found) and found.value == pytest.approx(values()[99])


def test_the_wrong_branch_on_an_enum_is_withdrawn(monkeypatch):
    traced_as(monkeypatch, fading(lambda channel: False))

    found = sm.solve(fading(lambda channel: channel is Channel.GOOD)(), uncapped=True)

    assert is_withdrawn(found) and found.gain == pytest.approx(FADING_GAIN, abs=1e-5)


def test_the_wrong_branch_on_a_sentinel_is_withdrawn(monkeypatch):
    sold = Fading(0, Channel.BAD)

    def house(is_sold):
        @sm.family(caps={"age": "cap"})
        def family(cap=9):
            def step(s, action):
                if is_sold(s):
                    return [(1, sold, 0)]
                if action == "accept":
                    return [(1, sold, 10 + 10 * s.channel)]
                return [(0.5, Fading(min(s.age + 1, cap), offer), -1) for offer in Channel]

            return sm.build(Fading(1, Channel.BAD), ["wait", "accept"], step, rewards=True)

        return family

    traced_as(monkeypatch, house(lambda s: False))

    found = sm.solve(house(lambda s: s is sold)(), discount=0.9, uncapped=True)

    assert is_withdrawn(found) and found.value == pytest.approx(160 / 11)


@pytest.mark.parametrize(
    ("traced", "true"),
    [(4.5, 3.9), (3.9, 4.5), (3.9, 3.9001), (1.0, 1.00001)],
    ids=["not infinite", "not finite", "heavy load", "slightly off"],
)
def test_the_bracket_of_another_load_is_withdrawn(monkeypatch, traced, true):
    # The twin is as fast in all, so that the model's own clock serves it.
    traced_as(monkeypatch, queue, arrival=traced * (true + 4) / (traced + 4) * (1 - 1e-12),
              service=2 * (true + 4) / (traced + 4) * (1 - 1e-12))  # fmt: skip

    with warnings.catch_warnings(action="ignore"):
        assert is_withdrawn(sm.solve(queue(true), uncapped=True))


@pytest.mark.parametrize("after", [lambda cap: 0, lambda cap: cap])
@pytest.mark.parametrize("paid", [0, 10**6])
def test_a_cap_with_a_rule_of_its_own_raises_no_alarm(after, paid):
    @sm.family(caps={"state": "cap"})
    def overflowing(cap=9):  # without the cap, a walk whose mean is 1/2
        def step(n, action):
            if n >= cap:
                return [(1, after(cap), paid)]
            return [(0.25, n + 1, n), (0.75, max(n - 1, 0), n)]

        return sm.build(0, ["go"], step)

    found = sm.solve(overflowing(), uncapped=True)

    assert found.evidence == "proved" and found.lower <= 0.5 <= found.upper


def test_ctrl_c_in_any_solve_ends_the_work(monkeypatch):
    optimum, calls = unconstrained.optimum, []

    def interrupted(*arguments, **options):
        found = optimum(*arguments, **options)
        calls.append(found)
        if len(calls) == 2:
            found.estimate = replace(found.estimate, stop=Stop.INTERRUPTED)
        return found

    monkeypatch.setattr(unconstrained, "optimum", interrupted)
    for options in ({}, {"horizon": 3}):
        calls.clear()
        with pytest.raises(KeyboardInterrupt), warnings.catch_warnings(action="ignore"):
            sm.solve(sensor(), uncapped=True, **options)


# The second opinion on regions


def priced(effective):
    def family(price=4.0):
        return sensor.function(0.5, effective(price), cap=40)

    return family


def doubled_if_float(price):
    return 2 * price if type(price) is float else price


def test_a_function_that_tells_a_symbol_from_a_float_is_refused():
    found = sm.sensitivity(sm.solve(sm.family(priced(doubled_if_float))()))["price"]

    with pytest.raises(sm.InputError, match=r"costs .* on a symbol.*type or identity"):
        sm.regions(priced(doubled_if_float), "price", 0, 9)
    assert math.isnan(found.low) and "on a symbol" in found.note


@pytest.mark.parametrize("factor", [2, 1.01, 0.99])
def test_false_regions_are_withdrawn_without_the_audit(monkeypatch, factor):
    monkeypatch.setattr(Parametric, "audit", lambda *_: None)
    family = sm.family(priced(lambda price: factor * price if type(price) is float else price))

    with pytest.raises(sm.InputError, match="withdrawn"):
        sm.regions(family, "price", 0, 9)
    assert "withdrawn" in sm.sensitivity(sm.solve(family()))["price"].note


def test_regions_see_a_sentinel_as_build_does():
    sold = (0,)

    def house(fee=1.0):
        def step(s, action):
            if s is sold or action == "accept":
                return [(1, sold, 0 if s is sold else 10 * s[0])]
            return [(0.5, (1,), -fee), (0.5, (2,), -fee)]

        return sm.build((1,), ["wait", "accept"], step, rewards=True)

    assert sm.regions(house, "fee", 0, 9, discount=0.9).breakpoints == [0.9 * 15 - 10]


def test_a_cache_gives_the_right_regions_or_a_refusal():
    family = priced(cache(lambda price: price / 2 if price > 3 else price * 0.5))

    try:
        assert sm.regions(family, "price", 0, 9).breakpoints == pytest.approx([2, 5], rel=1e-9)
    except sm.InputError as error:
        assert "cannot be" in str(error)


# Scale and threads


def test_rates_of_a_billion():
    found = sm.solve(queue(1e9, 2e9), uncapped=True)
    fast, slow = (
        sm.regions(queue, "arrival", unit / 10, 3 * unit, values={"service": 2 * unit})
        for unit in (1e9, 1)
    )

    assert found.evidence == "proved"
    assert found.lower <= sm.solve(queue(1, 2, cap=60)).gain <= found.upper
    assert fast.breakpoints == pytest.approx([1e9 * x for x in slow.breakpoints]) and slow.changes


def test_a_slow_rate_beside_a_fast_one_is_kept():
    @sm.family(caps={"age": "cap"})
    def wearing(cap=9):
        def events(s, action):
            yield 1e9, s._replace(age=min(s.age + 1, cap)), 0
            yield 3e9, s._replace(age=max(s.age - 1, 0)), 0
            yield 1e-6, s._replace(channel=1 - s.channel), 0

        return sm.ContinuousTime(Fading(0, 0), ["go"], events, lambda s, a: s.age + s.channel)

    found = sm.solve(wearing(), uncapped=True)

    assert found.gain == pytest.approx(1) and not is_withdrawn(found)


def test_two_threads_at_once():
    def work(k):
        if k % 2:
            return sm.regions(priced(lambda price: price), "price", 0, 9).breakpoints
        found = sm.solve(sensor(), uncapped=True)
        return found.evidence == "proved" and [found.gain]

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(work, range(8)))

    assert found[::2] == [[pytest.approx(199 / 56)]] * 4
    assert found[1::2] == [pytest.approx([1, 2.5, 4.5, 7])] * 4
