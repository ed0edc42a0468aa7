"""Arms that each follow a policy of their own, with no regard for the budgets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.bandits.decomposition import moving
from mdp_core.bandits.policies.interface import ArmPolicy, NoTable
from mdp_core.model import Coupled, Ints, Model
from mdp_core.runtime.errors import InputError
from mdp_core.solvers import finite
from mdp_core.solvers.pomdp.arms import has_hidden_chain, on_pairs, usual_memory
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.unconstrained import warn_unless_converged


class Independent(ArmPolicy):
    """Arm k follows `policies[k]`, in any form that `evaluate` takes.

    The budgets hold on average at best, so this is a baseline and not a feasible policy. Its gain
    is the sum of the arms' gains, which is exact at any size.
    """

    def __init__(self, model: Coupled, policies: Sequence[Any]) -> None:
        super().__init__(model)
        if len(policies) != len(model.components):
            raise InputError(f"Give one policy for each of the {len(model.components)} arms.")
        if model.shared is not None and not model.exogenous:
            raise InputError(
                "This shared state moves by the budgets' use, so arms cannot ignore the budgets. "
                "Use Priority with requests."
            )
        self.policies = list(policies)

    @cached_property
    def evaluations(self) -> list[Evaluation]:
        """Each arm's policy, evaluated on that arm alone."""
        done: dict[tuple[int, int], Evaluation] = {}
        pairs = list(zip(self.model.components, self.policies, strict=True))
        for k, (arm, policy) in enumerate(pairs):
            if (id(arm), id(policy)) not in done:
                found = finite.evaluation(moving(self.model, k), policy)
                done[id(arm), id(policy)] = warn_unless_converged(found, "The evaluation")
        return [done[id(arm), id(policy)] for arm, policy in pairs]

    @cached_property
    def _attained(self) -> list[Evaluation]:
        """The same, but on the hidden chain of an arm that remembers a point of its grid."""
        if not has_hidden_chain(self.model):
            return self.evaluations
        return self._seeing(*on_pairs(self.model, usual_memory(self.model))).evaluations

    @property
    def gain(self) -> float:
        return sum(own.gain for own in self._attained)

    def _seeing(self, system: Coupled, points: Sequence[Ints]) -> Independent:
        tables: dict[int, Any] = {}
        for k, own in enumerate(self.evaluations):
            if id(own) not in tables:
                tables[id(own)] = own.policy.table[self._lines(points, [k])[0]]
        return Independent(system, [tables[id(own)] for own in self.evaluations])

    @cached_property
    def _cumulative(self) -> list[np.ndarray]:
        tables = {
            id(own): sparse.csr_array(own.policy.matrix()).toarray().cumsum(axis=1)
            for own in set(self.evaluations)
        }
        return [tables[id(own)] for own in self.evaluations]

    def choose(self, states: Ints) -> Ints:
        draws = zip(self._cumulative, states, self.rng.random(len(states)), strict=True)
        return np.array([table[s].searchsorted(u * table[s, -1], "right") for table, s, u in draws])

    def tabulate(self, model: Model) -> Any:
        raise NoTable(
            "Independent arms may break the budgets, so the joint model has no such policy. "
            "Its exact gain is policy.gain."
        )
