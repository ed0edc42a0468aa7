"""The cases of a checked proof, gathered into as few arguments as will cover them.

An identity that was found for one case often serves others. It is offered to the checker in each
of them, and only then are the conditions that tell them apart left out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.checker import Checker, Invalid
from mdp_verify.proofs.checker.arithmetic import ONE, ZERO, Case, Names, P, opposite, value_at
from mdp_verify.proofs.checker.induction import Obligation

Node = dict[str, Any]
Best = tuple[tuple[int, int], ...]
"""Pairs of a point's number and the action that is optimal there."""


class ProofPart(NamedTuple):
    """What the checker asks to be shown, the proof, and what is known at its start."""

    goal: Obligation
    tree: Node
    given: Case


@dataclass(frozen=True, eq=False)
class Argument:
    """`leaf` has the identity. Under a draw it only compares the actions, and `draws` go on."""

    best: Best
    facts: Case
    leaf: Node
    draws: Sequence[Argument] = ()
    event: int | None = None  # it holds for all actions that have the same options in this event


class ProofReader(Checker):
    """Of a certificate that has been accepted. It notes each goal, in place of checking it."""

    def __init__(self, certificate: Certificate):
        super().__init__(certificate)
        self.valued: dict[str, list[P]] = {}  # the point of each atom that stands for V
        self._noted: list[ProofPart] = []
        self.by_events = "stages" not in certificate and any(
            "events" in lemma["proof"] for lemma in certificate["lemmas"]
        )

    def walk(self, goal: Obligation, node: Any, case: Case, best: dict[int, int]) -> None:
        self._noted.append(
            ProofPart(replace(goal, operator=goal.operator or self.whole_step), node, case)
        )

    def combination(self, terms: Any, names: Names, value: Callable[[int], P] | None = None) -> P:
        for point in (self.point(texts, names) for _, texts in terms):
            self.valued[min(value_at(point).atoms)] = point
        return super().combination(terms, names, value)

    def written_out(self, use: Node, after: bool) -> P:
        """The form of a lemma, as it is used. In a case that cannot arise, it applies anywhere."""
        return self.hypothesis(use, ((ZERO, True),), self.names, after)

    def parts(self, entry: Node) -> list[ProofPart]:
        """Of a lemma or a theorem."""
        self._noted = []
        (self.check_theorem if "property" in entry else self.check_lemma)(entry)
        return self._noted

    def pruned(self, tree: Any, case: Case) -> Any:
        """The rows, without each fork of which one side has the right values on the other too."""
        if tree is None or "if" not in tree:
            return tree
        test = self.fact(tree["if"], self.names)
        cases = {"then": (*case, test), "else": (*case, opposite(test))}
        sides = {key: self.pruned(tree[key], own) for key, own in cases.items()}
        for key, other in (("then", "else"), ("else", "then")):
            if all(
                row == twin or (row and twin and self.is_sum(own, row, [(ONE, twin, self.names)]))
                for own, (row, twin) in self._together([*sides.values()], cases[other])
            ):
                return sides[key]
        return tree | sides

    def arguments(self, part: ProofPart) -> list[Argument]:
        """None is given for a case that cannot arise, or in which there is nothing to show."""
        goal, tree, given = part
        ends: dict[Best, list[Argument]] = {}
        for end in self._ends(tree, given):
            ends.setdefault(end.best, []).append(end)
        found = {best: self._cover(goal, given, own) for best, own in ends.items()}
        if goal.wanted and self.by_events:
            return [*self._once_for_each_event(part, ends, found)]
        return [argument for own in found.values() for argument in own]

    def _ends(
        self, node: Node, given: Case, facts: Case = (), best: Best = ()
    ) -> Iterator[Argument]:
        if "if" in node:
            test = self.fact(node["if"], self.names)
            yield from self._ends(node["then"], given, (*facts, test), best)
            yield from self._ends(node["else"], given, (*facts, opposite(test)), best)
        elif "best" in node:
            for action, branch in enumerate(node["cases"]):
                yield from self._ends(branch, given, facts, (*best, (node["best"], action)))
        elif ("sum" in node or "draw" in node) and not self.impossible((*given, *facts)):
            yield Argument(best, facts, node)

    def _overlap(self, given: Case, facts: Case, end: Argument) -> bool:
        if any(opposite(fact) in end.facts for fact in facts):
            return False
        return {*facts} <= {*end.facts} or not self.impossible((*given, *facts, *end.facts))

    def _within(self, given: Case, facts: Case, end: Argument) -> bool:
        return all(self.follows((*given, *end.facts), fact) for fact in facts)

    def _cover(self, goal: Obligation, given: Case, ends: list[Argument]) -> list[Argument]:
        """Each in turn, the most general first, loses the conditions that it can do without."""
        found, left = [], sorted(ends, key=lambda end: len(end.leaf.get("equal", ())))
        while left:
            first = left[0]
            facts, serves = first.facts, cache(partial(self._serves, goal, given, first.leaf))
            for fact in first.facts[::-1]:
                fewer = tuple(own for own in facts if own != fact)
                others = (e for e in ends if e is not first and self._overlap(given, fewer, e))
                facts = fewer if all(map(serves, others)) else facts
            left = [end for end in left[1:] if not self._within(given, facts, end)]
            if "draw" not in first.leaf:
                found.append(replace(first, facts=facts))
                continue
            plan, known = first.leaf["draw"], (*given, *facts)
            met = (end for end in ends if self._overlap(given, facts, end))
            inner = [x for e in met for x in self._ends(e.leaf["cases"], known, e.facts, e.best)]
            draws = self._cover(replace(goal, before_draw=plan), known, inner)
            found.append(Argument(first.best, facts, plan, draws))
        for own in [*found]:  # a later one may have made it needless
            rest = [other for other in found if other is not own]
            met = (end for end in ends if self._overlap(given, own.facts, end))
            if all(any(self._within(given, other.facts, end) for other in rest) for end in met):
                found = rest
        return found

    def _serves(self, goal: Obligation, given: Case, leaf: Node, end: Argument) -> bool:
        """Whether the checker accepts this identity in the other's case."""
        if "draw" in leaf or "draw" in end.leaf:
            return leaf.get("draw") == end.leaf.get("draw")
        assert goal.operator
        cases = [(*given, *end.facts)]
        compared = [use["minimum"] for use in leaf["sum"] if "minimum" in use]
        compared += [(len(goal.points) - 1, leaf["take"])] if "take" in leaf else []
        for j, action in () if goal.operator.chooses or goal.before_draw else compared:
            there = self.at(self.point(goal.points[j], self.names), self.names)
            rows = (self.rows(goal.operator.trees[action], case, there) for case in cases)
            cases = [case for own in rows for case, _ in own if not self.impossible(case)]
        try:
            for case in cases:
                self.check_sum(goal, leaf | {"equal": end.leaf["equal"]}, case, dict(end.best))
        except Invalid:
            return False
        return True

    def _once_for_each_event(
        self, part: ProofPart, ends: dict[Best, list[Argument]], found: dict[Best, list[Argument]]
    ) -> Iterator[Argument]:
        """An argument that changes one event's option alone may not depend on the other options."""
        options = [*map(tuple, self.certificate["options"])]
        for best, event in product([*found], range(len(self.events))):
            alike = [
                [b for b, own in enumerate(options) if own[event] == options[a][event]]
                for _, a in best
            ]
            others = [tuple(zip(dict(best), own, strict=True)) for own in product(*alike)]
            if (
                best in found
                and len(others) > 1
                and len(best) == len(part.goal.points)
                and all(self._changed(own, event, best) == own.leaf for own in found[best])
                and all(self._is_open(part.goal, other) for other in others)
                and all(
                    self._carries_over(part, found[best], event, end)
                    for other in others
                    for end in ends.get(other, ())
                )
            ):
                yield from (replace(own, event=event) for own in found[best])
                found = {key: own for key, own in found.items() if key not in others}
        yield from (argument for own in found.values() for argument in own)

    def _is_open(self, goal: Obligation, best: Best) -> bool:
        assert goal.wanted
        return best[-1][1] not in goal.wanted[best[0][1]]

    def _changed(self, argument: Argument, event: int, best: Best) -> Node:
        """Its identity, with each action that it names taking its other options from `best`."""
        options, leaf = self.certificate["options"], argument.leaf

        def changed(j: int, action: int) -> int:
            own = [*options[dict(best)[j]]]
            own[event] = options[action][event]
            return int(options.index(own))

        uses = [
            use | {"minimum": [use["minimum"][0], changed(*use["minimum"])]}
            if "minimum" in use
            else use
            for use in leaf["sum"]
        ]
        return leaf | {"sum": uses, "take": changed(best[-1][0], leaf["take"])}

    def _carries_over(
        self, part: ProofPart, arguments: list[Argument], event: int, end: Argument
    ) -> bool:
        goal, _, given = part
        uncovered = [(*given, *end.facts)]
        for own in (own for own in arguments if self._overlap(given, own.facts, end)):
            both = replace(end, facts=(*end.facts, *own.facts))
            if not self._serves(goal, given, self._changed(own, event, end.best), both):
                return False
            rest = ((*case, opposite(fact)) for case in uncovered for fact in own.facts)
            uncovered = [case for case in rest if not self.impossible(case)]
        return not uncovered
