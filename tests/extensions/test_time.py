import math
from fractions import Fraction

import numpy as np
import pytest

import structmdp as sm


def machine(fail=1, mend=3):
    """Up or down. Each failure costs 5, and being down costs 2 per unit of time."""

    def events(state, action):
        yield (fail, "down", {"failures": 5}) if state == "up" else (mend, "up", 0)

    return sm.ContinuousTime("up", ["go"], events, lambda s, a: {"idle": 2 * (s == "down")})


def test_the_gain_is_per_unit_of_time():
    solution = sm.solve(machine().uniformise())

    assert solution.stationary == pytest.approx([3 / 4, 1 / 4])
    assert solution.average("failures") == pytest.approx(15 / 4)
    assert sm.solve_exact(machine().uniformise()).gain == Fraction(17, 4)


def test_the_discounted_value_solves_the_resolvent_equation():
    model, discount = machine().discounted(0.2)
    generator = np.array([[-1, 1], [3, -3]])
    expected = np.linalg.solve(0.2 * np.eye(2) - generator, [5, 2])

    assert sm.solve(model, discount=discount).h == pytest.approx(expected)


def test_the_time_to_empty_a_queue_is_its_busy_periods():
    def events(jobs, action):
        return [(0.5, min(jobs + 1, 60), 0), (2, max(jobs - 1, 0), 0)]

    queue = sm.ContinuousTime(3, ["serve"], events, lambda s, a: 1)

    assert sm.solve_until(queue.in_total(), 0).value == pytest.approx(3 / (2 - 0.5))


def test_semi_markov_age_replacement_has_the_renewal_reward_optimum():
    survives = [0.95, 0.8, 0.5, 0]

    def step(age, action):
        if action == "replace":
            yield 1, 0, 3, 0.25
        else:
            yield survives[age], age + 1, 0, 1
            yield 1 - survives[age], 0, 20, 2.5

    def per_unit_time(limit):
        alive = [math.prod(survives[:k]) for k in range(limit + 1)]
        time = sum(a * (p + 2.5 * (1 - p)) for a, p in zip(alive[:-1], survives, strict=False))
        return (3 * alive[-1] + 20 * (1 - alive[-1])) / (time + 0.25 * alive[-1])

    model = sm.SemiMarkov(0, ["run", "replace"], step)

    assert sm.solve(model.uniformise()).gain == pytest.approx(min(map(per_unit_time, range(5))))
    with pytest.raises(sm.InputError, match="only their means"):
        model.discounted(0.1)


@pytest.mark.parametrize(
    ("kind", "outcome", "cause"),
    [
        ("ContinuousTime", (-1, 0, 0), "the rate is -1"),
        ("ContinuousTime", (math.nan, 0, 0), "the rate is nan"),
        ("ContinuousTime", (1, 0), "rate, next state, cost"),
        ("SemiMarkov", (0.9, 0, 0, 1), "sum to 0.9"),
        ("SemiMarkov", (1, 0, 0, 0), "takes no time"),
    ],
)
def test_a_faulty_event_is_named(kind, outcome, cause):
    with pytest.raises(sm.ModelError, match=f"action 'go'.*{cause}"):
        getattr(sm, kind)(0, ["go"], lambda s, a: [outcome])
