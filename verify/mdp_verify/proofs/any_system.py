"""Proofs about one arm that hold in any system: they have the form that `checker.systems` asks.

Each is put together from inequalities between the values of named actions, which hold for every V
that meets the lemmas, and so whatever the other components do.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import permutations, product
from typing import Any

from mdp_core.model.description import describe
from mdp_core.runtime.deadline import seconds_left
from mdp_core.runtime.errors import InputError
from mdp_core.second_opinion.reached import CHARGE
from mdp_core.symbolic import Case, Fork, Inequality, Poly, Trace
from mdp_core.symbolic.polynomials import ONE
from mdp_verify.proofs.case_analysis import Node, Search, Stuck
from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.certificates import certificate_of, theorem_data
from mdp_verify.proofs.checker.systems import Systems, swaps_in
from mdp_verify.proofs.conjectures import Conjecture
from mdp_verify.proofs.goals import Goal, routes
from mdp_verify.proofs.houdini import Houdini, Shown
from mdp_verify.proofs.lemmas import Lemma, shifted
from mdp_verify.proofs.prover import Prover
from mdp_verify.proofs.report import Outcome
from mdp_verify.proofs.report import Shown as Found
from mdp_verify.properties.catalogue import PERSISTS, THRESHOLD

_RESTRICTED = (
    "In any system, a lemma has one point on its greater side, and its step takes the same action "
    "at each point; or, for an arm of a coupled model, one that uses no more of any budget."
)


def allowed_instead(trace: Trace, points: Sequence[Mapping[str, Any]]) -> list[tuple[int, int]]:
    """The pairs (a, a′) in which a′ uses no more of any budget, and as much of an exact one.

    An arm that comes without its system may meet any budgets, and so has no such pair.
    """
    setting = trace.setting
    if setting.arm is None:
        return []
    given = [setting.concrete(point) for point in points]
    given = [{k: v for k, v in own.items() if k != CHARGE or not setting.charged} for own in given]
    budgets = [budget for own in given for budget in describe(setting.family, own).budgets]
    return [
        (a, b)
        for (a, (old,)), (b, (new,)) in permutations(enumerate(trace.rows), 2)
        if budgets
        and all(
            own.weight(new) == own.weight(old)
            or (own.exactly is None and own.weight(new) < own.weight(old))
            for own in budgets
        )
    ]


class RestrictedInduction(Houdini):
    """It keeps only lemmas with one point on the greater side."""

    def __init__(self, trace: Trace, swaps: Sequence[tuple[int, int]]):
        super().__init__(trace)
        self.swaps, self.events = swaps, []  # the checker reads only whole steps
        self._restricted: dict[Goal, Shown] = {}

    def establish(self, goals: Sequence[Goal], pool: Sequence[Lemma]) -> list[Node]:
        if goals[0].wanted and goals[0].offsets[0] != (0,) * len(self.trace.variables):
            raise Stuck(goals[0], self.trace.case, {})  # a threshold by the first optimal action
        return super().establish(goals, [*filter(self._has_one_greater, pool)])

    def _has_one_greater(self, lemma: Lemma) -> bool:
        greater = [c for c, _ in lemma.terms if not self.trace.case.nonnegative(-c)]
        return len(greater) == 1 and not lemma.after

    def _show(self, goal: Goal, pool: list[Lemma], needed: list[Lemma]) -> Shown:
        if not goal.wanted and all(which != "TV" for _, _, which in goal.terms):
            return super()._show(goal, pool, needed)
        if goal not in self._restricted or not {*self._restricted[goal].used} <= {*pool}:
            own = _Comparisons(self, goal, pool, {*needed, *self.kept})
            tree = own.persistence() if goal.wanted else own.step()
            self._restricted[goal] = Shown(tree, tuple(own.used))
        needed += [lemma for lemma in self._restricted[goal].used if lemma not in needed]
        return self._restricted[goal]


class _Comparisons:
    """For one goal: each optimal action at one point, against its match at the other."""

    def __init__(self, owner: RestrictedInduction, goal: Goal, pool: list[Lemma], free: set[Lemma]):
        self.trace, self.swaps, self.goal = owner.trace, owner.swaps, goal
        self.pool, self.free = pool, free
        self.actions, self.used = range(len(self.trace.rows)), dict[Lemma, None]()

    def step(self) -> Node:
        lesser = {j: -c for c, j, _ in self.goal.terms if self.trace.case.nonnegative(-c)}
        ((size, high, _),) = (term for term in self.goal.terms if term[1] not in lesser)

        def case(a: int) -> Node:
            goal = replace(self.goal, terms=((size, high, a),))
            return self._matched(goal, {high: a}, lesser, a, {})

        return {"best": high, "cases": [*map(case, self.actions)]}

    def persistence(self) -> Node:
        wanted = self.goal.wanted

        def case(a: int, b: int) -> Node:
            if b in wanted[a]:
                return {"holds": "as it is"}
            goal = replace(self.goal, wanted=(), terms=((ONE, 1, b), (ONE, 0, a), (-ONE, 1, a)))
            return self._matched(goal, {0: a, 1: b}, {0: ONE}, b, {"take": a})

        def cases(a: int) -> Node:
            if len(wanted[a]) == len(self.actions):
                return {"holds": "as it is"}
            return {"best": 1, "cases": [*map(partial(case, a), self.actions)]}

        return {"best": 0, "cases": [*map(cases, self.actions)]}

    def _matched(
        self, goal: Goal, best: dict[int, int], lesser: dict[int, Poly], action: int, more: Node
    ) -> Node:
        """The goal's terms, less the action's weighted value at these points, or a stand-in's."""
        options, failures = [b for a, b in self.swaps if a == action], []
        for others in product((action, *options), repeat=len(lesser)):
            taken = [(size, j, a) for (j, size), a in zip(lesser.items(), others, strict=True)]
            whole = replace(goal, terms=(*goal.terms, *((-size, j, a) for size, j, a in taken)))
            search = Search(self.trace, whole, self.pool, {*self.free, *self.used})
            try:
                tree = _with_bounds(search.run(), taken, best, more)
            except Stuck as stuck:
                failures.append(stuck.case)
                continue
            if tree is not None:
                self.used |= search.used
                return tree
            failures.append(search.root)
        if not options or (test := self._open_guard(search.root, lesser)) is None:
            raise Stuck(self.goal, failures[0], best)
        then, otherwise = (
            self._matched(replace(goal, where=(*goal.where, own)), best, lesser, action, more)
            for own in (test, self.trace.logic.negation(test))
        )
        return {"if": str(test), "then": then, "else": otherwise}

    def _open_guard(self, case: Case, places: Iterable[int]) -> Inequality | None:
        """One on whose two sides different actions may serve."""
        trace = self.trace
        for j, tree in product(places, trace.rows.values()):
            point = shifted(trace.variables, self.goal.offsets[j])
            while isinstance(tree, Fork):
                test = trace.logic.moved(tree.test, dict(zip(trace.variables, point, strict=True)))
                if (known := case.decides(test)) is None:
                    return test
                tree = tree.then if known else tree.otherwise
        return None


