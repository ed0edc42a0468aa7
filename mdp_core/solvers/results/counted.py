"""A solution that was found on the counts of identical arms, for the joint states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import Model
from mdp_core.model.counts import Counts
from mdp_core.model.occupancy import Visits
from mdp_core.model.states import State
from mdp_core.reductions.symmetry import LIFTED_AT_ONCE, Lifted
from mdp_core.runtime.display import Table
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import Ints
from mdp_core.solvers.results.policy import PolicyTable
from mdp_core.solvers.results.solution import Solution
from mdp_core.solvers.results.symmetric import SymmetricSolution, lift
from mdp_core.truncation.boundary import Shares, shares_at_caps


def _joint_actions(counts: Counts, places: Ints, actions: Ints) -> Ints:
    """Each arm's action. Of the arms in one state, the last act."""
    same = places[:, :, None] == np.arange(counts.arm.n_states)
    from_last = np.take_along_axis(same[:, ::-1].cumsum(axis=1)[:, ::-1], places[:, :, None], 2)
    acts = from_last[..., 0] <= np.take_along_axis(counts.taken[actions], places, 1)
    return np.where(acts, counts.active, 1 - counts.active)


def _words(actions: Ints) -> np.ndarray:
    """Joint actions as strings of bits, which sort in dictionary order."""
    packed = np.ascontiguousarray(np.packbits(actions.astype(bool), axis=1))
    return packed.view(f"S{packed.shape[1]}").ravel()


class _JointPolicy(Lifted):
    """Each joint state's action, by its number among the joint actions; these are listed for it."""

    def __init__(self, counts: Counts, policy: Ints):
        super().__init__(counts.states, policy)
        self.counts, self.dtype = counts, np.dtype(np.int64)

    @cached_property
    def _listed(self) -> np.ndarray:
        return _words(self.multisets.model.action_table)

    def at_places(self, places: Ints) -> Ints:
        chosen = _joint_actions(self.counts, places, self.values[self.multisets.numbers(places)])
        return np.searchsorted(self._listed, _words(chosen))

    def __getitem__(self, joint: ArrayLike) -> Any:
        found = self.at_places(self.multisets.unravel(joint))
        return found if np.ndim(joint) else found[0]


def lift_counts(lumped: Solution) -> Solution:
    counts, found = lumped.model, lumped.estimate
    assert isinstance(counts, Counts)
    states, model = counts.states, counts.states.model
    policy = _JointPolicy(counts, found.policy)
    if model.n_states > LIFTED_AT_ONCE:
        lifted = {"h": Lifted(states, found.h), "policy": policy}
        estimate = replace(found, **lifted, gains=None, h_errors=None, chain=None)  # type: ignore[arg-type]
        estimate = estimate.noting(f", on {states.size:,} vectors of counts")
        return CountedSolution(model, lumped.criterion, estimate, lumped.seconds, lumped=lumped)
    numbers = policy.at_places(states.places(np.arange(states.size)))
    lumped.excess = None
    return lift(replace(lumped, estimate=replace(found, policy=numbers)))


class _ByCounts(PolicyTable):
    numbers_actions = False

    def __init__(self, lumped: Solution, table: Any):
        self.lumped = lumped
        super().__init__(lumped.model.states.model, table)  # type: ignore[attr-defined]

    def _at(self, places: Ints) -> tuple[Any, ...]:
        counts: Any = self.lumped.model
        actions = self.lumped.policy.table[counts.states.numbers(places)]
        return tuple(counts.arm.actions[a] for a in _joint_actions(counts, places, actions)[0])

    def at(self, number: int) -> tuple[Any, ...]:
        return self._at(self.lumped.model.states.unravel(number))  # type: ignore[attr-defined]

    def __getitem__(self, state: State) -> tuple[Any, ...]:
        return self.at(self.model.states.index(state))

    def __repr__(self) -> str:
        return f"<A policy by counts: {self.lumped.policy!r}>"


@dataclass(eq=False, repr=False, kw_only=True)
class CountedSolution(SymmetricSolution):
    """Its joint actions are too many to list as well. In `lumped`, both are tuples of counts."""

    def _policy(self) -> PolicyTable:
        return _ByCounts(self.lumped, self.estimate.policy)

    def shares(self, larger: Model | None) -> Shares:
        counts: Any = self.lumped.model
        rows = np.arange(counts.arm.n_states)

        def visits() -> Iterator[Visits]:
            for own in self.lumped.visits(rough=True):
                acts = own.mass @ counts.taken[own.actions]
                rests = own.mass @ counts.states.counts()[own.states] - acts
                mass = np.append(rests, acts) / counts.n_arms
                actions = np.repeat([1 - counts.active, counts.active], len(rows))
                pairs = np.tile(rows, 2)[mass > 0], actions[mass > 0], mass[mass > 0]
                yield from (Visits(counts.arm, *pairs, k) for k in range(counts.n_arms))

        return shares_at_caps(self.model, visits(), larger)

    def _by_action(self, table: object, at: ArrayLike | None) -> np.ndarray:
        raise TooLargeError("The joint actions are too many to list. Ask the solution's .lumped.")

    def to_frame(self, at: ArrayLike | None = None) -> Any:
        return self.lumped.to_frame(
            None if at is None else self._multisets.numbers(self._multisets.unravel(at))
        )

    def table(self) -> Table | None:
        return self.lumped.table()

    def polish(self) -> Solution:
        polished = lift_counts(self.lumped.polish())
        polished.problem = self.problem
        return polished
