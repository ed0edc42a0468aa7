"""Search for a policy and a Lyapunov function, and for the stability condition that they need.

The function is a list of parts, chosen one at a time as a lexicographic ranking function is: each
must not rise in any direction that is left, and settles those in which it falls.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import combinations, permutations, product
from typing import Any, NamedTuple

from flint import fmpq, fmpq_mpoly_ctx

from mdp_core.runtime.deadline import on_time
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.checker.arithmetic import ONE, ZERO, Case, P, atom, number
from mdp_verify.proofs.checker.average import SennottConditions, along

_MOST_PARTS = 4  # tuned
Policy = list[tuple[int, str | None]]


class _Ray(NamedTuple):
    """A direction to infinity within one row, with the leading drift of each candidate there."""

    case: Case
    tops: dict[str, P]


def text_of(poly: P) -> str:
    def term(monomial: tuple[str, ...], c: Any) -> str:
        powers = {x: monomial.count(x) for x in monomial}
        factors = [x if k == 1 else f"{x}**{k}" for x, k in powers.items()]
        size = [str(abs(c))] * (abs(c) != 1 or not factors)
        return f" {'-' if c < 0 else '+'} {'*'.join([*size, *factors])}"

    terms = sorted(poly, key=lambda own: (own[1] < 0, not own[0], own[0]))
    text = "".join(term(*own) for own in terms) or " + 0"
    return text.removeprefix(" + ").replace(" - ", "-", text.startswith(" - "))


def negative(poly: P) -> str:
    """That it is negative, with no minus sign."""
    left, right = (text_of(P((m, k * c) for m, c in poly if k * c > 0)) for k in (1, -1))
    return f"{right} > 0" if left == "0" else f"{left} < {right}"


def substituted(poly: P, values: Mapping[str, Any]) -> P:
    return P(
        (tuple(x for x in m if x not in values), c * math.prod(values.get(x, 1) for x in m))
        for m, c in poly
    )


def pinned(checker: SennottConditions, case: Case, variables: Sequence[str]) -> dict[str, Fraction]:
    """The variables that have one value in the case."""
    value = checker.example(case) if variables else None
    guesses = {x: own for x in variables if value and (own := value(atom(x))) is not None}
    gaps = {x: atom(x) - number(own) for x, own in guesses.items()}
    return {
        x: guesses[x]
        for x, gap in gaps.items()
        if checker.follows(case, (gap, False)) and checker.follows(case, (ZERO - gap, False))
    }


def bounds(checker: SennottConditions, variable: str) -> dict[int, P]:
    """Its least value under 1, and its greatest under −1, where the set of states gives them."""
    found = {}
    for (poly, strict), sign in product(checker.states, (1, -1)):
        rest = poly - number(sign) * atom(variable)
        if checker.mentions(rest) <= {*checker.parameters} and checker.is_whole(rest):
            found[sign] = number(sign) * (number(int(strict)) - rest)
    return found


class LyapunovSearch:
    def __init__(self, checker: SennottConditions):
        self.checker, self.unbounded = checker, checker.unbounded()
        self._drifts: dict[tuple[str, int], P] = {}

    def find(
        self, given: Sequence[str], *, asking: bool
    ) -> tuple[dict[str, Any], list[str]] | None:
        """A proof that the checker accepts. If `asking`, with the weakest conditions found."""
        checker, best = self.checker, None
        states = checker.states_given(given)
        for policy in self._policies():
            for proof, asked in self._for_policy(policy, states, asking):
                if best is None or self._is_weaker(states, asked, best[1]):
                    with suppress(Invalid):
                        checker.check_drift(proof, checker.states_given([*given, *asked]))
                        best = proof, asked
                if best and not best[1]:
                    return best
        return best

    def _facts(self, texts: Sequence[str]) -> Case:
        return tuple(self.checker.fact(text, self.checker.parameters) for text in texts)

    def _is_weaker(self, states: Case, new: Sequence[str], old: Sequence[str]) -> bool:
        def implies(these: Sequence[str], those: Sequence[str]) -> bool:
            case = (*states, *self._facts(these))
            return all(self.checker.follows(case, fact) for fact in self._facts(those))

        return implies(old, new) and not implies(new, old)

    def _policies(self) -> Iterator[Policy]:
        """One action wherever it is available; then one on each side of a simple test."""
        actions = range(len(self.checker.trees))

        def preferring(first: int) -> Policy:
            return [(a, None) for a in sorted(actions, key=lambda a: a != first)]

        yield from map(preferring, actions)
        tests = [f"{x} <= {y}" for x, y in combinations(self.unbounded, 2)]
        for x in self.unbounded:
            tests.append(f"{x} > {text_of(bounds(self.checker, x).get(1, ZERO))}")
        for test, (a, b) in product(tests, permutations(actions, 2)):
            yield [(a, test), *preferring(b)]

    def _for_policy(
        self, policy: Policy, states: Case, asking: bool
    ) -> Iterator[tuple[dict[str, Any], list[str]]]:
        checker = self.checker
        cells = [
            (case, row, *checker.directions(case)) for case, row in checker.under(policy, states)
        ]
        costs = (
            checker.degree(checker.read(row["cost"], checker.names), free)
            for _, row, _, free in cells
        )
        least = max(1, *costs)
        two_sided = any(not bounds(checker, x) for x in self.unbounded)
        for degree in (least, least + 1)[: 1 + two_sided]:  # there, only even powers will do
            pool = [text for text in self._candidates(degree) if self._is_positive(states, text)]
            rays = [ray for cell in cells if cell[3] for ray in self._rays(*cell, pool, degree)]
            pool = [text for text in pool if all(text in ray.tops for ray in rays)]
            for parts, asked in self._completed(rays, pool, [], [], asking):
                yield {"policy": [*map(list, policy)], "lyapunov": parts, "degree": degree}, asked

    def _is_positive(self, states: Case, text: str) -> bool:
        return self.checker.follows(states, (self.checker.read(text, self.checker.names), False))

    def _candidates(self, degree: int) -> list[str]:
        """A variable that is reset needs the cost's own power, and one that steps, the next."""
        checker, found = self.checker, []
        sizes = [*map(self._size, self.unbounded)]
        totals = [" + ".join(own) for own in (sizes, checker.variables) if len(own) > 1]
        totals = [f"({text})" for text in (*totals, *self._workload())]
        distances = [
            text_of(number(sign) * (atom(x) - bound))
            for x in checker.variables
            if x not in self.unbounded
            for sign, bound in bounds(checker, x).items()
        ]
        for k in (degree, degree + 1):
            powers = [text + f"**{k}" * (k > 1) for text in sizes]
            found += [" + ".join(powers), *powers, *(text + f"**{k}" * (k > 1) for text in totals)]
            found += [f"{own}*({far})" for own, far in product(powers, distances) if k == degree]
        return [*dict.fromkeys(found)]

    def _size(self, x: str) -> str:
        """The variable; or its distance from its bound, if it has one and may be negative."""
        if not (own := bounds(self.checker, x)) or self._is_positive(self.checker.states, x):
            return x
        ((sign, bound),) = own.items()
        return f"({text_of(number(sign) * (atom(x) - bound))})"

    def _workload(self) -> list[str]:
        """The sum of the variables, each over the rate at which it falls; times those rates."""
        checker, rates = self.checker, dict[str, P]()
        rows = (row for tree in checker.trees for _, row in checker.rows(tree, ()) if row)
        for weight, target in (move for row in rows for move in row["moves"]):
            there = checker.at(checker.point(target, checker.names), checker.names)
            rate = checker.read(weight, checker.names)
            for x in self.unbounded:
                if there[x] == atom(x) - ONE and rate.atoms <= {*checker.parameters}:
                    rates.setdefault(x, rate)
        if len({*rates.values()}) < 2:
            return []
        terms = (math.prod((r for y, r in rates.items() if y != x), start=atom(x)) for x in rates)
        return [text_of(sum(terms, ZERO))]

    def _rays(
        self, case: Case, row: Any, cone: Case, free: list[str], pool: list[str], degree: int
    ) -> Iterator[_Ray]:
        checker, tops = self.checker, {}
        values = pinned(checker, case, [x for x in checker.variables if x not in free])
        for text in pool:
            on_time()
            if (key := (text, id(row))) not in self._drifts:
                self._drifts[key] = checker.drift(text, row)
            with suppress(Invalid):
                tops[text] = substituted(checker.leading(self._drifts[key], free, degree), values)
        still = {along(x): 0 for x in checker.variables}
        for steps in product((0, 1, -1), repeat=len(free)):
            at = still | dict(zip(map(along, free), steps, strict=True))
            if any(steps) and all(sum(c for _, c in substituted(f, at)) >= 0 for f, _ in cone):
                yield _Ray(case, {text: substituted(top, at) for text, top in tops.items()})

    def _completed(
        self, rays: list[_Ray], pool: list[str], parts: list[str], asked: list[str], asking: bool
    ) -> Iterator[tuple[list[str], list[str]]]:
        if not rays:
            yield parts, asked
            return
        if len(parts) == _MOST_PARTS:
            return
        checker, facts = self.checker, self._facts(asked)

        def falls(ray: _Ray, text: str, *, strictly: bool = True) -> bool:
            return checker.follows((*ray.case, *facts), (ZERO - ray.tops[text], strictly))

        safe = (text for text in pool if all(falls(ray, text, strictly=False) for ray in rays))
        left = {text: [ray for ray in rays if not falls(ray, text)] for text in safe}
        if left and len(left[text := min(left, key=lambda own: len(left[own]))]) < len(rays):
            yield from self._completed(left[text], pool, [*parts, text], asked, asking)
            return
        for text in pool * asking:
            on_time()
            open_ = [ray for ray in rays if not falls(ray, text)]
            doubted = [ray for ray in open_ if not falls(ray, text, strictly=False)]
            doubted = doubted or [ray for ray in open_ if ray.tops[text]]  # on the very edge
            if not doubted or any(r.tops[text].atoms - {*checker.parameters} for r in doubted):
                continue
            needs = [negative(self._reduced(ray.case, ray.tops[text])) for ray in doubted]
            needs = [*dict.fromkeys([*asked, *needs])]
            if not checker.impossible((*rays[0].case, *self._facts(needs))):
                rest = [ray for ray in open_ if ray not in doubted]
                yield from self._completed(rest, pool, [*parts, text], needs, asking)

    def _reduced(self, case: Case, poly: P) -> P:
        """Without its factors of known sign."""
        names = sorted(poly.atoms)
        ring = fmpq_mpoly_ctx.get(("x", len(names)))
        terms = {tuple(map(m.count, names)): fmpq(*Fraction(c).as_integer_ratio()) for m, c in poly}
        content, factors = ring.from_dict(terms).factor()
        found = number(1 if content > 0 else -1)
        for factor, times in factors:
            own = P(
                (
                    tuple(Counter(dict(zip(names, map(int, m), strict=True))).elements()),
                    Fraction(str(c)),
                )
                for m, c in factor.terms()
            )
            signs = (k for k in (ONE, ZERO - ONE) if self.checker.follows(case, (k * own, True)))
            found = math.prod([next(signs, own)] * times, start=found)
        if len(found) == 2 and len(slopes := [abs(c) for m, c in found if m]) == 1:
            return found * number(1 / Fraction(slopes[0]))  # a bound on one parameter
        return found
