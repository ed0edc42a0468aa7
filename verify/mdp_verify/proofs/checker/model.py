"""A certificate's equations: that they are those of a decision process, on its set of states.

They are  total·Q(x, a) = cost + Σ weight·V(next)  and  TV(x) = min Q(x, a).  With a `quantity`, the
action is that whole number. With a `draw`, Q is the mean over any law of that number, from 0 up.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .arithmetic import (
    ONE,
    ZERO,
    Arithmetic,
    Case,
    Fact,
    Invalid,
    Names,
    P,
    atom,
    names_rate,
    no_limit,
    number,
    opposite,
    parsed,
    require,
    value_at,
)  # fmt: skip

_DESCRIPTIVE: dict[str, list[type]] = {
    "rewards": [bool], "fixed": [dict], "removed caps": [list], "labels": [dict],
    "arm": [int, type(None)],
}  # fmt: skip


class Model(Arithmetic):
    def __init__(self, certificate: dict[str, Any], time_left: Callable[[], float] = no_limit):
        super().__init__(model := certificate["model"], time_left)
        self.certificate, self.model = certificate, model
        self.actions = [tuple(entry["action"]) for entry in model["actions"]]
        self.trees = [entry["rows"] for entry in model["actions"]]
        self.states: Case = (*self.assumed, *(self.fact(f, self.of_state) for f in model["states"]))

    def inside(self, point: Sequence[P], names: Names, where: Sequence[str] = ()) -> list[Fact]:
        return [self.fact(text, self.at(point, names)) for text in (*self.model["states"], *where)]

    def is_congruence(self, fact: Fact) -> bool:
        """Whether it says that an affine function of the state is a multiple of a number."""
        function, argument = self.calls.get(min(fact[0].atoms, default=""), ("", ZERO))
        affine = all(len(m) < 2 for m, _ in argument)
        return function[:1] == "%" and affine and fact == (ZERO - atom(min(fact[0].atoms)), False)

    def is_convex(self, facts: Sequence[Fact]) -> bool:
        return all(self.is_linear(fact[0]) or self.is_congruence(fact) for fact in facts)

    def keeps_congruences(self, along: Sequence[int]) -> bool:
        here = [self.names[x] for x in self.variables]
        there = [x + number(k) for x, k in zip(here, along, strict=True)]
        pairs = zip(self.inside(here, self.names), self.inside(there, self.names), strict=True)
        return all(a == b or self.is_linear(a[0]) for a, b in pairs)

    def rows(self, tree: Any, case: Case, at: Names | None = None) -> Iterator[tuple[Case, Any]]:
        if tree is not None and "if" in tree:
            test = self.fact(tree["if"], at or self.names)
            yield from self.rows(tree["then"], (*case, test), at)
            yield from self.rows(tree["else"], (*case, opposite(test)), at)
        else:
            yield case, tree

    def check_model(self) -> None:
        require(len(set(self.actions)) == len(self.actions) > 0, "the actions are not distinct")
        for key, kinds in _DESCRIPTIVE.items():
            require(type(self.model[key]) in kinds, f"{key} is malformed")
        words = [*self.model["removed caps"], *(label for own in self.actions for label in own)]
        words += [label for own in self.model["labels"].values() for label in own]
        words += [own["formula"] or "" for own in self.functions.values()]
        require(all(type(word) is str for word in words), "a name is not text")
        require(len(set(map(len, self.actions))) == 1, "the actions differ in length")
        settled = {*self.model["fixed"], *self.model["removed caps"]}
        require(settled.isdisjoint(self.parameters), "a symbol is also fixed or removed")
        if self.model["rate"] is not None:
            self.check_rate(self.model["rate"])
        for function in self.functions.values():
            if function["formula"]:
                self.check_power(function["formula"], set(function["shapes"]), function["least"])
        require(self.is_convex(self.states), "the set of states is not convex")
        total = self.read(self.model["total"], self.parameters)
        self.demand(self.assumed, [(total, True)], "the total weight need not be positive")
        require(self.model["starts"], "there is no initial state")
        for start in self.model["starts"]:
            facts = self.inside(self.point(start, self.parameters), self.parameters)
            self.demand(self.assumed, facts, "an initial state is outside the set of states")
        idle = [self.states]  # the cases in which no action so far is available
        require(not self.quantity or len(self.trees) == 1, "a quantity is not the only action")
        for amount in self.model["least quantities"] if self.quantity else [None]:
            at = self.taking(amount, self.of_state)
            for tree in self.trees:
                idle = [c for case in idle for c, row in self.rows(tree, case, at) if row is None]
                idle = [case for case in idle if not self.impossible(case)]
        require(not idle, "some state has no action")
        require(not self.past_bound(-1), "the quantity has no least value")
        for tree in self.trees:
            self.check_tree(tree)
            for case, row in self.rows(tree, self.states):
                if row is not None:
                    self.read(row["cost"], self.names)
                    weights = [self.read(weight, self.names) for weight, _ in row["moves"]]
                    excess = sum(weights, ZERO) - total
                    signs = [(poly, False) for poly in (*weights, excess, ZERO - excess)]
                    self.demand(case, signs, "a row is not a probability distribution")
                    for _, target in row["moves"]:
                        facts = self.inside(self.point(target, self.names), self.names)
                        self.demand(case, facts, "a move leaves the set of states")

    def taking(self, amount: str | None, names: Names) -> Names:
        """The names of a row, with this in the place of the quantity."""
        if not self.quantity:
            return self.names
        require(self.is_whole(own := self.read(amount, names)), "a quantity need not be whole")
        return self.names | {self.quantity: own}

    def check_tree(self, tree: Any) -> None:
        """It names nothing of a proof, and the draw does not decide if it is available."""
        own = self.of_state | {name: atom(name) for name in (self.quantity, self.draw) if name}
        for case, row in self.rows(tree, (), own):
            if row is not None:
                self.value(row, own)
            else:
                drawn = any(self.draw in self.mentions(poly) for poly, _ in case)
                require(not drawn, "the actions depend on the draw")

    def value(self, row: Any, names: Names) -> P:
        return self.read(row["cost"], names) + self.combination(row["moves"], names)

    def check_rate(self, name: str) -> None:
        """No statement speaks of the uniformisation rate, so any that is large enough must do."""
        require(not self.quantity and not self.draw, "time is continuous, with a quantity or draw")
        require(name == self.model["total"] and name not in self.whole, "the rate is not the total")
        rate, without = self.parameters[name], self.names | {name: ZERO}
        for text in self.model["assumptions"]:
            if names_rate(text, name):
                hidden = f"`{text}` hides an assumption: it is no lower bound on {name}"
                require(" or " not in text, hidden)
                rise = self.fact(text, self.names)[0] - self.fact(text, without)[0]
                require([(m, c > 0) for m, c in rise] == [((name,), True)], hidden)
        here = [self.names[x] for x in self.variables]
        polys = [poly for poly, _ in self.states[len(self.assumed) :]]
        polys += [x for start in self.model["starts"] for x in self.point(start, self.names)]
        for tree in self.trees:
            for case, row in self.rows(tree, ()):
                polys += [poly for poly, _ in case]
                if row is not None:  # its share of the rate stays put
                    gone = self.combination(row["moves"], self.names) - rate * value_at(here)
                    polys += [gone, self.read(row["cost"], self.names)]
                    polys += [
                        x for _, target in row["moves"] for x in self.point(target, self.names)
                    ]
        require(all(name not in self.mentions(p) for p in polys), "the model depends on the rate")

    def check_power(self, formula: str, shapes: set[str], least: int | None) -> None:
        """A power is printed as its formula, so its shapes must follow from that."""
        needs: dict[str, list[list[P]]]  # for each shape, the ways to have it: what is not negative
        match parsed(formula):
            case ast.BinOp(ast.Name("t"), ast.Pow(), node) if formula.startswith("t"):
                e = self.read(node, self.parameters)
                domain, up, down = [e] if least == 0 else [], e, ZERO - e
                needs = {"convex": [[down], [e - ONE]], "concave": [[e, ONE - e]]}
                needs["probability"] = [[down]]
            case ast.BinOp(node, ast.Pow(), ast.Name("t")):
                base = self.read(node, self.parameters)
                domain, up, down = [base], base - ONE, ONE - base
                needs = {"convex": [[]], "concave": [], "probability": [[down]]}
            case _:
                raise Invalid(f"{formula!r} is not a power")
        needs |= {"nonnegative": [[]], "nondecreasing": [[up]], "nonincreasing": [[down]]}
        for shape in shapes:
            ways = ([(poly, False) for poly in (*domain, *way)] for way in needs[shape])
            shown = any(all(self.follows(self.assumed, fact) for fact in way) for way in ways)
            require(shown and least in (0, 1), f"{formula} need not be {shape}")

    def unbounded(self) -> list[str]:
        """The variables that change along some ray within the set of states."""
        origin = self.inside([ZERO] * len(self.variables), self.names)
        own = self.states[len(self.assumed) :]
        pairs = zip(own, origin, strict=True)
        rays = tuple((poly - at[0], False) for (poly, _), at in pairs if self.is_linear(poly))
        sides = {x: [(atom(x), False), (ZERO - atom(x), False)] for x in self.variables}
        flat = all(len(m) == 1 for poly, _ in rays for m, _ in poly)
        return [x for x in sides if not (flat and all(self.follows(rays, f) for f in sides[x]))]

    def bounded_below(self, unbounded: list[str]) -> bool:
        """Each cost is at least what it is with the unbounded variables held at their start."""
        start = self.at(self.point(self.model["starts"][0], self.parameters), self.parameters)
        held = self.names | {name: start[name] for name in unbounded}
        held |= {name: ZERO for name in (self.quantity, self.draw) if name}
        return all(
            self.follows(case, (cost - self.read(row["cost"], held), False))
            or self.follows(case, (cost, False))
            for tree in self.trees
            for case, row in self.rows(tree, self.states)
            if row is not None
            for cost in [self.read(row["cost"], self.names)]
        )

    def past_bound(self, side: int) -> list[tuple[Case, Any]]:
        """The rows in which no guard bounds the quantity: from above, if `side` is 1."""

        def bounds(poly: P) -> bool:
            own = [(m, c * side < 0) for m, c in poly if self.quantity in m]
            return own == [((self.quantity,), True)] and poly.atoms.isdisjoint(self.calls)

        rows = self.rows(self.trees[0], self.states) if self.quantity else ()
        free = [(case, row) for case, row in rows if not any(bounds(poly) for poly, _ in case)]
        return [(case, row) for case, row in free if row is not None and not self.impossible(case)]

    def is_coercive(self) -> bool:
        """Whether the cost grows without bound as the quantity does."""
        more = self.taking(f"{self.quantity} + 1", self.names)
        return all(
            self.quantity not in self.mentions(rise) and self.follows(case, (rise, True))
            for case, row in self.past_bound(1)
            for rise in [self.read(row["cost"], more) - self.read(row["cost"], self.names)]
        )

    def combination(self, terms: Any, names: Names, value: Callable[[int], P] | None = None) -> P:
        """Σ coefficient·V(point); with `value`, that in the place of V at the j-th point."""
        values = [
            value(j) if value else value_at(self.point(point, names))
            for j, (_, point) in enumerate(terms)
        ]
        return sum((self.read(c, names) * v for (c, _), v in zip(terms, values, strict=True)), ZERO)
