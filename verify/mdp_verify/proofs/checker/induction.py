"""Lemmas: that V = 0 meets them, and that a step keeps them. A proof is a tree of cases."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .arithmetic import (
    BEST,
    ONE,
    STEPS,
    ZERO,
    Case,
    Fact,
    Names,
    P,
    atom,
    index,
    number,
    opposite,
    require,
    value_at,
)  # fmt: skip
from .operators import Operators, StatedOperator


@dataclass
class Obligation:
    """To be shown wherever all the points are states that meet `where`.

    Either `form(names, V, TV, Q) >= 0`, where each of the three takes a point's number; or, if an
    action a is optimal at the first point, one of `wanted[a]` is optimal at the last.
    """

    points: list[list[str]]
    where: list[str]
    form: Callable[..., P] | None = None
    wanted: list[set[int]] | None = None
    at: Sequence[str] = ()  # conditions on x itself, the steps, and the first point's quantity
    needs: Sequence[tuple[int, int]] = ()  # it says nothing where one of these is not available
    amount: Sequence[str] = ()  # conditions on the quantity that is wanted at the last point
    operator: StatedOperator | None = None  # if it is not the whole step
    before_draw: Any = None  # the part of each leaf that is the same for every draw


class Induction(Operators):
    def domain(self, lemma: Any, names: Names) -> list[Fact]:
        """A lemma speaks of the x that meet its `where`, and whose points are all states."""
        points = [self.point(point, names) for _, point in lemma["terms"]]
        where = [self.fact(text, names) for text in lemma["where"]]
        return where + [fact for point in points for fact in self.inside(point, names)]

    def balanced(self, terms: Any) -> None:
        total = sum((self.read(c, self.names) for c, _ in terms), ZERO)
        require(total == ZERO, "an inequality changes when a constant is added to V")

    def check_lemma(self, lemma: Any) -> None:
        names, terms = self.of_state | {k: atom(k) for k in STEPS}, lemma["terms"]
        domain, constant = self.domain(lemma, names), self.read(lemma["constant"], names)
        where = [self.fact(text, names) for text in lemma["where"]]
        convex = self.is_convex(domain) and all(self.is_linear(poly) for poly, _ in where)
        require(convex, "a lemma's domain is not convex")
        self.combination(terms, names)
        self.balanced(terms)
        # A constant that is not negative also lets the lemma survive a discount.
        self.demand((*self.assumed, *domain), [(constant, False)], "V = 0 does not meet a lemma")
        here = [names[x] for x in self.variables]
        for way in lemma["differences"]:  # the lemma is G(x + along) − G(x), so that it telescopes
            there = self.at(self.moved(here, way["along"], ONE), names)
            rise = self.combination(way["of"], there) - self.combination(way["of"], names)
            require(rise == self.combination(terms, names) + constant, "a lemma is no difference")
            alike = zip(domain, self.domain(lemma, there), strict=True)
            require(all(a == b or self.is_linear(a[0]) for a, b in alike), "a step skips states")
        operators, proofs = [self.whole_step], [lemma["proof"]]
        if "stages" in self.certificate:
            operators = [self.stages[self.is_after(lemma)]]
        elif "events" in lemma["proof"]:
            operators, proofs = self.events, lemma["proof"]["events"]
        for operator, proof in zip(operators, proofs, strict=True):

            def form(names: Names, V: Any, TV: Any, Q: Any, total: P = operator.total) -> P:
                return (
                    self.combination(terms, names, TV) + self.read(lemma["constant"], names) * total
                )

            goal = Obligation([point for _, point in terms], [], form, operator=operator)
            self.walk(goal, proof, (*self.assumed, *domain), {})

    def is_after(self, lemma: Any) -> bool:
        """Whether the lemma is about the value after the decision."""
        require("after" not in lemma or "stages" in self.certificate, "there are no stages")
        return bool(lemma.get("after"))

    def moved(self, point: Sequence[P], along: Sequence[int], steps: P) -> list[P]:
        require(all(type(k) is int for k in along), "a direction is not whole")
        return [x + number(k) * steps for x, k in zip(point, along, strict=True)]

    def walk(self, goal: Obligation, node: Any, case: Case, best: dict[int, int]) -> None:
        """`best` has the action that is taken to be optimal at some of the points."""
        operator = goal.operator or self.whole_step
        drawn = goal.before_draw is not None
        if "if" in node:
            test = self.fact(node["if"], self.names)
            require(drawn or self.draw not in self.mentions(test[0]), "a case foresees the draw")
            self.walk(goal, node["then"], (*case, test), best)
            self.walk(goal, node["else"], (*case, opposite(test)), best)
        elif "best" in node:
            j = index(node["best"], goal.points)
            require(
                j not in best and len(node["cases"]) == len(operator.trees) > 0, "a case is missing"
            )
            require(not drawn, "an action foresees the draw")
            for action, branch in enumerate(node["cases"]):
                self.walk(goal, branch, case, best | {j: action})
        elif "draw" in node:  # what follows holds for each draw, and so on average
            require(operator.draws and not drawn, "there is no draw")
            self.walk(replace(goal, before_draw=node["draw"]), node["cases"], case, best)
        elif "unavailable" in node:
            j, action = node["unavailable"]
            require((j, action) in (*best.items(), *goal.needs), "an action's absence is no reason")
            there = self.at(self.point(goal.points[j], self.names), self.choosing(operator, j))
            require(self.row(operator.trees[action], there, case) is None, "an action is available")
        elif node == {"holds": "no state"}:
            require(self.impossible(case), "a case is not empty")
        elif node == {"holds": "as it is"}:
            wanted, last = goal.wanted[best[0]] if goal.wanted else set(), len(goal.points) - 1
            settled = len(wanted) == len(operator.trees) or best.get(last) in wanted
            require(settled, "a case is left without a reason")
            self.require_wanted(goal, self.choosing(operator, last), case)
            require(last in best or not goal.amount, "a case is left without a reason")
        else:
            require(drawn == operator.draws, "a case leaves out the draw")
            self.check_sum(goal, node, case, best)

    def choosing(self, operator: StatedOperator, j: int) -> Names:
        """With the quantity that is optimal at a point."""
        return self.taking(BEST[j], self.names) if operator.chooses else self.names

    def require_wanted(self, goal: Obligation, names: Names, case: Case) -> None:
        facts = [self.fact(text, names) for text in goal.amount]
        self.demand(case, facts, "the quantity taken is not one that will do")

    def row(self, tree: Any, there: Names, case: Case) -> Any:
        while tree is not None and "if" in tree:
            test = self.fact(tree["if"], there)
            if opposite(test) not in case and self.follows(case, test):
                tree = tree["then"]
            else:
                self.demand(case, [opposite(test)], "a case does not decide the model's guards")
                tree = tree["else"]
        return tree

    def check_sum(self, goal: Obligation, leaf: Any, case: Case, best: dict[int, int]) -> None:
        """scale × goal = Σ weight × fact + rest, where each part is known not to be negative."""
        operator, names = goal.operator or self.whole_step, dict(self.names)
        for name, text in leaf["equal"].items():
            names[name] = self.read(text, self.names)
            gap = names[name] - self.names[name]
            self.demand(case, [(gap, False), (ZERO - gap, False)], f"{name} need not be {text}")
        points = [self.point(point, names) for point in goal.points]
        plain = [self.point(point, self.names) for point in goal.points]

        # Whatever compares actions is settled before the draw, and may not name it.
        outer = leaf if goal.before_draw is None else goal.before_draw
        undrawn = {name: x for name, x in names.items() if name != self.draw}

        def Q(j: int, action: int, amount: str | None = None) -> P:
            there, decided = self.at(points[index(j, points)], names), self.names
            if operator.chooses:
                there[str(self.quantity)] = self.read(amount, undrawn)
                decided = self.taking(amount, self.names)
            tree = operator.trees[index(action, operator.trees)]
            row = self.row(tree, self.at(plain[j], decided), case)
            require(row is not None, "an action is used where it is not available")
            return self.value(row, there)

        def TV(j: int) -> P:
            return Q(j, best[j], *BEST[j : j + 1]) if j in best else atom(f"#TV{index(j, points)}")

        def weight(products: Any, names: Names, strict: bool = False) -> P:
            require(products or not strict, "the scale is 0")
            summed = ZERO
            for texts in products:
                factors = [self.read(text, names) for text in texts]
                self.demand(case, [(f, strict) for f in factors], "a weight may be negative")
                summed += math.prod(factors, start=ONE)
            return summed

        if goal.form is not None:
            left = goal.form(names, lambda j: value_at(points[j]), TV, Q)
        else:
            assert goal.wanted is not None
            take, amount, last = outer["take"], outer.get("amount"), len(points) - 1
            require(take in goal.wanted[best[0]], "the action taken is not one that will do")
            self.require_wanted(goal, self.taking(amount, self.names), case)
            left = TV(last) - Q(last, take, amount)
        left *= weight(outer["scale"], undrawn, strict=True)
        for use in (use for use in outer["sum"] if "minimum" in use):
            left -= weight(use["weight"], undrawn) * (Q(*use["minimum"]) - TV(use["minimum"][0]))
        left *= ONE if outer is leaf else weight(leaf["scale"], names, strict=True)
        left -= weight(leaf["rest"], names)
        for use in (use for use in leaf["sum"] if "minimum" not in use):
            left -= weight(use["weight"], names) * self.hypothesis(use, case, names, operator.after)
        require(left == ZERO, "an identity does not hold")

    def hypothesis(self, use: Any, case: Case, names: Names, after: bool = False) -> P:
        lemmas = self.certificate["lemmas"]
        lemma, base = lemmas[index(use["lemma"], lemmas)], self.point(use["at"], names)
        require(self.is_after(lemma) == after, "a lemma is about another stage's value")
        sizes = [self.read(text, names) for text in use.get("with", ())]
        require(all(map(self.is_whole, sizes)), "a lemma's step is not whole")
        given = names | dict(zip(STEPS, sizes, strict=False))
        first, outside = self.at(base, given), "a lemma is used outside the set of states"
        if "steps" not in use:
            self.demand(case, self.domain(lemma, first), outside)
            return self.combination(lemma["terms"], first) + self.read(lemma["constant"], first)
        way = lemma["differences"][index(use["way"], lemma["differences"])]
        steps = self.read(use["steps"], names)
        require(self.is_whole(steps), "a number of steps is not whole")
        self.demand(case, [(steps, False)], "a number of steps may be negative")
        # The lemma's domain is convex, so it holds the steps between the first and the last.
        last = self.at(self.moved(base, way["along"], steps - ONE), given)
        ends = self.domain(lemma, first) + self.domain(lemma, last)
        self.demand((*case, (steps, True)), ends, outside)
        end = self.at(self.moved(base, way["along"], steps), given)
        return self.combination(way["of"], end) - self.combination(way["of"], first)
