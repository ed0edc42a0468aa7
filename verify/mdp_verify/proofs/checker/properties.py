"""What each property means, as goals that the lemmas must give; and that it says something."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations, count, permutations
from typing import Any

from .arithmetic import BEST, STEPS, Case, Names, P, index, names_rate, number, require
from .induction import Induction, Obligation

_SIGNS = {"increasing": 1, "decreasing": -1}
_OF_POLICIES = (
    "threshold", "monotone_policy", "interval", "multi_threshold", "persists", "submodular",
    "supermodular",
)  # fmt: skip


@dataclass(frozen=True)
class Witness:
    """States of which a property says something. A parameter is None if it is not rational."""

    parameters: dict[str, Fraction | None]
    states: list[tuple[int, ...]]


class Checker(Induction):
    def check_theorem(self, theorem: Any) -> None:
        goals = list(self.goals(theorem["property"], theorem))
        require(len(goals) == len(theorem["proofs"]) > 0, "a part of a property has no proof")
        for goal, proof in zip(goals, theorem["proofs"], strict=True):
            if "stages" in self.certificate and (goal.wanted or goal.needs):
                goal = replace(goal, operator=self.stages[0])
            elif not (goal.wanted or goal.needs):  # it is about V alone
                goal = replace(goal, operator=self.whole_step._replace(trees=[], draws=False))
            self.walk(goal, proof, self.region(goal), {})

    def region(self, goal: Obligation) -> Case:
        points = [self.point(point, self.names) for point in goal.points]
        facts = [fact for p in points for fact in self.inside(p, self.names, goal.where)]
        linear = [self.fact(text, self.names) for text in (*goal.where, *goal.at)]
        require(all(self.is_linear(poly) for poly, _ in linear), "a region is not convex")
        return (*self.assumed, *facts, *linear[len(goal.where) :])

    def witnesses(self, theorem: Any) -> list[Witness]:
        """They compare along each variable that the property names, with its actions available."""
        stated, found, compared = theorem["property"], [], set()
        for goal in self.goals(stated, theorem):
            points, needs = [self.point(point, self.names) for point in goal.points], [goal.needs]
            if goal.wanted and "actions" in stated:
                places = range(1 if stated["name"] == "persists" else len(points))
                needs = [[(j, a)] for j in places for a in self.group(stated, stated["actions"])]
            needs = [[(0, 0)]] if goal.amount else needs
            cases = (c for own in needs for c in self.offering(own, points, self.region(goal)))
            if value := next(filter(None, map(self.example, cases)), None):
                states = [tuple(int(value(x) or 0) for x in point) for point in points]
                own = {n: value(x) for n, x in self.parameters.items() if n != self.model["rate"]}
                found.append(Witness(own, states))
                compared |= {
                    x for x, *v in zip(self.variables, *states, strict=True) if {*v} != {v[0]}
                }
        lacking = "the states that it compares, or the actions that it names there, do not exist"
        require(found and compared >= {*stated["along"]}, f"it is vacuous, since {lacking}")
        return found

    def offering(self, needs: Any, points: list[list[P]], case: Case) -> Iterator[Case]:
        """The parts of the case in which each action is available at its point."""
        if not needs:
            yield case
            return
        (j, action), *rest = needs
        there = self.at(points[j], self.choosing(self.whole_step, j))
        for own, row in self.rows(self.trees[action], case, there):
            if row is not None and not self.impossible(own):
                yield from self.offering(rest, points, own)

    def goals(self, stated: Any, theorem: Any) -> Iterator[Obligation]:
        """What each property means. V is a cost; with rewards, the model's own value is −V."""
        name, where, along = stated["name"], stated["where"], stated["along"]
        direction, sign = _SIGNS[stated["direction"]], -1 if self.model["rewards"] else 1
        require(len({*along}) == len(along) and {*along} <= {*self.variables}, "no such variable")
        e, rate = [{x: 1} for x in along], self.model["rate"]
        facts, texts = [*where, *stated.get("at", ())], [stated.get("constant", "0")]
        texts += [text for c, point in stated.get("terms", ()) for text in (c, *point)]
        for text in facts + [f"{text} >= 0" for text in texts]:
            require(not names_rate(text, rate), "a property names the rate")
            self.fact(text, self.of_state)  # nor may it name anything of a proof
        strides = [{x: self.stride(x)} for x in along]

        def at(*steps: dict[str, int]) -> list[str]:
            return [f"{x} + ({sum(step.get(x, 0) for step in steps)})" for x in self.variables]

        def of_values(terms: Any, constant: str = "0", on_x: Any = None) -> Obligation:
            self.balanced(terms)

            def form(names: Names, V: Any, TV: Any, Q: Any) -> P:
                return self.combination(terms, names, V) + self.read(constant, names)

            points = [point for _, point in terms]
            return Obligation(points, where if on_x is None else [], form, at=on_x or ())

        def bend(u: Any, w: Any, k: int) -> Obligation:
            up, down = str(k * sign), str(-k * sign)
            return of_values([(up, at()), (down, at(u)), (down, at(w)), (up, at(u, w))])

        if name == "inequality":  # its region is about x alone; any other's, about every point
            yield of_values(stated["terms"], stated["constant"], [*where, *stated["at"]])
        elif name == "monotone_value":
            k = sign * direction
            yield from (of_values([(str(-k), at()), (str(k), at(u))]) for u in strides)
        elif name in ("convex_value", "concave_value"):
            yield from (bend(u, u, 1 if name == "convex_value" else -1) for u in strides)
        elif name in ("supermodular_value", "submodular_value"):
            k = 1 if name == "supermodular_value" else -1
            yield from (bend(u, w, k) for u, w in combinations(e, 2))
        elif name == "multimodular_value":  # Hajek's basis: −e₁, e₁ − e₂, …, eₙ
            passing = [{x: 1, y: -1} for x, y in zip(along, along[1:], strict=False)]  # noqa: RUF007
            basis = [{along[0]: -1}, *passing, e[-1]]
            yield from (bend(u, w, -direction) for u, w in combinations(basis, 2))
        elif name == "l_natural_convex_value":  # for these two, "decreasing" says it of −V
            basis = [*e, dict.fromkeys(along, -1)]
            yield from (bend(u, w, -direction) for u, w in combinations(basis, 2))
        elif name == "k_convex":  # the chord from x over a + b steps, with K added at its end
            (x,), (a, b), K = along, STEPS, stated["constant"]
            self.read(K, self.parameters)
            terms = [(b, at()), (f"-{a} - {b}", at()), (a, at())]
            for (_, point), step in zip(terms, ("0", a, f"{a} + {b}"), strict=True):
                point[self.variables.index(x)] += f" + {step}"
            yield replace(of_values(terms, f"{a}*({K})"), at=[f"{a} >= 1", f"{b} >= 1"])
        elif self.quantity:
            (x,) = along
            yield from self.quantity_goals(stated, at(), self.variables.index(x))
        elif name == "dominated":
            group, every = self.group(stated, stated["actions"]), set(range(len(self.actions)))
            yield Obligation(
                [at()], where, wanted=[every - group if a in group else every for a in every]
            )
        else:
            (x,) = along
            gap = direction * (1 if name.endswith("modular") else self.stride(x))
            yield from self.policy_goals(stated, theorem, [at(), at({x: gap})], sign)

    def stride(self, variable: str) -> int:
        """How far apart the states lie along a variable."""
        axis = [int(x == variable) for x in self.variables]
        return next(k for k in count(1) if self.keeps_congruences([k * u for u in axis]))

    def quantity_goals(self, stated: Any, here: list[str], k: int) -> Iterator[Obligation]:
        """Each says: if a quantity is optimal at the first point, such a one is at the last."""
        name, x, q, best = stated["name"], self.variables[k], self.quantity, BEST[0]
        require(self.stride(x) == 1, "the states have gaps")

        def goal(step: str, given: list[str], low: str | None, high: str) -> Obligation:
            there = [f"{text} + ({step})" if j == k else text for j, text in enumerate(here)]
            amount = [f"{q} <= {high}", *([f"{q} >= {low}"] if low else [])]
            return Obligation([here, there], stated["where"], None, [{0}], given, amount=amount)

        if name == "monotone_policy":  # the least optimal quantity is then monotone
            yield goal(str(-_SIGNS[stated["direction"]]), [], None, best)
            return
        require(name in ("s_S", "base_stock"), f"{name!r} is no property of a quantity")
        # An order is what the quantity adds to the stock. None is negative.
        up_to, far = bool(stated["up to"]), STEPS[0]
        order = f"{best} - {x}" if up_to else best
        for case, row in self.rows(self.trees[0], self.states, self.choosing(self.whole_step, 0)):
            facts = [self.fact(f"{order} >= 0", self.names)] * (row is not None)
            self.demand(case, facts, "an order may be negative")
        # If it is optimal to order up to S, it is so from each lower stock, and to order nothing
        # from S upwards. So the stocks at which ordering is better than not end at some s.
        orders, idle = f"{order} >= 1", f"{x} + {far}" if up_to else "0"
        yield goal("-1", [orders], *[best if up_to else f"{best} + 1"] * 2)
        yield goal(far, [orders, f"{far} >= {order}"], idle, idle)
        if name == "base_stock":
            yield goal("1", [orders], *[best if up_to else f"{best} - 1"] * 2)

    def group(self, stated: Any, labels: Sequence[str]) -> set[int]:
        """The joint actions in which the stated component has one of these names or fields."""
        k = index(stated["component"], self.actions[0])
        own = [
            {entry["action"][k], *(entry["fields"][k] if "fields" in entry else ())}
            for entry in self.model["actions"]
        ]
        known = type(labels) is list and labels and {*labels} <= set().union(*own)
        require(known, "there is no such action")
        return {a for a, names in enumerate(own) if not names.isdisjoint(labels)}

    def policy_goals(self, stated: Any, theorem: Any, pair: Any, sign: int) -> Iterator[Obligation]:
        name, where, every = stated["name"], stated["where"], set(range(len(self.actions)))
        require(name in _OF_POLICIES, f"there is no property {name!r}")
        if name == "persists":
            group = self.group(stated, stated["actions"])
            yield Obligation(
                pair, where, wanted=[{a} if a in group else every for a in sorted(every)]
            )
            return
        if name == "threshold":
            ranks = [every - (group := self.group(stated, stated["actions"])), group]
        else:  # an interval follows from an order that the proof is free to choose
            order = theorem["order"] if name in ("interval", "multi_threshold") else stated["order"]
            ranks = [self.group(stated, labels) for labels in order]
        rank = {a: k for k, group in enumerate(ranks) for a in group}
        require(len(rank) == sum(map(len, ranks)), "an action is ranked twice")
        if name in ("submodular", "supermodular"):
            k, c = number(sign if name == "supermodular" else -sign), stated["component"]
            for a, b in permutations(sorted(rank), 2):
                rest = [[*own[:c], *own[c + 1 :]] for own in (self.actions[a], self.actions[b])]
                if rank[a] < rank[b] and rest[0] == rest[1]:

                    def form(names: Names, V: Any, TV: Any, Q: Any, a: int = a, b: int = b) -> P:
                        return k * (Q(1, b) - Q(1, a) - Q(0, b) + Q(0, a))

                    yield Obligation(pair, where, form, needs=[(0, a), (0, b), (1, a), (1, b)])
            return
        require(set(rank) == every, "an action is not ranked")
        if name == "interval":
            require(self.group(stated, stated["actions"]) in ranks, "the order splits the actions")
        elif name == "multi_threshold":
            kinds = ({self.actions[a][stated["component"]] for a in group} for group in ranks)
            require(all(len(labels) == 1 for labels in kinds), "the order ranks two actions alike")
        # The policy that takes the last optimal action is monotone; or, mirrored, the first.
        side = {"last": 1, "first": -1}[theorem["ties"]]
        wanted = [{b for b in every if side * rank[b] >= side * rank[a]} for a in sorted(every)]
        yield Obligation(pair[::side], where, wanted=wanted)
