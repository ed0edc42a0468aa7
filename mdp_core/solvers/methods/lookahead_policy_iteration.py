"""Policy iteration for large models that mix slowly, with many sweeps between evaluations.

An evaluation gets the slow part of h right, but moves a switching curve by only a few states.
Sweeps move it far, and cost much less. Both only propose an h: the bracket comes from a backup.

It is the multi-step greedy policy iteration of Efroni, Dalal, Scherrer and Mannor, "Beyond the one-
step greedy approach in reinforcement learning".
"""

import math
from typing import Any

import numpy as np

from mdp_core.linalg.bicgstab import dot
from mdp_core.linalg.multifrontal import Fronts
from mdp_core.linalg.multigrid import Multigrid
from mdp_core.linalg.poisson import Chain
from mdp_core.operators.bellman import SparseBellman
from mdp_core.operators.bracket import Bracket, Discount, at_start
from mdp_core.operators.sparse_rows import Choices, residuals
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.methods.value_iteration import iterate
from mdp_core.solvers.methods.weighted_value_iteration import WeightedBracket

METHOD = "look-ahead policy iteration"
# All tuned.
_DAMPING = 0.95
# A round of sweeps reads so many transitions for each state, and for each multiplication on dense
# fronts. It then takes about as long as an evaluation.
_SWEEPS_WORK, _SWEEPS_FOR_FRONTS = 400, 0.06
_SPELL = 24  # sweeps between looks at their progress
_LONGEST_ROUND = 4  # times that work
_STALE = 0.25  # of the bracket's width: a policy that is improved by more is replaced
_NEARLY_DONE = 1e-3  # of the width before an evaluation: below this, one spell will do
_FUTILE = 3  # evaluations of one policy that do not halve the width
_FIRST_LOOK, _PATIENCE = 40, 200
# An evaluation discounts its change to h slightly, which keeps it finite whatever the classes.
# Multigrid needs a greater 1 − γ while the policy is poor, and after a failure.
_LEAST_TERMINATION, _FIRST_TERMINATION, _GREATEST_TERMINATION, _LEAK_STEP = 1e-12, 1e-5, 0.1, 30
_REDUCTION, _FINEST_REDUCTION, _FAILED = 1e-3, 1e-6, 0.05  # of the error, by multigrid
_MULTIGRID_BYTES = 100, 200  # for each transition and each state


class _Evaluator:
    """Solves one policy after another: by elimination while that is quick, then by multigrid."""

    def __init__(self, rows: Choices, discount: Discount):
        self.all_rows, self.discount, self.termination = rows, discount, _LEAST_TERMINATION
        self.rows: Choices | None = None  # the policy's
        self.chain: Chain | None = None
        self.multigrid: Multigrid | None = None
        self.dense_work = 0.0  # multiplications in the fronts of an elimination

    def follow(self, taken: Ints) -> None:
        p = self.all_rows.transitions[taken]
        self.rows = Choices.of_chain(p, self.all_rows.cost[taken])
        if self.multigrid is None:
            self.chain = Chain(p, self._leaking, like=self.chain)
            if (direct := self.chain.direct) is not None:
                self.visits = direct.visits(np.ones(len(taken)))
                self.dense_work = (
                    direct.system.plan.work if isinstance(direct.system, Fronts) else 0
                )
                return
            self.chain, self.termination = None, _FIRST_TERMINATION * _LEAK_STEP
            needed = int(np.dot(_MULTIGRID_BYTES, (p.nnz, len(taken))))
            require_memory(needed, f"Evaluating a policy on {len(taken):,} states")
        self.termination = max(self.termination / _LEAK_STEP, _LEAST_TERMINATION)
        self.multigrid = Multigrid(p, self._leaking, self.visits if self.multigrid else None)
        self.visits = self.multigrid.visits

    @property
    def _leaking(self) -> Discount:
        return self.discount._replace(termination=self.discount.termination + self.termination)

    def change(self, residual: Vector, reduction: float) -> Vector | None:
        """What to add to h, so that the policy's residual becomes constant. None if that fails."""
        if self.chain is not None and (system := self.chain.direct) is not None:
            return system.until_anchor(residual - dot(self.visits, residual) / self.visits.sum())
        assert self.multigrid is not None
        change, left = self.multigrid.solve(residual, reduction)
        if left <= _FAILED:
            return change
        self.rows, self.termination = (
            None,
            max(self.termination * _LEAK_STEP, _FIRST_TERMINATION) * _LEAK_STEP,
        )
        return None


