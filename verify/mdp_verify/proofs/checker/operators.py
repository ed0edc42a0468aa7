"""The Bellman operator in parts: a sum of events, or a decision and then what chance brings.

Koole, Monotonicity in Markov Reward and Decision Chains. A lemma may be shown for each part alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from .arithmetic import ONE, ZERO, Case, Names, P, index, require
from .model import Model


class StatedOperator(NamedTuple):
    """total·TV(x) is the least over the trees of cost + Σ weight·V(next)."""

    trees: Sequence[Any]
    total: P
    after: bool = False  # its V is the value after the decision, and not before
    chooses: bool = False  # a quantity
    draws: bool = False  # it is a mean over the draw


class Operators(Model):
    @cached_property
    def whole_step(self) -> StatedOperator:
        total = self.read(self.model["total"], self.parameters)
        return StatedOperator(self.trees, total, False, bool(self.quantity), bool(self.draw))

    @cached_property
    def events(self) -> list[StatedOperator]:
        """T = Σ weight·Tₑ, since each action is a choice of one option for every event, and each
        such choice is an action."""
        listed, options = self.certificate["events"], self.certificate["options"]
        require(not self.quantity and not self.draw, "a model with events has a quantity or draw")
        weights = [self.read(event["weight"], self.parameters) for event in listed]
        found = [
            StatedOperator(
                [own["rows"] for own in e["actions"]], self.read(e["total"], self.parameters)
            )
            for e in listed
        ]
        self.demand(self.assumed, [(w, False) for w in weights], "an event's weight is negative")
        shares = sum((w * own.total for w, own in zip(weights, found, strict=True)), ZERO)
        require(shares == self.whole_step.total, "the events' shares do not make up the total")
        choices = math.prod(len(own.trees) for own in found)
        require(len({*map(tuple, options)}) == choices, "some choice of options is no action")
        for tree, chosen in zip(self.trees, options, strict=True):
            trees = [e.trees[index(k, e.trees)] for e, k in zip(found, chosen, strict=True)]
            for case, (row, *parts) in self._together([tree, *trees], self.states):
                require((row is None) == (None in parts), "the events offer other actions")
                if row is not None:
                    terms = [(w, own, self.names) for w, own in zip(weights, parts, strict=True)]
                    self._require_same(case, row, terms)
        for tree in (tree for own in found for tree in own.trees):
            self.check_tree(tree)
        return found

    @cached_property
    def stages(self) -> tuple[StatedOperator, StatedOperator]:
        """TV(x) = min cost + G(after), where G(y) = cost + Σ weight·V(next) on the same states."""
        decisions, chance = (self.certificate["stages"][key] for key in ("decision", "chance"))
        require(self.whole_step.total == ONE, "a model with stages has a total that is not 1")
        undecided = self.of_state | ({self.draw: self.names[self.draw]} if self.draw else {})
        for _, row in self.rows(chance, (), undecided):
            self.value(row, undecided)
        undrawn = {name: x for name, x in self.names.items() if name != self.draw}
        for tree, decision in zip(self.trees, decisions, strict=True):
            self.check_tree(decision)
            for guard, own in self.rows(decision, self.states, undrawn):
                for case, (row,) in self._together([tree], guard):
                    require((row is None) == (own is None), "the stages offer other actions")
                    if own is None:
                        continue
                    ((weight, target),) = own["moves"]
                    self.value(own, undrawn)
                    after = self.point(target, undrawn)
                    require(weight == "1", "a decision is left to chance")
                    self.demand(case, self.inside(after, undrawn), "a decision leaves the states")
                    there, paid = self.at(after, self.names), own | {"moves": []}
                    for part, (rest,) in self._together([chance], case, there):
                        self._require_same(part, row, [(ONE, paid, self.names), (ONE, rest, there)])
        return (
            StatedOperator(decisions, ONE, after=True, chooses=bool(self.quantity)),
            StatedOperator([chance], ONE, draws=bool(self.draw)),
        )

    def _together(
        self, trees: Sequence[Any], case: Case, at: Names | None = None
    ) -> Iterator[tuple[Case, list[Any]]]:
        """Each case that can arise, with the row of every tree."""
        if self.impossible(case):
            return
        if not trees:
            yield case, []
            return
        for own, row in self.rows(trees[0], case, at):
            yield from ((c, [row, *rest]) for c, rest in self._together(trees[1:], own, at))

    def _require_same(self, case: Case, row: Any, terms: Sequence[tuple[P, Any, Names]]) -> None:
        require(self.is_sum(case, row, terms), "the parts do not make up the model's equations")

    def is_sum(self, case: Case, row: Any, terms: Sequence[tuple[P, Any, Names]]) -> bool:
        """Whether the row is the sum of others, each with a weight and read with its own names."""

        def is_zero(poly: P) -> bool:
            return all(self.follows(case, (own, False)) for own in (poly, ZERO - poly))

        cost, gaps = ZERO, dict[tuple[P, ...], P]()
        for scale, own, names in [(ZERO - ONE, row, self.names), *terms]:
            cost += scale * self.read(own["cost"], names)
            for weight, texts in own["moves"]:
                if (point := tuple(self.point(texts, names))) not in gaps:
                    equal = (to for to in gaps if all(map(is_zero, map(P.__sub__, to, point))))
                    point = next(equal, point)
                gaps[point] = gaps.get(point, ZERO) + scale * self.read(weight, names)
        return all(map(is_zero, [cost, *gaps.values()]))
