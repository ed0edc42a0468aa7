"""Wu et al., Section IV: scheduling while the channels' success rates are learned."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np

from structmdp import Coupled
from structmdp.policies import ArmPolicy

from .index import index
from .model import setting

Score = Literal["index", "holding", "age"]


def by_value(omega: Any, above: float = -np.inf, *, as_printed: bool = False) -> Any:
    """Algorithm 3 on scores (channels, users): each user's channel from 1, or 0 for none.

    As printed, line 10 does not ask whether the channel is free.
    """
    omega, taken, actions = omega.round(9), set[int](), [0] * omega.shape[1]
    for pair in np.argsort(-omega, axis=None, kind="stable")[: (omega > above).sum()].tolist():
        m, n = divmod(pair, len(actions))
        if not actions[n] and (as_printed or m not in taken):
            actions[n] = m + 1
            taken.add(m)
            if len(taken) == len(omega):
                break
    return np.array(actions)


def by_channel(omega: Any, rho: Any, above: float = -np.inf) -> Any:
    """Algorithm 4; and Algorithm 1, when every channel has the same scores."""
    actions = np.zeros(omega.shape[1], dtype=np.int64)
    for m in np.argsort(-rho, kind="stable"):
        free = np.where(actions == 0, omega[m].round(9), -np.inf)
        if free.max() > above:
            actions[free.argmax()] = m + 1
    return actions


class Online(ArmPolicy):
    """Any of the paper's rules, on the estimates (10).

    An unused channel is taken to be perfect. With `sigma`, the UCB variant, it is taken to deliver
    half the time and counts as used once: the paper leaves both open.
    """

    def __init__(
        self,
        model: Coupled,
        score: Score = "index",
        *,
        channel_first: bool = False,
        refined: bool = False,
        sigma: float | None = None,
    ):
        super().__init__(model)
        assert model.origin is not None
        rows, channels = setting(**model.origin.params)
        ages = max(map(len, rows))
        # A user who stops ageing early costs the same as one whose costs stop rising.
        self.holding = np.array([row + row[-1:] * (ages - len(row)) for row in rows], dtype=float)
        self.tau = np.array([channel.price for channel in channels.values()], dtype=float)
        self.score, self.channel_first, self.sigma = score, channel_first, sigma
        self.above = 0 if refined else -np.inf
        self.indices_at = lru_cache(4096)(self._indices_at)
        self.reset(self.rng)

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self.slot, self.uses, self.deliveries = 1, np.zeros(len(self.tau)), np.zeros(len(self.tau))

    @property
    def rho(self) -> Any:
        guess = 1.0 if self.sigma is None else 0.5
        return np.where(self.uses > 0, self.deliveries / self.uses.clip(min=1), guess)

    def _indices_at(self, rho: float) -> Any:
        # (9) is 0/0 at a success rate of 0; its limit there is 0.
        return np.array(index(list(self.holding.T), rho, 0)).T if rho else 0 * self.holding

    def indices(self) -> Any:
        """By channel, user and age."""
        return np.array([self.indices_at(rho) for rho in self.rho]) - self.tau[:, None, None]

    def choose(self, states: Any) -> Any:
        users = np.arange(len(states))
        if self.score == "index":
            omega = self.indices()[:, users, states]
        else:
            own = self.holding[users, states] if self.score == "holding" else states + 1.0
            omega = np.tile(own, (len(self.tau), 1))
        if self.sigma is not None:
            omega += self.sigma * np.sqrt(np.log(self.slot) / self.uses.clip(min=1))[:, None]
        if self.channel_first:
            return by_channel(omega, self.rho, self.above)
        return by_value(omega, self.above)

    def learn(self, states: Any, actions: Any, next_states: Any) -> None:
        self.slot += 1
        for n in np.flatnonzero(actions):
            self.record(actions[n] - 1, delivered=next_states[n] == 0)

    def record(self, channel: int, *, delivered: bool) -> None:
        self.uses[channel] += 1
        self.deliveries[channel] += delivered


class QLearning(Online):
    """idx-v-r on the indices that Algorithm 2 learns, starting from those of a perfect channel.

    After k uses of a channel the step sizes are (k + 1) to the powers −`q_decay` and
    −`index_decay`. The default makes Q the fast iterate; (6c) as printed swaps the two.
    """

    def __init__(self, model: Coupled, q_decay: float = 0.6, index_decay: float = 0.9):
        self.decays = q_decay, index_decay
        self.start: Any = None
        super().__init__(model, refined=True)

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        if self.start is None:
            self.charge = super().indices()
            self.q = np.zeros((2, *self.charge.shape, self.holding.shape[1]))
            for _ in range(40 * self.holding.shape[1]):
                for channel in range(len(self.tau)):
                    self._update(channel, True, 0.5, 0)
            self.start = self.q, self.charge
        self.q, self.charge = (array.copy() for array in self.start)

    def indices(self) -> Any:
        return self.charge

    def record(self, channel: int, *, delivered: bool) -> None:
        super().record(channel, delivered=delivered)
        steps = ((self.uses[channel] + 1) ** -decay for decay in self.decays)
        self._update(channel, delivered, *steps)

    def _update(self, channel: int, delivered: bool, eta_q: float, eta_index: float) -> None:
        """(5a) to (5c) for every action, user, threshold and age at once."""
        q, charge = self.q[:, channel], self.charge[channel]
        age = np.arange(self.holding.shape[1])
        value = np.where(age >= age[:, None], q[1], q[0])
        older = value[..., np.minimum(age + 1, age[-1])]
        paid = (self.tau[channel] + charge)[..., None]
        q[0] += eta_q * (self.holding[:, None] + older - q[0])
        q[1] += eta_q * (
            self.holding[:, None] + paid + (value[..., :1] if delivered else older) - q[1]
        )
        q -= q[0, ..., :1].copy()
        charge += eta_index * (q[0] - q[1])[:, age, age]
