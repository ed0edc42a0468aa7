"""Show one goal: split into cases until the rows are known, and find a sum in each.

The result is the tree that the certificate holds, with each lemma still in the place of its number.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic import Case, Fork, Inequality, Poly, Row, Trace
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.conjectures import Goal
from mdp_verify.proofs.handelman import Basis, Form, Sum, Weight, combine
from mdp_verify.proofs.hypotheses import Knowledge, Use
from mdp_verify.proofs.lemmas import Lemma, shifted

# Prices of facts in a sum, tuned for short proofs. A lemma's own price is its size.
_NEW_LEMMA = 8  # a factor, on one that would need a proof of its own
_BOUND, _COMPARISON = 0.1, 1.0  # a minimum is at most an action's value; the best beats another
_DOUBTED = 50
_MOST_SPLITS = 3  # tuned: of a case, for the sake of a lemma that holds in only a part of it
Node = dict[str, object]  # of a proof, as the certificate holds it
Best = dict[int, int]
Rows = dict[tuple[int, int], Row]


@dataclass
class Stuck(Exception):
    """No sum was found in this case, with these actions optimal at these points."""

    goal: Goal
    case: Case
    best: Best
    lemma: Lemma | None = None  # whose step it was


@dataclass
class Search:
    trace: Trace
    goal: Goal
    pool: Sequence[Lemma]
    free: Collection[Lemma]  # those that are needed anyway
    used: dict[Lemma, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        trace, goal = self.trace, self.goal
        self.points = [shifted(trace.variables, offset) for offset in goal.offsets]
        at = [dict(zip(trace.variables, point, strict=True)) for point in self.points]
        self.moved = cache(lambda fact, j: trace.logic.moved(fact, at[j]))
        self.trees = list(trace.rows.values())
        inside = [self.moved(fact, j) for j in range(len(at)) for fact in trace.inside]
        self.root = trace.scope.assumed.given(*inside, *goal.where)
        self.needs = [(j, which) for _, j, which in goal.terms if isinstance(which, int)]
        # An upper bound on a minimum needs only some action. A lower bound needs the best one.
        rising = [
            j for c, j, which in goal.terms if which == "TV" and not self.root.nonnegative(-c)
        ]
        self.deciding = list(range(len(at))) if goal.wanted else rising
        self.sums: dict[Any, Sum | None] = {}
        self.bases = cache(Basis)

    def run(self) -> Node:
        return self._branch(self.root, {}) if self.root.possible else {"holds": "no state"}

    def _row(self, case: Case, j: int, action: int) -> Row | Inequality | None:
        """The row, None if the action is not available, or the guard that the case leaves open."""
        tree = self.trees[action]
        while isinstance(tree, Fork):
            if (known := case.decides(test := self.moved(tree.test, j))) is None:
                return test
            tree = tree.then if known else tree.otherwise
        return tree

    def _split(self, case: Case, test: Inequality, best: Best, stage: int, splits: int) -> Node:
        sides = case.given(test), case.given(case.logic.negation(test))
        then, otherwise = (self._settle(side, best, stage, splits) for side in sides)
        return {"if": str(test), "then": then, "else": otherwise}

    def _branch(self, case: Case, best: Best) -> Node:
        if self.goal.wanted and best:
            wanted = self.goal.wanted[best[0]]
            if len(wanted) == len(self.trees) or best.get(len(self.points) - 1) in wanted:
                return {"holds": "as it is"}
        for j in self.deciding:
            if j not in best:
                cases = [self._branch(case, best | {j: a}) for a in range(len(self.trees))]
                return {"best": j, "cases": cases}
        return self._settle(case, best, 0, 0)

    def _settle(self, case: Case, best: Best, stage: int, splits: int) -> Node:
        """Stage 0 uses only the actions that are optimal somewhere, and so needs few cases."""
        on_time()
        needed = [*best.items(), *self.needs]
        actions = sorted(set(best.values())) if stage == 0 else range(len(self.trees))
        tried = [(j, a) for j in range(len(self.points)) for a in actions] if best else []
        rows: Rows = {}
        for j, action in (*needed, *tried):
            row = self._row(case, j, action)
            if isinstance(row, Inequality):
                return self._split(case, row, best, stage, splits)
            if row is not None:
                rows[j, action] = row
            elif (j, action) in needed:
                return {"unavailable": [j, action]}
        step = _Step(self, Knowledge(self.trace, case), best, rows)
        if leaf := step.attempt():
            return leaf
        if stage == 0 and best and len(actions) < len(self.trees):
            return self._settle(case, best, 1, splits)
        if leaf := step.attempt(wide=True) or (self.goal.wanted and step.attempt(scaled=True)):
            return leaf
        if splits < _MOST_SPLITS and (doubt := step.attempt(wide=True, hopeful=True)):
            return self._split(case, doubt, best, 1, splits + 1)
        raise Stuck(self.goal, case, best)


class _Step:
    """One case, in which the rows are known. An unknown is a place for V, or a number for TV."""

    def __init__(self, search: Search, known: Knowledge, best: Best, rows: Rows):
        self.search, self.known, self.best = search, known, best
        equal = known.equal
        self.places = [known.place(tuple(x.substitute(equal) for x in p)) for p in search.points]
        self.q: dict[tuple[int, int], Form] = {}
        for (j, action), row in rows.items():
            at = known.at(self.places[j])
            moves = [
                (weight.substitute(at), {known.place(tuple(x.substitute(at) for x in target)): ONE})
                for weight, target in row.moves
            ]
            self.q[j, action] = _sum([(row.cost.substitute(at), {None: ONE}), *moves])

    def _minimum(self, j: int) -> Form:
        return self.q[j, self.best[j]] if j in self.best else {j: ONE}

    def _goals(self) -> list[tuple[int | None, Form]]:
        goal, equal, last = self.search.goal, self.known.equal, len(self.places) - 1
        if goal.wanted:
            first = self.best[0]
            takes = sorted(goal.wanted[first], key=lambda a: a != first)
            return [
                (a, _sum([(ONE, self._minimum(last)), (-ONE, self.q[last, a])]))
                for a in takes
                if (last, a) in self.q
            ]
        values = {"V": lambda j: {self.places[j]: ONE}, "TV": self._minimum}
        terms: list[tuple[Poly, Any]] = [
            (c.substitute(equal), values[w](j) if isinstance(w, str) else self.q[j, w])
            for c, j, w in goal.terms
        ]
        return [(None, _sum([*terms, (goal.constant.substitute(equal), {None: ONE})]))]

    def attempt(self, *, wide: bool = False, scaled: bool = False, hopeful: bool = False) -> Any:
        """A leaf of the proof. If `hopeful`, instead, what a sum would need to be true."""
        search, known = self.search, self.known
        if not (goals := self._goals()):
            return None
        facts: list[tuple[Any, Form, float]] = [
            (
                (j, a),
                _sum([(ONE, q), (-ONE, self._minimum(j))]),
                _COMPARISON if j in self.best else _BOUND,
            )
            for (j, a), q in self.q.items()
            if self.best and self.best.get(j) != a
        ]
        forms = [*(form for _, form in goals), *(form for _, form, _ in facts)]
        seen: Any = dict.fromkeys(key for form in forms for key in form if isinstance(key, tuple))
        for use, form in known.uses(search.pool, list(seen), wide=wide):
            if hopeful or not use.doubts:
                new = use.lemma not in search.free and use.lemma not in search.used
                price = use.lemma.size * (_NEW_LEMMA if new else 1) + _DOUBTED * len(use.doubts)
                facts.append((use, form, price))
        if hopeful and not any(isinstance(use, Use) and use.doubts for use, _, _ in facts):
            return None
        forms += [form for _, form, _ in facts]
        costs = list(dict.fromkeys(form[None] for form in forms if None in form))
        weights = dict.fromkeys(c for form in forms for key, c in form.items() if key is not None)
        factors = tuple(known.factors(costs, list(weights)))
        scales = [f for f in factors if scaled and f.names.isdisjoint(search.trace.variables)]
        scales = [f for f in scales if any(f.names <= w.names for w in weights)]
        scales += [w for w in weights if scaled and w.degree == 1 and w not in scales]
        scales = [f for f in scales if known.case.positive(f)]
        if scaled and not scales:
            return None
        for take, goal in goals:
            if (found := self._combine(goal, facts, factors, wide, scales)) is None:
                continue
            uses = [(facts[k][0], weight) for k, weight in found.weights.items()]
            if hopeful:
                return next(
                    (d for use, _ in uses if isinstance(use, Use) for d in use.doubts), None
                )
            return {
                **({} if take is None else {"take": take}),
                "equal": {name: str(value) for name, value in known.equal.items()},
                "scale": _texts(found.scale),
                "sum": [self._entry(use) | {"weight": _texts(weight)} for use, weight in uses],
                "rest": _texts(found.rest),
            }
        return None

    def _combine(
        self,
        goal: Form,
        facts: Sequence[tuple[object, Form, float]],
        factors: tuple[Poly, ...],
        wide: bool,
        scales: Sequence[Poly],
    ) -> Sum | None:
        """Many cases differ only in the names of their points, and share one program."""
        numbers: dict[Any, Any] = {}

        def renamed(form: Form) -> tuple[tuple[Hashable, Poly], ...]:
            return tuple(
                ((numbers.setdefault(key, len(numbers)),) if isinstance(key, tuple) else key, c)
                for key, c in form.items()
            )

        own, priced = renamed(goal), tuple((renamed(form), price) for _, form, price in facts)
        key = own, priced, factors, wide, tuple(scales)
        if key not in self.search.sums:
            forms = [(dict(form), price) for form, price in priced]
            basis = self.search.bases(factors)
            self.search.sums[key] = combine(dict(own), forms, basis, wide=wide, scales=scales)
        return self.search.sums[key]

    def _entry(self, use: Use | tuple[int, int]) -> dict[str, object]:
        if not isinstance(use, Use):
            return {"minimum": list(use)}
        self.search.used[use.lemma] = None
        entry = {"lemma": use.lemma, "at": [str(x) for x in self.known.point(use.at)]}
        return entry if use.steps is None else entry | {"way": use.way, "steps": str(use.steps)}


def _sum(terms: Sequence[tuple[Poly, Mapping[Any, Poly]]]) -> Form:
    found: Form = {}
    for scale, form in terms:
        for key, c in form.items():
            found[key] = found.get(key, ZERO) + scale * c
    return {key: c for key, c in found.items() if c}


def _texts(weight: Weight) -> list[list[str]]:
    return [[str(amount)] * (amount != 1) + [*map(str, factors)] for amount, factors in weight]