def _with_bounds(
    node: Node, taken: Sequence[tuple[Poly, int, int]], best: dict[int, int], more: Node
) -> Node | None:
    """Each action that is taken bounds the minimum there. None if one may not be available."""
    if "if" in node:
        sides = {side: _with_bounds(node[side], taken, best, more) for side in ("then", "else")}
        return None if None in sides.values() else node | sides
    if "sum" not in node:
        return node if tuple(node.get("unavailable", ())) in ((), *best.items()) else None
    bounds = [
        {"minimum": [j, a], "weight": [own + [str(size)] * (size != ONE) for own in node["scale"]]}
        for size, j, a in taken
    ]
    return more | node | {"sum": [*bounds, *node["sum"]]}


class _NoInduction(Houdini):
    """It proves nothing, which leaves the search for a counterexample."""

    def establish(self, goals: Sequence[Goal], pool: Sequence[Lemma]) -> list[Node]:
        raise Stuck(goals[0], self.trace.case, {})


class SystemProver(Prover):
    def __init__(self, found: Trace, *arguments: Any, **named: Any):
        if found.rate:
            raise InputError(
                "A proof for any system needs discrete time. Prove it of the arm alone, or of a "
                "system of a fixed size."
            )
        super().__init__(found, *arguments, **named)
        swaps = allowed_instead(found, [own.point for own in self.instances])
        self.induction = self._restricted = RestrictedInduction(found, swaps)

    def settle(self, conjecture: Conjecture, *, hunt: bool = True) -> Outcome:
        """The arm alone is a system too, so what refutes a property of it refutes this."""
        if not (obstacle := self._obstacle(conjecture)):
            outcome = super().settle(conjecture, hunt=hunt)
            return f"{outcome} {_RESTRICTED}" if isinstance(outcome, str) else outcome
        self.induction = _NoInduction(self.trace)
        outcome = super().settle(conjecture, hunt=False)
        self.induction = self._restricted
        return obstacle if isinstance(outcome, str) else outcome

    def _obstacle(self, conjecture: Conjecture) -> str | None:
        if self.trace.quantity or self.trace.draw:
            return "A proof for any system needs a fixed list of actions, and a known law."
        if conjecture.inequality or conjecture.kind.about == "value":
            return None
        if conjecture.kind not in (PERSISTS, THRESHOLD):
            return "Of a policy, only `persists` and `threshold` are proved in any system."
        theorem = theorem_data(self.trace, conjecture, routes(self.trace, conjecture)[0])
        checker, stated = (
            Systems({"model": self.model, "lemmas": []}, seconds_left),
            theorem["property"],
        )
        (goal,) = checker.goals(stated, theorem)
        if all(checker.forgets(a, goal) for a in checker.group(stated, stated["actions"])):
            return None
        return (
            f"In any system it is proved only of an action that stays available as "
            f"{conjecture.along[0]} changes, and whose moves do not depend on it."
        )

    def certificate(self, shown: Sequence[Found]) -> Certificate:
        found = certificate_of(self.trace, self.induction.kept, shown)
        return found | {"system": {"instead": [*map(list, sorted(swaps_in(found)))]}}
