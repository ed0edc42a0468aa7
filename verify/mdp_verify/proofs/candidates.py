"""Lemmas worth trying, in tiers from the plainest up. Directions come from the model's moves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import (
    combinations,
    combinations_with_replacement,
    compress,
    pairwise,
    permutations,
    product,
)

from mdp_core.symbolic import Inequality, Point, Poly, Row, Trace, leaves
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.checker.arithmetic import STEPS
from mdp_verify.proofs.hypotheses import equalities
from mdp_verify.proofs.lemmas import (
    At,
    Lemma,
    Offset,
    Terms,
    chord,
    collected,
    difference,
    is_held,
    is_mapped,
    keeps_congruences,
    offset_of,
    plus,
    slope,
    strides,
    times,
)
from mdp_verify.proofs.stages import StagedStep

_MOST_DIRECTIONS = 8  # tuned: beside the axes
_MOST_FACTORS = 10  # tuned


class Candidates:
    """`plausible` says whether a lemma holds on the solved instances."""

    def __init__(
        self, trace: Trace, plausible: Callable[[Lemma], bool], stages: StagedStep | None = None
    ):
        self.trace, self.plausible, self.stages = trace, plausible, stages
        self.axes = strides(trace)
        self._of_step = [*trace.variables, *filter(None, [trace.quantity, trace.draw])]
        self.rows: list[list[Row]] = [
            [row for _, row in leaves(tree, trace.logic.case()) if row]
            for tree in trace.rows.values()
        ]
        self._tiers: dict[int, list[Lemma]] = {}
        self._makers = (
            self._monotone,
            self._curved,
            self._of_orders,
            self._scaled,
            self._mirrored,
            self._advantages,
        )

    def tiers(self) -> Iterator[list[Lemma]]:
        """Growing pools."""
        pool: list[Lemma] = []
        for k, make in enumerate(self._makers):
            if k not in self._tiers:
                self._tiers[k] = [*filter(self._is_worth_trying, dict.fromkeys(make()))]
            if self._tiers[k] or not k:
                yield (pool := list(dict.fromkeys(pool + self._tiers[k])))

    def _is_worth_trying(self, lemma: Lemma) -> bool:
        plain = (o for _, o in lemma.terms if not is_held(o) and not is_mapped(o))
        gaps = (plus(a, times(-1, b)) for a, b in pairwise(plain))
        possible = all(keeps_congruences(self.trace, gap) for gap in gaps)
        return bool(lemma.terms) and possible and self.plausible(lemma)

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
                if not self.plausible(Lemma.of(slope(u, -sign))):  # V turns
                    yield from (Lemma.of(slope(u, sign), price) for price in self._prices())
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

    def _of_orders(self) -> Iterator[Lemma]:
        """K-convexity, and that a state is worse than one above it by at most an order's cost."""
        if not self.stages:
            return
        trace, step = self.trace, Poly.of(STEPS[0])
        here, origin = tuple(map(Poly.of, trace.variables)), times(0, self.axes[0])
        for k, x in enumerate(here):
            above = (*here[:k], x + step, *here[k + 1 :])
            terms = (-ONE, origin), (ONE, offset_of(trace.variables, above))
            for cost in self._costs_to(above):
                yield chord(trace, k, cost.substitute({STEPS[0]: ZERO}))
                yield Lemma(terms, cost, (trace.logic.inequality(step - 1),))

    def _costs_to(self, after: Point) -> list[Poly]:
        """Of each decision that leads there, if they do not depend on the state."""
        assert self.stages
        trace, found = self.trace, []
        for tree in self.stages.decision.trees:
            for case, row in leaves(tree, trace.case):
                gaps = map(Poly.__sub__, row.moves[0][1], after) if row else ()
                facts = [trace.logic.inequality(gap * sign) for gap in gaps for sign in (1, -1)]
                if (
                    row
                    and case.given(*facts, trace.logic.inequality(Poly.of(STEPS[0]) - 1)).possible
                ):
                    equal = equalities(trace.logic.case(facts), trace, kept=STEPS)
                    found.append(row.cost.substitute(equal))
        return [c for c in dict.fromkeys(found) if c.names <= {*trace.scope.parameters, *STEPS}]

    def _mirrored(self) -> Iterator[Lemma]:
        """Two variables swap; or a unit passes from the larger to the smaller."""
        trace, origin = self.trace, times(0, self.axes[0])
        counts = [k for k, name in enumerate(trace.variables) if name not in trace.labels]
        for j, k in permutations(counts, 2):
            point = [*map(Poly.of, trace.variables)]
            ordered = (trace.logic.inequality(point[k] - point[j]),)
            point[j], point[k] = point[k], point[j]
            at = dict(zip(trace.variables, point, strict=True))
            if not all(trace.case.implies(trace.logic.moved(f, at)) for f in trace.inside):
                continue
            swapped = offset_of(trace.variables, tuple(point))
            if self.plausible(alike := Lemma(((ONE, origin), (-ONE, swapped)))):
                yield from [alike] * (j < k)
            else:
                yield from (Lemma(((c, origin), (-c, swapped)), ZERO, ordered) for c in (ONE, -ONE))
            yield Lemma(collected([(1, self.axes[k]), (-1, self.axes[j])]), ZERO, ordered)

    def _advantages(self) -> Iterator[Lemma]:
        """What one action gains over another is monotone: a threshold, as a lemma on V."""
        trace = self.trace
        for first, second in combinations(self.rows if not trace.rate else (), 2):
            for a, b in product(first, second):
                for (terms, where), u, sign in product(self._gains(a, b), self.axes, (1, -1)):
                    own = difference([(c * sign, at) for c, at in terms], u)
                    along = next(compress(trace.variables, u))
                    if own and not is_held(own[0][1]) and along not in _names(where):
                        yield Lemma(own, ZERO, where)

    def _gains(self, a: Row, b: Row) -> Iterator[tuple[Terms, tuple[Inequality, ...]]]:
        """E V under b less that under a, from where a leads. A chance that both have is 0 or 1."""
        names = ({name for weight, _ in row.moves for name in weight.names} for row in (a, b))
        ours, theirs = names
        if not (ours | theirs).isdisjoint(self._of_step) or any(
            w.calls for w, _ in a.moves + b.moves
        ):
            return
        for end in (ZERO, ONE):
            at = dict.fromkeys(ours & theirs, end)
            terms = collected(
                (weight.substitute(at) * sign, offset_of(self.trace.variables, target))
                for row, sign in ((a, -1), (b, 1))
                for weight, target in row.moves
            )
            terms, where = self._pinned(terms)
            offsets = [offset for _, offset in terms]
            plain = [o for o in offsets if not is_held(o)]
            if plain and any(map(is_held, offsets)) and not any(map(is_mapped, offsets)):
                back = tuple(
                    0 if x in _names(where) else -k
                    for x, k in zip(self.trace.variables, plain[-1], strict=True)
                )
                yield tuple((c, plus(offset, back)) for c, offset in terms), where

    def _pinned(self, terms: Terms) -> tuple[Terms, tuple[Inequality, ...]]:
        """A variable that is a number in every term is 0 at x, and the numbers are its offsets."""
        columns = zip(*(offset for _, offset in terms), strict=True)
        pinned = [all(type(k) is At for k in column) for column in columns]
        names = (Poly.of(x) for x, own in zip(self.trace.variables, pinned, strict=False) if own)
        where = tuple(self.trace.logic.inequality(x * sign) for x in names for sign in (1, -1))
        moved = (
            (c, tuple(k.value if own else k for k, own in zip(offset, pinned, strict=True)))
            for c, offset in terms
        )
        return collected(moved), where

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
            by_action.append([w for w in own if w.names.isdisjoint(self._of_step)])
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
        origin = dict.fromkeys(self._of_step, ONE) | dict.fromkeys(self.trace.variables, ZERO)
        costs = dict.fromkeys(row.cost.substitute(origin) for rows in self.rows for row in rows)
        alone = [Poly.of(name) for cost in costs for name in sorted(cost.variables)]
        gaps = dict.fromkeys([*(a - b for a, b in permutations(costs, 2)), *alone])
        return [g for g in gaps if not g.calls and self.trace.case.nonnegative(g)][:_MOST_FACTORS]


def _names(facts: Iterable[Inequality]) -> set[str]:
    return {name for fact in facts for name in fact.body.names}
