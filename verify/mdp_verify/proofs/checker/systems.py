"""When a proof about one arm is also a proof about any system of which it is a component.

Fix the other components' state and their action b. Then the system's Q is their cost, plus the
arm's Q for U(x) = the mean of V(x, their next state), and U meets the lemmas if V does. So a step
carries over if it needs only one b: that of the one joint action that it takes to be optimal. At
the other points the arm must then take the same action, or one that is allowed `instead`.

The identities have been checked already. Here only their form is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from .arithmetic import ONE, ZERO, P, index, require
from .induction import Obligation
from .properties import Checker

Best = dict[int, int]


def _leaves(node: Any, best: Best) -> Iterator[tuple[Best, Any]]:
    """Those that are identities, each with the actions that are optimal at its points."""
    if "if" in node:
        yield from _leaves(node["then"], best)
        yield from _leaves(node["else"], best)
    elif "best" in node:
        for action, branch in enumerate(node["cases"]):
            yield from _leaves(branch, best | {node["best"]: action})
    elif "sum" in node:
        yield best, node


def _best_points(node: Any) -> set[int]:
    if "if" in node:
        return _best_points(node["then"]) | _best_points(node["else"])
    return {node["best"]}.union(*map(_best_points, node["cases"])) if "best" in node else set()


def _swaps(leaf: Any, best: Best) -> set[tuple[int, int]]:
    """What takes the place of the one optimal action, in each bound on a minimum."""
    found = set()
    for j, other in (use["minimum"] for use in leaf["sum"] if "minimum" in use):
        require(len(best) == 1 and j not in best, "a step compares two actions at one point")
        found |= {(action, other) for action in best.values() if action != other}
    return found


def swaps_in(certificate: Any) -> set[tuple[int, int]]:
    """The pairs (a, a′) such that a′ must be allowed in the place of a, whatever b is."""
    found = set()
    for lemma in certificate["lemmas"]:
        require(len(_best_points(lemma["proof"])) <= 1, "a lemma needs two joint actions")
        for best, leaf in _leaves(lemma["proof"], {}):
            found |= _swaps(leaf, best)
    for proof in (own for theorem in certificate["theorems"] for own in theorem["proofs"]):
        for best, leaf in _leaves(proof, {}):
            found |= _swaps(leaf, {j: action for j, action in best.items() if j})
    return found


class Systems(Checker):
    def check_system(self, system: Any) -> tuple[tuple[int, int], ...]:
        """The swaps that the system must allow."""
        plain = not (self.model["rate"] or self.quantity or self.draw)
        require(plain, "time is continuous, or the model has a quantity or a draw")
        require({"stages", "events", "average"}.isdisjoint(self.certificate), "it has other parts")
        pairs = tuple((index(a, self.trees), index(b, self.trees)) for a, b in system["instead"])
        require(swaps_in(self.certificate) <= {*pairs}, "a step takes an action that may be barred")
        for theorem in self.certificate["theorems"]:
            stated = theorem["property"]
            for goal, proof in zip(self.goals(stated, theorem), theorem["proofs"], strict=True):
                if goal.wanted or goal.needs:  # else it is about V alone, and follows as it did
                    self.check_persistence(theorem, goal, proof)
        return pairs

    def check_persistence(self, theorem: Any, goal: Obligation, proof: Any) -> None:
        """From the first point to the last, Q(a) rises by a δ that is the same for every U.

        Each identity says that another action's Q rises by no less. So the system's value does,
        and a joint action with a that is optimal at the first point is so at the last.
        """
        stated = theorem["property"]
        rising = stated["name"] == "threshold" and theorem["ties"] == "last"
        require(rising or stated["name"] == "persists", "it is no property of a system")
        group = self.group(stated, stated["actions"])
        require(all(self.forgets(a, goal) for a in group), "an action's moves depend on the state")
        for best, leaf in _leaves(proof, {}):
            require({*best} == {0, 1} and leaf["take"] == best[0], "another action is taken")
            weights = [own for use in leaf["sum"] if "minimum" in use for own in use["weight"]]
            require(self.summed(weights) == self.summed(leaf["scale"]), "the others' cost is left")

    def forgets(self, action: int, goal: Obligation) -> bool:
        """Whether, if it is available at the first point, it has the same moves at the last."""
        tree = self.trees[action]
        first, last = (self.at(self.point(own, self.names), self.names) for own in goal.points)
        return all(
            self.impossible(both)
            or (
                later is not None
                and self.is_sum(
                    both,
                    {"cost": "0", "moves": []},
                    [(ONE, row | {"cost": "0"}, first), (ZERO - ONE, later | {"cost": "0"}, last)],
                )
            )
            for case, row in self.rows(tree, self.region(goal), first)
            if row is not None and not self.impossible(case)
            for both, later in self.rows(tree, case, last)
        )

    def summed(self, products: Any) -> P:
        factors = ([self.read(text, self.names) for text in own] for own in products)
        return sum((math.prod(own, start=ONE) for own in factors), ZERO)
