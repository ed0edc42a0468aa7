"""Published models, written as their authors would."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.stats import poisson

import structmdp as sm


class Stock(NamedTuple):
    stock: int


class Two(NamedTuple):
    x: int
    y: int


class Battery(NamedTuple):
    age: int
    battery: int


class Frame(NamedTuple):
    age: int
    slot: int
    good: int


class Ration(NamedTuple):
    produce: bool
    serve1: bool
    serve2: bool


@sm.family(caps={"age": "cap"})
def harvesting(capacity=2, harvest=0.1, cap=100):
    def step(s, action):
        age, left = (0, s.battery - 1) if action == "send" else s
        for chance, gained in ((harvest, 1), (1 - harvest, 0)):
            yield chance, Battery(min(age + 1, cap), min(left + gained, capacity)), age

    return sm.build(Battery(1, 0), lambda s: ["wait", "send"] if s.battery else ["wait"], step)


@sm.family(caps={"age": "cap"})
def frames(slots=3, stay=0.7, turn=0.3, price=1, cap=60):
    """Yao, Bedewy and Shroff: an update is made at the start of each frame."""

    def step(s, action):
        on, sends = stay if s.good else turn, action == "send"
        for good, chance in ((1, on), (0, 1 - on)):
            age = s.slot if good and sends else min(s.age + 1, cap)
            yield chance, Frame(age, s.slot % slots + 1, good), s.age + price * sends

    return sm.build(
        Frame(slots, 1, 1), lambda s: ["wait", "send"] if s.age >= slots else ["wait"], step
    )


@sm.family(caps={"stock": "cap"})
def rationing(mu=1, lam1=0.6, lam2=0.6, c1=100, c2=10, h=1, cap=40):
    """Ha: two classes of demand, and lost sales."""

    def actions(s):
        every = map(Ration._make, itertools.product([False, True], repeat=3))
        return [a for a in every if s.stock > 0 or not (a.serve1 or a.serve2)]

    def events(s, a):
        yield mu, Stock(min(s.stock + a.produce, cap)), 0
        yield lam1, Stock(s.stock - a.serve1), c1 * (not a.serve1)
        yield lam2, Stock(s.stock - a.serve2), c2 * (not a.serve2)

    return sm.ContinuousTime(Stock(0), actions, events, lambda s, a: h * s.stock)


@sm.family(caps={"x": "cap", "y": "cap"})
def parallel(lam=1.0, mu=1.0, slower=0.0, cap=15):
    """Winston: two queues, whose servers are alike unless the left is `slower`."""

    def events(s, side):
        left = side == "left"
        yield lam, Two(min(s.x + left, cap), min(s.y + (not left), cap)), 0
        yield mu, Two(max(s.x - 1, 0), s.y), 0
        yield mu + slower, Two(s.x, max(s.y - 1, 0)), 0

    return sm.ContinuousTime(Two(0, 0), ["left", "right"], events, lambda s, a: s.x + s.y)


@sm.family(caps={"stock": "cap"})
def batches(l1=0.3, l2=0.2, mu=1.0, r=10.0, hold=lambda n: n, cap=30):
    """Langen: batches of 1 or 3 jobs, of which any number may be admitted."""

    def events(s, most):
        for rate, size in ((l1, 1), (l2, 3)):
            yield rate, Stock(min(s.stock + min(most, size), cap)), r * min(most, size)
        yield mu, Stock(max(s.stock - 1, 0)), 0

    return sm.ContinuousTime(Stock(0), range(4), events, lambda s, a: -hold(s.stock), rewards=True)


def charges(left, h, p):
    return h * max(left, 0) + p * max(-left, 0)


@sm.family(caps={"stock": "cap"})
def backlog(K=0, c=1, h=1, p=9, a=0.3, b=0.3, cap=12):
    """Karlin, and with a fixed cost Scarf. The demand is 0, 1 or 2."""

    def step(s, order):
        for wanted, chance in enumerate((1 - a - b, a, b)):
            left = s.stock + order - wanted
            yield chance, Stock(max(left, -cap)), K * (order > 0) + c * order + charges(left, h, p)

    return sm.build(Stock(0), lambda s: range(cap - s.stock + 1), step)


@sm.family(caps={"stock": "cap"})
def veinott_wagner(K=64, h=1, p=9, mean=21, cap=90):
    chances = poisson(mean).pmf(np.arange(61))
    chances[-1] += max(0, 1 - chances.sum())

    def step(s, order):
        for wanted, chance in enumerate(chances):
            left = s.stock + order - wanted
            yield chance, Stock(max(left, -cap)), K * (order > 0) + charges(left, h, p)

    return sm.build(Stock(0), lambda s: range(cap - s.stock + 1), step)


@sm.family
def lost_sales(K=0, c=1, h=1, p=9, top=12):
    """The action is the stock after ordering."""
    demand = sm.distribution(poisson(3))

    def step(s, level):
        ordering = K * (level > s.stock) + c * (level - s.stock)
        for wanted, chance in demand:
            yield chance, Stock(max(level - wanted, 0)), ordering + charges(level - wanted, h, p)

    return sm.build(Stock(0), lambda s: range(s.stock, top + 1), step)


@sm.family(caps={"stock": "cap"})
def staged(K=0, c=1, h=1, p=9, cap=20):
    demand = sm.distribution(poisson(3))

    def order(stock, action):
        yield 1, {"level": stock + action}, {"ordering": K * (action > 0) + c * action}

    def sell(level):
        for wanted, chance in demand:
            yield chance, {"stock": max(level - wanted, -cap)}, charges(level - wanted, h, p)

    stocks = {"stock": range(-cap, cap + 1)}
    return sm.build_factored(stocks, lambda stock: range(cap - stock + 1), [order, sell])


@sm.family(caps={"x": "cap", "y": "cap"})
def two_sources(p=0.7, q=0.5, w=1.0, cap=20):
    """One unreliable channel carries an update from either source."""

    def step(s, source):
        x, y, chance = min(s.x + 1, cap), min(s.y + 1, cap), p if source == "one" else q
        yield chance, Two(1, y) if source == "one" else Two(x, 1), s.x + w * s.y
        yield 1 - chance, Two(x, y), s.x + w * s.y

    return sm.build(Two(1, 1), ["one", "two"], step)


class Tries(NamedTuple):
    age: int
    tries: int


@sm.family(caps={"age": "cap"})
def harq(e0=0.5, e1=0.2, price=5.0, cap=40):
    """Ceran, Gündüz and György, with one retransmission."""

    def step(s, action):
        older, cost = min(s.age + 1, cap), s.age + price * (action != "idle")
        error, age = {"idle": (1, 1), "new": (e0, 1), "again": (e1, 2)}[action]
        yield 1 - error, Tries(age, 0), cost
        yield error, Tries(older, int(action == "new")), cost

    return sm.build(Tries(1, 0), lambda s: ["idle", "new"] + ["again"] * bool(s.tries), step)


@sm.family
def listed_levels(a=0.3, b=0.3, K=5.0, h=1.0, p=4.0, top=4):
    """Veinott: lost sales, and a fixed cost."""

    def step(s, action):
        level = s.stock if action == "none" else action
        for wanted, chance in enumerate((1 - a - b, a, b)):
            cost = K * (action != "none") + charges(level - wanted, h, p)
            yield chance, Stock(max(level - wanted, 0)), cost

    return sm.build(Stock(0), lambda s: ["none", *range(s.stock + 1, top + 1)], step)
