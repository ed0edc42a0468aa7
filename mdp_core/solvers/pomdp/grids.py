"""Which beliefs become states, and how any other is written as a mixture of them.

To move to a mixture's members is to be told which member is true. That can only help, so a model
on any grid is optimistic (Lovejoy, "Computationally Feasible Bounds for Partially Observed Markov
Decision Processes").
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, pairwise

from mdp_core.solvers.pomdp.hidden_chain import Belief, HiddenChain

Mixture = list[tuple[Fraction, Belief]]
Grid = Callable[[Belief], Mixture]

_FEW = 2_000  # tuned: beliefs that take about a second to explore, in fractions
_PER_VIEW = 100  # tuned: beliefs allowed for each visible value, where that is more
_WORK = 30_000  # tuned: members of mixtures that take about a second to find, in fractions
_LONGEST = 200  # tuned: bits of a denominator; beliefs that grow so long do not recur
_FLOAT_BITS, _ROUNDED = 64, 1e-13  # tuned: of a point that is rounded, and what that moves it by
_SPACINGS = (1e-7, 1e-4, 1e-3, 5e-3, 1 / (_PER_VIEW - 2))  # tuned, but the last always fits
_STALLED = 12  # tuned: points, of a line that would not close at a finer spacing
_MOST_ON_A_LINE = 250  # tuned: so that two such arms can be coupled


def chosen(hidden: HiddenChain) -> Grid:
    """The reachable beliefs, if they are few; or else the finest grid that is quick to build."""
    views, widest = len(hidden.views), max(map(len, hidden.views))
    most = max(_FEW, _PER_VIEW * views)
    known: set[Belief] = set()

    def if_new(belief: Belief) -> Belief | None:
        count = len(known)
        known.add(belief)
        return belief if len(known) > count else None

    if _closes(hidden, if_new, most):
        return as_it_is
    if widest == 2:
        for spacing in _SPACINGS:
            line = LineGrid(spacing)
            if _closes(hidden, line.add, min(most, _MOST_ON_A_LINE * views)):
                # Beliefs that drift by less than the spacing have seemed to stop.
                is_stalled = len(line.points) < _STALLED and spacing > _SPACINGS[1]
                return Freudenthal(_PER_VIEW - 1) if is_stalled else line
    # Each point is written, for each branch, as a mixture of about `widest` others.
    work = sum(len({move[1] for move in moves}) for moves in hidden.moves.values()) * widest / views
    most, steps = min(most, round(_WORK * max(views / 20, 1) / work)), 1
    while sum(math.comb(steps + len(view), len(view) - 1) for view in hidden.views) <= most:
        steps += 1
    return Freudenthal(steps)


def _closes(hidden: HiddenChain, keep: Callable[[Belief], Belief | None], most: int) -> bool:
    """Offer `keep` the beliefs that those it keeps lead to. Whether that ends in time."""
    kept = [belief for _, belief in hidden.start.values()]
    for belief in kept:
        keep(belief)
    for belief in kept:  # the list grows
        for a in hidden.offered[belief.view]:
            kept += filter(None, (keep(after) for _, after in hidden.after(belief, a).values()))
        if len(kept) > most or max(p.denominator for p in belief.chances) >> _LONGEST:
            return False
    return True


def as_it_is(belief: Belief) -> Mixture:
    return [(Fraction(1), belief)]


class LineGrid:
    """For two hidden values: reachable beliefs, `spacing` or more apart, and both ends."""

    def __init__(self, spacing: float):
        self.spacing, self.points = spacing, [Fraction(0), Fraction(1)]
        self._met: set[tuple[int, Fraction]] = set()

    def add(self, belief: Belief) -> Belief | None:
        """The belief, if its view has met none near it. Views share the points, to line up."""
        points, x = self.points, belief.chances[-1]
        if x.denominator >> _FLOAT_BITS:  # unround parameters soon make long fractions
            x = Fraction(float(x)).limit_denominator(2**_FLOAT_BITS)
            belief = Belief(belief.view, (1 - x, x))
        k = max(bisect_left(points, x), 1)
        near = min(points[k - 1 : k + 1], key=lambda point: abs(point - x))
        if abs(near - x) >= self.spacing:
            points.insert(k, near := x)
        count = len(self._met)
        self._met.add((belief.view, near))
        return belief if len(self._met) > count else None

    def __call__(self, belief: Belief) -> Mixture:
        points, x = self.points, belief.chances[-1]
        k = max(bisect_left(points, x), 1)
        low, high = points[k - 1 : k + 1]
        for y in low, high:
            if x == y:
                return as_it_is(belief)
            if abs(x - y) < _ROUNDED * min(y, 1 - y):
                return as_it_is(Belief(belief.view, (1 - y, y)))
        share = (x - low) / (high - low)
        return [(w, Belief(belief.view, (1 - y, y))) for w, y in ((1 - share, low), (share, high))]


@dataclass(frozen=True)
class Freudenthal:
    """The beliefs whose probabilities are multiples of 1/`steps`, in Freudenthal's simplices."""

    steps: int

    def __call__(self, belief: Belief) -> Mixture:
        # In cumulative sums the grid is the whole numbers. From the corner below, a simplex's
        # vertices raise one sum after another, in the order of their fractional parts.
        sums = [self.steps * x for x in accumulate(belief.chances[:-1])]
        corner = [math.floor(x) for x in sums]
        rising = sorted(((x % 1, k) for k, x in enumerate(sums)), reverse=True)
        mixture, above = [], Fraction(1)
        for part, k in [*rising, (Fraction(0), -1)]:
            if above > part:
                counts = (b - a for a, b in pairwise([0, *corner, self.steps]))
                vertex = tuple(Fraction(count, self.steps) for count in counts)
                mixture.append((above - part, Belief(belief.view, vertex)))
            if not (above := part):
                break
            corner[k] += 1
        return mixture
