"""Brackets without the caps, against closed forms for the unbounded models."""

import math
from fractions import Fraction
from typing import NamedTuple

import pytest

import structmdp as sm

pytestmark = pytest.mark.filterwarnings("error")


class State(NamedTuple):
    age: int


@sm.family(caps={"age": "cap"})
def sensor(success=0.7, price=3, cost=lambda age: age, cap=8):
    def step(s, action):
        sent, paid = (
            success * (action == "send"),
            {"age": cost(s.age), "sends": price * (action == "send")},
        )
        return [(sent, State(1), paid), (1 - sent, State(min(s.age + 1, cap)), paid)]

    return sm.build(State(1), ["wait", "send"], step)


def by_renewal(success, price, cost, discount=1, tail=4000):
    """The best threshold's gain, or its value, and that threshold."""

    def under(threshold):
        paid = time = back = 0.0
        weight = 1.0
        for age in range(1, threshold + tail):
            sends = age >= threshold
            paid, time = paid + weight * (cost(age) + price * sends), time + weight
            back += weight * discount * success * sends
            if (weight := weight * discount * (1 - success * sends)) < 1e-120:
                break
        return paid / (time if discount == 1 else 1 - back)

    return min((under(threshold), threshold) for threshold in range(1, 30))


def proves(result, truth):
    slack = 1e-12 * abs(truth)
    narrow = result.upper - result.lower <= 1e-6 * abs(truth)
    holds = result.lower - slack <= truth <= result.upper + slack
    return result.evidence == "proved" and result.converged and narrow and holds


@pytest.mark.parametrize(
    ("success", "price", "cost", "discount"),
    [
        (0.02, 3, lambda age: age, None),
        (0.75, 30, lambda age: 2**age, None),
        (0.5, 30, lambda age: age**1.5, None),
        (0.4, 9, lambda age: (age - 3) ** 2 + 5 * (age > 40), None),
        (0.3, 2, lambda age: 9 - 8 * 0.75**age, 0.9),
        (0.1, 300, lambda age: age**3, 0.99),
    ],
)
def test_a_sensor_has_its_renewal_optimum(success, price, cost, discount):
    found = sm.solve(sensor(success, price, cost), discount=discount, uncapped=True)
    truth, threshold = by_renewal(success, price, cost, discount or 1)

    assert proves(found, truth)
    assert [found.policy[State(age)] for age in (threshold, 10**9)] == ["send", "send"]
    assert threshold == 1 or found.policy[State(threshold - 1)] == "wait"


def test_a_cost_that_changes_only_far_out_is_seen():
    # From age 300 on nothing is paid, so it is best never to send: no small cap shows that.
    found = sm.solve(sensor(cost=lambda age: age if age < 300 else Fraction(1, 2)), uncapped=True)

    assert proves(found, 0.5) and found.policy[State(10**6)] == "wait"


def test_a_cost_that_grows_too_slowly_to_show_in_a_box_is_not_taken_as_bounded():
    # In any small box it is best never to send, and that costs next to nothing.
    found = sm.solve(sensor(1, 200, lambda age: age / 10**4), uncapped=True, tol=0.1)

    assert found.upper >= min((k * (k + 1) / 2e4 + 200) / k for k in range(1, 9000))


def test_service_rate_control_near_saturation():
    def product_form(medium, fast):
        weight, mass, paid = 1.0, 0.0, 0.0
        for jobs in range(1500):
            speed = 1 + (jobs >= medium) + (jobs >= fast)
            weight *= 2.85 / speed if jobs else 1
            mass, paid = mass + weight, paid + weight * (jobs + (0, 4, 12)[speed - 1])
        return paid / mass

    truth = min(product_form(a, b) for a in range(1, 5) for b in range(a, 6))

    assert proves(sm.solve(sm.builtin("service-rate")(arrival=2.85), uncapped=True), truth)


