"""The hidden chain as a finite model that shows its last observation, and Bayes' rule on a run."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from mdp_core.model import MDP
from mdp_core.model.mdp import gathered
from mdp_core.model.states import Action
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.product_mdp import Links, paired

_REMEMBERED = 2**15  # tuned: beliefs whose successors are kept
_NOISE = 12  # tuned: the last bits of a probability, in which two ways to it may differ
_TIE = 1e-14  # derived: the rounding of a squared distance


@dataclass(eq=False, slots=True)
class Known:
    """A belief that a run has met. `after` is by action and signal."""

    view: int
    belief: Vector
    state: Any
    nearest: Any = None
    after: dict[tuple[Any, int], Known] = field(default_factory=dict)


def _key(view: int, belief: Vector) -> tuple[int, bytes]:
    return view, ((belief.view(np.int64) + (1 << _NOISE - 1)) >> _NOISE).tobytes()


class Filter:
    """A signal is a first belief, or a view with an observation. The nodes of `pairs` are the
    signals, so each of its states is a hidden state and what was last seen of it."""

    def __init__(self, model: MDP) -> None:
        self.model = model
        self.beliefs: BeliefModel = model.beliefs
        pomdp, first = self.beliefs.pomdp, np.arange(len(self.beliefs.pomdp.start.view))
        moves, actions = pomdp.moves, self.beliefs.actions
        signals, signal = np.unique([moves.reached, pomdp.observation], axis=1, return_inverse=True)
        signal, view = len(first) + signal.ravel(), np.append(pomdp.start.view, signals[0])
        branch, node = gathered(moves.first_branch[moves.first_choice], view)
        links = Links(node, branch, signal[branch], np.ones(len(node)))
        start = Links(0 * first, first, first, np.ones(len(first)))
        self.pairs = paired(pomdp, view, links, start, actions)
        self._signal: list[int] = self.pairs.node.tolist()
        self._observed = [None] * len(first) + [self.beliefs.observations[o] for o in signals[1]]
        offers = zip(pomdp.choice_view.tolist(), pomdp.action.tolist(), strict=True)
        self._choices = {(own, actions[a]): c for c, (own, a) in enumerate(offers)}
        branches = zip(pomdp.branch_choice.tolist(), signal.tolist(), strict=True)
        self._branches = {own: b for b, own in enumerate(branches)}
        points = self.beliefs.points
        self._listed = {_key(*own): s for s, own in enumerate(zip(*points, strict=True))}
        self._tree = KDTree(np.column_stack([2.0 * points.view, points.belief]))  # as in `nearest`
        self._in_view: dict[int, tuple[Ints, Vector, Vector]] = {}
        self._known: dict[tuple[int, bytes], Known] = {}

    def __deepcopy__(self, memo: object) -> Filter:  # runs may share what it remembers
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def first(self, pair: int) -> Known:
        view, belief = self.beliefs.pomdp.start
        return self._met(int(view[self._signal[pair]]), belief[self._signal[pair]].copy())

    def after(self, known: Known, action: Action, pair: int) -> Known:
        """The belief once the action has led to this state of `pairs`. Only its signal is read."""
        if (found := known.after.get(key := (action, self._signal[pair]))) is None:
            moves = self.beliefs.pomdp.moves
            branch = self._branches[self._choices[known.view, action], key[1]]
            own = slice(moves.first_move[branch], moves.first_move[branch + 1])
            flow = known.belief[moves.source[own]] * moves.chance[own]
            joint = np.bincount(moves.target[own], flow, len(known.belief))
            found = self._met(int(moves.reached[branch]), joint / joint.sum())
            if len(self._known) < _REMEMBERED:
                known.after[key] = found
        return found

    def _met(self, view: int, belief: Vector) -> Known:
        """A belief that is one of the model's but for rounding is that very state."""
        if (known := self._known.get(key := _key(view, belief))) is not None:
            return known
        beliefs, states = self.beliefs, self.model.states
        if (s := self._listed.get(key)) is not None:
            known = Known(view, beliefs.points.belief[s], states[s], states[s])
        else:
            seen = beliefs.seen[view]
            chances = np.bincount(beliefs.kind[view], belief, len(beliefs.fields) - len(seen) + 1)
            known = Known(view, belief, type(states[0])(*seen, *chances[1:].tolist()))
        if len(self._known) < _REMEMBERED:
            self._known[key] = known
        return known

    def nearest(self, known: Known) -> Any:
        """The model's nearest state."""
        if known.nearest is None:
            if known.view not in self._in_view:
                at: Ints = np.flatnonzero(self.beliefs.points.view == known.view)
                points = self.beliefs.points.belief[at]
                self._in_view[known.view] = at, points, (points**2).sum(axis=1) / 2
            at, points, halves = self._in_view[known.view]
            far = halves - points.dot(known.belief)
            s = at[best := far.argmin()]
            if (
                np.count_nonzero(far <= far[best] + _TIE) > 1
            ):  # the tree is slower, and decides ties
                s = self._tree.query(np.append(2.0 * known.view, known.belief))[1]
            known.nearest = self.model.states[int(s)]
        return known.nearest

    def observation(self, pair: int) -> Any:
        return self._observed[self._signal[pair]]

    def luck(self, known: Known, action: Action, pair: int) -> float:
        """By how much the cost (or reward) in this state of `pairs` passes its mean."""
        pomdp = self.beliefs.pomdp
        cost = pomdp.cost[self._choices[known.view, action]]
        return pomdp.sign * float(cost[self.pairs.place[pair]] - cost @ known.belief)

    def require_allowed(self, known: Known, action: Action) -> None:
        if action in self.beliefs.actions and (known.view, action) not in self._choices:
            raise InputError(
                f"The policy takes {action!r} in {known.state}, where the model does not allow it."
            )
