"""What is known in one case: equal variables, signs, and the lemmas at the points that occur."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from itertools import combinations, permutations

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic import Case, Inequality, Point, Poly, Trace
from mdp_core.symbolic.polynomials import ZERO
from mdp_verify.proofs.checker.arithmetic import BEST, STEPS
from mdp_verify.proofs.handelman import Form
from mdp_verify.proofs.lemmas import Lemma, Offset, is_held, plus, shifted, times

Place = tuple[int, Offset]
"""A point, as the number of its symbolic part and its whole-number offset. It hashes quickly."""


@dataclass(frozen=True)
class Use:
    """A lemma at a point; with `steps`, summed along one of its `differences`."""

    lemma: Lemma
    at: Place
    way: int = 0
    steps: Poly | None = None
    sizes: tuple[Poly, ...] = ()  # of the lemma's own symbolic steps
    doubts: tuple[Inequality, ...] = ()  # what it needs, and the case leaves open


def _has_remainder(poly: Poly) -> bool:
    return any(call.modulus for call in poly.calls)


def _settled_remainders(case: Case) -> Iterator[Inequality]:
    """Where a congruence and the bounds leave one value, the sum that it is about has that."""
    sums = [call.argument for fact in case.facts for call in fact.body.calls if call.modulus]
    value = case.logic.solution(case.facts) if sums else None
    for poly in sums if value else ():
        assert value
        if case.zero(gap := poly - (value(poly) or 0)):
            yield case.logic.inequality(gap)


def equalities(case: Case, trace: Trace, kept: Sequence[str] = ()) -> dict[str, Poly]:
    """Variables that the case fixes, each in terms of those that it does not."""
    found: dict[str, Poly] = {}
    logic = case.logic
    for fact in (*case.facts, *_settled_remainders(case)):
        poly = fact.poly.substitute(found)
        if (
            fact.strict
            or poly.is_constant
            or _has_remainder(poly)
            or not case.nonnegative(-fact.poly)
        ):
            continue
        order = [trace.draw, trace.quantity, *BEST, *STEPS[::-1], *sorted(trace.variables)]
        for name in filter(poly.variables.__contains__, [*order, *sorted(trace.scope.parameters)]):
            assert name is not None
            if name not in kept and (c := poly.terms.get((name,), 0)):
                value = Poly.of(name) - poly * (1 / Fraction(c))
                if name not in value.names and (name not in logic.whole or logic.is_whole(value)):
                    found = {v: p.substitute({name: value}) for v, p in found.items()}
                    found[name] = value
                    break
    return found


class Knowledge:
    """Points are written with the case's equalities applied, so that equal ones look alike."""

    def __init__(self, trace: Trace, case: Case):
        self.trace, self.case = trace, case
        self.equal = equalities(case, trace)
        self._bodies: list[Point] = []
        self.point = cache(self._point)
        self._outside = cache(self._doubts_about)

    def place(self, point: Point) -> Place:
        body = tuple(x - x.constant for x in point)
        if body not in self._bodies:
            self._bodies.append(body)
        return self._bodies.index(body), tuple(int(x.constant) for x in point)

    def _point(self, place: Place) -> Point:
        return tuple(x + k for x, k in zip(self._bodies[place[0]], place[1], strict=True))

    def _shifted(self, place: Place, offset: Offset) -> Place:
        if is_held(offset):
            return self.place(shifted(self.point(place), offset))
        return place[0], plus(place[1], offset)

    def at(self, place: Place, sizes: Sequence[Poly] = ()) -> dict[str, Poly]:
        own = dict(zip(self.trace.variables, self.point(place), strict=True))
        return self.equal | own | dict(zip(STEPS, sizes, strict=False))

    def _doubts(self, facts: Sequence[Inequality]) -> tuple[Inequality, ...] | None:
        """Those that the case leaves open; None if it rules one out."""
        answers = [self.case.decides(fact) for fact in facts]
        if False in answers:
            return None
        return tuple(fact for fact, answer in zip(facts, answers, strict=True) if answer is None)

    def _moved(
        self, facts: Sequence[Inequality], place: Place, sizes: Sequence[Poly] = ()
    ) -> list[Inequality]:
        return [self.case.logic.moved(fact, self.at(place, sizes)) for fact in facts]

    def _doubts_about(self, place: Place) -> tuple[Inequality, ...] | None:
        return self._doubts(self._moved(self.trace.inside, place))

    def uses(
        self, pool: Sequence[Lemma], seen: Sequence[Place], *, wide: bool
    ) -> Iterator[tuple[Use, Form]]:
        """The lemmas among the points seen; if `wide`, also with some points that are not."""
        known = dict.fromkeys([*seen, *(self._corners(seen) if wide else ())])
        for lemma in (own for own in pool if wide and own.is_mapped and not own.steps):
            images = (self._points(lemma, place, ()) for place in seen)
            known |= {place: None for places in images for place in places}
        lines = cache(lambda along: list(self._lines(list(known), along)))

        def enough(places: Sequence[Place]) -> bool:
            missing = sum(place not in known for place in places)
            return not missing or (wide and 2 * missing <= len(places))

        for lemma in pool:
            on_time()
            if lemma.is_mapped:
                for base, sizes in self._matches(lemma, list(known)):
                    at = self.equal | dict(zip(STEPS, sizes, strict=False))
                    places = self._points(lemma, base, sizes)
                    if all(place in known for place in places):
                        weights = (c.substitute(at) for c, _ in lemma.terms)
                        terms = list(zip(weights, places, strict=True))
                        yield from self._use(Use(lemma, base, sizes=sizes), terms, [base], [])
                continue
            moving = [times(-1, o) for _, o in lemma.terms if not is_held(o)]
            for base in {(b, plus(at, back)): None for b, at in known for back in moving}:
                terms = [(c, self._shifted(base, offset)) for c, offset in lemma.terms]
                if enough([place for _, place in terms]):
                    yield from self._use(Use(lemma, base), terms, [base], [])
            for way, (along, rising) in enumerate(lemma.differences):
                spans = {
                    ((a[0], plus(a[1], times(-1, o))), (b[0], plus(b[1], times(-1, o)))): steps
                    for a, b, steps in lines(along)
                    for _, o in rising
                }
                for (first, end), steps in spans.items():
                    terms = [(c, (end[0], plus(end[1], o))) for c, o in rising]
                    terms += [(-c, (first[0], plus(first[1], o))) for c, o in rising]
                    if enough([place for _, place in terms]):
                        last = end[0], plus(end[1], times(-1, along))
                        counted = [self.case.logic.inequality(steps)]
                        yield from self._use(
                            Use(lemma, first, way, steps), terms, [first, last], counted
                        )

    def _points(self, lemma: Lemma, base: Place, sizes: Sequence[Poly]) -> list[Place]:
        at = self.at(base, sizes)
        points = (shifted(self.trace.variables, offset) for _, offset in lemma.terms)
        return [self.place(tuple(x.substitute(at) for x in point)) for point in points]

    def _matches(
        self, lemma: Lemma, known: list[Place]
    ) -> Iterator[tuple[Place, tuple[Poly, ...]]]:
        """Where to put the lemma, so that its first point is known, and each step leads to one."""
        points = [shifted(self.trace.variables, offset) for _, offset in lemma.terms]

        def stepped(base: Place, sizes: tuple[Poly, ...]) -> Iterator[tuple[Poly, ...]]:
            if len(sizes) == len(lemma.steps):
                yield sizes
                return
            name = STEPS[len(sizes)]
            k, x = next((k, x) for p in points for k, x in enumerate(p) if name in x.names)
            start = x.substitute(self.at(base, (*sizes, ZERO)))
            alone = [fact for fact in lemma.where if fact.body.names == {name}]
            for size in dict.fromkeys(self.point(place)[k] - start for place in known):
                if self._doubts(self._moved(alone, base, (*sizes, size))) is not None:
                    yield from stepped(base, (*sizes, size))

        for body, at in known:
            base = body, plus(at, times(-1, lemma.terms[0][1]))
            yield from ((base, sizes) for sizes in stepped(base, ()))

    def _use(
        self,
        use: Use,
        terms: Sequence[tuple[Poly, Place]],
        bases: Sequence[Place],
        needs: list[Inequality],
    ) -> Iterator[tuple[Use, Form]]:
        needs += [fact for base in bases for fact in self._moved(use.lemma.where, base, use.sizes)]
        doubts = [self._doubts(needs), *(self._outside(place) for _, place in terms)]
        if None in doubts:
            return
        form: Form = {}
        for c, place in terms:
            form[place] = form.get(place, ZERO) + c.substitute(self.equal)
        if use.lemma.constant:
            form[None] = use.lemma.constant.substitute(self.at(use.at, use.sizes))
        left = tuple(fact for own in doubts for fact in own or ())
        yield replace(use, doubts=left), form

    def _lines(self, places: Sequence[Place], along: Offset) -> Iterator[tuple[Place, Place, Poly]]:
        """Pairs that are several steps apart along a direction, or a symbolic number of steps."""
        k = next((k for k, x in enumerate(along) if abs(x) == 1), None)
        for a, b in permutations(places, 2) if k is not None else ():
            assert k is not None
            count = (b[1][k] - a[1][k]) * along[k]
            if plus(a[1], times(count, along)) != b[1] or (a[0] == b[0] and count < 2):
                continue
            start, end = self._bodies[a[0]], self._bodies[b[0]]
            steps = (end[k] - start[k]) * along[k]
            if all(y == x + steps * u for x, y, u in zip(start, end, along, strict=True)):
                yield a, b, steps + count

    def _corners(self, seen: Sequence[Place]) -> Iterator[Place]:
        """Points between two that differ by symbols in some variables, and also in others."""
        for a, b in permutations(seen, 2):
            if a[0] != b[0]:
                p, q = self.point(a), self.point(b)
                yield from (self.place((*p[:k], *q[k:])) for k in range(1, len(p)))

    def factors(self, polys: Sequence[Poly], weights: Sequence[Poly]) -> list[Poly]:
        """Polynomials that are not negative in the case, and that may serve to make up these."""
        case, logic = self.case, self.case.logic
        variables = sorted({v for poly in (*polys, *weights) for v in poly.variables})
        names = {name for poly in (*polys, *weights) for name in poly.names}
        near = case.about(names)
        found = [fact.poly.substitute(self.equal) for fact in case.facts if fact in near]
        found = [poly for poly in found if not _has_remainder(poly)]
        tried = [Poly.of(v) * sign for v in variables for sign in (1, -1)]
        own = sorted({v for weight in weights for v in weight.variables} - {self.trace.rate})
        tried += [-Poly.of(v) + 1 for v in own]
        for u, v in combinations(own, 2):
            if any(
                v in fact.body.names
                for fact in case.about([u])
                if self.trace.rate not in fact.body.names
            ):
                tried += [Poly.of(u) - Poly.of(v), Poly.of(v) - Poly.of(u)]
        found += [poly for poly in tried if case.nonnegative(poly)]
        for premises, fact in logic.function_facts([*polys, *weights, *found]):
            if all(map(case.nonnegative, premises)):
                found.append(fact)
        strongest: dict[Poly, Poly] = {}
        for poly in found:
            body = poly - poly.constant
            if body and (body not in strongest or poly.constant < strongest[body].constant):
                strongest[body] = poly
        return list(strongest.values())
