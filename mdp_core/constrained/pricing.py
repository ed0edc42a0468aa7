"""Deterministic policies that are optimal once some cost parts carry prices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mdp_core.errors import InputError
from mdp_core.model import MDP, Coupled, Model
from mdp_core.solvers import Solution, solve


class Corner(NamedTuple):
    """A policy with its long-run averages; `shares` is the time spent in each state."""

    solution: Solution
    shares: np.ndarray
    objective: float
    used: np.ndarray


class Pricing:
    """Minimise the objective plus prices times the `limited` parts."""

    def __init__(self, model: Model, limited: Sequence[str], objective: str | None) -> None:
        self.model: MDP = model.flatten() if isinstance(model, Coupled) else model
        self.parts = np.array([self.model.part(name) for name in limited])
        rest = [name for name in self.model.parts if name not in limited]
        if objective is None and not rest:
            raise InputError(
                f"The model's only cost parts are {', '.join(self.model.parts)}, so nothing is "
                'left to optimise. Give costs as named parts, such as {"age": 3, "energy": 1}.'
            )
        self.names = rest if objective is None else [objective]
        self.cost: np.ndarray = model.sign * np.sum(
            [self.model.part(n) for n in self.names], axis=0
        )

    def best(self, prices: np.ndarray, weight: float = 1.0) -> Corner:
        priced = self.model.with_cost(weight * self.cost + prices @ self.parts)
        solution = solve(priced, method="policy-iteration", tol=1e-10)
        rows = self.model.row(np.arange(self.model.n_states), solution.policy.actions_taken)
        shares = np.maximum(solution.stationary, 0)
        return Corner(
            solution, shares, float(self.cost[rows] @ shares), self.parts[:, rows] @ shares
        )
