"""Howard's multichain policy iteration (Puterman, Markov Decision Processes, Section 9.2)."""

import hashlib
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.linalg.poisson import Chain
from mdp_core.model import Model
from mdp_core.operators.bracket import AVERAGE, UNKNOWN, Bracket, Discount
from mdp_core.operators.graph import nearing
from mdp_core.operators.sparse_rows import Choices, Decisions, OneBlock, leaving, residuals
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector

_GAIN_NOISE = 2.0**-44  # relative; gains closer than this are one gain
_MOST_WANDER = 1e-9  # relative, and well within what a bracket on the gains is asked to meet
_WANDER_TIMES = 8  # tuned: a fall counts if it is so many times the greatest rise
_DOUBTFUL = 1e4  # a switch that wins by fewer roundings than this may rest on solver error
_DOUBTFUL_ROUNDS = 4
# Nearly closed parts leave h without a digit. A slight discount has no such trouble, and its
# optimum is at or near the one sought.
SLIGHT = Discount(1 - 2.0**-36, 2.0**-36)
_LONGEST_DETOUR = 10_000


class Round(NamedTuple):
    """One evaluated policy, with bounds on Th − h and whether another action ties with it."""

    policy: Ints
    chain: Chain
    cost: Vector
    gains: Vector
    h: Vector
    residual: Bracket
    tied: bool


def raises_gain(model: Model, gains: Vector, at: ArrayLike | None) -> Mask:
    """By state and action, whether the action leads to a worse gain, however rarely."""
    states = np.arange(model.n_states) if at is None else np.asarray(at, dtype=np.int64)
    place, action = np.nonzero(np.isfinite(model.costs(states)))
    p = model.pair_transitions(states[place], action)
    drift, doubt = drifts(p, states[place], np.nan_to_num(gains))
    worse = np.zeros((len(states), model.n_actions), dtype=bool)
    worse[place, action] = drift > doubt
    return worse


def drifts(p: sp.csr_array, row_state: Ints, gains: Vector) -> tuple[Vector, Vector]:
    """For each row, the mean change in the gain, and how much of it noise could explain.

    A change within the noise counts as none, so that it cannot hide a rare but real one.
    """
    noise = _GAIN_NOISE * np.abs(gains)
    source = np.repeat(row_state, np.diff(p.indptr))
    change, doubt = gains[p.indices] - gains[source], noise[p.indices] + noise[source]
    weight = p.data * (np.abs(change) > doubt)
    starts = p.indptr[:-1]
    return np.add.reduceat(weight * change, starts), np.add.reduceat(weight * doubt, starts)


def doubts(rows: Choices, h: Vector, allowance: Vector) -> Vector:
    """How far rounding can move each row's c + γPh − h, given the `allowance` for its sum."""
    # h itself is rounded, which matters as often as the state changes.
    here = rows.spread(np.abs(h[rows.first_state :][: rows.n_states]))
    return 2 * allowance + 4 * EPS * here * leaving(rows)


class _Gains:
    """The gains that rank the actions: each policy's own, until they only wander.

    In exact arithmetic no gain ever rises. In floats the bias picks among actions whose gains are
    within noise; the losses add up along a path until they show, and the next round takes those
    picks back, for ever. So once gains have risen, they are held until one falls by more than that.
    """

    def __init__(self) -> None:
        self.values: Vector = np.zeros(0)
        self.held = False
        self._wander = 0.0

    def update(self, gains: Vector) -> None:
        if len(self.values) and np.ptp(gains):
            size = np.maximum(np.abs(gains), np.abs(self.values))
            change = (gains - self.values) / np.where(size > 0, size, 1)
            if _GAIN_NOISE < change.max() < _MOST_WANDER:
                self._wander = min(max(self._wander, _WANDER_TIMES * change.max()), _MOST_WANDER)
            self.held = -self._wander < change.min() and change.max() < self._wander
        else:
            self.held = False
        if not self.held:
            self.values = gains

    def compare(self, comparison: "_Improvement") -> None:
        rows = comparison.rows
        drift, doubt = drifts(rows.transitions, rows.row_state, self.values)
        if self.held:  # ties are with the best row and not the policy's, so that they stay the same
            best = rows.argmin(drift)
            behind = drift - rows.spread(drift[best])
            comparison.by(behind * (behind > doubt + rows.spread(doubt[best])), 0 * doubt)
        else:
            comparison.by(drift, doubt)
            comparison.lead_to_winners()


