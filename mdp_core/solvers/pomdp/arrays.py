"""A POMDP in flat arrays of floats, and the criteria as changes to it.

A view is the hidden states that share their visible fields. A choice is an action in a view, and
its branches are the pairs of next view and observation. Beliefs and vectors over a view's states
are rows, padded with zeros to the widest view.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from mdp_core.model.mdp import gathered
from mdp_core.operators.graph import reachable
from mdp_core.reductions.unrolling import TERMINAL
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Ints, Mask, Number, Vector
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.criteria.infinite_horizon import Average, Discounted
from mdp_core.solvers.criteria.total_cost import Total, Until

_BYTES_PER_MOVE = 2_000  # tuned: of a horizon's, with the models that are made from them


class NoHiddenProblem(Exception):
    """Why what was asked of the beliefs is no question about the hidden chain."""


class Moves(NamedTuple):
    """Each `first_` array gives ranges in the next: views, choices, branches and moves."""

    size: Ints  # of each view
    first_choice: Ints
    first_branch: Ints
    reached: Ints  # each branch's view
    first_move: Ints
    source: Ints  # a place in the view
    target: Ints  # a place in the view that is reached
    chance: Vector


class BeliefPoints(NamedTuple):
    """Beliefs, and the view of each."""

    view: Ints
    belief: Vector

    def at(self, chosen: Ints | Mask) -> BeliefPoints:
        return BeliefPoints(self.view[chosen], self.belief[chosen])

    def joined(self, *others: BeliefPoints) -> BeliefPoints:
        return BeliefPoints(*map(np.concatenate, zip(self, *others, strict=True)))

    def within(self, places: Mask) -> Mask:
        """The beliefs that are sure of a set of hidden states, given by view and place."""
        return np.logical_not((self.belief * ~places[self.view]).any(axis=1))


def owners(first: Ints) -> Ints:
    """For ranges, the range that holds each entry."""
    return np.repeat(np.arange(len(first) - 1), np.diff(first))


def ranges(owner: Ints, count: int) -> Ints:
    """The reverse, for owners in rising order."""
    return np.searchsorted(owner, np.arange(count + 1))


@dataclass(frozen=True, eq=False)
class Pomdp:
    """`parts` are by choice and place, in the model's own sign. The start is one of `start`."""

    moves: Moves
    action: Ints  # by choice
    observation: Ints  # by branch; -1 where it has ended
    parts: Mapping[str, Vector]
    sign: int
    start: BeliefPoints
    start_chance: Vector
    ended: Mask  # by view and place: nothing more is paid
    kind: str = "average"  # or "discounted", "until", "total"
    discount: Number | None = None
    horizon: int | None = None  # the views are repeated for each stage

    @property
    def views(self) -> int:
        return len(self.moves.size)

    @property
    def stages(self) -> int:
        return self.horizon or 1

    @property
    def factor(self) -> float:
        return 1.0 if self.discount is None else float(self.discount)

    @cached_property
    def cost(self) -> Vector:
        """What is minimised."""
        return self.sign * np.sum(list(self.parts.values()), axis=0)

    @cached_property
    def places(self) -> Mask:
        """Those that are no padding."""
        return np.arange(self.ended.shape[1]) < self.moves.size[:, None]

    @cached_property
    def corners(self) -> BeliefPoints:
        view, place = np.nonzero(self.places)
        return BeliefPoints(view, np.eye(self.ended.shape[1])[place])

    @cached_property
    def branch_choice(self) -> Ints:
        return owners(self.moves.first_branch)

    @cached_property
    def choice_view(self) -> Ints:
        return owners(self.moves.first_choice)

    @cached_property
    def _each_move(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Its branch, choice, view and next view."""
        branch = owners(self.moves.first_move)
        choice = self.branch_choice[branch]
        return branch, choice, self.choice_view[choice], self.moves.reached[branch]

    @cached_property
    def absorbing(self) -> Mask:
        """States that stay as they are, at one cost under every action. All policies have one
        value there, so their share of a belief needs no point of its own."""
        moves, (_, _, view, reached) = self.moves, self._each_move
        stage = (self.views - 1) // self.stages if self.horizon else 0
        leaves = (moves.source != moves.target) | (reached != view + stage)
        leaves &= ~self.ended[reached, moves.target] | (not self.horizon)
        found = self.places.copy()
        found[view[leaves], moves.source[leaves]] = False
        for part in self.parts.values():
            least, most = (
                f.reduceat(part, moves.first_choice[:-1]) for f in (np.minimum, np.maximum)
            )
            found &= least == most
        return found

    def may_pay(self, cost: Vector) -> Mask:
        """The states from which some policy meets a cost above 0."""
        moves, (_, _, view, reached) = self.moves, self._each_move
        width, (choice, place) = self.ended.shape[1], np.nonzero(cost > 0)
        ends = reached * width + moves.target, view * width + moves.source
        back = sp.csr_array((moves.chance, ends), shape=(self.ended.size,) * 2)
        return reachable(back, np.unique(self.choice_view[choice] * width + place)).reshape(
            -1, width
        )

    def criterion(self, ended: Mask) -> Criterion:
        """On a finite model that is made from this one, and has ended in those states."""
        if self.discount is not None:
            return Discounted(self.discount)
        return {"average": Average(), "until": Until(ended), "total": Total()}[self.kind]

    def until(self, goal: Mask, *, reach: int = 0) -> Pomdp:
        """With a sign for `reach`, all that is paid is 1 on entering the goal."""
        moves, (branch, choice, view, reached) = self.moves, self._each_move
        goes_on, enters = ~goal[view, moves.source], goal[reached, moves.target]
        begun = [((self.start.belief > 0) & (goal[self.start.view] == x)).any(1) for x in (0, 1)]
        if np.intersect1d(branch[goes_on & enters], branch[goes_on & ~enters]).size or np.any(
            begun[0] & begun[1]
        ):
            raise NoHiddenProblem(
                "the goal is not seen when it is reached. Yield that from observe; or make the "
                "goal absorbing and free of cost, and give total=True"
            )
        parts = {name: part * ~goal[self.choice_view] for name, part in self.parts.items()}
        if reach:
            parts = {"reached": np.zeros_like(self.cost)}
            np.add.at(parts["reached"], (choice, moves.source), moves.chance * goes_on * enters)
        stays, place = np.nonzero(goal[self.choice_view])
        kept = choice, reached, self.observation[branch], moves.source, moves.target, moves.chance
        added = stays, self.choice_view[stays], -1 + 0 * stays, place, place, 1.0 + 0 * stays
        lines = (np.append(old[goes_on], new) for old, new in zip(kept, added, strict=True))
        changed, observation = branched(moves.size, moves.first_choice, *lines)
        return replace(
            self, moves=changed, observation=observation, parts=parts, sign=reach or self.sign,
            ended=goal, kind="total" if reach else "until",
        )  # fmt: skip

    def over(self, horizon: int, discount: Number | None, terminal: Vector | None) -> Pomdp:
        """The stage is one more visible field, and the last view is the end. `terminal` is by view
        and place, in the model's own sign."""
        moves, (branch, choice, _, reached) = self.moves, self._each_move
        require_memory(_BYTES_PER_MOVE * horizon * len(choice), "A POMDP over this horizon")
        views, choices = self.views, len(self.action)
        stage = np.repeat(np.arange(horizon), len(choice))
        last = stage == horizon - 1

        def tiled(values: NDArray[Any]) -> NDArray[Any]:
            return np.tile(values, horizon)

        changed, observation = branched(
            np.append(tiled(moves.size), 1),
            np.cumsum([0, *tiled(np.diff(moves.first_choice)), 1]),
            np.append(tiled(choice) + choices * stage, choices * horizon),
            np.append(tiled(reached) * ~last + views * (stage + 1), views * horizon),
            np.append(tiled(self.observation[branch]), -1),
            np.append(tiled(moves.source), 0),
            np.append(tiled(moves.target) * ~last, 0),
            np.append(tiled(moves.chance), 1.0),
        )
        nothing = np.zeros((1, self.ended.shape[1]))
        parts = {name: np.vstack([*[part] * horizon, nothing]) for name, part in self.parts.items()}
        if terminal is not None:
            parts[TERMINAL] = np.zeros((choices * horizon + 1, nothing.size))
            paid = float(1 if discount is None else discount) * terminal[reached, moves.target]
            at = choice + choices * (horizon - 1), moves.source
            np.add.at(parts[TERMINAL], at, moves.chance * paid)
        ended = np.zeros((views * horizon + 1, nothing.size), dtype=bool)
        ended[-1, 0] = True
        return replace(
            self, moves=changed, action=np.append(tiled(self.action), 0), observation=observation,
            parts=parts, ended=ended, kind="until", discount=discount, horizon=horizon,
        )  # fmt: skip

    def at_stage(self, points: BeliefPoints, stage: int) -> BeliefPoints:
        return BeliefPoints(points.view + stage * ((self.views - 1) // self.stages), points.belief)

    def choice(self, view: Ints, action: Ints) -> Ints:
        """-1 where the view does not offer the action."""
        offered, place = gathered(self.moves.first_choice, view)
        found, matches = np.full(len(view), -1), self.action[offered] == action[place]
        found[place[matches]] = offered[matches]
        return found


def branched(
    size: Ints, first_choice: Ints, choice: Ints, reached: Ints, observation: Ints,
    source: Ints, target: Ints, chance: Vector,
) -> tuple[Moves, Ints]:  # fmt: skip
    """From a line for each move, in any order. Also each branch's observation."""
    order = np.lexsort((observation, reached, choice))
    keys = np.array([choice, reached, observation], dtype=np.int64)[:, order]
    first = np.flatnonzero(np.append(True, np.diff(keys).any(axis=0)))
    whole = [
        size, first_choice, ranges(keys[0, first], int(first_choice[-1])), keys[1, first],
        np.append(first, len(order)), source[order], target[order],
    ]  # fmt: skip
    numbers = [np.ascontiguousarray(x, dtype=np.int64) for x in whole]
    return Moves._make([*numbers, np.asarray(chance, dtype=float)[order]]), keys[2, first]
