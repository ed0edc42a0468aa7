"""Random small systems of every kind, each also as one flat model and as a linear program."""

import math
from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np

import structmdp as sm

# The weights by action, the limit by shared value, and whether it is exact.
BUDGETS = {
    "one": [({1: 1}, (1, 1, 1), False)],
    "either": [({1: 1, 2: 1}, (2, 2, 2), False)],
    "exactly": [({1: 1}, (2, 2, 2), True)],
    "weights": [({1: 0.5, 2: 1.5}, (2, 2, 2), False)],
    "exact weights": [({1: 2, 2: 3}, (4, 4, 4), True)],
    "two": [({1: 1}, (1, 1, 1), False), ({2: 1}, (1, 1, 1), False)],
    "two, one exact": [({1: 1}, (3, 3, 3), False), ({2: 1}, (1, 1, 1), True)],
    "by value": [({1: 1}, (0, 1, 2), False)],
    "exactly by value": [({1: 1, 2: 2}, (0, 3, 2), True)],
}
ARMS, STATES = 3, 3


@dataclass
class RandomSystem:
    """`sharing` is None, "clock", "channel" (a value that ignores the use) or "battery"."""

    seed: int
    budgets: str
    sharing: str | None = None
    rewards: bool = False

    def __post_init__(self):
        rng, self.limits = np.random.default_rng(self.seed), BUDGETS[self.budgets]
        self.actions = range(1 + max(a for weights, _, _ in self.limits for a in weights))
        self.values = 3 if self.sharing in ("channel", "battery") else 1
        shape = ARMS, self.values, STATES, len(self.actions)
        self.moves, self.costs = rng.dirichlet([0.6] * STATES, shape), rng.normal(1, 1, shape)
        if self.sharing == "clock":
            self.moves *= rng.uniform(0.5, 3, (*shape, 1)) * np.arange(1, ARMS + 1).reshape(
                -1, 1, 1, 1, 1
            )
        self.drift = rng.dirichlet([1] * self.values, (self.values, 4))

    def used(self, actions):
        return [sum(weights.get(a, 0) for a in actions) for weights, _, _ in self.limits]

    def joint_actions(self, z):
        return [
            actions
            for actions in product(self.actions, repeat=ARMS)
            if all(
                use == limit[z] if exact else use <= limit[z]
                for use, (_, limit, exact) in zip(self.used(actions), self.limits, strict=True)
            )
        ]

    def next_value(self, z, used):
        return self.drift[z, int(used[0]) if self.sharing == "battery" else 0]

    def coupled(self):
        shared = sm.Shared(0, lambda z, used: zip(self.next_value(z, used), range(3), strict=True))

        def arm(k):
            def step(s, a, z=0):
                paid = 0 if self.sharing == "clock" else self.costs[k, z, s, a]
                return [(p, t, paid) for t, p in enumerate(self.moves[k, z, s, a])]

            if self.sharing == "clock":
                return sm.ContinuousTime(
                    0, self.actions, step, lambda s, a: self.costs[k, 0, s, a], rewards=self.rewards
                )
            given = {"given": shared} if self.values > 1 else {}
            return sm.build(0, self.actions, step, rewards=self.rewards, **given)

        budgets = [
            sm.Budget(weights, **{"exactly" if exact else "at_most": limit})
            for weights, by_value, exact in self.limits
            for limit in [by_value.__getitem__ if self.values > 1 else by_value[0]]
        ]
        return sm.Coupled([arm(k) for k in range(ARMS)], budgets)

    def flat(self):
        def value(state):
            return state[ARMS] if self.values > 1 else 0

        def cost(state, actions):
            return sum(self.costs[k, value(state), state[k], a] for k, a in enumerate(actions))

        def events(state, actions):
            for k, t in product(range(ARMS), range(STATES)):
                yield self.moves[k, 0, state[k], actions[k], t], (*state[:k], t, *state[k + 1 :]), 0

        def step(state, actions):
            z, paid = value(state), cost(state, actions)
            rows = [self.moves[k, z, state[k], a].tolist() for k, a in enumerate(actions)]
            rows += [self.next_value(z, self.used(actions)).tolist()] * (self.values > 1)
            for outcome in product(*map(enumerate, rows)):
                after, chances = zip(*outcome, strict=True)
                yield math.prod(chances), after, paid

        offered = [self.joint_actions(z) for z in range(self.values)]
        start = (0,) * (ARMS + (self.values > 1))
        if self.sharing == "clock":
            return sm.ContinuousTime(start, offered[0], events, cost, rewards=self.rewards)
        return sm.build(start, lambda state: offered[value(state)], step, rewards=self.rewards)

    def by_program(self, discount=None, discount_rate=None, horizon=None):
        """The relaxation, with each arm's occupancy over (value, use, own state, action)."""
        battery, stages = self.sharing == "battery", horizon or 1
        cells = sorted(
            {
                (z, battery * self.used(a)[0])
                for z in range(self.values)
                for a in self.joint_actions(z)
            }
        )
        rows = [
            (c, z, s, a)
            for (c, (z, use)), s, a in product(enumerate(cells), range(STATES), self.actions)
            if self.used([a])[0] <= (use if battery else self.limits[0][1][z])
        ]
        cell, z, s, a = np.array(rows).T
        in_cell, leaves = np.eye(len(cells))[cell], np.eye(self.values * STATES)[z * STATES + s]
        drift = np.array([self.next_value(z, [use]) for z, use in cells])[cell]
        x, start = [cp.Variable((stages, len(rows)), nonneg=True) for _ in range(ARMS)], leaves[0]
        constraints, factor = [own @ in_cell == x[0] @ in_cell for own in x[1:]], discount or 1
        for k, own in enumerate(x):
            moves = self.moves[k, z, s, a]
            enters = (drift[:, :, None] * moves[:, None]).reshape(len(rows), -1)
            if horizon:
                constraints += [
                    own[0] @ leaves == start,
                    own[1:] @ leaves == factor * own[:-1] @ enters,
                ]
            elif discount or discount_rate:
                out = moves.sum(axis=1, keepdims=True) + (discount_rate or 0)
                constraints += [own[0] @ (out * leaves - factor * enters) == start]
            else:
                out = moves.sum(axis=1, keepdims=True)
                constraints += [own[0] @ (out * leaves - enters) == 0, cp.sum(own) == 1]
        for weights, limit, exact in self.limits:
            drawn = np.array([weights.get(own, 0) for own in a])[:, None] * in_cell
            offered = in_cell * [use if battery else limit[z] for z, use in cells]
            spare = x[0] @ offered - sum(x) @ drawn
            constraints += [spare == 0 if exact or battery else spare >= 0]
        total = sum(cp.sum(own @ self.costs[k, z, s, a]) for k, own in enumerate(x))
        problem = cp.Problem((cp.Maximize if self.rewards else cp.Minimize)(total), constraints)
        return problem.solve(solver=cp.HIGHS)
