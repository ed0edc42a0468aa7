"""What a grid of beliefs does to an arm's indices, and to the verdict on its indexability.

Both are found again on more beliefs. What has moved, and the share of the interpolation's blur that
is left, give an estimate of the error. It is no bound.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mdp_core.bandits.indices import precision
from mdp_core.bandits.indices.policy_path import Lost
from mdp_core.bandits.indices.switching import NonIndexability, Switching
from mdp_core.model.mdp import MDP
from mdp_core.model.stated_discount import stated_discount, stating
from mdp_core.runtime.context import setting
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.pomdp.arms import is_fine
from mdp_core.solvers.pomdp.arrays import NoHiddenProblem
from mdp_core.solvers.pomdp.policy import FINE
from mdp_core.solvers.pomdp.refining import refined

# All tuned.
_SAFETY = 2  # times what has moved
_FLOOR = 10 * FINE  # of the indices' range: what a refined model still lacks
_RESOLVED = 1e-2  # of that range: the widest spell that a verdict of indexable may have missed
_UNASKED = 0.03  # the share of the usual wait for rationals


class _Second(NamedTuple):
    """The indices on more beliefs, the place there of each state, and their own error."""

    indices: Any
    places: Ints
    error: float


def _values(indices: Any) -> Vector:
    """The highest charge at which each action is taken, indexable arm or not."""
    return replace(indices, witness=None).values


def _apart(first: Vector, second: Vector) -> Vector:
    with np.errstate(invalid="ignore"):
        return np.where(np.equal(first, second), 0, np.abs(np.subtract(first, second)))


def _largest(values: Vector) -> float:
    return float(values[np.isfinite(values)].max(initial=0))


def _is_broken(path: Switching, s: int) -> bool:
    return len(edges := path.edges[s]) > 2 or bool(edges and edges[0] > path.start)


@dataclass(frozen=True, eq=False)
class GridError:
    """`indices` are the grid's own."""

    indices: Any

    @cached_property
    def _range(self) -> float:
        values = (own := _values(self.indices))[np.isfinite(own)]
        return float(np.ptp(values) or abs(values[0])) if values.size else 0.0

    @cached_property
    def _second(self) -> _Second | str:
        """Or why there is none."""
        arm = self.indices.problem.model
        if arm.beliefs is None:
            return "a model that an earlier release saved has no hidden chain"
        try:
            return self._on_fine_grid(arm) if is_fine(arm) else self._on_more_beliefs(arm)
        except (NoHiddenProblem, TooLargeError, Lost) as why:
            return str(why).removesuffix(".")

    def _on_fine_grid(self, arm: MDP) -> _Second:
        """Its points are as near as any would be. An index is in doubt by as much as it differs
        between two that stand for one belief."""
        links, values = arm.beliefs.links, _values(self.indices)
        values = values.reshape(-1, len(arm.beliefs.points.view), *values.shape[1:])
        mixed = np.flatnonzero((np.diff(links.node) == 0) & (np.diff(links.branch) == 0))
        step = _largest(_apart(values[:, links.target[mixed]], values[:, links.target[mixed + 1]]))
        error = _SAFETY * max(step, arm.beliefs.blur * self._range)
        return _Second(self.indices, np.arange(arm.n_states), error)

    def _on_more_beliefs(self, arm: MDP) -> _Second:
        beliefs, problem = arm.beliefs, self.indices.problem
        count = len(beliefs.points.view)  # a shared value repeats them, and changes nothing
        if not np.array_equal(arm.cost, np.tile(beliefs.cost, arm.n_states // count)):
            raise NoHiddenProblem("the costs or the actions were changed after it was built")
        model, first, left = refined(beliefs)
        with setting(precision.share, _UNASKED), warnings.catch_warnings(action="ignore"):
            found = problem.task(stating(model, stated_discount(arm)), **problem.options)
        places = first + np.arange(arm.n_states) % count
        moved = _largest(_apart(_values(self.indices), _values(found)[places]))
        rest = _SAFETY * moved * left / (1 - left) if left < 1 else math.inf
        rounding = max(path.doubt for path in found._paths().values())
        return _Second(found, places, rest + max(_FLOOR, rounding) * self._range)

    @cached_property
    def errors(self) -> Vector:
        values = _values(self.indices)
        if isinstance(second := self._second, str):
            return np.where(np.isnan(values), np.nan, np.inf)
        return _SAFETY * _apart(values, _values(second.indices)[second.places]) + second.error

    @cached_property
    def witness(self) -> NonIndexability | None:
        """One that both sets of beliefs have, with spells wider than their error."""
        if self.indices.witness is None or isinstance(second := self._second, str):
            return None
        for action, path in self.indices._paths().items():
            finer, kept = second.indices._paths()[action], [[] for _ in path.edges]  # type: ignore[var-annotated]
            for s, there in enumerate(second.places.tolist()):
                own, other = (np.array(x, float) for x in (path.edges[s], finer.edges[there]))
                if _is_broken(path, s) and _is_broken(finer, there) and len(own) == len(other):
                    error = _SAFETY * _apart(own, other).max() + second.error
                    spells = np.diff(np.union1d(other, [float(path.start)]))
                    kept[s] = path.edges[s] if spells.min() > 2 * error else []
            if found := replace(path, edges=kept).witness(self.indices.model, action):
                return found
        return None

    @cached_property
    def doubt(self) -> str | None:
        """Why there is no verdict."""
        if isinstance(second := self._second, str):
            return f"what the grid of beliefs does cannot be measured, since {second}"
        if self.witness:
            return None
        if second.indices.witness:
            return (
                "some belief takes an action again at a higher charge, but the grid's error could "
                "explain that. Build the arm with a finer grid"
            )
        if second.error > _RESOLVED * self._range:
            return (
                "no belief takes an action again at a higher charge, but the grid could hide one "
                f"that does so within {second.error:.2g}. Build the arm with a finer grid"
            )
        return None


def with_true_digits(values: Vector, errors: Vector) -> tuple[Vector, Vector]:
    """Each value rounded at its error's first digit, and the error raised to cover that too. A
    value whose error is not known is nan."""
    known = np.isfinite(values) & np.isfinite(errors) & (errors > 0)
    unit = 10 ** np.floor(np.log10(np.where(known, errors, 1)))
    shown = np.where(known, np.round(values / unit) * unit, values)
    wider = np.where(known, np.ceil((errors + _apart(shown, values)) / unit) * unit, errors)
    return np.where(np.isinf(errors), np.nan, shown) + 0.0, wider