def test_a_battery_beside_the_age():
    # With a sure channel and a unit battery, a cycle lasts max(threshold, time to the next unit).
    def by_threshold(k, q=0.3):
        cycles = [(q * (1 - q) ** (n - 1), max(n, k)) for n in range(1, 200)]
        return sum(p * n * (n + 1) / 2 for p, n in cycles) / sum(p * n for p, n in cycles)

    harvesting = sm.builtin("energy-harvesting")
    found = sm.solve(harvesting(success=1, capacity=1, cap=6), uncapped=True)

    assert proves(found, min(map(by_threshold, range(1, 12))))
    assert proves(
        sm.solve(harvesting(), uncapped=True), sm.solve(harvesting(cap=150), tol=1e-12).gain
    )


def test_two_queues_are_proved_where_a_drift_function_is_found():
    routing = sm.builtin("routing")
    found = sm.solve(routing(cap=4), uncapped=True)
    state = type(found.model.states[0])

    assert proves(found, sm.solve(routing(cap=45), tol=1e-12).gain)
    assert [found.policy[state(*x)] for x in ((10**4, 5), (5, 10**4))] == ["second", "first"]


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (sensor(0.6, 100, lambda age: 3**age), {}, "factor 1.2"),
        (sensor(0.6, 100, lambda age: 3**age), {"discount": 0.9}, "factor 1.08"),
        (sm.builtin("service-rate")(arrival=3.5), {}, "jobs rises by at least 0.5"),
        (sm.builtin("routing")(arrival=3.3, cap=4), {}, "first + second rises"),
    ],
)
def test_an_infinite_cost_comes_with_its_reason(model, options, words):
    found = sm.solve(model, uncapped=True, **options)

    assert (found.answer, found.evidence, found.converged) == (math.inf, "proved", True)
    assert words in str(found)


def test_a_discount_can_make_it_finite():
    def cost(age):
        return 3**age

    found = sm.solve(sensor(0.6, 100, cost), discount=0.5, uncapped=True)

    assert proves(found, by_renewal(0.6, 100, cost, 0.5, tail=200)[0])


def test_what_cannot_be_proved_is_estimated_and_says_why(tmp_path):
    @sm.family(caps={"state": "cap"})
    def abandoning(cap=5):  # the M/M/∞ queue, whose mean is 6
        def events(jobs, action):
            return [(3, min(jobs + 1, cap), 0), (jobs / 2, jobs - 1, 0)]

        return sm.ContinuousTime(0, ["wait"], events, lambda jobs, action: jobs)

    found = sm.solve(abandoning(), uncapped=True)
    sm.save_solution(found, tmp_path / "r.npz")

    assert found.evidence == "estimated" and found.lower <= 6 <= found.upper <= found.lower + 1e-5
    assert "no bound" in str(sm.load_solution(tmp_path / "r.npz")) and found.policy[10**6] == "wait"


def test_indices_limits_and_the_bound_take_the_option():
    arm = sensor(0.3, 0, cap=5)
    indices = sm.whittle_indices(arm, uncapped=True)
    best = sm.solve(sensor(0.5, 1, cap=30), subject_to={"sends": 2 / 101}, uncapped=True)
    bound = sm.relaxed_bound(sm.Coupled([arm] * 2, [sm.Budget(["send"], 2)]), uncapped=True)

    assert indices.values == pytest.approx([a + 0.3 * a * (a - 1) / 2 for a in range(1, 6)])
    assert sm.partial_indices(arm, {"send": 1}, uncapped=True)[State(5), "send"] == pytest.approx(8)
    assert best.gain == pytest.approx((99 * 100 / 2 + 2 * 101) / 101)  # it sends from age 100
    assert bound.bound == pytest.approx(2 / 0.3)
    assert {indices.evidence, best.evidence, bound.evidence} == {"estimated"}


def test_the_command_prints_the_evidence(cli):
    finite = cli("solve", "service-rate", "--uncapped", "--json")
    infinite = cli("solve", "service-rate", "--set", "arrival=3.5", "--uncapped", "--json")

    assert finite.json["evidence"] == "proved" and finite.json["converged"]
    assert (infinite.exit_code, infinite.json["gain"]) == (0, "inf")
    assert cli("solve", "service-rate", "--uncapped", "--exact").exit_code == 2
