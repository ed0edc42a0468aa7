"""Sennott's conditions, from a Lyapunov function and a reference state z.

Sennott, Stochastic Dynamic Programming and the Control of Queueing Systems, chapter 7. Write V for
the discounted value, with the costs shifted to be non-negative. Constants may depend on the
parameters, but not on the discount γ.

1. A policy has a W ≥ 0 whose drift is at most G − ε|x|ᵏ, and a cost that is O(|x|ᵏ). So (1 − γ)V(z)
   is bounded, and the policy reaches a finite set at a finite expected cost.
2. Some path leads from each state to z. With 1, V(x) − V(z) is bounded above, for each x.
3. V's infimum over the states that a move enters is at most a constant above that over all.
   The lemmas take such a state to one of no greater value, to which some path leads from z. Only
   finitely many of those matter, so V(x) − V(z) is bounded below, uniformly in x.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from .arithmetic import (
    ONE,
    ZERO,
    Case,
    Fact,
    P,
    atom,
    index,
    names_rate,
    number,
    opposite,
    require,
    value_at,
)  # fmt: skip
from .properties import Checker


def _equal(a: P, b: P) -> Case:
    return (a - b, False), (b - a, False)


def along(variable: str) -> str:
    """The name of a direction's coordinate."""
    return f"#along {variable}"


