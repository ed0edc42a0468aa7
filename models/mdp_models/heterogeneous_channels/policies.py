"""Zou et al., Sections 3.2 and 5: SWIM, and the policies that it is compared with."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from structmdp import MDP, Coupled, partial_indices, policies, relaxed_bound

EPOCH = 50  # slots between price updates


def _by_group(model: Coupled, table: Callable[[int, MDP], np.ndarray]) -> list[np.ndarray]:
    """A table for each source, worked out once for its group."""
    groups = {id(arm): k for k, arm in enumerate(model.components)}
    tables = {key: table(k, model.components[k]) for key, k in groups.items()}
    return [tables[id(arm)] for arm in model.components]


def _ages(model: Coupled) -> list[np.ndarray]:
    return _by_group(model, lambda k, arm: arm.states.column("age"))


def _at_prices(arm: MDP, prices: np.ndarray) -> Any:
    return partial_indices(arm, dict(zip(arm.actions[1:], prices, strict=True)), check_caps=False)


def index_matching(model: Coupled, prices: np.ndarray) -> policies.Matching:
    """MWM-PI, (14), with the passive index counted as in (16c)."""

    def weights(k: int, arm: MDP) -> np.ndarray:
        indices = _at_prices(arm, prices).values
        return indices - indices[:, :1]

    return policies.Matching(model, _by_group(model, weights))


def _rounded(model: Coupled, requests: list[np.ndarray]) -> policies.Priority:
    """An oversubscribed type serves requests at random; spare channels go to the oldest."""
    return policies.Priority(model, 0, requests=requests, fill=_ages(model), random_ties=True)


class _Priced(policies.ArmPolicy):
    """Prices start at 0 and move once an epoch. `history` has the last run's."""

    def __init__(self, model: Coupled) -> None:
        super().__init__(model)
        self.reset(self.rng)

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self.history = [np.zeros(len(self.model.budgets))]
        self.signals: list[np.ndarray] = []
        self.adopt(self.history[0])

    def learn(self, states: np.ndarray, actions: np.ndarray, next_states: np.ndarray) -> None:
        if len(self.signals) == EPOCH:
            self.history.append(self.update(self.history[-1], np.mean(self.signals, axis=0)))
            self.signals.clear()
            self.adopt(self.history[-1])

    @abstractmethod
    def adopt(self, prices: np.ndarray) -> None: ...

    @abstractmethod
    def update(self, prices: np.ndarray, signal: np.ndarray) -> np.ndarray: ...


class Swim(_Priced):
    """Algorithm 1. The duals of (14b) are not unique; these are the least."""

    def __init__(self, model: Coupled, beta: float = 0.2) -> None:
        super().__init__(model)
        self.beta = beta

    def adopt(self, prices: np.ndarray) -> None:
        self.matching = index_matching(self.model, prices)

    def choose(self, states: np.ndarray) -> np.ndarray:
        actions = self.matching.choose(states)
        self.signals.append(self.matching.prices)
        return actions

    def update(self, prices: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return (1 - self.beta) * prices + self.beta * signal  # line 8


class DualAscent(_Priced):
    """Sources ask for their best action at the prices, which follow (9).

    Requests are rounded to fit the channels of the model that is simulated; `counts` are the
    channels that the prices aim at. The paper gives no step: ours is `step` / mean count.
    """

    def __init__(self, model: Coupled, counts: np.ndarray | None = None, step: float = 0.1) -> None:
        super().__init__(model)
        self.counts = np.asarray(model.capacity if counts is None else counts)
        self.step = step / max(self.counts.mean(), 1)

    def adopt(self, prices: np.ndarray) -> None:
        def best(k: int, arm: MDP) -> np.ndarray:
            return _at_prices(arm, prices).regret.argmin(axis=1)

        self.best = np.array(_by_group(self.model, best))
        sure = np.eye(len(prices) + 1)
        self.rounded = self.serve(_by_group(self.model, lambda k, arm: sure[self.best[k]]))
        self.rounded.reset(self.rng)

    def serve(self, requests: list[np.ndarray]) -> policies.Priority:
        return _rounded(self.model, requests)

    def choose(self, states: np.ndarray) -> np.ndarray:
        asked = self.best[np.arange(len(states)), states]
        self.signals.append(np.bincount(asked, minlength=len(self.counts) + 1)[1:])
        return self.rounded.choose(states)

    def update(self, prices: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return np.maximum(prices + self.step * (signal - self.counts), 0)  # (9)


class Relaxed(DualAscent):
    """The relaxed policy of Fig. 3: every request is met, in a model with channels to spare."""

    def serve(self, requests: list[np.ndarray]) -> policies.Priority:
        return policies.Priority(self.model, 0, requests=requests)


def fixed_prices(model: Coupled) -> policies.Matching:
    """SWIM's matching at the prices of the fluid problem (15)."""
    return index_matching(model, np.array(relaxed_bound(model, check_caps=False).prices))


def rounded_relaxed(model: Coupled) -> policies.Priority:
    """RRP, from the randomised policy that solves (15)."""
    relaxation = relaxed_bound(model, check_caps=False)
    return _rounded(model, _by_group(model, lambda k, arm: relaxation.policy(k)))


def max_age(model: Coupled) -> policies.Priority:
    """MAM: every channel counts as ON, so the oldest sources get channels at random."""
    return policies.Priority(model, _ages(model), random_ties=True)


POLICIES = {
    "swim": Swim,
    "swim_fixed_prices": fixed_prices,
    "rounded_relaxed": rounded_relaxed,
    "max_age": max_age,
}
