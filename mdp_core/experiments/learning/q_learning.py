"""Learners that know no probability and no cost: only the states, and what each allows."""

from __future__ import annotations

from numbers import Real

import numpy as np

from mdp_core.bandits.policies import ArmPolicy, Policy, Step
from mdp_core.bandits.population import Population
from mdp_core.experiments.learning.unknowns import require_observable
from mdp_core.model import Coupled, Model, require_memory
from mdp_core.model.states import Action, State
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints
from mdp_core.solvers.results.policy import remembering_maker

# All tuned. A step size is a power of the visits so far.
_Q_DECAY, _INDEX_DECAY, _EXPLORING_DECAY = 0.51, 0.8, 1 / 3
_GAIN_STEP = 0.5  # beside that of the mean of Q


def _require_exploration(exploration: float) -> float:
    if not isinstance(exploration, Real) or not exploration >= 0:
        raise InputError(f"exploration is {exploration!r}; give a number, 0 or more.")
    return float(exploration)


class _DifferentialQ(Policy):
    def __init__(self, model: Model, exploration: float) -> None:
        require_observable(model, "Q-learning")
        self.model, self.exploration = model, _require_exploration(exploration)
        require_memory(24 * model.n_states * model.n_actions, "Q", "Use a model-based learner")
        self.allowed = model.flatten().costs() < np.inf
        self.pairs = int(self.allowed.sum())
        self.reset(np.random.default_rng(0))

    def reset(self, rng: np.random.Generator) -> None:
        self.rng, self.gain = rng, 0.0
        self.q = np.where(self.allowed, 0.0, np.inf)
        self.visits = np.zeros(self.q.shape, np.int64)

    @property
    def estimates(self) -> dict[str, float]:
        return {"gain": self.model.sign * self.gain}

    def act(self, state: State) -> Action:
        s = self.model.states.index(state)
        chance = self.exploration * (1 + self.visits[s].sum()) ** -_EXPLORING_DECAY
        if self.rng.random() < chance:
            return self.model.actions[self.rng.choice(np.flatnonzero(self.allowed[s]))]
        return self.model.actions[self.q[s].argmin()]

    def observe(self, state: State, action: Action, step: Step) -> None:
        model = self.model
        at = model.states.index(state), model.action_number(action)
        self.visits[at] += 1
        ahead = self.q[model.states.index(step.state)].min()
        error = model.sign * step.cost - self.gain + ahead - self.q[at]
        change = float(error * self.visits[at] ** -_Q_DECAY)
        self.q[at] += change
        self.gain += _GAIN_STEP / self.pairs * change


class _WhittleQ(ArmPolicy):
    """`q[s, a, x]` is under the charge `index[x]`, for the state x of the same kind of arm."""

    def __init__(self, model: Coupled, exploration: float) -> None:
        super().__init__(model)
        self.arms = arms = Population(model, "Q-learning of Whittle indices")
        self.exploration = _require_exploration(exploration)
        rests, acts = (np.bincount(arms.state, x, arms.size) for x in (arms.is_free, ~arms.is_free))
        if len(model.budgets) != 1 or arms.uses.max() > 1 or (rests != 1).any() or acts.max() > 1:
            raise InputError(
                "A Whittle index needs one budget that counts arms, and one free and one budgeted "
                "action. Use a model-based learner with the lp policy."
            )
        self.rows = np.full((arms.size, 2), -1)
        self.rows[arms.state, 1 - arms.is_free] = np.arange(len(arms.state))
        self.first = arms.starts[arms.kind]
        self.width = int(np.diff(arms.starts).max())
        require_memory(16 * arms.size * self.width, "Q", "Lower the caps")
        self.reset(self.rng)

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self.q = np.repeat(np.where(self.rows < 0, np.inf, 0.0)[:, :, None], self.width, axis=2)
        self.index = np.zeros((len(self.arms.arms), self.width))
        self.gain = np.zeros_like(self.index)
        self.visits, self.slots = np.zeros(self.rows.shape, np.int64), 0

    def indices(self, k: int) -> np.ndarray:
        """What arm k's states are taken to have."""
        own = self.arms.kind[self.arms.offset[k]]
        return np.array(self.index[own, : self.model.components[k].n_states])

    def choose(self, states: Ints) -> Ints:
        arms, places = self.arms, self.arms.offset + states
        score, ties = self.index[arms.kind[places], states], self.rng.random(len(states))
        if self.rng.random() < self.exploration * (1 + self.slots) ** -_EXPLORING_DECAY:
            score = ties - self.rng.random()
        score = np.where(self.rows[places, 1] < 0, -np.inf, score)
        best = np.lexsort((ties, -score))[: self.model.capacity[0]]
        acts = np.zeros(len(states), np.int64)
        acts[best] = score[best] > (-np.inf if self.model.exact[0] else 0)
        return np.asarray(arms.action[self.rows[places, acts]])

    def learn(self, states: Ints, actions: Ints, next_states: Ints) -> None:
        arms, q, self.slots = self.arms, self.q, self.slots + 1
        places = arms.offset + states
        acts = (actions != arms.action[self.rows[places, 0]]).astype(np.int64)
        kind = arms.kind[places]
        paid = self.model.sign * self.costs_paid()[:, None] + acts[:, None] * self.index[kind]
        errors = paid - self.gain[kind] + q[arms.offset + next_states].min(axis=1) - q[places, acts]
        # Arms that share a state and an action make one update, by their mean.
        pairs, which, sizes = np.unique(2 * places + acts, return_inverse=True, return_counts=True)
        s, a = np.divmod(pairs, 2)
        self.visits[s, a] += 1
        changes = np.zeros((len(pairs), self.width))
        np.add.at(changes, which, errors)
        changes *= (self.visits[s, a] ** -_Q_DECAY / sizes)[:, None]
        q[s, a] += changes
        np.add.at(self.gain, arms.kind[s], _GAIN_STEP / (2 * self.width) * changes)
        # An index moves more slowly than the action that is tried less.
        s = s[(self.visits[s, a] <= self.visits[s, 1 - a]) & (self.rows[s, 1] >= 0)]
        x = s - self.first[s]
        size = 0.5 * self.visits[s].min(axis=1) ** -_INDEX_DECAY
        self.index[arms.kind[s], x] += size * (q[s, 0, x] - q[s, 1, x])


@remembering_maker
def q_learning(model: Model, *, exploration: float = 1.0) -> Policy:
    """Differential Q-learning, for the average cost.

    At its nth visit to a state it acts at random with chance `exploration` / ∛n. Wan, Naik and
    Sutton, "Learning and planning in average-reward Markov decision processes".
    """
    return _DifferentialQ(model, exploration)


@remembering_maker
def whittle_q_learning(model: Coupled, *, exploration: float = 1.0) -> ArmPolicy:
    """Learn each state's Whittle index, and activate by it. `indices(k)` gives those of arm k.

    Identical arms share what they learn. In slot t it schedules at random with chance
    `exploration` / ∛t. Avrachenkov and Borkar, "Whittle index based Q-learning for restless bandits
    with average reward".
    """
    return _WhittleQ(model, exploration)