class _Improvement:
    """Compares a block's rows with the policy's own, by one quantity after another."""

    def __init__(self, rows: Choices, policy: Ints):
        self.rows = rows
        self.taken = rows.rows_taken(policy)
        self.best = self.taken.copy()
        self.level: Mask = np.ones(len(rows.cost), dtype=bool)  # tied with the policy so far
        self.margin = 0.0

    def by(self, value: Vector, doubt: Vector) -> None:
        rows, taken = self.rows, self.taken
        ahead, doubt = rows.spread(value[taken]) - value, doubt + rows.spread(doubt[taken])
        wins = self.level & (ahead > doubt) & rows.spread(self.best == taken)
        self.level &= np.abs(ahead) <= doubt
        if wins.any():
            most = ahead[rows.argmin(np.where(wins, -ahead, np.inf))]
            first = rows.argmin(~(wins & (ahead >= rows.spread(most) - doubt)))
            self.best = np.where(wins[first], first, self.best)
            with np.errstate(divide="ignore", over="ignore"):
                self.margin = max(self.margin, (ahead[wins] / doubt[wins]).max())

    def lead_to_winners(self) -> None:
        """Send every state that can get there at no loss of gain to one whose gain has fallen.

        Otherwise the news of a better class would travel one state in each round.
        """
        rows, p = self.rows, self.rows.transitions
        winners = np.flatnonzero(self.best != self.taken)
        if len(winners) and rows.n_states == p.shape[1]:
            steps, nearer = nearing(rows, self.level, winners)
            led = np.isfinite(steps) & (steps > 0)
            self.best = np.where(led, nearer, self.best)

    def by_backup(self, rows: Choices, discount: Discount, h: Vector) -> Bracket:
        value, allowance = residuals(rows, discount, h)
        self.by(value, doubts(rows, h, allowance))
        upper = (value + allowance)[self.taken].max()
        return Bracket((value - allowance).min(), upper, allowance[self.taken].max())


def rounds(
    model: Decisions,
    discount: Discount,
    policy: Ints,
    chain: Chain | None = None,
    *,
    for_bias: bool = False,
    detour: bool = True,
    near: Vector | None = None,
) -> Iterator[Round]:
    """Evaluate and improve until no action is better, or only rounding says that one is.

    `chain` is the first policy's, and `near` about its h, if they are at hand.

    With `for_bias`, ties are broken by the next Laurent term, so that the last h is the optimal
    bias (Veinott, "On finding optimal policies in discrete dynamic programming with no
    discounting").
    """
    seen, doubtful, chains_policy = set(), 0, policy
    later: Vector | None = None
    ranking = _Gains()
    while (key := hashlib.sha1(policy.tobytes()).digest()) not in seen:
        seen.add(key)
        transitions, cost = model.follow(policy)
        if chain is None or policy is not chains_policy:
            chain, chains_policy = Chain(transitions, discount, like=chain), policy
        gains, h = chain.solve(cost, centred=for_bias, near=near)
        near, later = (h, later) if chain.accurate else (None, None)
        if detour and not (chain.accurate or discount.termination):
            detour = False
            for slight in islice(rounds(model, SLIGHT, policy), _LONGEST_DETOUR):
                yield Round(policy, chain, cost, gains, h, UNKNOWN, False)
                better = slight.policy
            policy, seen = policy if np.array_equal(better, policy) else better, set()
            continue
        later = chain.solve(-h, centred=False, near=later)[1] if for_bias else None
        improved, margin, tied, bounds = policy.copy(), 0.0, False, []
        ranking.update(gains)
        for rows in model.blocks():
            states = slice(rows.first_state, rows.first_state + rows.n_states)
            comparison = _Improvement(rows, policy[states])
            if gains.max() > gains.min():
                ranking.compare(comparison)
            bounds.append(comparison.by_backup(rows, discount, h))
            tied |= comparison.level.sum() > rows.n_states
            if later is not None:
                comparison.by_backup(rows._replace(cost=np.zeros(len(rows.cost))), AVERAGE, later)
            improved[states] = rows.row_action[comparison.best]
            margin = max(margin, comparison.margin)
        lower, upper, rounding = zip(*bounds, strict=True)
        residual = Bracket(float(min(lower)), float(max(upper)), float(max(rounding)))
        yield Round(policy, chain, cost, gains, h, residual, tied)
        doubtful = doubtful + 1 if margin < _DOUBTFUL else 0
        if doubtful == _DOUBTFUL_ROUNDS:
            return
        policy = improved


def last_round(
    rows: Choices, discount: Discount, policy: Ints | None = None, chain: Chain | None = None
) -> Round:
    """Policy iteration to its end, from `policy` (which makes `chain`) or the first actions."""
    start = rows.row_action[rows.first_row[:-1]] if policy is None else policy
    steps = rounds(OneBlock(rows), discount, start, chain, detour=False)
    return deque(islice(steps, 1000 + rows.n_states), maxlen=1)[0]
