"""Value iteration on the user's arm beside two others, under budgets that the theorem allows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

from mdp_core.model.budgets import Budget
from mdp_core.runtime.numbers import Vector
from mdp_core.second_opinion.reached import Reached
from mdp_verify.proofs.second_opinion.value_iteration import Solved

_STATES = 1_500  # tuned: of the arm, summed over the systems that one instance is tried in
_MOST_SYSTEMS = 4
_OTHERS = [*product(("idle", "active"), repeat=2)]  # their joint actions; they have four states
Labels = tuple[str, ...]


def in_systems(
    instances: Sequence[Solved], swaps: Sequence[tuple[Labels, Labels]]
) -> Iterator[Solved]:
    """Each instance as one arm of some systems, with the other arms held at one of their states.

    In each pair of `swaps`, the second action must be allowed wherever the first is.
    """
    rng = np.random.default_rng(0)
    for alone in instances:
        for _ in range(np.clip(_STATES // len(alone.printed.points), 1, _MOST_SYSTEMS)):
            system = _System(alone.reached, alone.actions, _budget(alone.actions, swaps, rng), rng)
            for others in rng.permutation(len(_OTHERS))[:2]:
                yield _Beside(alone, system, int(others))


def _budget(
    actions: Sequence[Labels], swaps: Sequence[tuple[Labels, Labels]], rng: np.random.Generator
) -> Budget:
    """One channel, which the other arms need, and some of this arm's actions."""
    using = {actions[k] for k in rng.permutation(len(actions))[: max(len(actions) // 2, 1)]}
    for _ in swaps:
        using |= {old for old, new in swaps if new in using}
    exact = rng.random() < 1 / 3 and all((old in using) == (new in using) for old, new in swaps)
    return Budget([*using, "active"], **{"exactly" if exact else "at_most": 1})


class _System:
    """The other arms have two states each, random moves, and costs as large as the arm's."""

    def __init__(
        self, arm: Reached, actions: Sequence[Labels], budget: Budget, rng: np.random.Generator
    ):
        self.arm, self.values = arm, cache(self._values)
        self.actions = [(*own, *rest) for own, rest in product(actions, _OTHERS)]
        known = np.abs(arm.cost[:20][np.isfinite(arm.cost[:20])])
        scale = (known.mean() or 1) * rng.choice([0.5, 3, 20])
        rises, costs = rng.random((2, 2, 2)), scale * rng.random((2, 2, 2))  # arm, action, state
        first, second = np.stack([1 - rises, rises], axis=-1)
        self.kernel = np.einsum("ast,buv->absutv", first, second).reshape(4, 4, 4)
        paid = (costs[0][:, None, :, None] + costs[1][None, :, None, :]).reshape(4, 4).T
        barred = [[0 if budget.admits([a, *b]) else np.inf for b in _OTHERS] for a in actions]
        own, limits = arm.cost[:, None, :, None], np.array(barred)
        self.cost = own + paid[:, None, :] + limits  # by state, theirs, action, and theirs
        self.size = np.where(np.isfinite(self.cost), np.abs(own) + paid[:, None, :], 0)

    def _values(self, horizon: int, discount: float) -> Vector:
        """Q and the size of its terms, by steps to go, state, their state and joint action."""
        count, found = len(self.cost), []
        paid, later = np.stack([self.cost, self.size], axis=-1), np.zeros((count, 4, 2))
        with np.errstate(all="ignore"):
            for _ in range(horizon):
                mean = np.einsum("byz,szk->sybk", self.kernel, later).reshape(count, -1)
                ahead = (self.arm.moves @ mean).reshape(count, -1, 4, 4, 2).swapaxes(1, 2)
                both = (paid + discount * ahead).reshape(count, 4, -1, 2)
                best = both[..., 0].argmin(axis=2)  # a nan counts as the least
                later = np.take_along_axis(both, best[..., None, None], 2)[:, :, 0]
                if not (known := np.isfinite(later[..., 0])).any():
                    break
                later[~known] = np.nan
                found.append(both)
        return np.array(found).reshape(-1, count, 4, len(self.actions), 2)

    def action_values(self, others: int, horizon: int, discount: float, _: float) -> Any:
        return tuple(np.moveaxis(self.values(horizon, discount)[:, :, others], -1, 0))


class _Beside(Solved):
    """The states are the arm's, and the values and actions are the system's."""

    def __init__(self, alone: Solved, system: _System, others: int):
        vars(self).update(vars(alone), reached=copy(alone.reached), actions=system.actions)
        self.fields = [own for own in alone.fields for _ in _OTHERS]
        cost = system.cost[:, others].reshape(len(system.cost), -1)
        vars(self.reached).update(cost=cost, action_values=partial(system.action_values, others))
        self._iterate(1.0)
        self.layers = [f"{own}, beside two other arms" for own in self.layers]
