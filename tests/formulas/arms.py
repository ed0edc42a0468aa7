"""Arms and small models, written as a user would write them."""

from typing import NamedTuple

import structmdp as sm


class Age(NamedTuple):
    age: int


class Seen(NamedTuple):
    age: int
    channel: str


class Flag(NamedTuple):
    age: int
    on: bool


class Queue(NamedTuple):
    jobs: int


def aged(cost, success, price, cap, rewards=False):
    def step(s, action):
        sends = action == "send"
        paid = cost(s.age) + (-price if rewards else price) * sends
        yield success * sends, Age(1), paid
        yield 1 - success * sends, Age(min(s.age + 1, cap)), paid

    return sm.build(Age(1), ["wait", "send"], step, rewards=rewards)


@sm.family(caps={"age": "cap"})
def linear(success=0.7, weight=1, price=0, cap=60):
    return aged(lambda age: weight * age, success, price, cap)


@sm.family(caps={"age": "cap"})
def polynomial(success=0.7, a=1, b=0, c=0, price=0, cap=60):
    return aged(lambda age: a * age + b * age**2 + c * age**3, success, price, cap)


@sm.family(caps={"age": "cap"})
def exponential(success=0.8, base=2, price=0, cap=60):
    return aged(lambda age: base**age, success, price, cap)


@sm.family(caps={"age": "cap"})
def fading(success=0.7, keeps=0.5, price=0, cap=60):
    """A reward that decays with age."""
    return aged(lambda age: keeps**age, success, price, cap, rewards=True)


@sm.family(caps={"age": "cap"})
def deadline(success=0.7, late=4, fine=1, cap=60):
    return aged(lambda age: fine * (age > late), success, 0, cap)


@sm.family(caps={"age": "cap"})
def markov(stay=0.7, recover=0.4, success=1, price=0, cap=60):
    """The channel is seen before the choice, and nothing gets through a bad one."""

    def step(s, action):
        good = stay if s.channel == "good" else recover
        through = success * (action == "send" and s.channel == "good")
        cost = s.age + price * (action == "send")
        for chance, channel in ((good, "good"), (1 - good, "bad")):
            yield chance * through, Seen(1, channel), cost
            yield chance * (1 - through), Seen(min(s.age + 1, cap), channel), cost

    return sm.build(Seen(1, "good"), ["wait", "send"], step)


@sm.family(caps={"age": "cap"})
def buffered(arrival=0.5, success=0.8, weight=1, price=0, cap=60):
    """It can send only what has just arrived, over a lossy link, and pays the age squared."""

    def step(s, action):
        through, cost = success * (action == "send"), weight * s.age**2 + price * (action == "send")
        for chance, on in ((arrival, True), (1 - arrival, False)):
            yield chance * through, Flag(1, on), cost
            yield chance * (1 - through), Flag(min(s.age + 1, cap), on), cost

    return sm.build(Flag(1, True), lambda s: ["wait", "send"] if s.on else ["wait"], step)


@sm.family(caps={"age": "cap"})
def incorrect(drifts=0.3, returns=0.2, success=0.8, cap=60):
    """The age of incorrect information: 0 while the estimate is right."""

    def step(s, action):
        right = success if action == "send" else returns
        right = 1 - drifts if s.age == 0 else right
        yield right, Age(0), s.age
        yield 1 - right, Age(min(s.age + 1, cap)), s.age

    return sm.build(Age(0), ["wait", "send"], step)


@sm.family(caps={"age": "cap"})
def ripening(growth=1, cap=60):
    """A harvest earns the age: rewards with no bound."""

    def step(s, action):
        if action == "harvest":
            yield 1, Age(1), growth * s.age
        else:
            yield 1, Age(min(s.age + 1, cap)), 0

    return sm.build(Age(1), ["wait", "harvest"], step, rewards=True)


@sm.family(caps={"jobs": "cap"})
def speeds(arrival=0.2, slow=0.3, fast=0.6, price=0, cap=150):
    def step(s, action):
        served = fast if action == "fast" else slow
        cost = s.jobs + price * (action == "fast")
        yield arrival, Queue(min(s.jobs + 1, cap)), cost
        yield served, Queue(max(s.jobs - 1, 0)), cost
        yield 1 - arrival - served, s, cost

    return sm.build(Queue(0), ["slow", "fast"], step)


def machine(wearing=0.3, price=4):
    """Finite: three degrees of wear."""

    def step(wear, action):
        if action == "repair":
            yield 1, 0, price
        else:
            yield wearing, min(wear + 1, 2), wear**2
            yield 1 - wearing, wear, wear**2

    return sm.build(0, ["run", "repair"], step)