class LookAhead:
    """An operator for `iterate`, and its step: a round of sweeps, or an evaluation."""

    def __init__(self, model: SparseBellman, tol: float):
        self.model, self.tol, self.initial = model, tol, model.initial
        self.runs, self.evaluator = model.runs, _Evaluator(model.rows, model.discount)
        self.anchor = 0  # h is 0, and so finest, where the most time is spent
        self.swept, self.futile, self.evaluated_at = False, 0, 0.0

    @property
    def spells(self) -> int:
        """Those of a round of sweeps: the dearer an evaluation, the more."""
        work = _SWEEPS_WORK * self.model.n_states + _SWEEPS_FOR_FRONTS * self.evaluator.dense_work
        return math.ceil(work / self.runs.work / _SPELL)

    def backup(self, h: Vector, *, out: Vector) -> Bracket:
        bounds = self.model.backup(h, out=out)
        if bounds.at_rounding_floor:  # the rounding of far states need not hide the answer
            bounds = bounds.within(WeightedBracket(self.model, self.tol).backup(h, out=out))
        return bounds

    def greedy(self, h: Vector, residual: Vector) -> Ints:
        return self.model.greedy(h, residual)

    def step(self, h: Vector, residual: Vector, bounds: Bracket) -> Stop | None:
        answer = at_start(bounds, h, self.initial, self.model.discount)
        needed = self.tol * max(-answer.lower, answer.upper) / answer.width / 2
        target = max(needed * bounds.width, bounds.rounding)
        own = self._residual_if_still_good(h, residual, bounds)
        if not self.swept:
            settled = own is not None or bounds.width < _NEARLY_DONE * self.evaluated_at
            width = self._sweep(h, residual, 1 if settled else self.spells, target)
            # A wide bracket overstates the answer, and with it the target: then sweep on.
            self.swept = width > target or bounds.width < 10 * target
            return None
        self.swept = False
        futile = own is not None and bounds.width > self.evaluated_at / 2
        self.futile, self.evaluated_at = self.futile + 1 if futile else 0, bounds.width
        evaluator = self.evaluator
        if self.futile == _FUTILE or evaluator.termination > _GREATEST_TERMINATION:
            return Stop.STALLED
        reduction = _REDUCTION if own is None else target / bounds.width / 10
        if own is None or evaluator.multigrid is not None:
            evaluator.follow(self.model.chosen)
            own, self.anchor = residual, int(evaluator.visits.argmax())
        change = evaluator.change(own, min(max(reduction, _FINEST_REDUCTION), _REDUCTION))
        if change is not None:
            change -= change[self.anchor] + h[self.anchor]
            h += change
        return None

    def _residual_if_still_good(self, h: Vector, best: Vector, bounds: Bracket) -> Vector | None:
        """That of the policy last evaluated, unless better actions account for the width."""
        if (rows := self.evaluator.rows) is None:
            return None
        own = residuals(rows, self.model.discount, h)[0]
        return own if (own - best).max() <= _STALE * bounds.width else None

    def _sweep(self, h: Vector, residual: Vector, spells: int, target: float) -> float:
        """For so many spells; and on, while the width seems about to reach `target`. Return it."""
        factor, anchor = self.model.discount.factor, self.anchor
        gain, other, width = residual[anchor], residual, np.ptp(residual)
        for spell in range(1, _LONGEST_ROUND * self.spells):
            for _ in range(_SPELL // 2):
                self.runs.sweep(factor, _DAMPING, gain, h, other)
                self.runs.sweep(factor, _DAMPING, gain, other, h)
                gain += (h[anchor] - other[anchor]) / _DAMPING
            before, width = width, np.ptp(np.subtract(h, other, out=other)) / _DAMPING
            finishing = width < before and width * (width / before) ** self.spells < target
            if width <= target or (spell >= spells and not finishing):
                break
        h -= h[anchor]
        return float(width)


def look_ahead(model: SparseBellman, h: Vector, stopping: Stopping) -> Estimate:
    """It stops as STALLED where gains differ by state, and leaves a good policy to go on from."""
    method = LookAhead(model, stopping.tol)
    limits: Any = {"first_look": _FIRST_LOOK, "patience": _PATIENCE}
    found = iterate(method, h - h[0], method.step, stopping, method=METHOD, **limits)
    return found.noting(", by multigrid") if method.evaluator.multigrid else found
