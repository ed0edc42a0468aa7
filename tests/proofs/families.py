"""Families to prove things about, and value iteration on their step functions as an oracle."""

from functools import cache
from typing import NamedTuple

import structmdp as sm


class Age(NamedTuple):
    age: int


class Queue(NamedTuple):
    jobs: int


SENSOR = ["0 < success <= 1", "price >= 0"]


def sensor_with(cost):
    """An AoI sensor whose slot costs `cost(age, success)`."""

    @sm.family(caps={"age": "cap"})
    def sensor(success=0.7, price=3, cap=20):
        def step(s, action):
            sent = action == "send"
            paid = cost(s.age, success) + price * sent
            yield success * sent, Age(1), paid
            yield 1 - success * sent, Age(min(s.age + 1, cap)), paid

        return sm.build(Age(1), ["wait", "send"], step)

    return sensor


sensor = sensor_with(lambda age, success: age)


def buffer(arrival=1.0, service=2.0, fine=5, holding=lambda jobs: jobs**2, size: int = 10):
    def events(s, action):
        yield arrival, Queue(s.jobs + (action == "admit")), fine * (action == "reject")
        yield service * (s.jobs > 0), Queue(s.jobs - 1), 0

    def actions(s):
        return ["admit", "reject"] if s.jobs < size else ["reject"]

    return sm.ContinuousTime(Queue(0), actions, events, lambda s, _: holding(s.jobs))


BUFFER = [
    "arrival > 0, service > 0, fine >= 0, size >= 1",
    "convex(holding) and nondecreasing(holding)",
]


def action_values(actions, step, sign=1):
    """Q(state, steps to go) by action, as costs, in whatever numbers `step` gives."""

    @cache
    def q(state, steps):
        return {
            action: sum(
                p * (sign * cost + (min(q(after, steps - 1).values()) if steps > 1 else 0))
                for p, after, cost in step(state, action)
                if p
            )
            for action in actions(state)
        }

    return q
