"""Lemmas worth trying, in tiers from the plainest up. Directions come from the model's moves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import combinations, combinations_with_replacement, permutations, product

from mdp_core.symbolic import Point, Poly, Row, Trace, leaves
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.lemmas import (
    At,
    Lemma,
    Offset,
    collected,
    difference,
    is_held,
    plus,
    slope,
    times,
    unit,
)

_MOST_DIRECTIONS = 8  # tuned: beside the axes
_MOST_FACTORS = 10  # tuned


class Candidates:
    """`plausible` says whether a lemma holds on the solved instances."""

    def __init__(self, trace: Trace, plausible: Callable[[Lemma], bool]):
        self.trace, self.plausible = trace, plausible
        width = len(trace.variables)
        self.axes = [unit(width, k) for k in range(width)]
        self.rows: list[list[Row]] = [
            [row for _, row in leaves(tree, trace.logic.case()) if row]
            for tree in trace.rows.values()
        ]
        self._tiers: dict[int, list[Lemma]] = {}
        self._makers = (self._monotone, self._curved, self._scaled)

    def tiers(self) -> Iterator[list[Lemma]]:
        """Growing pools."""
        pool: list[Lemma] = []
        for k, make in enumerate(self._makers):
            if k not in self._tiers:
                self._tiers[k] = [x for x in dict.fromkeys(make()) if x.terms and self.plausible(x)]
            if self._tiers[k] or not k:
                yield (pool := list(dict.fromkeys(pool + self._tiers[k])))

    def _monotone(self) -> Iterator[Lemma]:
        return (Lemma.of(slope(u, sign)) for u in self.axes for sign in (1, -1))

    def _curved(self) -> Iterator[Lemma]:
        others = self._directions()
        yield from (Lemma.of(slope(u, sign)) for u in others for sign in (1, -1))
        for (u, w), sign in product(combinations_with_replacement(self.axes + others, 2), (1, -1)):
            yield Lemma.of(difference(slope(u, sign), w))

    @cached_property
    def _targets(self) -> list[Point]:
        return [*dict.fromkeys(to for rows in self.rows for row in rows for _, to in row.moves)]

    @cached_property
    def _moves(self) -> list[Offset]:
        """By how much each variable changes in a move; None where that depends on the state."""
        here = [Poly.of(name) for name in self.trace.variables]
        gaps = [[y - x for x, y in zip(here, target, strict=True)] for target in self._targets]
        return [tuple(int(x.constant) if x.is_constant else None for x in own) for own in gaps]

    def _steps(self) -> Iterator[Offset]:
        """Along each axis: one unit, and as far as a move goes."""
        for k, axis in enumerate(self.axes):
            for size in sorted({1, *(abs(move[k]) for move in self._moves if move[k])}):
                yield from (times(size, axis), times(-size, axis))

    def _resets(self) -> Iterator[Lemma]:
        """A state is worse than where a move resets it to, by at most a price."""
        held = [
            tuple(At(int(x.constant)) if x.is_constant else 0 for x in to) for to in self._targets
        ]
        for offset, price in product(filter(is_held, dict.fromkeys(held)), self._prices()):
            yield Lemma(collected([(-1, (0,) * len(offset)), (1, offset)]), price)

    def _directions(self) -> list[Offset]:
        """Moves of two variables at once, and a unit passing from one variable to another."""
        moves = [move for move in self._moves if None not in move]
        passing = [plus(u, times(-1, w)) for u, w in combinations(self.axes, 2)]
        found = [max(u, times(-1, u)) for u in moves + passing if sum(map(abs, u)) == 2]
        return [u for u in dict.fromkeys(found) if max(u) == 1][:_MOST_DIRECTIONS]

    def _scaled(self) -> Iterator[Lemma]:
        """A difference against another times a probability or rate, or against a cost."""
        yield from self._resets()
        chances = [self._chances(k) for k in range(len(self.axes))]
        for (k, u), sign in product(enumerate(self.axes), (1, -1)):
            if not self.plausible(Lemma.of(slope(u, sign))):
                continue
            shares = [] if self.trace.rate else chances[k][0]
            for step in self._steps():
                later = [(c, plus(at, step)) for c, at in slope(u, sign)]
                if not self.plausible(Lemma.of([*later, *slope(u, -sign)])):
                    for share in shares:
                        whole = [(c * self.trace.total, at) for c, at in later]
                        yield Lemma.of([*whole, *slope(u, share * -sign)])
            for factor, price in product([ONE, *chances[k][0]], self._prices()):
                yield Lemma.of(slope(u, factor * -sign), price)
        for (k, u), (j, w) in permutations(enumerate(self.axes), 2):
            for a, b, side in product(chances[k][1], chances[j][1], (1, -1)):
                yield Lemma.of(
                    [*slope(times(side, u), a * side), *slope(times(side, w), b * -side)]
                )

    def _chances(self, k: int) -> tuple[list[Poly], list[Poly]]:
        """The weights with which variable k moves: all, and those that an action decides."""
        trace, by_action = self.trace, []
        for rows in self.rows:
            own: list[Poly] = []
            for row in rows:
                sums: dict[Poly, Poly] = defaultdict(lambda: ZERO)
                for weight, target in row.moves:
                    sums[target[k]] += weight
                own += [w for w in sums.values() if w != trace.total and trace.rate not in w.names]
            by_action.append([w for w in own if w.names.isdisjoint(trace.variables)])
        in_symbols = [[Poly.of(v) for w in own for v in sorted(w.variables)] for own in by_action]

        def simplest(weights: Iterable[Poly]) -> list[Poly]:
            usable = filter(trace.case.nonnegative, dict.fromkeys(weights))
            return sorted(usable, key=lambda w: (w.degree, len(w.terms)))[:_MOST_FACTORS]

        every, decided = [], []
        for kind in (by_action, in_symbols):
            every += [w for own in kind for w in own]
            decided += [w for own in kind for w in own if not all(w in other for other in kind)]
        return simplest(every), simplest(decided)

    def _prices(self) -> list[Poly]:
        """What one row costs more than another, apart from the state; and each price alone."""
        origin = dict.fromkeys(self.trace.variables, ZERO)
        costs = dict.fromkeys(row.cost.substitute(origin) for rows in self.rows for row in rows)
        alone = [Poly.of(name) for cost in costs for name in sorted(cost.variables)]
        gaps = dict.fromkeys([*(a - b for a, b in permutations(costs, 2)), *alone])
        return [g for g in gaps if not g.calls and self.trace.case.nonnegative(g)][:_MOST_FACTORS]