class SennottConditions(Checker):
    def check_average(self, proof: Any) -> tuple[str, ...]:
        """The conditions on the parameters under which they hold, beside the assumptions."""
        require(not self.quantity and not self.draw, "the model has a quantity or a draw")
        require(self.bounded_below(self.unbounded()), "the costs need not be bounded below")
        states = self.states_given(proof["given"])
        self.check_drift(proof, states)
        self.check_reference(proof, states)
        for x, sign in proof["monotone"].items():
            if not self.has_monotone_lemma(x, sign):  # it may follow from others
                require(x in proof["proofs"], f"no lemma says that V is monotone in {x}")
                way = "increasing" if (sign > 0) != self.model["rewards"] else "decreasing"
                stated = {"name": "monotone_value", "along": [x], "direction": way, "where": []}
                self.check_theorem({"property": stated, "proofs": proof["proofs"][x]})
        return tuple(proof["given"])

    def states_given(self, texts: Sequence[str]) -> Case:
        require(not any(names_rate(t, self.model["rate"]) for t in texts), "it names the rate")
        given = tuple(self.fact(text, self.parameters) for text in texts)
        require(self.example((*self.assumed, *given)), "its conditions cannot be met")
        return (*self.states, *given)

    def check_drift(self, proof: Any, states: Case) -> None:
        """W is a sum of parts, each weighted far more than the next.

        In each direction to infinity, the first part whose drift has a term of degree k must fall.
        The directions are a compact set, so some weights and some ε serve for them all.
        """
        degree, parts = proof["degree"], proof["lyapunov"]
        require(type(degree) is int and degree >= 1, "the degree is not 1 or more")
        signs = [(self.read(text, self.of_state), False) for text in parts]
        self.demand(states, signs, "the Lyapunov function may be negative")
        for case, row in self.under(proof["policy"], states):
            cone, free = self.directions(case)
            if free:
                self.leading(self.read(row["cost"], self.names), free, degree)
                case += cone
                for text in parts:
                    top = self.leading(self.drift(text, row), free, degree)
                    self.demand(case, [(ZERO - top, False)], "the drift may be positive far out")
                    case += ((top, False),)
                self.demand(case, [self.no_direction(free)], "the drift may vanish far out")

    def under(self, policy: Sequence[Any], case: Case) -> Iterator[tuple[Case, Any]]:
        """The rows of a policy: the first action that meets its test, if any, and is available."""
        if self.impossible(case):
            return
        require(policy, "the policy leaves a state with no action")
        (action, test), *rest = policy
        if test is not None:
            yield from self.under(rest, (*case, opposite(met := self.fact(test, self.of_state))))
            case = (*case, met)
        for own, row in self.rows(self.trees[index(action, self.trees)], case):
            if row is None:
                yield from self.under(rest, own)
            elif not self.impossible(own):
                yield own, row

    def drift(self, text: str, row: Any) -> P:
        here, found = self.read(text, self.names), ZERO
        for weight, target in row["moves"]:
            there = self.read(text, self.at(self.point(target, self.names), self.names))
            found += self.read(weight, self.names) * (there - here)
        return found

    def directions(self, case: Case) -> tuple[Case, list[str]]:
        """A cone that holds the case's directions to infinity, and the variables that they move."""
        cone: Case = ()
        for poly, _ in case:
            moving = [(m, c) for m, c in poly if self.mentions(P([(m, 1)])) & {*self.variables}]
            if moving and all(len(m) == 1 and m[0] in self.variables for m, _ in moving):
                cone += ((P(((along(m[0]),), c) for m, c in moving), False),)
        still = {x: _equal(atom(along(x)), ZERO) for x in self.variables}
        return cone, [x for x in still if not all(self.follows(cone, f) for f in still[x])]

    def no_direction(self, free: Sequence[str]) -> Fact:
        return P(((along(x), along(x)), -1) for x in free), False

    def degree(self, poly: P, free: Sequence[str]) -> int:
        inside = (self.mentions(atom(a)) for a in poly.atoms if a in self.calls)
        require(all(own.isdisjoint(free) for own in inside), "a cost or drift is no polynomial")
        return max((sum(a in free for a in m) for m, _ in poly), default=0)

    def leading(self, poly: P, free: Sequence[str], degree: int) -> P:
        """Its terms of that degree in the free variables, at a direction. None may be higher."""
        require(self.degree(poly, free) <= degree, "a cost or drift grows too fast")
        top = ((m, c) for m, c in poly if sum(a in free for a in m) == degree)
        return P((tuple(sorted(along(a) if a in free else a for a in m)), c) for m, c in top)

    def check_reference(self, proof: Any, states: Case) -> None:
        """`monotone` has the variables in which V rises, or with −1 falls, away from z."""
        order, monotone = proof["order"], proof["monotone"]
        require(sorted(order) == sorted(self.variables), "the order is not one of the variables")
        point = self.point(proof["reference"], self.parameters)
        z = dict(zip(self.variables, point, strict=True))
        self.demand(states, self.inside(point, self.names), "the reference is no state")
        self.check_paths(states, z, order)
        for x, sign in monotone.items():
            beyond = number(sign) * (atom(x) - z[x])
            nearer = [atom(y) - number(sign * (y == x)) for y in self.variables]
            self.demand(states, [(beyond, False)], f"{x} takes values on both sides of z's")
            self.demand((*states, (beyond, True)), self.inside(nearer, self.names), "a gap is met")
        if not (others := [x for x in order if x not in monotone]):
            return
        if not {*self.unbounded()} <= {*monotone}:
            self.check_coercive(states)
        level = tuple(fact for x in monotone for fact in _equal(atom(x), z[x]))
        for case, y in self.entered():
            if (target := y | {x: z[x] for x in monotone}) != z:
                self.check_paths((*states, *level, *case), target, [*monotone, *others])

    def has_monotone_lemma(self, x: str, sign: int) -> bool:
        here, there = ([atom(y) + number(k * (y == x)) for y in self.variables] for k in (0, 1))
        rise = number({1: 1, -1: -1}[sign]) * (value_at(there) - value_at(here))
        return any(
            self.combination(own["terms"], self.names) + self.read(own["constant"], self.names)
            == rise
            for own in self.certificate["lemmas"]
            if not own["where"] and not own.get("after")
        )

    def entered(self) -> Iterator[tuple[Case, dict[str, P]]]:
        """Each state that a move leads to, in terms of another state than x."""
        self.whole |= {*(fresh := [f"#before {x}" for x in self.variables])}
        before = self.at(point := [*map(atom, fresh)], self.names)
        for tree in self.trees:
            for case, row in self.rows(tree, tuple(self.inside(point, self.names)), before):
                for weight, target in row["moves"] if row else ():
                    y = dict(zip(self.variables, self.point(target, before), strict=True))
                    yield (*case, (self.read(weight, before), True)), y

    def check_paths(self, case: Case, y: dict[str, P], order: Sequence[str]) -> None:
        """Some move brings the first variable that differs from y's nearer, and keeps those before.

        It may pass y's value on the way up, though not on the way down.
        """
        for k, x in enumerate(order):
            case += tuple(f for last in order[:k][-1:] for f in _equal(atom(last), y[last]))

            def nears(move: Any, own: Case, above: bool, k: int = k, x: str = x) -> bool:
                to = self.at(self.point(move[1], self.names), self.names)
                facts = [(self.read(move[0], self.names), True)]
                facts += [(atom(x) - to[x], True), (to[x] - y[x], False)] if above else []
                facts += [] if above else [(to[x] - atom(x), True)]
                facts += [fact for kept in order[:k] for fact in _equal(to[kept], y[kept])]
                return all(self.follows(own, fact) for fact in facts)

            for above, gap in ((True, atom(x) - y[x]), (False, y[x] - atom(x))):
                stuck = [(*case, (gap - ONE, False))]
                for tree in self.trees:
                    stuck = [
                        own
                        for before in stuck
                        if not self.impossible(before)
                        for own, row in self.rows(tree, before)
                        if row is None or not any(nears(move, own, above) for move in row["moves"])
                    ]
                require(all(map(self.impossible, stuck)), f"no move is shown to change {x} so")

    def check_coercive(self, states: Case) -> None:
        """Only finitely many states have an action whose cost is below any given bound."""
        for case, row in (own for tree in self.trees for own in self.rows(tree, states)):
            cone, free = self.directions(case)
            if row is not None and free and not self.impossible(case):
                cost = self.read(row["cost"], self.names)
                top = self.leading(cost, free, max(self.degree(cost, free), 1))
                flat = (*case, *cone, (ZERO - top, False))
                self.demand(flat, [self.no_direction(free)], "the cost need not grow far out")
