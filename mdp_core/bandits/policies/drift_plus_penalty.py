"""Max-weight under limits on cost parts: drift plus penalty, with a virtual queue for each limit.

Neely, Stochastic Network Optimization with Application to Communication and Queueing Systems.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np

from mdp_core.bandits.policies.interface import ArmPolicy
from mdp_core.bandits.population import Population
from mdp_core.bandits.relaxation.constrained import constrained_bound
from mdp_core.model import Coupled
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints
from mdp_core.solvers.results.policy import remembering_maker

_SLOTS = 50  # tuned: in which a part that is well over its limit doubles its price


class _MaxWeight(ArmPolicy):
    def __init__(
        self, model: Coupled, limits: Mapping[str, float], objective: str | None, V: float | None
    ):
        super().__init__(model)
        self.arms = arms = Population(model, "The max-weight policy")
        if model.exact.any() and (arms.uses.sum(axis=1) > 1).any():
            raise InputError("Max-weight needs exact budgets to count arms.")
        found = constrained_bound(model, limits, objective)
        priced = [found.relaxation.model.components[k].cost for k in arms.first]
        ahead = np.concatenate([found.relaxation.solution(k).h for k in arms.first])
        self.value = np.concatenate(priced) + arms.moves @ ahead
        self.limits, self.prices = np.array([*limits.values()], dtype=float), found.multipliers
        self.parts = np.column_stack([arms.part(name) for name in limits])
        # A part that depends on the state alone feels an action only in the next slot.
        least = np.column_stack([x[arms.best_rows(x, np.isfinite(x))] for x in self.parts.T])
        self.pressure = self.parts + arms.moves @ least
        size = np.maximum(np.abs(self.limits), np.ptp(self.parts, axis=0)).clip(min=1e-12)
        usual = self.prices + (abs(found.bound) or 1) / size / 10
        self.step = usual / size / _SLOTS if V is None else np.full(len(limits), 1 / V)
        self.rows = np.full((arms.size, arms.action.max() + 1), -1)
        self.rows[arms.state, arms.action] = np.arange(len(arms.state))
        self.is_free = arms.is_free
        self.reset(self.rng)

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self.queues = self.prices / self.step

    def choose(self, states: Ints) -> Ints:
        arms, exact = self.arms, self.model.exact
        rows = self.rows[arms.offset + states]
        value = self.value[rows] + self.pressure[rows] @ (self.step * self.queues - self.prices)
        value[rows < 0] = np.inf
        free = self.is_free[rows]
        actions = np.where(free, value, np.inf).argmin(axis=1)
        saving = value[np.arange(len(states)), actions, None] - value
        owed = arms.uses[rows][..., exact].any(axis=2)
        arm, action = np.nonzero(~free & (rows >= 0) & ((saving > 0) | owed))
        spare, served = self.model.capacity.copy(), set()
        for k in np.lexsort((self.rng.random(len(arm)), -saving[arm, action])).tolist():
            use = arms.uses[rows[arm[k], action[k]]]
            if arm[k] not in served and (use <= spare).all():
                actions[arm[k]], spare = action[k], spare - use
                served.add(arm[k])
                if not spare.any():
                    break
        return actions

    def learn(self, states: Ints, actions: Ints, next_states: Ints) -> None:
        used = self.parts[self.rows[self.arms.offset + states, actions]].sum(axis=0)
        self.queues = np.maximum(self.queues + used - self.limits, 0)


@remembering_maker
def max_weight(
    model: Coupled,
    *,
    subject_to: Mapping[str, float] | None = None,
    objective: str | None = None,
    V: float | None = None,
) -> ArmPolicy:
    """Keep the long-run averages of cost parts within limits, by a virtual queue for each.

    A queue over `V` is its part's price. Arms are served by falling saving at those prices, with
    their futures valued as in the constrained relaxation. A larger `V` costs less, and meets the
    limits later.
    """
    if not subject_to:
        raise InputError(
            "Max-weight needs limits, such as energy=0.3. With none, use the lp policy."
        )
    if V is not None and not (isinstance(V, Real) and V > 0):
        raise InputError(f"V is {V!r}; give a number above 0.")
    return _MaxWeight(model, subject_to, objective, V)
