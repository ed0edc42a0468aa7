"""The LP-update policy: model predictive control of the numbers of arms in each state.

Gast, Gaujal and Yan, "The LP-update policy for weakly coupled Markov decision processes"; Gast and
Narasimha, "Model predictive control is almost optimal for restless bandit".
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from mdp_core.bandits.policies.interface import ArmPolicy
from mdp_core.bandits.population import Population
from mdp_core.bandits.relaxation.bound import relaxed_bound
from mdp_core.model import Coupled
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.results.policy import remembering_maker

_REMEMBERED = 2**21  # tuned: numbers, in the plans that are kept
_WHOLE = 1e-6  # what the solver may miss a whole number by


class _LPUpdate(ArmPolicy):
    def __init__(self, model: Coupled, lookahead: int):
        super().__init__(model)
        self.arms = arms = Population(model, "The LP-update policy")
        if model.exact.any() and (arms.uses.sum(axis=1) > 1).any():
            raise InputError("To round its plan, LP-update needs exact budgets to count arms.")
        relaxation = relaxed_bound(model, check_caps=False)
        ahead = arms.moves @ np.concatenate([relaxation.solution(k).h for k in arms.first])
        rows, each = len(arms.cost), sp.eye_array(lookahead)
        leaving = sp.csr_array((np.ones(rows), (arms.state, np.arange(rows))))
        flow = sp.kron(each, leaving) - sp.kron(sp.eye_array(lookahead, k=-1), arms.moves.T)
        self.matrix = sp.csc_array(
            sp.vstack([flow, sp.kron(each, sp.csr_array(arms.uses.T * 1.0))])
        )
        self.cost = np.append(np.tile(arms.cost, lookahead - 1), arms.cost + ahead)
        least = np.where(model.exact, model.capacity, -np.inf)
        flows = np.zeros(flow.shape[0])
        self.ends = [np.append(flows, np.tile(x, lookahead)) for x in (least, model.capacity)]
        self.is_free = arms.is_free
        self.reset(self.rng)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"highs": None, "plans": {}}

    def reset(self, rng: np.random.Generator) -> None:
        """Among equal plans a warm start picks by the past, so each run starts afresh."""
        super().reset(rng)
        self.highs: Any = None
        self.plans: dict[bytes, Ints] = {}

    def _solver(self) -> Any:
        highs = highspy.Highs()
        lp: Any = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = self.matrix.shape
        lp.col_cost_ = self.cost / (np.abs(self.cost).max() or 1)
        lp.col_lower_, lp.col_upper_ = np.zeros(len(self.cost)), np.full(len(self.cost), np.inf)
        lp.row_lower_, lp.row_upper_ = self.ends
        own = lp.a_matrix_
        own.start_, own.index_, own.value_ = (
            self.matrix.indptr,
            self.matrix.indices,
            self.matrix.data,
        )
        highs.setOptionValue("output_flag", False)
        highs.passModel(lp)
        return highs

    def _plan(self, counts: Ints) -> Vector:
        """How many arms take each row now, in the best plan for their expected numbers."""
        self.highs = self.highs or self._solver()
        for state, count in enumerate(counts.tolist()):
            self.highs.changeRowBounds(state, count, count)
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise InputError("LP-update found no plan that meets the exact budgets. Use at_most.")
        return np.array(self.highs.getSolution().col_value[: len(self.arms.cost)])

    def _rounded(self, plan: Vector, counts: Ints) -> Ints:
        """Down, and then up by falling remainder while the budgets have room; the others rest."""
        arms, model = self.arms, self.model
        taken = np.floor(plan + _WHOLE).astype(np.int64)
        left = counts - np.bincount(arms.state, taken, arms.size).astype(np.int64)
        spare, remainder = model.capacity - taken @ arms.uses, plan - taken
        open_ = np.flatnonzero((left[arms.state] > 0) & ~self.is_free)
        for row in open_[np.argsort(-remainder[open_], kind="stable")].tolist():
            use, state = arms.uses[row], arms.state[row]
            is_wanted = remainder[row] >= 0.5 or use[model.exact].any()
            if is_wanted and left[state] and (use <= spare).all():
                taken[row], left[state], spare = taken[row] + 1, left[state] - 1, spare - use
        taken[arms.best_rows(-remainder, self.is_free)] += left
        return taken

    def choose(self, states: Ints) -> Ints:
        places = self.arms.offset + states
        counts = np.bincount(places, minlength=self.arms.size)
        if (taken := self.plans.get(key := counts.tobytes())) is None:
            taken = self._rounded(self._plan(counts), counts)
            if len(self.plans) * len(taken) < _REMEMBERED:
                self.plans[key] = taken
        actions = np.empty(len(states), np.int64)
        small = places.astype(np.min_scalar_type(self.arms.size))  # which sorts by radix
        actions[np.argsort(small, kind="stable")] = np.repeat(self.arms.action, taken)
        return actions


@remembering_maker
def lp_update(model: Coupled, *, lookahead: int = 30) -> ArmPolicy:
    """In each slot, plan `lookahead` slots for the expected numbers of arms, and play the first.

    The plan ends on the relaxation's relative values. It needs neither indices nor a stable fixed
    point. It is for the average cost, and suits many arms of a few kinds.
    """
    if not isinstance(lookahead, Integral) or lookahead < 1:
        raise InputError(f"lookahead is {lookahead!r}; give a whole number, 1 or more.")
    return _LPUpdate(model, int(lookahead))
