"""The user's function on numbers, cut off at some level and solved by policy iteration.

It works in 60 digits: exponential costs and rates of 1e9 beside 1 leave floats none to spare.
Policies are evaluated by GTH elimination (Grassmann, Taksar and Heyman, Regenerative Analysis and
Steady State Distributions for Markov Chains).
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from mdp_core.model.description import Joint
from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.numbers import Number
from mdp_core.second_opinion.reached import Reached
from mdp_core.second_opinion.reading import Names
from mdp_verify.formulas.second_opinion.printed import plain

DIGITS = Context(prec=60)  # the caller's to set, round all that is done here
ActionTuple = tuple[Any, ...]
_VANISHING = Decimal("1e-18")  # the discount rate that stands for none, against the slowest move
_FREE: Mapping[ActionTuple, Decimal] = {}
_TIE = Decimal("1e-25")
_MOST_ROUNDS = 100  # tuned: policy iteration takes under 20 as a rule, or one for each state
_MOST_OUTCOMES = 400_000  # tuned: a few seconds of search
_FEWEST_LEVELS = 12  # where floats overflow sooner, there is nothing to cut at two places


class Unsolved(Exception):
    """The message says why there is no numerical answer."""


class DecimalRow(NamedTuple):
    cost: Decimal
    moves: list[tuple[int, Decimal]]


def decimal(number: Number | Decimal) -> Decimal:
    above, below = number.as_integer_ratio()
    return Decimal(above) / below


class ExploredLevels:
    """All states up to `depth` levels above the start, which is the first; the rest are by level.

    The level is the variable that takes most values. `outcomes` is a guess of how many there are.
    If it is `bottomless`, its distance from the start counts, on either side.
    """

    def __init__(self, joint: Joint, depth: int, outcomes: int, bottomless: bool = False):
        searched = 0
        while True:
            on_time()
            reached = Reached(joint, outcomes)
            values = [tuple(map(plain, reached.values(state))) for state in reached.states]
            columns = list(zip(*values, strict=True))
            counts = [len(set(own)) * all(type(x) is int for x in own) for own in columns]
            k = counts.index(max(counts))
            levels = [x - values[0][k] for x in columns[k]] if counts[k] else [0] * len(values)
            sides = [bottomless and level < 0 for level in levels]
            levels = [*map(abs, levels)] if bottomless else levels
            found = min(levels[reached.searched :], default=math.inf) - 1
            stuck = reached.searched == searched or outcomes >= _MOST_OUTCOMES
            if found >= depth or (stuck and found >= _FEWEST_LEVELS):
                break
            if stuck:
                raise Unsolved("the model is too large for it, or its costs are")
            searched = reached.searched
            growth = min(1.1 * depth / max(found, 1), 4)
            outcomes = min(math.ceil(outcomes * max(growth, 1.2)), _MOST_OUTCOMES)
        self.reached, self.outcomes, self.levels = reached, outcomes, levels
        self.depth = max(levels) if reached.complete else min(int(found), depth)
        variables = reached.variables
        self.names: list[Names] = [dict(zip(variables, own, strict=True)) for own in values]
        self.level = variables[k]
        self.phases = [
            (*own[:k], *own[k + 1 :], side) for own, side in zip(values, sides, strict=True)
        ]
        kept = (s for s in range(1, reached.searched) if levels[s] <= self.depth)
        self.order = [0, *sorted(kept, key=levels.__getitem__)]


class Truncated:
    """The states up to `depth`, numbered as in `states`. A move past it stops at the top.

    Where one of the `pair` of actions is offered, no other is. The average cost is taken as the
    limit of a vanishing discount, so that a policy may have several recurrent classes.
    """

    def __init__(
        self,
        explored: ExploredLevels,
        depth: int,
        discount: Fraction | None,
        pair: Collection[ActionTuple],
    ):
        reached = explored.reached
        self.states = [s for s in explored.order if explored.levels[s] <= depth]
        number = {s: k for k, s in enumerate(self.states)}
        tops = {explored.phases[s]: k for s, k in number.items()}
        factor = Decimal(1) if discount is None else decimal(discount)
        costs, moves = reached.cost.tolist(), reached.moves
        ends, targets, weights = moves.indptr.tolist(), moves.indices.tolist(), moves.data.tolist()
        scaled = {weight: Decimal(weight) * factor for weight in set(weights)}

        def row(s: int, a: int) -> DecimalRow:
            at = s * len(reached.actions) + a
            own = (
                (number.get(t, tops.get(explored.phases[t], number[s])), scaled[weights[e]])
                for e in range(ends[at], ends[at + 1])
                for t in [targets[e]]
            )
            return DecimalRow(Decimal(costs[s][a]), list(own))

        self.rows: list[dict[ActionTuple, DecimalRow]] = []
        for s in self.states:
            own = {
                u: row(s, a) for a, u in enumerate(reached.actions) if math.isfinite(costs[s][a])
            }
            if not own:
                raise Unsolved(f"{reached.states[s][0]!r} has no action of finite cost")
            self.rows.append({u: own[u] for u in pair if u in own} or own)
        self.discounted = discount is not None
        self.restart = 1 - factor or _VANISHING * min(scaled.values(), default=Decimal(1))
        self.policy = [list(own)[-1] for own in self.rows]
        self.gain, self.values = Decimal(0), [Decimal(0)] * len(self.rows)

    @property
    def cost(self) -> Decimal:
        """Of the policy last evaluated: the average, or the discounted total from the start."""
        return self.gain / self.restart if self.discounted else self.gain

    def later(self, k: int, action: ActionTuple) -> Decimal:
        """The action's value in a state, beyond its own cost and the state's value."""
        values, here = self.values, self.values[k]
        return sum([w * (values[j] - here) for j, w in self.rows[k][action].moves], Decimal(0))

    def optimise(self, charges: Mapping[ActionTuple, Decimal] = _FREE) -> None:
        """From the last policy, with these charges on actions."""
        for _ in range(_MOST_ROUNDS + 2 * len(self.rows)):
            self.evaluate(self.policy, charges)
            policy = list(self.policy)
            for k, own in enumerate(self.rows):
                if len(own) > 1:
                    q = {
                        u: row.cost + charges.get(u, 0) + self.later(k, u) for u, row in own.items()
                    }
                    best, now = min(q, key=q.__getitem__), q[policy[k]]
                    if now - q[best] > _TIE * (abs(now) + abs(own[best].cost) + abs(self.gain)):
                        policy[k] = best
            if policy == self.policy:
                return
            self.policy = policy
        raise Unsolved("policy iteration did not end")

    def evaluate(
        self, policy: Sequence[ActionTuple], charges: Mapping[ActionTuple, Decimal] = _FREE
    ) -> None:
        """By GTH elimination from the top down. The discount is a move back to the start."""
        on_time()
        reduced: dict[int, tuple[Decimal, Decimal, list[tuple[int, Decimal]]]] = {}
        for k in reversed(range(len(policy))):
            cost, moves = self.rows[k][policy[k]]
            cost, time, out = cost + charges.get(policy[k], 0), Decimal(1), {0: self.restart}
            for j, weight in moves:
                out[j] = out.get(j, 0) + weight
            while (j := max(out)) > k:
                weight, (paid, spent, onward) = out.pop(j), reduced[j]
                cost, time = cost + weight * paid, time + weight * spent
                for i, chance in onward:
                    out[i] = out.get(i, 0) + weight * chance
            out.pop(k, None)
            total = sum(out.values()) or 1
            reduced[k] = cost / total, time / total, [(i, w / total) for i, w in out.items()]
        self.gain = cost / time
        for k in range(1, len(policy)):
            paid, spent, onward = reduced[k]
            self.values[k] = paid - self.gain * spent + sum([p * self.values[i] for i, p in onward])
