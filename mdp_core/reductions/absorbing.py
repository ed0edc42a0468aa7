"""The probability of reaching a goal, and the total with no goal, as totals until a goal.

The graph settles the answer in some states, and those become the goal. See Baier and Katoen,
Principles of Model Checking, Section 10.6, and Puterman, Markov Decision Processes, Chapter 7.
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import MDP, Fractions
from mdp_core.operators.graph import end_components, may_reach, may_stay, sure_to_reach, towards
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import Ints, Mask, Vector

_NONE = -1  # as `end_components` marks a state that is in none


@dataclass(frozen=True)
class Absorbing:
    """In each state, the answer is `settled` plus the optimal total of `model` until `goal`.

    `model` has the original's states, and can reach the goal surely from each of them. It keeps
    cycles that cost nothing: the total is over the policies that arrive, and that loses nothing.
    """

    model: MDP
    goal: Mask
    settled: Vector  # in the user's sign: 0, 1 or ±inf in the goal, and 0 outside it
    _attaining: Ints  # by state: the action that attains `settled`, or that stays for nothing
    _resting: Ints | None = None  # by state: its free end component, if it may stop there

    @classmethod
    def until(cls, mdp: MDP, target: Mask, sure: Mask, safe: Mask) -> "Absorbing":
        """Over the policies that keep to `safe` rows. Where none is `sure` to arrive, the total is
        the worst there is."""
        goal = target | ~sure
        model = _restricted(mdp, safe | goal[mdp.row_state], goal)
        settled = np.where(sure, 0, mdp.sign * np.inf)
        return cls(model, goal, settled, mdp.row_action[mdp.first_row[:-1]])

    @property
    def infinite(self) -> Mask:
        return np.isinf(self.settled)

    def lift(self, policy: Ints) -> Ints:
        """The original's action numbers, from those of an optimal policy of `model`."""
        own = self.goal
        if self._resting is not None:  # states of one free end component share their value
            stops = (policy == self.model.n_actions - 1) & (self._resting != _NONE)
            own = own | np.isin(self._resting, self._resting[stops])
        return np.where(own, self._attaining, policy)


def reaching(mdp: MDP, target: Mask, *, maximise: bool, avoid: Mask | None = None) -> Absorbing:
    """The greatest or least probability of reaching `target`, before any state to `avoid`."""
    lost = np.zeros_like(target) if avoid is None else avoid & ~target
    live = ~(target | lost)[mdp.row_state]
    if maximise:
        never = ~may_reach(mdp, live, target)
        surely, safe = sure_to_reach(mdp, live, target)
        rows = towards(mdp, safe, target)
    else:
        never, rows = _can_miss(mdp, live, lost)
        surely = ~may_reach(mdp, live, never)
    goal, sign = never | surely, -1 if maximise else 1
    counted = ~goal[mdp.row_state]
    chance = (mdp.transitions @ surely) * counted
    model = replace(
        mdp,
        cost=sign * chance + 0.0,
        cost_parts={"probability": chance},
        sign=sign,
        origin=None,
        typed=_Entering(mdp, surely, counted, sign),
    )
    return Absorbing(model, goal, surely.astype(float), mdp.row_action[rows])


def arriving(mdp: MDP, target: Mask) -> Absorbing:
    """The total until `target` as PRISM means it: a policy that may miss it pays, or earns, inf."""
    live = ~target[mdp.row_state]
    if mdp.sign > 0:
        finite, safe = sure_to_reach(mdp, live, target)
        rows = mdp.first_row[:-1]
    else:
        missing, stay = _can_miss(mdp, live, np.zeros_like(target))
        finite, safe = ~may_reach(mdp, live, missing), live
        rows = np.where(missing, stay, towards(mdp, live, missing))
    goal = target | ~finite
    model = _restricted(mdp, safe | goal[mdp.row_state], goal)
    return Absorbing(model, goal, np.where(finite, 0, np.inf), mdp.row_action[rows])


def in_total(mdp: MDP) -> Absorbing:
    """The optimal total over all time: the least cost, or the greatest reward."""
    every, gains = np.ones(len(mdp.cost), dtype=bool), mdp.cost < 0
    earning, earn = _earning(mdp)
    resting, inside = end_components(mdp, mdp.cost == 0)
    bounded, safe = sure_to_reach(mdp, every, (resting != _NONE) | earning)
    safe = bounded[mdp.row_state] & (mdp.transitions @ ~bounded == 0)
    boundless = may_reach(mdp, safe, earning)
    if (torn := may_reach(mdp, every, earning) & ~boundless).any():
        raise ModelError(
            f"From {mdp.states.describe(int(np.argmax(torn)))} the total may rise without end, "
            "or fall without end, so it has no mean. Use a discount or the average."
        )
    # To stay for ever is to stop. Where nothing can be gained it is best, and the state is a goal.
    hopeful = may_reach(mdp, safe, _owners(mdp, safe & gains))
    done = (resting != _NONE) & ~hopeful
    goal = done | boundless | ~bounded
    resting[goal] = _NONE
    model = _restricted(mdp, safe | goal[mdp.row_state], goal)
    rows = np.where(boundless, towards(mdp, safe, earning), _first(mdp, inside))
    actions = mdp.row_action[np.where(earning, earn, rows)]
    settled = mdp.sign * np.select([boundless, ~bounded], [-np.inf, np.inf], 0) + 0.0
    if (stopping := np.flatnonzero(resting != _NONE)).size:
        # Some state is done: those that a bottom component holds have nothing to gain.
        model = _with_stops(model, stopping, int(np.argmax(done)))
        return Absorbing(model, goal, settled, actions, resting)
    return Absorbing(model, goal, settled, actions)


