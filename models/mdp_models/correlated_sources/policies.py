"""The scheduling policies of Table I, and the same index policy with the true index."""

from functools import partial
from typing import Any

import numpy as np

from structmdp import MDP, Policy, Step

from . import scheduling
from .model import Ages, Network, Schedule


def _network(model: Network | MDP) -> Network:
    return model if isinstance(model, Network) else model.system


class Scheduler(Policy):
    """Algorithms 1 and 2 with any score: the K highest, or the best matching (29)."""

    def __init__(self, model: Network | MDP, rule: int, *, estimated: bool = False) -> None:
        self.network = _network(model)
        self.rule, self.estimated = rule, estimated
        self._success = np.array(self.network.success, dtype=float).T.copy()
        self._left = 1 - np.array(self.network.correlation, dtype=float)
        np.fill_diagonal(self._left, 1)  # (8) without a source's own deliveries
        self._scratch = np.zeros_like(self._success), *scheduling.scratch(len(self._left))
        self._chosen = np.zeros(self.network.channels, dtype=np.int64)
        self.reset(np.random.default_rng(0))

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self.residual = np.ones(len(self._left))
        self._sums, self._slots = np.zeros((4, len(self._left))), 0

    def act(self, state: Ages) -> Schedule:
        age = np.array(state.age, dtype=float)
        lots = self.rng.random(age.size) if self.rule == scheduling.RANDOM else age
        arrays = self._success, self.residual, lots, self._chosen, *self._scratch
        scheduling.choose(self.rule, age, *arrays)
        chosen = self._chosen.tolist()
        return tuple(sorted(chosen) if self.network.alike else chosen)

    def observe(self, state: Ages, action: Schedule, step: Step) -> None:
        delivered = step.observation
        if delivered is None:  # a rounded model shows only its ages
            delivered = [n for n in action if step.state.age[n] == 1]
        self._slots += 1
        age, after = np.array([state.age, step.state.age], dtype=float)
        others = self._left[delivered].prod(axis=0)
        scheduling.learn(self.estimated, self._slots, age, after, others, self._sums, self.residual)

    def tabulate(self, model: Any) -> Any:
        if self.rule == scheduling.RANDOM:
            return np.full((model.n_states, model.n_actions), 1 / model.n_actions)
        if self.rule in (scheduling.GREEDY, scheduling.MAX_WEIGHT):
            return np.array([model.action_number(self.act(state)) for state in model.states])
        return super().tabulate(model)


def printed(model: Network | MDP, *, estimated: bool = False) -> Scheduler:
    """The paper's policy: (17) on identical channels, and (28) on others."""
    rule = scheduling.GWI if _network(model).alike else scheduling.GPWI
    return Scheduler(model, rule, estimated=estimated)


POLICIES = {
    "greedy": partial(Scheduler, rule=scheduling.GREEDY),
    "random": partial(Scheduler, rule=scheduling.RANDOM),
    "max_weight": partial(Scheduler, rule=scheduling.MAX_WEIGHT),
    "printed_index": printed,
    "printed_index_estimated": partial(printed, estimated=True),
    "true_index": partial(Scheduler, rule=scheduling.WHITTLE),
}
