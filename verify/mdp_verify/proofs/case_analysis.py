"""Show one goal: split into cases until the rows are known, and find a sum in each.

The result is the tree that the certificate holds, with each lemma still in the place of its number.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic import Case, Fork, Inequality, Poly, Row, Trace, leaves
from mdp_core.symbolic.polynomials import ONE, ZERO, product, total
from mdp_verify.proofs.checker.arithmetic import BEST
from mdp_verify.proofs.goals import Goal
from mdp_verify.proofs.handelman import Basis, Form, Representation, Weight, combine
from mdp_verify.proofs.hypotheses import Knowledge, Use
from mdp_verify.proofs.lemmas import Lemma, shifted
from mdp_verify.proofs.operators import Operator

# Prices of facts in a sum, tuned for short proofs. A lemma's own price is its size.
_NEW_LEMMA = 8  # a factor, on one that would need a proof of its own
_BOUND, _COMPARISON = 0.1, 1.0  # a minimum is at most an action's value; the best beats another
_DOUBTED = 50
_MOST_SPLITS = 3  # tuned: of a case, for the sake of a lemma that holds in only a part of it
_MOST_PLANS = 4  # tuned: ways to compare the actions, of which one must serve every draw
Node = dict[str, Any]  # of a proof, as the certificate holds it
Best = dict[int, int]
Choice = tuple[int, int, Poly | None]
"""A point's number, an action, and its quantity if it has one."""
Rows = dict[Choice, Row]


class ActionComparison(NamedTuple):
    """The part of a sum that compares actions. Under a draw it is fixed beforehand."""

    take: Choice | None
    scale: Weight
    bounds: list[tuple[Choice, Weight]]

    @property
    def choices(self) -> list[Choice]:
        return [*filter(None, [self.take]), *(choice for choice, _ in self.bounds)]

    @property
    def data(self) -> Node:
        _, action, amount = self.take or (0, None, None)
        taken = {"take": action, "amount": None if amount is None else str(amount)}
        return {key: x for key, x in taken.items() if x is not None} | {
            "scale": _texts(self.scale),
            "sum": [
                {"minimum": [j, a, *([] if q is None else [str(q)])], "weight": _texts(weight)}
                for (j, a, q), weight in self.bounds
            ],
        }


