"""Learners that choose values for the unknowns, and follow a plan for them through an episode.

Mandl, "Estimation and control in Markov chains"; Filippi, Cappé and Garivier, "Optimism in
reinforcement learning and Kullback-Leibler divergence"; Ouyang, Gagrani, Nayyar and Jain, "Learning
unknown Markov decision processes: a Thompson sampling approach".
"""

from __future__ import annotations

import warnings
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mdp_core.bandits.policies import Policy, Step, lp
from mdp_core.bandits.relaxation.bound import relaxed_bound
from mdp_core.experiments.learning.posterior import Posterior
from mdp_core.experiments.learning.unknowns import Unknown, UnknownParameters
from mdp_core.experiments.simulation.rules import as_policy
from mdp_core.model import Model
from mdp_core.model.states import Action, State
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.extrapolation import uninterrupted
from mdp_core.solvers.results.policy import remembering_maker
from mdp_core.solvers.solve import solve

Planner: TypeAlias = Callable[[Any], Any]
"""From a model to a policy."""
_SOLVED = 20_000  # tuned: joint states, up to which a system of arms is solved in each episode
_GROWTH = 1.1  # tuned: of the time, after which an episode ends
_TOL = 1e-6


def _fits(model: Model) -> bool:
    return not model.is_joint or model.n_states <= _SOLVED


def _solved(model: Model) -> Any:
    return uninterrupted(solve(model, tol=_TOL, check_caps=False))


def best_plan(model: Any) -> Any:
    """The optimum; or the LP policy, for arms with too many joint states."""
    return _solved(model) if _fits(model) else lp(model)


def _best_cost(model: Any) -> float:
    own = _solved(model).gain if _fits(model) else relaxed_bound(model, check_caps=False).bound
    return float(model.sign * own)


class _Learner(Policy):
    """An episode ends when the time has grown by a tenth, or an unknown's data have doubled."""

    def __init__(self, model: Model, unknown: Unknown, planner: Planner | None) -> None:
        self.unknowns, self.planner = UnknownParameters(model, unknown), planner or best_plan
        self._of_polynomial = [np.flatnonzero(own).tolist() for own in self.unknowns.involves.T]
        self.reset(np.random.default_rng(0))

    def reset(self, rng: np.random.Generator) -> None:
        self.rng, self.slots, self._ends = rng, 0, 0.0
        self.counts = [0] * len(self._of_polynomial)
        self._room = [0] * len(self.unknowns.names)  # observations left in the episode
        self._plan: Policy | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_plan": None}

    def _posterior(self) -> Posterior:
        return Posterior(self.unknowns, np.array(self.counts, dtype=float), self.slots)

    @property
    def estimates(self) -> dict[str, float]:
        """The posterior mean of each unknown."""
        values = self.unknowns.values(self._posterior().mean()).tolist()
        return dict(zip(self.unknowns.names, values, strict=True))

    @abstractmethod
    def _supposed(self, posterior: Posterior) -> Vector:
        """The point that the next plan is for."""

    def _at(self, point: Vector, find: Callable[[Model], Any]) -> Any:
        model = self.unknowns.model_at(point)
        try:
            with warnings.catch_warnings(action="ignore"):  # about a model that is only a guess
                return find(model)
        except InputError as error:
            raise InputError(f"Planning for {self.unknowns.text(point)} failed: {error}") from None

    def act(self, state: State) -> Action:
        if self._plan is None or self.slots >= self._ends:
            point = self._supposed(self._posterior())
            self._plan = plan = self._at(point, lambda own: as_policy(self.planner(own), own))
            plan.rng = self.rng
            plan.reset(self.rng)
            self._room = (self.unknowns.involves @ self.counts).clip(min=1).tolist()
            self._ends = _GROWTH * self.slots + 1
        return self._plan.act(state)

    def observe(self, state: State, action: Action, step: Step) -> None:
        self.slots += 1
        if self._plan is not None:
            self._plan.observe(state, action, step)
        for polynomial in self.unknowns.seen(state, action, step.state):
            self.counts[polynomial] += 1
            for k in self._of_polynomial[polynomial]:
                self._room[k] -= 1
                self._ends = self._ends if self._room[k] > 0 else 0


class _CertaintyEquivalence(_Learner):
    def _supposed(self, posterior: Posterior) -> Vector:
        return posterior.mean()


class _Thompson(_Learner):
    def _supposed(self, posterior: Posterior) -> Vector:
        return posterior.sample(self.rng)


class _Optimistic(_Learner):
    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self._sides = np.ones(len(self.unknowns.names), dtype=np.int64)

    def _supposed(self, posterior: Posterior) -> Vector:
        """From the last corner of the intervals, to each next one that promises more."""
        ends, each = posterior.intervals(), np.arange(len(self._sides))
        least = self._at(ends[each, self._sides], _best_cost)
        for k in each:
            sides = np.where(each == k, 1 - self._sides, self._sides)
            if (cost := self._at(ends[each, sides], _best_cost)) < least - 4 * _TOL * abs(least):
                self._sides, least = sides, cost
        return np.asarray(ends[each, self._sides])


@remembering_maker
def certainty_equivalence(
    model: Model, *, unknown: Unknown, planner: Planner | None = None
) -> Policy:
    """Plan as if the estimates were true. It may stop exploring, and then never finds out.

    `unknown` names parameters of the model's family, whose values the learner does not read.
    `planner` makes a policy of a model, as `policies.whittle` does. By default it is the optimum of
    the average cost; or the LP policy, for arms with over 20,000 joint states.
    """
    return _CertaintyEquivalence(model, unknown, planner)


@remembering_maker
def optimistic(model: Model, *, unknown: Unknown, planner: Planner | None = None) -> Policy:
    """Plan for the ends of the unknowns' confidence intervals at which the optimum is best.

    The arguments are as for `certainty_equivalence`.
    """
    return _Optimistic(model, unknown, planner)


@remembering_maker
def thompson(model: Model, *, unknown: Unknown, planner: Planner | None = None) -> Policy:
    """Plan for a draw from the posterior. The arguments are as for `certainty_equivalence`."""
    return _Thompson(model, unknown, planner)