def _can_miss(mdp: MDP, live: Mask, lost: Mask) -> tuple[Mask, Ints]:
    """The states from which a policy surely stays on `live` rows or gets `lost`, and its rows."""
    missing = may_stay(mdp, live, lost)
    if not missing.any():
        return missing, mdp.first_row[:-1]
    return missing, _first(mdp, live & (mdp.transitions @ ~missing == 0))


def _earning(mdp: MDP) -> tuple[Mask, Ints]:
    """The end components in which a policy lowers the total for ever, and that policy's rows."""
    if mdp.cost.min() >= 0:
        return np.zeros(mdp.n_states, dtype=bool), mdp.first_row[:-1]
    component, inside = end_components(mdp, mdp.cost <= 0)
    gains = inside & (mdp.cost < 0)
    gainers = _owners(mdp, gains)
    earning = np.isin(component, component[gainers])
    if mdp.cost.max() > 0:
        whole, cycling = end_components(mdp)
        mixed = _owners(mdp, cycling & (mdp.cost < 0)) & ~np.isin(whole, whole[earning])
        if mixed.any():
            raise ModelError(
                f"A cycle through {mdp.states.describe(int(np.argmax(mixed)))} has "
                f"{'costs' if mdp.sign > 0 else 'rewards'} of both signs, so the total may have "
                "no limit. Name a goal that ends it, or use a discount or the average."
            )
    return earning, np.where(gainers, _first(mdp, gains), towards(mdp, inside, gainers))


def _owners(mdp: MDP, rows: Mask) -> Mask:
    return np.logical_or.reduceat(rows, mdp.first_row[:-1])


def _first(mdp: MDP, rows: Mask) -> Ints:
    """Each state's first row among `rows`, or else its first of all."""
    numbers = np.where(rows, np.arange(len(rows)), len(rows))
    first = np.minimum.reduceat(numbers, mdp.first_row[:-1])
    return np.where(first < len(rows), first, mdp.first_row[:-1])


def _restricted(mdp: MDP, kept: Mask, goal: Mask) -> MDP:
    """The `kept` rows alone, with nothing to pay in the goal."""
    whole = bool(kept.all())
    rows: Any = slice(None) if whole else np.flatnonzero(kept)
    paying = ~goal[mdp.row_state[rows]]
    first_row = mdp.first_row if whole else np.append(0, np.cumsum(kept))[mdp.first_row]
    return replace(
        mdp,
        first_row=first_row.astype(mdp.first_row.dtype, copy=False),
        row_action=mdp.row_action[rows],
        transitions=mdp.transitions if whole else mdp.transitions[rows],
        cost=np.where(paying, mdp.cost[rows], 0),
        cost_parts={name: np.where(paying, x[rows], 0) for name, x in mdp.cost_parts.items()},
        origin=None,
        typed=_Selected(mdp, np.flatnonzero(kept), paying),
        clock=None,
    )


def _with_stops(mdp: MDP, stopping: Ints, end: int) -> MDP:
    """One more action in the `stopping` states: to go to the state `end` for nothing."""
    n_rows, count, places = len(mdp.cost), len(stopping), mdp.first_row[stopping + 1]
    index = mdp.transitions.indices.dtype
    stop = sp.csr_array(
        (np.ones(1), np.array([end], index), np.arange(2, dtype=index)), shape=(1, mdp.n_states)
    )
    rows = np.insert(np.arange(n_rows), places, n_rows)
    added = np.searchsorted(stopping, np.arange(mdp.n_states + 1))
    return replace(
        mdp,
        actions=(*mdp.actions, _Stay()),
        first_row=(mdp.first_row + added).astype(mdp.first_row.dtype),
        row_action=np.insert(mdp.row_action, places, np.full(count, mdp.n_actions)),
        transitions=sp.csr_array(sp.vstack([mdp.transitions, stop], format="csr"))[rows],
        cost=np.insert(mdp.cost, places, 0),
        cost_parts={name: np.insert(x, places, 0) for name, x in mdp.cost_parts.items()},
        typed=_Selected(mdp, rows, rows < n_rows),
    )


@dataclass(frozen=True)
class _Stay:
    """An action that no user's model has."""

    def __repr__(self) -> str:
        return "stay for ever"


@dataclass(frozen=True)
class _Selected:
    """Some rows of a model, in fractions. The row after its last is a sure move."""

    mdp: MDP
    rows: Ints
    paying: Mask

    def __call__(self) -> Fractions:
        whole, ends = self.mdp.rational(), self.mdp.transitions.indptr.tolist()
        chances, ends = [*whole.probability, Fraction(1)], [*ends, ends[-1] + 1]
        rows = self.rows.tolist()
        return whole._replace(
            probability=[p for row in rows for p in chances[ends[row] : ends[row + 1]]],
            cost=[
                whole.cost[row] if pays else Fraction(0)
                for row, pays in zip(rows, self.paying, strict=True)
            ],
        )


@dataclass(frozen=True)
class _Entering:
    """In fractions, a model whose `counted` rows cost their chance of entering some states."""

    mdp: MDP
    states: Mask
    counted: Mask
    sign: int

    def __call__(self) -> Fractions:
        whole, p = self.mdp.rational(), self.mdp.transitions
        cost: list[Any] = [Fraction(0)] * len(self.counted)
        row = np.repeat(np.arange(len(cost)), np.diff(p.indptr))
        for entry in np.flatnonzero(self.states[p.indices] & self.counted[row]):
            cost[row[entry]] += self.sign * whole.probability[entry]
        return whole._replace(cost=cost)
