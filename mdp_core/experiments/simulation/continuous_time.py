"""Arms in continuous time, as a system that moves by the ticks of one Poisson clock."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mdp_core.bandits.policies.kernels import Rule
from mdp_core.bandits.policies.schedulers import Scheduler
from mdp_core.experiments.simulation import stepping
from mdp_core.experiments.simulation.system import FiniteSystem
from mdp_core.model import MDP, Coupled
from mdp_core.reductions.time_units import step_rate
from mdp_core.runtime.numbers import Ints

_GUIDE = 4  # tuned: entries for each arm, in the table that leads to a band


def _line(rule: Rule) -> stepping.RankRule | None:
    """There is one if ranks alone decide, and every budgeted action draws the same."""
    uses, alike = rule.uses[0], (rule.uses == rule.uses[0]).all()
    if not (rule.rank.size and alike) or rule.requests.size:
        return None
    if rule.random_ties and len(rule.uses) > 1:  # an arm with more actions would draw more lots
        return None
    room = min(len(rule.offset), int((rule.capacities[0, uses > 0] // uses[uses > 0]).min()))
    return stepping.RankRule(rule.rank[0].max(axis=1), rule.rank[0].argmax(axis=1), room)


class TimedSystem(FiniteSystem):
    """A move is one tick, and a slot has a tick for each arm. It is costed at one of them, drawn in
    proportion to the discount, so that costs take no longer than the ticks do."""

    _ticks: stepping.Ticks
    _line: tuple[Rule | None, stepping.RankRule | None] = None, None  # of the last rule played

    def __init__(self, model: Coupled, discount_rate: float, unlimited: bool = False) -> None:
        """The arms of an `unlimited` system may ignore the budgets."""
        super().__init__(model)
        n, arms = len(self.components), self.arms
        leaving, draws = arms.cumulative[arms.indptr[1:] - 1], np.zeros(len(arms.cost), np.int64)
        usage, resting, extra = dict(zip(self.components, model.usage, strict=True)), {}, 0.0
        for arm, rows in self.rows.items():
            draws[rows] = usage[arm][arm.row_action].any(axis=1)
            resting[arm] = leaving[rows][draws[rows] == 0].max()
            extra = max(extra, leaving[rows].max() - resting[arm])
        weights = np.concatenate(list(usage.values()))
        least = np.where(weights > 0, weights, model.capacity + 1).min(axis=0)
        held = n if unlimited else min(n, int((model.capacity // least).sum()))
        edges = np.cumsum([0.0, *map(resting.__getitem__, self.components)])
        rate = float(edges[-1] + held * extra) or 1.0
        guide = edges.searchsorted(np.arange(_GUIDE * n) / (_GUIDE * n) * rate * (1 - 1e-12)) - 1
        self._ticks = stepping.Ticks(
            edges, guide.clip(0, n - 1), float(extra) or rate, rate, draws, np.arange(n)
        )
        self.moves_in_slot, self._decay = n, math.log1p(discount_rate / rate)
        self.slot_discount = math.exp(-n * self._decay)
        self.slot_worth = (1 - self.slot_discount) / discount_rate if discount_rate else 1.0

    def _sizes(self, arm: MDP) -> Any:
        rates = arm.transitions * float(step_rate(arm))
        rates.data *= rates.indices != np.repeat(arm.row_state, np.diff(rates.indptr))
        return rates

    def start(self, rng: np.random.Generator) -> Ints:
        order = np.arange(self.moves_in_slot)  # a run writes to it, so each has its own
        self._ticks = self._ticks._replace(order=order)
        return super().start(rng)

    def pairs_in_slot(self, policy: Scheduler) -> int:
        """How many (arm, action) pairs a slot weighs, if each event schedules all arms again."""
        return 0 if _line(policy.rule) else self.moves_in_slot * policy.rule.action.size

    def _counted(self, uniform: Any) -> Any:
        n, decay = self.moves_in_slot, self._decay
        at = -np.log1p(uniform * math.expm1(-n * decay)) / decay if decay else n * uniform
        return np.minimum(np.floor(at), n - 1)

    def counted_move(self, rng: np.random.Generator) -> int:
        return int(self._counted(rng.random()))

    def _uniform(self, slots: int, rng: np.random.Generator) -> np.ndarray:
        uniform = rng.random((slots, self.moves_in_slot + 1))
        uniform[:, 0] = self._counted(uniform[:, 0])
        return uniform

    def _schedule(self, policy: Scheduler, states: Ints, slots: stepping.Slots) -> bool:
        world, rule = (self.arms, self._ticks), policy.rule
        if self._line[0] is not rule:
            self._line = rule, _line(rule)
        if (line := self._line[1]) is None:
            return stepping.run_ticks(*world, *policy.parts, states, slots)
        keys = -np.sort(-stepping.line_keys(line, rule.offset, states, np.arange(len(states))))
        stepping.run_in_line(*world, rule, policy.scratch, line, keys, states, slots)
        return True

    def _move(self, states: Ints, actions: Ints, rng: np.random.Generator) -> float:
        cost = stepping.count(self.arms, states, actions, self.tally, self.weight)
        if cost == cost:
            busy = stepping.enlist(self.arms, self._ticks, states, actions)
            stepping.tick(self.arms, self._ticks, states, actions, busy, rng.random())
        return cost
