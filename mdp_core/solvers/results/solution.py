"""An optimal policy: which actions tie with it, and its values to full precision."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model.states import State
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.runtime.numbers import EPS, Mask, Vector
from mdp_core.solvers.methods.howard import raises_gain
from mdp_core.solvers.results.evaluation import Evaluation

_POLISHED_UNASKED = 200_000  # states


@dataclass(eq=False, repr=False)
class Solution(Evaluation):
    """An optimal policy. Both the optimum and the policy's own cost lie in the bracket."""

    _polished: "Solution | None" = field(default=None, init=False)
    is_optimal = True

    @property
    def h_errors(self) -> Vector | None:
        """After `polish`, a bound on the error in each state's h."""
        return self.estimate.h_errors

    @property
    def h_error(self) -> float | None:
        """The greatest of `h_errors`."""
        return None if self.h_errors is None else float(np.max(self.h_errors))

    def polish(self) -> "Solution":
        """The solution finished to full precision: h is then the optimal bias, or the optimal
        discounted values, within `h_error`. A narrow bracket alone does not bound h."""
        if self.h_errors is not None:
            return self
        if self._polished is None:
            criterion: Any = self.criterion  # the others bound h from the first
            stopping, warm = Stopping(criterion.per_step), (self.h, self.estimate.policy)
            found = criterion.optimum(self.model, stopping, "policy-iteration", warm, polish=True)
            if found.stop is Stop.INTERRUPTED:
                raise KeyboardInterrupt
            polished = Solution.of(self.model, criterion, found, stopping.tol)
            polished.seconds, polished.problem = self.seconds, self.problem
            polished.pomdp_bounds = self.pomdp_bounds
            self._polished = polished
        return self._polished

    def with_ties_to_first(self) -> "Solution":
        """The polished solution whose policy takes the first optimal action in each state."""
        polished = self.polish()
        first = polished.optimal().argmax(axis=1)
        return replace(polished, estimate=replace(polished.estimate, policy=first, chain=None))

    @cached_property
    def _doubt(self) -> Vector:
        """How far each entry of the next h may be off; without a bound, as far as the bracket."""
        guess = self.estimate.bracket.width * (self.criterion.per_step.termination or 1) / 2
        errors = self.h_errors if self.estimate.later is None else self.estimate.later.errors
        known = guess if errors is None else np.where(errors < np.inf, errors, guess)
        return known + 32 * EPS * np.abs(np.nan_to_num(self.next_h, posinf=0, neginf=0))

    def optimal(self, at: ArrayLike | None = None, tol: float | None = None) -> Mask:
        """Which actions keep the least gain and then come within `tol` of the least c + γPh.

        Where the total has ended, or is infinite, every allowed action is as good as another.
        """
        if self.excess is not None:
            return self.excess.optimal(at, tol)
        if (idle := self.criterion.idle(self.estimate)) is None:
            return self._near_best(at, tol)
        with np.errstate(invalid="ignore"):
            best = self._near_best(at, tol)
        idle = idle if at is None else idle[np.asarray(at)]
        return np.where(idle[:, None], self.model.costs(at) < np.inf, best)

    def _near_best(self, at: ArrayLike | None, tol: float | None) -> Mask:
        q = self.q(at)
        if self.gains_differ:
            q[raises_gain(self.model, self._gains, at)] = np.inf
        least = q.min(axis=1, keepdims=True)
        if tol is not None:
            return q <= least + tol
        rounding = 64 * EPS * np.abs(least)
        best = (q <= least + 2 * self._doubt.max() + rounding) & (q < np.inf)
        # Only the doubt of the states that an action leads to can make a tie.
        unclear = np.flatnonzero((best & (q > least + rounding)).any(axis=1))
        if len(unclear) and self._doubt.max() < np.inf:
            states = unclear if at is None else np.asarray(at)[unclear]
            low, high = (
                self.operator.action_values(self.next_h + side * self._doubt, states)
                for side in (-1, 1)
            )
            ceiling = np.where(best[unclear], high, np.inf).min(axis=1, keepdims=True)
            best[unclear] &= low <= ceiling + rounding[unclear]
        return best

    def optimal_actions(self, state: State) -> list[Any]:
        """Every optimal action in a state, as far as floating point can tell them apart."""
        small = self.converged and self.model.n_states <= _POLISHED_UNASKED
        best = (self.polish() if small else self).optimal([self.model.states.index(state)])[0]
        return [self.model.actions[a] for a in np.flatnonzero(best).tolist()]
