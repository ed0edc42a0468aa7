"""Seeded random systems that share something, each beside the same system written as one model."""

import math
import random
from fractions import Fraction
from itertools import product

import structmdp as sm

KINDS = ["weights", "exactly", "clock", "routing", "channel", "battery"]
ACTIONS = ["rest", "low", "high"]


def _chances(rng, size):
    targets = rng.sample(range(size), min(size, rng.randint(1, 3)))
    weights = [rng.randint(1, 5) for _ in targets]
    return [(Fraction(w, sum(weights)), t) for w, t in zip(weights, targets, strict=True)]


def _arm(rng, size, values, always):
    """(state, value) -> action -> [(probability or rate, next state, cost)], in a ring at least."""
    table = {}
    for state, value in product(range(size), values):
        offered = [a for a in ACTIONS if a in always or state == 0 or rng.random() < 0.8]
        table[state, value] = {
            action: [
                (Fraction(1, 10), (state + 1) % size, 0),
                *((p * Fraction(9, 10), t, rng.randint(-3, 12)) for p, t in _chances(rng, size)),
            ]
            for action in offered
        }
    return table


def system(kind, seed, sizes=None, twins=False, flat=True):
    """A `Coupled`, and its flat twin with the same labels. With `twins`, all arms are alike."""
    rng = random.Random(f"{kind} {seed}")
    sizes = sizes or [rng.randint(2, 3) for _ in range(rng.randint(2, 3))]
    rewards, timed = bool(seed % 3 == 2), kind in ("clock", "routing")
    values = {"channel": ["bad", "fair", "good"], "battery": [0, 1, 2, 3]}.get(kind, [None])
    exact = kind in ("exactly", "routing")
    weights = {"low": 1, "high": 1}
    if kind in ("weights", "battery") or seed % 2:
        weights = {"low": Fraction(1, 2) if kind == "weights" else 1, "high": 2}
    limits = dict.fromkeys(values, 1 + seed % 2)
    if kind == "battery":
        limits = {value: value for value in values}
    elif kind == "channel" and seed % 2:
        limits = dict(zip(values, [0, 1, 3], strict=True))
    weather = {value: [(p, values[t]) for p, t in _chances(rng, len(values))] for value in values}

    def moves(value, used):
        if kind == "battery":
            return [
                (Fraction(2, 5), value - used[0]),
                (Fraction(3, 5), min(value - used[0] + 2, 3)),
            ]
        ring = values[(values.index(value) + 1) % 3]
        return [(Fraction(1, 4), ring), *((p * Fraction(3, 4), t) for p, t in weather[value])]

    tables = [_arm(rng, n, values, ["rest", "low"] if exact else ["rest"]) for n in sizes]
    speeds = [Fraction(rng.randint(1, 30), 10) for _ in sizes]
    if twins:
        tables, speeds = tables[:1] * len(sizes), speeds[:1] * len(sizes)
    shared = None if values == [None] else sm.Shared(values[1], moves)

    def component(table, speed):
        if shared:
            offers, step = lambda s, z: list(table[s, z]), lambda s, a, z: table[s, z][a]
            return sm.build(0, offers, step, rewards=rewards, given=shared)
        own = {s: actions for (s, _), actions in table.items()}
        if not timed:
            return sm.build(0, lambda s: list(own[s]), lambda s, a: own[s][a], rewards=rewards)
        return sm.ContinuousTime(
            0,
            lambda s: list(own[s]),
            lambda s, a: [(speed * p, t, c) for p, t, c in own[s][a]],
            lambda s, a: s * s + (a == "high"),
            rewards=rewards,
        )

    limit = limits.get if shared else limits[None]
    first = sm.Budget(weights, exactly=limit) if exact else sm.Budget(weights, limit)
    arms = [component(*own) for own in zip(tables, speeds, strict=True)]
    coupled = sm.Coupled(arms, [first, sm.Budget(["high"], 1)])
    if not flat:
        return coupled

    def use(action):
        return sum(weights.get(a, 0) for a in action), action.count("high")

    def offered(state):
        value = state[-1] if shared else None
        for action in product(*(t[s, value] for t, s in zip(tables, state, strict=False))):
            used, high = use(action)
            if high <= 1 and (used == limits[value] if exact else used <= limits[value]):
                yield action

    def step(state, action):
        value = state[-1] if shared else None
        own = [t[s, value][a] for t, s, a in zip(tables, state, action, strict=False)]
        own += [[(p, t, 0) for p, t in moves(value, use(action))]] if shared else []
        for outcome in product(*own):
            chances, after, costs = zip(*outcome, strict=True)
            yield math.prod(chances), after, sum(costs)

    def events(state, action):
        for k, (table, speed) in enumerate(zip(tables, speeds, strict=True)):
            for p, target, cost in table[state[k], None][action[k]]:
                yield speed * p, (*state[:k], target, *state[k + 1 :]), cost

    def holding(state, action):
        return sum(s * s for s in state) + action.count("high")

    start = (0,) * len(sizes) + ((values[1],) if shared else ())
    if timed:
        return coupled, sm.ContinuousTime(start, offered, events, holding, rewards=rewards)
    return coupled, sm.build(start, offered, step, rewards=rewards)


def criteria(kind):
    if kind in ("clock", "routing"):
        return [{}, {"discount_rate": Fraction(3, 10)}]
    return [{}, {"discount": Fraction(9, 10)}, {"horizon": 4}]