@dataclass(frozen=True)
class _Progress:
    """How far the work on a case has come."""

    best: Best
    stage: int = 0  # at 0, only the likeliest actions are tried, which needs few cases
    splits: int = 0
    drawn: bool = False
    plan: ActionComparison | None = None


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
    thorough: bool = False  # it also tries multiples of a lemma's step, which is slow
    used: dict[Lemma, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        trace, goal = self.trace, self.goal
        self.operator = operator = goal.operator or Operator.of(trace)
        self.pool = [lemma for lemma in self.pool if lemma.after == operator.after]
        self.points = [shifted(trace.variables, offset) for offset in goal.offsets]
        self.at = at = [dict(zip(trace.variables, point, strict=True)) for point in self.points]
        self.moved = cache(lambda fact, j, q=None: trace.logic.moved(fact, at[j] | self.taking(q)))
        self.trees = operator.trees
        inside = [self.moved(fact, j) for j in range(len(at)) for fact in trace.inside]
        self.root = trace.scope.assumed.given(*inside, *goal.where)
        self.needs = [(j, which, None) for _, j, which in goal.terms if isinstance(which, int)]
        # An upper bound on a minimum needs only some action. A lower bound needs the best one.
        self.is_forced = len(self.trees) == 1 and not operator.chooses
        rising = [
            j
            for c, j, which in goal.terms
            if which == "TV" and (self.is_forced or not self.root.nonnegative(-c))
        ]
        self.deciding = list(range(len(at))) if goal.wanted else rising
        self.draws = operator.draws and bool(self.deciding or self.needs)
        self.scales = self.thorough or bool(goal.wanted) or any(own.steps for own in self.pool)
        self.sums: dict[Any, Representation | None] = {}
        self.plans: list[ActionComparison] = []
        self.bases = cache(Basis)

    def run(self) -> Node:
        if not self.root.possible:
            return {"holds": "no state"}
        for c, _, which in self.goal.terms:  # the sign of a weight decides which bound is needed
            if which == "TV" and not (self.root.nonnegative(c) or self.root.nonnegative(-c)):
                test = self.root.logic.inequality(c)
                then, otherwise = (
                    replace(self, goal=replace(self.goal, where=(*self.goal.where, fact))).run()
                    for fact in (test, self.root.logic.negation(test))
                )
                return {"if": str(test), "then": then, "else": otherwise}
        return self._branch(self.root, {})

    def taking(self, amount: Poly | None) -> dict[str, Poly]:
        return {} if amount is None else {str(self.trace.quantity): amount}

    def optimal(self, j: int, best: Best) -> Choice:
        return j, best[j], Poly.of(BEST[j]) if self.operator.chooses else None

    def _row(self, case: Case, choice: Choice) -> Row | Inequality | None:
        """The row, None if the action is not available, or the guard that the case leaves open."""
        j, action, amount = choice
        tree = self.trees[action]
        while isinstance(tree, Fork):
            if (known := case.decides(test := self.moved(tree.test, j, amount))) is None:
                return test
            tree = tree.then if known else tree.otherwise
        return tree

    def _split(self, case: Case, test: Inequality, progress: _Progress) -> Node:
        sides = case.given(test), case.given(case.logic.negation(test))
        then, otherwise = (self._settle(side, progress) for side in sides)
        return {"if": str(test), "then": then, "else": otherwise}

    def _branch(self, case: Case, best: Best) -> Node:
        if self.goal.wanted and best and not self.goal.amounts:
            wanted = self.goal.wanted[best[0]]
            if len(wanted) == len(self.trees) or best.get(len(self.points) - 1) in wanted:
                return {"holds": "as it is"}
        for j in self.deciding:
            if j not in best:
                cases = [self._branch(case, best | {j: a}) for a in range(len(self.trees))]
                return {"best": j, "cases": cases}
        return self._settle(case, _Progress(best))

    def _tried(self, progress: _Progress) -> list[Choice]:
        best, places = progress.best, range(len(self.points))
        if progress.plan:
            return progress.plan.choices
        if not self.operator.chooses:
            actions = range(len(self.trees)) if progress.stage else sorted(set(best.values()))
            return [(j, a, None) for j in places for a in actions] if best else []
        wanted = [(places[-1], 0, self.goal.amounts[1])] if self.goal.amounts else []
        own = ((j, 0, q) for j in places for q in self._amounts(j, best, progress.stage))
        return list(dict.fromkeys([*wanted, *own])) if best else []

    def _amounts(self, j: int, best: Best, stage: int) -> Iterator[Poly]:
        """The least; that which leads where another point's optimal one does; then those nearby."""
        yield from (least.substitute(self.at[j]) for least in self.trace.least_quantities)
        for i in best:
            q, gaps = Poly.of(BEST[i]), map(Poly.__sub__, self.points[i], self.points[j])
            yield from (
                q + x.substitute(self.at[i]) - x.substitute(self.at[j]) for x in self._added
            )
            yield from (q + gap * k for gap in gaps for k in (0, 1, -1) if stage)

    @cached_property
    def _added(self) -> list[Poly]:
        """What the quantity is added to, in the next states."""
        rows = (row for _, row in leaves(self.trees[0], self.root.logic.case()) if row)
        polys = (x for row in rows for _, target in row.moves for x in target)
        signed = ((x, x.terms.get((str(self.trace.quantity),), 0)) for x in polys)
        own = ((x - x.constant) * sign for x, sign in signed if abs(sign) == 1)
        return list(dict.fromkeys(own))

    def _settle(self, case: Case, progress: _Progress) -> Node:
        on_time()
        best, rows, waits = progress.best, Rows(), False
        needed = [*(self.optimal(j, best) for j in best), *self.needs]
        for choice in (*needed, *self._tried(progress)):
            row = self._row(case, choice)
            if isinstance(row, Inequality):
                if progress.drawn or self.trace.draw not in row.body.names:
                    return self._split(case, row, progress)
                waits = True
            elif row is not None:
                rows[choice] = row
            elif choice in needed:
                return {"unavailable": list(choice[:2])}
        if self.goal.amounts and self._is_wanted(case, Poly.of(BEST[len(self.points) - 1])):
            return {"holds": "as it is"}
        more = not progress.stage and not progress.drawn and bool(best)
        more &= self.operator.chooses or len(set(best.values())) < len(self.trees)
        if self.draws and not progress.drawn:
            try:
                return self._draw(case, progress)
            except Stuck:
                if not more:
                    raise
            return self._settle(case, replace(progress, stage=1))
        assert not waits
        step = _Step(self, Knowledge(self.trace, case), progress, rows)
        if leaf := step.attempt() or (self.operator.chooses and step.attempt(scaled=self.scales)):
            return leaf
        if more:
            return self._settle(case, replace(progress, stage=1))
        if leaf := step.attempt(wide=True) or (self.scales and step.attempt(scaled=True)):
            return leaf
        if progress.splits < _MOST_SPLITS:
            doubt = step.attempt(wide=True, hopeful=True)
            if not doubt and any(own.steps for own in self.pool):
                doubt = step.attempt(scaled=True, hopeful=True)
            if doubt:
                return self._split(case, doubt, replace(progress, splits=progress.splits + 1))
        raise Stuck(self.goal, case, best)

    def _is_wanted(self, case: Case, amount: Poly) -> bool:
        assert self.goal.amounts
        low, high = self.goal.amounts
        return case.nonnegative(high - amount) and (low is None or case.nonnegative(amount - low))

    def _draw(self, case: Case, progress: _Progress) -> Node:
        """One way to compare the actions must serve every draw. It is taken from single draws."""
        free, used = replace(progress, drawn=True), dict(self.used)
        plans = [ActionComparison(None, [(1, ())], [])]
        if self.goal.wanted or not (self.is_forced or self.needs):
            self.plans = []
            self._settle(case, free)
            ranked = sorted(self.plans, key=self.plans.count, reverse=True)
            plans = [plan for k, plan in enumerate(ranked) if plan not in ranked[:k]]
        stuck = Stuck(self.goal, case, progress.best)
        for plan in plans[:_MOST_PLANS]:
            weights = (plan.scale, *(weight for _, weight in plan.bounds))
            factors = [factor for weight in weights for _, own in weight for factor in own]
            if all(self.trace.draw not in f.names and case.nonnegative(f) for f in factors):
                try:
                    self.used = dict(used)
                    return {
                        "draw": plan.data,
                        "cases": self._settle(case, replace(free, plan=plan)),
                    }
                except Stuck as error:
                    stuck = error
        self.used = used
        raise stuck


class _Step:
    """One case, in which the rows are known. An unknown is a place for V, or a number for TV."""

    def __init__(self, search: Search, known: Knowledge, progress: _Progress, rows: Rows):
        self.search, self.known, self.best, self.plan = search, known, progress.best, progress.plan
        equal = known.equal
        self.places = [known.place(tuple(x.substitute(equal) for x in p)) for p in search.points]
        self.q: dict[Choice, Form] = {}
        for choice, row in rows.items():
            j, _, amount = choice
            at = known.at(self.places[j]) | search.taking(amount and amount.substitute(equal))
            moves = [
                (weight.substitute(at), {known.place(tuple(x.substitute(at) for x in target)): ONE})
                for weight, target in row.moves
            ]
            self.q[choice] = _sum([(row.cost.substitute(at), {None: ONE}), *moves])

    def _minimum(self, j: int) -> Form:
        return self.q[self.search.optimal(j, self.best)] if j in self.best else {j: ONE}

    def _excess(self, choice: Choice) -> Form:
        """Of an action's value over the least."""
        return _sum([(ONE, self.q[choice]), (-ONE, self._minimum(choice[0]))])

    def _goals(self) -> list[tuple[Choice | None, Form]]:
        search, equal, last = self.search, self.known.equal, len(self.places) - 1
        goal = search.goal
        if goal.wanted:
            first = self.best[0]
            takes = [
                (j, a, amount)
                for j, a, amount in sorted(self.q, key=lambda own: (own[1] != first, own[1]))
                if j == last
                and a in goal.wanted[first]
                and (amount is None or search._is_wanted(self.known.case, amount))
            ]
            return [(take, _sum([(-ONE, self._excess(take))])) for take in takes]
        values = {"V": lambda j: {self.places[j]: ONE}, "TV": self._minimum}
        terms: list[tuple[Poly, Any]] = [
            (c.substitute(equal), values[w](j) if isinstance(w, str) else self.q[j, w, None])
            for c, j, w in goal.terms
        ]
        return [(None, _sum([*terms, (goal.constant.substitute(equal), {None: ONE})]))]

    def _left_by(self, plan: ActionComparison) -> list[tuple[Choice | None, Form]]:
        """What the lemmas must give, once the actions have been compared."""

        def size(weight: Weight) -> Poly:
            return total(product(own) * amount for amount, own in weight).substitute(
                self.known.equal
            )

        if not all(choice in self.q for choice in plan.choices):
            return []
        bounds = [(-size(weight), self._excess(choice)) for choice, weight in plan.bounds]
        goals = (form for take, form in self._goals() if take == plan.take)
        return [(None, _sum([(size(plan.scale), goal), *bounds])) for goal in goals]

    def attempt(self, *, wide: bool = False, scaled: bool = False, hopeful: bool = False) -> Any:
        """A leaf of the proof. If `hopeful`, instead, what a sum would need to be true."""
        search, known = self.search, self.known
        if not (goals := self._left_by(self.plan) if self.plan else self._goals()):
            return None
        optimal = [search.optimal(j, self.best) for j in self.best]
        facts: list[tuple[Any, Form, float]] = [
            (choice, self._excess(choice), _COMPARISON if choice[0] in self.best else _BOUND)
            for choice in self.q
            if self.best and not self.plan and choice not in optimal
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
            lemmas = [(use, weight) for use, weight in uses if isinstance(use, Use)]
            if hopeful:
                return next((doubt for use, _ in lemmas for doubt in use.doubts), None)
            plan = ActionComparison(take, found.scale, [own for own in uses if own not in lemmas])
            search.plans.append(plan)
            leaf: Node = {
                "equal": {name: str(value) for name, value in known.equal.items()}
            } | plan.data
            leaf["sum"] += [self._entry(use) | {"weight": _texts(weight)} for use, weight in lemmas]
            return leaf | {"rest": _texts(found.rest)}
        return None

    def _combine(
        self,
        goal: Form,
        facts: Sequence[tuple[object, Form, float]],
        factors: tuple[Poly, ...],
        wide: bool,
        scales: Sequence[Poly],
    ) -> Representation | None:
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

    def _entry(self, use: Use) -> Node:
        self.search.used[use.lemma] = None
        entry = {"lemma": use.lemma, "at": [str(x) for x in self.known.point(use.at)]}
        entry |= {"with": [*map(str, use.sizes)]} if use.sizes else {}
        return entry if use.steps is None else entry | {"way": use.way, "steps": str(use.steps)}


def _sum(terms: Sequence[tuple[Poly, Mapping[Any, Poly]]]) -> Form:
    found: Form = {}
    for scale, form in terms:
        for key, c in form.items():
            found[key] = found.get(key, ZERO) + scale * c
    return {key: c for key, c in found.items() if c}


def _texts(weight: Weight) -> list[list[str]]:
    return [[str(amount)] * (amount != 1) + [*map(str, factors)] for amount, factors in weight]
